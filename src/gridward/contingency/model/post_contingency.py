"""The state after one contingency, as the problem of its least penalty.

    minimise     the price of the balance slacks and of the violations of soft limits
    subject to   the AC power balances of the network that is left,
                 the generators' response to the contingency, given the base case,
                 the monitored limits.

On an active set this is the restricted problem (20) of Petra and Aravena, and with none their
relaxed problem (19). Tied to a base case, it is one contingency's block of problem (48) of Kardoš,
Kourounis and Schenk. Standing alone, it is the recourse problem (4) of Wang, Chiang and Petra.

A solution on an active set is a true response, and one that presses on a row that holds the active
set is also a point of the neighbouring one. Two blocks on either side of one such row would leave
the base case no room at all, so those rows can be elastic: they may be violated at a penalty, and
a solution that pays none is exact.

Few limits bind and few buses use a balance slack, so the model has only those that it is given. A
solution that violates no other limit, and at which no other slack would pay, solves the whole
problem.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.limit_rows import LimitContext, SidePrices
from gridward.ac.model.state import ModelNetwork, PenaltyTiers, add_tiers
from gridward.ac.regulation import ActiveSet, Regulation
from gridward.arrays import Bools, Floats
from gridward.contingency.model.builder import BINDING, ModelBuilder
from gridward.contingency.model.network import PostContingencyNetwork
from gridward.contingency.model.options import ModelOptions, StartPoint
from gridward.contingency.model.real_power import RealPowerResponse, real_power_response
from gridward.contingency.model.relaxation import RelaxedDroop, RelaxedVoltageControl
from gridward.contingency.model.voltage_control import PvPqControl, VoltageControl
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.state import State
from gridward.limits import limit_kind
from gridward.nlp.problem import NlpSolution
from gridward.verify import Kind


class SwitchingMultipliers(NamedTuple):
    """What a solution would save, at the margin, by leaving its active set.

    A positive value is for raising that entry of the active set by one, a negative for lowering it.
    """

    active_set: ActiveSet
    on_generators: Floats
    on_buses: Floats
    violation: float  # how far the solution lies beyond the elastic rows, per unit

    def neighbour(self, least_saving: float) -> ActiveSet:
        """The active set after each switch that saves more than `least_saving`."""
        generators, buses = (
            1 * (saving > least_saving) - 1 * (saving < -least_saving)
            for saving in (self.on_generators, self.on_buses)
        )
        return ActiveSet(self.active_set.saturation + generators, self.active_set.pv_pq + buses)


class PostContingencyModel:
    """The optimisation model of the state after contingency `k`. The solver takes its `model`."""

    def __init__(
        self,
        grid: ModelNetwork,
        contingency_set: ContingencySet,
        k: int,
        regulation: Regulation,
        start: StartPoint,
        options: ModelOptions,
        *,
        active_set: ActiveSet | None,
        monitored: Mapping[Kind, Bools],
        slack_buses: Bools,
        base_case: BaseCase | None = None,
    ) -> None:
        """With no `active_set`, the response is relaxed.

        `monitored` says, by element, which limits of each kind are in the model, and `slack_buses`
        which buses have balance slacks. With no `base_case`, the model stands alone at the fixed
        base point of `regulation`.
        """
        assert active_set is not None or base_case is None
        self._builder = builder = ModelBuilder(regulation, start, options, base_case)
        self.model, self.ties = builder.model, builder.ties
        self._network = network = PostContingencyNetwork(grid, contingency_set, k)
        self._monitored = monitored
        self._active_set = active_set or ActiveSet.empty(grid.network)
        self._real_power: RealPowerResponse
        self._voltage_control: VoltageControl
        if active_set is None:
            self._real_power = RelaxedDroop(builder)
            self._voltage_control = RelaxedVoltageControl(builder)
        else:
            response = contingency_set.response
            self._real_power = real_power_response(builder, response, active_set.saturation)
            self._voltage_control = PvPqControl(builder, active_set.pv_pq)

        vm_bounds = self._voltage_bounds()
        self.ac = ac = network.add_to(self.model, start.state, self._constant_output(), vm_bounds)
        self._add_unchanged_outputs()
        self._voltage_control.add_to(ac)
        self._real_power.add_to(ac)
        if contingency_set.rules.has_recourse:
            builder.add_proximal_term(ac.b, start.state.switched_b[ac.shunt_buses])
        else:
            self.ties.tie("switched_b", ac.shunt_buses, ac.b)

        # An island in which no generator responds needs a slack to balance it.
        self._has_slack = slack_buses.copy()
        self._has_slack[contingency_set.separated[k]] = True
        self._has_slack[network.references[bool(len(self._real_power.responders)) :]] = True
        self._add_balance_slacks()
        self._limit_rows = {
            kind: limit_kind(kind).add_rows(ac, self._limit_context(kind), np.flatnonzero(elements))
            for kind, elements in monitored.items()
        }
        network.close(ac)

    def read(self, solution: NlpSolution, base: State) -> tuple[State, float]:
        """The state and its δ. `base` is the base point of the same solution."""
        p, delta = self._real_power.read(solution, base)
        regulation = replace(self._builder.regulation, base=base)
        q = regulation.shared_q(self._voltage_control.read(solution))
        return self.ac.read(solution.x, p, q, base.switched_b), delta

    def switching(self, solution: NlpSolution) -> SwitchingMultipliers:
        """Where the solution presses against its active set, or has left it."""
        saturation, on_generators = self._real_power.switching(
            solution, self._active_set.saturation
        )
        return SwitchingMultipliers(
            replace(self._active_set, saturation=saturation),
            on_generators,
            self._voltage_control.switching(self.ac, solution),
            self._builder.elastic_violation(solution),
        )

    def slack_worth(self, solution: NlpSolution) -> Floats:
        """By bus, what a balance slack that it lacks would save, over what it would cost."""
        options = self._builder.options
        p_price = options.tiers.prices[int(options.real_slack_everywhere)]
        real = np.abs(solution.y[self.ac.p_row]) / p_price
        reactive = np.abs(solution.y[self.ac.q_row]) / options.tiers.prices[0]
        return np.where(self._has_slack, 0.0, np.maximum(real, reactive))

    def limit_multipliers(self, solution: NlpSolution) -> dict[Kind, Floats]:
        """By kind and element, for a per unit of power; positive where an upper limit binds."""
        network = self._builder.regulation.network
        return {
            kind: rows.multipliers(solution, len(self._monitored[kind]))
            / limit_kind(kind).price_scale(network)
            for kind, rows in self._limit_rows.items()
            if rows is not None
        }

    def reserve_multiplier(self, solution: NlpSolution) -> float:
        """Of the responders' total range: negative at a shortfall, and zero with reserve left."""
        if self._real_power.has_reserve(solution):
            return 0.0
        return -float(np.median(solution.y[self.ac.p_row]))

    def largest_multiplier(self, solution: NlpSolution, switching: SwitchingMultipliers) -> float:
        """That of any constraint which is a limit, and so shows that the contingency binds.

        A row that holds the active set counts only where no other active set lies beyond it.
        """
        ac, options, y = self.ac, self._builder.options, solution.y
        balance_rows = np.concatenate([ac.p_row, ac.q_row])
        no_limits = (
            balance_rows,
            self._voltage_control.switching_rows,
            self._real_power.switching_rows,
        )
        of_rows, of_balances = np.delete(y, np.concatenate(no_limits)), y[balance_rows]
        multipliers = [of_rows, solution.z[ac.vm[~self._voltage_control.holds_voltage]]]
        # A balance's multiplier reaches the price of a slack where one is in use.
        multipliers.append(of_balances[np.abs(of_balances) > 0.99 * options.tiers.prices[0]])

        buses, vm, rise = ac.grid.network.buses, solution.x[ac.vm], switching.on_buses
        room = np.where(rise > 0, buses.emergency_vm_max - vm, vm - buses.emergency_vm_min)
        multipliers.append(rise[(room < BINDING) | (options.elastic_penalty is None)])
        if not self._real_power.has_reserve(solution):
            multipliers.append(y[ac.p_row])
        # Stiff branches magnify the multiplier of a voltage, even one that only the proximal term
        # causes. So none counts for more than the largest multiplier of a row.
        ceiling = np.abs(np.concatenate([of_rows, of_balances])).max()
        return float(min(np.abs(np.concatenate(multipliers)).max(initial=0.0), ceiling))

    def _limit_context(self, kind: Kind) -> LimitContext:
        """What this kind of limit needs to know, with prices and margin in its own unit."""
        builder, options = self._builder, self._builder.options
        network, tiers, prices = builder.regulation.network, None, None
        scale = limit_kind(kind).price_scale(network)
        if options.prices is not None and (own := options.prices.by_kind.get(kind)) is not None:
            prices = SidePrices(scale * own.below, scale * own.above)
        elif not options.hard:
            tiers = PenaltyTiers(options.tiers.widths / scale, options.tiers.prices * scale)
        return LimitContext(
            network=network,
            ties=self.ties,
            start=builder.start.state,
            start_violation=builder.start.amounts(kind, len(self._monitored[kind])),
            is_closed=self._network.is_closed,
            is_energised=self._network.is_energised,
            holds_voltage=self._voltage_control.holds_voltage,
            margin=options.margin / scale,
            tiers=tiers,
            prices=prices,
        )

    def _voltage_bounds(self) -> tuple[Floats, Floats]:
        """The bounds that the limits put on the voltage variables; held ones are fixed."""
        control, base_vm = self._voltage_control, self._builder.regulation.base.vm
        lower, upper = np.zeros(len(base_vm)), np.full(len(base_vm), np.inf)
        for kind in self._monitored:
            lower, upper = limit_kind(kind).bound_voltages(self._limit_context(kind), lower, upper)
        if self.ties.stands_alone and isinstance(control, PvPqControl):
            control.hold_where_no_room(lower, upper)
        is_held = control.holds_voltage
        return np.where(is_held, base_vm, lower), np.where(is_held, base_vm, upper)

    def _constant_output(self) -> tuple[Floats, Floats]:
        """By bus, the real and the reactive generation that no variable carries."""
        regulation = self._builder.regulation
        units, running = regulation.network.generators, regulation.running
        p = np.where(running & (units.p_min == units.p_max), units.p_min, 0.0)
        p[self._real_power.responders] = self._real_power.constant_output()
        has_fixed_q = running & ~units.regulates & (units.q_min == units.q_max)
        q = regulation.by_bus(np.where(has_fixed_q, units.q_min, 0.0))
        q[regulation.buses] += self._voltage_control.constant_output()
        return regulation.by_bus(p), q

    def _add_unchanged_outputs(self) -> None:
        """A generator that does not respond, or does not regulate, keeps its base output."""
        regulation = self._builder.regulation
        units, running = regulation.network.generators, regulation.running
        keeps_p = running & (units.p_min < units.p_max) & (regulation.participation == 0)
        keeps_q = running & (units.q_min < units.q_max) & ~units.regulates
        if len(at := np.flatnonzero(keeps_p)):
            self.model.link(
                self.ac.p_row[units.bus[at]], self.ties.variables("p", at, "kept"), -1.0
            )
        if len(at := np.flatnonzero(keeps_q)):
            self.model.link(
                self.ac.q_row[units.bus[at]], self.ties.variables("q", at, "kept"), -1.0
            )

    def _add_balance_slacks(self) -> None:
        start, options = self._builder.start, self._builder.options
        tiers, p_mismatch = options.slack_tiers, start.p_mismatch
        if len(at := np.flatnonzero(self._has_slack)):
            self.ac.soften_balances(at, tiers, p_mismatch[at], start.q_mismatch[at])
        if options.real_slack_everywhere:
            at, first = (
                np.flatnonzero(~self._has_slack),
                PenaltyTiers(tiers.widths[:1], tiers.prices[:1]),
            )
            for sign in (1.0, -1.0):
                add_tiers(
                    self.model,
                    "elsewhere",
                    at,
                    self.ac.p_row[at],
                    sign,
                    first,
                    -sign * p_mismatch[at],
                )
