"""What all commands do around their function: show progress, print, and pick the exit status."""

import gc
import itertools
import json
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from gridward import interrupts
from gridward.api.report import page_path
from gridward.cli import STARTED
from gridward.cli.terminal import say
from gridward.cores import usable_cores
from gridward.runtime.run import Progress

if TYPE_CHECKING:
    from gridward.report.presented import PresentedResult

FAILED, BAD_INPUT = 1, 2
INTERRUPTED, CLOSED_PIPE = 130, 141  # as a shell reports SIGINT and SIGPIPE


@contextmanager
def computing(
    workers: int | None, warm_ups: Sequence[str] = ()
) -> Iterator[Callable[[Progress], None] | None]:
    """Prepares the process for a study, and yields the callback that shows its progress.

    On a first run, spare cores compile the kernels of the `warm_ups`, which the study needs later.
    """
    if workers is not None and workers > 0:  # the general sparse solver has threads of its own
        os.environ["RAYON_NUM_THREADS"] = str(workers)
    from gridward import clock
    from gridward.api.compiling import compiling_beside
    from gridward.cli.progress import progress_display

    cores = min(workers or usable_cores(), usable_cores())
    with (
        progress_display() as progress,
        compiling_beside(warm_ups, cores),
        clock.on_first_use(_freezer()),
    ):
        yield progress


def time_left(time_limit: float | None) -> float | None:
    """What the program's start has left of `--time-limit`. A bad value is left for the api."""
    if time_limit is None or not time_limit > 0:
        return time_limit
    return max(time_limit - (time.monotonic() - STARTED), 1e-9)


def finish(
    result: "PresentedResult", *, json: bool, out: str | None = None, report: bool = False
) -> int:
    """Print the result's warnings, and its summary or JSON. Returns the exit status."""
    status = FAILED
    # The result exists and may be saved, so a signal now must not end in "interrupted".
    with suppress(KeyboardInterrupt), interrupts.held():
        from gridward.report.presented import summary_of

        for warning in result.warnings:
            say(f"warning: {warning}")
        summary, page = summary_of(result), page_path(report, out)
        if page is not None and not page.is_file():  # a signal came before it was written
            page = None
        if json:
            print_json(result.to_dict() | ({} if page is None else {"report": str(page)}))
        else:
            from gridward.cli.printing import print_summary

            print_summary(summary, out, page)
        outcome = summary.outcome()
        status = FAILED if outcome is not None and outcome.tone == "bad" else 0
    return status


def _freezer() -> Callable[[], None]:
    """A callback that, the first few times, hides all existing objects from the garbage collector.

    Those of the imports and of Numba's start never become garbage, yet one search of them takes as
    long as an OPF of a thousand buses. Numba has started by the time of its second kernel. To go
    on freezing after that would keep the compiler's real garbage alive.
    """
    calls = itertools.count()
    return lambda: gc.freeze() if next(calls) < 3 else None


def print_json(content: dict[str, Any]) -> None:
    """Print one object of strict JSON on one line."""
    print(json.dumps(content, allow_nan=False))
