"""Connected components of a graph, for finding the AC islands of a network."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridward.arrays import Bools, Floats, Ints


def components(nodes: int, a: Ints, b: Ints) -> Ints:
    """Each node's connected part of the graph with edges (a, b), numbered from 0."""
    graph = coo_array((np.ones(len(a), bool), (a, b)), shape=(nodes, nodes))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def reachable(nodes: int, a: Ints, b: Ints, sources: Ints) -> Bools:
    """Which nodes the edges (a, b) join to one of `sources`."""
    part = components(nodes, a, b)
    return np.isin(part, part[sources])


def best_of_each(island: Ints, *merits: Floats | Ints | Bools) -> Ints:
    """For each island that has candidates, the position of the best one.

    `island` and each of `merits` have a value for each candidate. The greatest first merit wins,
    and later merits break ties.
    """
    order = np.lexsort((*reversed(merits), island))
    return order[np.diff(island[order], append=-1) != 0]
