"""The records and arrays that the power flow's kernels share.

Inside the kernels, buses are numbered in the order in which the LU factorisation eliminates them.
A bus's *place* is its number in that order, and its *position* is its number in the network. A
branch is an *edge* from its `low` to its `high` place. States and bus overrides use positions.

Two more terms are used throughout:

- A *balance slack* is power by which a bus's injection may exceed its outflow. The competition's
  rules allow it at a price, and continuation uses it to apply a contingency by degrees.
- A *pinned* bus has its voltage fixed although no generator can hold it there. The reactive power
  that this takes is a balance slack.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridward.arrays import Bools, Complexes, Floats, Ints, Slots

Records = NDArray[np.void]

# A bus's mode says what decides its voltage. The order matters: from DE_ENERGISED on the voltage
# is fixed, and beyond it the bus is pinned. The NumPy type keeps Numba from compiling a function
# once for each value.
PQ = np.int8(0)  # it has no regulating unit, and its reactive injection is fixed
PV = np.int8(1)  # its units hold the voltage at the set point
AT_Q_MIN = np.int8(2)  # its units are at a reactive limit, so that it acts as a PQ bus
AT_Q_MAX = np.int8(3)
DE_ENERGISED = np.int8(4)
AT_V_MAX = np.int8(5)  # pinned at a voltage bound, until it would move back inside by itself
AT_V_MIN = np.int8(6)
PINNED = np.int8(7)  # pinned, and never released

# A voltage may be this far on the wrong side of a set point or bound before its bus switches.
VOLTAGE_DEADBAND = 3e-8

# The rows of `ContingencyArrays.starts`.
OPENED, REMOVED, SEPARATED, CHANGED = range(4)


def record(**fields: str) -> np.dtype[np.void]:
    """A structured type with these fields, aligned so that kernels can read it directly."""
    return np.dtype(list(fields.items()), align=True)


BUS = record(
    # These are constant.
    y_self="c16",  # the diagonal of Y in the intact network, without the switched shunt
    load="c16",  # the constant-power part
    set_point="f8",
    v_min="f8",  # the emergency bounds
    v_max="f8",
    b_min="f8",  # the range of the switched shunt, and its value in the base case
    b_max="f8",
    base_b="f8",
    position="u4",
    island="i4",
    may_reverse="?",  # see `FlowPattern`
    # These belong to the contingency that is being solved.
    b="f8",  # the switched shunt
    previous_b="f8",  # its value before the last round of shunt moves
    q_min="f8",  # of the running, regulating units together
    q_max="f8",
    fixed_q="f8",  # the net reactive injection without those units
    balance_slack="c16",
    shortfall="f8",  # real power injected here because the responders are all at their limits
    unrepaired_vm="f8",  # the voltage before the repair, if that was out of bounds; else 0
    component="i4",
    visit="i4",  # the number of the last breadth-first search that reached it
    mode="i1",
    switches="i1",  # how often its mode has changed
    regulated="?",  # a regulating unit runs here
)
EDGE = record(low="u4", high="u4", y_low="c16", y_high="c16")  # Y[low, high], Y[high, low]
# A branch's edge, and its own share of Y: off the diagonal, and on it at either end.
BRANCH = record(edge="u4", y_low="c16", y_high="c16", y_self_low="c16", y_self_high="c16")
UNIT = record(
    bus="u4",
    regulates="?",
    q_limited="?",  # otherwise its reactive limits only decide its share of its bus's output
    running="?",
    p="f8",  # in the base case
    q="f8",
    p_min="f8",
    p_max="f8",
    q_min="f8",
    q_max="f8",
)
# The constant-current load of a bus. It draws `rated`·vm in the base case, and `drawn`·vm after the
# contingency that is being solved.
CURRENT_LOAD = record(bus="u4", rated="c16", drawn="c16")
# After a contingency, this bus draws power + current·vm + admittance·vm² more than before.
# `current_load` is the number of its CURRENT_LOAD record, where `current` is not zero.
BUS_CHANGE = record(bus="u4", current_load="u4", power="c16", current="c16", admittance="c16")
# A unit that takes part in the droop response: p = clip(base + alpha·δ, p_min, p_max).
RESPONDER = record(
    unit="u4", bus="u4", alpha="f8", base="f8", p_min="f8", p_max="f8", p="f8", loss_factor="f8"
)
# A connected component of the grid after the contingency.
COMPONENT = record(
    reference="i8",  # the bus whose angle is fixed, or −1 if no bus is left
    origin="i8",  # the bus from which a shortfall is spread outwards
    need="f8",  # the real power that it lacks, as seen from the reference
    shortfall="f8",
    regulated="?",  # some bus in it holds a voltage
)
# A bus override: how one bus departs from the plain response to a contingency, in which every
# regulated bus is PV, no shunt moves and no bus has a balance slack. `vm` counts if it is pinned.
OVERRIDE = record(bus="i4", mode="i1", vm="f8", b="f8", balance_slack="c16", unrepaired_vm="f8")
OUTCOME = record(
    contingency="i8",
    delta="f8",
    shortfall="f8",
    iterations="i8",
    factorisations="i8",  # of a new Jacobian; updates after a bus has switched do not count
    converged="?",
    cycling="?",  # a bus kept switching between modes, and was made to hold its voltage
)
# `batch_solver.NewtonSettings`, which explains the fields, and the widths of the first two tiers of
# the penalty on balance slacks.
SETTINGS = record(
    tol="f8",
    total_tol="f8",
    first_tier="f8",
    second_tier="f8",
    balancing="?",
    switching="?",
    repairing="?",
    damped="?",
    pin_early="?",
    predicted="?",
)
# The scalars of the contingency that is being solved.
SCALARS = record(
    delta="f8",
    component_count="i8",
    balanced_component="i8",  # the one that δ balances, or −1
    responder_count="i8",
    visit="i4",  # the number of the latest breadth-first search
    # No record of a bus has changed, but at generators and where the contingency itself acts. That
    # is the usual case, and spares two passes over all the records.
    is_local="?",
    cycling="?",
)


class OrderedTopology(NamedTuple):
    """The network's connections, with buses in elimination order."""

    place: Slots  # by position
    branches: Records  # of BRANCH, in the network's order
    neighbour_start: Slots  # bus i has the edges neighbour_edges[neighbour_start[i]:…[i + 1]]
    neighbour_edges: Slots
    unit_start: Slots  # and likewise its units, in `units_at`
    units_at: Slots
    references: Slots  # by island


class ContingencyArrays(NamedTuple):
    """A `ContingencySet` as plain arrays.

    Contingency k opens the branches `items[starts[OPENED, k]:starts[OPENED, k + 1]]`. The rows
    REMOVED and SEPARATED give its units and its buses (by position) in the same way, and the row
    CHANGED gives its range of `bus_changes`.
    """

    starts: Ints
    items: Ints
    bus_changes: Records  # of BUS_CHANGE
    group: Ints
    origin: Ints
    participation: Floats
    de_energises: bool  # separated buses lose their voltage; under the competition's rules, not


class WorkingGrid(NamedTuple):
    """One thread's copy of the grid, which each contingency modifies in turn."""

    buses: Records
    edges: Records
    units: Records
    responders: Records
    components: Records
    scalars: Records  # one record
    queue: Slots  # scratch, for lists of buses
    regulating: Slots  # the buses that have a regulating unit in the base case
    base_b: Floats  # the switched shunts in the base case, by position
    base_y_self: Complexes  # the diagonal of Y with those shunts
    load: Complexes  # as in `buses`, but contiguous


class FlowIterate(NamedTuple):
    """What every Newton step reads for every bus. It is kept out of the records for speed."""

    vm: Floats
    va: Floats
    target: Floats  # the voltage of a bus that holds one
    phasor: Complexes
    y_self: Complexes  # the diagonal of Y
    injection: Complexes  # generation, less constant-power load and balance slack
    outflow: Complexes  # into branches, shunts and constant-current loads
    step: Floats  # two per bus: the residuals of P and Q, which a solve turns into dθ and dv/v
    loss_factors: Floats  # two per bus: the real power that reaches the reference per P and per Q
    current_loads: Records  # of CURRENT_LOAD; most cases have none


def new_iterate(buses: int, current_loads: Records) -> FlowIterate:
    """Room for the iterate of a grid with so many buses."""
    return FlowIterate(
        vm=np.ones(buses),
        va=np.ones(buses),
        target=np.ones(buses),
        phasor=np.zeros(buses, np.complex128),
        y_self=np.zeros(buses, np.complex128),
        injection=np.zeros(buses, np.complex128),
        outflow=np.zeros(buses, np.complex128),
        step=np.zeros(2 * buses),
        loss_factors=np.zeros(2 * buses),
        current_loads=current_loads,
    )


class BatchRows(NamedTuple):
    """A row for each contingency of a batch. `vm`, `va` and δ hold the start, then the result."""

    outcomes: Records  # of OUTCOME
    vm: Floats
    va: Floats
    switched_b: Floats
    p: Floats
    q: Floats
    selected: Bools  # the rows that Newton's method is to solve, or that the predictor has filled


class BusOverrides(NamedTuple):
    """The OVERRIDE records of a batch. Row i has `items[start[i]:start[i + 1]]`."""

    start: Ints
    items: Records
