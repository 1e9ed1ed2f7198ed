"""One contingency's block: what its model is built from, and how a solution changes that.

A block carries a `PostContingencyModel`'s active set, monitored limits and balance slacks from one
solve to the next. After a solve, `widen` adds what the solution shows to be missing, and `switch`
moves to the neighbouring active set. `active_set.ActiveSetLoop` decides when to stop.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.state import ModelNetwork
from gridward.ac.regulation import ActiveSet, Regulation
from gridward.arrays import Bools, Floats, Ints
from gridward.contingency.model import (
    ModelOptions,
    PostContingencyModel,
    StartPoint,
    SwitchingMultipliers,
)
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.state import State
from gridward.limits import every_kind, limit_kind
from gridward.limits.kind import PostContingencyPoint
from gridward.nlp.model import WarmStart
from gridward.nlp.problem import NlpSolution, SolverStatus
from gridward.verify import Criteria, Kind, Verdict, Verifier

# A bus gets a balance slack once that would save this share of its price, and a solution is not
# exact while a missing one would save more than the second share.
_NEARLY_PAYS, _PAYS = 0.5, 1.01


class ContingencyProblem(Protocol):
    """What a block needs of a study. `ScopfProblem` is one."""

    @property
    def grid(self) -> ModelNetwork: ...

    @property
    def contingency_set(self) -> ContingencySet: ...

    @property
    def verifier(self) -> Verifier: ...


class BlockSolution(NamedTuple):
    """What a solve found in one block, with the verifier's verdict on it."""

    state: State
    delta: float
    verdict: Verdict
    objective: float  # of the whole solve
    is_optimal: bool
    warm_start: WarmStart
    switching: SwitchingMultipliers
    slack_worth: Floats  # as in `PostContingencyModel.slack_worth`


@dataclass(eq=False)
class ContingencyBlock:
    """The model of contingency `k` between solves. It can be sent to another process."""

    k: int
    options: ModelOptions
    active_set: ActiveSet
    start: StartPoint
    criteria: Criteria = field(default_factory=Criteria)  # by which its states are judged
    # A limit is monitored once this share of it is in use.
    monitored_share: float = 0.7
    # By kind of limit and by element: it is in the model.
    monitored: dict[Kind, Bools] = field(default_factory=dict)
    # By bus: it has balance slacks. None: no bus gets any that the model can do without.
    slack_buses: Bools | None = None
    warm_start: WarmStart | None = None

    def model(
        self,
        problem: ContingencyProblem,
        regulation: Regulation,
        base_case: BaseCase | None = None,
        *,
        relaxed: bool = False,
    ) -> PostContingencyModel:
        """Its model: tied to `base_case`, or else at the fixed base point of `regulation`."""
        no_slacks = np.zeros(len(regulation.base.vm), bool)
        return PostContingencyModel(
            problem.grid,
            problem.contingency_set,
            self.k,
            regulation,
            self.start,
            self.options,
            active_set=None if relaxed else self.active_set,
            monitored=self.monitored,
            slack_buses=no_slacks if self.slack_buses is None else self.slack_buses,
            base_case=base_case,
        )

    def verify(
        self,
        problem: ContingencyProblem,
        model: PostContingencyModel,
        solution: NlpSolution,
        base: State,
    ) -> BlockSolution:
        """Read a solution of its `model` at the base point `base`, and have the state judged."""
        state, delta = model.read(solution, base)
        verdict = problem.verifier.contingency(
            base, problem.contingency_set, self.k, state, delta, self.criteria
        )
        return BlockSolution(
            state=state,
            delta=delta,
            verdict=verdict,
            objective=solution.objective,
            is_optimal=solution.status is SolverStatus.OPTIMAL,
            warm_start=model.model.warm_start_from(solution),
            switching=model.switching(solution),
            slack_worth=model.slack_worth(solution),
        )

    def monitor(
        self, problem: ContingencyProblem, base: State, state: State, verdict: Verdict
    ) -> bool:
        """Add the limits that this state violates or comes near. True if a violated one was new."""
        network, found, was_missing = problem.grid.network, verdict.violations, False
        point = PostContingencyPoint(network, problem.contingency_set, self.k, base, state, verdict)
        for limit in every_kind():
            if limit.is_modelled(network, self.criteria):
                violated = found.element[found.kind == limit.kind]
                wanted = limit.to_monitor(point, self.monitored_share)
                wanted[violated] = True
                known = self.monitored.get(limit.kind, wanted)
                was_missing |= not known[violated].all()
                self.monitored[limit.kind] = known | wanted
        return was_missing

    def allow_slacks(self, buses: Bools | Ints) -> None:
        """Give these buses balance slacks too."""
        if self.slack_buses is None:
            self.slack_buses = np.zeros(len(self.start.state.vm), bool)
        self.slack_buses[buses] = True

    def allow_slacks_near_violations(self, problem: ContingencyProblem) -> None:
        """At the buses of the contingency and of the start's violations, and next to them.

        Where limits have prices of their own, a slack stands only for a lack of reserve or of any
        power flow, so the buses of the contingency are enough.
        """
        network, contingency_set, found = (
            problem.grid.network,
            problem.contingency_set,
            self.start.violations,
        )
        f, t = network.branches.from_bus, network.branches.to_bus
        buses, branches = np.zeros(len(network.buses), bool), np.zeros(len(f), bool)
        buses[network.generators.bus[contingency_set.removed[self.k]]] = True
        if contingency_set.bus_changes is not None:
            buses[contingency_set.bus_changes.buses[self.k]] = True
        if self.options.prices is None:
            buses |= (self.start.p_mismatch != 0) | (self.start.q_mismatch != 0)
            branches = buses[f] | buses[t]
            for kind in self.monitored:
                if limit_kind(kind).element_type == "branch":
                    branches[found.element[found.kind == kind]] = True
        branches[contingency_set.opened[self.k]] = True
        buses[f[branches]] = buses[t[branches]] = True
        self.allow_slacks(buses)

    def widen(self, problem: ContingencyProblem, base: State, solution: BlockSolution) -> bool:
        """Add the limits and balance slacks that the solution calls for.

        True if it violates a limit that was not in the model, or lacks a slack that would pay.
        """
        was_missing = self.monitor(problem, base, solution.state, solution.verdict)
        if self.slack_buses is None or self.options.prices is not None:
            return was_missing
        self.allow_slacks(solution.slack_worth > _NEARLY_PAYS)
        return was_missing or bool((solution.slack_worth > _PAYS).any())

    def switch(self, solution: BlockSolution, least_saving: float) -> bool:
        """Move to the active set that the solution presses into. False if there is none."""
        before, self.active_set = self.active_set, solution.switching.neighbour(least_saving)
        return self.active_set.differs_from(before)

    def start_from(self, solution: BlockSolution) -> None:
        """Start the next solve at this solution's state."""
        self.start = StartPoint.of(solution.state, solution.delta, solution.verdict)

    def set_elastic_penalty(self, penalty: float) -> None:
        """It has no effect on a block that may not leave its active set."""
        if self.options.elastic_penalty is not None:
            self.options = replace(self.options, elastic_penalty=penalty)
