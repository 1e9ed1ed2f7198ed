"""What every solver does around its study."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from gridward.api.report import page_path, write_report
from gridward.arguments import Location, checked_path
from gridward.options import OPTIMISATION_TOLERANCE

if TYPE_CHECKING:
    from gridward.grid.user_limits import LimitTerm
    from gridward.report.presented import AnyReported
    from gridward.results.types import AnyStudy, StudyResult
    from gridward.runtime.run import Run

OPTIMISATION_TOL = OPTIMISATION_TOLERANCE  # TEMPORARY


class Output:
    """Where a result, its page and its checkpoint go. A bad place is refused before the solve."""

    def __init__(
        self,
        kind: type[StudyResult],
        out: Location | None,
        report: bool | Location,
        resume: bool | None = None,
        other_files: Iterable[str] = (),
    ) -> None:
        """`resume` is None for a study that keeps no checkpoint."""
        from gridward.report.files import check_page
        from gridward.results.types import check_output
        from gridward.runtime.checkpoint import Checkpoint

        self.folder = None if out is None else checked_path("the output folder", out)
        if self.folder is not None:
            check_output(kind, self.folder, *other_files)
        self._page = page_path(report, self.folder)
        if self._page is not None:
            check_page(self._page)
        kept_in = None if resume is None else self.folder
        self.checkpoint = Checkpoint(kind.study, kept_in, bool(resume))

    def keep(self, result: AnyReported, save_more: Callable[[], None] | None = None) -> AnyReported:
        """The result is saved first, so that interrupting what takes longer does not lose it."""
        from gridward import interrupts

        if self.folder is not None:
            with interrupts.held():
                result.save(self.folder)
        if save_more is not None:
            save_more()
        if result.status == "solved":
            self.checkpoint.discard()
        if self._page is not None:
            write_report(result, self._page)
        return result


def solve(
    study: Callable[[], AnyStudy],
    run: Run,
    warnings: Iterable[str] = (),
    limits: Sequence[LimitTerm] = (),
) -> AnyStudy:
    """Run `study`, and add its time, its tasks, these warnings and the user's limits to it."""
    from threadpoolctl import threadpool_limits

    from gridward import clock
    from gridward.results.additions import LIMITS, limit_table
    from gridward.results.tasks import with_tasks
    from gridward.results.types import as_stored, in_sentences, with_table

    # Studies use their workers themselves; threads of BLAS would come on top of those.
    with threadpool_limits(1), run.scheduler:
        start = clock.now()
        result = study()
        solve_s = clock.now() - start
    result = replace(as_stored(result), solve_s=solve_s, warnings=(*result.warnings, *warnings))
    result = in_sentences(with_tasks(result, run.scheduler.spans, run.scheduler.failures))
    return with_table(result, LIMITS, limit_table(limits)) if limits else result
