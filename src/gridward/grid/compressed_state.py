"""Post-contingency states as they are stored: compressed where a power flow restores them."""

from dataclasses import dataclass

from gridward.arrays import Floats, Ints
from gridward.grid.state import State


@dataclass(frozen=True, eq=False)
class CompressedState:
    """A post-contingency state, as the few facts from which one power flow regenerates it.

    Real outputs follow from the droop signal `delta`. A bus with a regulating generator holds its
    base-case voltage unless it is in `at_q_min` or `at_q_max`; any other bus holds its reactive
    injection. A `pinned` bus holds `pinned_vm` instead, and what its generators cannot supply is
    left as a reactive mismatch. The buses in `balance_slack` have the mismatches (injection minus
    outflow) `slack_p` and `slack_q`. All else balances. Index arrays hold bus positions.

    What the contingency itself changes in the network is not repeated here.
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
