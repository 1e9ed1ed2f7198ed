"""Markdown tables, in which a figure that was not measured is a dash."""

from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """The first column is set to the left, and the others to the right."""
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, rule, *rows))


def cell(value: float | None, form: str) -> str:
    return "–" if value is None else format(value, form)


def relative(value: float | None, reference: float | None) -> float | None:
    """By what share of the reference a value lies above it."""
    return None if value is None or not reference else (value - reference) / abs(reference)
