"""The records and arrays that the kernels share.

Inside the kernels, buses are in elimination order, and a branch is an *edge* from its `low` to its
`high` bus in that order. Notes and states use the network's own positions.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridward.arrays import Bools, Complexes, Floats, Ints, Slots

Records = NDArray[np.void]

# What decides a bus's voltage. The NumPy type keeps Numba from compiling once for each value.
FREE = np.int8(0)  # nothing: it has no regulating unit, and its reactive injection is fixed
HOLDING = np.int8(1)  # its units hold it
AT_Q_MIN = np.int8(2)  # they are at their limit, and it floats
AT_Q_MAX = np.int8(3)
DARK = np.int8(4)
AT_V_MAX = np.int8(5)  # pinned at a bound for as long as it presses against it
AT_V_MIN = np.int8(6)
PINNED = np.int8(7)  # pinned for good

# A voltage may be this far on the wrong side of a set point or bound before anything switches.
VOLTAGE_SLACK = 3e-8


def record(**fields: str) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


BUS = record(
    # Constant.
    admittance="c16",  # the diagonal of Y in the intact network, without the switched shunt
    load="c16",
    set_point="f8",
    v_min="f8",
    v_max="f8",
    b_min="f8",
    b_max="f8",
    base_b="f8",
    position="u4",  # in the network
    island="i4",
    may_reverse="?",  # see `FlowPattern`
    # Of the event at hand.
    b="f8",
    previous_b="f8",
    q_min="f8",  # of its regulating units together
    q_max="f8",
    fixed_q="f8",  # the injection without those units
    balance_slack="c16",
    shortfall="f8",  # real power made up here for want of responders
    free_vm="f8",  # where the plain response left it, if that was out of bounds; else 0
    piece="i4",
    visit="i4",
    mode="i1",
    switches="i1",
    regulated="?",
)
EDGE = record(low="u4", high="u4", y_low="c16", y_high="c16")  # Y[low, high], Y[high, low]
BRANCH = record(edge="u4", y_low="c16", y_high="c16", own_low="c16", own_high="c16")
UNIT = record(
    bus="u4",
    regulates="?",
    q_limited="?",  # otherwise its reactive limits only guide the sharing at its bus
    running="?",
    p="f8",  # in the base case
    q="f8",
    p_min="f8",
    p_max="f8",
    q_min="f8",
    q_max="f8",
)
# A constant-current load. It draws `drawn`·vm, where `drawn` is `rated`, or zero in the dark.
CURRENT_LOAD = record(bus="u4", rated="c16", drawn="c16")
RESPONDER = record(
    unit="u4", bus="u4", alpha="f8", base="f8", p_min="f8", p_max="f8", p="f8", gain="f8"
)
# A connected part of the grid after the event. Shortfalls are booked outwards from its `seed`.
PIECE = record(reference="i8", seed="i8", need="f8", shortfall="f8", regulated="?")
# A bus that departs from the plain response. `vm` counts where it is pinned.
NOTE = record(bus="i4", mode="i1", vm="f8", b="f8", balance_slack="c16", free_vm="f8")
OUTCOME = record(
    contingency="i8",
    delta="f8",
    shortfall="f8",
    iterations="i8",
    factorisations="i8",  # full ones
    converged="?",
    stuck="?",  # a bus kept switching, and was stopped
)
SETTINGS = record(
    tol="f8",  # on the largest residual
    total_tol="f8",  # on their sum
    first_tier="f8",  # the widths of the penalty's tiers
    second_tier="f8",
    balancing="?",  # δ and the shortfall are unknowns; otherwise the reference buses are slack
    switching="?",
    repairing="?",  # voltages are brought within bounds
    careful="?",  # short, full Newton steps; switching only between solutions
    eager="?",  # voltages are pinned on the way, before they can collapse
    predicted="?",  # a starting voltage that is off its set point means a reactive limit
)
# The scalars of the event at hand.
TALLY = record(
    delta="f8",
    pieces="i8",
    primary="i8",  # the piece that δ balances, or −1
    responders="i8",
    visit="i4",  # marks the buses that the present search has seen
    any_dark="?",
    stuck="?",
)


class Topology(NamedTuple):
    """Who touches whom."""

    place: Slots  # of each of the network's buses in the elimination order
    branches: Records
    neighbour_start: Slots
    neighbour_edges: Slots
    unit_start: Slots  # the units at each bus
    units_at: Slots
    references: Slots  # of each island


class Outages(NamedTuple):
    """`Events` as plain arrays."""

    starts: Ints  # (3, events + 1): into `items`, for opened, removed and separated
    items: Ints
    group: Ints
    origin: Ints
    participation: Floats
    goes_dark: bool


class Grid(NamedTuple):
    """One thread's copy of the grid, which each event modifies."""

    buses: Records
    edges: Records
    units: Records
    responders: Records
    pieces: Records
    tally: Records
    queue: Slots
    regulating: Slots  # the buses that have a regulating unit in the base case
    base_b: Floats  # in the network's order


class Iterate(NamedTuple):
    """What every Newton step reads for every bus, kept apart from the records for speed."""

    vm: Floats
    va: Floats
    target: Floats  # of a held voltage
    phasor: Complexes
    own: Complexes  # the diagonal of Y
    supply: Complexes  # net injection, less booked mismatches
    outflow: Complexes
    step: Floats  # two per bus: the residuals of P and Q, and then dθ and dv/v
    weight: Floats  # two per bus: what a unit of P or Q injected there is worth at the reference
    current_loads: Records  # part of `outflow`; most cases have none


class Rows(NamedTuple):
    """A batch of events. `vm`, `va` and δ hold the starting points, and then the results."""

    outcomes: Records
    vm: Floats
    va: Floats
    switched_b: Floats
    p: Floats
    q: Floats
    wanted: Bools


class Notes(NamedTuple):
    """Row i has `items[start[i]:start[i + 1]]`."""

    start: Ints
    items: Records
