"""A user's script under `mpiexec`. The argument names the part to run; it prints JSON."""

import json
import sys

from faulty import strike, time_lost_to_compiling

import gridward
from gridward.parallel import mpi
from gridward.parallel.context import Shared
from gridward.parallel.scheduler import Scheduler


class Counted:
    """Counts how often it has come to this process."""

    arrivals = 0

    def __reduce__(self):
        return arrive, ()


def arrive():
    Counted.arrivals += 1
    return Counted()


def arrivals(context, _):
    return Counted.arrivals


def failing_on(communicator, guilty, share):
    strike("raise" if communicator.rank == guilty else None)
    return communicator.allreduce(share)


def studies():
    few = {"outages": [3, 34, 35], "mpi": True}
    found = {
        "surrogate": gridward.scopf("example", rules="go", method="surrogate", mpi=True),
        "auto": gridward.scopf("example", **few),
        "schur": gridward.scopf("example", method="schur", **few),
        "hard": gridward.scopf("example", hard=True, response="slack", **few),
    }
    report = {name: result.objective for name, result in found.items()}
    report["workers"] = sorted(set(found["surrogate"].table("timeline").worker))
    report["n1"] = gridward.n1("example", mpi=True).outages.to_json()
    with Scheduler.on("mpi", task_timeout=1e5) as scheduler:
        counts = scheduler.map(arrivals, range(20), Shared.of(Counted()))
        report["arrivals"] = sorted({count for _, count in counts})
        list(scheduler.map(strike, ["raise", "hang", None], fallback=str, in_order=True))
        report["failures"] = sorted(f"{f.fault} {f.then}" for f in scheduler.failures)
        report["sum"] = scheduler.run_collective(failing_on, [1, 2, 3], None)
    print(json.dumps(report))


def compiling():
    with Scheduler.on("mpi") as scheduler:
        print(json.dumps(time_lost_to_compiling(scheduler)))


def error_on(rank):
    mpi.CLOSING_S = 0.1
    Scheduler.on("mpi").run_collective(failing_on, [1, 2], int(rank))


def fault(name):
    mpi.MpiEngine.allowance = mpi.LEAVING_S = 0.1
    list(Scheduler.on("mpi", task_timeout=0.1).map(strike, [name], fallback=str))


globals()[sys.argv[1]](*sys.argv[2:])
