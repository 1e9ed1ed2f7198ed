"""The power flow at a case's own set points."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gridward.ac.flow.batch import NO_NOTES
from gridward.ac.flow.engine import Engine, Job, Settings
from gridward.ac.flow.pattern import FlowPattern
from gridward.arrays import Floats, Ragged
from gridward.grid.events import Events
from gridward.grid.network import Network, State
from gridward.grid.outages import slack_units

_ONLY = np.zeros(1, np.int64)


@dataclass(frozen=True, eq=False)
class BaseFlow:
    state: State  # where it did not converge, the closest to balance that was seen
    converged: bool
    iterations: int


def solve_base_case(
    pattern: FlowPattern, *, tol: float = 1e-8, q_limits: bool = True, deadline: float = math.inf
) -> BaseFlow:
    """Each island's reference bus is its slack. Starts from the stored point, and then flat."""
    network = pattern.network
    buses, units, stored = network.buses, network.generators, network.stored
    regulates = np.isfinite(units.vm_set)
    set_points = np.where(stored.vm > 0.1, stored.vm, 1.0)
    start = replace(stored, vm=set_points.copy())
    set_points[units.bus[regulates][::-1]] = units.vm_set[regulates][::-1]
    engine = Engine(
        pattern,
        start,
        _no_event(network),
        set_points=set_points,
        regulates=regulates,
        q_limits=q_limits,
        saturation=False,
    )
    reference_angle = np.bincount(buses.island, stored.va * buses.is_reference)
    flat = np.ones(len(buses)), reference_angle[buses.island]
    quick = Settings(tol, balancing=False, switching=q_limits)
    careful = replace(quick, careful=True)
    job, failures = engine.job(_ONLY), []

    def solved(settings: Settings, origin: tuple[Floats, Floats] | None = None) -> bool:
        """From `origin`, or else from where the last attempt ended."""
        _restart(job, origin)
        if not len(engine.attempt(job, _ONLY, settings)):
            return True
        failures.append(_with_slack(pattern, job))
        return False

    def eased_in(origin: tuple[Floats, Floats]) -> bool:
        _restart(job, origin)
        return engine.ease_in(job, 0, careful) == 1

    # A flat start has no losses yet. Sharing that surplus keeps it from swamping the slack bus.
    shared_slack = replace(careful, tol=max(tol, 1e-3), balancing=True, switching=False)
    fallbacks: list[Callable[[], bool]] = [
        lambda: solved(careful, (start.vm, start.va)),
        lambda: solved(shared_slack, flat) and solved(careful),
        lambda: eased_in((start.vm, start.va)),
        lambda: eased_in(flat),
    ]
    converged = solved(quick, (start.vm, start.va)) or any(
        time.monotonic() < deadline and fallback() for fallback in fallbacks
    )
    state = _with_slack(pattern, job)
    if not converged:
        state = min([*failures, start], key=lambda state: _imbalance(pattern, state))
    return BaseFlow(state, converged, int(job.rows.outcomes["iterations"][0]))


def _restart(job: Job, origin: tuple[Floats, Floats] | None) -> None:
    job.rows.outcomes["delta"], job.notes[0] = 0.0, NO_NOTES
    if origin is not None:
        job.rows.vm[0], job.rows.va[0] = origin


def _no_event(network: Network) -> Events:
    """An event that takes nothing away, and to which the largest island's units respond."""
    buses, units, nothing = network.buses, network.generators, Ragged.of([[]])
    largest = buses.island == np.bincount(buses.island).argmax()
    shares = np.where(largest[units.bus] & network.is_unit, np.maximum(network.stored.p, 0.01), 0)
    origin = np.flatnonzero(largest & buses.is_reference)
    return Events(("",), "droop", nothing, nothing, nothing, nothing, _ONLY, shares[None], origin)


def _with_slack(pattern: FlowPattern, job: Job) -> State:
    """A copy of the job's state, in which the slack units cover their buses' mismatches."""
    network = pattern.network
    state = State(*(part.copy() for part in vars(job.states.at(0)).values()))
    with np.errstate(all="ignore"):
        mismatch = pattern.mismatch(state, _ONLY[:0]).real
    for bus in np.flatnonzero(network.buses.is_reference):
        slack = slack_units(network, network.buses.island[bus])
        slack = slack if len(slack) else np.flatnonzero(network.generators.bus == bus)
        state.p[slack] -= mismatch[bus] / max(len(slack), 1)
    return state


def _imbalance(pattern: FlowPattern, state: State) -> float:
    with np.errstate(all="ignore"):
        worst = np.abs(pattern.mismatch(state, _ONLY[:0])).max()
    return float(worst) if np.isfinite(worst) else np.inf
