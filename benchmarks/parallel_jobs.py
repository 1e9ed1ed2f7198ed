"""The measurements of the `parallel` suite. Each prints one JSON object.

python -m benchmarks.parallel_jobs n1|recourse CASE threads|processes|mpi WORKERS
python -m benchmarks.parallel_jobs tasks CASE processes|mpi WORKERS...
"""

import gc
import json
import math
import sys
import time
from collections.abc import Callable

import numpy as np

import gridward
from benchmarks.harness import Record
from benchmarks.searches import begun
from gridward.api.cases import chosen_contingencies
from gridward.contingency.evaluator import (
    HARMLESS,
    ContingencyEvaluator,
    RecourseEffort,
    RecourseRequest,
)
from gridward.options import SecurityOptions
from gridward.parallel.context import Shared
from gridward.parallel.scheduler import Scheduler, chunks
from gridward.runtime.batches import batch_size
from gridward.runtime.blas import one_blas_thread
from gridward.runtime.run import Progress, Run
from gridward.studies.n1.study import run_n1
from gridward.studies.scopf.go_candidate import GoCandidate, RecourseMemory
from gridward.studies.scopf.models.surrogate import Surrogates
from gridward.studies.scopf.trust_region import TrustRegion

RECOURSES = 32
# A job is run up to this many times, while that has taken less than this many seconds.
_REPEATS, _REPEATING_S = 3, 6.0
_SAMPLED_BATCHES = 60
_QUIET = Progress("")


def pass_time(job: str, case: str, executor: str, workers: int) -> Record:
    """The best time on workers that have started and have loaded their kernels."""
    with Scheduler.on(executor, 1 if executor == "mpi" else workers) as scheduler:
        run, network = Run(scheduler.engine.threads, scheduler=scheduler), gridward.load(case)
        every = chosen_contingencies(network, None, None)[0]

        def n1(chosen: list) -> None:
            run_n1(
                network,
                chosen,
                run,
                base=None,
                options=SecurityOptions(),
                tol=1e-8,
                q_limits=True,
            )

        def evaluator(chosen: list) -> None:
            candidate = GoCandidate(
                starts[len(chosen)].problem, starts[len(every)].dispatch, RecourseMemory()
            )
            candidate.screen(candidate.unscreened, math.inf, _QUIET)
            candidate.optimise(0.0, RECOURSES if chosen is every else 4, math.inf, _QUIET)

        few = every[:: len(every) // 64]
        if job == "recourse":
            starts = {len(chosen): begun(network, chosen, run)[1] for chosen in (few, every)}
        work, seconds = {"n1": n1, "recourse": evaluator}[job], []
        work(few)
        gc.freeze()
        while len(seconds) < _REPEATS and sum(seconds) < _REPEATING_S:
            start = scheduler.now()
            work(every)
            seconds.append(scheduler.now() - start)
        return {"seconds": min(seconds), "outages": len(every), "failed": len(scheduler.failures)}


def task_times(case: str, scheduler: Scheduler, crowds: list[int]) -> Record:
    """Of the first round under the competition's rules, in batches for so many workers."""
    network = gridward.load(case)
    search, candidate = begun(network, chosen_contingencies(network, None, None)[0], Run())
    problem, count = search.problem, len(search.problem.contingency_set)
    candidate.screen(candidate.unscreened, math.inf, _QUIET)
    serial = [s.end - s.start for s in problem.run.scheduler.spans if s.kind == "power flows"]

    now, model = problem.run.scheduler.now, Surrogates(search)
    start = now()
    model.update(candidate, candidate)
    model.solve(TrustRegion(network, candidate.base, search.options.first_radius))
    record = {"outages": count, "serial_s": sum(serial), "base_s": now() - start, "batches": {}}

    start = now()
    evaluator = ContingencyEvaluator(problem, candidate.base)
    evaluator.screened(np.arange(1))
    record["setup_s"] = now() - start

    harmful = np.flatnonzero(candidate.penalty > HARMLESS)
    harmful = harmful[np.argsort(-candidate.penalty[harmful])]
    requests = [
        RecourseRequest(
            k, candidate.entries[k], int(candidate.status[k]), None, RecourseEffort.LINEAR_STEPS
        )
        for k in harmful[np.linspace(0, len(harmful) - 1, RECOURSES).astype(int)].tolist()
    ]
    with scheduler:

        def timed(function: Callable, items: list, take: Callable = lambda *_: None) -> Record:
            """The coordinator's time is that of pickling, messages and taking the results."""
            given = list(enumerate(items)), Shared(dict), function, candidate.evaluator
            list(scheduler.map(function, items[:1], candidate.evaluator))
            list(scheduler.map(_kept, *given))
            seconds = [span.end - span.start for span in scheduler.spans[-len(items) :]]
            cpu = time.process_time()
            for (_, item), value in scheduler.map(_kept, *given):
                take(item, value)
            return {"seconds": seconds, "handling_s": (time.process_time() - cpu) / len(items)}

        for workers in crowds:
            size = batch_size(count, evaluator.solver.batch_size, workers)
            batches = list(chunks(np.arange(count), size))
            sample = batches[:: max(len(batches) // _SAMPLED_BATCHES, 1)]
            found = timed(ContingencyEvaluator.screened, sample, candidate._record)
            record["batches"][workers] = {"count": len(batches), "size": size, **found}
        record["recourse"] = {
            "count": len(harmful),
            **timed(ContingencyEvaluator.optimised, requests),
        }
        record["exact"] = timed(
            ContingencyEvaluator.optimised,
            [r._replace(effort=RecourseEffort.ACTIVE_SETS) for r in requests],
        )
    return record


def _kept(
    kept: dict, function: Callable, evaluator: ContingencyEvaluator, numbered: tuple
) -> object:
    """At once, the second time."""
    if numbered[0] not in kept:
        kept[numbered[0]] = function(evaluator, numbered[1])
    return kept[numbered[0]]


def main(job: str, case: str, *rest: str) -> None:
    gc.set_threshold(100_000)  # as the command line does
    with one_blas_thread():
        if job == "tasks":
            record = task_times(case, Scheduler.on(rest[0], 1), [*map(int, rest[1:])])
        else:
            record = pass_time(job, case, rest[0], int(rest[1]))
    print(json.dumps(record))


if __name__ == "__main__":
    main(*sys.argv[1:])
