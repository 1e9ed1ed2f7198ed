"""The base classes by which a result names its summary, and shows itself in a notebook.

What draws a page is imported only when one is asked for, so that a study does not pay for it.
"""

from typing import TYPE_CHECKING, Any

from gridward.results.types import Result, StudyResult

if TYPE_CHECKING:
    from gridward.report.notebook import Plot
    from gridward.report.summary.base import Summary
    from gridward.report.summary.study import StudySummary


class PresentedResult(Result):
    """A result that has a summary. Every command's result is one."""

    def _summary(self) -> "Summary[Any]":
        raise NotImplementedError

    def _repr_html_(self) -> str:
        from gridward.report.notebook import summary_html

        return summary_html(self._summary())


class ReportedResult(StudyResult, PresentedResult):
    """The result of a solver, which also has a page with figures."""

    def _summary(self) -> "StudySummary[Any]":
        raise NotImplementedError

    def _repr_html_(self) -> str:
        from gridward.report.notebook import study_html

        return study_html(self._summary())

    def plot(self, name: str | None = None) -> "Plot":
        """One figure of the report, for a notebook; by default its first."""
        from gridward.report.notebook import plot

        return plot(self._summary(), name)


def summary_of(result: PresentedResult) -> "Summary[Any]":
    """What the result says in text."""
    return result._summary()


def study_summary_of(result: ReportedResult) -> "StudySummary[Any]":
    """What the result says in text and in figures."""
    return result._summary()
