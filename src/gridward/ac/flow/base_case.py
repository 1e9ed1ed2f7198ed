"""The power flow of the base case, at the case's own set points.

The equations are those of `equations`. Generators keep their stored real output, apart from each
island's slack, and those with a set point hold it within their reactive limits. Three loops
surround Newton's method. From the outside in, they

1. make each DC line that ends at a slack bus carry what that bus needs;
2. give up the reference buses' reactive limits, if there is no solution within them;
3. move terminal voltages until every remotely controlled bus is at its set point.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import spsolve

from gridward.ac.flow.batch import NO_OVERRIDES
from gridward.ac.flow.batch_solver import BatchSolver, NewtonSettings
from gridward.ac.flow.continuation import solve_by_continuation
from gridward.ac.flow.pattern import FlowPattern
from gridward.ac.flow.remote import RemoteControl
from gridward.ac.flow.slacks import slacks
from gridward.arrays import Bools, Floats, Ragged
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Branches, Network
from gridward.grid.network_change import Contingency
from gridward.grid.state import State
from gridward.runtime.budget import TimeBudget

_FIRST_ROW = np.zeros(1, np.int64)
_MOST_REMOTE_ROUNDS = 20
_StartPoint = tuple[Floats, Floats]  # voltages and angles


@dataclass(frozen=True, eq=False)
class BaseFlow:
    """The outcome of the base case's power flow."""

    state: State  # where it did not converge, the closest to balance that was seen
    converged: bool
    iterations: int
    # There is no solution within the reactive limits, so some units exceed theirs.
    beyond_q_limits: bool = False


def solve_base_case(
    pattern: FlowPattern,
    *,
    tol: float = 1e-8,
    q_limits: bool = True,
    budget: TimeBudget | None = None,
) -> BaseFlow:
    """Solve the power flow at the network's stored set points.

    Each island's reference bus is its slack. Where that is the end of a DC line, the other end
    follows it, one line further in each round. No new attempt starts once `budget` is spent.
    """
    budget = budget or TimeBudget()
    network, iterations = pattern.network, 0
    lines, schedule = network.dc_lines, network.stored.p.copy()
    is_slack = np.isin(np.arange(len(schedule)), np.concatenate([*slacks(network).values()]))
    share = 1 - lines.relative_loss
    leads_from, leads_to = is_slack[lines.from_end], is_slack[lines.to_end] & (share != 0)
    for _ in range(np.count_nonzero(leads_from | leads_to) + 1):
        flow = _within_q_limits(pattern, schedule, q_limits, tol, budget)
        iterations, p = iterations + flow.iterations, flow.state.p
        surplus = share * p[lines.from_end] + p[lines.to_end] + lines.fixed_loss
        if not flow.converged or (np.abs(surplus[leads_from | leads_to]) <= tol).all():
            return replace(flow, iterations=iterations)
        schedule[lines.to_end[leads_from]] -= surplus[leads_from]
        schedule[lines.from_end[leads_to]] -= surplus[leads_to] / share[leads_to]
    return replace(flow, converged=False, iterations=iterations)


def _within_q_limits(
    pattern: FlowPattern, p: Floats, q_limits: bool, tol: float, budget: TimeBudget
) -> BaseFlow:
    """The power flow at outputs `p`; if it has no solution, without the references' Q limits."""
    network = pattern.network
    at_reference = network.buses.is_reference[network.generators.bus]
    limited = q_limits & ~(at_reference & network.unlimited_reference)
    flow = _solve(pattern, p, limited, tol, budget)
    can_yield = (limited & at_reference).any() and not budget.is_spent
    if can_yield and (flow.beyond_q_limits or not flow.converged):
        limited &= ~at_reference
        second = _solve(pattern, p, limited, tol, budget)
        if second.converged:
            iterations = flow.iterations + second.iterations
            return replace(second, iterations=iterations, beyond_q_limits=True)
    return flow


def _solve(
    pattern: FlowPattern, p: Floats, limited: Bools, tol: float, budget: TimeBudget
) -> BaseFlow:
    """The power flow with the reactive limits of the `limited` units, and with remote control.

    Units hold their own bus, at a voltage that is moved until any remote bus is at its set point.
    """
    network = pattern.network
    units, stored = network.generators, network.stored
    start = replace(stored, p=p, vm=np.where(stored.vm > 0.1, stored.vm, 1.0))
    set_points, regulates = start.vm.copy(), np.isfinite(units.vm_set)
    set_points[units.bus[regulates]] = units.vm_set[regulates]
    if units.held_bus is None:
        return _BaseCaseAttempts(pattern, limited, tol, start, set_points).run(budget)

    control, iterations = RemoteControl(pattern, limited), 0
    set_points = control.first_set_points(set_points, start.vm)
    for _ in range(_MOST_REMOTE_ROUNDS):
        flow = _BaseCaseAttempts(pattern, limited, tol, start, set_points).run(budget)
        iterations += flow.iterations
        if not flow.converged or budget.is_spent:
            break
        moved = control.next_set_points(set_points, flow.state, tol)
        if moved is None:
            return replace(flow, iterations=iterations)
        set_points, start = moved, replace(start, vm=flow.state.vm, va=flow.state.va)
    return replace(flow, converged=False, iterations=iterations)


class _BaseCaseAttempts:
    """One power flow, tried by ever more robust methods: from `start`, and from a DC power flow."""

    def __init__(
        self, pattern: FlowPattern, limited: Bools, tol: float, start: State, set_points: Floats
    ) -> None:
        self._pattern, network = pattern, pattern.network
        regulates = np.isfinite(network.generators.vm_set)
        self._set_points, self._regulated = set_points, network.generators.bus[regulates]
        self._newton = BatchSolver(
            pattern,
            start,
            _no_contingency(network),
            set_points=self._set_points,
            regulates=regulates,
            q_limited=limited,
            saturation=False,
        )
        self._batch = self._newton.new_batch(_FIRST_ROW)
        self._quick = NewtonSettings(tol, balancing=False, switching=bool(limited.any()))
        self._damped = replace(self._quick, damped=True)
        self._stored, self._p = (start.vm, start.va), start.p
        self._failures = [start]

    def run(self, budget: TimeBudget) -> BaseFlow:
        fallbacks = (
            lambda: self._try(self._damped, self._stored),
            self._try_dc_start,
            lambda: self._try_continuation(self._stored),
            lambda: self._try_continuation(self._dc_start),
        )
        converged = self._try(self._quick, self._stored) or any(
            not budget.is_spent and fallback() for fallback in fallbacks
        )
        state = self._state() if converged else min(self._failures, key=self._imbalance)
        outcome = self._batch.rows.outcomes[0]
        return BaseFlow(state, converged, int(outcome["iterations"]), bool(outcome["cycling"]))

    def _restart(self, start: _StartPoint | None) -> None:
        self._batch.rows.outcomes["delta"] = 0.0
        self._batch.overrides[0] = NO_OVERRIDES
        if start is not None:
            self._batch.rows.vm[0], self._batch.rows.va[0] = start

    def _try(self, settings: NewtonSettings, start: _StartPoint | None) -> bool:
        """Run Newton's method from `start`, or where it last ended. True if it converged."""
        self._restart(start)
        failed = len(self._newton.solve(self._batch, _FIRST_ROW, settings))
        if failed:
            self._failures.append(self._state())
        return not failed

    def _try_dc_start(self) -> bool:
        """Start from a DC power flow, at first with a distributed slack.

        Until the losses are known, the imbalance can be more than one slack bus could carry.
        """
        shared_slack = NewtonSettings(1e-3, switching=False, damped=True)
        return self._try(shared_slack, self._dc_start) and self._try(self._damped, None)

    @cached_property
    def _dc_start(self) -> _StartPoint:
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
        injection = np.bincount(network.generators.bus, self._p, n) - buses.net_load().real
        injection -= (np.bincount(island, injection) / np.bincount(island))[island]
        va = _potentials(branches, branches.shift, injection, buses.is_reference, stored.va)
        return np.exp(log_vm), va

    def _try_continuation(self, start: _StartPoint) -> bool:
        self._restart(start)
        return solve_by_continuation(self._newton, self._batch, 0, self._damped) == 1

    def _state(self) -> State:
        """A copy of the last attempt's state, in which the slack units balance their buses."""
        network = self._pattern.network
        state = self._batch.states.at(0).mapped(np.copy)
        state.p[:] = self._p
        with np.errstate(all="ignore"):
            mismatch = self._pattern.mismatch(state).real
        for bus, slack in slacks(network).items():
            state.p[slack] -= mismatch[bus] / max(len(slack), 1)
        return state

    def _imbalance(self, state: State) -> float:
        """The largest mismatch at any bus."""
        with np.errstate(all="ignore"):
            worst = np.abs(self._pattern.mismatch(state)).max()
        return float(worst) if np.isfinite(worst) else np.inf


def _potentials(
    branches: Branches, offsets: Floats, injection: Floats, fixed: Bools, values: Floats
) -> Floats:
    """The x whose flows (x[from] − x[to] − offset) / |z| balance `injection` at each bus.

    At the `fixed` buses, x has `values` instead.
    """
    m, free = len(branches), np.flatnonzero(~fixed)
    entries = np.tile(np.arange(m), 2), np.concatenate([branches.from_bus, branches.to_bus])
    incidence = csc_array((np.repeat([1.0, -1.0], m), entries), shape=(m, len(fixed)))
    x = np.where(fixed, values, 0.0)
    outflow = (incidence[:, free] / np.abs(branches.impedance)[:, None]).T
    if len(free):
        rest = injection[free] - outflow @ (incidence @ x - offsets)
        x[free] = spsolve(csc_array(outflow @ incidence[:, free]), rest)
    return x


def _no_contingency(network: Network) -> ContingencySet:
    """A contingency that takes nothing away, and to which the largest island's units respond."""
    buses, units, nothing = network.buses, network.generators, Ragged.of([[]])
    largest = buses.island == np.bincount(buses.island).argmax()
    shares = np.where(largest[units.bus] & network.is_unit, np.maximum(network.stored.p, 0.01), 0)
    reference = np.flatnonzero(largest & buses.is_reference)
    return ContingencySet(
        contingencies=(Contingency(label=""),),
        response="droop",
        opened=nothing,
        removed=nothing,
        separated=nothing,
        de_energised=nothing,
        group=np.zeros(1, np.int64),
        participation=shares[None],
        origin=reference,
    )
