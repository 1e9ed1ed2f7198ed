"""Faults to inject. As a script it is `gridward`, with the faults that FAULTS names in JSON.

Worker processes and MPI ranks import the script too, and so have the same faults.
"""

import ctypes
import json
import os
import signal
import threading
import time
from multiprocessing import active_children

from gridward import clock


def strike(fault):
    if fault == "raise":
        raise ZeroDivisionError("injected")
    if fault == "hang":
        # The worker's clock jumps, so that no test needs a time-out that honest work could exceed.
        now = clock.now
        clock.now = lambda: now() + 1e6
        threading.Event().wait()
    if fault == "freeze":  # a call into C that keeps the GIL
        ctypes.PyDLL(None).sleep(600)
    if fault is not None:
        os.kill(os.getpid(), getattr(signal, fault))


def compiling_for(budget, seconds):
    """Looks to the clocks like a kernel that takes so long to compile. Returns the time left."""
    clock.begin_compiling()
    time.sleep(seconds)
    clock.end_pause()
    return budget.seconds_left


def time_lost_to_compiling(scheduler):
    """The seconds that a budget loses, here and at the workers, while all compile for 2 s."""
    from gridward.parallel.context import Shared
    from gridward.runtime.budget import TimeBudget

    budget = TimeBudget(1000)
    shared = Shared.of(budget)
    list(scheduler.map(compiling_for, [0.0] * scheduler.size, shared))  # now the workers have it
    before = budget.seconds_left
    compiling_for(budget, 1.0)
    at_workers = [left for _, left in scheduler.map(compiling_for, [1.0] * scheduler.size, shared)]
    return [before - left for left in (budget.seconds_left, *at_workers)]


def inject(faults, setattr=setattr):
    """`faults` has, by kind of task, the fault of each contingency's label."""
    from gridward.contingency.evaluator import ContingencyEvaluator

    def wrap(name, kind, contingency_set_of):
        sound = getattr(ContingencyEvaluator, name)

        def faulty(self, task):
            for k in contingency_set_of(task):
                strike(faults.get(kind, {}).get(self.problem.contingency_set.labels[k]))
            return sound(self, task)

        faulty.__module__, faulty.__qualname__ = sound.__module__, sound.__qualname__
        setattr(ContingencyEvaluator, name, faulty)

    wrap("screened", "power flows", lambda indices: indices)
    wrap("optimised", "recourse", lambda request: [request.contingency])

    if "rounds" in faults:
        from gridward.studies.scopf.search import ScopfSearch

        setattr(ScopfSearch, "has_time", property(lambda search: search.rounds < faults["rounds"]))
        setattr(ScopfSearch, "finish", lambda *_: None)

    if "pause" in faults:  # after the first checkpoint, until a signal comes
        from gridward.runtime.checkpoint import Checkpoint

        write = Checkpoint.write

        def pausing(*arguments):
            write(*arguments)
            setattr(Checkpoint, "write", write)
            print("paused", *(child.pid for child in active_children()), flush=True)
            while True:
                time.sleep(0.05)

        setattr(Checkpoint, "write", pausing)


if __name__ in ("__main__", "__mp_main__"):
    inject(json.loads(os.environ.get("FAULTS", "{}")))
if __name__ == "__main__":
    from gridward.cli.main import main

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    main()
