"""Lays out and prints the summary of any result."""

import sys
from collections.abc import Sequence
from pathlib import Path

from rich.console import Console, RenderableType
from rich.table import Table as Grid
from rich.text import Text

from gridward.cli.terminal import printable
from gridward.report.summary import sections_of, security
from gridward.results import types
from gridward.results.build import has_point

_WIDTH_OF_A_FILE = 200
_SECURITY_STYLES = {True: "green", None: "yellow", False: "red"}
_STOPS = {
    "time_limit": " (stopped at the time limit)",
    "interrupted": " (interrupted)",
    "iteration_limit": " (stopped at the iteration limit)",
}
_STYLES = {"solved": "green", "verified": "green", "feasible": "yellow"}


def print_summary(result: types.Result, out: str | None, page: Path | None) -> None:
    title = Text(f"{result.study} {printable(result.case)}", "bold")
    if isinstance(result, types.StudyResult):
        why = _STOPS.get(getattr(result, "stop_reason", ""), "") * (result.status != "solved")
        title += _verdict(result.status) + Text(f"{why} in {result.solve_s:.3g} s", "not bold")
    elif isinstance(result, types.VerifyResult):
        title += _verdict("verified" if result.verified else "rejected")
    pieces: list[RenderableType] = [title]
    if isinstance(result, types.SecurityResult) and has_point(result):
        is_secure, text = security.verdict(result)
        pieces.insert(0, Text(text, f"bold {_SECURITY_STYLES[is_secure]}"))
    for heading, lines in sections_of(result):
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
    """Each on one line however long, so that it can be copied."""
    if out is not None:
        _print(f"Saved in {printable(out)}")
    if page is not None:
        _print(f"Report in {printable(str(page.absolute()))}")


def _print(text: str) -> None:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def _verdict(word: str) -> Text:
    return Text(": ") + Text(word, _STYLES.get(word, "red"))


def _grid(lines: Sequence[tuple[str, str]]) -> Grid:
    grid = Grid(box=None, show_header=False, padding=(0, 0, 0, 2))
    grid.add_column(max_width=50, overflow="fold")
    grid.add_column(overflow="fold")
    for label, text in lines:
        grid.add_row(Text(printable(label)), Text(printable(text)))
    return grid
