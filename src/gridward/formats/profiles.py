"""The profile of `mpopf`: a row for each period, with its loads and available outputs."""

import math
import re
from collections.abc import Iterator
from datetime import tzinfo

import numpy as np

from gridward.arrays import Bools, Floats, Ints, Texts
from gridward.errors import Fault, InputError
from gridward.formats.sheets import Sheet, Source, read_sheet
from gridward.formats.times import period_hours, read_times
from gridward.grid.horizon import Profile
from gridward.grid.names import IDLE, Names, UnknownNameError
from gridward.grid.network import Network
from gridward.grid.wording import counted

_LOAD = re.compile(r"load(?:_(?P<place>area|bus)_?(?P<number>[0-9]{1,18}))?(?P<mw>_mw)?")
_AVAILABILITY = re.compile(r"availability_(?P<bus>[0-9]{1,18})(?:_(?P<id>[^_]+))??(?P<mw>_mw)?")
_FORMS = "load, load_area_N, load_bus_N or availability_BUS[_ID], with _mw after it for MW"
_ALIASES = {
    **dict.fromkeys(("timestamp", "time_stamp", "datetime", "date_time"), "time"),
    **dict.fromkeys(("load_pu", "load_p_u"), "load"),
}
# A larger factor is a load in MW or per cent under the wrong name.
_LARGEST_FACTOR = 20.0
_SHORTEST_HOURS, _LONGEST_HOURS = 1 / 3600, 8784.0


class _UnusableColumn(Exception):
    """A column that does not fit the case."""


def read_profile(
    source: Source,
    network: Network,
    periods: int | None = None,
    zone: tzinfo | None = None,
    most_periods: float = math.inf,
) -> tuple[Profile, list[str]]:
    """The profile in a file or a frame, or in its first `periods` rows, and warnings.

    More than `most_periods`, which is as many as there is memory for, are refused unread.
    """
    sheet = read_sheet(source, (), _is_known, aliases=_ALIASES, label="the profile")
    file = sheet.origin.file
    loads = [match for name in sheet.headings if (match := _LOAD.fullmatch(name))]
    outputs = [match for name in sheet.headings if (match := _AVAILABILITY.fullmatch(name))]
    for name in sheet.headings:
        if re.match("load|availab", name) and not _is_known(name):
            sheet.refuse_column(name, f"is not one of {_FORMS}")
    sheet.findings.raise_faults()
    if not loads and not outputs:
        raise InputError(Fault(f"there is no column {_FORMS}", file))
    if periods is not None and periods > len(sheet):
        raise InputError(Fault(f"has only {len(sheet):,} periods, not {periods:,}", file))
    if (count := periods or len(sheet)) > most_periods:
        cause = (
            f"{count:,} periods of {len(network.buses):,} buses need more memory than is free, "
            f"which holds {most_periods:,.0f} at most; solve fewer at a time, as with --periods"
        )
        raise InputError(Fault(cause, file))

    given = {m[0]: sheet.numbers(m[0], percent=not m["mw"]) for m in (*loads, *outputs)}
    hours, times = _hours(sheet, zone)
    kept, names = slice(periods), Names(network)
    scale = np.ones((len(hours[kept]), len(network.buses)))
    added, available = np.zeros(scale.shape), dict[int, Floats]()
    # Later columns overrule or multiply earlier ones. So the whole grid comes before areas and
    # areas before buses, and within each, factors before amounts in MW.
    loads.sort(key=lambda m: (m["place"] or "", bool(m["mw"])))
    reach: dict[str, Bools] = {}  # by load column: the buses whose load it has a part in
    for match in (*loads, *outputs):
        name, values = match[0], given[match[0]]
        try:
            if match.re is _LOAD:
                at = _buses_of(match, network, names)
                _check_load(sheet, match, values)
                _set_load(match, network, at, values[kept], scale, added)
                if match["mw"]:
                    for earlier in reach.values():
                        earlier[at] = False
                reach[name] = np.zeros(len(network.buses), bool)
                reach[name][at] = True
            else:
                for unit, power in _availability(sheet, match, network, names, values).items():
                    if available.setdefault(unit, power) is not power:
                        raise _UnusableColumn("names a unit that another column has")
        except UnknownNameError as unknown:
            sheet.refuse_column(name, f"needs a {unknown}, which the case does not have")
        except _UnusableColumn as cause:
            sheet.refuse_column(name, str(cause))
    warnings = [*sheet.finish(), *_unscaled(network, reach)]

    variable = np.array(sorted(available), np.int64)
    powers = np.array([available[unit][kept] for unit in variable]).reshape(-1, len(scale)).T
    times = None if times is None else times[kept]
    columns = {name: values[kept] for name, values in {"hours": hours, **given}.items()}
    return Profile(hours[kept], times, scale, added, variable, powers, columns), warnings


def _unscaled(network: Network, reach: dict[str, Bools]) -> Iterator[str]:
    """Warnings of load columns that change no load, and of loads that no column can change."""
    has_load, units = network.buses.load() != 0, network.generators
    for name, buses in reach.items():
        if name.endswith("_mw") and buses.any():
            continue  # it may add load at a bus that has none
        if not (buses & has_load).any():
            cause = "columns in MW overrule it" if has_load.any() else "the case has no fixed load"
            yield f"{name} is not used: {cause}."
    is_load = network.is_unit & (units.p_min < 0) & (units.p_max <= 0)
    if count := sum(any(buses[at] for buses in reach.values()) for at in units.bus[is_load]):
        yield f"The profile does not scale the case's {counted(count, 'dispatchable load')}."


def _is_known(name: str) -> bool:
    is_data = _LOAD.fullmatch(name) or _AVAILABILITY.fullmatch(name)
    return bool(is_data) or name in ("time", "date", "hours")


def _hours(sheet: Sheet, zone: tzinfo | None) -> tuple[Floats, Texts | None]:
    stated = sheet.numbers("hours") if "hours" in sheet else None
    hours, labels = np.ones(len(sheet)) if stated is None else stated, None
    cause = "a period must last between a second and a year"
    sheet.refuse((hours < _SHORTEST_HOURS) | (hours > _LONGEST_HOURS), cause)
    sheet.findings.raise_faults()
    if "time" in sheet or "date" in sheet:
        times = read_times(sheet, zone)
        hours, labels = period_hours(sheet, times, stated), times.labels
        sheet.refuse((hours < _SHORTEST_HOURS) | (hours > _LONGEST_HOURS), cause)
    elif len(skipped := np.flatnonzero(np.diff(sheet.origin.line) > 1)):
        sheet.warn(skipped[0] + 1, "the empty line above is no period; is a value missing?")
    if zone is not None and labels is None:
        sheet.findings.warnings.append("The profile has no dates, so the time zone is not used.")
    return hours, labels


def _buses_of(match: re.Match[str], network: Network, names: Names) -> Ints:
    buses = network.buses
    if not match["place"]:
        return np.arange(len(buses))
    if match["place"] == "area":
        if not len(at := np.flatnonzero(buses.area == int(match["number"]))):
            raise UnknownNameError(f"bus in area {match['number']}")
        return at
    if (bus := names.bus(int(match["number"]))) == IDLE:
        raise _UnusableColumn("is for a bus that is isolated or cut off")
    return np.array([bus])


def _check_load(sheet: Sheet, match: re.Match[str], values: Floats) -> None:
    name = match[0]
    if match["place"] != "bus" or not match["mw"]:
        sheet.refuse(values < 0, lambda i: f"{name} is negative: {values[i]:g}")
    if not match["mw"]:
        hint = f"a factor, and {{:g}} is too large for one; for MW, call the column {name}_mw"
        sheet.refuse(values > _LARGEST_FACTOR, lambda i: f"{name} is {hint.format(values[i])}")
    else:
        sheet.refuse(np.abs(values) > 1e9, lambda i: f"{name} is out of range: {values[i]:g}")
    sheet.findings.raise_faults()


def _set_load(
    match: re.Match[str], network: Network, at: Ints, values: Floats, scale: Floats, added: Floats
) -> None:
    load = network.buses.load()[at]
    if not match["mw"]:
        if match["place"] and not load.any():
            raise _UnusableColumn("scales a load that the case does not have")
        scale[:, at] *= values[:, None]
    elif total := load.real.sum():
        scale[:, at] = values[:, None] / (network.base_mva * total)
    elif match["place"] == "bus":
        added[:, at] = values[:, None] / network.base_mva
    else:
        raise _UnusableColumn("cannot be shared among buses that have no load in the case")


def _availability(
    sheet: Sheet, match: re.Match[str], network: Network, names: Names, values: Floats
) -> dict[int, Floats]:
    name, mva = match[0], network.base_mva
    units = [unit for unit in names.units(int(match["bus"]), match["id"] or "") if unit != IDLE]
    if not units:
        sheet.findings.warnings.append(f"{name} is not used: its unit is out of service.")
        return {}
    if match["mw"] and len(units) > 1:
        raise _UnusableColumn(
            f"is in MW, so it needs the id of one of the {len(units)} units there"
        )
    p_max = network.generators.p_max[units]
    if not match["mw"] and not (np.isfinite(p_max) & (p_max >= 0)).all():
        raise _UnusableColumn("is a share of Pmax, which must be finite and not negative")
    most = p_max[0] * mva if match["mw"] else 1.0
    span = f"the unit's Pmax of {most:g} MW" if match["mw"] else "1, as a share of Pmax"
    wrong = (values < 0) | (values > most * (1 + 1e-9))
    sheet.refuse(wrong, lambda i: f"{name} must be between 0 and {span}, not {values[i]:g}")
    sheet.findings.raise_faults()
    return {
        unit: np.minimum(values / mva if match["mw"] else values * size, size)
        for unit, size in zip(units, p_max, strict=True)
    }
