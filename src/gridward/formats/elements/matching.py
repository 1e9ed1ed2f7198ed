"""Which element of a case each of the user's rows means."""

from collections import defaultdict
from typing import Any

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.formats.elements.columns import COLUMNS, KEYS, user_columns
from gridward.formats.elements.rows import UserRows
from gridward.grid.draft import Draft
from gridward.grid.findings import Findings

_OTHER_COLUMNS = {"buses": ("name",), "generators": ("cost",), "branches": ()}
_NEEDED_FOR_NEW = {"generators": "p_max_mw", "branches": "x_pu"}


def keys_of(draft: Draft, table: str) -> tuple[Any, ...]:
    """The columns that name the elements of a table."""
    units, branches = draft.generators, draft.branches
    return {
        "buses": (draft.buses.number,),
        "generators": (units.bus, units.id),
        "branches": (branches.from_bus, branches.to_bus, branches.circuit),
    }[table]


def is_listed_in(draft: Draft, table: str) -> Bools:
    """Which rows of a draft's table the user sees: all but the ends of DC lines."""
    return draft.is_unit if table == "generators" else np.ones(len(getattr(draft, table)), bool)


class TableEdit:
    """The user's rows for one table: which row of the draft each means, and its numbers."""

    def __init__(self, draft: Draft, name: str, given: object, findings: Findings) -> None:
        self.name, keys = name, KEYS[name]
        rows = self.rows = UserRows(
            name, given, (*keys, *COLUMNS[name], *_OTHER_COLUMNS[name]), findings
        )
        ends = [rows.numbers(key, "whole", required=True) for key in keys[: len(keys) - 1 or 1]]
        self.values = {c: rows.numbers(c, column.kind) for c, column in COLUMNS[name].items()}
        self.new_keys: list[tuple[Any, ...]] = []
        self.old_count = len(getattr(draft, name))
        self.at: Ints = np.empty(0, np.int64)
        self.is_reversed = np.zeros(len(rows), bool)
        if len(rows) and np.isfinite(ends).all():
            labels = rows.texts(keys[-1]) if len(keys) > 1 else [""] * len(rows)
            self._locate(draft, [tuple(map(int, end)) for end in zip(*ends, strict=True)], labels)

    def _locate(self, draft: Draft, places: list[tuple[int, ...]], labels: list[Any]) -> None:
        columns = [column.tolist() for column in keys_of(draft, self.name)]
        if self.name == "buses":
            columns.append([""] * self.old_count)
        known: dict[frozenset[int], list[tuple[int, int, str]]] = defaultdict(list)
        for i, (*place, label) in enumerate(zip(*columns, strict=True)):
            known[frozenset(place)].append((i, place[0], label))
        is_listed, at, causes = is_listed_in(draft, self.name), [], {}
        taken: set[int] = set()
        for row, (ends, label) in enumerate(zip(places, labels, strict=True)):
            there = known[frozenset(ends)]
            if label is None:  # the only one there, or else a new one
                fits = [each for each in there if each[0] < self.old_count and is_listed[each[0]]]
                if len(fits) > 1:
                    names = ", ".join(each[2] for each in fits)
                    causes[row] = f"there are several; give the {KEYS[self.name][-1]}: {names}"
                used = {each[2] for each in there}
                label = next(str(n) for n in range(1, len(used) + 2) if str(n) not in used)
            else:
                fits = [each for each in there if each[2].upper() == label.upper()]
                fits.sort(key=lambda each: (each[2] != label, each[1] != ends[0], each[0] in taken))
            if not fits:
                fits = [(self.old_count + len(self.new_keys), ends[0], label)]
                there += fits
                self.new_keys.append((*ends, label))
            i, first_end, _ = fits[0]
            if i in taken:
                causes.setdefault(row, "an earlier row names the same element")
            elif i < self.old_count and not is_listed[i]:
                causes[row] = "this is an end of a DC line, and no generator"
            self.is_reversed[row] = first_end != ends[0]
            taken.add(i)
            at.append(i)
        self.at = np.array(at, np.int64)
        self.rows.refuse([row in causes for row in range(len(at))], causes.get)
        if needed := _NEEDED_FOR_NEW.get(self.name):
            lacks = (self.at >= self.old_count) & np.isnan(self.values[needed])
            self.rows.refuse(lacks, f"the case has no such element, and a new one needs {needed}")

    def new(self, key: int) -> Any:
        """One column of the keys of the new elements; −1 for the id or circuit."""
        return np.array([each[key] for each in self.new_keys], str if key < 0 else np.int64)

    def changes(self, draft: Draft) -> dict[str, Floats]:
        """By column, a value for each row of the draft; NaN where it stays as it is."""
        changes = {}
        for name, now in user_columns(draft, self.name).items():
            values = changes[name] = np.full(len(now), np.nan)
            values[self.at] = self.values[name]
            values[: self.old_count][(values == now)[: self.old_count]] = np.nan
        return changes
