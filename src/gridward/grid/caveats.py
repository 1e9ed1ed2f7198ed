"""The warnings about rows of a case: their words, and what is left of them after an edit."""

import numpy as np

from gridward.arrays import Bools
from gridward.grid.costs import has_cost
from gridward.grid.draft import Draft
from gridward.grid.findings import Caveat
from gridward.grid.network import CostCurves
from gridward.grid.wording import counted, listing

_NOUNS = {"buses": "bus", "generators": "unit", "branches": "branch"}


def worded(caveats: list[Caveat], draft: Draft) -> list[str]:
    """The text of each caveat that still concerns any row.

    Buses are named by number, branches by row, and units by id and bus.
    """
    is_on = {"buses": draft.bus_on, "generators": draft.generator_on, "branches": draft.branch_on}
    warnings = []
    for table, listed, text, _, in_service in caveats:
        if not len(rows := listed[is_on[table][listed] == in_service]):
            continue
        if table == "generators":
            names = listing([draft.generator_name(i) for i in rows.tolist()])
            mw = f"{draft.base_mva * draft.stored.p[rows].sum():g}"
        else:
            numbers = draft.buses.number if table == "buses" else draft.branches.row
            names, mw = listing(numbers[rows]), ""
        warnings.append(text.format(count=counted(len(rows), _NOUNS[table]), names=names, mw=mw))
    return list(dict.fromkeys(warnings))


def uncured(caveat: Caveat, before: Draft, after: Draft) -> Caveat:
    """`caveat` without the rows in which an edit has changed a column that cures it."""
    stays: Bools = np.ones(len(caveat.rows), bool)
    for name in caveat.cured_by:
        columns = (getattr(getattr(draft, caveat.table), name) for draft in (before, after))
        old, new = (has_cost(each) if isinstance(each, CostCurves) else each for each in columns)
        stays &= old[caveat.rows] == new[caveat.rows]
    return caveat._replace(rows=caveat.rows[stays])


def unpriced(lacks_cost: Bools) -> Caveat:
    """A caveat about idle units that have no cost, which applies if an edit starts them."""
    text = "{count}: put into service without a cost, and so free to run: {names}."
    return Caveat("generators", np.flatnonzero(lacks_cost), text, ("p_cost",))
