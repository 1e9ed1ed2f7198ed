"""What a page is made of, and the array work that its parts share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridward.arrays import Floats, Ints
from gridward.results.table import Column, Table

Tables = Mapping[str, Table]
# What one script draws. Its `kind` names the script, and its `label` names it among its siblings.
View = dict[str, Any]


@dataclass(frozen=True)
class Part:
    """A titled section, which shows one of its views at a time."""

    name: str  # its anchor, and its name for `plot`
    title: str
    note: str
    views: Sequence[View]
    choice: str = ""  # what the views are, if they are a list to choose from and not tabs


def numbers(values: ArrayLike, decimals: int) -> Any:
    """`values` rounded, as lists for JSON, with null for what is not finite."""
    with np.errstate(over="ignore"):
        rounded = np.round(np.asarray(values, float), decimals) + 0.0
    return np.where(np.isfinite(rounded), rounded, np.array(None)).tolist()


def codes(*columns: Column) -> tuple[Ints, list[tuple[Any, ...]]]:
    """For each row the number of its key, and the keys in the order in which they first appear."""
    seen: dict[tuple[Any, ...], int] = {}
    keys = zip(*(column.tolist() for column in columns), strict=True)
    return np.array([seen.setdefault(key, len(seen)) for key in keys], np.int64), list(seen)


def places(names: Column, wanted: Column) -> Ints:
    """Where each of `wanted` stands in `names`. Raises `KeyError` for one that does not."""
    place = {name: i for i, name in enumerate(names.tolist())}
    return np.array([place[name] for name in wanted.tolist()], np.int64)


def rows_of(table: Table, rows: Column | slice) -> Table:
    """A table with only these rows of `table`."""
    return Table(table.keys, {name: column[rows] for name, column in table.columns.items()})


def by_period(table: Table, column: str, element: Ints, periods: int) -> Floats:
    """The sum of `column` for each element and period."""
    cell, count = element * periods + table["period"] - 1, element.max(initial=-1) + 1
    return np.bincount(cell, table[column], count * periods).astype(float).reshape(count, periods)


def rank_within(group: Ints) -> Ints:
    """For each row, how many rows before it are in its group."""
    order = np.argsort(group, kind="stable")
    rank = np.empty(len(group), np.int64)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank
