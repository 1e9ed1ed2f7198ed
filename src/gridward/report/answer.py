"""What a page opens on: the answer in a sentence, and the few figures behind it."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from gridward.grid.compressed_state import CompressedState
from gridward.grid.wording import counted
from gridward.report.summary import security
from gridward.results import types
from gridward.results.build import has_point
from gridward.results.mpopf import MpopfResult
from gridward.results.scuc import ScucResult
from gridward.results.smip import SmipResult

Tone = Literal["good", "mixed", "bad"]

_SOUGHT = {
    "pf": "power flow",
    "n1": "power flow of the base case",
    "mpopf": "schedule",
    "scuc": "commitment",
    "smip": "solution",
}


class Headline(NamedTuple):
    tone: Tone
    text: str
    caveats: tuple[str, ...] = ()


class Tile(NamedTuple):
    label: str
    value: str
    unit: str = ""
    note: str = ""


def headline(result: types.StudyResult) -> Headline:
    """Its tone is good only if nothing at all is amiss."""
    if not has_point(result):
        sought = _SOUGHT.get(result.study, "dispatch")
        is_infeasible = result.status == "infeasible"
        return Headline(
            "bad", f"No {sought} {'meets the limits' if is_infeasible else 'was found'}"
        )
    tone, text = _verdict(result)
    caveats = tuple(_caveats(result))
    if result.status in ("infeasible", "failed"):
        tone = "bad"
    return Headline("mixed" if caveats and tone == "good" else tone, text, caveats)


def tiles(result: types.StudyResult) -> list[Tile]:
    if isinstance(result, ScucResult | SmipResult):
        return list(_bounded(result))
    if not has_point(result):
        return []
    if isinstance(result, MpopfResult):
        return list(_schedule(result))
    if isinstance(result, types.ScopfResult):
        return list(_secure_dispatch(result))
    return list(_operating_point(result))


def _verdict(result: types.StudyResult) -> tuple[Tone, str]:
    if isinstance(result, types.SecurityResult):
        return _security(result)
    if isinstance(result, types.PfResult):
        if broken := _broken_in_base(result):
            return "bad", f"The power flow breaks {counted(broken, 'limit')}"
        return "good", "The power flow keeps every limit"
    if isinstance(result, SmipResult):
        return "good", f"The best solution found has the objective {result.objective:,.8g}"
    if isinstance(result, types.OpfResult):
        model = "DC dispatch" if result.dc else "dispatch"
        if result.least_redispatch:
            return "good", f"Keeping every limit takes {_amount(result.objective)} MW of redispatch"
        return "good", f"The {model} costs {_amount(result.objective)} $/h"
    assert isinstance(result, MpopfResult | ScucResult)
    cost = "is expected to cost" if getattr(result, "scenarios", 1) > 1 else "costs"
    return "good", f"The {_SOUGHT[result.study]} {cost} {_amount(result.objective)} $"


def _security(result: types.SecurityResult) -> tuple[Tone, str]:
    is_secure, text = security.verdict(result)
    return "mixed" if is_secure is None else "good" if is_secure else "bad", text


def _caveats(result: types.StudyResult) -> Iterator[str]:
    if isinstance(result, types.AcResult) and result.unserved_mw:
        yield f"{result.unserved_mw:,.1f} MW of load is out of every generator's reach."
    if result.status == "feasible":
        yield "The run stopped early; this is the best that it had verified."
    if isinstance(result, types.SecurityResult):
        outages = types.tables_of(result)["outages"]
        if len(lost := outages["lost_load_mw"][outages["lost_load_mw"] > 0]):
            cut = f"{counted(len(lost), 'outage')} {'cuts' if len(lost) == 1 else 'cut'}"
            yield f"{cut} off load, {'up to ' * (len(lost) > 1)}{lost.max():,.1f} MW."
        is_harmed = np.isin(outages["outcome"], ("violated", "diverged")).any()
        if is_harmed and (broken := _broken_in_base(result)):
            yield f"The base case itself breaks {counted(broken, 'limit')}."
    if isinstance(result, types.ScopfResult):
        entries = types.states_of(result).entries
        if count := sum(
            isinstance(entry, CompressedState) and entry.unchanged for entry in entries
        ):
            unsolved = f"No power flow was solved for {counted(count, 'outage')}"
            yield f"{unsolved}; the lost power counts as an imbalance."
    if isinstance(result, MpopfResult) and result.overlap_mwh:
        yield f"Storage burns {result.overlap_mwh:,.4g} MWh by charging and discharging at once."
    if isinstance(result, ScucResult):
        if result.unsurvivable:
            yield f"It does not cover {counted(len(result.unsurvivable), 'outage')}."
        for energy, text in (
            (result.shed_mwh, "It sheds {} of load."),
            (result.reserve_shortfall_mwh, "Reserves fall {} short."),
            (result.overload_mwh, "Lines are overloaded by {}."),
        ):
            if energy >= 0.005:
                yield text.format(f"{energy:,.2f} MWh")


def _broken_in_base(result: types.StudyResult) -> int:
    return int(np.count_nonzero(types.tables_of(result)["violations"]["contingency"] == ""))


def _secure_dispatch(result: types.ScopfResult) -> Iterator[Tile]:
    label, unit = ("Redispatch", "MW") if result.least_redispatch else ("Cost", "$/h")
    yield Tile(label, _amount(result.cost), unit, f"for {_load(result)} MW of load")
    if math.isfinite(result.opf_cost):
        added = result.cost - result.opf_cost
        has_share = result.opf_cost and not result.least_redispatch
        share = f"{added / abs(result.opf_cost):.2%} " if has_share else ""
        note = f"{share}over the plain OPF's {_amount(result.opf_cost)}"
        yield Tile("Security adds", _amount(added), unit, note)
    if result.rules != "operator":
        note = f"objective {_amount(result.objective)}"
        yield Tile("Penalty", _amount(result.penalty), "$/h", note)
    elif result.relief_cost > 0:
        note = f"and {_amount(result.holding_cost)} to hold the others"
        yield Tile("Of that, to relieve waived limits", _amount(result.relief_cost), unit, note)
    note = f"{result.binding:,} binding" if result.binding else ""
    yield Tile("Insecure outages", f"{result.insecure:,}", f"of {result.contingencies:,}", note)


def _operating_point(result: types.StudyResult) -> Iterator[Tile]:
    tables = types.tables_of(result)
    buses, loading = tables["buses"], tables["branches"]["loading_percent"]
    when = ""
    if isinstance(result, types.N1Result):
        when = " with no outage"
        note = f"{result.islanding:,} split the grid" if result.islanding else ""
        yield Tile("Break a limit", f"{result.violated:,}", f"of {result.contingencies:,}", note)
    is_dc = isinstance(result, types.OpfResult) and result.dc
    losses = tables["generators"]["p_mw"].sum() - buses["load_mw"].sum()
    yield Tile("Load", _load(result), "MW", "" if is_dc else f"and {losses:,.1f} MW of losses")
    # Star points of three-winding transformers are not the user's buses.
    own = buses["transformer"] == "" if "transformer" in buses.columns else slice(None)
    if "price" in buses.columns and not getattr(result, "least_redispatch", False):
        yield Tile("Prices", _span(buses["price"][own], ",.2f"), "$/MWh")
    if not is_dc:
        yield Tile(f"Voltages{when}", _span(buses["vm_pu"][own], ".3f"), "pu")
    if np.isfinite(loading).any():
        note = f"{np.count_nonzero(loading >= 90):,} of {len(loading):,} branches at 90 % or more"
        yield Tile(f"Highest loading{when}", f"{np.nanmax(loading):,.1f}", "%", note)


def _schedule(result: MpopfResult) -> Iterator[Tile]:
    periods = types.tables_of(result)["periods"]
    yield Tile("Horizon", f"{result.hours:,.6g}", "h", f"in {counted(result.periods, 'period')}")
    peak = f"at most {_amount(periods['load_mw'].max())} MW"
    yield Tile("Load", _amount(result.load_mwh), "MWh", peak)
    yield Tile("Mean price", _span(periods["price"], ",.2f"), "$/MWh")
    if result.storage_units:
        note = (
            f"for {_amount(result.discharged_mwh)} MWh from {counted(result.storage_units, 'unit')}"
        )
        yield Tile("Storage earns", _amount(result.storage_revenue), "$", note)


def _bounded(result: ScucResult | SmipResult) -> Iterator[Tile]:
    is_scuc = isinstance(result, ScucResult)
    if math.isfinite(result.bound):
        label = "Upper bound" if getattr(result, "maximise", False) else "Lower bound"
        value = _amount(result.bound) if is_scuc else f"{result.bound:,.8g}"
        yield Tile(label, value, "$" * is_scuc, "no solution is better")
    if math.isfinite(result.gap):
        yield Tile(
            "Gap", f"{100 * result.gap:.3f}", "%", f"the aim was {100 * result.target_gap:g} %"
        )
    if isinstance(result, ScucResult):
        note = f"{counted(result.periods, 'period')}, {counted(result.scenarios, 'scenario')}"
        yield Tile("Horizon", f"{result.periods * result.period_hours:,.6g}", "h", note)
        covered = result.contingencies - len(result.unsurvivable)
        if result.contingencies and has_point(result):
            note = f"{len(result.active):,} shaped the commitment"
            yield Tile("Outages covered", f"{covered:,}", f"of {result.contingencies:,}", note)
    else:
        if math.isfinite(result.first_stage_cost):
            yield Tile("First stage", f"{result.first_stage_cost:,.8g}", "", "of the objective")
        yield Tile("Scenarios", f"{result.scenarios:,}")


def _load(result: types.StudyResult) -> str:
    return _amount(types.tables_of(result)["buses"]["load_mw"].sum())


def _amount(value: float) -> str:
    """With cents only where they matter."""
    return (
        f"{value:,.0f}"
        if abs(value) >= 1000
        else f"{round(value, 2) + 0.0:,.2f}".removesuffix(".00")
    )


def _span(values: np.ndarray, spec: str) -> str:
    low, high = (format(value, spec) for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"
