"""Power flows that start the blocks, and that screen the contingencies which have none."""

from collections.abc import Iterator

from gridward.ac.flow import Batch, OutageSolver, Status
from gridward.arrays import Ints
from gridward.grid.network import State
from gridward.parallel.scheduler import chunks, schedule
from gridward.studies.scopf.setting import Setting


def flows(setting: Setting, base: State, indices: Ints, *, limited: bool) -> Iterator[Batch]:
    """A finite state for each, until time runs out.

    Unless `limited`, generator buses hold their voltages and responders follow, whatever it takes.
    """
    if not len(indices):
        return
    seen = setting.flow_pattern, base, setting.events
    solver = OutageSolver(*seen, q_limits=limited, saturation=limited)

    def work(some: Ints) -> list[Batch]:
        batch = solver.valid_states(some) if limited else solver.respond(some)
        is_lost = batch.status == Status.DIVERGED
        if not is_lost.any():
            return [batch]
        return [solver.unchanged(some[is_lost]), *([] if is_lost.all() else work(some[~is_lost]))]

    run, tasks = setting.run, chunks(indices, solver.batch_size)
    done = schedule(work, tasks, workers=run.workers, deadline=run.deadline, in_order=True)
    with setting.phases("power flows"):
        for _, batches in done:
            yield from batches
