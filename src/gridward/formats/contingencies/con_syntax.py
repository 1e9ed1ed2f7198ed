"""The statements of a PSS/E `.con` file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from gridward.errors import Fault
from gridward.formats.contingencies.names import (
    Action,
    BranchName,
    Bus,
    BusName,
    DcLineName,
    InjectionKind,
    InjectionName,
    ListedContingency,
    Name,
    Restoration,
    TransformerName,
    Unapplied,
    UnitName,
)
from gridward.formats.text import excerpt, read_lines, refuse_line

_LONGEST_STATEMENT = 1000
_OPEN = r"(?:OPEN|TRIP|DISCONNECT|REMOVE|BLOCK)"
_VERB = rf"(?:{_OPEN}|(CLOSE|ADD|CONNECT))"
_QUOTED = r"""'[^']*'|"[^"]*\""""
_BUS = rf"(?:BUS\s+)?(\d{{1,18}}|{_QUOTED})"
_ID = rf"""({_QUOTED}|[^\s'"/]+)"""
# CIRCUT is how a widely copied example spells it.
_CIRCUIT = rf"(?:\s+(?:CIRCUI?TS?|CKT|ID)\s+{_ID})?"
_ENDS = rf"(?:(?:FROM|AT)\s+)?{_BUS}\s+TO\s+{_BUS}(?:\s+TO\s+{_BUS})?{_CIRCUIT}"


def _statement(pattern: str) -> re.Pattern[str]:
    """A whole line in any letter case, with any remark after it."""
    return re.compile(rf"(?:{pattern})\s*(?:[/!].*)?", re.IGNORECASE)


_BRANCH = _statement(rf"{_VERB}\s+(?:BRANCH|LINE|TRANSFORMER|(THREEWINDING))\s+{_ENDS}")
_UNIT = _statement(rf"{_VERB}\s+(?:UNIT|MACHINE|GENERATOR)\s+(?:{_ID}\s+)?(?:FROM|AT|TO)\s+{_BUS}")
_INJECTION_KINDS: dict[str, InjectionKind] = {
    "LOAD": "load",
    "SHUNT": "shunt",
    "DGEN": "fixed generator",
    "SGEN": "fixed generator",
}
_INJECTION = _statement(
    rf"{_VERB}\s+({'|'.join(_INJECTION_KINDS)})\s+(?:{_ID}\s+)?(?:FROM|AT|TO)\s+{_BUS}"
)
_WHOLE_BUS = _statement(rf"{_OPEN}\s+BUS\s+{_BUS}")
_DC_LINE = _statement(rf"{_OPEN}\s+(?:TWOTERMDC|VSCDC|MULTITERMDC|DCLINE)\s+{_ID}")
_UNMODELLED = _statement(
    rf"{_VERB}\s+(?:LOAD|SHUNT|SWSHUNT|FACTS|INDUCTION)\b.*"
    r"|(?:SET|CHANGE|ALTER|MODIFY|INCREASE|RAISE|DECREASE|REDUCE|MOVE)\s.*"
)
_START = _statement(r"""CONTINGENCY\s+(?:'(.*?)'|"(.*?)"|([^\s'"/]\S*+(?:\s++[^\s/!]\S*+)*+))""")
_RULE = _statement(
    r"(SINGLE|DOUBLE)\s+(BRANCH|LINE|UNIT|MACHINE|TIE|BUS)\s+(?:IN|FROM)\s+(?:SUB)?SYSTEM\s+"
    rf"{_ID}(\s+3WLOWVOLTAGE)?"
)
_SKIPPED = _statement(rf"(?:(?:BRANCH|LINE)\s+)?{_ENDS}")
_DISPATCH = _statement(r"(?:([^/!]*?\S)\s++)?DISPATCH(?:\s+(?:UP|DOWN|FIRSTLEVEL))?")
_SKIP, _NAMING, _END = map(_statement, ("SKIP", "BUSNAMES|BUSNUMBERS", "END"))
_REMARKED = re.compile(rf"""(?:[^'"/!]++|{_QUOTED})*+[/!]""")
_COMMENT = re.compile(r"$|[/!#]|@!|COM\b", re.IGNORECASE)


class SubsystemRule(NamedTuple):
    """Outages of every element of a kind in a subsystem, one or two at a time."""

    line: int
    is_double: bool
    kind: str  # branch, unit, tie or bus
    subsystem: str
    by_lowest_winding: bool


@dataclass
class ParsedList:
    """A contingency file as it is written, before its names are looked up in a network."""

    entries: list[ListedContingency | SubsystemRule] = field(default_factory=list)
    skipped: list[tuple[int, Name]] = field(default_factory=list)  # SKIP: rules leave these out
    unknown: list[tuple[int, str]] = field(default_factory=list)  # outside any contingency
    dispatch_lines: list[int] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    is_closed: bool = False  # by its last END
    last_line: int = 1


def statements(path: Path) -> Iterator[tuple[int, str]]:
    """Each line that is not a comment, with its number."""
    for line, padded in enumerate(read_lines(path), 1):
        text = padded.strip().replace("\t", " ")
        if _COMMENT.match(text):
            continue
        if len(text) > _LONGEST_STATEMENT:
            text = " ".join(text.split())
        # Only a remark may be cut short.
        if len(text) > _LONGEST_STATEMENT and not _REMARKED.match(text, 0, _LONGEST_STATEMENT):
            refuse_line(path, line, _LONGEST_STATEMENT)
        yield line, text[:_LONGEST_STATEMENT]


def read_con(path: Path) -> ParsedList:
    """Parse a `.con` file. What is wrong with it is collected in the result, and not raised."""
    con, lines = ParsedList(), statements(path)
    listed: ListedContingency | None = None

    def refuse(line: int, cause: str) -> None:
        con.faults.append(Fault(cause, str(path), line))

    def block(start: int) -> Iterator[tuple[int, str]]:
        for line, text in lines:
            if _END.fullmatch(text):
                return
            yield line, text
        refuse(start, "this block has no END: the file is cut off")

    for line, text in lines:
        con.last_line = line
        if text[0] in "Ee" and _END.fullmatch(text):
            listed, con.is_closed = None, listed is None
        elif not text.isprintable():
            refuse(line, f"{excerpt(text)} holds a control character")
        elif listed and (action := _action(text)):
            listed.actions.append((line, action))
        elif start := _START.fullmatch(text):
            if listed:
                refuse(listed.line, f"contingency {listed.label} has no END")
            listed = ListedContingency((start[1] or start[2] or start[3] or "").strip(), line, [])
            con.entries.append(listed)
            con.is_closed = False
            if not listed.label:
                refuse(line, "the contingency has no label")
        elif dispatch := _DISPATCH.fullmatch(text):
            con.dispatch_lines.append(line)
            if listed and dispatch[1] and dispatch[1].upper() != "DEFAULT":
                listed.actions.append((line, _action(dispatch[1]) or Unapplied(text, False)))
            list(block(line))
        elif listed:
            listed.actions.append((line, Unapplied(text, is_known=False)))
        elif rule := _RULE.fullmatch(text):
            kind = {"line": "branch", "machine": "unit"}.get(rule[2].lower(), rule[2].lower())
            is_double = rule[1].upper() == "DOUBLE"
            con.entries.append(
                SubsystemRule(line, is_double, kind, unquoted(rule[3]), bool(rule[4]))
            )
            con.is_closed = False
        elif _SKIP.fullmatch(text):
            for at, entry in block(line):
                if ends := _SKIPPED.fullmatch(entry):
                    con.skipped.append((at, _branch(ends[1], ends[2], ends[3], ends[4])))
                else:
                    con.unknown.append((at, entry))
        elif _action(text):
            refuse(line, f"{excerpt(text)} stands outside any CONTINGENCY")
        elif not _NAMING.fullmatch(text):
            con.unknown.append((line, text))
    if listed:
        refuse(listed.line, f"contingency {listed.label} has no END: the file is cut off")
    return con


def _action(text: str) -> Action | None:
    """What a statement inside a contingency does, or None if it is not such a statement."""
    if found := _BRANCH.fullmatch(text):
        returns, one_winding, a, b, third, circuit = found.groups()
        name = _branch(a, b, third, circuit, bool(one_winding))
        return Restoration(name) if returns else name
    if found := _UNIT.fullmatch(text):
        name = UnitName(_bus(found[3]), unquoted(found[2]))
        return Restoration(name) if found[1] else name
    if found := _INJECTION.fullmatch(text):
        kind = _INJECTION_KINDS[found[2].upper()]
        name = InjectionName(kind, _bus(found[4]), unquoted(found[3]))
        return Restoration(name) if found[1] else name
    if found := _WHOLE_BUS.fullmatch(text):
        return BusName(_bus(found[1]))
    if found := _DC_LINE.fullmatch(text):
        return DcLineName(unquoted(found[1]))
    if _UNMODELLED.fullmatch(text) and not _DISPATCH.fullmatch(text):
        return Unapplied(text, is_known=True)
    return None


def _branch(
    a: str, b: str, third: str | None, circuit: str | None, one_winding: bool = False
) -> Name:
    if third is None or third == "0":
        return BranchName(_bus(a), _bus(b), unquoted(circuit))
    return TransformerName((_bus(a), _bus(b), _bus(third)), unquoted(circuit), one_winding)


def unquoted(text: str | None) -> str:
    """`text` without the quotes and blanks around it."""
    return (text or "").strip("'\" ")


def _bus(text: str) -> Bus:
    text = text.strip("'\" ")
    return int(text) if text.isdecimal() and len(text) <= 18 else text
