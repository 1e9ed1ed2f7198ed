"""The fields of a MATPOWER case beyond its main tables. Each is modelled, or listed."""

from dataclasses import replace

import numpy as np

from gridward.arrays import Bools, Floats, Ints, Texts
from gridward.formats.matlab.values import Sparse, is_cell
from gridward.formats.matpower.fields import CaseFields, Field
from gridward.formats.matpower.names import BRANCH
from gridward.formats.matpower.tables import TABLE_NAMES, MatpowerTable
from gridward.formats.numerals import LARGEST
from gridward.grid.findings import Caveat, Findings
from gridward.grid.network import Branches, LinearLimit
from gridward.grid.rows import positions
from gridward.grid.wording import counted, listing

# pandapower's additions to the branch table, in the order of its further columns.
PANDAPOWER_COLUMNS = "branch_r_asym", "branch_x_asym", "branch_g", "branch_g_asym", "branch_b_asym"
MODELLED = {
    *PANDAPOWER_COLUMNS,
    "version",
    "baseMVA",
    "gencost",
    "dclinecost",
    "bus_name",
    *TABLE_NAMES,
}
_CONSTRAINTS = {"A", "l", "u"}
_LABELS = {"areas", "branch_name", "gen_name", "gentype", "genfuel", "name"}
# What MATPOWER, PYPOWER and pandapower add to a case as they solve it.
RESULTS = {"f", "et", "success", "iterations", "order", "x", "mu", "var", "raw", "om", "internal"}
RESULTS |= {"lin", "nle", "nli", "nln", "qdc", "nlc", "cost", "obj"}
# MATPOWER's OPF applies these whenever they are present.
_EXTENSIONS = {"N", "Cw", "H", "fparm", "z0", "zl", "zu", "userfcn", "user_constraints"}
_LONGEST_NAME = 200


def list_unmodelled(case: CaseFields, findings: Findings) -> None:
    """Warn of each field of the case that holds data and is not modelled."""
    rows: dict[str, int] = {}
    for name, field in case.fields.items():
        root = name.partition(".")[0]
        if name not in MODELLED | _CONSTRAINTS and root not in _LABELS | RESULTS and field.rows:
            rows[root] = max(rows.get(root, 0), field.rows)
    if rows.pop("if", 0):
        findings.warnings.append(
            f"mpc.if, with {counted(case['if.lims'].rows, 'interface limit')}, applies only where "
            "this file is also given as --limits."
        )
    for is_applied, text in (
        (True, "Not modelled and left out, though MATPOWER's OPF applies these costs or limits"),
        (False, "Not modelled and left out"),
    ):
        if names := [root for root in rows if (root in _EXTENSIONS) == is_applied]:
            sizes = [f"mpc.{name[:_LONGEST_NAME]} ({counted(rows[name], 'row')})" for name in names]
            findings.warnings.append(f"{text}: {listing(sizes, most=40)}.")


def bus_names(field: Field, count: int, findings: Findings) -> Texts | None:
    """The names in `mpc.bus_name`, or None if it does not have one for each bus."""
    if not field.rows:
        return None
    cells = np.asarray(field.value if is_cell(field.value) else [[field.value]], object)
    names = cells.ravel() if cells.size == count else cells[:, 0]
    if len(names) == count and all(isinstance(name, str) or _is_blank(name) for name in names):
        texts = [name.strip()[:_LONGEST_NAME] if isinstance(name, str) else "" for name in names]
        return np.array(texts, str)
    findings.warnings.append(f"mpc.bus_name is left out: it is not a list of {count} names.")
    return None


def _is_blank(value: object) -> bool:
    return isinstance(value, np.ndarray) and not value.size


def coordinates(bus: MatpowerTable, table: MatpowerTable) -> Floats | None:
    """Each bus's longitude and latitude, with NaN for a bus that the table lacks."""
    row = positions(table.whole("BUS_I"), bus.whole("BUS_I"))
    if (row < 0).all():
        return None
    places = np.column_stack([table["LONGITUDE"], table["LATITUDE"]])
    return np.where(row[:, None] < 0, np.nan, places[row])


def with_branch_shunts(case: CaseFields, branches: Branches, findings: Findings) -> Branches:
    """`branches` with the shunt admittances that pandapower adds to MATPOWER's format.

    Its conductance is split between the ends like the charging. The `asym` columns are what the to
    end has more than the from end.
    """
    table = case["branch"].matrix(findings).values
    more = np.nan_to_num(table[:, len(BRANCH) :], posinf=0, neginf=0).T
    is_pandapowers = len(more) == len(PANDAPOWER_COLUMNS)
    columns = more if is_pandapowers else np.zeros((len(PANDAPOWER_COLUMNS), len(branches)))
    if not is_pandapowers and (count := more.any(axis=0).sum()):
        findings.warnings.append(
            f"Left out: what {counted(count, 'row')} of mpc.branch have after column {len(BRANCH)}."
        )
    for column, name in zip(columns, PANDAPOWER_COLUMNS, strict=True):
        values = case[name].matrix(findings).values.ravel()
        if len(values) == len(branches):
            column[:] = values
        elif len(values):
            findings.warnings.append(
                f"mpc.{name} is left out: it has {len(values)} values for {len(branches)} branches."
            )
    if not (np.abs(columns) < LARGEST).all():
        findings.faults.append(case["branch"].fault("a conductance or asymmetry is not finite"))
        return branches
    more_r, more_x, g, more_g, more_b = columns
    text = (
        "The impedance of {count} differs by direction, and that from the first bus is used both "
        "ways: row {names}."
    )
    uneven = np.flatnonzero((more_r != 0) | (more_x != 0))
    findings.caveats.append(Caveat("branches", uneven, text, ("impedance",)))
    if not columns[2:].any():
        return branches
    from_end, to_end = g / 2 / branches.tap**2 + 0j, (g + more_g + 1j * more_b) / 2
    return replace(branches, magnetising=from_end, to_shunt=to_end)


def user_constraints(
    case: CaseFields, buses: int, units: int, findings: Findings
) -> tuple[LinearLimit, ...]:
    """The rows of l ≤ A·x ≤ u that hold nothing but outputs.

    x is per unit: angles, magnitudes, P, Q and the user's own variables; in DC, angles and P.
    """
    field, known_faults = case["A"], len(findings.faults)
    if not field.rows:
        return ()
    matrix = _entries(field, findings)
    count, width = matrix.shape
    lower, upper = (
        _bound(case["l"], -np.inf, count, findings),
        _bound(case["u"], np.inf, count, findings),
    )
    is_ac = width >= 2 * (buses + units)
    if width < buses + units or not np.isfinite(matrix.values).all():
        cause = f"mpc.A needs finite numbers in at least {buses + units} columns"
        findings.faults.append(field.fault(cause))
    if len(findings.faults) > known_faults:
        return ()
    if (wrong := ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).any():
        cause = f"mpc.l and mpc.u leave no room for row {wrong.argmax() + 1} of mpc.A"
        findings.faults.append(field.fault(cause))

    output = matrix.columns - (2 * buses if is_ac else buses)
    is_used = matrix.values != 0
    is_other = is_used & ((output < 0) | (output >= (2 * units if is_ac else units)))
    left_out: Ints = np.unique(matrix.rows[is_other])
    if len(left_out):
        findings.warnings.append(
            f"Left out, though MATPOWER's OPF applies them: {counted(len(left_out), 'row')} of "
            f"mpc.A on voltages or on the user's own variables ({listing(left_out + 1)})."
        )
    is_bounded: Bools = np.isfinite(lower) | np.isfinite(upper)
    kept = is_used & ~np.isin(matrix.rows, left_out) & is_bounded[matrix.rows]
    limits: dict[int, LinearLimit] = {}
    entries = (column[kept].tolist() for column in (matrix.rows, output, matrix.values))
    for row, at, weight in sorted(zip(*entries, strict=True)):
        if row not in limits:
            bounds = float(lower[row]), float(upper[row])
            limits[row] = LinearLimit(f"row {row + 1} of mpc.A", *bounds)
        weights = limits[row].p if at < units else limits[row].q
        weights[at % units] = weights.get(at % units, 0.0) + weight
    return tuple(limits.values())


def _entries(field: Field, findings: Findings) -> Sparse:
    if isinstance(field.value, Sparse):
        return field.value
    values = field.matrix(findings).values
    rows, columns = np.nonzero(values)
    return Sparse((values.shape[0], values.shape[1]), rows, columns, values[rows, columns])


def _bound(field: Field, default: float, count: int, findings: Findings) -> Floats:
    values = field.matrix(findings).values.ravel()
    if len(values) not in (0, count):
        cause = f"mpc.{field.name} has {len(values)} values, and mpc.A {counted(count, 'row')}"
        findings.faults.append(field.fault(cause))
    return values if len(values) else np.full(count, default)
