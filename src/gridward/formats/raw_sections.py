"""The sections of a PSS/E version 33 RAW file, and what in them Gridward does not model."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridward.arrays import Bools
from gridward.formats.records import RecordFile, Records
from gridward.grid.draft import Findings

_VERSION = 33

# Between the transformers and the switched shunts: each section's name and, if it holds
# equipment, the field that is zero when it is out of service and the lines of one record.
_MIDDLE_SECTIONS = (
    ("area", None),
    ("two-terminal DC line", (2, 3)),
    ("VSC DC line", (2, 3)),
    ("impedance correction", None),
    ("multi-terminal DC line", (5, 0)),
    ("multi-section line", None),
    ("zone", None),
    ("inter-area transfer", None),
    ("owner", None),
    ("FACTS device", (4, 1)),
)


@dataclass(frozen=True, eq=False)
class RawSections:
    base_mva: float
    bus: Records
    load: Records
    fixed_shunt: Records
    generator: Records
    line: Records
    transformer: tuple[Records, ...]  # its four lines
    switched_shunt: Records
    devices: tuple[Records, ...]  # the first lines of equipment in service that is not modelled


def read_sections(path: Path, findings: Findings) -> RawSections:
    file = RecordFile(path, findings)
    base_mva = _header(file)
    file.skip(2)
    bus, load, fixed_shunt, generator, line = map(
        file.section, ("bus", "load", "fixed shunt", "generator", "line")
    )
    transformer = _transformers(file)
    devices = []
    for kind, layout in _MIDDLE_SECTIONS:
        if layout is None:
            file.section(kind)
        else:
            devices.append(_devices(file, kind, *layout))
    switched_shunt = file.section("switched shunt")
    for kind in ("GNE device", "induction machine"):
        # A GNE record has lines that may start with 0, so nothing after one can be followed.
        if not file.is_finished and (fields := file.first_fields(kind)):
            devices.append(file.records(kind, [fields], [file.line]))
            break
    return RawSections(
        base_mva,
        bus,
        load,
        fixed_shunt,
        generator,
        line,
        transformer,
        switched_shunt,
        tuple(devices),
    )


def _header(file: RecordFile) -> float:
    header = file.records("header", [file.fields("header")], [file.line])
    base_mva, version = header.lenient(2, 100.0)[0], header.lenient(3, 0.0)[0]
    if np.isnan([header.lenient(1, 0.0)[0], base_mva, version]).any():
        raise file.fault("this is not the header of a PSS/E RAW file")
    if version != _VERSION:
        if version:
            found = f"is version {version:g}"
        elif named := re.search(r"PSS\D{0,12}(\d\d)\b", file.last_text, re.IGNORECASE):
            found = f"seems to be version {named[1]}"
        else:
            found = "states no version, so it is probably version 30 or older"
        raise file.fault(f"this RAW file {found}; save it as version {_VERSION}")
    if not 0 < base_mva < np.inf:
        header.refuse(np.array([True]), "the system base must be a positive number")
        return 100.0
    return float(base_mva)


def _transformers(file: RecordFile) -> tuple[Records, ...]:
    kind = "transformer"
    rows, lines = [], []
    while first := file.first_fields(kind):
        if len(first) > 2 and first[2].strip() not in ("0", "0.0", ""):
            raise file.fault("three-winding transformers are not supported")
        rows.append(first)
        lines.append(file.line)
        for _ in range(3):
            rows.append(file.fields(kind))
            lines.append(file.line)
    return tuple(file.records(kind, rows[i::4], lines[i::4]) for i in range(4))


def _devices(file: RecordFile, kind: str, mode_field: int, length: int) -> Records:
    """The first lines of the records in service. No later line of one starts with 0."""
    section = file.section(kind)
    mode, heads, at = section.lenient(mode_field, 1.0), [], 0
    # A multi-terminal line gives its numbers of converters, DC buses and DC links.
    counted = 1 + np.nan_to_num(sum(section.lenient(i, 0.0) for i in (2, 3, 4))).clip(0, 1e6)
    while at < len(section):
        if mode[at] != 0:
            heads.append(at)
        at += length or int(counted[at])
    lines = section.origin.line[heads].tolist()
    return file.records(kind, [section.rows[head] for head in heads], lines)


def unmodelled(raw: RawSections) -> Iterator[tuple[Records, Bools, str]]:
    """Records in service that PSS/E reads otherwise than GO Challenge 1 does, and why."""

    def differs(records: Records, usual: float, *fields: int) -> Bools:
        return np.any([records.lenient(field, usual) != usual for field in fields], axis=0)

    load, line, unit = raw.load, raw.line, raw.generator
    varies = differs(load, 0, 3) & differs(load, 0, 8, 9, 10, 11)
    yield load, varies, "constant-current or constant-admittance loads"
    yield line, differs(line, 0, 14) & differs(line, 0, 10, 11, 12, 13), "line-end shunts"
    running = differs(unit, 0, 15)
    yield unit, running & (unit.lenient(27, 0) >= 2), "reactive limits set by a power factor"
    first, _, winding, _ = raw.transformer
    closed = differs(first, 0, 12)
    yield first, closed & differs(first, 1, 5, 6, 7), "transformer codes CW, CZ or CM other than 1"
    yield winding, closed & differs(winding, 0, 14), "impedance correction tables"
    for records in raw.devices:
        yield records, np.ones(len(records), bool), f"{records.kind}s"
