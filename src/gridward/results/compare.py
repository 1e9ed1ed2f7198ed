"""Where a stored result differs from the same result recomputed."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from gridward.arrays import Bools, Ints
from gridward.errors import InputError
from gridward.results.point import key_text, match_rows
from gridward.results.table import Column, Table
from gridward.results.violations import describe

# Converting to the user's units and back may change the last digit, and no more.
ROUNDING = 1e-9
# In MW or Mvar. Many redispatches remove the same violations at nearly the same cost, so a second
# search finds one again less exactly than it does a power flow.
_ACTION_PRECISION = 0.1


def figure_difference(name: str, stored: float, fresh: float, allowed: float) -> Iterator[str]:
    """A sentence if a stored figure is further than `allowed` from the recomputed one."""
    if not (abs(stored - fresh) <= allowed or (math.isnan(stored) and math.isnan(fresh))):
        yield f"result.json: {name} is {stored:.12g}, but recomputes to {fresh:.12g}"


def table_differences(
    name: str, stored: Table | None, fresh: Table, allowed: Mapping[str, float], default: float
) -> Iterator[str]:
    """One sentence for each column that differs by more than it is `allowed` to.

    Columns that only the stored table has, such as prices, are not judged.
    """
    file = f"{name}.csv"
    if stored is None or stored.keys != fresh.keys:
        yield f"{file} is missing, or has other keys"
        return
    try:
        rows = matching_rows(name, stored, fresh)
    except InputError as error:
        yield from map(str, error.faults)
        return
    for column, wanted in fresh.columns.items():
        limit = allowed.get(column, default)
        if column not in stored.columns or limit == math.inf:
            continue
        shown = stored[column][rows]
        wrong = np.flatnonzero(_differs(shown, wanted, limit))
        if len(wrong):
            i, more = wrong[0], f" ({len(wrong)} rows differ)" if len(wrong) > 1 else ""
            found = f"is {_text(shown[i])}, but recomputes to {_text(wanted[i])}"
            key = tuple(fresh[each][i] for each in fresh.keys)
            yield f"{file}: {column} of {key_text(key)} {found}{more}"


def matching_rows(name: str, shown: Table, wanted: Table) -> Ints | slice:
    """For each row of `wanted`, the row of `shown` with the same keys.

    There may be millions, and they are usually in the same order, so that is tried first.
    """
    if all(np.array_equal(shown[key], wanted[key]) for key in wanted.keys):
        return slice(None)
    return match_rows(f"{name}.csv", "the row", shown.row_keys(), wanted.row_keys())


def violation_differences(
    stored: Table, fresh: Table, allowed_pu: float, base_mva: float
) -> Iterator[str]:
    """A sentence for each way in which the stored violations differ from the recomputed ones.

    A violation that one table lacks counts as zero there, since one near the tolerance may be
    listed in one run and not in the next.
    """
    shown, found = (dict(zip(t.row_keys(), range(len(t)), strict=True)) for t in (stored, fresh))
    faults: dict[str, list[str]] = {}
    for key in found | shown:
        table, row = (fresh, found[key]) if key in found else (stored, shown[key])
        claimed = stored["amount"][shown[key]] if key in shown else 0.0
        actual = fresh["amount"][found[key]] if key in found else 0.0
        scale = 1.0 if table["unit"][row] == "pu" else base_mva
        if not abs(claimed - actual) <= allowed_pu * scale:
            fault = "misstates" if key in shown else "omits"
            texts = faults.setdefault(fault if key in found else "wrongly says", [])
            texts.append("" if texts else _in_state(key[0], describe(table, row)))
        elif key in shown and key in found and not _same_limit(stored, shown[key], fresh, row):
            texts = faults.setdefault("has the wrong limit, level or unit for the fact", [])
            texts.append("" if texts else _in_state(key[0], describe(table, row)))
    for fault, texts in faults.items():
        more = f" (and {len(texts) - 1} more)" if len(texts) > 1 else ""
        yield f"violations.csv {fault} that {texts[0]}{more}"


def action_differences(stored: Table, fresh: Table) -> Iterator[str]:
    """A sentence if the stored actions differ. A move that one table lacks counts as zero."""
    moves: Counter[tuple[object, ...]] = Counter()
    for table, sign in (stored, 1), (fresh, -1):
        if not set(fresh.columns) <= set(table.columns):
            yield "actions.csv lacks columns"
            return
        keys = Table(("contingency", "action", "bus", "id"), table.columns).row_keys()
        for key, size in zip(keys, (table["mw"] + table["mvar"]).tolist(), strict=True):
            moves[key] += sign * size
    if wrong := [key for key, gap in moves.items() if not abs(gap) <= _ACTION_PRECISION]:
        yield f"actions.csv misstates {key_text(wrong[0])} ({len(wrong)} rows differ)"


def count_differences(outages: Table, violations: Table) -> Iterator[str]:
    """A sentence if the table of outages miscounts the rows of the table of violations."""
    listed = Counter(violations["contingency"].tolist())
    columns = (outages[name].tolist() for name in ("contingency", "violations", "outcome"))
    for label, count, outcome in zip(*columns, strict=True):
        if count != listed[label] or (outcome == "violated") != (count > 0):
            claim = f"{label} is {outcome} with {count} violations"
            yield f"outages.csv: {claim}, but violations.csv lists {listed[label]}"
            return


def _same_limit(stored: Table, at: int, fresh: Table, row: int) -> bool:
    shown, wanted = stored["limit"][at], fresh["limit"][row]
    is_same = math.isclose(shown, wanted, rel_tol=ROUNDING) or (shown != shown and wanted != wanted)
    for name in {"value", "percent"}.intersection(stored.columns):
        is_same &= bool(np.isclose(stored[name][at], fresh[name][row], 1e-4, 1e-4, equal_nan=True))
    return is_same and stored["unit"][at] == fresh["unit"][row]


def _in_state(label: str, sentence: str) -> str:
    return f"{sentence} after {label}" if label else sentence


def _differs(shown: Column, wanted: Column, allowed: float) -> Bools:
    if wanted.dtype.kind == shown.dtype.kind == "i":
        return shown != wanted
    if wanted.dtype.kind != "f" or shown.dtype.kind != "f":
        return shown.astype(object) != wanted.astype(object)
    return ~np.isclose(shown, wanted, ROUNDING, allowed, equal_nan=True)


def _text(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)
