"""MATPOWER's tables, with their columns by name and every number checked."""

from dataclasses import dataclass

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.formats.matpower.fields import Field
from gridward.formats.numerals import LARGEST, in_range
from gridward.grid.findings import Findings, Origin


@dataclass(frozen=True)
class _TableLayout:
    columns: str  # in order; a dash for one that is not read
    required: int  # the others are zero where the table stops short
    whole: str = ""
    unbounded: str = ""  # may be infinite
    labels: str = ""  # play no part in the model, and are not checked


_LAYOUTS = {
    "bus": _TableLayout(
        "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
        required=13,
        whole="BUS_I BUS_TYPE BUS_AREA",
        unbounded="VMAX",
        labels="BASE_KV ZONE",
    ),
    "gen": _TableLayout(
        "GEN_BUS PG QG QMAX QMIN VG - GEN_STATUS PMAX PMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 - APF",
        required=10,
        whole="GEN_BUS",
        unbounded="QMAX QMIN PMAX PMIN RAMP_10 RAMP_30",
        labels="RAMP_AGC",
    ),
    "branch": _TableLayout(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
        required=11,
        whole="F_BUS T_BUS BR_STATUS",
        unbounded="RATE_A RATE_B RATE_C ANGMIN ANGMAX",
    ),
    "dcline": _TableLayout(
        "F_BUS T_BUS BR_STATUS PF - QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1",
        required=17,
        whole="F_BUS T_BUS",
        unbounded="PMIN PMAX QMINF QMAXF QMINT QMAXT",
    ),
    "bus_coordinates": _TableLayout("BUS_I LONGITUDE LATITUDE", required=3, whole="BUS_I"),
}
TABLE_NAMES = tuple(_LAYOUTS)


@dataclass(frozen=True, eq=False)
class MatpowerTable:
    """One of MATPOWER's tables, with its columns by MATPOWER's names."""

    columns: dict[str, Floats]
    origin: Origin

    def __len__(self) -> int:
        return len(self.origin.line)

    def __getitem__(self, column: str) -> Floats:
        return self.columns[column]

    def whole(self, column: str) -> Ints:
        return self.columns[column].astype(np.int64)


def read_table(field: Field, findings: Findings) -> MatpowerTable:
    """A field as a table. A missing column or a value that is no number is a fault."""
    layout = _LAYOUTS[field.name]
    known_faults = len(findings.faults)
    matrix = field.matrix(findings)
    rows, width = matrix.values.shape
    if rows and width < layout.required:
        cause = f"mpc.{field.name} has {width} columns; it needs {layout.required}"
        findings.faults.append(field.fault(cause))
    if rows and field.name == "branch" and width == layout.required + 1:
        findings.faults.append(field.fault("mpc.branch has the column ANGMIN, but not ANGMAX"))
    table = MatpowerTable(
        {
            name: matrix.values[:, i] if i < width else np.zeros(rows)
            for i, name in enumerate(layout.columns.split())
            if name != "-"
        },
        matrix.origin,
    )
    if len(findings.faults) == known_faults:
        for name in table.columns:
            _check_column(field.name, table, name, findings)
    return table


def _check_column(table_name: str, table: MatpowerTable, name: str, findings: Findings) -> None:
    layout, values = _LAYOUTS[table_name], table[name]
    if name in layout.labels.split():
        return
    if name in layout.whole.split():
        wrong, kind = (values != np.round(values)) | (np.abs(values) > 2**53), "a whole number"
    elif name in layout.unbounded.split():
        wrong, kind = np.isnan(values), "a number"
    elif name == "TAP":
        size = np.abs(values)
        wrong, kind = (values != 0) & ~((size > 1e-12) & (size < 1e12)), "a ratio"
    else:
        wrong, kind = ~(np.abs(values) < LARGEST), "a finite number"
    table.columns[name] = in_range(values)
    findings.refuse(
        table.origin,
        wrong,
        lambda i: f"{name} in row {i + 1} of mpc.{table_name} is {values[i]:g}, not {kind}",
    )
