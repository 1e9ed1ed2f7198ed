"""A result of a sorted network, with its elements back in the order of the user's file."""

from functools import partial

import numpy as np

from gridward.arrays import Ints
from gridward.grid.network import Network
from gridward.grid.rows import positions
from gridward.grid.sorting import Sorting
from gridward.results.coordinates import coordinate_tables
from gridward.results.table import Columns, Table
from gridward.results.types import AnyStudy, tables_of, with_table


def in_file_order(result: AnyStudy, network: Network, sorting: Sorting) -> AnyStudy:
    """`result` with the rows of its tables in the order of `network`, the one that was read."""
    units = sorting.generators[network.is_unit[sorting.generators]]
    for name, order in (
        ("buses", sorting.buses),
        ("branches", sorting.branches),
        ("generators", units),
    ):
        table = tables_of(result)[name]
        result = with_table(result, name, Table(table.keys, partial(_unsorted, table, order)))
    for name, key, own in (
        ("outage_buses", "bus", network.buses.number),
        ("outage_branches", "row", network.branches.row),
    ):
        if (states := tables_of(result).get(name)) is not None:
            columns = partial(_by_outage, states, key, own)
            result = with_table(result, name, Table(states.keys, columns))
    for name, table in coordinate_tables(network).items():
        result = with_table(result, name, table)
    return result


def _unsorted(table: Table, order: Ints) -> Columns:
    rows = np.argsort(order)
    return {name: column[rows] for name, column in table.columns.items()}


def _by_outage(table: Table, key: str, own: Ints) -> Columns:
    """The columns with outages in the same order, and within each the elements as in `own`."""
    labels = table["contingency"]
    outage = np.cumsum(labels != np.roll(labels, 1))
    rows = np.lexsort((positions(own, table[key]), outage))
    return {name: column[rows] for name, column in table.columns.items()}
