"""The sections and fields of a file in the MPS layout, free or fixed."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, NoReturn, TypeVar

from gridward.errors import Fault, InputError
from gridward.formats.numerals import as_number
from gridward.formats.text import excerpt, read_lines

Value = TypeVar("Value")

INFINITE = 1e20  # HiGHS takes a bound of this size for infinite
_LARGEST_COEFFICIENT = 1e15  # HiGHS refuses larger ones

# The sections whose headers may have further words, and the others that are read.
_WITH_WORDS = {"NAME", "TIME", "STOCH", "PERIODS", "SCENARIOS", "INDEP", "BLOCKS"}
_READ = {"OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
_REFUSED = {
    **dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION"), "a quadratic objective"),
    **dict.fromkeys(("QCMATRIX", "CSECTION"), "quadratic or conic constraints"),
    **dict.fromkeys(("SOS", "SETS"), "special ordered sets"),
    **dict.fromkeys(("INDICATORS", "GENCONS"), "indicator or general constraints"),
    **dict.fromkeys(("LAZYCONS", "USERCUTS"), "rows outside ROWS"),
    **dict.fromkeys(("ROBUST", "PLINQUAD", "PWLOBJ"), "piecewise or quadratic penalties"),
    **dict.fromkeys(("CHANCE", "ICC"), "chance constraints"),
    **dict.fromkeys(("NODES", "ARCS", "SUPPLY", "DEMAND"), "a network, or a tree given by nodes"),
    "SIMPLE": "simple recourse",
    "DISTRIB": "named distributions",
}
# The columns of the fixed layout's six fields, and those between them, which must be blank.
_FIELDS = (slice(1, 3), slice(4, 12), slice(14, 22), slice(24, 36), slice(39, 47), slice(49, 61))
_GAPS = (slice(0, 1), slice(3, 4), slice(12, 14), slice(22, 24), slice(36, 39), slice(47, 49))
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|inf|infinity)", re.I | re.A)


class MpsLine(NamedTuple):
    """One line of a file, split into fields, which can refuse itself with its file and number."""

    file: str
    place: int  # its number in the file
    words: list[str]

    def refuse(self, cause: str) -> NoReturn:
        """Raise an `InputError` about this line."""
        raise InputError(Fault(cause, self.file, self.place))

    def expect(self, counts: tuple[int, ...], form: str) -> None:
        """Refuse the line unless it has one of these `counts` of fields, as `form` describes."""
        if len(self.words) not in counts:
            self.refuse(f"expected {form}, not {excerpt(' '.join(self.words))}")

    def limit(self, word: str) -> float:
        """The number in `word`, which may be infinite, as a bound or a right-hand side may."""
        if not is_number(word):
            self.refuse(f"{excerpt(word)} is not a number")
        value = as_number(word)
        return value if abs(value) < INFINITE else math.copysign(math.inf, value)

    def coefficient(self, word: str) -> float:
        """The number in `word`, which must be small enough for a coefficient."""
        return self.checked_coefficient(self.limit(word))

    def checked_coefficient(self, value: float) -> float:
        """`value`, if it is small enough for a coefficient."""
        if not abs(value) < _LARGEST_COEFFICIENT:
            self.refuse(f"a coefficient must be below {_LARGEST_COEFFICIENT:g} in size")
        return value

    def known(self, kind: str, name: str, among: Mapping[str, Value]) -> Value:
        """What `name` stands for `among` those of its kind. An unknown name is refused."""
        if name not in among:
            self.refuse(f"there is no {kind} {excerpt(name)}")
        return among[name]


@dataclass(frozen=True)
class MpsSection:
    """A section, such as ROWS: its header and its lines of data."""

    name: str
    header: MpsLine
    lines: list[MpsLine] = field(default_factory=list)

    def refuse_here(self, kind: str) -> NoReturn:
        """Refuse the section as one that does not belong in this kind of file."""
        self.header.refuse(f"a {self.name} section does not belong in the {kind} file")


def is_number(word: str) -> bool:
    """Whether `word` is a number as MPS files write them."""
    return len(word) < 400 and _NUMBER.fullmatch(word) is not None


def pairs(words: list[str]) -> Iterator[tuple[str, str]]:
    """The fields two at a time: a row's name and its value."""
    return zip(words[::2], words[1::2], strict=True)


def parsed(path: Path, read: Callable[[list[MpsSection]], Value]) -> Value:
    """What `read` makes of the file's sections.

    Fields are split at blanks. If that fails they are split at the fixed columns, where a name may
    hold blanks. If both fail, the error is that of the reading which got further.
    """
    lines = read_lines(path)
    try:
        return read(_sections(str(path), lines, str.split))
    except InputError as free:
        try:
            return read(_sections(str(path), lines, _fixed_fields))
        except _NotFixed:
            raise free from None
        except InputError as fixed:
            raise max(free, fixed, key=lambda error: error.faults[0].line or math.inf) from None


class _NotFixed(Exception):
    pass


def _fixed_fields(text: str) -> list[str]:
    if "\t" in text or text[61:].strip() or any(text[gap].strip() for gap in _GAPS):
        raise _NotFixed
    return [word for place in _FIELDS if (word := text[place].strip())]


def _sections(file: str, lines: list[str], split: Callable[[str], list[str]]) -> list[MpsSection]:
    """The sections before ENDATA, without which the file may be cut off. There is at least one."""
    sections: list[MpsSection] = []
    has_ended = False
    for place, text in enumerate(lines, 1):
        words = text.split()
        if not words or text.startswith("*") or not words[0].strip("*"):
            continue
        line, name = MpsLine(file, place, words), words[0].upper()
        # An indented line is data, unless it is a section's name alone.
        is_header = len(words) == 1 and name in _READ | _WITH_WORDS
        if not text[0].isspace():
            is_header |= name in _WITH_WORDS or (len(words) <= 2 and name in _READ)
            if name in _REFUSED and len(words) <= 2:
                line.refuse(f"the {name} section ({_REFUSED[name]}) is not modelled")
        if has_ended:
            line.refuse("this stands after ENDATA, where it would be lost")
        if is_header and name == "ENDATA" and sections:
            has_ended = True
        elif is_header:
            sections.append(MpsSection(name, line))
        elif not sections:
            line.refuse(f"expected a section such as NAME, TIME or STOCH, not {excerpt(text)}")
        else:
            words = split(text)
            words = words[: words.index("$")] if "$" in words else words
            if words:
                sections[-1].lines.append(MpsLine(file, place, words))
    if not has_ended:
        raise InputError(Fault("there is no ENDATA, so the file may be cut off", file))
    return sections
