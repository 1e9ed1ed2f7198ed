"""The pattern of a Cholesky factor, from the pattern of the matrix."""

from typing import NamedTuple

import numpy as np

from gridward.arrays import Ints, Slots
from gridward.jit import kernel


class FactorPattern(NamedTuple):
    """A factor's pattern by columns.

    Column j holds `rows[start[j]:start[j + 1]]`: the diagonal, then the others in order.
    """

    start: Slots
    rows: Slots


class RowLists(NamedTuple):
    """A factor's pattern by rows.

    Row i holds the entries `slots[start[i]:start[i + 1]]`, in the columns `columns[...]`.
    """

    start: Slots
    slots: Slots
    columns: Slots


def factor_pattern(size: int, eliminated: int, high: Slots, low: Slots) -> FactorPattern:
    """The first `eliminated` columns of the factor of a matrix with entries (high ≥ low)."""
    row_start, order = _group(high, size)
    start = np.zeros(eliminated + 1, np.uint32)
    _walk_rows(row_start, order, low, start[1:], np.empty(0, np.uint32))
    np.cumsum(start, out=start)
    rows = np.empty(start[-1], np.uint32)
    _walk_rows(row_start, order, low, start[:-1].copy(), rows)
    return FactorPattern(start, rows)


def row_lists(columns: FactorPattern, border: int = 0) -> RowLists:
    """The same entries by row, each ending with its diagonal but for the last `border` rows."""
    size = len(columns.start) - 1
    start, slots = _group(columns.rows, size + border)
    owner = np.repeat(np.arange(size, dtype=np.uint32), np.diff(columns.start))
    return RowLists(start, slots, owner[slots])


def tree_order(order: Ints, a: Ints, b: Ints) -> Ints:
    """A postorder of the elimination tree of the graph (a, b), as a rank for each node.

    The nodes are eliminated in `order`. Those of any subtree get consecutive ranks.
    """
    nodes, place = len(order), np.argsort(order).astype(np.uint32)
    start, rows = factor_pattern(
        nodes, nodes, np.maximum(place[a], place[b]), np.minimum(place[a], place[b])
    )
    parent = np.where(np.diff(start) > 1, np.append(rows, 0)[start[:-1] + 1], nodes).tolist()
    size = [1] * (nodes + 1)
    for node, above in enumerate(parent):
        size[above] += size[node]
    rank, unused = [0] * nodes, [nodes] * (nodes + 1)  # a subtree's ranks below `unused` are free
    for node in reversed(range(nodes)):
        rank[node] = unused[node] = unused[parent[node]] - 1
        unused[parent[node]] -= size[node]
    return np.array(rank, np.int64)[place]


def _group(keys: Slots, size: int) -> tuple[Slots, Slots]:
    start, order = np.zeros(size + 2, np.uint32), np.empty(len(keys), np.uint32)
    _counting_sort(keys, start, order)
    return start[:-1], order


@kernel
def _counting_sort(keys: Slots, start: Slots, order: Slots) -> None:
    for key in keys:
        start[key + 2] += 1
    for i in range(2, len(start)):
        start[i] += start[i - 1]
    for k in range(len(keys)):
        order[start[keys[k] + 1]] = k
        start[keys[k] + 1] += 1


@kernel
def _walk_rows(row_start: Slots, order: Slots, low: Slots, cursor: Slots, rows: Slots) -> None:
    """Row i of the factor is what the elimination tree passes between i's entries and i.

    Each entry advances its column's cursor; it is also written, unless `rows` is empty.
    """
    eliminated = len(cursor)
    parent = np.empty(eliminated, np.int64)
    seen_in = np.empty(eliminated, np.int64)
    for i in range(len(row_start) - 1):
        if i < eliminated:
            parent[i], seen_in[i] = -1, i
            if len(rows):
                rows[cursor[i]] = i
            cursor[i] += 1
        for e in range(row_start[i], row_start[i + 1]):
            j = np.int64(low[order[e]])
            while j < eliminated and seen_in[j] != i:
                seen_in[j] = i
                if len(rows):
                    rows[cursor[j]] = i
                cursor[j] += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
