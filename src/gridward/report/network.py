"""The grid as the maps know it: buses at their places, and the branches between them."""

import re
from functools import cached_property
from typing import Any

import numpy as np

from gridward.arrays import Complexes, Floats, Ints
from gridward.grid.network import branch_name
from gridward.report.parts import Tables, numbers, places
from gridward.results.coordinates import COORDINATES
from gridward.results.table import Column, Table

# Places are whole numbers up to this, which is still finer than any zoom.
_EXTENT = 100_000


class Drawing:
    """The buses and branches of one state. Its elements are numbered: buses, then branches."""

    def __init__(self, tables: Tables) -> None:
        self._tables, self.buses, self.branches = tables, tables["buses"], tables["branches"]
        self._ends = self.bus(self.branches["from_bus"]), self.bus(self.branches["to_bus"])

    def bus(self, names: Column) -> Ints:
        """The positions of the buses with these names."""
        return places(self.buses["bus"], names)

    def summed(self, table: Table, values: Floats) -> Floats:
        """The sum at each bus of `values`, which go with the rows of `table`."""
        return np.bincount(self.bus(table["bus"]), values, len(self.buses)).astype(float)

    @cached_property
    def branch_names(self) -> list[str]:
        """The name of each branch, as the tables of violations and limits have it."""
        branches = self.branches
        if "id" in branches.columns:
            return branches["id"].tolist()
        whole = branches.columns.get("transformer", np.full(len(branches), ""))
        columns = (branches["from_bus"], branches["to_bus"], branches["circuit"], whole)
        return [
            f"transformer {of} circuit {circuit} at bus {a}"
            if of
            else branch_name(a, b, circuit, {})
            for a, b, circuit, of in zip(*(column.tolist() for column in columns), strict=True)
        ]

    def elements(self, names: Column) -> Ints:
        """Where the things with these names are, or −1. A unit is at its bus."""
        buses = [f"bus {bus}" for bus in self.buses["bus"].tolist()]
        known = {name: i for i, name in enumerate(buses + self.branch_names)}
        for name in set(names.tolist()).difference(known):
            at = re.search(r" at (bus \d+)$", name)
            known[name] = known.get(at[1], -1) if at else -1
        return np.array([known[name] for name in names.tolist()], np.int64)

    @property
    def has_coordinates(self) -> bool:
        return COORDINATES in self._tables

    def data(self) -> dict[str, Any]:
        """What the scripts need to draw the grid: places, names and the ends of branches."""
        lines = self._tables.get("dc_lines")
        dc = [] if lines is None else [self.bus(lines[end]) for end in ("from_bus", "to_bus")]
        place = self._places(*np.hstack([self._ends, np.reshape(dc, (2, -1))]).astype(np.int64))
        place = place - place.real.min() - 1j * place.imag.max()
        place *= _EXTENT / (max(place.real.max(), -place.imag.min()) or 1.0)
        return {
            "x": numbers(place.real, 0),
            "y": numbers(-place.imag, 0),
            "bus": self.buses["bus"].astype(str).tolist(),
            "name": self.buses.columns.get("name", np.empty(0)).tolist(),
            "branch": self.branch_names,
            "from": self._ends[0].tolist(),
            "to": self._ends[1].tolist(),
            "dc": np.transpose(dc).tolist(),
        }

    def _places(self, near: Ints, far: Ints) -> Complexes:
        from gridward.report.layout import completed_layout, computed_layout

        given = self._tables.get(COORDINATES)
        if given is None:
            return computed_layout(len(self.buses), near, far)
        x, y = given["longitude"], given["latitude"]
        # Other tools keep drawing coordinates in the same fields.
        if np.abs(x).max() <= 360 and np.abs(y).max() <= 90:
            x = x * np.cos(np.radians(y.mean()))
        place = np.full(len(self.buses), np.nan + 0j)
        place[self.bus(given["bus"])] = x + 1j * y
        return completed_layout(place, near, far)
