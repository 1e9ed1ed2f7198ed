"""Sets up the shared factorisation of one base point, and each thread's lanes."""

import numpy as np

from gridward.ac.flow import layout
from gridward.ac.flow.lane_limits import LONGEST_COLUMN, Controls, Stiffness, reduce_jacobian
from gridward.ac.flow.lanes import LANE, Lanes, Shared, linearise_base, predict
from gridward.ac.flow.layout import Grid, Iterate, Outages, Rows
from gridward.ac.flow.low_rank import Corrections, Factored
from gridward.ac.flow.pattern import FlowPattern
from gridward.arrays import Bools
from gridward.grid.state import State
from gridward.linalg import block_lu
from gridward.linalg.block_ldl import aligned_zeros
from gridward.linalg.block_lu import LANES, STIFF, Factors
from gridward.parallel.scheduler import PerThread


class Predictor:
    """Takes over `workspace`, which must be fresh. `unsteered` is by regulated bus."""

    def __init__(
        self,
        pattern: FlowPattern,
        base: State,
        outages: Outages,
        workspace: tuple[Grid, Iterate, Factors],
        q_limits: bool,
        unsteered: Bools,
    ) -> None:
        grid, x, factors = workspace
        buses, units, n = grid.buses, grid.units, len(grid.buses)
        structure, topology = pattern.structure, pattern.topology
        x.vm[:], x.va[:] = base.vm[pattern.order], base.va[pattern.order]
        x.own[:] = buses["admittance"] + 1j * buses["base_b"]
        p, q = (np.bincount(units["bus"], units[name], n) for name in ("p", "q"))
        x.supply[:] = p + 1j * q - buses["load"]
        linearise_base(grid.edges, x, factors.diagonal, factors.couplings)

        island, held = int(np.bincount(buses["island"]).argmax()), factors.held.reshape(n, 2)
        reference = int(topology.references[island])
        held[topology.references, 0] = held[grid.regulating, 1] = True
        held[np.delete(topology.references, buses["island"][grid.regulating]), 1] = True
        block_lu.factor(structure, factors)
        x.weight[2 * reference] = STIFF
        block_lu.solve_transposed(
            structure.start, structure.rows, factors.lower, factors.upper, x.weight
        )
        counted = np.where(held.ravel(), 0.0, 1.0)
        counted[2 * reference] = 1.0

        steered, every_bus = len(grid.regulating) if q_limits else 0, np.arange(n, dtype=np.uint32)
        stiffness = Stiffness(
            diagonal=np.zeros(steered),
            slack=np.zeros(steered),
            start=np.zeros(steered + 1, np.uint32),
            rows=np.empty(steered * LONGEST_COLUMN, np.uint32),
            values=np.empty(steered * LONGEST_COLUMN),
        )
        if steered:
            wide = aligned_zeros(2 * LANES * n)
            reduce_jacobian(
                structure, topology, grid, x, factors, reference, every_bus, wide, stiffness
            )
            stiffness.diagonal[unsteered] = 0.0
        factored = Factored(x.vm, x.va, factors.lower, factors.upper)
        at_base = x.phasor, x.own, x.supply, counted, x.weight
        shared = Shared(island, factored, stiffness, *at_base, every_bus, x.current_loads)
        self._tables = structure, topology, outages, shared
        sizes = n, len(units), steered, structure.longest_path
        self._lanes = PerThread(lambda: _new_lanes(*sizes))

    def run(self, grid: Grid, rows: Rows, tol: float) -> None:
        """Afterwards, `rows.wanted` tells which rows have a starting point."""
        rows.wanted[:] = False
        predict(*self._tables, grid, self._lanes.get(), rows, float(tol))


def _new_lanes(buses: int, units: int, steered: int, longest_path: int) -> Lanes:
    corrections = Corrections(
        lengths=np.zeros(LANES, np.int64),
        paths=np.zeros((LANES, longest_path), np.uint32),
        columns=np.zeros((LANES, 2, 8 * longest_path)),
        small=np.zeros((LANES, 4, 12)),
        scratch=aligned_zeros(2 * LANES * buses),
        sums=np.zeros(2 * LANES),
    )
    by_control = (aligned_zeros(LANES * steered) for _ in range(5))
    vm, va, real, imaginary = (aligned_zeros(LANES * buses) for _ in range(4))
    return Lanes(
        np.zeros(LANES, LANE),
        vm,
        va,
        real,
        imaginary,
        step=aligned_zeros(2 * LANES * buses),
        corrections=corrections,
        controls=Controls._make([*by_control, np.zeros(3 * LANES)]),
        sums=np.zeros(2 * LANES),
        responders=np.zeros((LANES, units), layout.RESPONDER),
    )
