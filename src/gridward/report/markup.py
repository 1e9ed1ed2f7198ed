"""The text of a page or a notebook's summary, as HTML that needs no script."""

import re
from collections.abc import Sequence
from html import escape
from typing import Any

from gridward.report.summary.base import Summary
from gridward.report.summary.study import KeyFigure, StudySummary

# The sections of a summary that tell of trouble stand with the answer.
_TROUBLE = ("Limits broken", "Outages that violate", "Outages with no")
_TROUBLE_SHOWN = 6


class Html(str):
    """Markup. Any other string that `tag` is given is escaped."""


def tag(name: str, *children: object, **attributes: str) -> Html:
    """An HTML element. A child may be a list of children, and `class_` stands for `class`."""
    pairs = "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{pairs}>{joined(children)}</{name}>")


def joined(child: object) -> Html:
    """The markup of a child or of a list of children, with plain text escaped."""
    if isinstance(child, list | tuple):
        return Html("".join(map(joined, child)))
    return child if isinstance(child, Html) else Html(escape(str(child)))


def opening(summary: StudySummary[Any]) -> Html:
    """The answer, the figures behind it, and the limits that are still broken."""
    result, outcome = summary.result, summary.outcome()
    tone, text, caveats = summary.headline()
    run = f"{summary.title} · {outcome.word}{outcome.remark}"
    trouble = [
        _section(heading, lines[:_TROUBLE_SHOWN], more=len(lines) > _TROUBLE_SHOWN)
        for heading, lines in summary.sections()
        if heading.startswith(_TROUBLE)
    ]
    why = _list("Why", result.warnings if outcome.tone == "bad" else ())
    return tag(
        "div",
        tag("p", tag("b", result.case), f" · {run}", class_="gw-case"),
        tag("h1", _with_minus(text), class_=f"gw-{tone}"),
        tag("p", " ".join(caveats), class_="gw-caveats") if caveats else "",
        tag("div", [_tile(tile) for tile in summary.tiles()], class_="gw-tiles"),
        tag("div", trouble, why, class_="gw-trouble"),
        class_="gw-answer",
    )


def details(summary: Summary[Any], warnings: Sequence[str]) -> Html:
    """The sections that `opening` does not show, and these warnings."""
    shown = [
        _section(heading, lines)
        for heading, lines in summary.sections()
        if not heading.startswith((*_TROUBLE, *summary.terminal_only))
    ]
    return tag("div", shown, _list("Warnings", warnings), class_="gw-details")


def study_details(summary: StudySummary[Any]) -> Html:
    """What follows `opening`, which already has the warnings of a study that found nothing."""
    return details(summary, () if summary.outcome().tone == "bad" else summary.result.warnings)


def _with_minus(text: str) -> str:
    return re.sub(r"(?<!\w)-(?=\d)", "−", text)


def _tile(tile: KeyFigure) -> Html:
    value = tag("strong", _with_minus(tile.value), " ", tag("small", tile.unit))
    return tag("div", tag("span", tile.label), value, tag("span", tile.note))


def _section(heading: str, lines: Sequence[tuple[str, str]], more: bool = False) -> Html:
    rows = [
        (tag("dt", label), tag("dd", text)) if label != "-" else tag("dd", text, class_="gw-alone")
        for label, text in lines
    ]
    rest = tag("dd", "The tables list the others.", class_="gw-alone gw-more") if more else ""
    return tag("div", tag("h3", heading) if heading else "", tag("dl", rows, rest))


def _list(heading: str, texts: Sequence[str]) -> Html:
    return _section(heading, [("-", text) for text in texts]) if texts else Html()
