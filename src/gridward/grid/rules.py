"""The rules of a security study: what happens after an outage, and how it is scored."""

from dataclasses import dataclass
from typing import Literal

from gridward.grid.network import Network

RulesName = Literal["operator", "go", "format 1"]


@dataclass(frozen=True)
class Rules:
    """Models, the verifier and results are all given one of the three instances below."""

    name: RulesName
    # The state after an outage is optimised over balance slacks and switched shunts. Otherwise it
    # is a power flow, and an outage may have none.
    has_recourse: bool
    # The units that respond by droop.
    responders: Literal["island", "struck areas", "struck areas of the island"]
    # Buses that an outage cuts off stay in the state, with their mismatches.
    keeps_separated_buses: bool = False
    # The base case is soft, and it shares the weight of the penalties with their mean over the
    # contingencies. Otherwise each penalty counts in full.
    averages_penalties: bool = False


OPERATOR = Rules("operator", has_recourse=False, responders="island")
GO = Rules(
    "go",
    has_recourse=True,
    responders="struck areas",
    keeps_separated_buses=True,
    averages_penalties=True,
)
# Results of format 1 were made by these, unless of a GO case. They only serve to verify those.
FORMAT_1 = Rules("format 1", has_recourse=True, responders="struck areas of the island")


def rules_for(network: Network, name: RulesName | None = None) -> Rules:
    """The rules of this name, or else the default for the case."""
    if name == "operator" or (name is None and not network.is_go):
        return OPERATOR
    return GO if name == "go" or network.is_go else FORMAT_1
