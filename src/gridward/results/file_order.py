"""A result of a sorted network, with its elements back in the order of the user's file."""

from functools import partial

import numpy as np

from gridward.arrays import Ints
from gridward.grid.network import Network
from gridward.grid.sorting import Sorting
from gridward.results.coordinates import coordinate_tables
from gridward.results.table import Columns, Table
from gridward.results.types import AnyStudy, tables_of, with_table


def in_file_order(result: AnyStudy, network: Network, sorting: Sorting) -> AnyStudy:
    """`network` is the file's."""
    units = sorting.generators[network.is_unit[sorting.generators]]
    for name, order in (
        ("buses", sorting.buses),
        ("branches", sorting.branches),
        ("generators", units),
    ):
        table = tables_of(result)[name]
        result = with_table(result, name, Table(table.keys, partial(_unsorted, table, order)))
    for name, table in coordinate_tables(network).items():
        result = with_table(result, name, table)
    return result


def _unsorted(table: Table, order: Ints) -> Columns:
    rows = np.argsort(order)
    return {name: column[rows] for name, column in table.columns.items()}
