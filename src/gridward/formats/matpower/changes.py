"""MATPOWER's change tables (`contab_*`) as contingency lists.

A row is a label, a probability, a table, a row or area, a column, a kind of change and a value.
Rows with one label form one contingency.
"""

from collections import defaultdict
from pathlib import Path

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.errors import Fault, InputError
from gridward.formats.matlab.values import RaggedMatrix, is_cell
from gridward.formats.matpower.fields import Field, Matrix, read_variables
from gridward.formats.matpower.names import BRANCH, CHANGE_TABLES, CHANGE_TYPES, GEN
from gridward.formats.text import check_count
from gridward.grid.findings import Findings
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency
from gridward.grid.rows import positions
from gridward.grid.wording import counted, listing

_COLUMNS = 7
_SUBJECTS = ("buses", "units", "branches") * 2 + ("loads",) * 2 + ("costs",) * 2  # by table


def read_change_table(
    path: Path, network: Network
) -> tuple[tuple[Contingency, ...], tuple[str, ...]]:
    """The contingencies that only take out units and branches, and warnings about the rest."""
    matrix, findings = _checked_table(path), Findings()
    label, probability, table, place, column, how, value = matrix.values.T
    is_area = np.isin(table, [CHANGE_TABLES["CT_TAREAGEN"], CHANGE_TABLES["CT_TAREABRCH"]])
    subject = np.array(_SUBJECTS)[table.astype(np.int64) - 1]
    is_unit = (subject == "units") & (column == GEN["GEN_STATUS"])
    is_branch = (subject == "branches") & (column == BRANCH["BR_STATUS"])
    status = np.where(how == CHANGE_TYPES["CT_ADD"], 1 + value, value)  # of what is in service
    is_outage = (is_unit & (status <= 0)) | (is_branch & (status == 0))

    units, branches = network.generators, network.branches
    total = np.where(
        is_unit,
        network.is_unit.sum() + len(network.idle.generators),
        len(branches) + len(network.idle.branches),
    )
    findings.refuse(
        matrix.origin,
        is_outage & ~is_area & (place > total),
        lambda i: f"change {label[i]:.0f} names row {place[i]:.0f} of {total[i]} {subject[i]}",
    )
    findings.refuse(
        matrix.origin,
        is_outage & is_area & ~np.isin(place, network.buses.area),
        lambda i: f"change {label[i]:.0f} names area {place[i]:.0f}, which has no bus in service",
    )
    findings.raise_faults()

    others = np.unique(label[~is_outage]).astype(np.int64)
    is_kept = ~np.isin(label, others)
    changed = listing(np.unique(subject[~is_outage]))
    if not is_kept.any():
        cause = f"no contingency in this table is a plain outage: they change the data of {changed}"
        raise InputError(Fault(cause, str(path)))
    row = place.astype(np.int64)
    at = np.where(
        is_unit,
        positions(np.where(network.is_unit, units.row, -1), row),
        positions(branches.row, row),
    )
    is_single = ~is_area & (row > 0)
    outages: dict[int, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    named = 0
    for i in np.flatnonzero(is_kept).tolist():
        lost = (
            [at[i]] if is_single[i] else _many(network, is_unit[i], row[i] if is_area[i] else None)
        )
        named += len(lost) if is_single[i] else len(branches) // 100 + len(lost)
        check_count(named, "elements in these contingencies", str(path))
        outages[int(label[i])][int(is_unit[i])].extend(int(each) for each in lost if each >= 0)

    warnings = []
    if len(others):
        warnings.append(
            f"Left out of {path.name}, for changing the data of {changed} and not only causing "
            f"outages: {counted(len(others), 'contingency')} ({listing(others)})."
        )
    if (idle := is_kept & is_single & (at < 0)).any():
        warnings.append(
            f"Named in {path.name} but out of service already, so losing them changes nothing: "
            f"{counted(idle.sum(), 'element')}, in contingency "
            f"{listing(_distinct(label[idle]))}."
        )
    if len(weighted := _distinct(label[is_kept & (probability != 0)])):
        warnings.append(
            f"The probabilities of {counted(len(weighted), 'contingency')} in {path.name} "
            "are not used."
        )
    found = (
        Contingency(
            tuple(dict.fromkeys(lost[0])), tuple(dict.fromkeys(lost[1])), label=f"change_{number}"
        )
        for number, lost in outages.items()
    )
    return tuple(found), tuple(warnings)


def _distinct(labels: Floats) -> Ints:
    return np.unique(labels).astype(np.int64)


def _many(network: Network, of_units: bool, area: int | None) -> list[int]:
    """All units or branches, or those that touch one area."""
    inside = np.ones(len(network.buses), bool) if area is None else network.buses.area == area
    if of_units:
        return np.flatnonzero(network.is_unit & inside[network.generators.bus]).tolist()
    branches = network.branches
    return np.flatnonzero(inside[branches.from_bus] | inside[branches.to_bus]).tolist()


def _checked_table(path: Path) -> Matrix:
    script, file, findings = read_variables(path), str(path), Findings()
    tables = [
        name
        for name, value in script.variables.items()
        if (isinstance(value, RaggedMatrix) and value.odd_rows()[1] == _COLUMNS)
        or (isinstance(value, np.ndarray) and not is_cell(value) and value.shape[1] == _COLUMNS)
    ]
    names = script.header.outputs[:1] if script.header else tables
    if len(names) > 1:
        names = [name for name in ("chgtab", "contab") if name in names]
    if len(names) != 1 or names[0] not in tables:
        cause = f"this is not a change table, which is one matrix of {_COLUMNS} columns"
        raise InputError(Fault(cause, file))
    [name] = names
    matrix = Field(name, file, script.lines.get(name), script.variables[name], "").matrix(findings)
    findings.raise_faults()
    if not len(matrix.values):
        raise InputError(Fault("the change table is empty", file))
    label, _, table, place, column, how, value = matrix.values.T
    for what, values, low, high in (
        ("label", label, 0, 2**53),
        ("table", table, 1, len(CHANGE_TABLES)),
        ("row or area", place, 0, 2**53),
        ("column", column, -1000, 1000),
        ("kind of change", how, 1, len(CHANGE_TYPES)),
    ):
        wrong = ~((values >= low) & (values <= high) & (values == np.floor(values)))
        limits = f"from {low} to {high}" if high < 2**53 else f"of at least {low}"
        findings.refuse(matrix.origin, wrong, f"the {what} must be a whole number {limits}")
    findings.refuse(matrix.origin, np.isnan(value), "the new value is not a number")
    findings.raise_faults()
    return matrix
