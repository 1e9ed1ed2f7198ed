"""Starting points for Newton's method, from one factorisation of the base-case Jacobian.

This module sets up what the kernels of `lanes` need: the factors that all threads share, and each
thread's workspace.
"""

import numpy as np

from gridward.ac.flow.balance import LOSS_FACTOR_RANGE
from gridward.ac.flow.jacobian import evaluate_and_assemble
from gridward.ac.flow.lane_factors import single_factors
from gridward.ac.flow.lane_limits import (
    LONGEST_COLUMN,
    LaneControls,
    ReducedJacobian,
    reduce_jacobian,
)
from gridward.ac.flow.lane_response import LaneResponse
from gridward.ac.flow.lanes import (
    LANE,
    AdmittanceRows,
    LaneResiduals,
    LaneVoltages,
    LaneWorkspace,
    SharedBase,
    predict,
)
from gridward.ac.flow.layout import (
    BatchRows,
    ContingencyArrays,
    FlowIterate,
    OrderedTopology,
    Records,
    WorkingGrid,
)
from gridward.ac.flow.low_rank import FactoredBase, LowRankCorrections
from gridward.ac.flow.pattern import FlowPattern
from gridward.arrays import Bools, Complexes, Singles
from gridward.grid.state import State
from gridward.linalg import block_lu
from gridward.linalg.block_ldl import aligned_zeros
from gridward.linalg.block_lu import STIFF, WIDTH, LuFactors
from gridward.linalg.simd import LANES
from gridward.parallel.scheduler import PerThread


class Predictor:
    """Solves contingencies approximately by the chord method. Threads may share it.

    It keeps `x` and `factors`, which must be unused, as must `grid`. `unlimited` marks those of
    `grid.regulating` that stay PV whatever their reactive limits.
    """

    def __init__(
        self,
        pattern: FlowPattern,
        base: State,
        contingencies: ContingencyArrays,
        grid: WorkingGrid,
        x: FlowIterate,
        factors: LuFactors,
        *,
        q_limits: bool,
        unlimited: Bools,
    ) -> None:
        buses, units, n = grid.buses, grid.units, len(grid.buses)
        structure, topology = pattern.structure, pattern.topology
        self._pattern, self._contingencies = pattern, contingencies
        x.vm[:], x.va[:] = base.vm[pattern.order], base.va[pattern.order]
        x.y_self[:] = grid.base_y_self
        p, q = (np.bincount(units["bus"], units[name], n) for name in ("p", "q"))
        x.injection[:] = p + 1j * q - grid.load
        evaluate_and_assemble(grid.edges, x, factors.diagonal, factors.couplings)

        # Every regulated bus is PV. So is the reference of an island that has none.
        island, held = int(np.bincount(buses["island"]).argmax()), factors.held.reshape(n, 2)
        reference = int(topology.references[island])
        held[topology.references, 0] = held[grid.regulating, 1] = True
        held[np.delete(topology.references, buses["island"][grid.regulating]), 1] = True
        block_lu.factor(structure, factors)
        x.loss_factors[2 * reference] = STIFF
        block_lu.solve_transposed(
            structure.start, structure.rows, factors.lower, factors.upper, x.loss_factors
        )
        is_equation = np.where(held.ravel(), 0.0, 1.0)
        is_equation[2 * reference] = 1.0  # δ makes it hold

        limited_buses = len(grid.regulating) if q_limits else 0
        every_bus = np.arange(n, dtype=np.uint32)
        reduced = ReducedJacobian(
            diagonal=np.zeros(limited_buses),
            at_reference=np.zeros(limited_buses),
            start=np.zeros(limited_buses + 1, np.uint32),
            rows=np.empty(limited_buses * LONGEST_COLUMN, np.uint32),
            values=np.empty(limited_buses * LONGEST_COLUMN, np.float32),
        )
        if limited_buses:
            wide = aligned_zeros(2 * WIDTH * n)
            reduce_jacobian(
                structure, topology, grid, x, factors, reference, every_bus, wide, reduced
            )
            reduced.diagonal[unlimited] = 0.0
        singles, at_units = single_factors(structure, factors), x.loss_factors[2 * units["bus"]]
        # The loss factors of held rows are of the order of 1/STIFF, and too small for singles.
        loss_factors = np.where(np.abs(x.loss_factors) > 1e-18, x.loss_factors, 0.0)
        self._shared = SharedBase(
            island=island,
            base=FactoredBase(
                x.vm, x.va, x.phasor, factors.lower, factors.upper, singles.row_scale
            ),
            factors=singles,
            reduced=reduced,
            admittance=_admittance_rows(topology, grid.edges, x.y_self),
            injection=x.injection,
            is_equation=is_equation.astype(np.float32),
            loss_factors=loss_factors.astype(np.float32),
            unit_loss_factors=np.where(at_units != 0, at_units.clip(*LOSS_FACTOR_RANGE), 0.0),
            position=buses["position"].copy(),
            current_loads=x.current_loads,
        )
        unit_count = len(units)
        self._workspace = PerThread(
            lambda: _new_workspace(n, unit_count, limited_buses, structure.longest_path)
        )

    def run(self, grid: WorkingGrid, rows: BatchRows, tol: float) -> None:
        """Write starting points into `rows`, and mark those that got one in `rows.selected`."""
        rows.selected[:] = False
        structure, topology = self._pattern.structure, self._pattern.topology
        work = self._workspace.get()
        predict(
            structure, topology, self._contingencies, self._shared, grid, work, rows, float(tol)
        )


def _admittance_rows(
    topology: OrderedTopology, edges: Records, diagonal: Complexes
) -> AdmittanceRows:
    start, incident = topology.neighbour_start, topology.neighbour_edges
    low, high = edges["low"][incident], edges["high"][incident]
    is_low = low == np.repeat(np.arange(len(diagonal)), np.diff(start))
    values = np.where(is_low, edges["y_low"][incident], edges["y_high"][incident])
    return AdmittanceRows(diagonal, start, np.where(is_low, high, low), values)


def _singles(count: int) -> Singles:
    """Zeros, for an even `count`, that begin on a cache line."""
    return aligned_zeros(count // 2).view(np.float32)


def _new_workspace(buses: int, units: int, limited_buses: int, longest_path: int) -> LaneWorkspace:
    corrections = LowRankCorrections(
        lengths=np.zeros(LANES, np.int64),
        paths=np.zeros((LANES, longest_path), np.uint32),
        columns=np.zeros((LANES, 2, 8 * longest_path)),
        small=np.zeros((LANES, 4, 12)),
        scratch=aligned_zeros(2 * WIDTH * buses),
        sums=np.zeros(2 * WIDTH),
    )
    controls = LaneControls(
        low=aligned_zeros(LANES * limited_buses),
        high=aligned_zeros(LANES * limited_buses),
        room_below=_singles(LANES * limited_buses),
        room_above=_singles(LANES * limited_buses),
        added_q=_singles(LANES * limited_buses),
        rise=_singles(LANES * limited_buses),
        move=_singles(LANES * limited_buses),
    )
    return LaneWorkspace(
        lanes=np.zeros(LANES, LANE),
        voltages=LaneVoltages(
            vm=aligned_zeros(LANES * buses),
            va=aligned_zeros(LANES * buses),
            real=aligned_zeros(LANES * buses),
            imaginary=aligned_zeros(LANES * buses),
        ),
        residuals=LaneResiduals(
            extra=aligned_zeros(2 * LANES * buses),
            has_extra=np.zeros(buses, bool),
            rhs=_singles(2 * LANES * buses),
        ),
        corrections=corrections,
        controls=controls,
        response=LaneResponse(
            alpha=aligned_zeros(LANES * units),
            p=aligned_zeros(LANES * units),
            delta=np.zeros(LANES),
            unmet=np.zeros(LANES),
        ),
        has_limits=np.zeros(LANES),
        squares=np.zeros(LANES),
        need=np.zeros(LANES),
        leaving=np.zeros(LANES, np.int64),
    )
