"""Newton's method with PV/PQ switching, for one contingency after another.

With x the angles and voltages, f(x, δ) the residuals of `equations` and J the matrix of
`jacobian`, each iteration

1. evaluates f;
2. near a solution, switches buses between modes (`switching`) and moves shunts (`shunts`);
3. chooses the droop signal δ so that real power will balance after the step (`balance`);
4. solves J·dx = f, and takes that step or a part of it.

J is factored at the starting point, and again only when convergence slows. In between, a bus that
switches changes one diagonal entry, and only its path to the root of the elimination tree is
refactored. The plain response is found first. The *repair*, where it is asked for, then pins the
voltages that are out of bounds and moves switched shunts to relieve them.
"""

import numpy as np

from gridward.ac.flow import equations, jacobian, shunts, switching, workspace
from gridward.ac.flow.balance import rebalance
from gridward.ac.flow.layout import (
    SEPARATED,
    BatchRows,
    BusOverrides,
    ContingencyArrays,
    FlowIterate,
    OrderedTopology,
    Records,
    WorkingGrid,
)
from gridward.ac.flow.linking import entry
from gridward.linalg import block_lu
from gridward.linalg.block_lu import STIFF, LuFactors, LuStructure

# Buses switch only while the largest residual is below this, since reactive outputs and voltages
# mean little before. A damped solve, and the start of the repair, wait for the second value.
_SWITCH_BELOW = 0.05
_SETTLED_BELOW = 1e-5
# A step that leaves more than this share of the residual calls for a new Jacobian.
_SLOW = 0.05
# A solve is given up after so many steps that do not halve the residual, or so many in all.
_PATIENCE, _DAMPED_PATIENCE = 4, 12
_MOST_STEPS, _MOST_DAMPED_STEPS = 80, 400
_SHUNT_ROUNDS = 8
# Shunts move once the largest residual is below this share of the pinned buses' reactive slack,
# which is then known well enough.
_MOVE_SHUNTS_BELOW = 0.05


@entry
def solve_rows(
    structure: LuStructure,
    topology: OrderedTopology,
    contingencies: ContingencyArrays,
    settings: Records,
    grid: WorkingGrid,
    x: FlowIterate,
    factors: LuFactors,
    rows: BatchRows,
    initial: BusOverrides,
    final: BusOverrides,
) -> None:
    """Solve the selected rows from their starting points and `initial` overrides.

    Each row gets its state, whether or not it converged, and `final` gets its overrides.
    """
    options, scalars = settings[0], grid.scalars[0]
    buses, edges, components = grid.buses, grid.edges, grid.components
    held, dirty, lower, upper = factors.held, factors.dirty, factors.lower, factors.upper
    start, incident = topology.neighbour_start, topology.neighbour_edges
    damped, tol = options.damped, options.tol
    switch_below = _SETTLED_BELOW if damped and not options.pin_early else _SWITCH_BELOW
    most_dv = 0.05 if options.pin_early else 0.1 if damped else 0.25
    most_angle = 0.4 if damped else 1.0

    for row in range(len(rows.outcomes)):
        final.start[row + 1] = final.start[row]
        if not rows.selected[row]:
            continue
        outcome = rows.outcomes[row]
        contingency = outcome.contingency
        workspace.apply_contingency(topology, contingencies, contingency, grid, x)
        workspace.find_components(topology, contingencies, contingency, grid)
        workspace.set_current_loads(contingencies, contingency, buses, x.current_loads)
        alpha = contingencies.participation[contingencies.group[contingency]]
        overrides = initial.items[initial.start[row] : initial.start[row + 1]]
        first, end = (
            contingencies.starts[SEPARATED, contingency],
            contingencies.starts[SEPARATED, contingency + 1],
        )
        de_energised = contingencies.items[first : end if contingencies.de_energises else first]
        scalars.is_local &= not (options.repairing or options.pin_early)
        workspace.load_start(
            topology.place,
            alpha,
            de_energised,
            rows,
            row,
            overrides,
            grid,
            x,
            held,
            dirty,
            options.predicted,
        )

        outcome.converged = False
        pinning, factored = options.pin_early, False
        previous_total = best_total = least_pinned_slack = np.inf
        stalled_steps = backtracks = 0
        shunt_rounds = _SHUNT_ROUNDS if options.repairing else 0
        for _ in range(_MOST_DAMPED_STEPS if damped else _MOST_STEPS):
            # Evaluate. Without balancing, each reference bus is a slack and supplies what it needs.
            equations.evaluate(edges, x)
            for k in range(0 if options.balancing else scalars.component_count):
                i = components[k].reference
                if i >= 0:
                    x.injection[i] = complex(x.outflow[i].real, x.injection[i].imag)
            largest, total = equations.residuals(x, held)
            stalled_steps = 0 if total < 0.5 * best_total else stalled_steps + 1
            best_total = min(best_total, total)
            if not total < np.inf or stalled_steps > (_DAMPED_PATIENCE if damped else _PATIENCE):
                break
            # Rounding can keep the sum over a large grid above its tolerance.
            solved = largest <= tol and (total <= options.total_tol or stalled_steps > 0)
            slow = total > _SLOW * previous_total and largest > tol

            # Switch between PV and PQ.
            moved = 0
            if options.switching and (largest < switch_below or solved):
                moved = switching.switch_pv_pq(grid, x, held, dirty, settings)
                largest_after = largest
                if moved:
                    largest_after, total = equations.residuals(x, held)
                    # If the units were beyond their limits by less than the tolerance, the point
                    # is still a solution and needs no further step.
                    still_solved = largest_after <= min(tol, 1e-6) and total <= options.total_tol
                    if solved and still_solved and not damped:
                        moved = 0
                if options.repairing and not pinning and largest_after <= max(_SETTLED_BELOW, tol):
                    switching.record_unrepaired_voltages(buses, x)
                    pinning = True

            # Pin voltages at their bounds, and release those that no longer need it.
            repinned = 0
            if pinning and (largest < switch_below or solved or options.pin_early):
                release_above = 0.01 * tol if largest < switch_below else np.inf
                repinned = switching.switch_pins(
                    grid, x, held, dirty, start, incident, release_above
                )
            moved += repinned
            if scalars.cycling and not damped:
                break

            # Decide whether shunts are to move in this step: they are if `pinned_slack` is left
            # above zero. If their last move did not lower it, take back most of that, then all.
            pinned_slack = 0.0
            if shunt_rounds and pinning and not repinned:
                pinned_slack = shunts.total_pinned_slack(buses, x, tol)
                if not (largest < _MOVE_SHUNTS_BELOW * pinned_slack or (solved and not moved)):
                    pinned_slack = 0.0
                elif pinned_slack >= least_pinned_slack:
                    shunts.backtrack(buses, x, 0.0 if backtracks else 0.3)
                    shunt_rounds = 0 if backtracks else shunt_rounds
                    backtracks += 1
                    pinned_slack, moved = 0.0, 1
            if solved and not moved and not pinned_slack:
                outcome.converged = True
                break

            # Factor a new Jacobian, or only update the factors for the buses that switched.
            is_new = damped or slow or not factored
            if is_new:
                jacobian.assemble(edges, x, factors.diagonal, factors.couplings)
                for i in range(len(dirty)):
                    dirty[i] = True
                outcome.factorisations += 1
                factored = True
            block_lu.factor(structure, factors)
            if is_new and options.balancing:
                loss_factors = x.loss_factors
                for i in range(len(loss_factors)):
                    loss_factors[i] = 0.0
                for k in range(scalars.component_count):
                    if components[k].reference >= 0:
                        loss_factors[2 * components[k].reference] = STIFF
                block_lu.solve_transposed(
                    structure.start, structure.rows, lower, upper, loss_factors
                )

            # Move the shunts, by the sensitivities that one transposed solve gives.
            if pinned_slack:
                shunts.seed_sensitivities(buses, x, tol)
                block_lu.solve_transposed(structure.start, structure.rows, lower, upper, x.step)
                least_pinned_slack, backtracks, moved = pinned_slack, 0, 1
                any_moved = shunts.move_shunts(grid, x, held, start, incident)
                shunt_rounds = shunt_rounds - 1 if any_moved else 0
            if moved:
                # The equations have changed, so progress is measured afresh.
                largest, total = equations.residuals(x, held)
                best_total = best_total if options.pin_early and largest > switch_below else np.inf
            previous_total = total

            # Take the step.
            if options.balancing:
                rebalance(grid, x, start, incident, settings)
            equations.add_voltage_targets(x, held)
            block_lu.solve(structure.start, structure.rows, lower, upper, x.step)
            equations.take_step(edges, x, held, most_dv, most_angle)
            outcome.iterations += 1

        unused = final.items[final.start[row] :]
        final.start[row + 1] += workspace.store_state(
            topology, de_energised, grid, x, rows, row, unused, options.repairing
        )
        workspace.undo_contingency(topology, contingencies, contingency, grid)
