"""What the blocks of one problem may violate, and at what price."""

from dataclasses import dataclass

from gridward.ac.model.state import PenaltyTiers, SoftLimits
from gridward.contingency.model import LimitPrices, ModelOptions
from gridward.verify import Criteria

# As shares of `BlockTerms.price`. The first elastic penalty is low, so that the early solves can
# cross many active sets.
_FIRST_ELASTIC_SHARE = _PROXIMAL_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class BlockTerms:
    """The terms that all blocks share, and those of the base case."""

    tiers: PenaltyTiers  # weighted, for a violation after a contingency
    typical_price: float  # that of power, by which the objective is scaled
    base_tiers: PenaltyTiers | None = None  # None: the base case is hard
    base_waived: SoftLimits | None = None  # the base case's limits that are waived
    hard: bool = False  # no limit is soft, and only an island with no supply has a balance slack
    all_hard: bool = False  # states are judged as `--hard` has it, with angle limits
    is_elastic: bool = True  # a block may leave its active set at a penalty, and then switches
    margin: float = 0.0  # by which limits are tightened, so that a power flow finds them held

    @property
    def price(self) -> float:
        """The scale of a block's multipliers."""
        return min(self.typical_price, float(self.tiers.prices[0]))

    @property
    def first_elastic_penalty(self) -> float:
        return _FIRST_ELASTIC_SHARE * self.price

    @property
    def least_multiplier(self) -> float:
        """One above this is a limit's. Elastic and proximal terms alone cause up to half of it."""
        return 2 * self.first_elastic_penalty

    @property
    def criteria(self) -> Criteria:
        return Criteria(all_hard=self.all_hard)

    def model_options(
        self, prices: LimitPrices | None, elastic_penalty: float | None = None
    ) -> ModelOptions:
        """Those of a block with these prices of its own. The penalty is by default the first."""
        return ModelOptions(
            self.tiers,
            prices,
            hard=self.hard,
            margin=self.margin,
            proximal_weight=_PROXIMAL_SHARE * self.price,
            elastic_penalty=(elastic_penalty or self.first_elastic_penalty)
            if self.is_elastic
            else None,
        )
