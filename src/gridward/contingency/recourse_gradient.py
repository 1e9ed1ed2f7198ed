"""One contingency's least penalty at a fixed base point, with its gradient by that point.

This is the recourse function r(x) of (4) in Wang, Chiang and Petra, "An Asynchronous
Distributed-Memory Optimization Solver for Two-Stage Stochastic Programming Problems". The base
point x enters the model as fixed variables, and the multipliers that hold them are −∇r(x).
"""

from copy import copy, deepcopy
from typing import NamedTuple

from gridward.ac.regulation import Regulation
from gridward.arrays import Floats
from gridward.contingency.active_set import StandaloneLoop
from gridward.contingency.block import BlockSolution, ContingencyBlock
from gridward.contingency.evaluator import HARMLESS
from gridward.contingency.model import LimitPrices, ModelOptions, PostContingencyModel, StartPoint
from gridward.contingency.problem import ScopfProblem
from gridward.grid.compressed_state import FullState
from gridward.grid.state import State
from gridward.nlp.problem import NlpSolution
from gridward.nlp.settings import SolverSettings
from gridward.verify import Verdict

# The proximal weight as a share of the lowest price: too small to show in the gradient.
_PROXIMAL_SHARE = 1e-6


class GradientRequest(NamedTuple):
    """A contingency whose gradient is wanted, and a valid state of it to start from."""

    contingency: int
    state: State
    delta: float
    prices: LimitPrices | None = None  # under the operator's rules
    earlier: ContingencyBlock | None = None  # as an earlier base point left it


class RecourseGradient(NamedTuple):
    """A contingency's best state, its penalty, and the gradient of that by the base point."""

    entry: FullState
    verdict: Verdict
    penalty: float  # without its weight
    gradient: Floats  # in the order of `base_ties.QUANTITIES`
    block: ContingencyBlock  # where the same contingency may start at the next base point


def recourse_gradient(
    problem: ScopfProblem, base: State, margin: float, request: GradientRequest
) -> RecourseGradient | None:
    """Solve the recourse problem with its limits tightened by `margin`. None if no solve ends.

    The problem has local optima, and a penalty that jumped between them would mislead the master.
    So the optimum of the earlier base point is followed too, and the lower of the two is taken.
    """
    k, state, delta, prices, earlier = request
    regulation = Regulation.of(problem.network, base, problem.contingency_set, k)
    tiers = problem.tiers(1.0) if prices is None else problem.contingency_tiers
    proximal_weight = _PROXIMAL_SHARE * float(tiers.prices[0])
    verdict = problem.verifier.contingency(base, problem.contingency_set, k, state, delta)
    block = ContingencyBlock(
        k,
        ModelOptions(tiers, prices, margin=margin, proximal_weight=proximal_weight),
        regulation.active_set_of(state, delta),
        StartPoint.of(state, delta, verdict),
    )
    block.monitor(problem, base, state, verdict)
    block.allow_slacks_near_violations(problem)
    found = _GradientLoop(problem, regulation, block, verdict.penalty).lowest()
    if earlier is not None and prices is None and (found is None or found.penalty > HARMLESS):
        other = _GradientLoop(problem, regulation, deepcopy(earlier), 0.0).lowest()
        if other is not None and (found is None or other.penalty < found.penalty):
            return other
    return found


class _GradientLoop(StandaloneLoop):
    """Goes from one active set to the next while the penalty falls, and keeps the gradient."""

    max_rounds = 6

    def __init__(
        self, problem: ScopfProblem, regulation: Regulation, block: ContingencyBlock, penalty: float
    ) -> None:
        """`penalty` is that of the block's start."""
        settings = SolverSettings(
            tol=1e-6, feasibility_tol=1e-8, max_iterations=150, budget=problem.run.budget
        )
        super().__init__(problem, regulation, block, settings)
        self._penalty = penalty
        self._best: RecourseGradient | None = None

    def lowest(self) -> RecourseGradient | None:
        self.run()
        return self._best

    def first_barrier(self) -> float:
        return self.barrier_for(self._penalty)

    def verify(self, model: PostContingencyModel, solution: NlpSolution) -> BlockSolution | None:
        self._gradient = model.ties.gradient(solution)
        return super().verify(model, solution)

    def keep(self, solution: BlockSolution) -> bool:
        block, best = self.block, self._best
        # The verifier knows the competition's penalty, but not each limit's own price.
        penalty = solution.verdict.penalty if block.options.prices is None else solution.objective
        self._penalty = penalty
        block.start_from(solution)
        if best is None or penalty <= best.penalty + HARMLESS:
            entry = FullState(solution.state, solution.delta)
            # The copy keeps this active set, and shares the limits and slacks that are still added.
            self._best = RecourseGradient(
                entry, solution.verdict, penalty, self._gradient, copy(block)
            )
        return best is None or penalty < 0.999 * best.penalty

    def is_finished(self) -> bool:
        return self._penalty <= HARMLESS
