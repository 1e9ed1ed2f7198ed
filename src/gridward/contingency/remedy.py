"""The least that cures an outage once it has happened: redispatch, and then load shedding.

With p₁ the outputs after the response, and s the share shed of each bus's load, it solves

    minimise  Σ |p − p₁| + M · Σ s · load   subject to the power flow and the emergency limits

by successive linear programming. Loads keep their power factor, and shunts stay. Voltage set points
stay too, unless there is no cure without them, as is usual where a voltage is too high. Each step
is followed by a power flow, and only one that the verifier passes is an answer.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from gridward.ac.regulation import Regulation
from gridward.arrays import Complexes, Floats
from gridward.contingency.cuts import continuation_of
from gridward.contingency.problem import ScopfProblem
from gridward.contingency.screen import PowerFlowScreen
from gridward.contingency.sensitivity import Linearisation
from gridward.grid.load_changes import scale_load
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency
from gridward.grid.outages import bus_changes_of
from gridward.grid.penalty import TOLERANCE
from gridward.grid.state import State
from gridward.limits import LimitId, every_kind
from gridward.limits.excesses import RESERVE, Excesses, limits_of
from gridward.limits.kind import LinearisedViolation
from gridward.verify import Verdict, Verifier

# Costs, against moving a unit by a per unit of power: of shedding that much, of moving a voltage
# set point by a per unit, and of leaving a per unit of a violation in a step.
_SHEDDING, _SET_POINT, _VIOLATION = 1e3, 10.0, 1e7
_STEPS = 16
# The search ends after so many steps in a row whose own model leaves a violation.
_HOPELESS_STEPS = 2
# So many of the worst violations join the linear programme in each step.
_NEW_LIMITS = 12
# Limits are approached with this margin, per unit, and with this share of a small violation.
_LEAST_MARGIN, _MARGIN, _SMALL = 2e-5, 0.05, 0.01
# A cure is good enough when the next step promises less than this share of its cost.
_GOOD_ENOUGH = 0.01
# An injection that moves a violation by less than this share of itself is of no use.
_LEAST_SENSITIVITY = 1e-4
# So many steps seek the least remedy. A linear programme can alternate between vertices for ever,
# so the later ones only seek the least correction that makes it a cure.
_FREE_STEPS = 5


class Remedy(NamedTuple):
    """The actions that cure one outage, per unit."""

    output: Floats  # by generator, after the response
    redispatch: Floats
    set_points: Floats  # by bus: their changes
    load: Complexes  # by bus: what its loads draw after the contingency
    shed: Floats  # by bus: the share of that load


class _LpRow(NamedTuple):
    """weights·x ≤ bound, where x has the outputs, the set points and the shares shed."""

    weights: Floats
    bound: float


def remedy_of(problem: ScopfProblem, base: State, k: int) -> Remedy | None:
    """The least remedy for contingency `k` at this base point, or None if none was found."""
    # Whatever the response, a unit that is redispatched stays within its limits.
    own = replace(problem, contingency_set=problem.contingency_set.as_droop())
    vars(own).update(
        verifier=problem.verifier, flow_pattern=problem.flow_pattern, adjoints=problem.adjoints
    )
    return _SuccessiveLp(own, base, k, False).run() or _SuccessiveLp(own, base, k, True).run()


def _load_after(network: Network, contingency: Contingency, vm: Floats) -> Complexes:
    """By bus, what the loads that the contingency leaves draw at these voltages."""
    if not contingency.loads:
        return network.buses.load(vm)
    factors = np.ones(len(network.loads))
    for element, factor in contingency.loads:
        factors[element] = factor
    return replace(network, loads=network.loads.scaled(factors)).buses.load(vm)


class _SuccessiveLp:
    """The search for one remedy.

    Its variables x are the outputs of the units that can move, the voltage set points if
    `with_set_points`, and the shares of load shed, in that order.
    """

    def __init__(self, problem: ScopfProblem, base: State, k: int, with_set_points: bool) -> None:
        network, contingency_set = problem.network, problem.contingency_set
        units, buses = network.generators, network.buses
        self._problem, self._base, self._k = problem, base, k
        self._load = _load_after(network, contingency_set.contingencies[k], base.vm)
        is_near = buses.island == buses.island[contingency_set.origin[k]]
        is_near[contingency_set.separated[k]] = False
        is_running = network.is_unit & is_near[units.bus]
        is_running[contingency_set.removed[k]] = False
        self._units = on = np.flatnonzero(is_running & (units.p_min < units.p_max))
        self._held = at = np.unique(units.bus[is_running & units.regulates & with_set_points])
        self._loads = np.flatnonzero(is_near & (self._load.real > 0))
        none, whole = np.zeros(len(self._loads)), np.ones(len(self._loads))
        ranges = np.array(
            [x for kind in every_kind() if (x := kind.set_point_range(network, base))]
        )
        self._lower = np.concatenate([units.p_min[on], ranges[:, 0, at].max(axis=0), none])
        self._upper = np.concatenate([units.p_max[on], ranges[:, 1, at].min(axis=0), whole])
        shedding = _SHEDDING * self._load.real[self._loads]
        self._costs = np.concatenate([np.ones(len(on)), np.full(len(at), _SET_POINT), shedding])
        self._limits: dict[LimitId, None] = {}

    def run(self) -> Remedy | None:
        x: Floats = np.concatenate(
            [self._base.p[self._units], self._base.vm[self._held], 0.0 * self._loads]
        )
        start, best, cost, hopeless = None, None, np.inf, 0
        balance, rows, collapses = None, list[_LpRow](), list[_LpRow]()
        for step in range(_STEPS):
            screen, shed = self._screen(x)
            ((state, delta, verdict),) = screen.states(np.array([self._k]))
            has_flow, reached = np.isfinite(delta), x.copy()
            outputs = state.p if has_flow else self._without_losses(screen.base, shed)
            reached[: len(self._units)] = outputs[self._units]
            if start is None:
                start = x = reached
            # The change of the losses that the step did not foresee falls to the response.
            is_cure = has_flow and not len(verdict.violations) and self._keeps_voltages(state)
            if is_cure and self._costs @ np.abs(x - start) < cost:
                best, cost = x, float(self._costs @ np.abs(x - start))
            if best is not None and step >= _FREE_STEPS:
                break
            if has_flow and (found := self._linearised(screen, state, delta, verdict, reached)):
                balance, rows = found[0], [*(rows if 1 < step < _FREE_STEPS else []), *found[1:]]
            elif not has_flow and (row := self._collapse(screen, reached)):
                collapses.append(row)
                lossless = np.tile([1.0, 0.0], (len(shed), 1))
                balance = balance or self._row(lossless, np.zeros(len(shed)), 0.0, reached)
            else:
                break
            x, left = self._least(start if step < _FREE_STEPS else x, balance, [*rows, *collapses])
            hopeless = hopeless + 1 if left > _LEAST_MARGIN else 0
            is_good = cost - self._costs @ np.abs(x - start) <= _GOOD_ENOUGH * cost < np.inf
            if is_good or hopeless == _HOPELESS_STEPS or left == np.inf:
                break
        if best is None or start is None:
            return None
        (before, _), (after, shed) = self._point(start), self._point(best)
        return Remedy(before.p, after.p - before.p, after.vm - before.vm, self._load, shed)

    def _keeps_voltages(self, state: State) -> bool:
        """Whether the buses whose set points may move are within the range of those.

        The verifier takes a moved set point for the voltage before the outage. So it cannot judge
        a limit that refers to that voltage, at a bus that has reached a reactive limit.
        """
        at = slice(len(self._units), len(self._units) + len(self._held))
        vm = state.vm[self._held]
        return bool((np.abs(vm - vm.clip(self._lower[at], self._upper[at])) <= TOLERANCE).all())

    def _point(self, x: Floats) -> tuple[State, Floats]:
        """The base state with the outputs and set points of x, and the shares shed."""
        p, vm, shed = self._base.p.copy(), self._base.vm.copy(), np.zeros(len(self._load))
        ends = np.cumsum([len(self._units), len(self._held)])
        p[self._units], vm[self._held], shed[self._loads] = np.split(x, ends)
        return replace(self._base, p=p, vm=vm), shed

    def _screen(self, x: Floats) -> tuple[PowerFlowScreen, Floats]:
        """The power flow solver for the dispatch and loads of x, and the shares shed."""
        problem, (base, shed) = self._problem, self._point(x)
        network, contingency_set = problem.network, problem.contingency_set
        ready = problem.flow_pattern, problem.verifier
        if shed.any():
            network = scale_load(network, 1 - shed)
            ready = problem.flow_pattern.with_loads(network), Verifier(network, problem.pricing)
            if contingency_set.contingencies[self._k].loads:  # it changes what is left of them
                de_energised = [
                    contingency_set.de_energised[k].tolist() for k in range(len(contingency_set))
                ]
                changes = bus_changes_of(network, contingency_set.contingencies, de_energised)
                contingency_set = replace(contingency_set, bus_changes=changes)
        screen = PowerFlowScreen(
            network, base, contingency_set, problem.run, ready=ready, is_predicted=False
        )
        return screen, shed

    def _without_losses(self, asked: State, shed: Floats) -> Floats:
        """The outputs after the response, where no power flow says what the losses are."""
        problem, k = self._problem, self._k
        regulation = Regulation.of(problem.network, asked, problem.contingency_set, k)
        net_load = problem.network.buses.net_load(self._base.vm).real
        lost = net_load[problem.contingency_set.separated[k]].sum() + shed @ self._load.real
        if (changes := problem.contingency_set.bus_changes) is not None:
            drawn = changes.power + changes.current + changes.admittance
            lost -= drawn[changes.buses.owners == k].real.sum()
        return regulation.outputs(regulation.delta_for(float(self._base.p.sum() - lost)))

    def _linearised(
        self, screen: PowerFlowScreen, state: State, delta: float, verdict: Verdict, x: Floats
    ) -> list[_LpRow]:
        """The balance of real power, and then the limits that have been violated so far."""
        problem, k = self._problem, self._k
        excesses = Excesses.of(problem.network, verdict.violations)
        excesses = excesses.take(excesses.kind != RESERVE)
        worst = excesses.take(np.argsort(-excesses.size, kind="stable")[:_NEW_LIMITS])
        self._limits |= dict.fromkeys(limits_of(worst))
        regulation = Regulation.of(problem.network, screen.base, problem.contingency_set, k)
        at = Linearisation(problem, regulation, k, state, delta, verdict)
        found = at.of([LimitId(k, RESERVE, 0, -1), *self._limits])
        if not found or found[0].limit.kind != RESERVE:
            return []
        loss_factors, buses = found[0].gradient.sensitivity, len(state.vm)
        shortfall = -float(loss_factors[:, 0] @ verdict.mismatches(buses)[:, 0])
        balance = self._row(
            loss_factors, np.zeros(buses), shortfall + np.sign(shortfall) * _LEAST_MARGIN, x
        )
        return [balance, *(self._limit_row(at, each, x) for each in found[1:])]

    def _collapse(self, screen: PowerFlowScreen, x: Floats) -> _LpRow | None:
        """The row that would restore a power flow, where there is none."""
        _, at, found = continuation_of(self._problem, screen, self._k)
        return self._limit_row(at, found, x) if at and found else None

    def _limit_row(self, at: Linearisation, violation: LinearisedViolation, x: Floats) -> _LpRow:
        sensitivity, excess = violation.gradient.sensitivity, violation.excess
        by_set_point = at.by_set_point(violation) if len(self._held) else sensitivity[:, 0]
        margin = _LEAST_MARGIN + _MARGIN * excess * (0 < excess < _SMALL)
        useful = sensitivity * (np.abs(sensitivity) > _LEAST_SENSITIVITY)
        return self._row(useful, by_set_point, excess + margin, x)

    def _row(self, sensitivity: Floats, by_set_point: Floats, excess: float, x: Floats) -> _LpRow:
        """The row that removes an `excess` at x. Injections lower it by their `sensitivity`."""
        bus, load = self._problem.network.generators.bus[self._units], self._load[self._loads]
        on_p, on_q = sensitivity[self._loads].T
        by_share = -on_p * load.real - on_q * load.imag
        weights = np.concatenate([-sensitivity[bus, 0], by_set_point[self._held], by_share])
        return _LpRow(weights, float(weights @ x) - excess)

    def _least(self, start: Floats, balance: _LpRow, rows: list[_LpRow]) -> tuple[Floats, float]:
        """The solution of the linear programme, and the largest violation that it leaves."""
        weights = np.array([row.weights for row in (balance, *rows)])
        bounds = np.array([row.bound for row in (balance, *rows)]) - weights @ start
        # The variables are the rise and the fall of x, and then that violation.
        matrix = np.hstack([weights, -weights, -np.ones((len(weights), 1))])
        matrix[0, -1] = 0.0
        most = np.concatenate([self._upper - start, start - self._lower, [np.inf]]).clip(0.0)
        solution = linprog(
            np.concatenate([self._costs, self._costs, [_VIOLATION]]),
            A_ub=matrix[1:],
            b_ub=bounds[1:],
            A_eq=matrix[:1],
            b_eq=bounds[:1],
            bounds=np.column_stack([np.zeros(len(most)), most]),
            method="highs-ds",
            options={"presolve": False},
        )
        if not solution.success:
            return start, np.inf
        rise, fall = np.split(solution.x[:-1], 2)
        return start + rise - fall, float(solution.x[-1])
