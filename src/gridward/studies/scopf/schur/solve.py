"""One interior-point solve of the base case with its blocks, on several threads or ranks.

Ordered by block, the Newton system has the arrowhead form (63) of Kardoš, Kourounis and Schenk,
with a block A_k for each state and a border B_k of the base case's tied variables. It is solved
through the Schur complement S = C − Σ B_k·A_k⁻¹·B_kᵀ, their (68)–(70) and Algorithm 1.

Each member of the communicator builds, factors, reads and verifies its own blocks. The leader has
the base case too.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.first_guess import InitialGuess
from gridward.ac.regulation import Regulation
from gridward.arrays import Bools, Floats, Ints
from gridward.clock import Phases
from gridward.contingency.block import BlockSolution, ContingencyBlock
from gridward.contingency.model import PostContingencyModel
from gridward.contingency.problem import ScopfProblem
from gridward.grid.state import State
from gridward.limits import LimitId
from gridward.limits.excesses import RESERVE
from gridward.linalg.symbolic import tree_order
from gridward.nlp.arrowhead_problem import ArrowheadProblem
from gridward.nlp.block_factors import memory_for_factors
from gridward.nlp.kkt import KktSystem
from gridward.nlp.method import solve
from gridward.nlp.model import Model, WarmStart
from gridward.nlp.problem import InitialIterate, NlpSolution, NlpStructure, SolverStatus
from gridward.nlp.settings import BarrierRule, SolverSettings
from gridward.parallel.communicator import Communicator
from gridward.runtime.run import Progress
from gridward.studies.scopf.schur.terms import BlockTerms

# The least value with which the barrier parameter starts.
_LEAST_FIRST_BARRIER = 0.3
# For each attempt, a factor on the first barrier parameter, and the rule that lowers it. Hard
# blocks get only the first, and are softened if that fails.
_ATTEMPTS: list[tuple[float, BarrierRule]] = [(1, "mehrotra"), (100, "mehrotra"), (100, "monotone")]
_LONGEST_CRAWL = 15
# The solver's floor under the slacks leaves a row off by that floor times its multiplier's step.
# Penalties make those steps many thousand times what they are in an OPF, so the floor is lower.
_SLACK_FLOOR = 1e-14
# A cold start goes this share of the way to the middle of its bounds, and at most this far.
_INWARDS, _FARTHEST = 0.1, 0.5


class MemberTask(NamedTuple):
    """What one member is given."""

    blocks: Sequence[ContingencyBlock]
    terms: BlockTerms
    base: State
    warm_start: WarmStart  # of the base case's model
    is_cold: bool  # some block starts far from its optimum
    max_iterations: int
    good_enough: float  # a solve that ends with its rows off by no more is not tried again
    progress: Progress


class BaseCaseSolution(NamedTuple):
    """The base case's part of a solution, which only the leader has."""

    base_case: BaseCase
    solution: NlpSolution
    # `solution.y`, with each balance's multipliers summed over all the states. A load is there in
    # every state, so that sum is its LMP.
    total_multipliers: Floats


class MemberResult(NamedTuple):
    """What one member hands back. It has no blocks if the solve gave no finite point."""

    iterations: int
    blocks: dict[int, BlockSolution]  # by contingency
    binding: dict[int, dict[LimitId, float]]  # for those that bind, their limits' shadow prices
    base: BaseCaseSolution | None = None


def solve_blocks(
    communicator: Communicator, problem: ScopfProblem, task: MemberTask
) -> MemberResult:
    """One member's part of the solve. All members must call it together."""
    terms, is_leader = task.terms, communicator.member == 0
    phases = problem.phases if is_leader else Phases()  # only the leader's time counts
    with phases("block models"):
        with communicator.in_turn():
            guess = InitialGuess(task.base, terms.typical_price)
            base = BaseCase(Model(), problem.grid, guess, terms.base_tiers, soft=terms.base_waived)
            base.close()
            models = _models(problem, base, task)
        if communicator.max(len(models) < len(task.blocks)):
            return MemberResult(0, {}, {})
        parts = [each.ties.arrowhead_block() for each in models]
        is_tied = np.zeros(len(base.model.structure.lower), bool)
        for part in parts:
            is_tied[part.to] = True
        shared, rows = _border(problem, base, np.any(communicator.exchange(is_tied), 0))
        nlp = ArrowheadProblem(base.model, shared, parts, communicator)
        kkt = nlp.kkt(rows, memory_for_factors(communicator))
    with phases("block iterations"):
        solution, iterations = _iterate(communicator, problem, task, nlp, kkt)
    if communicator.max(not np.isfinite(solution.x).all()) or not math.isfinite(solution.objective):
        return MemberResult(iterations, {}, {})

    with phases("verification"):
        of_base, *views = nlp.split(solution)
        point = communicator.from_leader(base.read(of_base.x) if is_leader else None)
        totals = of_base.y.copy() if is_leader else np.zeros(len(base.model.structure.row_lower))
        solutions, binding = {}, {}
        with communicator.in_turn():
            for block, model, view in zip(task.blocks, models, views, strict=True):
                totals[base.ac.p_row] += view.y[model.ac.p_row]
                totals[base.ac.q_row] += view.y[model.ac.q_row]
                solutions[block.k] = found = block.verify(problem, model, view, point)
                if model.largest_multiplier(view, found.switching) > terms.least_multiplier:
                    binding[block.k] = _shadow_prices(block.k, model, view, terms.least_multiplier)
        communicator.add_to_leader(totals)
    leader = BaseCaseSolution(base, of_base, totals) if is_leader else None
    return MemberResult(iterations, solutions, binding, leader)


def _models(problem: ScopfProblem, base: BaseCase, task: MemberTask) -> list[PostContingencyModel]:
    """The models of the member's blocks, or of as many as there is time for."""
    models = []
    for block in task.blocks:
        if problem.run.budget.is_spent:
            break
        regulation = Regulation.of(problem.network, task.base, problem.contingency_set, block.k)
        models.append(block.model(problem, regulation, base))
    return models


def _shadow_prices(
    k: int, model: PostContingencyModel, solution: NlpSolution, least: float
) -> dict[LimitId, float]:
    """Those above `least`, of the limits after contingency `k`."""
    by_kind = model.limit_multipliers(solution)
    by_kind[RESERVE] = np.array([model.reserve_multiplier(solution)])
    return {
        LimitId(k, kind, at, int(np.sign(values[at]))): abs(float(values[at]))
        for kind, values in by_kind.items()
        for at in np.flatnonzero(np.abs(values) > least).tolist()
    }


def _border(problem: ScopfProblem, base: BaseCase, is_tied: Bools) -> tuple[Ints, Ints]:
    """The tied variables in the order of the elimination tree, and the rows that go with them.

    A row of the base case goes to the border if no variable is left to pivot it on. With the
    outputs there, that is one real balance in each island. With the voltage of a bus that does not
    regulate it, it is that bus's reactive balance.
    """
    network, structure, ac = problem.network, base.model.structure, base.ac
    branches, units = network.branches, network.generators
    rank = tree_order(problem.grid.order, branches.from_bus, branches.to_bus)
    key = np.zeros(len(structure.lower), np.int64)
    key[ac.vm], key[base.p], key[base.q] = rank, rank[units.bus], rank[units.bus]
    key[ac.b] = rank[ac.shunt_buses]
    lacks_pivot = is_tied[ac.vm]
    lacks_pivot[units.bus[units.regulates & (units.q_min < units.q_max)]] = False
    rows = np.concatenate(
        [ac.p_row[network.buses.is_reference], ac.q_row[lacks_pivot], base.linear_rows]
    )
    is_equation = structure.row_lower[rows] == structure.row_upper[rows]
    shared = np.flatnonzero(is_tied)
    return shared[np.argsort(key[shared], kind="stable")], rows[is_equation]


def _iterate(
    communicator: Communicator,
    problem: ScopfProblem,
    task: MemberTask,
    nlp: ArrowheadProblem,
    kkt: KktSystem,
) -> tuple[NlpSolution, int]:
    """The solution of the first attempt that succeeds, and the iterations of all attempts."""

    def observe(iteration: int, objective: float, violation: float) -> None:
        problem.run.report(replace(task.progress, done=task.progress.done + iterations + iteration))

    is_hard, iterations = task.terms.hard, 0
    start = nlp.start([task.warm_start, *(block.warm_start for block in task.blocks)])
    if task.is_cold:
        start = _moved_inwards(nlp.structure, start)
    barrier = _LEAST_FIRST_BARRIER
    if not is_hard:
        barrier = _first_barrier(communicator, nlp.structure, start, task.terms.typical_price)
    # Every bus's residual is priced, so the rows must hold far more closely than `tol`.
    settings = SolverSettings(
        tol=problem.tol,
        feasibility_tol=(0.5 if is_hard else 0.1) * problem.tol,
        max_iterations=task.max_iterations,
        budget=problem.run.budget,
        slack_floor=_SLACK_FLOOR,
        restoration=False,
        longest_crawl=_LONGEST_CRAWL,
        fallback=False,
        communicator=communicator,
        observe=None if communicator.member else observe,
    )
    usable = None
    for factor, rule in _ATTEMPTS[: 1 if is_hard else None]:
        solution = solve(
            nlp, kkt, replace(start, mu=factor * barrier), replace(settings, barrier=rule)
        )
        iterations += solution.effort.iterations
        if solution.violation <= problem.allowed:
            usable = solution
            if solution.status is not SolverStatus.STALLED:
                break
        if problem.allowed < solution.violation <= task.good_enough and usable is None:
            break
        if solution.status in (SolverStatus.TIME_LIMIT, SolverStatus.INTERRUPTED):
            break
    return usable or solution, iterations


def _first_barrier(
    communicator: Communicator, structure: NlpStructure, start: InitialIterate, typical_price: float
) -> float:
    """A barrier parameter that weighs about as much as the penalties that the solve may remove."""
    assert start.segments is not None
    own = len(start.x) + len(start.segments) - structure.common.copies
    penalties, size = communicator.pool((float(structure.segments.price @ start.segments), own))
    # The method scales the typical price to 100.
    return max(100 * penalties / typical_price / size, _LEAST_FIRST_BARRIER)


def _moved_inwards(structure: NlpStructure, start: InitialIterate) -> InitialIterate:
    """The start, moved off its bounds. From an earlier optimum on them, the steps would be tiny."""

    def moved(values: Floats, sum_of_bounds: Floats) -> Floats:
        towards = np.where(np.isfinite(sum_of_bounds), sum_of_bounds / 2 - values, 0.0)
        return values + np.clip(_INWARDS * towards, -_FARTHEST, _FARTHEST)

    assert start.segments is not None
    segments = structure.segments
    with np.errstate(invalid="ignore"):
        x = moved(start.x, structure.lower + structure.upper)
    free = moved(start.segments, np.where(segments.price == 0, segments.width, np.inf))
    return replace(start, x=x, segments=free)
