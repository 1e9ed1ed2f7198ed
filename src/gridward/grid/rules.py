"""The rules of a security study: what happens after an outage, and how it is scored."""

from dataclasses import dataclass
from typing import Literal

from gridward.grid.network import Network
from gridward.options import RulesName


@dataclass(frozen=True)
class Rules:
    """One set of rules. Models, the verifier and results are all given the same one.

    There are three: `OPERATOR`, `GO` and `FORMAT_1`.
    """

    name: RulesName
    # The state after an outage is optimised over balance slacks and switched shunts. Otherwise it
    # is a power flow, and an outage may have none.
    has_recourse: bool
    # The units that respond by droop. The struck areas are those of the elements that are lost,
    # which the GO Competition calls the contingent areas.
    responders: Literal["island", "struck areas", "struck areas of the island"]
    # Buses that an outage cuts off stay in the state, with their mismatches.
    keeps_separated_buses: bool = False
    # The base case may violate limits too. Half the weight of the penalties is then on the base
    # case, and half on their mean over the contingencies. Otherwise each penalty counts in full.
    averages_penalties: bool = False


OPERATOR = Rules("operator", has_recourse=False, responders="island")
GO = Rules(
    "go",
    has_recourse=True,
    responders="struck areas",
    keeps_separated_buses=True,
    averages_penalties=True,
)
# The rules under which results were stored in format 1, for any case that is not a GO case.
# They are kept only so that those results can still be verified.
FORMAT_1 = Rules("format 1", has_recourse=True, responders="struck areas of the island")


def rules_for(network: Network, name: RulesName | None = None) -> Rules:
    """The rules of this name, or else the default for the case."""
    if name == "operator" or (name is None and not network.is_go):
        return OPERATOR
    return GO if name == "go" or network.is_go else FORMAT_1
