"""The base case and some contingencies as one problem, solved by the Schur-complement method.

blocks = Blocks(problem, terms, dispatch)
blocks.enter(k, state, delta)     # for each contingency, from its state at that dispatch
outcome = blocks.solve()          # and again, for as long as `widen` or `switch` asks
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from gridward.ac.model.coupled_state import LimitPrices
from gridward.ac.regulation import Regulation
from gridward.arrays import Ints
from gridward.contingency.block import Block, BlockTerms, Reading, sides_of
from gridward.contingency.problem import ScopfProblem
from gridward.grid.compressed_state import FullState
from gridward.grid.state import State
from gridward.nlp.problem import SolverStatus
from gridward.parallel.communicator import run_on_members
from gridward.runtime.run import Progress
from gridward.studies.scopf.master import MasterSolution
from gridward.studies.scopf.schur.flows import flows
from gridward.studies.scopf.schur.solve import Found, Job, solve_blocks
from gridward.verify import Criteria, Verdict

# A solve that gains less than this share of the objective has stalled.
STALLED = 1e-5
# With all its ratings, the base case is as much work as this many blocks.
_BASE_WORK = 2
# On a smaller grid a block's kernels end before another thread has woken up to take the GIL.
_BUSES_FOR_THREADS = 400


@dataclass(frozen=True, eq=False)
class Outcome:
    """A solution and the verifier's view of it, by contingency."""

    dispatch: MasterSolution
    states: dict[int, FullState]
    verdicts: dict[int, Verdict]
    is_usable: bool  # the rows hold, and the next solve will start from here

    @property
    def base(self) -> State:
        return self.dispatch.state

    @property
    def has_converged(self) -> bool:
        return self.dispatch.solution.status is SolverStatus.OPTIMAL


class Blocks:
    def __init__(
        self,
        problem: ScopfProblem,
        terms: BlockTerms,
        start: MasterSolution,
        prices: Callable[[int], LimitPrices | None] = lambda _: None,
    ) -> None:
        """`prices` gives those of a contingency's limits, under the operator's rules."""
        self._prices = prices
        self._problem, self.terms = problem, terms
        self._blocks: dict[int, Block] = {}
        self._latest: dict[int, Reading] = {}
        self._is_afar = False
        self.iterations = 0
        self._move_to(start)

    def __len__(self) -> int:
        return len(self._blocks)

    def __contains__(self, k: int) -> bool:
        return k in self._blocks

    def __iter__(self) -> Iterator[int]:
        return iter(self._blocks)

    def _move_to(self, dispatch: MasterSolution) -> None:
        """Start the next solve from this base point."""
        self._base = dispatch.state
        self._memory = dispatch.base.model.remember(dispatch.solution)

    def enter(self, k: int, state: State, delta: float) -> None:
        """Give contingency `k` a block, with the active set of a valid state at the base point."""
        regulation = Regulation.of(
            self._problem.network, self._base, self._problem.contingency_set, k
        )
        self._enter(k, sides_of(regulation, state, delta), state, delta, self.terms.criteria)

    def enter_afar(self, indices: Ints) -> None:
        """Blocks in which every bus holds its voltage and every responder follows.

        Far from the optimum a state's own active set misleads: a saturated unit, say, does not show
        what backing it off would gain. Elastic penalties lead to the right ones instead.
        """
        problem, base, buses = self._problem, self._base, self._problem.network.buses
        criteria = Criteria(q_limits=False, saturation=problem.contingency_set.response == "slack")
        neutral = np.zeros(len(base.p), np.int64), np.zeros(len(base.vm), np.int64)
        if len(indices):
            self._is_afar = True
            # The optimum is about to move, and the other blocks must be able to follow.
            for block in self._blocks.values():
                block.set_elastic_penalty(self.terms.first_elastic_penalty)
        for batch in flows(problem, base, indices, limited=False):
            for row, k in enumerate(batch.indices.tolist()):
                state = batch.states.at(row)
                vm = np.clip(state.vm, buses.emergency_vm_min, buses.emergency_vm_max)
                state = replace(state, vm=np.where(state.vm > 0, vm, 0.0))
                self._enter(k, neutral, state, float(batch.delta[row]), criteria)

    def go_back(self, dispatch: MasterSolution) -> None:
        """To an earlier base point, with penalties that keep the blocks near their active sets."""
        self._move_to(dispatch)
        for block in self._blocks.values():
            block.memory = None
            block.set_elastic_penalty(
                max(block.active_set.elastic_penalty or 0.0, self.terms.price)
            )

    def restart(self, indices: Ints) -> None:
        """Enter these blocks from afar again. An active-set walk can end in a corner."""
        for k in indices.tolist():
            self._blocks[k].memory = None
        self.enter_afar(indices)

    def _enter(
        self, k: int, sides: tuple[Ints, Ints], state: State, delta: float, criteria: Criteria
    ) -> None:
        problem, earlier = self._problem, self._blocks.get(k)
        verdict = problem.verifier.contingency(
            self._base, problem.contingency_set, k, state, delta, criteria
        )
        start = state, delta, verdict
        self._blocks[k] = Block.entering(
            problem, self.terms, k, sides, start, earlier, self._prices(k)
        )

    def reprice(self, without: Ints) -> None:
        """Take the limits' prices as they now are, and drop the blocks of these contingencies."""
        for k in without.tolist():
            self._blocks.pop(k, None)
        self._latest = {k: each for k, each in self._latest.items() if k in self._blocks}
        for k, block in self._blocks.items():
            block.prices = self._prices(k)

    def soften(self) -> None:
        """From now on, overloads and mismatches are priced rather than forbidden."""
        self.terms = self.terms._replace(hard=False)
        for block in self._blocks.values():
            block.soften(self._problem)

    def steepen(self, factor: float) -> None:
        """Raise the price of violations, the elastic penalties and the scale of the objective."""
        tiers = self.terms.tiers._replace(prices=factor * self.terms.tiers.prices)
        self.terms = self.terms._replace(tiers=tiers, typical=factor * self.terms.typical)
        for block in self._blocks.values():
            block.set_elastic_penalty(factor * (block.active_set.elastic_penalty or 0.0))

    def solve(self, max_iterations: int = 300, good_enough: float = 0.0) -> Outcome | None:
        """The optimum on the present active sets, or the last point. None if that is not finite.

        A point whose rows are off by at most `good_enough` is usable, though it has not converged.
        """
        found = self._solve_together(max_iterations, good_enough)
        self._is_afar = False
        self.iterations += found[0].iterations
        if (head := found[0].head) is None:
            return None
        every = {k: reading for each in found for k, reading in (each.readings or {}).items()}
        readings = {k: every[k] for k in self._blocks}
        solution, point = head.solution, head.base.read(head.solution.x)
        allowed = max(self._problem.allowed, good_enough)
        is_usable = solution.status is SolverStatus.OPTIMAL or solution.violation <= allowed
        self._latest = readings if is_usable else {}
        if is_usable:
            self._move_to(MasterSolution(point, head.base, solution))
            for k, reading in readings.items():
                self._blocks[k].move_to(self.terms, reading)
        # Elastic penalties and proximal terms alone give multipliers of up to the first penalty.
        binding = [
            k
            for k, each in readings.items()
            if each.largest_multiplier > 2 * self.terms.first_elastic_penalty
        ]
        limits = {x: y for k in binding for x, y in readings[k].shadow_prices.items()}
        priced = replace(solution, y=head.prices)
        return Outcome(
            MasterSolution(point, head.base, priced, np.array(sorted(binding), np.int64), limits),
            {k: FullState(each.state, each.delta) for k, each in readings.items()},
            {k: each.verdict for k, each in readings.items()},
            is_usable,
        )

    def _solve_together(self, max_iterations: int, good_enough: float) -> list[Found]:
        problem, blocks = self._problem, list(self._blocks.values())
        scheduler, size = problem.run.scheduler, problem.run.scheduler.ranks
        if size == 1 and len(self._base.vm) >= _BUSES_FOR_THREADS:
            size = min(problem.run.workers, len(blocks) + 1)
        progress = Progress(f"{len(blocks)} blocks", self.iterations)
        job = Job(
            (),
            self.terms,
            self._base,
            self._memory,
            self._is_afar,
            max_iterations,
            good_enough,
            progress,
        )
        jobs = [job._replace(blocks=share) for share in _dealt(blocks, size)]
        return run_on_members(scheduler, solve_blocks, jobs, problem.shared)

    def widen(self) -> bool:
        """Let in the limits that the last solution broke, and the mismatches that would pay."""
        problem, latest = self._problem, self._latest.items()
        return sum(self._blocks[k].widen(problem, self.terms, each) for k, each in latest) > 0

    def switch(self, *, exploring: bool) -> tuple[bool, bool]:
        """Move the blocks that left their active set, and raise their elastic penalties.

        When `exploring`, those that only press on an elastic row move too. Returns whether any had
        left, and whether any has moved.
        """
        moves = [
            self._blocks[k].switch(self.terms, reading.switching, exploring)
            for k, reading in self._latest.items()
        ]
        return any(has_left for has_left, _ in moves), any(has_moved for _, has_moved in moves)


def _dealt(blocks: list[Block], members: int) -> list[list[Block]]:
    """In turn, since neighbours in the list are alike. The base case takes the leader's first."""
    shares: list[list[Block]] = [[] for _ in range(members)]
    turns = (turn for turn in count() if turn % members or turn // members >= _BASE_WORK)
    for block, turn in zip(blocks, turns, strict=False):
        shares[turn % members].append(block)
    return shares
