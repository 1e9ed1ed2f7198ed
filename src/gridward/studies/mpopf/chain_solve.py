"""One interior-point solve of all periods, by threads or MPI ranks that each hold some of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.arrays import Ints
from gridward.clock import Phases
from gridward.nlp.block_factors import memory_for_factors
from gridward.nlp.method import solve
from gridward.nlp.model import SavedGroup, WarmStart
from gridward.nlp.problem import SolverCounts, SolverStatus
from gridward.nlp.settings import SolverSettings
from gridward.parallel.communicator import Communicator, run_on_members
from gridward.runtime.run import Progress, Run
from gridward.studies.mpopf.formulation import MpopfFormulation


class ChainTask(NamedTuple):
    """What every worker is told about a solve."""

    formulation: MpopfFormulation
    settings: SolverSettings
    progress: Progress  # as it stands before the first iteration


class ChainSolution(NamedTuple):
    """The last iterate of a solve, and how the solve went."""

    status: SolverStatus
    values: WarmStart  # variables and multipliers by name, with a line for each period
    effort: SolverCounts
    refactored: bool  # some periods' factors were not stored, but computed anew for each step


def solve_chain(task: ChainTask, start: WarmStart, run: Run, phases: Phases) -> ChainSolution:
    """Share the periods among the workers and solve. Ctrl-C gives the last iterate."""
    formulation = task.formulation
    periods = np.arange(len(formulation.horizon))
    worth_a_thread = len(periods) * len(formulation.order) // formulation.options.buses_per_thread
    ranks = run.scheduler.ranks
    members = ranks if ranks > 1 else max(min(run.workers, len(periods), worth_a_thread), 1)
    if members > len(periods):  # every rank would have to take part, so none does
        members, run = 1, Run(workers=1, budget=run.budget, report=run.report)
    edges = np.arange(members + 1) * len(periods) // members
    shares = [
        (periods[own], {key: SavedGroup(ids, values[own]) for key, (ids, values) in start.items()})
        for own in map(slice, edges[:-1], edges[1:])
    ]
    parts = []
    with run.budget.defer_interrupts():
        parts = run_on_members(run.scheduler, _solve_share, shares, task, run, phases)
    if not parts:
        run.budget.raise_if_stopped()
    values = {
        key: SavedGroup(ids, np.concatenate([part.values[key].values for part in parts]))
        for key, (ids, _) in parts[0].values.items()
    }
    status = SolverStatus.INTERRUPTED if run.budget.was_interrupted else parts[0].status
    return ChainSolution(status, values, parts[0].effort, any(part.refactored for part in parts))


def _solve_share(
    communicator: Communicator,
    task: ChainTask,
    run: Run,
    phases: Phases,
    share: tuple[Ints, WarmStart],
) -> ChainSolution:
    is_leader = communicator.member == 0
    phases = phases if is_leader else Phases()  # only the leader's time counts

    def observe(iteration: int, objective: float, violation: float) -> None:
        run.report(replace(task.progress, done=task.progress.done + iteration))

    formulation, (periods, warm_start) = task.formulation, share
    settings = replace(
        task.settings,
        communicator=communicator,
        budget=run.budget,
        fallback=False,
        observe=observe if is_leader else None,
    )
    with phases("model"):
        with communicator.in_turn():
            problem = formulation.problem(periods, communicator)
        factor_bytes = 0.0
        if not formulation.options.low_memory:
            factor_bytes = memory_for_factors(communicator, problem.working_bytes)
        kkt = problem.kkt(formulation.link_places(), factor_bytes)
        kkt.use_workers(run.workers)
        start = problem.start(warm_start)
    with phases("iterations"):
        solution = solve(problem, kkt, start, settings)
    refactored = kkt.factors.stored < len(kkt.factors)
    del kkt  # free the factors before the solution is copied
    return ChainSolution(
        solution.status, problem.warm_start_from(solution), solution.effort, refactored
    )
