"""The power flow at a case's own set points."""

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import spsolve

from gridward.ac.flow.batch import NO_NOTES
from gridward.ac.flow.engine import Engine, Settings
from gridward.ac.flow.pattern import FlowPattern
from gridward.ac.flow.remote import RemoteControl
from gridward.ac.flow.slacks import slacks
from gridward.arrays import Bools, Floats, Ragged
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Branches, Network
from gridward.grid.network_change import Contingency
from gridward.grid.state import State

_ONLY = np.zeros(1, np.int64)
_MOST_REMOTE_ROUNDS = 20
_Origin = tuple[Floats, Floats]  # voltages and angles


@dataclass(frozen=True, eq=False)
class BaseFlow:
    state: State  # where it did not converge, the closest to balance that was seen
    converged: bool
    iterations: int
    # There is no solution within the reactive limits, so some units exceed theirs.
    beyond_q_limits: bool = False


def solve_base_case(
    pattern: FlowPattern, *, tol: float = 1e-8, q_limits: bool = True, deadline: float = math.inf
) -> BaseFlow:
    """Each island's reference bus is its slack.

    Where that is the end of a DC line, the other end follows it, one line further in each round.
    """
    network, iterations = pattern.network, 0
    lines, schedule = network.dc_lines, network.stored.p.copy()
    is_slack = np.isin(np.arange(len(schedule)), np.concatenate([*slacks(network).values()]))
    share = 1 - lines.relative_loss
    leads_from, leads_to = is_slack[lines.from_end], is_slack[lines.to_end] & (share != 0)
    for _ in range(np.count_nonzero(leads_from | leads_to) + 1):
        flow = _within_q_limits(pattern, schedule, q_limits, tol, deadline)
        iterations, p = iterations + flow.iterations, flow.state.p
        surplus = share * p[lines.from_end] + p[lines.to_end] + lines.fixed_loss
        if not flow.converged or (np.abs(surplus[leads_from | leads_to]) <= tol).all():
            return replace(flow, iterations=iterations)
        schedule[lines.to_end[leads_from]] -= surplus[leads_from]
        schedule[lines.from_end[leads_to]] -= surplus[leads_to] / share[leads_to]
    return replace(flow, converged=False, iterations=iterations)


def _within_q_limits(
    pattern: FlowPattern, p: Floats, q_limits: bool, tol: float, deadline: float
) -> BaseFlow:
    """If the reactive limits admit no solution, those of the reference buses are given up first."""
    network = pattern.network
    at_reference = network.buses.is_reference[network.generators.bus]
    limited = q_limits & ~(at_reference & network.unlimited_reference)
    flow = _solve(pattern, p, limited, tol, deadline)
    can_yield = (limited & at_reference).any() and time.monotonic() < deadline
    if can_yield and (flow.beyond_q_limits or not flow.converged):
        limited &= ~at_reference
        second = _solve(pattern, p, limited, tol, deadline)
        if second.converged:
            iterations = flow.iterations + second.iterations
            return replace(second, iterations=iterations, beyond_q_limits=True)
    return flow


def _solve(
    pattern: FlowPattern, p: Floats, limited: Bools, tol: float, deadline: float
) -> BaseFlow:
    """Units hold their own bus, at a voltage that is moved until any remote bus has its own."""
    network = pattern.network
    units, stored = network.generators, network.stored
    start = replace(stored, p=p, vm=np.where(stored.vm > 0.1, stored.vm, 1.0))
    set_points, regulates = start.vm.copy(), np.isfinite(units.vm_set)
    set_points[units.bus[regulates]] = units.vm_set[regulates]
    if units.held_bus is None:
        return _Search(pattern, limited, tol, start, set_points).run(deadline)

    control, iterations = RemoteControl(network, limited), 0
    set_points = control.first_set_points(set_points, start.vm)
    for _ in range(_MOST_REMOTE_ROUNDS):
        flow = _Search(pattern, limited, tol, start, set_points).run(deadline)
        iterations += flow.iterations
        if not flow.converged or time.monotonic() > deadline:
            break
        moved = control.next_set_points(set_points, flow.state, tol)
        if moved is None:
            return replace(flow, iterations=iterations)
        set_points, start = moved, replace(start, vm=flow.state.vm, va=flow.state.va)
    return replace(flow, converged=False, iterations=iterations)


class _Search:
    """Ever more patient attempts, from `start` and from a fresh point."""

    def __init__(
        self, pattern: FlowPattern, limited: Bools, tol: float, start: State, set_points: Floats
    ) -> None:
        self._pattern, network = pattern, pattern.network
        regulates = np.isfinite(network.generators.vm_set)
        self._set_points, self._regulated = set_points, network.generators.bus[regulates]
        self._engine = Engine(
            pattern,
            start,
            _no_event(network),
            set_points=self._set_points,
            regulates=regulates,
            q_limited=limited,
            saturation=False,
        )
        self._job = self._engine.job(_ONLY)
        self._quick = Settings(tol, balancing=False, switching=bool(limited.any()))
        self._careful = replace(self._quick, careful=True)
        self._stored, self._p = (start.vm, start.va), start.p
        self._failures = [start]

    def run(self, deadline: float) -> BaseFlow:
        fallbacks = (
            lambda: self._solved(self._careful, self._stored),
            self._solved_afresh,
            lambda: self._eased_in(self._stored),
            lambda: self._eased_in(self._fresh),
        )
        converged = self._solved(self._quick, self._stored) or any(
            time.monotonic() < deadline and fallback() for fallback in fallbacks
        )
        state = self._state() if converged else min(self._failures, key=self._imbalance)
        outcome = self._job.rows.outcomes[0]
        return BaseFlow(state, converged, int(outcome["iterations"]), bool(outcome["stuck"]))

    def _restart(self, origin: _Origin | None) -> None:
        self._job.rows.outcomes["delta"], self._job.notes[0] = 0.0, NO_NOTES
        if origin is not None:
            self._job.rows.vm[0], self._job.rows.va[0] = origin

    def _solved(self, settings: Settings, origin: _Origin | None) -> bool:
        """From `origin`, or else from where the last attempt ended."""
        self._restart(origin)
        failed = len(self._engine.attempt(self._job, _ONLY, settings))
        if failed:
            self._failures.append(self._state())
        return not failed

    def _solved_afresh(self) -> bool:
        """Until the losses are known, all units share the surplus, lest it swamp the slack bus."""
        shared_slack = Settings(1e-3, switching=False, careful=True)
        return self._solved(shared_slack, self._fresh) and self._solved(self._careful, None)

    @cached_property
    def _fresh(self) -> _Origin:
        """A start that owes nothing to the stored voltages: no reactive flow, and a DC flow.

        Equal voltages and angles would drive huge currents through short transformers.
        """
        network = self._pattern.network
        buses, branches, stored = network.buses, network.branches, network.stored
        n, island = len(buses), buses.island
        holds = np.isin(np.arange(n), self._regulated)
        levels = np.where(holds, np.log(self._set_points), 0.0)
        holds |= buses.is_reference & ~np.isin(island, island[holds])
        log_vm = _potentials(branches, np.log(branches.tap), np.zeros(n), holds, levels)
        supply = np.bincount(network.generators.bus, self._p, n) - buses.demand().real
        supply -= (np.bincount(island, supply) / np.bincount(island))[island]
        va = _potentials(branches, branches.shift, supply, buses.is_reference, stored.va)
        return np.exp(log_vm), va

    def _eased_in(self, origin: _Origin) -> bool:
        self._restart(origin)
        return self._engine.ease_in(self._job, 0, self._careful) == 1

    def _state(self) -> State:
        """A copy of the job's state, in which the slack units cover their buses' mismatches."""
        network = self._pattern.network
        state = State(*(part.copy() for part in self._job.states.at(0).arrays().values()))
        state.p[:] = self._p
        with np.errstate(all="ignore"):
            mismatch = self._pattern.mismatch(state, _ONLY[:0]).real
        for bus, slack in slacks(network).items():
            state.p[slack] -= mismatch[bus] / max(len(slack), 1)
        return state

    def _imbalance(self, state: State) -> float:
        with np.errstate(all="ignore"):
            worst = np.abs(self._pattern.mismatch(state, _ONLY[:0])).max()
        return float(worst) if np.isfinite(worst) else np.inf


def _potentials(
    branches: Branches, offsets: Floats, supply: Floats, fixed: Bools, values: Floats
) -> Floats:
    """The x that balances `supply` with flows (x[from] − x[to] − offset) / |z|, where not fixed."""
    m, free = len(branches), np.flatnonzero(~fixed)
    entries = np.tile(np.arange(m), 2), np.concatenate([branches.from_bus, branches.to_bus])
    incidence = csc_array((np.repeat([1.0, -1.0], m), entries), shape=(m, len(fixed)))
    x = np.where(fixed, values, 0.0)
    outflow = (incidence[:, free] / np.abs(branches.impedance)[:, None]).T
    if len(free):
        rest = supply[free] - outflow @ (incidence @ x - offsets)
        x[free] = spsolve(csc_array(outflow @ incidence[:, free]), rest)
    return x


def _no_event(network: Network) -> ContingencySet:
    """An event that takes nothing away, and to which the largest island's units respond."""
    buses, units, nothing = network.buses, network.generators, Ragged.of([[]])
    largest = buses.island == np.bincount(buses.island).argmax()
    shares = np.where(largest[units.bus] & network.is_unit, np.maximum(network.stored.p, 0.01), 0)
    origin = np.flatnonzero(largest & buses.is_reference)
    return ContingencySet(
        (Contingency(label=""),),
        "droop",
        nothing,
        nothing,
        nothing,
        nothing,
        _ONLY,
        shares[None],
        origin,
    )
