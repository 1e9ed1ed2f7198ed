"""Newton's method with active sets, for one event after another.

The Jacobian is factored at the starting point, and again only when convergence slows. In between,
a bus that switches changes one diagonal entry, and only its path to the root is refactored. The
plain response is found first; the repair then pins voltages and moves shunts.
"""

import numpy as np

from gridward.ac.flow import equations, shunts, switching, transfer
from gridward.ac.flow.balance import rebalance
from gridward.ac.flow.layout import Grid, Iterate, Notes, Outages, Records, Rows, Topology
from gridward.ac.flow.linking import entry
from gridward.linalg import block_lu
from gridward.linalg.block_lu import STIFF, Factors, Structure

# Residuals below which reactive outputs and voltages are good enough to switch on.
_SWITCH_BELOW = 0.05
_SETTLED_BELOW = 1e-5
# A step that leaves more of the residual than this calls for a fresh Jacobian.
_SLOW = 0.05
# Steps without halving the residual, and steps in all.
_PATIENCE, _CAREFUL_PATIENCE = 4, 12
_MOST_STEPS, _MOST_CAREFUL_STEPS = 80, 400
_SHUNT_ROUNDS = 8
# Shunts move once the residual is this small a share of the pinned buses' mismatches.
_ROUGHLY = 0.05


@entry
def solve_rows(
    structure: Structure,
    topology: Topology,
    outages: Outages,
    settings: Records,
    grid: Grid,
    x: Iterate,
    factors: Factors,
    rows: Rows,
    given: Notes,
    found: Notes,
) -> None:
    """Solve the wanted rows from their starting points and `given` notes."""
    options, tally = settings[0], grid.tally[0]
    buses, edges, pieces = grid.buses, grid.edges, grid.pieces
    held, dirty, lower, upper = factors.held, factors.dirty, factors.lower, factors.upper
    near, incident = topology.neighbour_start, topology.neighbour_edges
    careful, tol = options.careful, options.tol
    switch_below = _SETTLED_BELOW if careful and not options.eager else _SWITCH_BELOW
    most_dv = 0.05 if options.eager else 0.1 if careful else 0.25
    most_angle = 0.4 if careful else 1.0

    for row in range(len(rows.outcomes)):
        found.start[row + 1] = found.start[row]
        if not rows.wanted[row]:
            continue
        outcome = rows.outcomes[row]
        contingency = outcome.contingency
        transfer.apply_event(topology, outages, contingency, grid, x)
        transfer.find_pieces(topology, outages, contingency, grid)
        alpha = outages.participation[outages.group[contingency]]
        notes = given.items[given.start[row] : given.start[row + 1]]
        transfer.load_start(
            topology.place, alpha, rows, row, notes, grid, x, held, dirty, options.predicted
        )

        outcome.converged = False
        pinning, factored = options.eager, False
        before = best = least_booked = np.inf
        idle = retreats = 0
        shunt_rounds = _SHUNT_ROUNDS if options.repairing else 0
        for _ in range(_MOST_CAREFUL_STEPS if careful else _MOST_STEPS):
            equations.evaluate(edges, x)
            for k in range(0 if options.balancing else tally.pieces):
                i = pieces[k].reference
                if i >= 0:
                    x.supply[i] = complex(x.outflow[i].real, x.supply[i].imag)
            largest, total = equations.residuals(x, held)
            idle = 0 if total < 0.5 * best else idle + 1
            best = min(best, total)
            if not total < np.inf or idle > (_CAREFUL_PATIENCE if careful else _PATIENCE):
                break
            # Rounding can keep the sum over a large grid above its tolerance.
            solved = largest <= tol and (total <= options.total_tol or idle > 0)
            slow = total > _SLOW * before and largest > tol

            moved = 0
            if options.switching and (largest < switch_below or solved):
                moved = switching.switch_units(grid, x, held, dirty, settings)
                unsettled = largest
                if moved:
                    unsettled, total = equations.residuals(x, held)
                    # Units that were a hair beyond a limit need no step. A voltage to move does.
                    still_solved = unsettled <= min(tol, 1e-6) and total <= options.total_tol
                    if solved and still_solved and not careful:
                        moved = 0
                if options.repairing and not pinning and unsettled <= max(_SETTLED_BELOW, tol):
                    switching.note_free_voltages(buses, x)
                    pinning = True
            repinned = 0
            if pinning and (largest < switch_below or solved or options.eager):
                release_above = 0.01 * tol if largest < switch_below else np.inf
                repinned = switching.switch_pins(
                    grid, x, held, dirty, near, incident, release_above
                )
            moved += repinned
            if tally.stuck and not careful:
                break

            balance_slack = 0.0
            if shunt_rounds and pinning and not repinned:
                balance_slack = shunts.pinned_mismatch(buses, x, tol)
                if not (largest < _ROUGHLY * balance_slack or (solved and not moved)):
                    balance_slack = 0.0
                elif balance_slack >= least_booked:  # try a shorter move, and then none
                    shunts.retreat(buses, x, 0.0 if retreats else 0.3)
                    shunt_rounds = 0 if retreats else shunt_rounds
                    retreats, balance_slack, moved = retreats + 1, 0.0, 1
            if solved and not moved and not balance_slack:
                outcome.converged = True
                break

            fresh = careful or slow or not factored
            if fresh:
                equations.linearise(edges, x, factors.diagonal, factors.couplings)
                for i in range(len(dirty)):
                    dirty[i] = True
                outcome.factorisations += 1
                factored = True
            block_lu.factor(structure, factors)
            if fresh and options.balancing:
                for i in range(len(x.weight)):
                    x.weight[i] = 0.0
                for k in range(tally.pieces):
                    if pieces[k].reference >= 0:
                        x.weight[2 * pieces[k].reference] = STIFF
                block_lu.solve_transposed(structure.start, structure.rows, lower, upper, x.weight)
            if balance_slack:
                shunts.seed_derivative(buses, x, tol)
                block_lu.solve_transposed(structure.start, structure.rows, lower, upper, x.step)
                least_booked, retreats, moved = balance_slack, 0, 1
                any_left = shunts.move_shunts(grid, x, held, near, incident)
                shunt_rounds = shunt_rounds - 1 if any_left else 0
            if moved:
                largest, total = equations.residuals(x, held)
                best = best if options.eager and largest > switch_below else np.inf
            before = total

            if options.balancing:
                rebalance(grid, x, near, incident, settings)
            equations.aim_at_targets(x, held)
            block_lu.solve(structure.start, structure.rows, lower, upper, x.step)
            equations.advance(edges, x, held, most_dv, most_angle)
            outcome.iterations += 1

        written = found.items[found.start[row] :]
        found.start[row + 1] += transfer.store_state(
            topology, grid, x, rows, row, written, options.repairing
        )
        transfer.undo_event(topology.branches, outages, contingency, grid)
