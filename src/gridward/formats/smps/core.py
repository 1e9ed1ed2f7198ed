"""The core file: one scenario's whole problem in the MPS format."""

import math
from dataclasses import dataclass, field

from gridward.errors import Fault
from gridward.formats.smps.lines import MpsLine, MpsSection, is_number, pairs
from gridward.formats.text import excerpt
from gridward.grid.wording import counted, listing

# By type of bound: the lower and the upper bound that it sets, and whether it makes the column
# integer. NaN stands for the value on the line, and None leaves that side as it is.
BOUND_TYPES: dict[str, tuple[float | None, float | None, bool]] = {
    "UP": (None, math.nan, False),
    "LO": (math.nan, None, False),
    "FX": (math.nan, math.nan, False),
    "FR": (-math.inf, math.inf, False),
    "MI": (-math.inf, None, False),
    "PL": (None, math.inf, False),
    "BV": (0.0, 1.0, True),
    "UI": (None, math.nan, True),
    "LI": (math.nan, None, True),
}
_SIGNS = {
    "MIN": 1.0,
    "MINIMIZE": 1.0,
    "MINIMISE": 1.0,
    "MAX": -1.0,
    "MAXIMIZE": -1.0,
    "MAXIMISE": -1.0,
}


@dataclass
class SmpsCore:
    """The core file's problem. Rows and columns keep their order, by which stages are split."""

    sign: float = 1.0  # −1 for a maximisation
    objective: str = ""
    senses: dict[str, str] = field(default_factory=dict)
    columns: dict[str, dict[str, float]] = field(default_factory=dict)  # entries by row
    sides: dict[str, float] = field(default_factory=dict)  # right-hand sides, by row
    ranges: dict[str, float] = field(default_factory=dict)
    lower: dict[str, float] = field(default_factory=dict)
    upper: dict[str, float] = field(default_factory=dict)
    integer: set[str] = field(default_factory=set)
    vectors: dict[str, set[str]] = field(default_factory=dict)  # their names, by section
    warnings: list[str] = field(default_factory=list)


def read_core(sections: list[MpsSection]) -> SmpsCore:
    """The problem in these sections of a core file, with its warnings."""
    core = SmpsCore()
    for section in sections:
        if section.name not in _READERS:
            section.refuse_here("core")
        _READERS[section.name](core, section)
    if core.senses.get(core.objective) != "N":
        sections[0].header.refuse("there is no objective: a row of type N")
    if not core.columns:
        sections[0].header.refuse("there are no columns")
    _complete_bounds(core)
    if free := [
        row for row, sense in core.senses.items() if sense == "N" and row != core.objective
    ]:
        core.warnings.append(
            f"{counted(len(free), 'free row')}: left out, as the objective is {core.objective}: "
            f"{listing(free)}."
        )
    for name, vectors in core.vectors.items():
        if len(vectors) > 1:
            core.warnings.append(f"The {name} vectors {listing(sorted(vectors))} are read as one.")
    return core


def check_side(line: MpsLine, sense: str, value: float) -> None:
    """Refuse an infinite right-hand side that no point could satisfy."""
    if math.isinf(value) and sense != ("L" if value > 0 else "G"):
        line.refuse(f"a row of type {sense} cannot have the right-hand side {value}")


def check_bounds(line: MpsLine, lower: float | None, upper: float | None) -> None:
    """Refuse a lower bound of +∞, or an upper bound of −∞."""
    if lower == math.inf or upper == -math.inf:
        line.refuse("no number satisfies this bound")


def _only_word(section: MpsSection) -> str:
    words = [*section.header.words[1:], *(word for line in section.lines for word in line.words)]
    if len(words) != 1:
        section.header.refuse(f"{section.name} takes one word")
    return words[0]


def _name(_: SmpsCore, section: MpsSection) -> None:
    for line in section.lines:
        line.refuse(f"expected a section such as ROWS, not {excerpt(' '.join(line.words))}")


def _sense(core: SmpsCore, section: MpsSection) -> None:
    core.sign = section.header.known("sense", _only_word(section).upper(), _SIGNS)


def _objective(core: SmpsCore, section: MpsSection) -> None:
    core.objective = _only_word(section)


def _rows(core: SmpsCore, section: MpsSection) -> None:
    for line in section.lines:
        line.expect((2,), "a row's type and name")
        sense, row = line.words[0].upper(), line.words[1]
        if sense not in ("N", "L", "G", "E"):
            line.refuse(f"a row's type is N, L, G or E, not {excerpt(sense)}")
        if row in core.senses:
            line.refuse(f"the row {excerpt(row)} stands twice")
        core.senses[row] = sense
        if sense == "N" and not core.objective:
            core.objective = row


def _columns(core: SmpsCore, section: MpsSection) -> None:
    is_integer = False
    for line in section.lines:
        marks = [word.strip("'\"").upper() for word in line.words[-2:]]
        if marks[0] == "MARKER" and not is_number(marks[-1]):
            if marks[-1] not in ("INTORG", "INTEND"):
                line.refuse(f"the marker {excerpt(marks[-1])} is not modelled")
            is_integer = marks[-1] == "INTORG"
            continue
        line.expect((3, 5), "a column, then one or two rows with their values")
        column = line.words[0]
        entries = core.columns.setdefault(column, {})
        if is_integer:
            core.integer.add(column)
        for row, word in pairs(line.words[1:]):
            line.known("row", row, core.senses)
            if row in entries:
                line.refuse(f"the entry of {excerpt(column)} in row {excerpt(row)} stands twice")
            entries[row] = line.coefficient(word)


def _vector(core: SmpsCore, section: MpsSection) -> None:
    values = core.sides if section.name == "RHS" else core.ranges
    for line in section.lines:
        line.expect((2, 3, 4, 5), "a vector's name, then one or two rows with their values")
        named = len(line.words) % 2
        core.vectors.setdefault(section.name, set()).update(line.words[:named])
        for row, word in pairs(line.words[named:]):
            sense = line.known("row", row, core.senses)
            if row in values:
                line.refuse(f"the row {excerpt(row)} stands twice in {section.name}")
            values[row] = line.coefficient(word) if sense == "N" else line.limit(word)
            if section.name == "RHS":
                check_side(line, sense, values[row])
            if row in core.ranges and math.isinf(core.sides.get(row, 0.0)):
                line.refuse(f"the row {excerpt(row)} has a range and an infinite right-hand side")


def _bounds(core: SmpsCore, section: MpsSection) -> None:
    given: set[tuple[str, str]] = set()
    for line in section.lines:
        kind, *words = line.words
        if kind.upper() in ("SC", "SI"):
            line.refuse(f"semi-continuous variables (bounds of type {kind}) are not modelled")
        lower, upper, is_integer = line.known("type of bound", kind.upper(), BOUND_TYPES)
        has_value = any(side is not None and math.isnan(side) for side in (lower, upper))
        line.expect((3, 4) if has_value else (2, 3, 4), "a type, a name, a column and a value")
        if (
            has_value
            or len(words) == 3
            or (len(words) == 2 and words[1] not in core.columns and is_number(words[1]))
        ):
            value = line.limit(words.pop())
            if not has_value and value not in (0.0, 1.0, lower, upper):
                cause = f"a bound of type {kind} takes no value, so {value:g} is not used"
                core.warnings.append(str(Fault(cause, line.file, line.place)))
            lower, upper = (value if side != side else side for side in (lower, upper))
        column = words.pop()
        line.known("column", column, core.columns)
        core.vectors.setdefault(section.name, set()).update(words)
        if (kind.upper(), column) in given:
            line.refuse(f"the {kind} bound of {excerpt(column)} stands twice")
        given.add((kind.upper(), column))
        check_bounds(line, lower, upper)
        if lower is not None:
            core.lower[column] = lower
        if upper is not None:
            core.upper[column] = upper
        if is_integer:
            core.integer.add(column)


def _complete_bounds(core: SmpsCore) -> None:
    """Apply the format's two implied bounds, with warnings, since not every writer means them."""
    bounded = core.lower.keys() | core.upper.keys()
    if bare := [name for name in core.columns if name in core.integer and name not in bounded]:
        core.upper |= dict.fromkeys(bare, 1.0)
        count = counted(len(bare), "integer column")
        core.warnings.append(f"{count}: without bounds, and so binary: {listing(bare)}.")
    if negative := [
        name for name, most in core.upper.items() if most < 0 and name not in core.lower
    ]:
        core.lower |= dict.fromkeys(negative, -math.inf)
        core.warnings.append(
            f"{counted(len(negative), 'column')}: a negative upper bound removes the lower bound "
            f"0: {listing(negative)}."
        )


_READERS = {
    "NAME": _name,
    "OBJSENSE": _sense,
    "OBJNAME": _objective,
    "ROWS": _rows,
    "COLUMNS": _columns,
    "RHS": _vector,
    "RANGES": _vector,
    "BOUNDS": _bounds,
}
