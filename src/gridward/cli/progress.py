"""The progress line on a terminal, and the notice that kernels are being compiled."""

import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gridward import clock
from gridward.cli.terminal import printable, say
from gridward.runtime.run import Progress


@contextmanager
def progress_display() -> Iterator[Callable[[Progress], None] | None]:
    """Yields the callback for a study, or None where standard error is not a terminal."""

    @functools.cache
    def announce() -> None:
        say("Compiling for this machine. That can take up to a minute.")

    with clock.on_compile(announce):
        if sys.stderr is not None and sys.stderr.isatty():
            count = itertools.count(1)
            with (
                _live_line() as report,
                clock.on_compile(lambda: report(Progress("compiling kernels", next(count)))),
            ):
                yield report
        else:
            yield None


@contextmanager
def _live_line() -> Iterator[Callable[[Progress], None]]:
    from rich import progress as rich
    from rich.console import Console

    display = rich.Progress(
        rich.SpinnerColumn(),
        rich.TimeElapsedColumn(),
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(bar_width=20),
        rich.TextColumn("{task.fields[detail]}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    display.add_task("reading the case", total=None, detail="")
    (task,) = display.tasks
    best = ""

    def report(progress: Progress) -> None:
        nonlocal best
        if progress.objective is not None:
            best = f"best {progress.objective:,.2f}"
        count = f"{progress.done:,}" if progress.done or progress.total else ""
        if progress.total:
            count += f"/{progress.total:,}"
        # Rich's own `update` would stop the clock whenever a stage is complete.
        task.description, task.total = printable(progress.stage), progress.total or None
        task.completed, task.fields["detail"] = progress.done, f"{count}  {best}".strip()

    with display:
        yield report
