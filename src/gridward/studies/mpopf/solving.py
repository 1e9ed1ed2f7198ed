"""One solve of a chain of periods, by a crew of threads or ranks that each keep their own."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward import interrupts
from gridward.arrays import Ints
from gridward.clock import Phases
from gridward.nlp.block_factors import memory_for_factors
from gridward.nlp.method import solve
from gridward.nlp.model import SavedGroup, WarmStart
from gridward.nlp.problem import SolverCounts, SolverStatus
from gridward.nlp.settings import SolverSettings
from gridward.parallel.communicator import Communicator, run_on_members
from gridward.runtime.run import Progress, Run
from gridward.studies.mpopf.periods import Formulation

# With fewer buses than this, a thread gains less than the meetings cost.
_BUSES_A_THREAD = 3_000


class Attempt(NamedTuple):
    formulation: Formulation
    settings: SolverSettings
    low_memory: bool
    progress: Progress


class Solved(NamedTuple):
    status: SolverStatus
    memory: WarmStart
    effort: SolverCounts
    refactored: bool  # some factors were not stored


def solve_periods(attempt: Attempt, start: WarmStart, run: Run, phases: Phases) -> Solved:
    """Ctrl-C gives the last iterate, with the status `INTERRUPTED`."""
    periods = np.arange(len(attempt.formulation.horizon))
    buses, ranks = len(periods) * len(attempt.formulation.order), run.scheduler.ranks
    size = ranks if ranks > 1 else max(min(run.workers, len(periods), buses // _BUSES_A_THREAD), 1)
    if size > len(periods):
        size, run = 1, Run(1, run.deadline, run.report)
    edges = np.arange(size + 1) * len(periods) // size
    shares = [
        (periods[own], {key: SavedGroup(ids, values[own]) for key, (ids, values) in start.items()})
        for own in map(slice, edges[:-1], edges[1:])
    ]
    parts, is_interrupted = [], True
    with suppress(KeyboardInterrupt):
        with interrupts.held():
            parts = run_on_members(run.scheduler, _solve_share, shares, attempt, run, phases)
        is_interrupted = False
    if not parts:
        raise KeyboardInterrupt
    memory = {
        key: SavedGroup(ids, np.concatenate([part.memory[key].values for part in parts]))
        for key, (ids, _) in parts[0].memory.items()
    }
    status = SolverStatus.INTERRUPTED if is_interrupted else parts[0].status
    return Solved(status, memory, parts[0].effort, any(part.refactored for part in parts))


def _solve_share(
    crew: Communicator, attempt: Attempt, run: Run, phases: Phases, share: tuple[Ints, WarmStart]
) -> Solved:
    phases = Phases() if crew.member else phases  # only the leader's time counts

    def observe(iteration: int, objective: float, violation: float) -> None:
        run.report(replace(attempt.progress, done=attempt.progress.done + iteration))

    formulation, (periods, memory) = attempt.formulation, share
    settings = replace(
        attempt.settings,
        crew=crew,
        deadline=run.deadline,
        fallback=False,
        observe=None if crew.member else observe,
    )
    with phases("model"):
        with crew.in_turn():
            problem = formulation.problem(periods, crew)
        allowance = 0.0 if attempt.low_memory else memory_for_factors(crew, problem.working_bytes)
        kkt = problem.kkt(formulation.link_places(), allowance)
        kkt.use_workers(run.workers)
        start = problem.start(memory)
    with phases("iterations"):
        solution = solve(problem, kkt, start, settings)
    refactored = kkt.factors.stored < len(kkt.factors)
    del kkt
    return Solved(solution.status, problem.remember(solution), solution.effort, refactored)
