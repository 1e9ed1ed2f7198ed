"""The base case and some contingencies as one problem, between its solves.

    minimise     f(x0) + Σ penalty(x_k)
    subject to   the base case's constraints on x0, and
                 each contingency's `PostContingencyModel` on x_k, tied to x0.

With no penalty allowed this is problem (48) of Kardoš, Kourounis and Schenk.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import count, islice

import numpy as np

from gridward.ac.regulation import ActiveSet, Regulation
from gridward.arrays import Ints
from gridward.contingency.block import BlockSolution, ContingencyBlock
from gridward.contingency.model import LimitPrices, StartPoint
from gridward.contingency.problem import ScopfProblem
from gridward.grid.compressed_state import FullState
from gridward.grid.state import State
from gridward.nlp.model import only_multipliers
from gridward.nlp.problem import SolverStatus
from gridward.parallel.communicator import run_on_members
from gridward.runtime.run import Progress
from gridward.studies.scopf.master import MasterSolution
from gridward.studies.scopf.schur.flows import power_flows
from gridward.studies.scopf.schur.solve import MemberResult, MemberTask, solve_blocks
from gridward.studies.scopf.schur.terms import BlockTerms
from gridward.verify import Criteria, Verdict

# With all its ratings, the base case is as much work as this many blocks.
_BASE_WORK = 2
# On a smaller grid a block's kernels end before another thread has woken up to take the GIL.
_BUSES_FOR_THREADS = 400
# A block has left its active set if it ends this far, per unit, beyond an elastic row. Its elastic
# penalty then grows by the factor.
_OFF_ACTIVE_SET, _PENALTY_GROWTH = 5e-7, 10.0
# A penalty above the typical price grows only for a violation this large. A smaller one comes of
# two blocks whose active sets just fail to overlap, which no penalty would cure.
_FAR_OFF_ACTIVE_SET = 1e-4


@dataclass(frozen=True, eq=False)
class JointSolution:
    """A solution of the base case with its blocks, and the verdict on each block's state."""

    dispatch: MasterSolution
    blocks: dict[int, BlockSolution]  # by contingency
    is_usable: bool  # the rows hold, and the next solve will start from here

    @property
    def base(self) -> State:
        return self.dispatch.state

    @property
    def objective(self) -> float:
        return self.dispatch.solution.objective

    @property
    def has_converged(self) -> bool:
        return self.dispatch.solution.status is SolverStatus.OPTIMAL

    @property
    def has_left_active_sets(self) -> bool:
        """Whether some block pays an elastic penalty, so that its state is no true response."""
        return any(each.switching.violation > _OFF_ACTIVE_SET for each in self.blocks.values())

    @property
    def states(self) -> dict[int, FullState]:
        return {k: FullState(each.state, each.delta) for k, each in self.blocks.items()}

    @property
    def verdicts(self) -> dict[int, Verdict]:
        return {k: each.verdict for k, each in self.blocks.items()}


class Blocks:
    """The contingencies that have a block, and the base point that the next solve starts from."""

    def __init__(
        self,
        problem: ScopfProblem,
        terms: BlockTerms,
        start: MasterSolution,
        prices: Callable[[int], LimitPrices | None] = lambda _: None,
    ) -> None:
        """`prices` gives those of a contingency's limits, under the operator's rules."""
        self._problem, self.terms, self._prices = problem, terms, prices
        self._blocks: dict[int, ContingencyBlock] = {}
        self._is_cold = False  # some block has started cold since the last solve
        self.iterations = 0
        self._start_from(start)

    def __len__(self) -> int:
        return len(self._blocks)

    def __contains__(self, k: int) -> bool:
        return k in self._blocks

    def __iter__(self) -> Iterator[int]:
        return iter(self._blocks)

    def next_to_add(self, worst_first: Iterable[int], least: int) -> Ints:
        """The first of these that have no block: enough to double the set, and at least `least`."""
        missing = (k for k in worst_first if k not in self._blocks)
        return np.fromiter(islice(missing, max(least, len(self))), np.int64)

    def add_warm(self, k: int, state: State, delta: float) -> None:
        """Give contingency `k` a block, on the active set of a valid state at the base point."""
        problem = self._problem
        regulation = Regulation.of(problem.network, self._base, problem.contingency_set, k)
        self._add(k, regulation.active_set_of(state, delta), state, delta, self.terms.criteria)

    def add_cold(self, indices: Ints) -> None:
        """Give these blocks in which every bus holds its voltage and every responder follows δ.

        Far from the optimum a state's own active set misleads: a saturated unit, say, does not show
        what backing it off would gain. Elastic penalties lead to the right ones instead.
        """
        problem, buses = self._problem, self._problem.network.buses
        criteria = Criteria(q_limits=False, saturation=problem.contingency_set.response == "slack")
        empty = ActiveSet.empty(problem.network)
        if len(indices):
            self._is_cold = True
            # The optimum is about to move, and the other blocks must be able to follow.
            for block in self._blocks.values():
                block.set_elastic_penalty(self.terms.first_elastic_penalty)
        for batch in power_flows(problem, self._base, indices, limited=False):
            for row, k in enumerate(batch.indices.tolist()):
                state = batch.states.at(row)
                vm = np.clip(state.vm, buses.emergency_vm_min, buses.emergency_vm_max)
                state = replace(state, vm=np.where(state.vm > 0, vm, 0.0))
                self._add(k, empty, state, float(batch.delta[row]), criteria)

    def restart(self, indices: Ints) -> None:
        """Start these blocks cold again. A sequence of active sets can lead to a dead end."""
        for k in indices.tolist():
            self._blocks[k].warm_start = None
        self.add_cold(indices)

    def go_back(self, dispatch: MasterSolution) -> None:
        """Return to an earlier base point, with penalties that hold the active sets firmly."""
        self._start_from(dispatch)
        for block in self._blocks.values():
            block.warm_start = None
            block.set_elastic_penalty(max(block.options.elastic_penalty or 0.0, self.terms.price))

    def reprice(self, without: Ints) -> None:
        """Take the limits' prices as they now are, and drop the blocks of these contingencies."""
        for k in without.tolist():
            self._blocks.pop(k, None)
        for k, block in self._blocks.items():
            block.options = replace(block.options, prices=self._prices(k))

    def soften(self) -> None:
        """From now on, violations and balance slacks are priced rather than forbidden."""
        self.terms = replace(self.terms, hard=False)
        for block in self._blocks.values():
            block.options = replace(block.options, hard=False)
            block.allow_slacks_near_violations(self._problem)

    def steepen(self, factor: float) -> None:
        """Raise the price of violations, the elastic penalties and the scale of the objective."""
        terms = self.terms
        tiers = terms.tiers._replace(prices=factor * terms.tiers.prices)
        self.terms = replace(terms, tiers=tiers, typical_price=factor * terms.typical_price)
        for block in self._blocks.values():
            block.options = replace(block.options, tiers=tiers)
            block.set_elastic_penalty(factor * (block.options.elastic_penalty or 0.0))

    def solve(self, max_iterations: int, good_enough: float = 0.0) -> JointSolution | None:
        """The optimum on the present active sets, or the last point. None if that is not finite.

        A point whose rows are off by at most `good_enough` is usable, though it has not converged.
        """
        results = self._solve_on_members(max_iterations, good_enough)
        self._is_cold = False
        self.iterations += results[0].iterations
        if (leader := results[0].base) is None:
            return None
        of_all = {k: solution for each in results for k, solution in each.blocks.items()}
        solutions = {k: of_all[k] for k in self._blocks}
        solution, point = leader.solution, leader.base_case.read(leader.solution.x)
        allowed = max(self._problem.allowed, good_enough)
        is_usable = solution.status is SolverStatus.OPTIMAL or solution.violation <= allowed
        if is_usable:
            self._start_from(MasterSolution(point, leader.base_case, solution))
            for k, block in self._blocks.items():
                block.start_from(solutions[k])
                block.warm_start = solutions[k].warm_start
                options = block.options
                block.options = self.terms.model_options(options.prices, options.elastic_penalty)
        binding = {k: limits for each in results for k, limits in each.binding.items()}
        dispatch = MasterSolution(
            point,
            leader.base_case,
            replace(solution, y=leader.total_multipliers),
            np.array(sorted(binding), np.int64),
            {limit: price for k in self._blocks for limit, price in binding.get(k, {}).items()},
        )
        return JointSolution(dispatch, solutions, is_usable)

    def widen(self, solution: JointSolution) -> bool:
        """`ContingencyBlock.widen` for each. True if any was incomplete."""
        incomplete = [
            self._blocks[k].widen(self._problem, solution.base, each)
            for k, each in solution.blocks.items()
        ]
        return any(incomplete)

    def switch(self, solution: JointSolution, *, exploring: bool) -> bool:
        """Move the blocks that left their active set, and raise their elastic penalties.

        When `exploring`, those that only press on an elastic row move too. True if any has moved.
        """
        terms, has_moved = self.terms, False
        for k, each in solution.blocks.items():
            block, violation = self._blocks[k], each.switching.violation
            penalty = block.options.elastic_penalty
            if penalty is None or not (exploring or violation > _OFF_ACTIVE_SET):
                continue
            # A row that is violated has a multiplier of the whole penalty.
            least_saving = 0.5 * (terms.first_elastic_penalty if exploring else penalty)
            has_moved |= block.switch(each, least_saving)
            if violation > (_OFF_ACTIVE_SET if penalty < terms.price else _FAR_OFF_ACTIVE_SET):
                block.set_elastic_penalty(_PENALTY_GROWTH * penalty)
        return has_moved

    def _start_from(self, dispatch: MasterSolution) -> None:
        self._base = dispatch.state
        self._warm_start = dispatch.base.model.warm_start_from(dispatch.solution)

    def _add(
        self, k: int, active_set: ActiveSet, state: State, delta: float, criteria: Criteria
    ) -> None:
        """A block that `k` already has keeps its limits, slacks, penalty and multipliers."""
        problem, terms = self._problem, self.terms
        verdict = problem.verifier.contingency(
            self._base, problem.contingency_set, k, state, delta, criteria
        )
        start = StartPoint.of(state, delta, verdict)
        if (block := self._blocks.get(k)) is None:
            options = terms.model_options(self._prices(k))
            self._blocks[k] = block = ContingencyBlock(
                k, options, active_set, start, terms.criteria
            )
        else:
            block.options = terms.model_options(self._prices(k), block.options.elastic_penalty)
            block.active_set, block.start = active_set, start
            block.warm_start = only_multipliers(block.warm_start or {})
        block.monitor(problem, self._base, state, verdict)
        if not terms.hard:
            block.allow_slacks_near_violations(problem)

    def _solve_on_members(self, max_iterations: int, good_enough: float) -> list[MemberResult]:
        problem, blocks = self._problem, list(self._blocks.values())
        scheduler, members = problem.run.scheduler, problem.run.scheduler.ranks
        if members == 1 and len(self._base.vm) >= _BUSES_FOR_THREADS:
            members = min(problem.run.workers, len(blocks) + 1)
        tasks = [
            MemberTask(
                blocks=share,
                terms=self.terms,
                base=self._base,
                warm_start=self._warm_start,
                is_cold=self._is_cold,
                max_iterations=max_iterations,
                good_enough=good_enough,
                progress=Progress(f"{len(blocks)} blocks", self.iterations),
            )
            for share in _share_out(blocks, members)
        ]
        return run_on_members(scheduler, solve_blocks, tasks, problem.shared)


def _share_out(blocks: list[ContingencyBlock], members: int) -> list[list[ContingencyBlock]]:
    """Deal the blocks to the members in turn, since neighbours in the list are alike.

    The leader has the base case, and so misses its first turns.
    """
    shares: list[list[ContingencyBlock]] = [[] for _ in range(members)]
    turns = (turn for turn in count() if turn % members or turn // members >= _BASE_WORK)
    for block, turn in zip(blocks, turns, strict=False):
        shares[turn % members].append(block)
    return shares
