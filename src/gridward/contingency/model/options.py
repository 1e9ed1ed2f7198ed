"""What a post-contingency model is built from: its options and its starting point."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gridward.ac.model.limit_rows import SidePrices
from gridward.ac.model.state import PenaltyTiers
from gridward.arrays import Floats
from gridward.grid.state import State
from gridward.verify import Kind, Verdict, Violations


class LimitPrices(NamedTuple):
    """Under the operator's rules: what exceeding each limit costs, which may be nothing.

    Prices are in $/h for a per unit of power; a kind's `price_scale` converts its own unit.
    """

    by_kind: Mapping[Kind, SidePrices]
    slack: float  # of a balance; it stands for a lack of reserve, or of any power flow


@dataclass(frozen=True, eq=False)
class ModelOptions:
    """What a post-contingency model may violate, and at what price."""

    # The price of a balance slack, and of violating a soft limit.
    tiers: PenaltyTiers
    # These replace the tiers, and make every limit soft that they have a price for.
    prices: LimitPrices | None = None
    # No limit is soft.
    hard: bool = False
    # Limits are tightened by this, in per unit of power.
    margin: float = 0.0
    # Shunts and redispatch cost nothing, so their optimum is not unique. Each pays
    # ½·proximal_weight·(its distance from the start)².
    proximal_weight: float = 0.0
    # The price, for a per unit of power, of leaving the active set. None: it may not be left.
    elastic_penalty: float | None = None
    # Under droop, δ is not kept where the same generators are saturated. That interval is often
    # tiny; the caller corrects a state beyond it with a power flow.
    free_delta: bool = False
    # Buses that have no balance slacks still get the first tier of a real one.
    real_slack_everywhere: bool = False

    @property
    def slack_tiers(self) -> PenaltyTiers:
        """The price of a balance slack."""
        if self.prices is None:
            return self.tiers
        return PenaltyTiers(np.array([np.inf]), np.array([self.prices.slack]))


@dataclass(frozen=True, eq=False)
class StartPoint:
    """A post-contingency state to start a solve from. Its violations start the slacks."""

    state: State
    delta: float
    violations: Violations

    @classmethod
    def of(cls, state: State, delta: float, verdict: Verdict) -> Self:
        return cls(state, delta, verdict.violations)

    def amounts(self, kind: Kind, count: int) -> Floats:
        """The signed violations of one kind, for each of `count` elements."""
        found = self.violations
        is_kind = found.kind == kind
        return np.bincount(found.element[is_kind], found.amount[is_kind], count).astype(float)

    @property
    def p_mismatch(self) -> Floats:
        return self.amounts(Kind.P_MISMATCH, len(self.state.vm))

    @property
    def q_mismatch(self) -> Floats:
        return self.amounts(Kind.Q_MISMATCH, len(self.state.vm))
