"""What a notebook shows of a result: its summary, and its figures."""

import tempfile
import webbrowser
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from gridward.errors import InputError
from gridward.report import markup
from gridward.report.files import check_page, write_page
from gridward.report.markup import tag
from gridward.report.page import asset, figure_page
from gridward.report.summary.base import Summary
from gridward.report.summary.study import StudySummary

_HEIGHTS = {"chart": 420}
_OTHER_HEIGHT = 620


@dataclass(frozen=True)
class Plot:
    """One figure of a result's report, as a page of its own. A notebook shows it in place."""

    name: str
    html: str = field(repr=False)
    height: int = field(repr=False)

    def save(self, path: str | PathLike[str]) -> None:
        """Write it as an HTML file."""
        check_page(Path(path))
        write_page(self.html, Path(path))

    def show(self) -> None:
        """Open it in the web browser, from a temporary file."""
        path = Path(tempfile.mkdtemp(prefix="gridward-")) / f"{self.name}.html"
        self.save(path)
        webbrowser.open(path.as_uri())

    def _repr_html_(self) -> str:
        style = f"width: 100%; height: {self.height}px; border: 0"
        frame = {"title": self.name, "sandbox": "allow-scripts", "style": style}
        return str(tag("iframe", srcdoc=self.html, **frame))


def plot(summary: StudySummary[Any], name: str | None) -> Plot:
    """The part of the report that has this name, or else the first."""
    names = []
    for part in summary.parts():
        if name in (None, part.name):
            height = _HEIGHTS.get(part.views[0]["kind"], _OTHER_HEIGHT)
            return Plot(part.name, figure_page(summary, part), height)
        names.append(part.name)
    if not names:
        raise InputError(f"there is nothing to plot: the result is {summary.result.status}")
    raise InputError(f"there is no plot {name!r}; this result has {', '.join(names)}")


def summary_html(summary: Summary[Any]) -> str:
    """What a notebook shows of a result that has no tables."""
    result = summary.result
    title = tag("p", tag("b", result.case), f" · {summary.title}", class_="gw-case")
    return _styled(title, markup.details(summary, result.warnings))


def study_html(summary: StudySummary[Any]) -> str:
    """What a notebook shows of a solver's result: the answer, with the details folded away."""
    details = tag("details", tag("summary", "Details"), markup.study_details(summary))
    hint = f"Tables: {', '.join(summary.tables)}. Figures: .plot()"
    return _styled(markup.opening(summary), details, tag("p", hint, class_="gw-case"))


def _styled(*children: markup.Html) -> str:
    return str(tag("div", tag("style", asset("summary.css")), children, class_="gw-summary"))
