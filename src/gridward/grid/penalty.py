"""The penalties on mismatches and overloads, and the tolerances that decide what counts.

A penalty is convex and piecewise linear in the size of the violation. Its tiers are those of
ARPA-E's GO Competition, Challenge 1.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gridward.arrays import Floats
from gridward.grid.network import Network
from gridward.grid.rules import Rules, rules_for

# A hard limit holds when it is broken by no more than this, per unit.
TOLERANCE = 1e-6

# The schedule of GO Challenge 1: MW, Mvar or MVA in each tier, and $/h for each of them.
_TIER_WIDTHS_MW = (2.0, 50.0, np.inf)
_TIER_PRICES = (1e3, 5e3, 1e6)


@dataclass(frozen=True, eq=False)
class PenaltySchedule:
    """The tiers of the penalty on a violation, and the weights of a study's states.

    objective = cost + base_weight·base penalty + contingency_weight·Σ contingency penalties.
    """

    widths: Floats  # per unit
    prices: Floats  # $/h per unit
    free_below: float  # a violation up to this size is rounding, and costs nothing
    base_weight: float
    contingency_weight: float

    @classmethod
    def of(cls, network: Network, contingencies: int, rules: Rules | None = None) -> Self:
        """The competition's schedule. Under the operator's rules it only ranks violations."""
        widths = np.array(_TIER_WIDTHS_MW) / network.base_mva
        prices = np.array(_TIER_PRICES) * network.base_mva
        if (rules or rules_for(network)).averages_penalties:
            return cls(widths, prices, 0.0, 0.5, 0.5 / max(contingencies, 1))
        return cls(widths, prices, TOLERANCE, 1.0, 1.0)


class ViolationPrices(NamedTuple):
    """The two caps on shadow prices under the operator's rules.

    Both are in $/h for each MVA, MW, Mvar or 0.001 pu of voltage.
    """

    violation: float  # the most that holding a limit may cost at the margin
    relief: float  # the same for lessening an element's worst violation, where its limit is waived


def allowed_violation(tol: float) -> float:
    """How far a hard constraint may be broken in a result that was solved to `tol`."""
    return max(tol, TOLERANCE)
