"""The data of one security-constrained study, and what is derived from it once."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from gridward.ac.flow import FlowPattern
from gridward.ac.model.state import ModelNetwork, PenaltyTiers
from gridward.ac.sensitivity import Adjoint
from gridward.clock import Phases
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency
from gridward.grid.penalty import PenaltySchedule, ViolationPrices, allowed_violation
from gridward.grid.rules import Rules
from gridward.grid.state import State
from gridward.limits.excesses import Excesses
from gridward.parallel.context import Shared
from gridward.parallel.scheduler import PerThread
from gridward.runtime.run import Run
from gridward.verify import Verdict, Verifier


@dataclass(frozen=True, eq=False)
class ScopfProblem:
    """A network, its contingencies under some rules, and the run that solves them."""

    network: Network
    contingencies: Sequence[Contingency]
    contingency_set: ContingencySet
    run: Run
    tol: float
    prices: ViolationPrices  # they apply under the operator's rules only
    phases: Phases = field(default_factory=Phases)

    @property
    def rules(self) -> Rules:
        return self.contingency_set.rules

    @cached_property
    def pricing(self) -> PenaltySchedule:
        return PenaltySchedule.of(self.network, len(self.contingency_set), self.rules)

    @property
    def violation_price(self) -> float:
        """The violation price, in $/h for a per unit of power, like the three prices below."""
        return self.prices.violation * self.network.base_mva

    @property
    def relief_price(self) -> float:
        return self.prices.relief * self.network.base_mva

    @property
    def lowest_price(self) -> float:
        """The least that violating a limit which is not waived adds to the objective."""
        pricing = self.pricing
        lowest = pricing.contingency_weight * float(pricing.prices[0])
        return lowest if self.rules.has_recourse else self.violation_price

    @property
    def highest_price(self) -> float:
        """The most that a violation adds to the objective at the margin."""
        pricing = self.pricing
        highest = pricing.contingency_weight * float(pricing.prices[-1])
        return highest if self.rules.has_recourse else self.violation_price

    @cached_property
    def verifier(self) -> Verifier:
        return Verifier(self.network, self.pricing)

    @cached_property
    def grid(self) -> ModelNetwork:
        return ModelNetwork.of(self.network)

    @cached_property
    def flow_pattern(self) -> FlowPattern:
        return FlowPattern(self.network)

    @cached_property
    def adjoints(self) -> PerThread[Adjoint]:
        pattern = self.flow_pattern
        return PerThread(lambda: Adjoint(pattern))

    @cached_property
    def shared(self) -> Shared[Self]:
        """This problem as an argument of tasks. It is sent to each worker only once."""
        return Shared(
            type(self),
            self.network,
            self.contingencies,
            self.contingency_set,
            self.run,
            self.tol,
            self.prices,
            here=self,
        )

    @property
    def allowed(self) -> float:
        """How far a hard constraint may be off."""
        return allowed_violation(self.tol)

    def base_verdict(self, base: State, *, hard: bool = False) -> Verdict:
        """The verifier's verdict on a base point; with `hard`, none of its limits is soft."""
        return self.verifier.base(base, hard=hard, rules=self.rules)

    def accepts(self, base: State, *, hard: bool) -> bool:
        """Whether the verifier passes a base point; with `hard`, its soft limits too."""
        return self.base_verdict(base, hard=hard).hard <= self.allowed

    def base_objective(self, verdict: Verdict) -> float:
        """The objective of a base point, without its contingencies."""
        if self.rules.has_recourse:
            return verdict.cost + self.pricing.base_weight * verdict.penalty
        waived = Excesses.of(self.network, verdict.violations)
        return verdict.cost + self.relief_price * float(np.sum(waived.size))

    @property
    def contingency_tiers(self) -> PenaltyTiers:
        """What a violation after a contingency adds to the objective."""
        if self.rules.has_recourse:
            return self.tiers(self.pricing.contingency_weight)
        return PenaltyTiers(np.array([np.inf]), np.array([self.violation_price]))

    def tiers(self, weight: float) -> PenaltyTiers:
        """The competition's penalty schedule, with its prices multiplied by `weight`."""
        return PenaltyTiers(self.pricing.widths, weight * self.pricing.prices)
