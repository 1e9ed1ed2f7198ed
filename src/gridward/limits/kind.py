"""What each kind of limit provides, and the records that it is given and returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.element_names import ElementType, element_name
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.verify import Criteria, Kind, Verdict, Violations

if TYPE_CHECKING:  # showing a stored result needs the wording of limits, but no solver
    from gridward.ac.model.limit_rows import LimitContext, LimitRows
    from gridward.ac.model.state import AcState
    from gridward.ac.regulation import Regulation
    from gridward.ac.sensitivity import Adjoint, Gradient

# A violation of this much voltage, per unit, has the price of one MVA.
VOLTAGE_STEP = 0.001


class LimitId(NamedTuple):
    """One side of one element's limit, after one contingency."""

    contingency: int
    kind: Kind
    element: int  # by position; 0 for a limit of the whole grid
    side: int  # +1 for an upper limit or a surplus, −1 for a lower limit or a shortfall


class LinearisedViolation(NamedTuple):
    """How far a limit is exceeded, times its `price_scale`, and the derivative of that."""

    limit: LimitId
    excess: float
    gradient: Gradient


class ViolationRow(NamedTuple):
    """A row of a table of violations, in the user's units."""

    element: str
    amount: float  # positive above the limit, negative below
    limit: float  # NaN where a target was missed, rather than a limit exceeded
    unit: str
    percent: float


class Level(NamedTuple):
    """The value that a limited quantity has, beside its limit, in the user's units."""

    element: str
    limit: float
    value: float


@dataclass(frozen=True, eq=False)
class PostContingencyPoint:
    """The state after contingency `k`, with the base case that it follows from."""

    network: Network
    contingency_set: ContingencySet
    k: int
    base: State
    state: State
    verdict: Verdict

    @property
    def is_running(self) -> Bools:
        """By generator: the contingency has not removed it."""
        running = np.ones(len(self.network.generators), bool)
        running[self.contingency_set.removed[self.k]] = False
        return running

    @property
    def participates(self) -> Bools:
        """By generator: it is in the group that responds to this contingency."""
        contingency_set = self.contingency_set
        return contingency_set.participation[contingency_set.group[self.k]] != 0


class LimitKind:
    """One kind of limit. A subclass in `limits.kinds` overrides what applies to it.

    The class attributes and `bounds` are enough for a limit that is only reported. One that
    `scopf` holds after an outage needs `linearise` and `level` too, for the cuts and the tables,
    and `is_modelled` and `add_rows` for the post-contingency model.
    """

    kind: ClassVar[Kind]
    element_type: ClassVar[ElementType]
    unit: ClassVar[str]  # as the user reads it: MW, Mvar, MVA, pu or deg
    # What follows the element's name where the amount, which fills {}, is negative or positive.
    below: ClassVar[str] = "is {} below its minimum"
    above: ClassVar[str] = "is {} above its maximum"
    # Whether such a sentence ends with the value of the limit.
    quotes_limit: ClassVar[bool] = True
    # A limit of the network, unlike those of units and shunts, some of which bind at any optimum.
    is_network_limit: ClassVar[bool] = False
    # Whether `scopf` waives it at all elements at once, on one side and after one contingency.
    is_waived_together: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """Its name in the column `kind` of a table of violations."""
        return self.kind.name.lower()

    @property
    def constraint_name(self) -> str:
        """Its name in the tables `constraints` and `shadow_prices`."""
        return self.name

    @property
    def constraint_unit(self) -> str:
        """The unit of its limit and its value in the table `constraints`."""
        return self.unit

    @property
    def price_unit(self) -> str:
        """Violation prices and shadow prices are in $/h for one of these."""
        return f"{VOLTAGE_STEP:g} pu" if self.constraint_unit == "pu" else self.constraint_unit

    def unit_scale(self, network: Network) -> float:
        """How many of `unit` make one per unit, or one radian."""
        return {"pu": 1.0, "deg": 180 / np.pi}.get(self.unit, network.base_mva)

    def price_scale(self, network: Network) -> float:
        """The per-unit power that has the same price as a violation of one per unit of this."""
        return 1 / (VOLTAGE_STEP * network.base_mva) if self.unit == "pu" else 1.0

    def element_name(self, network: Network, element: int) -> str:
        """What messages call the element at this position."""
        return element_name(network, self.element_type, element)

    def bounds(self, network: Network, found: Violations) -> Floats:
        """The per-unit limit that each of these violations exceeds; NaN where it has none."""
        return np.full(len(found), np.nan)

    def percent(self, found: Violations, bounds: Floats) -> Floats:
        """Each violation's value as a per cent of its limit, where engineers quote one."""
        return np.full(len(found), np.nan)

    def describe_excess(self, row: ViolationRow) -> str:
        """A sentence that says by how much the limit is exceeded."""
        phrase = self.above if row.amount > 0 else self.below
        sentence = f"{row.element} {phrase.format(f'{abs(row.amount):.4g} {row.unit}')}"
        if self.quotes_limit and np.isfinite(row.limit):
            return f"{sentence} of {row.limit:.5g} {row.unit}"
        return sentence

    def describe_level(self, row: ViolationRow, is_power_flow: bool) -> str:
        """The same as an operator says it: the level that is reached, beside its limit."""
        return self.describe_excess(row)

    def counts_towards(self, network: Network, found: Violations) -> tuple[Kind, Ints, Ints]:
        """The kind, elements and sides of the limits that `scopf` sums these violations into."""
        return self.kind, found.element, np.where(found.amount > 0, 1, -1)

    def linearise(
        self, point: PostContingencyPoint, regulation: Regulation, adjoint: Adjoint, limit: LimitId
    ) -> LinearisedViolation | None:
        """The violation at `point`, where `adjoint` is factored. None if it has no derivative."""
        return None

    def level(self, point: PostContingencyPoint, limit: LimitId) -> Level:
        """What the table `constraints` shows of a limit that binds at `point`."""
        raise NotImplementedError

    def waived_level(self, row: ViolationRow) -> Level:
        """What that table shows of a limit that is violated."""
        return Level(row.element, row.limit, row.limit + row.amount)

    def set_point_range(self, network: Network, base: State) -> tuple[Floats, Floats] | None:
        """By bus, the voltages to which a remedy may move a set point; None for any."""
        return None

    def is_modelled(self, network: Network, criteria: Criteria) -> bool:
        """Whether it is in force after a contingency, and has rows in that state's model."""
        return False

    def element_count(self, network: Network) -> int:
        """How many elements of its type the network has."""
        counts = {
            "bus": len(network.buses),
            "branch": len(network.branches),
            "generator": len(network.generators),
        }
        return counts[self.element_type]

    def to_monitor(self, point: PostContingencyPoint, share: float) -> Bools:
        """By element, the limits that the model needs next: those `share` or more in use here.

        Any that the verifier finds violated is added anyway. By default, all are monitored.
        """
        return np.ones(self.element_count(point.network), bool)

    def bound_voltages(
        self, context: LimitContext, lower: Floats, upper: Floats
    ) -> tuple[Floats, Floats]:
        """These bounds of the model's voltage variables, tightened if it puts any on them."""
        return lower, upper

    def add_rows(self, ac: AcState, context: LimitContext, elements: Ints) -> LimitRows | None:
        """Add the limits of the monitored `elements` to the model of the state `ac`.

        It returns where their multipliers are, or None if they have no shadow prices to report.
        """
        return None


def exceeded_bound(found: Violations, lower: Floats, upper: Floats) -> Floats:
    """For each violation, the bound of its element on the side that it exceeds."""
    return np.where(found.amount > 0, upper[found.element], lower[found.element])


def decimals_to_show(difference: float, least: int) -> int:
    """At least so many decimals, and up to three more where a difference would round to none."""
    return int(np.clip(np.ceil(-np.log10(max(abs(difference), 1e-12))), least, least + 3))
