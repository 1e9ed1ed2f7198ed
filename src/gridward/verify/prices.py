"""Checks LMPs and shadow prices against the optimality conditions of an AC or DC OPF.

All is per unit, in radians and in $/h. With λ and λq the LMPs of a bus, the Lagrangian is

    L = cost + Σ λ·(real load + outflow − generation) + Σ λq·(the same, reactive)
             + Σ μ·(limited quantity − its limit).

A multiplier μ is the shadow price, with a plus at an upper limit and a minus at a lower one. The
Karush-Kuhn-Tucker conditions that remain once the point is known to be feasible are

- stationarity: ∂L/∂x = 0 for each output, voltage angle and voltage magnitude, and for each
  shunt, tap and phase shift that is free to move;
- complementarity: μ·gap = 0, where the gap is the distance to the limit on μ's side.

An interior-point method meets them only to its tolerance. It leaves μ·gap of about κ = tol·T on
every limit, where T is a typical price, and a result leaves out the small multipliers. So each
multiplier is known only to lie in an interval, and so is each ∂L/∂x; that interval must hold zero.
A result that lists no shadow prices fits the same scheme: its intervals are 0 ≤ |μ| ≤ κ/gap. Where
that is so wide that the condition says nothing, it is counted as unchecked.

The conditions are necessary ones. They do not show that a local optimum is the global one.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from gridward.arrays import Bools, Complexes, Floats, Ints
from gridward.grid.controls import Ranges
from gridward.grid.network import LinearLimit, Network
from gridward.grid.penalty import allowed_violation
from gridward.grid.state import State
from gridward.verify.branch_derivatives import BranchPower
from gridward.verify.costs import marginal_costs
from gridward.verify.interval_gradient import (
    GradientTerm,
    IntervalGradient,
    add_equations,
    add_terms,
)
from gridward.verify.limits import linear_value
from gridward.verify.verdicts import Kind

# κ is this many times tol·T.
_COMPLEMENTARITY_MARGIN = 10.0
# ∂L/∂x, as a price, may miss its interval by this many times tol, as a share of the local LMP or
# of T. That is 0.01 % at the default tolerance.
_STATIONARITY_MARGIN = 100.0
# A quantity is at its limit if it is within this many times the tolerance of it.
_GAP_MARGIN = 2.0
# A condition says nothing if its interval is wider than this share of T.
_WIDEST_USEFUL = 0.1

Variable = Literal["p", "q", "switched_b", "va", "vm", "tap", "shift"]


class PricedRanges(NamedTuple):
    """The taps, or the phase shifts, that were free to move."""

    ranges: Ranges
    shadow_price: Floats  # unsigned; it belongs to the nearer end of the range


class ClaimedPrices(NamedTuple):
    """What a result says, in $/h for one per unit or one radian."""

    lmp: Floats  # by bus
    lmp_q: Floats  # ignored in the DC model
    # The multiplier μ by element, for each kind of limit. None if the result lists none at all.
    shadow: Mapping[Kind, Floats] | None = None
    controls: Mapping[Literal["tap", "shift"], PricedRanges] | None = None


class UnmetStationarity(NamedTuple):
    """∂L/∂x is not zero for this variable of this generator, bus or branch."""

    variable: Variable
    element: int
    amount: float  # by how much its interval misses zero, as a price
    ratio: float  # of that to what the tolerance allows

    @property
    def element_type(self) -> Literal["generator", "bus", "branch"]:
        if self.variable in ("tap", "shift"):
            return "branch"
        return "generator" if self.variable in ("p", "q") else "bus"


class UnmetComplementarity(NamedTuple):
    """A limit has a shadow price, but does not bind."""

    kind: Kind | Literal["tap", "shift"]
    element: int
    gap: float
    ratio: float  # of |μ|·gap to what the tolerance allows


PriceFault = UnmetStationarity | UnmetComplementarity


class PriceVerdict(NamedTuple):
    """The conditions that prices fail, and how many could not be checked."""

    faults: list[PriceFault]  # the worst of each sort, and the worst of all first
    unchecked: int  # conditions of stationarity
    worst_ratio: float  # of any condition, met or not; above 1 is a fault


def check_prices(
    network: Network,
    state: State,
    prices: ClaimedPrices,
    *,
    tol: float,
    dc: bool = False,
    free_outputs: Bools | None = None,
) -> PriceVerdict:
    """Check the prices of a feasible state that was solved to `tol`.

    `free_outputs` are the generators whose real output has other constraints too, such as ramps.
    """
    with np.errstate(all="ignore"):
        lagrangian = _Lagrangian(network, state, prices, allowed_violation(tol), dc, free_outputs)
        found: list[PriceFault] = list(lagrangian.complementarity)
        unchecked = 0
        for variable, gradient in lagrangian.gradients.items():
            unchecked += gradient.count_wider_than(_WIDEST_USEFUL * lagrangian.typical_price)
            found += [UnmetStationarity(variable, *each) for each in gradient.worst_miss()]
    found.sort(key=lambda each: -each.ratio)
    faults = [each for each in found if each.ratio > 1]
    return PriceVerdict(faults, unchecked, found[0].ratio if found else 0.0)


class _Multipliers(NamedTuple):
    """The multipliers of one kind of limit, each between `listed − low` and `listed + high`."""

    listed: Floats
    low: Floats
    high: Floats


class _Lagrangian:
    """The gradient of L by sort of variable, and the worst complementarity of each kind."""

    def __init__(
        self,
        network: Network,
        state: State,
        prices: ClaimedPrices,
        tol: float,
        dc: bool,
        free_outputs: Bools | None,
    ) -> None:
        self._network, self._state, self._shadow = network, state, prices.shadow or {}
        self._tol, self._dc = tol, dc
        buses, units = network.buses, network.generators
        self._lmp: Complexes = (prices.lmp + (0 if dc else 1j * prices.lmp_q)).astype(complex)
        self._branch = BranchPower.of(network.branches, state, dc)
        self._is_on = np.ones(len(units), bool)
        if state.generator_status is not None:
            self._is_on = state.generator_status

        slopes = np.abs(marginal_costs(units.p_cost, state.p, np.inf)).max(axis=0)
        self.typical_price = max(np.mean(slopes), np.mean(np.abs(self._lmp)), network.base_mva)
        self._kappa = _COMPLEMENTARITY_MARGIN * tol * self.typical_price
        # A multiplier is left out where μ/T is below the gap, and μ·gap ≤ κ, so it is below √(κT).
        self._largest_unlisted = np.sqrt(self._kappa * self.typical_price)
        if prices.shadow is None:
            self._largest_unlisted = np.inf

        self.complementarity: list[UnmetComplementarity] = []
        self.gradients: dict[Variable, IntervalGradient] = {
            "p": IntervalGradient(len(units)),
            "va": IntervalGradient(len(buses)),
        }
        self._add_output("p", Kind.P_LIMIT, self._lmp.real)
        if free_outputs is not None:
            self.gradients["p"].release(free_outputs)
        if not dc:
            self.gradients["q"] = IntervalGradient(len(units))
            self.gradients["vm"], self.gradients["switched_b"] = (
                IntervalGradient(len(buses)),
                IntervalGradient(len(buses)),
            )
            self._add_output("q", Kind.Q_LIMIT, self._lmp.imag)
            self._add_loads_and_shunts()
        controls = prices.controls or {}
        self.gradients.update({name: IntervalGradient(len(network.branches)) for name in controls})
        self._add_branch_flows()
        for name, priced in controls.items():
            self._add_control_ranges(name, priced)
        self._add_ratings()
        self._add_angle_limits()
        precision = _STATIONARITY_MARGIN * tol * np.maximum(np.abs(self._lmp), self.typical_price)
        from_bus = network.branches.from_bus
        bus_of = {"p": units.bus, "q": units.bus, "tap": from_bus, "shift": from_bus}
        for variable, gradient in self.gradients.items():
            gradient.allowed = precision[bus_of.get(variable, slice(None))] * np.maximum(
                gradient.reach, 1.0
            )
        self._add_linear_limits()

    def _multipliers(self, kind: Kind, value: Floats, lower: Floats, upper: Floats) -> _Multipliers:
        """What the multipliers of lower ≤ value ≤ upper may be, given the listed shadow prices."""
        return self._around(self._shadow.get(kind, np.zeros(len(value))), kind, value, lower, upper)

    def _around(
        self,
        listed: Floats,
        kind: Kind | Literal["tap", "shift"],
        value: Floats,
        lower: Floats,
        upper: Floats,
    ) -> _Multipliers:
        """The intervals around these listed multipliers. Notes their complementarity too."""
        slack = _GAP_MARGIN * self._tol
        to_lower, to_upper = (value - lower - slack).clip(0), (upper - value - slack).clip(0)
        low, high = self._kappa / to_lower, self._kappa / to_upper
        if listed.any():
            gap = np.where(listed > 0, to_upper, to_lower)
            ratio = np.where(listed == 0, 0.0, np.abs(listed) * gap / self._kappa)
            i = int(np.nan_to_num(ratio, nan=np.inf).argmax())
            self.complementarity.append(UnmetComplementarity(kind, i, gap[i] + slack, ratio[i]))
        # An equation is no limit, so a result need not list its multiplier at all.
        largest = np.where(lower == upper, np.inf, self._largest_unlisted)
        largest[listed != 0] = 0.0
        return _Multipliers(listed, np.minimum(low, largest), np.minimum(high, largest))

    def _add_bounds(self, variable: Variable, kind: Kind, lower: Floats, upper: Floats) -> None:
        found = self._multipliers(kind, getattr(self._state, variable), lower, upper)
        self._add_range(self.gradients[variable], found, is_fixed=lower == upper)

    def _add_control_ranges(self, name: Literal["tap", "shift"], priced: PricedRanges) -> None:
        """The setting of every other branch is fixed."""
        own, (at, least, most) = getattr(self._state, name), priced.ranges
        setting = getattr(self._network.branches, name) if own is None else own
        lower, upper, listed = setting.copy(), setting.copy(), np.zeros(len(setting))
        lower[at], upper[at] = least, most
        listed[at] = priced.shadow_price * np.sign(setting[at] - (least + most) / 2)
        found = self._around(listed, name, setting, lower, upper)
        self._add_range(self.gradients[name], found, is_fixed=lower == upper)

    @staticmethod
    def _add_range(gradient: IntervalGradient, found: _Multipliers, is_fixed: Bools) -> None:
        gradient.value += found.listed
        gradient.below += found.low
        gradient.above += found.high
        # A fixed variable with no listed multiplier is no variable, and has no condition.
        gradient.reach[is_fixed & (found.listed == 0)] = 0.0

    def _add_output(self, output: Literal["p", "q"], kind: Kind, lmp: Floats) -> None:
        """∂L/∂p = marginal cost − λ + μ, and the same for q."""
        units, gradient = self._network.generators, self.gradients[output]
        curves, lower, upper = units.p_cost, units.p_min, units.p_max
        if output == "q":
            curves, lower, upper = units.q_cost, units.q_min, units.q_max
        least, most = marginal_costs(curves, getattr(self._state, output), self._kappa)
        gradient.value += (least + most) / 2 - lmp[units.bus]
        gradient.below += (most - least) / 2
        gradient.above += (most - least) / 2
        gradient.reach += self._is_on
        self._add_bounds(output, kind, lower, upper)

    def _add_loads_and_shunts(self) -> None:
        """A bus draws load + current·vm + (g − j(b + switched b))·vm²."""
        buses, state = self._network.buses, self._state
        by_vm, by_b = self.gradients["vm"], self.gradients["switched_b"]
        admittance = buses.shunt_g - 1j * (buses.shunt_b + state.switched_b)
        slope = (2 * state.vm * admittance).astype(complex)
        if buses.current_load is not None:
            slope += buses.current_load
        by_vm.value += (self._lmp.conj() * slope).real
        by_vm.reach += np.abs(slope)
        by_b.value -= self._lmp.imag * state.vm**2
        by_b.reach += state.vm**2
        self._add_bounds("switched_b", Kind.SHUNT, buses.switched_b_min, buses.switched_b_max)

    def _branch_variables(self) -> list[tuple[IntervalGradient, Ints, int, float]]:
        """Each variable of a branch: its gradient, positions, column of derivatives and sign."""
        branches, by_va = self._network.branches, self.gradients["va"]
        variables = [(by_va, branches.from_bus, 0, 1.0), (by_va, branches.to_bus, 0, -1.0)]
        if not self._dc:
            by_vm = self.gradients["vm"]
            variables += [(by_vm, branches.from_bus, 1, 1.0), (by_vm, branches.to_bus, 2, 1.0)]
        every = np.arange(len(branches))
        if "tap" in self.gradients:
            variables.append((self.gradients["tap"], every, 3, 1.0))
        if "shift" in self.gradients:
            variables.append((self.gradients["shift"], every, 0, -1.0))
        return variables

    def _add_branch_flows(self) -> None:
        """The power entering each end is an outflow of its bus, at that bus's LMPs."""
        branches, buses = self._network.branches, self._network.buses
        derivatives = self._branch.derivatives
        lmp = self._lmp[np.column_stack([branches.from_bus, branches.to_bus])]
        terms = (lmp.conj()[:, :, None] * derivatives).real
        for gradient, bus, column, sign in self._branch_variables():
            gradient.add(bus, sign * terms[:, :, column].sum(axis=1))
            np.add.at(gradient.reach, bus, np.abs(derivatives[:, :, column]).mean(axis=1))
        if not self._dc:
            self._add_bounds("vm", Kind.VOLTAGE, buses.vm_min, buses.vm_max)

    def _add_ratings(self) -> None:
        """A shadow price is the sum over the two ends, so the less loaded end's share is open."""
        branches, rows = self._network.branches, np.arange(len(self._network.branches))
        size, slopes = self._branch.rated(branches.rates_current & (not self._dc))
        fuller = size.argmax(axis=1)
        no_minimum = np.full(len(rows), -np.inf)
        found = self._multipliers(Kind.OVERLOAD, size[rows, fuller], no_minimum, branches.rating)
        other_gap = (branches.rating - size[rows, 1 - fuller] - _GAP_MARGIN * self._tol).clip(0)
        other_share = np.minimum(np.abs(found.listed), self._kappa / other_gap)
        other_unlisted = np.minimum(self._largest_unlisted, self._kappa / other_gap)
        for gradient, bus, column, sign in self._branch_variables():
            slope, other = (
                sign * slopes[rows, fuller, column],
                sign * slopes[rows, 1 - fuller, column],
            )
            gradient.add(bus, slope * found.listed)
            gradient.widen(bus, slope, found.low, found.high)
            gradient.widen(bus, other - slope, found.low, other_share)
            gradient.widen(bus, other, found.low, other_unlisted)

    def _add_angle_limits(self) -> None:
        branches, state, by_va = self._network.branches, self._state, self.gradients["va"]
        is_closed = True if state.branch_status is None else state.branch_status
        lower = np.where(is_closed, branches.angle_min, -np.inf)
        upper = np.where(is_closed, branches.angle_max, np.inf)
        difference = state.va[branches.from_bus] - state.va[branches.to_bus]
        found = self._multipliers(Kind.ANGLE, difference, lower, upper)
        for bus, sign in ((branches.from_bus, 1.0), (branches.to_bus, -1.0)):
            by_va.add(bus, sign * found.listed)
            by_va.widen(bus, sign, found.low, found.high)

    def _add_linear_limits(self) -> None:
        limits, state, power = self._network.linear_limits, self._state, self._branch.power.real
        value = np.array([linear_value(each, state, power[:, 0], power[:, 1]) for each in limits])
        lower, upper = np.array([(each.lower, each.upper) for each in limits]).reshape(-1, 2).T
        found = self._multipliers(Kind.LINEAR, value, lower, upper)
        equations = []
        for i, limit in enumerate(limits):
            if self._dc and limit.q:
                continue
            terms = self._linear_terms(limit)
            if lower[i] == upper[i] and found.listed[i] == 0:
                equations.append(terms)
            else:
                add_terms(terms, found.listed[i], found.low[i], found.high[i])
        # These go last, so that their multipliers can be read off all the other terms.
        add_equations(equations)

    def _linear_terms(self, limit: LinearLimit) -> list[GradientTerm]:
        """The variables of a linear limit, and its derivatives by them."""
        terms = []
        for output, weights in (("p", limit.p), ("q", limit.q)):
            if weights:
                gradient = self.gradients["p" if output == "p" else "q"]
                terms.append((gradient, np.array([*weights]), np.array([*weights.values()], float)))
        for end, weights in enumerate((limit.flow_from, limit.flow_to)):
            at, weight = np.array([*weights], np.int64), np.array([*weights.values()], float)
            for gradient, bus, column, sign in self._branch_variables() if weights else ():
                slope = sign * weight * self._branch.derivatives[at, end, column].real
                terms.append((gradient, bus[at], slope))
        return terms
