"""Choosing, joining and finding the rows of tables, which are dataclasses of arrays."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from gridward.arrays import Bools, Ints
from gridward.grid.state import State

TableT = TypeVar("TableT", bound=Any)


def rows_of(table: TableT, kept: Bools | Ints) -> TableT:
    """Some rows of a table, as fresh contiguous arrays. What is not an array stays as it is."""
    columns = {
        name: values for name, values in vars(table).items() if isinstance(values, np.ndarray)
    }
    return replace(table, **{name: np.ascontiguousarray(c[kept]) for name, c in columns.items()})


def state_rows(
    state: State, buses: Bools | Ints, branches: Bools | Ints, generators: Bools | Ints
) -> State:
    """The part of a state, or of a batch of states, that is about these elements."""
    kept = dict.fromkeys(("vm", "va", "switched_b"), buses)
    kept |= dict.fromkeys(("tap", "shift", "branch_status"), branches)
    kept |= dict.fromkeys(("p", "q", "generator_status"), generators)
    arrays = state.arrays().items()
    return State(**{name: np.ascontiguousarray(each[..., kept[name]]) for name, each in arrays})


def joined(tables: Sequence[TableT]) -> TableT:
    """Tables of one kind, which have the same columns, one after the other."""
    names = [f.name for f in fields(tables[0]) if getattr(tables[0], f.name) is not None]
    columns = {name: np.concatenate([getattr(table, name) for table in tables]) for name in names}
    return replace(tables[0], **columns)


def positions(numbers: Ints, wanted: Ints) -> Ints:
    """Where each of `wanted` stands in `numbers`, or −1."""
    if not len(numbers):
        return np.full(len(wanted), -1, np.int64)
    order = np.argsort(numbers, kind="stable")
    found = order[np.searchsorted(numbers, wanted, sorter=order).clip(max=len(numbers) - 1)]
    return np.where(numbers[found] == wanted, found, -1)


def earlier_equals(*keys: np.ndarray) -> Ints:
    """For each row, how many rows before it have the same keys."""
    order = np.lexsort(keys)
    differs = np.zeros(len(order), bool)
    for key in keys:
        differs[1:] |= key[order][1:] != key[order][:-1]
    rank = np.arange(len(order))
    count = np.empty(len(order), np.int64)
    count[order] = rank - np.maximum.accumulate(np.where(differs, rank, 0))
    return count
