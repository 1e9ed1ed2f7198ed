"""Which generators are the slack of each island, in the power flow of the base case."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from gridward.arrays import Bools, Ints
from gridward.grid.network import Network
from gridward.grid.outages import slack_units


def slacks(network: Network) -> dict[int, Ints]:
    """The slack generators by reference bus: its units or, with none, the DC lines that feed it."""
    buses, at, found = network.buses, network.generators.bus, {}
    feeds = _feeding_ends(network)
    for bus in np.flatnonzero(buses.is_reference).tolist():
        here = np.flatnonzero(at == bus)
        if network.is_unit[here].any():
            found[bus] = slack_units(network, buses.island[bus])
        else:
            found[bus] = here[feeds[here]] if feeds[here].any() else here
    return found


def _feeding_ends(network: Network) -> Bools:
    """By generator: it ends a DC line whose other end is nearer to an island with a slack unit."""
    buses, at, lines = network.buses, network.generators.bus, network.dc_lines
    feeds, sources = np.zeros(len(at), bool), at[network.is_unit & buses.is_reference[at]]
    if len(lines) and len(sources):
        a, b = buses.island[at[lines.from_end]], buses.island[at[lines.to_end]]
        graph = csr_array((np.ones(len(a)), (a, b)), shape=(buses.island.max() + 1,) * 2)
        # SciPy 1.13 takes only 32-bit indices here.
        graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
        hops = dijkstra(graph, False, buses.island[sources], unweighted=True, min_only=True)
        feeds[lines.from_end], feeds[lines.to_end] = hops[b] < hops[a], hops[a] < hops[b]
    return feeds
