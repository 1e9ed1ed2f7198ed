"""Opening a saved result, and checking one that a study is to start from."""

from __future__ import annotations

from typing import TYPE_CHECKING

from gridward.arguments import Location, checked_path
from gridward.errors import InputError

if TYPE_CHECKING:
    from gridward.api.registry import StoredResult
    from gridward.report.presented import ReportedResult
    from gridward.results.types import StudyResult


def load_result(folder: Location) -> StoredResult:
    """Open a saved result. The case is not needed."""
    return _read(folder)


def earlier_result(
    from_: StudyResult | Location | None, may_have_periods: bool = False
) -> StudyResult | None:
    """The result `from_`. Raises `InputError` unless it has an AC operating point to start from."""
    if from_ is None:
        return None
    from gridward.api.registry import STUDIES
    from gridward.results.types import has_point, points_of

    earlier = result_of(from_)
    usable = ("one", "one per period") if may_have_periods else ("one",)
    if points_of(type(earlier)) not in usable:
        *others, last = (name for name, each in STUDIES.items() if points_of(each.result) in usable)
        wanted = f"{', '.join(others)} or {last}"
        raise InputError(f"the result to start from must be of {wanted}, not of {earlier.study}")
    if not has_point(earlier):
        raise InputError(f"the result to start from has no dispatch: it is {earlier.status}")
    return earlier


def result_of(given: StudyResult | Location) -> ReportedResult:
    """The result that a caller gave, either itself or as its folder."""
    from gridward.report.presented import ReportedResult

    return given if isinstance(given, ReportedResult) else _read(given)


def _read(folder: object) -> StoredResult:
    from gridward.api.registry import STUDIES
    from gridward.results.reading import read_result

    kinds = {name: each.result for name, each in STUDIES.items()}
    return read_result(checked_path("a result's folder", folder), kinds)
