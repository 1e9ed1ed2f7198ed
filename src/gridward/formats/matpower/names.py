"""The names that MATPOWER gives to columns and codes, which its files may use."""

from gridward.formats.matlab.script import Library
from gridward.formats.matlab.values import Value, scalar


def _numbered(names: str) -> dict[str, int]:
    return {name: i for i, name in enumerate(names.split(), 1)}


# Columns count from 1.
BUS = _numbered(
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"
)
GEN = _numbered(
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX "
    "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN"
)
BRANCH = _numbered(
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
    "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX"
)
DCLINE = _numbered(
    "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1 "
    "MU_PMIN MU_PMAX MU_QMINF MU_QMAXF MU_QMINT MU_QMAXT"
)
PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
PIECEWISE, POLYNOMIAL = 1, 2

CHANGE_TABLES = _numbered(
    "CT_TBUS CT_TGEN CT_TBRCH CT_TAREABUS CT_TAREAGEN CT_TAREABRCH CT_TLOAD CT_TAREALOAD "
    "CT_TGENCOST CT_TAREAGENCOST"
)
CHANGE_TYPES = _numbered("CT_REP CT_REL CT_ADD")
_CHANGE_COLUMNS = _numbered("CT_LABEL CT_PROB CT_TABLE CT_ROW CT_COL CT_CHGTYPE CT_NEWVAL")
_LOAD_CHANGES = _numbered(
    "CT_LOAD_ALL_PQ CT_LOAD_FIX_PQ CT_LOAD_DIS_PQ CT_LOAD_ALL_P CT_LOAD_FIX_P CT_LOAD_DIS_P"
)


def _in_order(names: dict[str, int], *runs: slice) -> dict[str, int]:
    return {name: value for run in runs for name, value in list(names.items())[run]}


# The outputs of each of MATPOWER's idx_ functions. Their order is not that of the columns.
_RETURNED = {
    "idx_bus": _numbered("PQ PV REF NONE") | BUS,
    "idx_gen": _in_order(GEN, slice(10), slice(21, 25), slice(10, 21)),
    "idx_brch": _in_order(BRANCH, slice(11), slice(13, 19), slice(11, 13), slice(19, 21)),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
    "idx_ct": _in_order(_CHANGE_COLUMNS, slice(3))
    | _in_order(CHANGE_TABLES, slice(6))
    | _in_order(_CHANGE_COLUMNS, slice(3, 6))
    | CHANGE_TYPES
    | _in_order(_CHANGE_COLUMNS, slice(6, 7))
    | _in_order(CHANGE_TABLES, slice(6, 8))
    | _LOAD_CHANGES
    | _in_order(CHANGE_TABLES, slice(8, 10))
    | {"CT_MODCOST_F": -1, "CT_MODCOST_X": -2},
}


def _values(names: dict[str, int]) -> dict[str, Value]:
    return {name: scalar(number) for name, number in names.items()}


LIBRARY = Library(
    outputs={
        **{function: [*_values(names).values()] for function, names in _RETURNED.items()},
        "idx_dcline": [_values(DCLINE)],
    },
    scripts={
        "define_constants": _values(
            {name: number for names in _RETURNED.values() for name, number in names.items()}
        )
    },
)
