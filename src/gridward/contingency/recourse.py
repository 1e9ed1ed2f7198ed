"""The recourse problem of one contingency under the competition's rules.

    r(p0, v0) = the least penalty of a state that obeys the response to the contingency

is (19) of Petra and Aravena. It is solved on one active set after another, each a restricted
problem (20). The first active set is that of the best state known, or else the one that the
paper's crushing (§4.2) gives for a solution of the relaxed problem.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.ac.flow import OutageSolver
from gridward.ac.regulation import Regulation
from gridward.arrays import Bools
from gridward.contingency.active_set import StandaloneLoop
from gridward.contingency.block import BlockSolution, ContingencyBlock
from gridward.contingency.model import ModelOptions, StartPoint
from gridward.contingency.problem import ScopfProblem
from gridward.grid.compressed_state import CompressedState, FullState
from gridward.grid.state import State
from gridward.nlp.settings import SolverSettings
from gridward.verify import Verdict

# The base point is fixed, so flows change little, and only limits this much in use are monitored.
_MONITORED_SHARE = 0.9
# The buses whose voltages the contingency moves the most start with balance slacks: so many.
_SLACK_BUSES = 80
# Another solve must promise, or the last must have gained, this share of the penalty.
_WORTH_A_SOLVE = 0.02
# A penalty, or a gain, below this many $/h is not worth a solve.
_LEAST_PENALTY = 1.0
# The objective is scaled so that the first tier costs 100, which makes this a fraction of a cent.
_TOL = 1e-4
_WARM_BARRIER = 0.01


class VerifiedState(NamedTuple):
    """A valid post-contingency state, the form in which it is stored, and the verdict on it."""

    entry: CompressedState | FullState
    state: State
    verdict: Verdict


class RecourseProblem(StandaloneLoop):
    """The search for one contingency's cheapest state. `best` is valid at all times."""

    problem: ScopfProblem
    max_rounds = 4

    def __init__(
        self, problem: ScopfProblem, solver: OutageSolver, base: State, k: int, known: VerifiedState
    ) -> None:
        regulation = Regulation.of(problem.network, base, problem.contingency_set, k)
        block = ContingencyBlock(
            k,
            ModelOptions(problem.tiers(1.0), free_delta=True, real_slack_everywhere=True),
            regulation.active_set_of(known.state, known.entry.delta),
            StartPoint.of(known.state, known.entry.delta, known.verdict),
            monitored_share=_MONITORED_SHARE,
        )
        settings = SolverSettings(
            tol=_TOL, feasibility_tol=1e-7, max_iterations=100, budget=problem.run.budget
        )
        super().__init__(problem, regulation, block, settings)
        self._solver, self._was_warm = solver, False
        self.best = known
        self.converged = False  # some solve on an active set has ended at its optimum
        block.allow_slacks(self._buses_near_the_contingency())

    def by_active_sets(self) -> None:
        """From the active set of the best state, move to its neighbours while the penalty falls."""
        self._take_best_active_set()
        self.rounds = 0
        self.run()

    def by_relaxation(self) -> None:
        """Solve the relaxed problem, crush it onto one active set, and go on from that."""
        block = self.block
        block.warm_start = None
        self._start_from_best()
        model = block.model(self.problem, self.regulation, relaxed=True)
        if (relaxed := self.verify(model, self.optimise(model))) is None:
            return
        self._offer_solution(relaxed)
        block.active_set = self.regulation.crush(relaxed.state)
        # As in Algorithm 1, the first solve keeps δ where the same generators follow it.
        block.options = replace(block.options, free_delta=False)
        self.rounds = 0
        self.run()

    def offer(self, state: State, delta: float) -> None:
        """Keep this state if it is valid and better than the best."""
        self._offer(self._verified(FullState(state, delta), state))

    def first_barrier(self) -> float:
        if self.block.warm_start:
            return _WARM_BARRIER
        return self.barrier_for(self.best.verdict.penalty)

    def solve(self) -> BlockSolution | None:
        """Even an iterate far from optimal is often far better than the power flow's state."""
        block = self.block
        self._start_from_best()
        self._was_warm = bool(block.warm_start)
        model = block.model(self.problem, self.regulation)
        block.options = replace(block.options, free_delta=True)
        return self.verify(model, self.optimise(model))

    def keep(self, solution: BlockSolution) -> bool:
        before = self.best.verdict.penalty
        self.converged |= solution.is_optimal
        self._offer_solution(solution)
        return before - self.best.verdict.penalty > self._worth_a_solve

    def is_finished(self) -> bool:
        return self.best.verdict.penalty < _LEAST_PENALTY or self.problem.run.budget.is_spent

    def switch(self, solution: BlockSolution, has_gained: bool) -> bool:
        """The multipliers of a solve that was cut short say nothing, so it starts over."""
        if solution.is_optimal:
            return super().switch(solution, has_gained)
        self._take_best_active_set()
        return True

    def widen(self, solution: BlockSolution, has_gained: bool) -> bool:
        was_incomplete = super().widen(solution, has_gained)
        if not solution.is_optimal:
            return self._was_warm  # a cold start may do better
        is_short_of_model = self.best.verdict.penalty - solution.objective > self._worth_a_solve
        return is_short_of_model or (was_incomplete and has_gained)

    @property
    def _worth_a_solve(self) -> float:
        return _WORTH_A_SOLVE * self.best.verdict.penalty + _LEAST_PENALTY

    def _take_best_active_set(self) -> None:
        best = self.best
        self.block.active_set = self.regulation.active_set_of(best.state, best.entry.delta)

    def _start_from_best(self) -> None:
        """Start at the best state, with the limits and balance slacks that it needs."""
        block, best = self.block, self.best
        block.start = start = StartPoint.of(best.state, best.entry.delta, best.verdict)
        block.monitor(self.problem, self.regulation.base, best.state, best.verdict)
        is_past_first_tier = np.abs(start.p_mismatch) > 1.001 * self.problem.pricing.widths[0]
        block.allow_slacks((start.q_mismatch != 0) | is_past_first_tier)

    def _buses_near_the_contingency(self) -> Bools:
        """Those whose voltages it moves the most, or whose branches it opens or overloads."""
        branches, contingency_set = self.problem.network.branches, self.problem.contingency_set
        moved = np.abs(self.best.state.vm - self.regulation.base.vm)
        is_near = moved >= np.sort(moved)[-_SLACK_BUSES:][0].clip(1e-9)
        is_near[branches.from_bus[self.best.verdict.loading > 1]] = True
        is_near[branches.from_bus[contingency_set.opened[self.block.k]]] = True
        # Their neighbours too.
        touches = is_near[branches.from_bus] | is_near[branches.to_bus]
        is_near[branches.from_bus[touches]] = is_near[branches.to_bus[touches]] = True
        return is_near

    def _offer_solution(self, solution: BlockSolution) -> None:
        self.block.warm_start = solution.warm_start if solution.is_optimal else None
        entry = FullState(solution.state, solution.delta)
        self._offer(VerifiedState(entry, solution.state, solution.verdict))

    def _offer(self, full: VerifiedState) -> None:
        """A compressed state takes far less memory, so it wins if it does nearly as well."""
        self.block.monitor(self.problem, self.regulation.base, full.state, full.verdict)
        if polished := self._solver.polish(self.block.k, full.state, full.entry.delta):
            compressed, state, _ = polished
            self._keep_if_below(self._verified(compressed, state), self.best.verdict.penalty)
        self._keep_if_below(full, 0.99 * self.best.verdict.penalty - _LEAST_PENALTY)

    def _keep_if_below(self, found: VerifiedState, penalty: float) -> None:
        if found.verdict.penalty < penalty and found.verdict.hard <= self.problem.allowed:
            self.best = found

    def _verified(self, entry: CompressedState | FullState, state: State) -> VerifiedState:
        problem, base = self.problem, self.regulation.base
        verdict = problem.verifier.contingency(
            base, problem.contingency_set, self.block.k, state, entry.delta
        )
        return VerifiedState(entry, state, verdict)
