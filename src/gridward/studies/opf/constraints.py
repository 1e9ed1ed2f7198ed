"""The kinds of constraint in the base case, each with what `opf` needs to know of it.

A kind says how it yields in the elastic problem (`elastic.py`), and where its multipliers are
(`prices.py`). Both go through `CONSTRAINTS`, so a new kind needs a class here and an entry there.
Its name, unit and wording are in the package `limits`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.dc_case import DcCase
from gridward.ac.model.linear_limits import add_angle_rows
from gridward.ac.model.outputs import far_output, output_bounds
from gridward.arrays import Floats, Ints
from gridward.grid.network import Network
from gridward.verify import Kind

# A fixed value or an equation is a setting or a law of physics, which nobody can loosen. Its
# weight is so many times that of a range of its kind.
_FIXED_WEIGHT = 30.0
# In the elastic problem a voltage may go this far, as a share of its limits. With no bound at
# all it could collapse to zero, where the power flow equations are singular.
_LOWEST_VOLTAGE, _HIGHEST_VOLTAGE = 0.5, 1.5


class ElasticRows(NamedTuple):
    """Rows of a model that may exceed their bounds, at `factor` times their kind's weight."""

    rows: Ints
    factor: Floats | float = 1.0
    directions: tuple[float, ...] = (1.0, -1.0)  # above the upper bound, and below the lower


class ActiveMultipliers(NamedTuple):
    """A solution, with zero for the multiplier of every constraint that is not active.

    A multiplier is −∂cost/∂bound, so it is positive at an upper bound.
    """

    x: Floats
    of_rows: Floats
    of_bounds: Floats


_NO_ROWS = ElasticRows(np.empty(0, np.int64))
_NO_MULTIPLIERS = np.empty(0, np.int64), np.empty(0)


@dataclass(frozen=True)
class ConstraintKind(ABC):
    """One kind of constraint of the base case, over all the elements that have it."""

    kind: Kind  # as the verifier reports a violation of it
    weight: float  # of a violation of 1 per unit, or 1 radian, in the elastic problem

    def loosened(self, network: Network, original: Network) -> Network:
        """`network` with these limits out of the way, if `elastic_rows` adds them afresh.

        `original` is the network before any kind was loosened.
        """
        return network

    @abstractmethod
    def elastic_rows(self, case: BaseCase | DcCase, original: Network) -> ElasticRows:
        """The rows that hold these limits in `case`, a model of the loosened network."""

    @abstractmethod
    def multipliers(
        self, case: BaseCase | DcCase, network: Network, active: ActiveMultipliers
    ) -> tuple[Ints, Floats]:
        """The positions of elements, and the multiplier of each one's limit, per unit."""

    def _rows_for_bounds(
        self, case: BaseCase | DcCase, variables: Ints, lower: Floats, upper: Floats
    ) -> ElasticRows:
        """Add a row for each bounded variable: a row can be made elastic, and a bound cannot."""
        at = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        rows = case.model.rows(self.kind, at, lower[at], upper[at])
        case.model.link(rows, variables[at], 1.0)
        return ElasticRows(rows, np.where(lower == upper, _FIXED_WEIGHT, 1.0)[at])


@dataclass(frozen=True)
class OutputConstraints(ConstraintKind):
    """p_min ≤ p ≤ p_max for each generator, or the same for q."""

    output: Literal["p", "q"]

    def loosened(self, network: Network, original: Network) -> Network:
        lower, upper = output_bounds(original, self.output)
        far, units = far_output(original), network.generators
        if self.output == "p":
            return replace(network, generators=replace(units, p_min=lower - far, p_max=upper + far))
        return replace(network, generators=replace(units, q_min=lower - far, q_max=upper + far))

    def elastic_rows(self, case: BaseCase | DcCase, original: Network) -> ElasticRows:
        if (variables := self._variables(case)) is None:
            return _NO_ROWS
        lower, upper = self._limits(original)
        return self._rows_for_bounds(case, variables, lower, upper)

    def multipliers(
        self, case: BaseCase | DcCase, network: Network, active: ActiveMultipliers
    ) -> tuple[Ints, Floats]:
        if (variables := self._variables(case)) is None:
            return _NO_MULTIPLIERS
        (lower, upper), multiplier = self._limits(network), active.of_bounds[variables]
        # An unlimited output has distant bounds in the model, which are no limits of the user's.
        is_limited = np.isfinite(np.where(multiplier > 0, upper, lower))
        return np.arange(len(variables)), multiplier * is_limited

    def _variables(self, case: BaseCase | DcCase) -> Ints | None:
        if self.output == "p":
            return case.p
        return case.q if isinstance(case, BaseCase) else None

    def _limits(self, network: Network) -> tuple[Floats, Floats]:
        units = network.generators
        return (units.p_min, units.p_max) if self.output == "p" else (units.q_min, units.q_max)


class AngleConstraints(ConstraintKind):
    """angle_min ≤ θ_from − θ_to ≤ angle_max for each branch."""

    def loosened(self, network: Network, original: Network) -> Network:
        # The model leaves out angle limits that a rating implies, but here ratings yield too.
        never = np.full(len(network.branches), np.inf)
        branches = replace(network.branches, angle_min=-never, angle_max=never)
        return replace(network, branches=branches)

    def elastic_rows(self, case: BaseCase | DcCase, original: Network) -> ElasticRows:
        branches = original.branches
        limited = np.flatnonzero(np.isfinite(branches.angle_min) | np.isfinite(branches.angle_max))
        va = case.ac.va if isinstance(case, BaseCase) else case.va
        return ElasticRows(add_angle_rows(case.model, branches, va, limited, "elastic angle"))

    def multipliers(
        self, case: BaseCase | DcCase, network: Network, active: ActiveMultipliers
    ) -> tuple[Ints, Floats]:
        return case.angled, active.of_rows[case.angle_rows]


class LinearConstraints(ConstraintKind):
    """The limits on weighted sums of flows and outputs, `Network.linear_limits`."""

    def elastic_rows(self, case: BaseCase | DcCase, original: Network) -> ElasticRows:
        limits = original.linear_limits
        is_equation = [limit.is_physical or limit.lower == limit.upper for limit in limits]
        return ElasticRows(case.linear_rows, np.where(is_equation, _FIXED_WEIGHT, 1.0))

    def multipliers(
        self, case: BaseCase | DcCase, network: Network, active: ActiveMultipliers
    ) -> tuple[Ints, Floats]:
        # An element's own equation, such as a DC line's losses, is nothing that could be loosened.
        at = np.flatnonzero([not limit.is_physical for limit in network.linear_limits])
        return at, active.of_rows[case.linear_rows[at]]


class VoltageConstraints(ConstraintKind):
    """vm_min ≤ vm ≤ vm_max for each bus."""

    def loosened(self, network: Network, original: Network) -> Network:
        lower = _LOWEST_VOLTAGE * original.buses.vm_min
        upper = _HIGHEST_VOLTAGE * original.buses.vm_max
        return replace(network, buses=replace(network.buses, vm_min=lower, vm_max=upper))

    def elastic_rows(self, case: BaseCase | DcCase, original: Network) -> ElasticRows:
        if isinstance(case, DcCase):
            return _NO_ROWS
        return self._rows_for_bounds(case, case.ac.vm, original.buses.vm_min, original.buses.vm_max)

    def multipliers(
        self, case: BaseCase | DcCase, network: Network, active: ActiveMultipliers
    ) -> tuple[Ints, Floats]:
        if isinstance(case, DcCase):
            return _NO_MULTIPLIERS
        return np.arange(len(network.buses)), active.of_bounds[case.ac.vm]


class ShuntConstraints(ConstraintKind):
    """The range of each switched shunt. It never yields: a voltage limit is named instead."""

    def elastic_rows(self, case: BaseCase | DcCase, original: Network) -> ElasticRows:
        return _NO_ROWS

    def multipliers(
        self, case: BaseCase | DcCase, network: Network, active: ActiveMultipliers
    ) -> tuple[Ints, Floats]:
        if isinstance(case, DcCase):
            return _NO_MULTIPLIERS
        return case.ac.shunt_buses, active.of_bounds[case.ac.b]


class RatingConstraints(ConstraintKind):
    """The rating of each branch: an AC model has a row for each end, and a DC model one in all."""

    def elastic_rows(self, case: BaseCase | DcCase, original: Network) -> ElasticRows:
        if isinstance(case, DcCase):
            return ElasticRows(case.rating_rows)
        return ElasticRows(case.rating_rows.ravel(), factor=0.5, directions=(1.0,))

    def multipliers(
        self, case: BaseCase | DcCase, network: Network, active: ActiveMultipliers
    ) -> tuple[Ints, Floats]:
        at, by_row = case.rated, active.of_rows[case.rating_rows]
        if isinstance(case, DcCase):
            return at, np.abs(by_row)
        # A row's bound is √(rating² + ε²), times the voltage where the current is limited. The
        # chain rule turns its multiplier into that of the rating itself.
        branches, rating = network.branches, network.branches.rating[at]
        vm = active.x[case.ac.vm[np.column_stack([branches.from_bus[at], branches.to_bus[at]])]]
        both_ends = (by_row * np.where(branches.rates_current[at, None], vm, 1)).sum(axis=1)
        return at, both_ends * rating / np.hypot(rating, case.rounding)


@dataclass(frozen=True)
class BalanceConstraints(ConstraintKind):
    """The balance of real or of reactive power at each bus. Its multipliers are the LMPs."""

    power: Literal["p", "q"]

    def elastic_rows(self, case: BaseCase | DcCase, original: Network) -> ElasticRows:
        if isinstance(case, DcCase):
            return ElasticRows(case.p_row) if self.power == "p" else _NO_ROWS
        return ElasticRows(case.ac.p_row if self.power == "p" else case.ac.q_row)

    def multipliers(
        self, case: BaseCase | DcCase, network: Network, active: ActiveMultipliers
    ) -> tuple[Ints, Floats]:
        return _NO_MULTIPLIERS  # the table of buses has them, and they are no limit's


# Where several limits could yield, the lightest is named: the user's own, then the grid's, then
# the generators', and a bus's balance only as a last resort.
ANGLES = AngleConstraints(Kind.ANGLE, weight=10.0)
RATINGS = RatingConstraints(Kind.OVERLOAD, weight=1.0)
SHUNT_RANGES = ShuntConstraints(Kind.SHUNT, weight=np.inf)
CONSTRAINTS: tuple[ConstraintKind, ...] = (
    OutputConstraints(Kind.P_LIMIT, weight=4.0, output="p"),
    ANGLES,
    LinearConstraints(Kind.LINEAR, weight=0.5),
    OutputConstraints(Kind.Q_LIMIT, weight=4.0, output="q"),
    VoltageConstraints(Kind.VOLTAGE, weight=10.0),
    SHUNT_RANGES,
    RATINGS,
    BalanceConstraints(Kind.P_MISMATCH, weight=1000.0, power="p"),
    BalanceConstraints(Kind.Q_MISMATCH, weight=1000.0, power="q"),
)
