"""Newton's method on batches of contingencies: the Python side of `newton` and `predictor`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridward.ac.flow import layout
from gridward.ac.flow.batch import NO_OVERRIDES, join_overrides
from gridward.ac.flow.layout import (
    BatchRows,
    BusOverrides,
    ContingencyArrays,
    FlowIterate,
    Records,
    WorkingGrid,
)
from gridward.ac.flow.newton import solve_rows
from gridward.ac.flow.pattern import FlowPattern
from gridward.ac.flow.predictor import Predictor
from gridward.arrays import Bools, Floats, Ints
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.penalty import TOLERANCE, PenaltySchedule
from gridward.grid.state import State
from gridward.linalg import block_lu
from gridward.linalg.block_lu import LuFactors
from gridward.options import POWER_FLOW_TOLERANCE
from gridward.parallel.scheduler import PerThread

# Rounding alone leaves a bus a residual of up to about this times its entry on the diagonal of Y.
_ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True)
class NewtonSettings:
    """What one run of Newton's method solves for, and how."""

    tol: float  # on the largest residual
    total_tol: float = np.inf  # on the sum of the residuals
    balancing: bool = True  # δ and the shortfall are unknowns; otherwise the references are slacks
    switching: bool = True  # buses switch between PV and PQ at their reactive limits
    repairing: bool = False  # voltages are brought within their bounds, by pins and shunts
    damped: bool = False  # short steps, each with a new Jacobian; switching only between solutions
    pin_early: bool = False  # voltages are pinned from the first step, before they can collapse
    predicted: bool = False  # a bus that starts off its set point starts at a reactive limit


@dataclass(eq=False)
class PendingBatch:
    """Contingencies that are being solved.

    Each solve starts from a row's voltages, δ and bus overrides, and overwrites them.
    """

    rows: BatchRows
    overrides: list[Records]  # by row

    @property
    def states(self) -> State:
        """Views of the rows."""
        return State(self.rows.vm, self.rows.va, self.rows.switched_b, self.rows.p, self.rows.q)

    @property
    def converged(self) -> Bools:
        return self.rows.outcomes["converged"]


class BatchSolver:
    """One base point and its contingencies in the kernels' layout. Threads may share it.

    `set_points` is by bus. `regulates` and `q_limited` are by generator, and say which units hold
    their bus at its set point, and which stop at their reactive limits. Without `saturation`,
    responders run past their real limits.
    """

    def __init__(
        self,
        pattern: FlowPattern,
        base: State,
        contingency_set: ContingencySet,
        *,
        set_points: Floats,
        regulates: Bools,
        q_limited: Bools,
        saturation: bool,
    ) -> None:
        pattern.check(base)
        self.pattern, self.base, self.contingency_set = pattern, base, contingency_set
        self._buses = _bus_records(pattern, base, set_points)
        self._units = _unit_records(pattern, base, regulates, q_limited, saturation)
        self._regulating = np.unique(self._units["bus"][self._units["regulates"]])
        self._tiers = PenaltySchedule.of(pattern.network, 1).widths[:2]
        bus_changes, self._current_loads = _bus_change_records(pattern, contingency_set)
        self._contingencies = _contingency_arrays(contingency_set, bus_changes)
        # Beside a tiny impedance, rounding can exceed the default tolerance. All tolerances then
        # grow by that ratio. The verifier's own stays as it is.
        rounding = _ROUNDING * np.abs(pattern.y_self).max()
        self._tolerance_scale = max(1.0, rounding / POWER_FLOW_TOLERANCE)
        self._workspace = PerThread(self._new_workspace)

    def new_batch(self, indices: Ints) -> PendingBatch:
        """Room for these contingencies, with no starting points yet."""
        if len(indices) and not 0 <= indices.min() <= indices.max() < len(self.contingency_set):
            raise IndexError("there is no such contingency")
        count = len(indices)
        outcomes = np.zeros(count, layout.OUTCOME)
        outcomes["contingency"] = indices
        vm, va, switched_b = np.empty((3, count, len(self._buses)))
        p, q = np.empty((2, count, len(self._units)))
        rows = BatchRows(outcomes, vm, va, switched_b, p, q, selected=np.zeros(count, bool))
        return PendingBatch(rows, [NO_OVERRIDES] * count)

    def start_at_base(self, batch: PendingBatch, which: Ints) -> None:
        """Start these rows from the base point, with no overrides."""
        batch.rows.vm[which], batch.rows.va[which] = self.base.vm, self.base.va
        batch.rows.outcomes["delta"][which] = 0.0
        for row in which.tolist():
            batch.overrides[row] = NO_OVERRIDES

    def predicted_batch(
        self, indices: Ints, tol: float, predictor: Predictor | None = None
    ) -> PendingBatch:
        """A batch that starts from the predictor's solutions or, failing those, the base point."""
        batch, (grid, _, _) = self.new_batch(indices), self._workspace.get()
        (predictor or self._predictor).run(grid, batch.rows, tol * self._tolerance_scale)
        self.start_at_base(batch, np.flatnonzero(~batch.rows.selected))
        return batch

    def new_predictor(self, unlimited_buses: Ints) -> Predictor:
        """A predictor in which these buses stay PV, whatever reactive power that takes."""
        grid, x, factors = self._new_workspace()
        is_there = np.isin(self.pattern.network.generators.bus, unlimited_buses)
        return Predictor(
            self.pattern,
            self.base,
            self._contingencies,
            grid,
            x,
            factors,
            q_limits=bool(self._units["q_limited"].any()),
            unlimited=np.isin(grid.regulating, grid.units["bus"][is_there]),
        )

    def solve(self, batch: PendingBatch, which: Ints, settings: NewtonSettings) -> Ints:
        """Run Newton's method on these rows. Returns those that did not converge."""
        if not len(which):
            return which
        rows, pattern = batch.rows, self.pattern
        rows.selected[:] = False
        rows.selected[which] = True
        options = np.zeros(1, layout.SETTINGS)
        for name, value in vars(settings).items():
            options[name] = value
        options["tol"] *= self._tolerance_scale
        options["total_tol"] *= self._tolerance_scale
        # Only a repaired state pays for its slacks by tiers. Otherwise one bus takes the shortfall.
        tiers = self._tiers if settings.repairing else (np.inf, np.inf)
        options["first_tier"], options["second_tier"] = tiers
        by_row = [
            overrides if is_selected else NO_OVERRIDES
            for overrides, is_selected in zip(batch.overrides, rows.selected, strict=True)
        ]
        starts = np.cumsum([0, *map(len, by_row)], dtype=np.int64)
        initial = BusOverrides(starts, join_overrides(by_row))
        room = np.empty(len(which) * len(self._buses), layout.OVERRIDE)
        final = BusOverrides(np.zeros(len(by_row) + 1, np.int64), room)
        grid, x, factors = self._workspace.get()
        solve_rows(
            pattern.structure,
            pattern.topology,
            self._contingencies,
            options,
            grid,
            x,
            factors,
            rows,
            initial,
            final,
        )
        written = join_overrides([room[: final.start[-1]]])  # a copy, so that `room` can be freed
        for row in which.tolist():
            batch.overrides[row] = written[final.start[row] : final.start[row + 1]]
        return which[~batch.converged[which]]

    def outputs_after(self, contingency: int, delta: float) -> tuple[Floats, Floats]:
        """Each generator's p and q after a contingency, before any voltage control has acted."""
        units, contingency_set = self._units, self.contingency_set
        alpha = contingency_set.participation[contingency_set.group[contingency]]
        moved = np.clip(units["p"] + alpha * delta, units["p_min"], units["p_max"])
        p, q = np.where(alpha != 0, moved, units["p"]), units["q"].copy()
        removed = contingency_set.removed[contingency]
        p[removed] = q[removed] = 0.0
        return p, q

    def _new_workspace(self) -> tuple[WorkingGrid, FlowIterate, LuFactors]:
        n, islands = len(self._buses), len(self.pattern.topology.references)
        most_components = islands + self.contingency_set.separated.sizes.max(initial=0)
        grid = WorkingGrid(
            buses=self._buses.copy(),
            edges=self.pattern.edges.copy(),
            units=self._units.copy(),
            responders=np.zeros(len(self._units), layout.RESPONDER),
            components=np.zeros(most_components, layout.COMPONENT),
            scalars=np.zeros(1, layout.SCALARS),
            queue=np.zeros(n, np.uint32),
            regulating=self._regulating,
            base_b=np.array(self.base.switched_b, np.float64),
            base_y_self=self._buses["y_self"] + 1j * self._buses["base_b"],
            load=self._buses["load"].copy(),
        )
        x = layout.new_iterate(n, self._current_loads.copy())
        return grid, x, block_lu.allocate(self.pattern.structure)

    @cached_property
    def _predictor(self) -> Predictor:
        return self.new_predictor(np.empty(0, np.int64))


def _contingency_arrays(contingency_set: ContingencySet, bus_changes: Records) -> ContingencyArrays:
    lists = contingency_set.opened, contingency_set.removed, contingency_set.separated
    starts, offset = np.zeros((4, len(contingency_set) + 1), np.int64), 0
    for row, ragged in zip((layout.OPENED, layout.REMOVED, layout.SEPARATED), lists, strict=True):
        starts[row] = offset + ragged.start
        offset += len(ragged.items)
    if contingency_set.bus_changes is not None:
        starts[layout.CHANGED] = contingency_set.bus_changes.buses.start
    return ContingencyArrays(
        starts=starts,
        items=np.concatenate([ragged.items for ragged in lists]).astype(np.int64),
        bus_changes=bus_changes,
        group=np.array(contingency_set.group, np.int64),
        origin=np.array(contingency_set.origin, np.int64),
        participation=np.ascontiguousarray(contingency_set.participation, np.float64),
        de_energises=len(contingency_set.de_energised.items) > 0,
    )


def _bus_change_records(
    pattern: FlowPattern, contingency_set: ContingencySet
) -> tuple[Records, Records]:
    """The BUS_CHANGE records of all contingencies, and the CURRENT_LOAD records that they name."""
    changes = contingency_set.bus_changes
    if changes is None:
        return np.zeros(0, layout.BUS_CHANGE), pattern.current_loads
    buses = changes.buses.items
    # A bus whose current loads cancel in the base case needs a record once one of them is lost.
    has_record = pattern.current_by_bus != 0
    has_record[buses[changes.current != 0]] = True
    records = np.zeros(len(buses), layout.BUS_CHANGE)
    records["bus"] = pattern.topology.place[buses]
    records["current_load"] = np.searchsorted(np.flatnonzero(has_record), buses)
    records["power"] = changes.power
    records["current"] = changes.current
    records["admittance"] = changes.admittance
    return records, pattern.current_load_records(pattern.current_by_bus, has_record)


def _bus_records(pattern: FlowPattern, base: State, set_points: Floats) -> Records:
    buses = pattern.network.buses
    low, high = buses.emergency_vm_min, buses.emergency_vm_max
    # Where a set point is out of bounds by mere rounding, the bound gives way.
    barely = np.abs(set_points - np.clip(set_points, low, high)) <= TOLERANCE
    columns = {
        "load": buses.load_p + 1j * buses.load_q,
        "set_point": set_points,
        "v_min": np.where(barely, np.minimum(low, set_points), low),
        "v_max": np.where(barely, np.maximum(high, set_points), high),
        "b_min": buses.switched_b_min,
        "b_max": buses.switched_b_max,
        "base_b": base.switched_b,
        "position": np.arange(len(buses)),
        "island": buses.island,
        "may_reverse": pattern.may_reverse,
    }
    records = np.zeros(len(buses), layout.BUS)
    records["y_self"] = pattern.y_self
    for name, column in columns.items():
        records[name] = column[pattern.order]
    return records


def _unit_records(
    pattern: FlowPattern, base: State, regulates: Bools, q_limited: Bools, saturation: bool
) -> Records:
    units = pattern.network.generators
    no_range = regulates & (units.q_max <= units.q_min) & q_limited  # it cannot hold a voltage
    records = np.zeros(len(units), layout.UNIT)
    records["bus"], records["running"] = pattern.topology.place[units.bus], True
    records["regulates"], records["q_limited"] = regulates & ~no_range, q_limited
    records["p"], records["q"] = base.p, np.where(no_range, units.q_min, base.q)
    records["p_min"] = units.p_min if saturation else -np.inf
    records["p_max"] = units.p_max if saturation else np.inf
    records["q_min"], records["q_max"] = units.q_min, units.q_max
    return records
