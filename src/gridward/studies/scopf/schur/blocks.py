"""The base case and some contingencies as one problem, solved by the Schur-complement method.

blocks = Blocks(setting, terms, dispatch)
blocks.enter(k, state, delta)     # for each contingency, from its state at that dispatch
outcome = blocks.solve()          # and again, for as long as `widen` or `switch` asks
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from gridward.ac.regulation import Regulation
from gridward.arrays import Ints
from gridward.grid.network import State
from gridward.nlp.problem import Status
from gridward.parallel.crew import in_crew
from gridward.results.states import WholeState
from gridward.studies.run import Progress
from gridward.studies.scopf.master import Dispatch
from gridward.studies.scopf.schur.block import Block, Reading, Terms, sides_of
from gridward.studies.scopf.schur.flows import flows
from gridward.studies.scopf.schur.solve import Found, Job, solve_blocks
from gridward.studies.scopf.setting import Setting
from gridward.verify import Rules, Verdict

# No search solves more often than this. One that gains less than this share has stalled.
ROUNDS, STALLED = 40, 1e-5
# With all its ratings, the base case is as much work as this many blocks.
_BASE_WORK = 2
# On a smaller grid a block's kernels end before another thread has woken up to take the GIL.
_BUSES_FOR_THREADS = 400


@dataclass(frozen=True, eq=False)
class Outcome:
    """A solution and the verifier's view of it, by contingency."""

    dispatch: Dispatch
    states: dict[int, WholeState]
    verdicts: dict[int, Verdict]
    is_usable: bool  # the rows hold, and the next solve will start from here

    @property
    def base(self) -> State:
        return self.dispatch.state

    @property
    def has_converged(self) -> bool:
        return self.dispatch.solution.status is Status.OPTIMAL


class Blocks:
    def __init__(self, setting: Setting, terms: Terms, start: Dispatch) -> None:
        self._setting, self.terms = setting, terms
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

    def _move_to(self, dispatch: Dispatch) -> None:
        """Start the next solve from this base point."""
        self._base = dispatch.state
        self._memory = dispatch.base.model.remember(dispatch.solution)

    def enter(self, k: int, state: State, delta: float) -> None:
        """Give contingency `k` a block, on the piece of a valid state at the present base point."""
        regulation = Regulation.of(self._setting.network, self._base, self._setting.events, k)
        self._enter(k, sides_of(regulation, state, delta), state, delta, self.terms.rules)

    def enter_afar(self, indices: Ints) -> None:
        """Blocks in which every bus holds its voltage and every responder follows.

        Far from the optimum a state's own piece misleads: a saturated unit, say, does not show
        what backing it off would gain. The tolls lead to the right pieces instead.
        """
        setting, base, buses = self._setting, self._base, self._setting.network.buses
        rules = Rules(q_limits=False, saturation=setting.events.response == "slack")
        neutral = np.zeros(len(base.p), np.int64), np.zeros(len(base.vm), np.int64)
        if len(indices):
            self._is_afar = True
            # The optimum is about to move, and the other blocks must be able to follow.
            for block in self._blocks.values():
                block.set_toll(self.terms.first_toll)
        for batch in flows(setting, base, indices, limited=False):
            for row, k in enumerate(batch.indices.tolist()):
                state = batch.states.at(row)
                vm = np.clip(state.vm, buses.emergency_vm_min, buses.emergency_vm_max)
                state = replace(state, vm=np.where(state.vm > 0, vm, 0.0))
                self._enter(k, neutral, state, float(batch.delta[row]), rules)

    def go_back(self, dispatch: Dispatch) -> None:
        """To an earlier base point, with tolls that keep the blocks near the pieces they enter."""
        self._move_to(dispatch)
        for block in self._blocks.values():
            block.memory = None
            block.set_toll(max(block.piece.toll or 0.0, self.terms.price))

    def restart(self, indices: Ints) -> None:
        """Enter these blocks from afar again. A walk over the pieces can end in a corner."""
        for k in indices.tolist():
            self._blocks[k].memory = None
        self.enter_afar(indices)

    def _enter(
        self, k: int, sides: tuple[Ints, Ints], state: State, delta: float, rules: Rules
    ) -> None:
        setting, earlier = self._setting, self._blocks.get(k)
        verdict = setting.verifier.contingency(self._base, setting.events, k, state, delta, rules)
        start = state, delta, verdict
        self._blocks[k] = Block.entering(setting, self.terms, k, sides, start, earlier)

    def soften(self) -> None:
        """From now on, overloads and mismatches are priced rather than forbidden."""
        self.terms = self.terms._replace(hard=False)
        for block in self._blocks.values():
            block.soften(self._setting)

    def steepen(self, factor: float) -> None:
        """Raise the price of violations, and with it the tolls and the scale of the objective."""
        tiers = self.terms.tiers._replace(prices=factor * self.terms.tiers.prices)
        self.terms = self.terms._replace(tiers=tiers, typical=factor * self.terms.typical)
        for block in self._blocks.values():
            block.set_toll(factor * (block.piece.toll or 0.0))

    def solve(self, max_iterations: int = 300) -> Outcome | None:
        """The optimum on the present pieces, or the last point. None where that is not finite."""
        found = self._solve_together(max_iterations)
        self._is_afar = False
        self.iterations += found[0].iterations
        if (head := found[0].head) is None:
            return None
        every = {k: reading for each in found for k, reading in (each.readings or {}).items()}
        readings = {k: every[k] for k in self._blocks}
        solution, point = head.solution, head.base.read(head.solution.x)
        is_usable = solution.status is Status.OPTIMAL or solution.violation <= self._setting.allowed
        self._latest = readings if is_usable else {}
        if is_usable:
            self._move_to(Dispatch(point, head.base, solution))
            for k, reading in readings.items():
                self._blocks[k].move_to(self.terms, reading)
        # Tolls and pulls alone give multipliers of up to the first toll.
        binding = [k for k, each in readings.items() if each.stake > 2 * self.terms.first_toll]
        priced = replace(solution, y=head.prices)
        return Outcome(
            Dispatch(point, head.base, priced, np.array(sorted(binding), np.int64)),
            {k: WholeState(each.state, each.delta) for k, each in readings.items()},
            {k: each.verdict for k, each in readings.items()},
            is_usable,
        )

    def _solve_together(self, max_iterations: int) -> list[Found]:
        setting, blocks = self._setting, list(self._blocks.values())
        scheduler, size = setting.run.scheduler, setting.run.scheduler.ranks
        if size == 1 and len(self._base.vm) >= _BUSES_FOR_THREADS:
            size = min(setting.run.workers, len(blocks) + 1)
        progress = Progress(f"{len(blocks)} blocks", self.iterations)
        job = Job((), self.terms, self._base, self._memory, self._is_afar, max_iterations, progress)
        jobs = [job._replace(blocks=share) for share in _dealt(blocks, size)]
        return in_crew(scheduler, solve_blocks, jobs, setting.shared)

    def widen(self) -> bool:
        """Let in the limits that the last solution broke, and the mismatches that would pay."""
        seen = self._setting, self.terms
        return sum(self._blocks[k].widen(*seen, each) for k, each in self._latest.items()) > 0

    def switch(self, *, exploring: bool) -> tuple[bool, bool]:
        """Move the blocks that left their piece, and raise their tolls.

        When `exploring`, those that only press on an edge move too. Returns whether any had left,
        and whether any has moved.
        """
        moves = [
            self._blocks[k].switch(self.terms, reading.pressure, exploring)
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
