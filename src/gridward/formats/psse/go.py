"""What ARPA-E GO Challenge 1 reads of a RAW file: fewer fields, and none of them by default."""

from dataclasses import replace

import numpy as np

from gridward.arrays import Bools
from gridward.formats.psse.layouts import RawCase
from gridward.formats.psse.records import Records
from gridward.formats.psse.sections import GO_VERSION

_FIELDS = {
    "caseid": "sbase",
    "bus": "ibus name baskv ide area zone owner vm va nvhi nvlo evhi evlo",
    "load": "ibus stat pl ql",
    "fixshunt": "ibus stat gl bl",
    "generator": "ibus machid pg qg qt qb stat pt pb",
    "acline": "ibus jbus ckt rpu xpu bpu rate1 rate3 stat",
    "transformer": "ibus jbus ckt mag1 mag2 stat r1_2 x1_2 windv1 ang1 wdg1rate1 wdg1rate3 windv2",
    "swshunt": "ibus stat binit " + " ".join(f"n{k} b{k}" for k in range(1, 9)),
}


def fits_go(raw: RawCase) -> bool:
    """Whether the file has the version and the kinds of transformer of a GO case."""
    return raw.version == GO_VERSION and not raw["transformer"].lenient("kbus", 0.0).any()


def as_go(raw: RawCase) -> RawCase:
    """`raw` without what the competition ignores, of which a warning tells."""
    ignored = [f"{what} ({rows.sum()})" for rows, what in _ignored(raw) if rows.any()]
    if ignored:
        warning = f"Ignored, as in GO Challenge 1 but not in PSS/E: {'; '.join(ignored)}."
        raw["bus"].findings.warnings.append(warning)

    def reduced(table: str, records: Records) -> Records:
        if table not in _FIELDS:
            return records.take(np.zeros(len(records), bool))
        layout = {name: at for name, at in records.layout.items() if name in _FIELDS[table].split()}
        return replace(records, layout=layout, has_defaults=False)

    tables = {name: tuple(reduced(name, r) for r in lines) for name, lines in raw.tables.items()}
    return replace(raw, tables=tables)


def _ignored(raw: RawCase) -> list[tuple[Bools, str]]:
    """Records in service that PSS/E reads otherwise than the competition does."""

    def differs(records: Records, usual: float, names: str) -> Bools:
        return np.any([records.lenient(name, usual) != usual for name in names.split()], axis=0)

    load, line, unit = raw["load"], raw["acline"], raw["generator"]
    head, _, winding, *_ = raw.tables["transformer"]
    closed, varies = differs(head, 0, "stat"), differs(load, 0, "ip iq yp yq")
    by_factor = differs(unit, 0, "stat") & (unit.lenient("wmod", 0) >= 2)
    devices = ("twotermdc", "mdc"), ("vscdc", "mdc"), ("ntermdc", "mdc"), ("facts", "mode")
    return [
        (differs(load, 0, "stat") & varies, "constant-current or constant-admittance loads"),
        (differs(line, 0, "stat") & differs(line, 0, "gi bi gj bj"), "line-end shunts"),
        (by_factor, "reactive limits set by a power factor"),
        (closed & differs(head, 1, "cw cz cm"), "transformer codes CW, CZ or CM other than 1"),
        (closed & differs(winding, 0, "tab1"), "impedance correction tables"),
        *(
            (raw[table].lenient(status, 1.0) != 0, f"{raw[table].kind}s")
            for table, status in (*devices, ("gne", "stat"), ("indmach", "stat"))
        ),
    ]
