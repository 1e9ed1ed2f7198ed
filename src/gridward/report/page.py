"""One HTML file with all its styles, scripts and data inside."""

import base64
import gzip
import hashlib
import json
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from gridward import __version__
from gridward.report import markup
from gridward.report.markup import Html, joined, tag
from gridward.report.parts import Part
from gridward.report.summary.study import StudySummary
from gridward.results.folder import PAGE_START

_SCRIPTS = ("common", "table", "axis", "chart", "lanes", "drawing", "maps", "main")
_MAPS = ("map", "outages")


def report_page(summary: StudySummary[Any]) -> str:
    """The whole report of a result."""
    parts = list(summary.parts())
    links = [tag("a", part.name.capitalize(), href=f"#{part.name}") for part in parts]
    body = (
        tag("nav", tag("a", "Gridward", href="#"), links, tag("a", "Details", href="#details")),
        tag(
            "main",
            markup.opening(summary),
            tag("noscript", tag("p", "The maps, charts and tables need JavaScript.")),
            [_section(part) for part in parts],
            tag("section", tag("h2", "Details"), markup.study_details(summary), id="details"),
            tag("footer", f"Made by Gridward {__version__}"),
        ),
    )
    return _document(summary, tag("body", body, _scripts(summary, parts)))


def figure_page(summary: StudySummary[Any], part: Part) -> str:
    """A page with one part of the report, which fills the window."""
    body = tag("body", _section(part), _scripts(summary, [part]), class_="figure")
    return _document(summary, body)


@cache
def asset(name: str) -> Html:
    """The text of a script or a style sheet in `assets`."""
    return Html((Path(__file__).with_name("assets") / name).read_text("utf-8"))


def _section(part: Part) -> Html:
    note = tag("p", part.note, class_="note") if part.note else ""
    return tag("section", tag("header", tag("h2", part.title)), tag("div"), note, id=part.name)


def _document(summary: StudySummary[Any], body: Html) -> str:
    # The browser is told to fetch nothing, and to run no script but ours.
    digest = base64.b64encode(hashlib.sha256(_program().encode()).digest()).decode()
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    policy += f"script-src 'sha256-{digest}'"
    head = (
        Html('<meta charset="utf-8">'),
        Html(f'<meta http-equiv="Content-Security-Policy" content="{policy}">'),
        Html('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        Html('<link rel="icon" href="data:,">'),
        tag("title", f"{summary.result.case} · {summary.title}"),
        tag("style", asset("summary.css"), asset("page.css")),
    )
    page = PAGE_START.decode() + tag("html", tag("head", head), body, lang="en") + "\n"
    return page.encode("utf-8", "backslashreplace").decode()


def _scripts(summary: StudySummary[Any], parts: Sequence[Part]) -> Html:
    """The data and the program. The data is in base 64, so no name can be taken for markup."""
    has_map = any(view["kind"] in _MAPS for part in parts for view in part.views)
    data = {"parts": [vars(part) for part in parts], "grid": has_map and summary.drawing.data()}
    text = json.dumps(data, allow_nan=False, separators=(",", ":"))
    packed = base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()
    return joined(
        [tag("script", Html(packed), type="text/plain", id="data"), tag("script", _program())]
    )


def _program() -> Html:
    return joined([Html('"use strict";\n'), [asset(f"{name}.js") for name in _SCRIPTS]])
