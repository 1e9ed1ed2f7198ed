"""Power flows that start the blocks, and that screen the contingencies which have none."""

from collections.abc import Iterator

from gridward.ac.flow import FlowStatus, OutageSolver, StateBatch
from gridward.arrays import Ints
from gridward.contingency.problem import ScopfProblem
from gridward.grid.state import State
from gridward.parallel.context import Shared
from gridward.runtime.batches import in_batches


def flows(
    problem: ScopfProblem, base: State, indices: Ints, *, limited: bool
) -> Iterator[StateBatch]:
    """A finite state for each, until time runs out.

    Unless `limited`, generator buses hold their voltages and responders follow, whatever it takes.
    """
    if not len(indices):
        return
    solver = Shared(_solver, problem.shared, base, limited)
    done = in_batches(
        problem.run,
        problem.contingency_set.labels,
        _solved,
        indices,
        solver.get().batch_size,
        solver,
        limited,
        kind="power flows",
        deadline=problem.run.deadline,
        in_order=True,
        fallback=lambda some: [solver.get().unchanged(some)],
    )
    with problem.phases("power flows"):
        for _, batches in done:
            yield from batches


def _solver(problem: ScopfProblem, base: State, limited: bool) -> OutageSolver:
    seen = problem.flow_pattern, base, problem.contingency_set
    return OutageSolver(*seen, q_limits=limited, saturation=limited)


def _solved(solver: OutageSolver, limited: bool, some: Ints) -> list[StateBatch]:
    batch = solver.valid_states(some) if limited else solver.respond(some)
    is_lost = batch.status == FlowStatus.DIVERGED
    if not is_lost.any():
        return [batch]
    rest = [] if is_lost.all() else _solved(solver, limited, some[~is_lost])
    return [solver.unchanged(some[is_lost]), *rest]
