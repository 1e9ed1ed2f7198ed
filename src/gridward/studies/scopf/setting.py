"""What stays the same throughout one security-constrained study."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from gridward.ac.flow import FlowPattern
from gridward.ac.model.state import Grid, Tiers
from gridward.ac.sensitivity import Adjoint
from gridward.arrays import Ints
from gridward.clock import Phases
from gridward.grid.events import Events, Response
from gridward.grid.network import Contingency, Network, State
from gridward.grid.outages import resolve
from gridward.grid.penalty import Pricing
from gridward.parallel.context import Shared
from gridward.parallel.scheduler import PerThread
from gridward.results.build import allowed_violation
from gridward.studies.run import Run
from gridward.verify import Verdict, Verifier


@dataclass(frozen=True, eq=False)
class Setting:
    network: Network
    contingencies: Sequence[Contingency]
    events: Events
    run: Run
    tol: float
    phases: Phases = field(default_factory=Phases)

    @classmethod
    def of(
        cls,
        network: Network,
        contingencies: Sequence[Contingency],
        response: Response,
        run: Run,
        tol: float,
        ramp: float = math.nan,
    ) -> Self:
        events = resolve(network, contingencies, response, ramp)
        return cls(network, contingencies, events, run, tol)

    def with_only(self, indices: Ints) -> Self:
        some, events = [self.contingencies[k] for k in indices.tolist()], self.events
        events = resolve(self.network, some, events.response, events.ramp)
        part = replace(self, contingencies=some, events=events)
        # These depend on the network alone, and take seconds to build on a large one.
        vars(part).update(grid=self.grid, flow_pattern=self.flow_pattern, adjoints=self.adjoints)
        return part

    @cached_property
    def pricing(self) -> Pricing:
        return Pricing.of(self.network, len(self.events))

    @cached_property
    def verifier(self) -> Verifier:
        return Verifier(self.network, self.pricing)

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.network)

    @cached_property
    def flow_pattern(self) -> FlowPattern:
        return FlowPattern(self.network)

    @cached_property
    def adjoints(self) -> PerThread[Adjoint]:
        pattern = self.flow_pattern
        return PerThread(lambda: Adjoint(pattern))

    @cached_property
    def shared(self) -> Shared[Self]:
        """As an argument of tasks. It crosses to each worker once."""
        given = self.network, self.contingencies, self.events, self.run, self.tol
        return Shared(type(self), *given, here=self)

    @property
    def allowed(self) -> float:
        """How far a hard constraint may be off."""
        return allowed_violation(self.tol)

    def accepts(self, base: State, *, hard: bool) -> bool:
        """Whether the verifier passes a base point; with `hard`, its ratings and balances too."""
        return self.verifier.base(base, hard=hard).hard <= self.allowed

    def base_objective(self, verdict: Verdict) -> float:
        """The objective of a base point, without its contingencies."""
        return verdict.cost + self.pricing.base_weight * verdict.penalty

    def tiers(self, weight: float) -> Tiers:
        return Tiers(self.pricing.widths, weight * self.pricing.prices)
