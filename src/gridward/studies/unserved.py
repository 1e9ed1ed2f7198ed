"""Load that no generator can reach spoils any study, however well the rest is solved."""

from gridward.grid.network import Network
from gridward.results.types import Status

_BUSES_NAMED = 10


def served_status(network: Network) -> tuple[Status, list[str]]:
    """The best status that a study of `network` can have, and the reason if that is not solved."""
    unserved = network.idle.unserved
    if not unserved:
        return "solved", []
    named = [f"bus {bus} ({load * network.base_mva:g} MW)" for bus, load in unserved[:_BUSES_NAMED]]
    rest = f" and {len(unserved) - len(named)} more" if len(unserved) > len(named) else ""
    return "infeasible", [f"load is unserved at {', '.join(named)}{rest}"]
