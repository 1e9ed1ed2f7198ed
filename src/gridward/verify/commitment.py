"""Checks a unit commitment schedule against its instance, rule by rule, with no model or solver.

    flow_l = b_l · (θ_from − θ_to)        injection_n = Σ flows that leave bus n

Flows come from bus angles, and every bus's balance is then recomputed from them. So a fault in
finding the angles can reject a good schedule, but not pass a bad one.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from gridward.arrays import Bools, Floats
from gridward.grid.commitment import CommitmentSchedule, Dispatch, Instance, Scenario, line_of
from gridward.grid.dc_only import dc_susceptance
from gridward.grid.network_change import Contingency

BASE_MW = 100.0  # violations are reported per unit of this
TOLERANCE = 1e-6  # per unit
_MOST_PROBLEMS = 20


@dataclass(frozen=True, eq=False)
class ScenarioState:
    """What follows from one scenario's dispatch."""

    angles: Floats  # (B, T), in degrees
    flows: Floats  # (L, T)
    overload: Floats  # (L, T): the worst, with or without an outage, where it has a price
    shortfall: Floats  # (R, T)
    starts: Bools  # (G, T)
    costs: dict[str, float]  # by kind, in $


@dataclass
class CommitmentVerdict:
    """A schedule's cost and its worst violation, recomputed. It holds if there are no
    `problems`.
    """

    objective: float = 0.0
    max_violation: float = 0.0
    problems: list[str] = field(default_factory=list)
    states: list[ScenarioState] = field(default_factory=list)


def check_schedule(
    instance: Instance, schedule: CommitmentSchedule, outages: Collection[Contingency]
) -> CommitmentVerdict:
    """Check every scenario, intact and after each of the `outages` that the schedule claims to be
    secure against.
    """
    checker = _CommitmentChecker(instance, schedule)
    for s, scenario in enumerate(instance.scenarios):
        state = checker.scenario(s, outages)
        checker.verdict.states.append(state)
        checker.verdict.objective += scenario.weight * sum(state.costs.values())
    checker.verdict.objective += (instance.shed_allowance_price or 0.0) * schedule.shed_allowance
    return checker.verdict


class _DcFlowCheck:
    """DC power flow by bus angles, independent of the solver's distribution factors."""

    def __init__(self, instance: Instance) -> None:
        self._lines = lines = instance.network.branches
        self._susceptance = instance.network.base_mva * dc_susceptance(lines)  # MW per degree
        buses, each = len(instance.network.buses), np.arange(len(lines))
        leaving, entering = (
            sparse.csr_array((np.ones(len(each)), (ends, each)), shape=(buses, len(each)))
            for ends in (lines.from_bus, lines.to_bus)
        )
        self._outflow = leaving - entering
        _, island = connected_components(leaving @ entering.T, directed=False)
        self._references = np.unique(island, return_index=True)[1]
        # Each reference bus is tied to angle 0 in place of its balance.
        keep = np.ones(buses)
        keep[self._references] = 0.0
        laplacian = self._outflow @ sparse.diags_array(self._susceptance) @ self._outflow.T
        matrix = sparse.diags_array(keep) @ laplacian + sparse.diags_array(1 - keep)
        self._lu = splu(sparse.csc_array(matrix))

    def angles(self, injection: Floats) -> Floats:
        injection = injection.copy()
        injection[self._references] = 0.0
        return self._lu.solve(injection)

    def flows(self, angles: Floats, without: int | None = None) -> Floats:
        """The flows from the intact network's angles, after the outage of line `without` if
        given.
        """
        flows = self._across(angles)
        if without is not None:
            moved = self._across(self.angles(self._outflow[:, [without]].toarray()))
            if abs(around := 1 - moved[without, 0]) > 1e-9:
                flows += moved * flows[without] / around
            flows[without] = 0.0
        return flows

    def imbalance(self, injection: Floats, flows: Floats) -> Floats:
        if not len(self._lines):
            return injection.sum(axis=0, keepdims=True)
        return injection - self._outflow @ flows

    def _across(self, angles: Floats) -> Floats:
        lines = self._lines
        return self._susceptance[:, None] * (angles[lines.from_bus] - angles[lines.to_bus])


class _CommitmentChecker:
    """Goes through a schedule's scenarios, and gathers what it finds in `verdict`."""

    def __init__(self, instance: Instance, schedule: CommitmentSchedule) -> None:
        self._instance, self._schedule, self._network = instance, schedule, _DcFlowCheck(instance)
        self.verdict = CommitmentVerdict()
        self._where = ""

    def scenario(self, s: int, outages: Collection[Contingency]) -> ScenarioState:
        instance, network = self._instance, self._network
        scenario, own = instance.scenarios[s], self._schedule.dispatches[s]
        self._where = intact = f"scenario {scenario.name}"
        starts, start_cost = self._dispatch(scenario, own)
        shortfall = np.maximum(scenario.reserves.amount - own.reserve.sum(axis=1), 0.0)
        shortfall_cost = scenario.reserves.shortfall_cost[:, None]
        self._hard(shortfall, shortfall_cost, scenario.reserves.names, "reserve {} is short")
        injection = self._injection(scenario, own)
        solved = {id(own): (injection, network.angles(injection))}
        angles = solved[id(own)][1]
        flows, overload = self._flows(scenario, injection, angles, None)

        for outage in outages:
            self._where = f"{intact} after {outage.label}"
            plan = self._schedule.recourse.get((s, line_of(outage)), own)
            if instance.preventive and plan is not own:
                self._note("the dispatch changes, which this instance does not allow", np.inf)
            if id(plan) not in solved:
                self._dispatch(scenario, plan)
                injection = self._injection(scenario, plan)
                solved[id(plan)] = injection, network.angles(injection)
            injection, plan_angles = solved[id(plan)]
            _, after = self._flows(scenario, injection, plan_angles, line_of(outage))
            overload = np.maximum(overload, after)

        offers = scenario.offers
        tops = offers.widths.cumsum(axis=0)
        in_segments = np.clip(own.output - offers.p_min - (tops - offers.widths), 0, offers.widths)
        running = offers.on_cost + (in_segments * offers.slopes).sum(axis=0)
        costs = {
            "production": float(
                running[own.on].sum() + (scenario.supplies.cost * own.supply).sum()
            ),
            "starts": start_cost,
            "shedding": _priced(own.shed, scenario.shed_cost),
            "reserve_shortfall": _priced(shortfall, shortfall_cost),
            "overload": _priced(overload, scenario.overload_cost),
        }
        overload = np.where(np.isfinite(scenario.overload_cost), overload, 0.0)
        return ScenarioState(angles, flows, overload, shortfall, starts, costs)

    def _dispatch(self, scenario: Scenario, dispatch: Dispatch) -> tuple[Bools, float]:
        """Check everything but the network, and return the starts and their cost."""
        instance, allowance = self._instance, self._schedule.shed_allowance
        units, supplies, on = instance.units, scenario.supplies, dispatch.on
        differs = (on != self._schedule.dispatches[0].on) & ~units.fast[:, None]
        self._never(differs, "slow unit {} is not committed as in the first scenario")
        self._never(units.must_run & ~on, "unit {} must run but is off")
        self._never(units.must_rest & on, "unit {} must be off but runs")
        self._output(scenario, dispatch)
        self._at_most(supplies.low - dispatch.supply, supplies.names, "{} is below its minimum")
        self._at_most(dispatch.supply - supplies.high, supplies.names, "{} is above its maximum")
        outside = np.maximum(-dispatch.shed, dispatch.shed - scenario.sheddable)
        self._at_most(outside, instance.bus_names, "the load shed at bus {} is out of its range")
        if instance.shed_allowance_price is not None:
            excess = float(dispatch.shed.sum() - allowance * scenario.sheddable.sum())
            self._note(
                f"{excess:.6g} MWh more is shed than the allowance for load shedding", excess
            )
        if not 0 <= allowance <= (instance.shed_allowance_price is not None) + 1e-12:
            self._note(f"a load-shedding allowance of {allowance:g} is not possible", np.inf)
        return self._switches(on)

    def _switches(self, on: Bools) -> tuple[Bools, float]:
        units = self._instance.units
        is_free = units.initial_steps == 0
        was_on = np.where(is_free, on[:, 0], units.initial_steps > 0)
        lasted = np.where(is_free, np.inf, np.abs(units.initial_steps))
        starts, early_starts, early_stops = np.zeros((3, *on.shape), bool)
        cost = 0.0
        for t, now in enumerate(on.T):
            starts[:, t] = now & ~was_on
            early_starts[:, t] = starts[:, t] & (lasted < units.min_down)
            early_stops[:, t] = was_on & ~now & (lasted < units.min_up)
            kind = np.maximum((units.start_delays <= lasted[:, None]).sum(axis=1) - 1, 0)
            cost += units.start_costs[np.arange(len(kind)), kind] @ starts[:, t]
            lasted, was_on = np.where(now == was_on, lasted + 1, 1), now
        self._never(early_starts, "unit {} starts before its minimum down time is over")
        self._never(early_stops, "unit {} stops before its minimum up time is over")
        return starts, float(cost)

    def _output(self, scenario: Scenario, dispatch: Dispatch) -> None:
        units, offers, reserves = self._instance.units, scenario.offers, scenario.reserves
        on, output, reserve = dispatch.on, dispatch.output, dispatch.reserve.sum(axis=0)
        above = output - on * offers.p_min
        # Where the state before the first step is free, it is taken to be that of the first.
        is_free, was_on = units.initial_steps == 0, units.initial_steps > 0

        def before(values: Floats | Bools, initial: Floats | Bools) -> Floats:
            return np.c_[np.where(is_free, values[:, 0], initial), values[:, :-1]]

        ran = before(on, was_on) > 0
        rise = above - before(above, was_on * (offers.initial_mw - offers.p_min[:, 0]))
        # Where the minimum changes, the ramps limit the whole output of a unit that stays on.
        changes = offers.p_min_changes
        rise = np.where(changes, output - before(output, offers.initial_mw), rise)
        is_ramped = ~changes | (on & ran)
        asked = np.where(is_free[:, None] & (np.arange(on.shape[1]) == 0), 0.0, rise + reserve)
        last = before(output + reserves.within_stop_limit * reserve, offers.initial_mw)
        barred = np.where(
            reserves.eligible[:, :, None], -dispatch.reserve, np.abs(dispatch.reserve)
        )
        for excess, applies, text in (
            (-above, True, "is below its minimum"),
            (output + reserve - on * offers.p_max, True, "is above its maximum"),
            (barred.max(axis=0, initial=0.0), True, "holds a reserve that it may not"),
            (asked - offers.ramp_up[:, None], on & is_ramped, "ramps up too fast"),
            (-rise - offers.ramp_down[:, None], ran & is_ramped, "ramps down too fast"),
            (output + reserve - offers.start_limit[:, None], on & ~ran, "starts above its limit"),
            (last - offers.stop_limit[:, None], ran & ~on, "stops from above its limit"),
        ):
            self._at_most(
                np.where(applies, excess, 0.0), self._instance.unit_names, "unit {} " + text
            )

    def _injection(self, scenario: Scenario, dispatch: Dispatch) -> Floats:
        injection = dispatch.shed - scenario.load
        np.add.at(injection, self._instance.network.generators.bus, dispatch.output)
        np.add.at(injection, scenario.supplies.bus, dispatch.supply)
        return injection

    def _flows(
        self, scenario: Scenario, injection: Floats, angles: Floats, without: int | None
    ) -> tuple[Floats, Floats]:
        """Check the balances and line limits, and return the flows and their overloads."""
        flows, names = self._network.flows(angles, without), self._instance.line_names
        imbalance = np.abs(self._network.imbalance(injection, flows))
        self._at_most(imbalance, self._instance.bus_names, "power does not balance at bus {}")
        limit = scenario.limit if without is None else scenario.emergency_limit
        overload = np.maximum(np.abs(flows) - limit, 0.0)
        self._hard(overload, scenario.overload_cost, names, "line {} is overloaded")
        return flows, overload

    def _hard(self, amount: Floats, price: Floats, names: Sequence[str], text: str) -> None:
        self._at_most(np.where(np.isfinite(price), 0.0, amount), names, text)

    def _at_most(self, excess_mw: Floats, names: Sequence[str], text: str) -> None:
        if excess_mw.size:
            excess_mw = np.where(np.isnan(excess_mw), np.inf, excess_mw)
            at, step = divmod(int(excess_mw.argmax()), excess_mw.shape[1])
            worst = float(excess_mw[at, step])
            self._note(f"{text.format(names[at])} by {worst:.6g} MW in period {step + 1}", worst)

    def _never(self, wrong: Bools, text: str) -> None:
        if wrong.any():
            g, step = np.argwhere(wrong)[0]
            self._note(f"{text.format(self._instance.unit_names[g])} in period {step + 1}", np.inf)

    def _note(self, text: str, excess_mw: float) -> None:
        verdict = self.verdict
        verdict.max_violation = max(verdict.max_violation, excess_mw / BASE_MW)
        if not excess_mw <= TOLERANCE * BASE_MW and len(verdict.problems) < _MOST_PROBLEMS:
            verdict.problems.append(f"{self._where}: {text}")


def _priced(amount: Floats, price: Floats) -> float:
    return float((amount * np.where(np.isfinite(price), price, 0.0)).sum())
