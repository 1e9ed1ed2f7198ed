"""The text of a page or a notebook's summary, as HTML that needs no script."""

import re
from collections.abc import Sequence
from html import escape

from gridward.report import answer
from gridward.report.summary import sections_of
from gridward.results.types import Result, StudyResult, VerifyResult

_STUDIES = {
    "pf": "AC power flow",
    "n1": "Contingency analysis",
    "opf": "Optimal power flow",
    "scopf": "Security-constrained optimal power flow",
    "mpopf": "Multi-period optimal power flow",
    "scuc": "Security-constrained unit commitment",
    "smip": "Two-stage stochastic MIP",
    "info": "Case",
}
# The sections of a summary that tell of trouble stand with the answer.
_TROUBLE = ("Limits broken", "Outages that violate", "Outages with no")
_TROUBLE_SHOWN = 6


class Html(str):
    """Markup. Any other string that `tag` is given is escaped."""


def tag(name: str, *children: object, **attributes: str) -> Html:
    """A child may be a list of children. `class_` stands for `class`."""
    pairs = "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{pairs}>{joined(children)}</{name}>")


def joined(child: object) -> Html:
    if isinstance(child, list | tuple):
        return Html("".join(map(joined, child)))
    return child if isinstance(child, Html) else Html(escape(str(child)))


def title(result: Result) -> str:
    if isinstance(result, VerifyResult):
        return "verified" if result.verified else "rejected"
    return _STUDIES[result.study]


def opening(result: StudyResult) -> Html:
    """The answer, its figures, and what still hurts."""
    tone, text, caveats = answer.headline(result)
    run = f"{title(result)} · {result.status} in {result.solve_s:.3g} s"
    trouble = [
        _section(heading, lines[:_TROUBLE_SHOWN], more=len(lines) > _TROUBLE_SHOWN)
        for heading, lines in sections_of(result)
        if heading.startswith(_TROUBLE)
    ]
    why = _list("Why", result.warnings if _is_unsolved(result) else ())
    return tag(
        "div",
        tag("p", tag("b", result.case), f" · {run}", class_="gw-case"),
        tag("h1", _with_minus(text), class_=f"gw-{tone}"),
        tag("p", " ".join(caveats), class_="gw-caveats") if caveats else "",
        tag("div", [_tile(tile) for tile in answer.tiles(result)], class_="gw-tiles"),
        tag("div", trouble, why, class_="gw-trouble"),
        class_="gw-answer",
    )


def details(result: Result) -> Html:
    """The rest of what the terminal prints."""
    shown = [
        _section(heading, lines)
        for heading, lines in sections_of(result)
        if not heading.startswith((*_TROUBLE, "Commitment"))
    ]
    warnings = _list("Warnings", () if _is_unsolved(result) else result.warnings)
    return tag("div", shown, warnings, class_="gw-details")


def _is_unsolved(result: Result) -> bool:
    return isinstance(result, StudyResult) and result.status in ("infeasible", "failed")


def _with_minus(text: str) -> str:
    return re.sub(r"(?<!\w)-(?=\d)", "−", text)


def _tile(tile: answer.Tile) -> Html:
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
