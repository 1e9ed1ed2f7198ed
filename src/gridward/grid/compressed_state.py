"""The little that regenerates a post-contingency state by one power flow."""

from dataclasses import dataclass

from gridward.arrays import Floats, Ints
from gridward.grid.state import State


@dataclass(frozen=True, eq=False)
class CompressedState:
    """A post-contingency state, as its differences from the plain response to the event.

    Real outputs follow from `delta`. A bus with a regulating generator holds its base-case
    voltage unless it is in `at_q_min` or `at_q_max`; any other bus holds its reactive injection.
    A `pinned` bus holds `pinned_vm` instead, and what its generators cannot supply is left as a
    reactive mismatch. `slack_p` and `slack_q` are mismatches (injection minus outflow) that
    the power flow leaves in place. All else balances. Index arrays hold bus positions.
    """

    delta: float
    at_q_min: Ints
    at_q_max: Ints
    pinned: Ints
    pinned_vm: Floats
    moved_shunts: Ints
    moved_b: Floats  # the new susceptance, not its change
    balance_slack: Ints
    slack_p: Floats
    slack_q: Floats
    # No power flow at all: the base state within its emergency limits, with δ = 0.
    unchanged: bool = False


@dataclass(frozen=True, eq=False)
class FullState:
    """A post-contingency state that no power flow regenerates."""

    state: State
    delta: float
