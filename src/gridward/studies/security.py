"""Where a security study's options act on its case, for the study and for its audit alike."""

from collections.abc import Sequence
from dataclasses import replace

from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency
from gridward.grid.outages import resolve_contingencies
from gridward.grid.ratings import with_emergency_rating
from gridward.grid.rules import rules_for
from gridward.options import SecurityOptions, limit_settings


def network_under(network: Network, options: SecurityOptions) -> Network:
    """`network` with the limits that the options set after an outage."""
    network = with_emergency_rating(network, options.rating)
    settings = limit_settings(options)
    return replace(network, limit_settings=settings) if settings else network


def contingency_set_under(
    network: Network, contingencies: Sequence[Contingency], options: SecurityOptions
) -> ContingencySet:
    """What each contingency takes away and who responds, by the options' rules and response."""
    rules = rules_for(network, options.rules)
    return resolve_contingencies(network, contingencies, options.response, options.ramp, rules)
