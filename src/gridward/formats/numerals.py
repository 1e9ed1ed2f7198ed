"""Numbers as programs write them, and as people do: with decimal commas or grouped digits."""

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from gridward.arrays import Floats

LARGEST = 1e30  # a limit beyond this is none; any other number is a mistake

_GROUPED = {
    point: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:[ '\u2019{group}]\d{{3}})+(?:[{point}]\d*)?"
        rf"|\d*(?:[{point}]\d*)?(?:[eE][+-]?\d+)?)",
        re.ASCII,
    )
    for point, group in (".,", ",.")
}
_INFINITY = re.compile(r"[+-]?(?:inf|infinity)", re.IGNORECASE | re.ASCII)


def as_number(cell: str) -> float:
    """The number in `cell`, or NaN. Fortran and MATLAB may write the exponent with a D."""
    try:
        return float(cell.replace("D", "E").replace("d", "e")) if cell else math.nan
    except ValueError:
        return math.nan


def in_range(values: Floats) -> Floats:
    """What is tiny becomes zero and what is huge infinite, so that no quotient overflows."""
    size = np.abs(values)
    return np.select(
        [size < 1 / LARGEST, size >= LARGEST], [0.0, np.copysign(np.inf, values)], values
    )


def readings(cell: str, *, percent: bool = False) -> dict[str, float]:
    """What `cell` is worth under each decimal mark that fits it. 1,234 fits both."""
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").strip()
    if _INFINITY.fullmatch(text):
        return dict.fromkeys(".,", -math.inf if text[0] == "-" else math.inf)
    divisor = 100.0 if percent and text.endswith("%") else 1.0
    text = text[:-1].rstrip() if divisor > 1 else text
    found = {}
    for point, pattern in _GROUPED.items():
        if pattern.fullmatch(text):
            plain = re.sub(rf"[^\deE+\-{point}]", "", text).replace(point, ".")
            try:
                found[point] = float(plain) / divisor
            except ValueError:  # a sign or a mark with no digit
                continue
    return found


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell can only mean as decimal."""
    marks: set[str] = set()
    for cell in cells:
        if ("," in cell or "." in cell) and len(found := readings(cell, percent=True)) == 1:
            marks.update(found)
    return marks


def plain_id(cell: str) -> str:
    """An id without a trailing `.0`, which pandas adds in a column that has empty cells."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell)
