"""Lays out and prints the summary of any result."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rich.console import Console, RenderableType
from rich.table import Table as Grid
from rich.text import Text

from gridward.cli.terminal import printable
from gridward.report.summary.base import Summary

_WIDTH_OF_A_FILE = 200
_COLOURS = {"good": "green", "mixed": "yellow", "bad": "red"}


def print_summary(summary: Summary[Any], out: str | None, page: Path | None) -> None:
    """Print the summary, and then where the result and its page were saved."""
    title = Text(f"{summary.result.study} {printable(summary.result.case)}", "bold")
    if outcome := summary.outcome():
        word = Text(outcome.word, _COLOURS[outcome.tone])
        title += Text(": ") + word + Text(outcome.remark, "not bold")
    pieces: list[RenderableType] = [title]
    if banner := summary.banner():
        pieces.insert(0, Text(banner.text, f"bold {_COLOURS[banner.tone]}"))
    for heading, lines in summary.sections():
        pieces += Text(f"\n{heading}" if heading else "", "bold"), _grid(lines)
    on_terminal = sys.stdout is not None and sys.stdout.isatty()
    console = Console(width=None if on_terminal else _WIDTH_OF_A_FILE)
    with console.capture() as captured:
        for piece in pieces:
            console.print(piece)
    _print("\n".join(line.rstrip() for line in captured.get().splitlines()))
    if out is not None or page is not None:
        print()
        print_places(out, page)


def print_places(out: str | None, page: Path | None) -> None:
    """Print where things were saved, each on one line however long, so that it can be copied."""
    if out is not None:
        _print(f"Saved in {printable(out)}")
    if page is not None:
        _print(f"Report in {printable(str(page.absolute()))}")


def _print(text: str) -> None:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def _grid(lines: Sequence[tuple[str, str]]) -> Grid:
    grid = Grid(box=None, show_header=False, padding=(0, 0, 0, 2))
    grid.add_column(max_width=50, overflow="fold")
    grid.add_column(overflow="fold")
    for label, text in lines:
        grid.add_row(Text(printable(label)), Text(printable(text)))
    return grid
