"""A column of time stamps, as the lengths of the periods that begin at them."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from gridward.arrays import Floats, Texts
from gridward.errors import InputError
from gridward.formats.numerals import readings
from gridward.formats.sheets import Sheet
from gridward.formats.text import excerpt

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_ABBREVIATIONS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2},
    **{"EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "EST": -5, "EDT": -4, "CST": -6},
    **{"CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_STAMP = re.compile(
    r"(?:(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ]) ?(?P<b>\d{1,2}|[a-z]{3,9})[-/.,]? ?"
    r"(?<![\d])(?P<c>\d{1,4})(?![\d:]))?,?[ T]?"
    r"(?:(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))? ?"
    r"(?P<half>[ap]m)? ?(?:(?:UTC|GMT)?(?P<sign>[+-])(?P<off>\d\d?):?(?P<off_minute>[0-5]\d)?)?"
    r" ?[\[(]?(?P<zone>[a-z][\w/+-]*)?[\])]?)?",
    re.IGNORECASE | re.ASCII,
)
_EXAMPLE = "as in 2024-03-31 14:00+02:00"
# A plain number beyond this is not an hour, but a spreadsheet's day or a count of seconds.
_LAST_FIRST_HOUR = 20_000
# Steps that differ by less are equal: hours may be rounded, as 0.17 for ten minutes.
_ROUNDING = 0.025


class PeriodStarts(NamedTuple):
    """When each period begins."""

    start: Floats  # hours from any origin
    on_the_clock: Floats  # the same, with no regard to the clock's changes
    labels: Texts | None  # in ISO 8601, where there are dates
    are_local: bool = False  # dates with no zone


def time_zone(name: str) -> tzinfo:
    """The time zone of this IANA name. Raises `InputError` if there is none."""
    try:
        return ZoneInfo(name)
    except (LookupError, ValueError, OSError, TypeError):
        raise InputError(f"there is no time zone {name!r}; one is Europe/Berlin") from None


def read_times(sheet: Sheet, zone: tzinfo | None) -> PeriodStarts:
    """Read the column `time`, or `date`, or both. Plain numbers are hours. Faults are raised."""
    names = [name for name in ("date", "time") if name in sheet]
    cells = [" ".join(parts) for parts in zip(*map(sheet.texts, names), strict=True)]
    sheet.findings.raise_if_unreadable()
    if names == ["time"] and readings(cells[0]):
        hours = sheet.numbers("time")
        cause = f"time counts hours, and {excerpt(cells[0])} is too many; write a date {_EXAMPLE}"
        sheet.refuse(np.abs(hours[:1]) > _LAST_FIRST_HOUR, cause)
        sheet.refuse(np.abs(hours) > 1e15, "time is out of range")
        sheet.findings.raise_faults()
        return PeriodStarts(hours, hours, None)

    found = [_STAMP.fullmatch(" ".join(unicodedata.normalize("NFKC", c).split())) for c in cells]
    wrong = np.array([m is None or not (m["a"] or m["hour"]) for m in found], bool)
    sheet.refuse(wrong, lambda i: f"time must be written {_EXAMPLE}, not {excerpt(cells[i])}")
    sheet.findings.raise_faults()
    parts = [match for match in found if match]
    for what, has in (
        ("date", np.array([bool(m["a"]) for m in parts])),
        ("zone", np.array([bool(m["sign"] or m["zone"] or zone) for m in parts])),
    ):
        sheet.refuse(has != has[0], f"either every time has a {what}, or none has")
    sheet.findings.raise_faults()

    stamps = _stamps(sheet, cells, parts, _is_day_first(sheet, cells, parts), zone)
    hour, origin = timedelta(hours=1), datetime(1970, 1, 1)
    clock = np.array([(stamp.replace(tzinfo=None) - origin) / hour for stamp in stamps])
    if not parts[0]["a"]:  # times of day, which pass midnight
        clock += 24 * np.cumsum(np.append(0, np.diff(clock) <= -12))
    offsets = np.array([(stamp.utcoffset() or timedelta()) / hour for stamp in stamps])
    if not parts[0]["a"]:
        return PeriodStarts(clock - offsets, clock, None)
    labels = np.array([stamp.isoformat() for stamp in stamps])
    return PeriodStarts(clock - offsets, clock, labels, stamps[0].tzinfo is None)


def period_hours(sheet: Sheet, times: PeriodStarts, stated: Floats | None) -> Floats:
    """The length of each period: until the next begins, and for the last that of the one before.

    Unless the lengths are `stated`, a step that differs from its neighbours is refused as a gap.
    Steps may lengthen and stay so, as from quarters to hours.
    """
    steps = np.round(np.diff(times.start) * 3600, 3) / 3600
    hint = "; if the clocks change here, give the time zone" if times.are_local else ""

    def refuse(wrong: Sequence[bool], cause: str) -> None:
        sheet.refuse(np.append(False, wrong), cause)

    refuse((steps == 0).tolist(), f"the time is a duplicate of the one before{hint}")
    refuse((steps < 0).tolist(), f"the time is earlier than the one before{hint}")
    sheet.findings.raise_faults()
    if not len(steps):
        return np.ones(1) if stated is None else stated
    due = _due_steps(steps, np.diff(times.on_the_clock)) if stated is None else stated[:-1]

    def cause(row: int) -> str:
        step, usual = steps[row - 1], due[row - 1]
        what = "there is a gap" if step > usual else "the periods overlap"
        other = "; for periods of unequal length, add a column hours" if stated is None else ""
        found = f"the time is {step:.6g} h after the one before, not {usual:.6g} h"
        return f"{what}: {found}{hint if abs(step - usual) == 1 else ''}{other}"

    sheet.refuse(np.append(False, np.abs(steps - due) > _ROUNDING * due), cause)
    sheet.findings.raise_faults()
    if stated is not None:
        return np.append(steps, stated[-1])
    for row in np.flatnonzero(due[1:] > 1.1 * due[:-1])[:10] + 1:
        sheet.warn(row, f"from here on, periods last {steps[row]:.6g} h")
    return np.append(steps, steps[-1])


def _due_steps(steps: Floats, on_the_clock: Floats) -> Floats:
    """The step that each period would have if the profile had no gaps."""
    if on_the_clock[0] > 2 and np.allclose(on_the_clock, on_the_clock[0]):
        return steps  # days, of which one in spring is short
    begins = np.flatnonzero(np.append(True, np.abs(np.diff(steps)) > _ROUNDING * steps[1:]))
    runs = np.diff(begins, append=len(steps))
    if (np.diff(steps[begins]) > 0).all() and (runs > 1).all():
        return steps
    values, counts = np.unique(steps, return_counts=True)
    return np.full(len(steps), values[counts.argmax()])


def _is_day_first(sheet: Sheet, cells: list[str], parts: list[re.Match[str]]) -> bool:
    """Whether dates such as 03/04/2024 have the day first, as a number above 12 must show."""
    pairs = {
        row: (int(m["a"]), int(m["b"]))
        for row, m in enumerate(parts)
        if m["a"] and m["mark"] != "." and len(m["a"]) < 3 and (m["a"] + m["b"]).isdigit()
    }
    if telling := next((pair for pair in pairs.values() if max(pair) > 12), None):
        return telling[0] > 12
    if unclear := [row for row, (a, b) in pairs.items() if a != b]:
        cause = f"{excerpt(cells[unclear[0]])} is ambiguous: the day or the month may be first"
        raise InputError(sheet.origin.fault(unclear[0], f"{cause}; write it {_EXAMPLE}"))
    return True


def _stamps(
    sheet: Sheet,
    cells: list[str],
    parts: list[re.Match[str]],
    is_day_first: bool,
    zone: tzinfo | None,
) -> list[datetime]:
    stamps: list[datetime] = []
    causes: dict[int, str] = {}
    for row, match in enumerate(parts):
        try:
            stamp = _date(match, is_day_first) + _time_of_day(match)
            if own := _zone_of(match) or zone:
                stamp = stamp.replace(tzinfo=own)
                if stamp.astimezone(UTC).astimezone(own) != stamp:
                    raise ValueError("the clocks skip it")
                # An hour that the clocks repeat is the later one when it comes again.
                if stamps and stamp.astimezone(UTC) <= stamps[-1].astimezone(UTC):
                    stamp = stamp.replace(fold=1)
            stamps.append(stamp)
        except (ValueError, OverflowError) as error:
            causes[row] = f"{excerpt(cells[row])} is not a time: {error}"
    sheet.refuse(np.isin(np.arange(len(parts)), list(causes)), causes.__getitem__)
    sheet.findings.raise_faults()
    return stamps


def _date(match: re.Match[str], is_day_first: bool) -> datetime:
    a, b, c = match["a"], match["b"], match["c"]
    if not a:
        return datetime(1970, 1, 1)
    if a.isdigit() and len(a) > 2:
        year, month, day = a, b, c
    elif a.isdigit() and (is_day_first or match["mark"] == "." or not b.isdigit()):
        day, month, year = a, b, c
    else:
        month, day, year = a, b, c
    if not day.isdigit() or not (month.isdigit() or month[:3].lower() in _MONTHS):
        raise ValueError("the month is not known")
    number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
    return datetime(int(year) + 2000 * (len(year) <= 2), number, int(day))


def _time_of_day(match: re.Match[str]) -> timedelta:
    hour, half = int(match["hour"] or 0), (match["half"] or "").lower()
    seconds = 60 * int(match["minute"] or 0) + float((match["second"] or "0").replace(",", "."))
    if hour > (12 if half else 24 - (seconds > 0)):
        raise ValueError("the hour is out of range")
    return timedelta(hours=hour % 12 + 12 * (half == "pm") if half else hour, seconds=seconds)


def _zone_of(match: re.Match[str]) -> tzinfo | None:
    if match["sign"]:
        offset = timedelta(hours=int(match["off"]), minutes=int(match["off_minute"] or 0))
        if offset > timedelta(hours=18):
            raise ValueError("the offset is out of range")
        return timezone(-offset if match["sign"] == "-" else offset)
    if (name := match["zone"]) and name.upper() in _ABBREVIATIONS:
        return timezone(timedelta(hours=_ABBREVIATIONS[name.upper()]))
    return time_zone(name) if name else None
