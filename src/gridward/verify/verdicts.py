"""What the verifier finds: violations one by one, and their sums for each state."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from enum import IntEnum
from typing import Literal, Self

import numpy as np

from gridward.arrays import Bools, Complexes, Floats, Ints

# Stands where a contingency's index would, for the state with no contingency.
BASE_CASE = -1


class Kind(IntEnum):
    """What is violated. An amount is positive above a limit or target, and negative below."""

    # Priced. A mismatch is injection minus outflow.
    P_MISMATCH = 0
    Q_MISMATCH = 1
    OVERLOAD = 2  # at the worse end of the branch
    # Bounds.
    VOLTAGE = 3
    SHUNT = 4
    P_LIMIT = 5
    Q_LIMIT = 6
    # The response to a contingency, or the set points of a power flow.
    P_RESPONSE = 7  # not the output that δ gives the unit, or not zero although it is off
    Q_RESPONSE = 8  # a unit that should hold its q does not, or one that is off is not at zero
    VOLTAGE_CONTROL = 9  # its voltage has moved although it has reactive power to spare
    # The base case only, but for angles under `Criteria.all_hard`.
    ANGLE = 10
    LINEAR = 11  # one of `Network.linear_limits`
    SHUNT_SETTING = 12  # a power flow leaves switched shunts where they are
    # The state holds a NaN or an infinity. Nothing else is said of it; the element is 0.
    NOT_FINITE = 13
    VOLTAGE_CHANGE = 14  # from the base case to the state after a contingency
    # Checkpoints store these numbers, so a new kind goes last. See `verify/limits.py`.

    @property
    def element(self) -> Literal["bus", "branch", "generator", "linear limit"]:
        """What the `element` of such a violation is the position of."""
        if self in (Kind.OVERLOAD, Kind.ANGLE):
            return "branch"
        if Kind.P_LIMIT <= self <= Kind.VOLTAGE_CONTROL:
            return "generator"
        return "linear limit" if self is Kind.LINEAR else "bus"


@dataclass(frozen=True, eq=False)
class Violations:
    """Violations above the tolerance, one per position in the arrays."""

    contingency: Ints  # or BASE_CASE
    kind: Ints
    element: Ints  # position of the bus, branch, generator or linear limit
    amount: Floats  # signed; per unit or radians
    price: Floats  # $/h before weighting; zero for the kinds that have no price
    # Of an overloaded branch, as in `Verdict`. It is NaN for other kinds, and where it is not
    # given.
    loading: Floats = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        if len(self.loading) != len(self.contingency):
            object.__setattr__(self, "loading", np.full(len(self.contingency), np.nan))

    def __len__(self) -> int:
        return len(self.contingency)

    @classmethod
    def unpriced(cls, contingency: Ints, kind: int, element: Ints, amount: Floats) -> Self:
        """Violations of one kind that has no price."""
        count = len(contingency)
        return cls(contingency, np.full(count, kind, np.int64), element, amount, np.zeros(count))

    def take(self, which: Bools | Ints) -> Self:
        """Some of the violations, chosen by a mask or by position."""
        return type(self)(*(getattr(self, f.name)[which] for f in fields(self)))

    @classmethod
    def join(cls, parts: Iterable[Self]) -> Self:
        """The violations of all the parts, one part after another."""
        ints, floats = np.empty(0, np.int64), np.empty(0)
        every = [cls(ints, ints, ints, floats, floats), *parts]
        return cls(*(np.concatenate([getattr(p, f.name) for p in every]) for f in fields(cls)))


@dataclass(frozen=True, eq=False)
class Verdict:
    """The verdict on one state: its cost, its violations and its branch flows."""

    cost: float  # $/h; 0 after a contingency, and NaN where the case has no costs
    penalty: float  # $/h before weighting
    worst: Floats  # by `Kind`: the largest size, however small
    hard: float  # the largest size among the kinds that count as hard
    hard_kind: Kind
    violations: Violations
    flow_from: Complexes  # power into each branch at its from end
    flow_to: Complexes
    loading: Floats  # of each branch at its worse end; 1 is the limit, and 0 where there is none

    @property
    def mismatch(self) -> float:
        return float(max(self.worst[Kind.P_MISMATCH], self.worst[Kind.Q_MISMATCH]))

    @property
    def overload(self) -> float:
        return float(self.worst[Kind.OVERLOAD])

    def amounts(self, kind: Kind, size: int) -> Floats:
        """The violations of one kind, by element."""
        found = self.violations
        is_kind = found.kind == kind
        return np.bincount(found.element[is_kind], found.amount[is_kind], size).astype(float)

    def mismatches(self, buses: int) -> Floats:
        """(buses, 2): the real and the reactive mismatch at each bus."""
        kinds = Kind.P_MISMATCH, Kind.Q_MISMATCH
        return np.column_stack([self.amounts(kind, buses) for kind in kinds])


@dataclass(frozen=True, eq=False)
class Verdicts:
    """The verdicts on post-contingency states. One that is not finite has infinite figures."""

    contingency: Ints
    penalty: Floats  # $/h before weighting
    worst: Floats  # (states, kinds): the largest size of each `Kind`, however small
    hard: Floats  # the largest size among the kinds that count as hard
    violations: Violations

    def __len__(self) -> int:
        return len(self.contingency)

    @property
    def mismatch(self) -> Floats:
        return np.maximum(self.worst[:, Kind.P_MISMATCH], self.worst[:, Kind.Q_MISMATCH])

    @property
    def overload(self) -> Floats:
        return self.worst[:, Kind.OVERLOAD]

    @property
    def voltage(self) -> Floats:
        return self.worst[:, Kind.VOLTAGE]

    def take(self, which: Bools | Ints) -> Self:
        """Some of the states, chosen by their position in this batch."""
        contingency = self.contingency[which]
        violations = self.violations.take(np.isin(self.violations.contingency, contingency))
        return type(self)(
            contingency, self.penalty[which], self.worst[which], self.hard[which], violations
        )

    @classmethod
    def of_one(cls, contingency: int, verdict: Verdict) -> Self:
        """The verdict on one contingency, as a batch of one."""
        return cls(
            contingency=np.array([contingency]),
            penalty=np.array([verdict.penalty]),
            worst=verdict.worst[None],
            hard=np.array([verdict.hard]),
            violations=verdict.violations,
        )

    @classmethod
    def join(cls, parts: Iterable[Self]) -> Self:
        """All the parts' states, in order of contingency. Of two on the same, the later stays."""
        none = np.empty(0)
        nothing = cls(
            np.empty(0, np.int64), none, np.empty((0, len(Kind))), none, Violations.join([])
        )
        every = [nothing, *parts]
        contingency = np.concatenate([part.contingency for part in every])
        kept, from_the_end = np.unique(contingency[::-1], return_index=True)
        last = len(contingency) - 1 - from_the_end

        # Keep a violation only if it comes from the part whose verdict was kept.
        numbers = np.arange(len(every))
        source = np.repeat(numbers, [len(part) for part in every])[last]
        found = Violations.join(part.violations for part in every)
        found_in = np.repeat(numbers, [len(part.violations) for part in every])
        current = np.flatnonzero(source[np.searchsorted(kept, found.contingency)] == found_in)
        return cls(
            kept,
            np.concatenate([part.penalty for part in every])[last],
            np.concatenate([part.worst for part in every])[last],
            np.concatenate([part.hard for part in every])[last],
            found.take(current[np.argsort(found.contingency[current], kind="stable")]),
        )
