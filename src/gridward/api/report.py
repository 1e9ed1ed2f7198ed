"""`report`, and the `report` keyword of every solver."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from gridward.api.stored import result_of
from gridward.arguments import Location, checked_path
from gridward.errors import Fault, InputError

if TYPE_CHECKING:
    from gridward.report.presented import ReportedResult
    from gridward.results.types import StudyResult


def report(result: StudyResult | Location, out: Location | None = None) -> Path:
    """Write a result, or the one saved in a folder, as one HTML page, and return its path.

    That is `out`, or else `report.html` in the result's folder, or else in the current one.
    """
    stored = result_of(result)
    folder = result if isinstance(result, str | PathLike) else None
    page = page_path(out is None or checked_path("the report's file", out), folder)
    assert page is not None
    try:
        write_report(stored, page)
    except (LookupError, TypeError, ValueError) as error:
        if folder is None or isinstance(error, InputError):
            raise
        cause = f"its tables are not as {stored.study} saved them ({type(error).__name__}: {error})"
        raise InputError(Fault(cause, str(folder))) from None
    return page


def page_path(report: bool | Location, folder: Location | None) -> Path | None:
    """Where a solver's `report` and `out` put the page."""
    from gridward.results.folder import PAGE

    if report is False or report is None:
        return None
    home = Path(folder or ".")
    path = home if report is True else checked_path("report", report)
    # The output folder may not exist yet.
    return path / PAGE if path.is_dir() or path.resolve() == home.resolve() else path


def write_report(result: ReportedResult, page: Path) -> None:
    """Write the page of `result`, unless that would replace a file that is not a report."""
    from gridward.report.files import check_page, write_page
    from gridward.report.page import report_page
    from gridward.report.presented import study_summary_of

    check_page(page)
    write_page(report_page(study_summary_of(result)), page)
