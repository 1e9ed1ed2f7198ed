"""One solve of the base case with its blocks, by a crew of threads or ranks.

Each member builds, factors, reads and verifies its own blocks. The leader has the base case too.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.coupled_state import CoupledState
from gridward.ac.model.first_guess import InitialGuess
from gridward.ac.regulation import Regulation
from gridward.arrays import Floats, Ints
from gridward.clock import Phases
from gridward.contingency.block import Block, BlockTerms, Reading, read_block
from gridward.contingency.problem import ScopfProblem
from gridward.grid.state import State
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

_LEAST_MU = 0.3  # the first barrier parameter
# A factor on that, and the rule. Hard blocks that fail the first are softened instead.
_ATTEMPTS: list[tuple[float, BarrierRule]] = [(1, "mehrotra"), (100, "mehrotra"), (100, "monotone")]
_LONGEST_CRAWL = 15
# The floor leaves a row off by itself times the step of its multiplier. Penalties make those steps
# many thousand times what they are in an OPF.
_SLACK_FLOOR = 1e-14
# A start from afar goes this share of the way to the middle of its bounds, and at most this far.
_INWARDS, _FARTHEST = 0.1, 0.5


class Job(NamedTuple):
    """What one member is given."""

    blocks: Sequence[Block]
    terms: BlockTerms
    base: State
    memory: WarmStart  # of the base case's model
    is_afar: bool
    max_iterations: int
    good_enough: float  # a solve that ends with its rows off by no more is not tried again
    progress: Progress


class Head(NamedTuple):
    """The leader's part of a solution."""

    base: BaseCase
    solution: NlpSolution
    prices: Floats  # `solution.y`, with each balance's multipliers summed over all the states


class Found(NamedTuple):
    """What one member hands back. There are no readings if the solve gave no finite point."""

    iterations: int
    readings: dict[int, Reading] | None = None
    head: Head | None = None


def solve_blocks(crew: Communicator, problem: ScopfProblem, job: Job) -> Found:
    phases = Phases() if crew.member else problem.phases  # only the leader's time counts
    with phases("block models"):
        with crew.in_turn():
            guess = InitialGuess(job.base, job.terms.typical)
            base = BaseCase(
                Model(), problem.grid, guess, job.terms.base_tiers, soft=job.terms.base_waived
            )
            base.close()
            coupled = _coupled(problem, base, job)
        if crew.max(len(coupled) < len(job.blocks)):
            return Found(0)
        parts = [each.part for each in coupled]
        is_tied = np.zeros(len(base.model.structure.lower), bool)
        for part in parts:
            is_tied[part.to] = True
        shared, rows = _border(problem, base, np.flatnonzero(np.any(crew.exchange(is_tied), 0)))
        nlp = ArrowheadProblem(base.model, shared, parts, crew)
        kkt = nlp.kkt(rows, memory_for_factors(crew))
    with phases("block iterations"):
        solution, iterations = _iterate(crew, problem, job, nlp, kkt)
    if crew.max(not np.isfinite(solution.x).all()) or not math.isfinite(solution.objective):
        return Found(iterations)

    with phases("verification"):
        head, *views = nlp.split(solution)
        point = crew.from_leader(None if crew.member else base.read(head.x))
        # A load is there in every state, so its price is the sum of all its multipliers.
        prices = np.zeros(len(base.model.structure.row_lower)) if crew.member else head.y.copy()
        readings = {}
        with crew.in_turn():
            for block, each, view in zip(job.blocks, coupled, views, strict=True):
                prices[base.ac.p_row] += view.y[each.ac.p_row]
                prices[base.ac.q_row] += view.y[each.ac.q_row]
                readings[block.k] = read_block(problem, job.terms, block.k, each, view, point)
        crew.add_to_leader(prices)
    return Found(iterations, readings, None if crew.member else Head(base, head, prices))


def _coupled(problem: ScopfProblem, base: BaseCase, job: Job) -> list[CoupledState]:
    """As many as there is time for."""
    contingency_set, coupled = problem.contingency_set, []
    for block in job.blocks:
        if problem.run.seconds_left <= 0:
            break
        regulation = Regulation.of(problem.network, job.base, contingency_set, block.k)
        coupled.append(block.coupled(problem, job.terms, regulation, base))
    return coupled


def _border(problem: ScopfProblem, base: BaseCase, shared: Ints) -> tuple[Ints, Ints]:
    """The shared variables along the elimination tree, and the rows that need them.

    With the outputs in the border, one real balance in each island has no variable left.
    """
    network, structure = problem.network, base.model.structure
    branches, at = network.branches, network.generators.bus
    rank = tree_order(problem.grid.order, branches.from_bus, branches.to_bus)
    key = np.zeros(len(structure.lower), np.int64)
    key[base.ac.vm], key[base.p], key[base.q] = rank, rank[at], rank[at]
    key[base.ac.b] = rank[base.ac.shunt_buses]
    rows = np.concatenate([base.ac.p_row[network.buses.is_reference], base.linear_rows])
    is_equation = structure.row_lower[rows] == structure.row_upper[rows]
    return shared[np.argsort(key[shared], kind="stable")], rows[is_equation]


def _iterate(
    crew: Communicator, problem: ScopfProblem, job: Job, nlp: ArrowheadProblem, kkt: KktSystem
) -> tuple[NlpSolution, int]:
    def observe(iteration: int, objective: float, violation: float) -> None:
        problem.run.report(replace(job.progress, done=job.progress.done + iterations + iteration))

    is_hard, iterations = job.terms.hard, 0
    start = nlp.start([job.memory, *(block.memory for block in job.blocks)])
    if job.is_afar:
        start = _inwards(nlp.structure, start)
    mu = _LEAST_MU if is_hard else _first_mu(crew, nlp.structure, start, job.terms.typical)
    # Every bus's residual is priced, so the rows must hold far more closely than `tol`.
    settings = SolverSettings(
        tol=problem.tol,
        feasibility_tol=(0.5 if is_hard else 0.1) * problem.tol,
        max_iterations=job.max_iterations,
        deadline=problem.run.deadline,
        slack_floor=_SLACK_FLOOR,
        restoration=False,
        longest_crawl=_LONGEST_CRAWL,
        fallback=False,
        crew=crew,
        observe=None if crew.member else observe,
    )
    usable = None
    for boost, rule in _ATTEMPTS[: 1 if is_hard else None]:
        seen = replace(start, mu=boost * mu), replace(settings, barrier=rule)
        solution = solve(nlp, kkt, *seen)
        iterations += solution.effort.iterations
        if solution.violation <= problem.allowed:
            usable = solution
            if solution.status is not SolverStatus.STALLED:
                break
        if problem.allowed < solution.violation <= job.good_enough and usable is None:
            break
        if solution.status in (SolverStatus.TIME_LIMIT, SolverStatus.INTERRUPTED):
            break
    return usable or solution, iterations


def _first_mu(
    crew: Communicator, structure: NlpStructure, start: InitialIterate, typical: float
) -> float:
    """The barrier must weigh about as much as the penalties that the solve may remove."""
    assert start.segments is not None
    own = len(start.x) + len(start.segments) - structure.common.copies
    penalties, size = crew.pool((float(structure.segments.price @ start.segments), own))
    # The method scales the typical price to 100.
    return max(100 * penalties / typical / size, _LEAST_MU)


def _inwards(structure: NlpStructure, start: InitialIterate) -> InitialIterate:
    """An earlier optimum leans on bounds, and the first steps away from it would be tiny."""

    def moved(values: Floats, ends: Floats) -> Floats:
        towards = np.where(np.isfinite(ends), ends / 2 - values, 0.0)
        return values + np.clip(_INWARDS * towards, -_FARTHEST, _FARTHEST)

    assert start.segments is not None
    segments = structure.segments
    with np.errstate(invalid="ignore"):
        x = moved(start.x, structure.lower + structure.upper)
    free = moved(start.segments, np.where(segments.price == 0, segments.width, np.inf))
    return replace(start, x=x, segments=free)
