"""Holds one base point in the kernels' layout, and runs attempts on batches of its events."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridward.ac.flow import layout
from gridward.ac.flow.batch import NO_NOTES, blank_notes, join_notes
from gridward.ac.flow.layout import Grid, Iterate, Notes, Outages, Records, Rows
from gridward.ac.flow.newton import solve_rows
from gridward.ac.flow.pattern import FlowPattern
from gridward.ac.flow.predictor import Predictor
from gridward.arrays import Bools, Floats, Ints
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.penalty import TOLERANCE, Pricing
from gridward.grid.state import State
from gridward.linalg import block_lu
from gridward.linalg.block_lu import Factors
from gridward.parallel.scheduler import PerThread

# Continuation gives up when it cannot get this much further.
_SHORTEST_STRIDE, _SHORTEST_CAREFUL_STRIDE = 1 / 8, 1 / 32
# Mismatches of the starting point below this are not worth easing in.
_NOISE = 1e-4


@dataclass(frozen=True)
class Settings:
    """What one attempt solves for, and how. `layout.SETTINGS` explains the fields."""

    tol: float
    total_tol: float = np.inf
    balancing: bool = True
    switching: bool = True
    repairing: bool = False
    careful: bool = False
    eager: bool = False
    predicted: bool = False


@dataclass(eq=False)
class Job:
    """Rows being solved. Each attempt reads a row's start and notes, and overwrites them."""

    rows: Rows
    notes: list[Records]

    @property
    def states(self) -> State:
        return State(self.rows.vm, self.rows.va, self.rows.switched_b, self.rows.p, self.rows.q)

    @property
    def converged(self) -> Bools:
        return self.rows.outcomes["converged"]


class Engine:
    """`base.vm` is where every solve starts; `set_points` are what regulating units hold."""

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
        self.pattern, self.base, self.contingency_set = pattern, base, contingency_set
        self.buses = _bus_records(pattern, base, set_points)
        self.units = _unit_records(pattern, base, regulates, q_limited, saturation)
        self._regulating = np.unique(self.units["bus"][self.units["regulates"]])
        self._tiers = Pricing.of(pattern.network, 1).widths[:2]
        lists = contingency_set.opened, contingency_set.removed, contingency_set.separated
        offsets = np.cumsum([0, *(len(ragged.items) for ragged in lists[:-1])])
        self._outages = Outages(
            np.array([ragged.start for ragged in lists], np.int64) + offsets[:, None],
            np.concatenate([ragged.items for ragged in lists]).astype(np.int64),
            np.array(contingency_set.group, np.int64),
            np.array(contingency_set.origin, np.int64),
            np.ascontiguousarray(contingency_set.participation, np.float64),
            goes_dark=len(contingency_set.de_energised.items) > 0,
        )
        self._workspace = PerThread(self._new_workspace)

    def job(self, indices: Ints) -> Job:
        """Room for these events, with no starting points yet."""
        if len(indices) and not 0 <= indices.min() <= indices.max() < len(self.contingency_set):
            raise IndexError("there is no such event")
        count = len(indices)
        outcomes = np.zeros(count, layout.OUTCOME)
        outcomes["contingency"] = indices
        by_bus, by_unit = (
            np.empty((3, count, len(self.buses))),
            np.empty((2, count, len(self.units))),
        )
        rows = Rows._make([outcomes, *by_bus, *by_unit, np.zeros(count, bool)])
        return Job(rows, [NO_NOTES] * count)

    def start_at_base(self, job: Job, which: Ints) -> None:
        job.rows.vm[which], job.rows.va[which] = self.base.vm, self.base.va
        job.rows.outcomes["delta"][which] = 0.0

    def start_predicted(self, job: Job, tol: float, predictor: Predictor | None = None) -> None:
        """Start every row from the shared factorisation's solution, or else from the base."""
        (predictor or self._predictor).run(self._workspace.get()[0], job.rows, tol)
        self.start_at_base(job, np.flatnonzero(~job.rows.wanted))

    def predictor(self, holding: Ints) -> Predictor:
        """One in which these buses hold their voltage whatever it takes."""
        workspace = grid, _, _ = self._new_workspace()
        unlimited = np.isin(self.pattern.network.generators.bus, holding)
        limited = bool(self.units["q_limited"].any())
        held = np.isin(grid.regulating, grid.units["bus"][unlimited])
        return Predictor(self.pattern, self.base, self._outages, workspace, limited, held)

    def attempt(self, job: Job, which: Ints, settings: Settings) -> Ints:
        """Solve these rows. Returns those that did not converge."""
        if not len(which):
            return which
        rows, pattern = job.rows, self.pattern
        rows.wanted[:] = False
        rows.wanted[which] = True
        options = np.zeros(1, layout.SETTINGS)
        for name, value in vars(settings).items():
            options[name] = value
        # Where nothing is priced, a shortfall stays in one place.
        tiers = self._tiers if settings.repairing else (np.inf, np.inf)
        options["first_tier"], options["second_tier"] = tiers
        parts = [
            n if wanted else NO_NOTES for n, wanted in zip(job.notes, rows.wanted, strict=True)
        ]
        given = Notes(np.cumsum([0, *map(len, parts)], dtype=np.int64), join_notes(parts))
        room = np.empty(len(which) * len(self.buses), layout.NOTE)
        found = Notes(np.zeros(len(parts) + 1, np.int64), room)
        tables = pattern.structure, pattern.topology, self._outages, options
        solve_rows(*tables, *self._workspace.get(), rows, given, found)
        written = join_notes([room[: found.start[-1]]])
        for row in which.tolist():
            job.notes[row] = written[found.start[row] : found.start[row + 1]]
        return which[~job.converged[which]]

    def ease_in(self, job: Job, row: int, settings: Settings, shortest: float = 0.0) -> float:
        """Continuation: book the starting point's mismatches, and release them by degrees.

        Returns the share released. The row holds that solution, unless the share is zero.
        """
        rows, which = job.rows, np.array([row])
        outcome, everywhere = rows.outcomes[row], np.arange(len(self.buses))
        asked = blank_notes(everywhere, self.base.switched_b)
        asked[job.notes[row]["bus"]] = job.notes[row]
        start = self.respond_naively(outcome["contingency"], outcome["delta"])
        start = State(rows.vm[row], rows.va[row], asked["b"], start.p, start.q)
        excess = (
            self.pattern.mismatch(start, self.contingency_set.opened[outcome["contingency"]])
            - asked["balance_slack"]
        )
        excess[np.abs(excess) < _NOISE] = 0

        reached, stride, notes = 0.0, 0.5, job.notes[row]
        good = rows.vm[row].copy(), rows.va[row].copy(), outcome["delta"]

        def solve_for(share: float) -> bool:
            rows.vm[row], rows.va[row], outcome["delta"] = good
            job.notes[row] = blank_notes(everywhere, self.base.switched_b)
            job.notes[row][notes["bus"]] = notes
            job.notes[row]["balance_slack"] = asked["balance_slack"] + (1 - share) * excess
            return not len(self.attempt(job, which, settings))

        shortest = shortest or (_SHORTEST_CAREFUL_STRIDE if settings.careful else _SHORTEST_STRIDE)
        while reached < 1 and stride >= shortest:
            if solve_for(reached + stride):
                reached, notes = reached + stride, job.notes[row]
                good = rows.vm[row].copy(), rows.va[row].copy(), outcome["delta"]
                stride = min(stride, 1 - reached)
            else:
                stride /= 2
        return reached if reached == 1 or (reached > 0 and solve_for(reached)) else 0.0

    def respond_naively(self, contingency: int, delta: float) -> State:
        """The base state, but with the event's real outputs and without its removed units."""
        units, alpha = (
            self.units,
            self.contingency_set.participation[self.contingency_set.group[contingency]],
        )
        moved = np.clip(units["p"] + alpha * delta, units["p_min"], units["p_max"])
        p, q = np.where(alpha != 0, moved, units["p"]), units["q"].copy()
        p[self.contingency_set.removed[contingency]] = q[
            self.contingency_set.removed[contingency]
        ] = 0.0
        return State(self.base.vm, self.base.va, self.base.switched_b, p, q)

    def _new_workspace(self) -> tuple[Grid, Iterate, Factors]:
        n = len(self.buses)
        islands = len(self.pattern.topology.references)
        grid = Grid(
            buses=self.buses.copy(),
            edges=self.pattern.edges.copy(),
            units=self.units.copy(),
            responders=np.zeros(len(self.units), layout.RESPONDER),
            pieces=np.zeros(
                islands + self.contingency_set.separated.sizes.max(initial=0), layout.PIECE
            ),
            tally=np.zeros(1, layout.TALLY),
            queue=np.zeros(n, np.uint32),
            regulating=self._regulating,
            base_b=np.array(self.base.switched_b, np.float64),
        )
        complexes = (np.zeros(n, np.complex128) for _ in range(4))
        loads = self.pattern.current_loads.copy()
        x = Iterate._make([*np.ones((3, n)), *complexes, *np.zeros((2, 2 * n)), loads])
        return grid, x, block_lu.allocate(self.pattern.structure)

    @cached_property
    def _predictor(self) -> Predictor:
        return self.predictor(np.empty(0, np.int64))


def _bus_records(pattern: FlowPattern, base: State, set_points: Floats) -> Records:
    buses = pattern.network.buses
    low, high = buses.emergency_vm_min, buses.emergency_vm_max
    # A set point that is out of bounds by mere rounding is left alone.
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
    records["admittance"] = pattern.own_admittance
    for name, column in columns.items():
        records[name] = column[pattern.order]
    return records


def _unit_records(
    pattern: FlowPattern, base: State, regulates: Bools, q_limited: Bools, saturation: bool
) -> Records:
    units = pattern.network.generators
    no_range = regulates & (units.q_max <= units.q_min) & q_limited
    records = np.zeros(len(units), layout.UNIT)
    records["bus"], records["running"] = pattern.topology.place[units.bus], True
    records["regulates"], records["q_limited"] = regulates & ~no_range, q_limited
    records["p"], records["q"] = base.p, np.where(no_range, units.q_min, base.q)
    records["p_min"] = units.p_min if saturation else -np.inf
    records["p_max"] = units.p_max if saturation else np.inf
    records["q_min"], records["q_max"] = units.q_min, units.q_max
    return records
