"""The verifier's violations as a table in the user's names and units, and as sentences.

Each kind of limit brings its own wording and bounds; see `gridward.limits`.
"""

from collections.abc import Sequence

import numpy as np

from gridward.grid.network import Network
from gridward.limits import limit_kind, limit_kind_named
from gridward.limits.kind import ViolationRow
from gridward.results.table import Column, Columns, Table
from gridward.verify import Kind, Violations


def violation_table(network: Network, found: Violations, labels: Sequence[str] = ()) -> Table:
    """A row per violation: the base case first, with no label, and within a state worst first."""
    return Table(("contingency", "kind", "element"), lambda: _columns(network, found, labels))


def worst_first(found: Violations) -> Violations:
    """In the order of the table. Amounts are rounded, so that last digits do not order twins."""
    return found.take(np.lexsort((-np.abs(found.amount).round(8), found.contingency)))


def worst_of_each(found: Violations) -> Violations:
    """The first row that the table has for each contingency."""
    found = worst_first(found)
    return found.take(np.unique(found.contingency, return_index=True)[1])


def violation_row(table: Table, row: int) -> ViolationRow:
    """One row of a table of violations."""
    return ViolationRow(
        element=table["element"][row],
        amount=table["amount"][row],
        limit=table["limit"][row],
        unit=table["unit"][row],
        percent=table["percent"][row] if "percent" in table.columns else np.nan,
    )


def describe(table: Table, row: int) -> str:
    """One row of a table of violations, as a sentence that gives the size of the excess."""
    kind, values = limit_kind_named(table["kind"][row]), violation_row(table, row)
    if kind is None:  # a stored table may have been edited
        return f"{values.element} is off by {abs(values.amount):.4g} {values.unit}"
    return kind.describe_excess(values)


def describe_level(table: Table, row: int, is_power_flow: bool = True) -> str:
    """The same as an operator says it: the level that is reached, beside its limit.

    In a power flow the only real mismatch is what the responding units cannot make up.
    """
    if (kind := limit_kind_named(table["kind"][row])) is None:
        return describe(table, row)
    return kind.describe_level(violation_row(table, row), is_power_flow)


def cause_texts(network: Network, causes: Violations, contingencies: int) -> Column:
    """For each of so many contingencies, its entry in `causes` as a sentence, or nothing.

    Under the competition's rules a state keeps its limits by balance slacks, and so its own
    violations do not show which limit was in the way.
    """
    texts = np.full(contingencies, "", object)
    table = violation_table(network, causes, [""] * contingencies)
    for row, k in enumerate(np.sort(causes.contingency).tolist()):
        if table["kind"][row] == limit_kind(Kind.Q_MISMATCH).name:
            element, amount = table["element"][row], table["amount"][row]
            edge = "upper" if amount > 0 else "lower"
            slack = f"{abs(amount):.4g} Mvar"
            texts[k] = f"{element} is held at its {edge} voltage limit by a slack of {slack}"
        else:
            texts[k] = describe_level(table, row)
    return texts


def _columns(network: Network, found: Violations, labels: Sequence[str]) -> Columns:
    found = worst_first(found)
    name, element, unit = np.empty((3, len(found)), object)
    scale, limit, percent = np.empty((3, len(found)))
    for kind in map(limit_kind, np.unique(found.kind).tolist()):
        rows = found.kind == kind.kind
        own = found.take(rows)
        distinct, which = np.unique(own.element, return_inverse=True)
        names = [kind.element_name(network, i) for i in distinct]
        name[rows], element[rows], unit[rows] = kind.name, np.array(names, object)[which], kind.unit
        scale[rows] = kind.unit_scale(network)
        limit[rows] = kind.bounds(network, own)
        percent[rows] = kind.percent(own, limit[rows])
    with np.errstate(invalid="ignore"):
        value = (limit + found.amount) * scale
    return {
        "contingency": np.array([*labels, ""], object)[found.contingency],
        "kind": name,
        "element": element,
        "amount": found.amount * scale,
        "limit": limit * scale,
        "unit": unit,
        "penalty": found.price,
        "value": value,
        "percent": percent,
    }
