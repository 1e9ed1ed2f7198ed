"""The statements of a PSS/E `.con` file that open branches and remove units."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from gridward.errors import Fault
from gridward.formats.text import excerpt, read_text

_VERB = r"(?:OPEN|TRIP|DISCONNECT|REMOVE)"
_BUS = r"(?:BUS\s+)?(\d{1,18})"
_ID = r"""('[^']*'|"[^"]*"|[^\s'"/]+)"""
_REMARK = r"\s*(?:/.*)?"


def _statement(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern + _REMARK, re.IGNORECASE)


# CIRCUT is how a widely copied example spells it.
_BRANCH = _statement(
    rf"{_VERB}\s+(?:BRANCH|LINE)\s+FROM\s+{_BUS}\s+TO\s+{_BUS}(?:\s+(?:CIRCUI?T|CKT)\s+{_ID})?"
)
_UNIT = _statement(rf"{_VERB}\s+(?:UNIT|MACHINE)\s+{_ID}\s+(?:FROM|AT)\s+{_BUS}")
_START = _statement(r"""CONTINGENCY\s+(?:'(.*?)'|"(.*?)"|([^\s'"/]\S*))""")
_END = _statement("END")
_COMMENT = re.compile(r"$|/|@!|COM\b", re.IGNORECASE)


class BranchName(NamedTuple):
    from_bus: int
    to_bus: int
    circuit: str

    def __str__(self) -> str:
        return f"branch {self.from_bus}-{self.to_bus} circuit {self.circuit}"

    def in_capitals(self) -> "BranchName":
        return self._replace(circuit=self.circuit.upper())

    def reversed(self) -> "BranchName":
        return BranchName(self.to_bus, self.from_bus, self.circuit)


class UnitName(NamedTuple):
    bus: int
    id: str

    def __str__(self) -> str:
        return f"unit {self.id} at bus {self.bus}"

    def in_capitals(self) -> "UnitName":
        return self._replace(id=self.id.upper())


@dataclass
class Event:
    label: str
    line: int
    elements: list[tuple[int, BranchName | UnitName]] = field(default_factory=list)  # with lines
    statements: int = 0  # understood or not


def read_events(path: Path, must_close: bool) -> tuple[list[Event], list[Fault], list[str]]:
    """The file's events, its faults and warnings. With `must_close` the last END is required."""
    events: list[Event] = []
    faults: list[Fault] = []
    first_line: dict[str, int] = {}
    event: Event | None = None
    is_closed = False

    def refuse(line: int, cause: str) -> None:
        faults.append(Fault(cause, str(path), line))

    for line, padded in enumerate(read_text(path).rstrip().split("\n"), 1):
        text = padded.strip().replace("\t", " ")
        if _COMMENT.match(text):
            continue
        if not text.isprintable():
            refuse(line, f"{excerpt(text)} holds a control character")
            if event:
                event.statements += 1
        elif start := _START.fullmatch(text):
            if event:
                refuse(event.line, f"contingency {event.label} has no END")
            event, is_closed = Event((start[1] or start[2] or start[3] or "").strip(), line), False
            events.append(event)
            if not event.label:
                refuse(line, "the contingency has no label")
            elif (first := first_line.setdefault(event.label, line)) != line:
                refuse(line, f"the label {event.label} is used on line {first} too")
        elif _END.fullmatch(text):
            if event and not event.statements:
                refuse(event.line, f"contingency {event.label} names nothing")
            event, is_closed = None, event is None
        else:
            element = _element(text)
            if event:
                event.statements += 1
            if event and element:
                event.elements.append((line, element))
            elif element:
                refuse(line, f"{excerpt(text)} stands outside any CONTINGENCY")
            else:
                refuse(line, f"{excerpt(text)} is not OPEN BRANCH or REMOVE UNIT in a known form")
    if event:
        refuse(event.line, f"contingency {event.label} has no END: the file is cut off")
    elif must_close and not is_closed:
        refuse(line, "the closing END is missing: the file is cut off")
    elif not events and not is_closed and not faults:
        refuse(1, "the file lists no contingency")
    warnings = [] if is_closed else [f"{path.name} has no closing END; it may be cut off."]
    return events, faults, warnings


def _element(text: str) -> BranchName | UnitName | None:
    if branch := _BRANCH.fullmatch(text):
        return BranchName(int(branch[1]), int(branch[2]), (branch[3] or "1").strip("'\" "))
    if unit := _UNIT.fullmatch(text):
        return UnitName(int(unit[2]), unit[1].strip("'\" "))
    return None
