"""The pieces that every summary is made of."""

from collections.abc import Sequence

from gridward.arrays import Floats

ROWS_SHOWN = 10

# A label and its text. The label "-" marks an item of a list.
Line = tuple[str, str]
# A heading, which may be empty, and the lines under it.
Section = tuple[str, Sequence[Line]]


def cut_short(lines: list[Line], total: int, table: str) -> list[Line]:
    """`lines`, and a last one that says where the rest are, if there are `total` in all."""
    more = ("", f"and {total - len(lines):,} more; --out lists all in {table}.csv")
    return [*lines, more] if total > len(lines) else lines


def money(value: float) -> str:
    """A cost for each hour, with its unit."""
    return f"{value:,.2f} $/h"


def amount(value: float) -> str:
    """A number with two decimals only where they matter: below a thousand, and not zero."""
    if abs(value) >= 1000:
        return f"{value:,.0f}"
    return f"{round(value, 2) + 0.0:,.2f}".removesuffix(".00")


def span(values: Floats, spec: str) -> str:
    """The range of `values` in this format, as one number if both ends look the same."""
    low, high = (format(value, spec) for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"
