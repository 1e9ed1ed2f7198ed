"""From a PSS/E RAWX file, which is JSON with a list of fields for each table, to its records."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gridward.errors import Fault, InputError
from gridward.formats.psse.layouts import KINDS, NEWEST, PARENTS, ZERO_IMPEDANCE, RawCase, layouts
from gridward.formats.psse.records import Records
from gridward.formats.text import check_count, excerpt, read_json
from gridward.grid.findings import Findings, Origin
from gridward.grid.wording import listing

# Tables that have no part in the network's physics.
_SETTINGS = {"general", "gauss", "newton", "adjust", "tysl", "solver", "rating", "iatransfer"}
# A table that lacks one of these is not written with PSS/E's names, and would read as defaults.
_ESSENTIAL = {
    "bus": ("ibus",),
    "load": ("pl", "ql", "ip", "iq", "yp", "yq"),
    "fixshunt": ("gl", "bl"),
    "swshunt": ("binit", "b1"),
}


def read_rawx(path: Path, findings: Findings) -> RawCase:
    """The tables of a RAWX file, as the records that a RAW file would have."""
    file, content = str(path), read_json(path)
    network = content.get("network") if isinstance(content, dict) else None
    if not isinstance(network, dict) or not {"caseid", "bus"} <= network.keys():
        cause = 'a RAWX file has a "network" with the tables "caseid" and "bus"'
        raise InputError(Fault(cause, file))
    tables = {
        table: (_records(network, table, file, findings),) * len(lines)
        for table, lines in layouts(NEWEST).items()
    }
    header = tables["caseid"][0]
    if len(header) != 1:
        raise InputError(Fault('the table "caseid" must have one row', file))
    if not NEWEST <= (version := header.lenient("rev", NEWEST)[0]) < NEWEST + 1:
        raise InputError(Fault(f"this RAWX file is version {version:g}; save it as {NEWEST}", file))
    unknown = [
        excerpt(name)
        for name, table in network.items()
        if name not in KINDS
        and name not in _SETTINGS
        and isinstance(table, dict)
        and table.get("data")
    ]
    if unknown:
        findings.warnings.append(f"Tables that are not known, and left out: {listing(unknown)}.")
    general = _records(network, "general", file, findings)
    threshold = general.numbers("thrshz", ZERO_IMPEDANCE)
    general.refuse_field((threshold < 0) | (threshold >= 1), "thrshz", "from 0 to below 1")
    return RawCase(file, NEWEST, tables, float(np.append(threshold, ZERO_IMPEDANCE)[0]))


def _records(network: dict[str, Any], name: str, file: str, findings: Findings) -> Records:
    def fault(cause: str) -> InputError:
        return InputError(Fault(f'the table "{name}" {cause}', file))

    table = network.get(name, {"fields": [], "data": []})
    fields, data = (
        table.get(key) if isinstance(table, dict) else None for key in ("fields", "data")
    )
    if not (isinstance(fields, list) and isinstance(data, list)):
        raise fault('needs the lists "fields" and "data"')
    layout = {str(field).strip().lower(): at for at, field in enumerate(fields)}
    if len(layout) < len(fields):
        raise fault("names a field twice")
    if data and not isinstance(data[0], list):  # a table of one row may drop the outer brackets
        data = [data]
    if data and name in _ESSENTIAL and layout.keys().isdisjoint(_ESSENTIAL[name]):
        raise fault(f"has none of the fields {', '.join(_ESSENTIAL[name])}")
    check_count(len(data), f"rows of {name}", file)
    for number, row in enumerate(data, 1):
        if not isinstance(row, list) or len(row) > len(fields):
            raise fault(f"has {len(fields)} fields, which its row {number} does not fit")
    rows = [["" if value is None else str(value) for value in row] for row in data]
    origin, numbers = Origin(file, np.zeros(len(rows), np.int64)), np.arange(1, len(rows) + 1)
    records = Records(KINDS.get(name, name), layout, rows, origin, findings, table_row=numbers)
    return replace(records, parent=records.labels(PARENTS[name])) if name in PARENTS else records
