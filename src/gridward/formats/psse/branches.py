"""The lines and switches of a RAW file, and what all its kinds of branch share."""

from collections import defaultdict
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gridward.arrays import Bools, Complexes, Floats, Ints, Texts
from gridward.formats.psse.buses import BusTable
from gridward.formats.psse.layouts import RawCase
from gridward.formats.psse.records import Records
from gridward.grid.network import Branches
from gridward.grid.rows import joined
from gridward.grid.wording import listing

_STUCK_CLOSED = 2


class BranchRows(NamedTuple):
    """Some branches of a file, with their statuses and lines."""

    branches: Branches
    on: Bools
    line: Ints  # in the file


def plain_branches(
    a: Ints, b: Ints, circuit: Texts, impedance: Complexes, **given: Any
) -> Branches:
    """Series impedances with no rating, but for the columns that are `given`."""
    count = len(a)
    columns: dict[str, Any] = {
        "row": np.zeros(count, np.int64),
        "is_transformer": np.zeros(count, bool),
        "rates_current": np.zeros(count, bool),
        "tap": np.ones(count),
        "angle_min": np.full(count, -np.inf),
        **dict.fromkeys(("charging", "shift", "rating_b", "rating_c"), np.zeros(count)),
        **dict.fromkeys(("magnetising", "to_shunt"), np.zeros(count, complex)),
        **dict.fromkeys(("rating", "emergency_rating", "angle_max"), np.full(count, np.inf)),
    }
    return Branches(circuit=circuit, from_bus=a, to_bus=b, impedance=impedance, **columns | given)


def ratings(records: Records, prefix: str, table: BusTable) -> dict[str, Floats]:
    """The rating columns of `Branches`.

    The normal rating is the first. The emergency rating is the third, else the second, else the
    first.
    """
    first, second, third = (
        records.numbers(f"{prefix}rate{k}", 0.0, limit=True) / table.base_mva for k in (1, 2, 3)
    )
    if table.is_go:  # where 0 is a limit of zero
        return {"rating": first, "emergency_rating": third, "rating_b": second, "rating_c": third}
    if len(unrated := records.take((first == 0) & (second == 0) & (third == 0))):
        later = [unrated.lenient(f"{prefix}rate{k}", 0.0) > 0 for k in range(4, 13)]
        text = "without a limit, since only the first three ratings are read and those are 0"
        table.note(np.any(later, axis=0).sum(), "branch", text)
    first = np.where(first != 0, first, np.inf)
    return {
        "rating": first,
        "emergency_rating": np.select([third != 0, second != 0], [third, second], first),
        "rating_b": second,
        "rating_c": third,
    }


def read_lines(raw: RawCase, kind: str, table: BusTable) -> BranchRows:
    """The branches of the table `kind`, which is that of lines or of switching devices."""
    records = raw[kind]

    def of(real: str, imaginary: str, default: float = 0.0) -> Complexes:
        return records.numbers(real, 0.0) + 1j * records.numbers(imaginary, default)

    impedance = of("rpu", "xpu", np.nan if kind == "acline" else 0.0)
    if not table.is_go:
        impedance[(impedance.real == 0) & (np.abs(impedance) <= raw.zero_impedance)] = 0
    branches = plain_branches(
        table.named(records, "ibus"),
        table.named(records, "jbus"),
        records.ids("ckt"),
        impedance,
        charging=records.numbers("bpu", 0.0),
        magnetising=of("gi", "bi"),
        to_shunt=of("gj", "bj"),
        rates_current=np.full(len(records), raw["caseid"].numbers("nxfrat", 1.0)[0] > 0),
        **ratings(records, "", table),
    )
    on = records.code("stat", 1, 0, 1 if kind == "acline" else _STUCK_CLOSED) != 0
    return BranchRows(branches, on, records.origin.line)


def numbered(parts: list[BranchRows], table: BusTable) -> BranchRows:
    """All the branches as one table."""
    branches = joined([part.branches for part in parts])
    on, line = np.concatenate([p.on for p in parts]), np.concatenate([p.line for p in parts])
    assert branches.to_shunt is not None
    branches = replace(
        branches,
        row=np.arange(1, len(on) + 1),
        circuit=branches.circuit if table.is_go else _distinct_circuits(branches, table),
        to_shunt=branches.to_shunt if branches.to_shunt.any() else None,
    )
    return BranchRows(branches, on, line)


def _distinct_circuits(branches: Branches, table: BusTable) -> Texts:
    """The circuit ids, with `#2`, `#3`, … after those that parallel branches repeat.

    PSS/E would keep only the last such branch, but the programs that write them mean all.
    """
    ends = branches.from_bus.tolist(), branches.to_bus.tolist()
    circuits, uses, renamed = branches.circuit.tolist(), defaultdict[Any, int](int), []
    for i, name in enumerate(zip(*ends, circuits, strict=True)):
        uses[name] += 1
        if uses[name] > 1:
            circuits[i] += f"#{uses[name]}"
            renamed.append(f"{name[0]}-{name[1]} circuit {circuits[i]}")
    text = f"listed with the name of an earlier one, and kept beside it as {listing(renamed)}"
    table.note(len(renamed), "branch", text)
    return np.array(circuits, str)


def sectioned_lines(
    records: Records, branches: Branches, table: BusTable
) -> dict[tuple[int, int, str], tuple[int, ...]]:
    """The rows of the sections of each multi-section line that is whole."""
    if not len(records):
        return {}
    rows = defaultdict(list)
    columns = branches.from_bus, branches.to_bus, branches.row
    for a, b, row in zip(*(column.tolist() for column in columns), strict=True):
        rows[min(a, b), max(a, b)].append(row)
    inner = (table.named(records, f"dum{k}", 0) for k in range(1, 10))
    buses = np.column_stack([table.named(records, "ibus"), *inner, table.named(records, "jbus")])
    lines = {}
    for path, name in zip(buses.tolist(), records.labels("mslid").tolist(), strict=True):
        sections = [rows[min(pair), max(pair)] for pair in pairwise(filter(None, path))]
        if sections and all(sections):
            lines[path[0], path[-1], name or "&1"] = tuple(r for each in sections for r in each)
    return lines
