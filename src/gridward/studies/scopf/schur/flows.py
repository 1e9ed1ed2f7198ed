"""Power flows that start the blocks, and that screen the contingencies which have none."""

from collections.abc import Iterator

from gridward.ac.flow import FlowStatus, OutageSolver, StateBatch
from gridward.arrays import Ints
from gridward.contingency.problem import ScopfProblem
from gridward.grid.state import State
from gridward.parallel.context import Shared
from gridward.runtime.batches import in_batches


def power_flows(
    problem: ScopfProblem, base: State, indices: Ints, *, limited: bool
) -> Iterator[StateBatch]:
    """A finite state for each of these contingencies, until time runs out.

    Unless `limited`, generator buses hold their voltages and responders follow δ, beyond any limit.
    """
    if not len(indices):
        return
    solver = Shared(_solver, problem.shared, base, limited)
    done = in_batches(
        problem.run,
        problem.contingency_set.labels,
        _finite_states,
        indices,
        solver.get().batch_size,
        solver,
        limited,
        kind="power flows",
        budget=problem.run.budget,
        in_order=True,
        fallback=lambda some: [solver.get().unchanged(some)],
    )
    with problem.phases("power flows"):
        for _, batches in done:
            yield from batches


def _solver(problem: ScopfProblem, base: State, limited: bool) -> OutageSolver:
    return OutageSolver(
        problem.flow_pattern, base, problem.contingency_set, q_limits=limited, saturation=limited
    )


def _finite_states(solver: OutageSolver, limited: bool, some: Ints) -> list[StateBatch]:
    """Where the power flow diverges, the base state stands in for it."""
    batch = solver.valid_states(some) if limited else solver.respond(some)
    has_diverged = batch.status == FlowStatus.DIVERGED
    if not has_diverged.any():
        return [batch]
    rest = [] if has_diverged.all() else _finite_states(solver, limited, some[~has_diverged])
    return [solver.unchanged(some[has_diverged]), *rest]
