"""The storage units of `mpopf`, a row for each."""

from collections import Counter

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.formats.sheets import Sheet, Source, read_sheet
from gridward.grid.horizon import InputColumns, Storage
from gridward.grid.names import IDLE, Names, UnknownNameError
from gridward.grid.network import Network

_REQUIRED = (
    *("bus", "energy_mwh", "power_mw"),
    *("charge_efficiency", "discharge_efficiency", "initial_soc"),
)
_OPTIONAL = (
    *("id", "charge_mw", "self_discharge", "min_soc", "max_soc", "final_soc"),
    *("reactive_mvar", "converter_mva"),
)
_ENDINGS = "free", "cyclic"
_LARGEST = 1e9
_LEAST_EFFICIENCY = 0.01


def read_storage(source: Source, network: Network) -> tuple[Storage, list[str]]:
    """The storage units in a file or a frame, and warnings."""
    sheet = read_sheet(source, _REQUIRED, _OPTIONAL, label="the storage")
    given = _columns(sheet)
    sheet.findings.raise_if_unreadable()
    at = _positions(sheet, network, given["bus"])
    _check_levels(sheet, given)
    is_kept = (given["energy_mwh"] > 0) & ((given["power_mw"] > 0) | (given["charge_mw"] > 0))
    for row in np.flatnonzero(~is_kept).tolist():
        sheet.warn(row, "the unit is left out, as it has no energy or no power")
    warnings = sheet.finish()
    given = {name: column[is_kept] for name, column in given.items()}
    return storage_of(given, at[is_kept], network.base_mva), warnings


def _columns(sheet: Sheet) -> InputColumns:
    def amount(name: str, default: float | None = None) -> Floats:
        values = sheet.numbers(name, default)
        wrong = (values < 0) | (values > _LARGEST)
        sheet.refuse(wrong, lambda i: f"{name} must be between 0 and 1e9, not {values[i]:g}")
        return values

    def share(name: str, default: float | None = None, least: float = 0.0, *words: str) -> Floats:
        values = sheet.numbers(name, default, percent=True, words=words)
        cause = f"{name} must be between {least:g} and 1, or have a per cent sign, not"
        sheet.refuse((values < least) | (values > 1), lambda i: f"{cause} {values[i]:g}")
        return values

    bus, power, charge = sheet.whole("bus"), amount("power_mw"), amount("charge_mw", np.nan)
    final = zip(
        sheet.texts("final_soc", ""), share("final_soc", np.nan, 0.0, *_ENDINGS), strict=True
    )
    endings = [text.lower() if np.isnan(value) else repr(float(value)) for text, value in final]
    return {
        "bus": bus,
        "id": np.array(_ids(sheet, bus), str),
        "energy_mwh": amount("energy_mwh"),
        "power_mw": power,
        "charge_mw": np.where(np.isnan(charge), power, charge),
        "charge_efficiency": share("charge_efficiency", None, _LEAST_EFFICIENCY),
        "discharge_efficiency": share("discharge_efficiency", None, _LEAST_EFFICIENCY),
        "self_discharge": share("self_discharge", 0.0),
        "min_soc": share("min_soc", 0.0),
        "max_soc": share("max_soc", 1.0),
        "initial_soc": share("initial_soc", np.nan),
        "final_soc": np.array(endings, str),
        "reactive_mvar": amount("reactive_mvar", 0.0),
        "converter_mva": amount("converter_mva", np.nan),
    }


def _ids(sheet: Sheet, bus: Ints) -> list[str]:
    """Each unit's id. One that has none gets its count among the units at its bus."""
    ids, counts, seen = [], Counter[int](), Counter[tuple[int, str]]()
    is_repeated = np.zeros(len(bus), bool)
    for row, (number, given) in enumerate(zip(bus.tolist(), sheet.texts("id", ""), strict=True)):
        counts[number] += 1
        ids.append(given or str(counts[number]))
        seen[number, ids[-1]] += 1
        is_repeated[row] = seen[number, ids[-1]] > 1
    sheet.refuse(is_repeated, lambda i: f"another unit at bus {bus[i]} has the id {ids[i]!r}")
    return ids


def _positions(sheet: Sheet, network: Network, numbers: Ints) -> Ints:
    names, at = Names(network), np.zeros(len(numbers), np.int64)
    is_unknown = np.zeros(len(numbers), bool)
    for row, number in enumerate(numbers.tolist()):
        try:
            at[row] = names.bus(number)
        except UnknownNameError:
            is_unknown[row] = True
    sheet.refuse(is_unknown, lambda i: f"the case has no bus {numbers[i]}")
    sheet.refuse(at == IDLE, lambda i: f"bus {numbers[i]} is isolated or cut off")
    return at


def _check_levels(sheet: Sheet, given: InputColumns) -> None:
    low, high, initial = given["min_soc"], given["max_soc"], given["initial_soc"]
    is_cyclic = given["final_soc"] == "cyclic"
    sheet.refuse(np.isnan(initial) & ~is_cyclic, "initial_soc is empty")
    sheet.refuse(low >= high, "min_soc must be below max_soc")
    for name, level in (("initial_soc", initial), ("final_soc", _fixed_finals(given))):
        outside = ((level < low) | (level > high)) & (level <= 1) & (low < high) & ~is_cyclic
        sheet.refuse(outside, f"{name} must be between min_soc and max_soc")
    sheet.refuse(given["converter_mva"] == 0, "converter_mva must be positive, or empty")
    for row in np.flatnonzero(is_cyclic & ~np.isnan(initial))[:1].tolist():
        sheet.warn(row, "initial_soc is not used: a cyclic unit begins at the level where it ends")


def _fixed_finals(given: InputColumns) -> Floats:
    return np.array([np.nan if t in ("", *_ENDINGS) else float(t) for t in given["final_soc"]])


def storage_of(given: InputColumns, at: Ints, mva: float) -> Storage:
    """The units of a checked table, whose buses have the positions `at`, in per unit of `mva`."""
    capacity, ending, fixed = given["energy_mwh"] / mva, given["final_soc"], _fixed_finals(given)
    low, high, initial = given["min_soc"], given["max_soc"], given["initial_soc"]
    least = np.where(ending == "", initial, np.where(np.isnan(fixed), low, fixed))
    return Storage(
        id=given["id"],
        bus=at,
        capacity=capacity,
        charge_max=given["charge_mw"] / mva,
        discharge_max=given["power_mw"] / mva,
        charge_efficiency=given["charge_efficiency"],
        discharge_efficiency=given["discharge_efficiency"],
        self_discharge=given["self_discharge"],
        level_min=low * capacity,
        level_max=high * capacity,
        initial=np.where(ending == "cyclic", np.nan, initial * capacity),
        final_min=least * capacity,
        final_max=np.where(np.isnan(fixed), high, fixed) * capacity,
        q_max=given["reactive_mvar"] / mva,
        converter=np.nan_to_num(given["converter_mva"], nan=np.inf) / mva,
        given=given,
    )
