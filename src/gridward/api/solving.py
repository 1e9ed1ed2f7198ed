"""What every solver does around its study: check where the result goes, time it, and save it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from gridward import interrupts
from gridward.api.report import page_path, write_report
from gridward.arguments import Location, checked_path
from gridward.errors import Fault, InputError
from gridward.runtime.run import Run

if TYPE_CHECKING:
    from gridward.grid.user_limits import LimitTerm
    from gridward.report.presented import ReportedResult
    from gridward.results.types import AnyStudy

Kept = TypeVar("Kept", bound="ReportedResult")


class Output(Generic[Kept]):
    """Where a result, its page and its checkpoint go. A bad place is refused before the solve."""

    def __init__(
        self,
        kind: type[Kept],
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
        self._kind, self._resumes = kind, bool(resume)
        kept_in = None if resume is None else self.folder
        self.checkpoint = Checkpoint(kind.study, kept_in, bool(resume))

    def finished(
        self,
        case: Any,
        run: Run,
        asked: Mapping[str, object],
        differences: Callable[[Kept], Iterable[str]] = lambda _: (),
    ) -> Kept | None:
        """The solved result in the folder, if the run resumes and there is nothing left to do.

        It must be of this very problem, or `InputError` is raised: it verifies against `case`, its
        attributes are as `asked`, and `differences` finds no other way in which it differs.
        """
        from gridward.api.registry import STUDIES
        from gridward.results.reading import read_result
        from gridward.runtime.checkpoint import CHECKPOINT_FILE

        folder, study = self.folder, self._kind.study
        # A checkpoint is deleted when its run is solved, so one that is there is of a later run.
        if not self._resumes or folder is None or (folder / CHECKPOINT_FILE).exists():
            return None
        try:
            stored = read_result(folder, {study: self._kind})
        except InputError:  # there is none, or it is damaged or of another study
            return None
        if stored.status != "solved":
            return None
        causes = [
            f"its {name} is {getattr(stored, name)}, not {wanted}"
            for name, wanted in asked.items()
            if not _is_same(getattr(stored, name), wanted)
        ]
        causes += differences(stored)
        checking = Run(workers=run.workers, report=run.report)
        if causes := causes or list(STUDIES[study].verify(case, stored, checking).problems):
            cause = f"holds the finished result of another problem ({causes[0]})"
            raise InputError(Fault(f"{cause}; without --resume the run begins anew", str(folder)))
        return stored

    def keep(self, result: Kept, write_more: Callable[[Path], None] | None = None) -> Kept:
        """Save a new result, and then the files that `write_more` adds and its page.

        The study is over, so Ctrl-C no longer raises: the result is saved regardless, and the
        rest, which may take long, is left out with a warning.
        """
        from gridward.results.types import save

        kept_in, is_saved, was_interrupted = None, False, False
        try:
            with interrupts.held():
                if self.folder is not None:
                    kept_in = save(result, self.folder)
                if result.status == "solved":
                    self.checkpoint.discard()
                is_saved = True
        except KeyboardInterrupt:
            if not is_saved:
                raise
            was_interrupted = True
        result = self._completed(result, write_more, was_interrupted)
        if kept_in is None:
            return result
        return _with_warning(result, f"The result that was there before is kept in {kept_in}.")

    def reuse(self, result: Kept, write_more: Callable[[Path], None] | None = None) -> Kept:
        """Add what is asked for to a result that `finished` found."""
        result = self._completed(result, write_more, was_interrupted=False)
        return _with_warning(result, "The run had finished already; this is its saved result.")

    def _completed(
        self, result: Kept, write_more: Callable[[Path], None] | None, was_interrupted: bool
    ) -> Kept:
        from gridward.results.types import save

        steps: dict[str, Callable[[], object]] = {}
        if write_more is not None and (folder := self.folder) is not None:
            steps["the solution files"] = lambda: save(result, folder, write_more)
        if (page := self._page) is not None:
            steps["the report"] = lambda: self._write_page(result, page)
        with suppress(KeyboardInterrupt):
            for name in () if was_interrupted else list(steps):
                steps[name]()
                del steps[name]
        if not steps:
            return result
        return _with_warning(result, f"Interrupted before writing {' and '.join(steps)}.")

    def _write_page(self, result: Kept, page: Path) -> None:
        """A page within the folder is not written if another run has saved its result since."""
        from gridward.results.folder import PAGE, while_holding

        if self.folder is None or page.resolve() != (self.folder / PAGE).resolve():
            write_report(result, page)
            return
        figures = result.to_dict()
        identity = {key: figures[key] for key in ("study", "case", "solve_s")}
        with while_holding(self.folder, identity) as is_ours:
            if is_ours:
                write_report(result, page)


def _is_same(stored: object, asked: object) -> bool:
    """Equality by which NaN, the value of an option that was not given, equals itself."""
    return stored == asked or (stored != stored and asked != asked)


def _with_warning(result: Kept, warning: str) -> Kept:
    return replace(result, warnings=(*result.warnings, warning))


def solve(
    study: Callable[[], AnyStudy],
    run: Run,
    warnings: Iterable[str] = (),
    limits: Sequence[LimitTerm] = (),
) -> AnyStudy:
    """Run `study`, and add its time, its tasks, these warnings and the user's limits to it."""
    from gridward import clock
    from gridward.results.additions import LIMITS, limit_table
    from gridward.results.tasks import with_tasks
    from gridward.results.types import as_stored, in_sentences, with_table
    from gridward.runtime.blas import one_blas_thread

    # Studies use their workers themselves; threads of BLAS would come on top of those.
    with one_blas_thread(), run.scheduler:
        start = clock.now()
        result = study()
        solve_s = clock.now() - start
    result = replace(as_stored(result), solve_s=solve_s, warnings=(*result.warnings, *warnings))
    result = in_sentences(with_tasks(result, run.scheduler.spans, run.scheduler.failures))
    return with_table(result, LIMITS, limit_table(limits)) if limits else result
