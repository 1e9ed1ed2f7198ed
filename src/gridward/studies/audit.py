"""The `verify` command: a result, recomputed from the point that its tables show.

The point is judged first. If it holds, the result is built again around it, by the code that
builds every result, and the two are compared figure by figure and table by table.
"""

import math
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gridward.contingency.screen import PowerFlowScreen, findings_of, screen_all
from gridward.errors import InputError
from gridward.grid.network import Network
from gridward.grid.objectives import priced
from gridward.grid.outages import resolve_contingencies
from gridward.grid.penalty import Pricing, ViolationPrices, allowed_violation
from gridward.grid.ratings import with_emergency_rating
from gridward.grid.rules import GO, OPERATOR, rules_for
from gridward.grid.sorting import Sorting
from gridward.grid.state import State
from gridward.grid.user_limits import with_limits
from gridward.parallel.context import Shared
from gridward.results import additions, build, compare
from gridward.results.outages import outcome_counts, read_contingencies
from gridward.results.point import point_tables, read_point
from gridward.results.table import Column, Table
from gridward.results.types import (
    POST_CONTINGENCY_TABLES,
    AcResult,
    N1Result,
    OpfResult,
    PfResult,
    ScopfResult,
    SecurityResult,
    VerifyResult,
    tables_of,
)
from gridward.results.violations import describe, violation_table
from gridward.runtime.budget import TimeBudget
from gridward.runtime.run import Run
from gridward.studies import claims
from gridward.studies.n1 import run_n1
from gridward.studies.post_contingency_tables import (
    ROUNDED,
    PostContingencyStates,
    stored_post_contingency_tables,
    with_post_contingency_tables,
)
from gridward.studies.replay import Replay, recourse_findings
from gridward.verify import Verdict, Verifier, Violations
from gridward.verify.dc import dc_verdict
from gridward.verify.excesses import VOLTAGE_STEP

# In the tables' units. A flow amplifies the last digit of a voltage by the branch's admittance.
_PRECISION = 1e-6
# A regenerated state is as exact as a power flow, and so its penalty only to this share.
_PENALTY_PRECISION = 1e-6
# Those that every format has.
_VIOLATION_COLUMNS = "contingency", "kind", "element", "amount", "limit", "unit", "penalty"


@dataclass(frozen=True)
class _Recomputed:
    """A result built afresh, and how far its figures and outage columns may be from the stored."""

    result: AcResult
    allowed: Mapping[str, float] = field(default_factory=dict)
    in_outages: Mapping[str, float] = field(default_factory=dict)


class _Refuted(Exception):
    def __init__(self, problems: list[str], max_violation: float) -> None:
        self.problems, self.max_violation = problems, max_violation


def audit(network: Network, stored: AcResult, run: Run) -> VerifyResult:
    problems: list[str] = []
    fresh, max_violation = None, math.nan
    try:
        network = _as_solved(network, stored)
        recomputed = _recompute(network, stored, run)
        fresh, max_violation = recomputed.result, recomputed.result.max_violation
        problems += _differences(network, stored, recomputed)
    except _Refuted as refuted:
        problems += refuted.problems
        max_violation = refuted.max_violation
    except InputError as error:  # the tables do not fit the case
        problems += map(str, error.faults)
    problems += claims.false_status(network, stored)

    warnings = list(claims.own_terms(stored))
    if isinstance(stored, OpfResult) and stored.dc:
        warnings.append("the result is a DC OPF, and is held only to the DC model")
    if network.least_redispatch:
        warnings.append("the case has no costs, so the cost counts the MW of redispatch")
    if additions.CONTROLS in tables_of(stored):
        warnings.append(f"the case's controls were moved as {additions.CONTROLS}.csv says")
    count = stored.contingencies if isinstance(stored, SecurityResult) else 0
    own = network.contingencies
    if isinstance(stored, SecurityResult) and own is not None and count != len(own):
        warnings.append(f"the result has {count} contingencies; the case's own list has {len(own)}")
    return claims.verification(
        network.name,
        stored,
        problems,
        warnings,
        tolerance=allowed_violation(stored.tol),
        objective=getattr(fresh, "objective", math.nan),
        max_violation=max_violation,
        contingencies=count,
    )


def _as_solved(network: Network, stored: AcResult) -> Network:
    """The case with the user's limits and price, and its controls as the result set them."""
    if isinstance(stored, OpfResult | ScopfResult):
        network = priced(
            network, None if math.isnan(stored.uniform_price) else stored.uniform_price
        )
    if isinstance(stored, SecurityResult):
        network = with_emergency_rating(network, stored.rating)
    tables = tables_of(stored)
    controls = additions.stored_controls(network, tables, allowed_violation(stored.tol))
    return with_limits(controls.applied(network), additions.stored_limits(tables))


def _recompute(network: Network, stored: AcResult, run: Run) -> _Recomputed:
    point = read_point(network, tables_of(stored))
    verdict = _judge_point(network, stored, point)
    if isinstance(stored, ScopfResult) and stored.rules == "operator":
        return _recompute_for_an_operator(network, stored, point, run)
    if isinstance(stored, ScopfResult):
        return _recompute_scopf(network, stored, verdict, run)
    if isinstance(stored, N1Result):
        return _recompute_n1(network, stored, point, run)
    common: dict[str, Any] = {"status": stored.status, "tol": stored.tol, "iterations": 0}
    if isinstance(stored, PfResult):
        common["q_limits"] = stored.q_limits
        return _Recomputed(build.pf_result(network, point, verdict, **common))
    return _Recomputed(build.opf_result(network, point, verdict, **common))


def _judge_point(network: Network, stored: AcResult, point: State) -> Verdict:
    """The base case must hold by its study's rules, and have the flows that the tables show."""
    rules = rules_for(network, stored.rules if isinstance(stored, SecurityResult) else None)
    verifier = Verifier(network, Pricing.of(network, 0, rules))
    # `n1` takes a saved dispatch as it is, and only lists what is wrong with it.
    as_given = isinstance(stored, N1Result) and stored.from_saved
    if isinstance(stored, PfResult | N1Result) and not as_given:
        verdict = verifier.power_flow(point, q_limits=stored.q_limits)
    elif isinstance(stored, OpfResult) and stored.dc:
        verdict = dc_verdict(network, point)
    else:
        is_hard = isinstance(stored, OpfResult) or (isinstance(stored, ScopfResult) and stored.hard)
        verdict = verifier.base(
            point, hard=is_hard, rules=rules if isinstance(stored, ScopfResult) else GO
        )
    if not verdict.hard <= (sys.float_info.max if as_given else allowed_violation(stored.tol)):
        found = verdict.violations
        worst = _sentence(network, found.take(found.kind == verdict.hard_kind))
        raise _Refuted([f"in the base case, {worst}"], verdict.hard)
    shown = tables_of(stored)
    differences = [
        difference
        for name, table in point_tables(network, point, verdict).items()
        for difference in compare.table_differences(name, shown.get(name), table, {}, _PRECISION)
    ]
    if differences:
        raise _Refuted(differences, verdict.hard)
    return verdict


def _recompute_scopf(
    network: Network, stored: ScopfResult, verdict: Verdict, run: Run
) -> _Recomputed:
    replay = Replay(network, stored)
    verdicts = replay.verdicts(run)
    if len(verdicts) and not verdicts.hard.max() <= allowed_violation(stored.tol):
        k = int(verdicts.hard.argmax())
        found = verdicts.take(np.array([k])).violations
        worst = _sentence(network, found.take(np.abs(found.amount) == verdicts.hard[k]))
        raise _Refuted(
            [f"after {replay.contingency_set.labels[k]}, {worst}"], float(verdicts.hard[k])
        )
    fresh = build.scopf_result(
        network,
        replay.base,
        verdict,
        replay.contingencies,
        replay.contingency_set,
        recourse_findings(
            replay.contingency_set, replay.base, verdicts, dict(enumerate(replay.entries))
        ),
        replay.entries,
        status=stored.status,
        tol=stored.tol,
        method=stored.method,
    )
    if like := stored_post_contingency_tables(stored):
        fresh = with_post_contingency_tables(
            fresh, network, replay.contingency_set, replay.outcomes, like=like
        )
    money = _PENALTY_PRECISION * max(abs(fresh.cost) + fresh.penalty, 1.0)
    allowed = dict.fromkeys(("objective", "penalty", "contingency_penalty"), money)
    # The last digit of the point is worth this much at every bus, at the first tier's price.
    allowed["base_penalty"] = 1e-11 * Pricing.of(network, 0).prices[0] * len(network.buses)
    return _Recomputed(fresh, allowed, {"penalty": money})


def _recompute_for_an_operator(
    network: Network, stored: ScopfResult, point: State, run: Run
) -> _Recomputed:
    """The states are those of `n1`. Outages that the study did not reach are left out."""
    tables = tables_of(stored)
    contingencies, outages = read_contingencies(network, tables), tables["outages"]
    prices = ViolationPrices(stored.violation_price, stored.relief_price)
    sorting = Sorting.of(network)
    grid, base = sorting.network(network), sorting.state(point)
    contingencies = sorting.contingencies(contingencies)
    contingency_set = resolve_contingencies(
        grid, contingencies, stored.response, stored.ramp, OPERATOR
    )
    screen = PowerFlowScreen(grid, base, contingency_set, run, angle_limits=stored.hard)
    reached = np.sort(outages["number"][outages["outcome"] != "not run"]) - 1
    batches = screen_all(Shared.of(screen), contingency_set, run, reached, TimeBudget())
    fresh = build.scopf_result(
        grid,
        base,
        Verifier(grid).base(base, hard=stored.hard, rules=OPERATOR),
        contingencies,
        contingency_set,
        findings_of(len(contingency_set), [found for _, found in batches if found]),
        status=stored.status,
        tol=stored.tol,
        method=stored.method,
        prices=prices,
        hard=stored.hard,
    )
    if not build.has_point(fresh):
        found = tables_of(fresh)["violations"]
        why = (
            f"after {found['contingency'][0]}, {describe(found, 0)}"
            if len(found)
            else "an outage has no power flow, or was not run"
        )
        raise _Refuted([why], fresh.max_violation)
    if like := stored_post_contingency_tables(stored):
        fresh = with_post_contingency_tables(
            fresh, grid, contingency_set, PostContingencyStates(base, screen.after), like=like
        )
    # Each violation is as exact as a power flow, and one at the tolerance may come or go.
    count = len(tables_of(fresh)["violations"]) + 1
    money = prices.relief / VOLTAGE_STEP * allowed_violation(stored.tol) * math.sqrt(count)
    allowed = dict.fromkeys(("objective", "penalty", "base_penalty", "contingency_penalty"), money)
    severity = Pricing.of(network, 0).prices[-1] * allowed_violation(stored.tol)
    return _Recomputed(fresh, allowed, {"penalty": severity})


def _recompute_n1(network: Network, stored: N1Result, point: State, run: Run) -> _Recomputed:
    """No states are stored, so the power flows are run again; the verifier judges each."""
    tables = tables_of(stored)
    contingencies = read_contingencies(network, tables)
    base = point if stored.from_saved else None
    fresh = run_n1(
        network,
        contingencies,
        run,
        base=base,
        rules=rules_for(network, stored.rules),
        response=stored.response,
        tol=stored.tol,
        q_limits=stored.q_limits,
        ramp=stored.ramp,
        like=stored_post_contingency_tables(stored),
    )
    if not build.has_point(fresh):
        raise _Refuted(["the base case has no power flow"], fresh.max_violation)
    penalty = Pricing.of(network, 0).prices[-1] * allowed_violation(stored.tol)
    return _Recomputed(fresh, in_outages={"penalty": penalty})


def _sentence(network: Network, found: Violations) -> str:
    """The largest of some violations of one state."""
    labels = [""] * (found.contingency.max() + 1)
    return describe(violation_table(network, found, labels), 0)


def _differences(network: Network, stored: AcResult, recomputed: _Recomputed) -> Iterator[str]:
    fresh, shown = recomputed.result, tables_of(stored)
    noise = 2 * allowed_violation(stored.tol)
    allowed = {"max_violation": noise / 2, "losses_mw": _PRECISION, **recomputed.allowed}
    money = "objective", "cost", "penalty", "base_penalty", "contingency_penalty"
    counts = "contingencies", "islanding", "least_redispatch"
    for name in (*money, *counts, "max_violation", "losses_mw", "unserved_mw"):
        if hasattr(stored, name):
            value = getattr(fresh, name)
            limit = allowed.get(name, 0.0) + compare.ROUNDING * max(abs(value), 1.0)
            yield from compare.figure_difference(name, getattr(stored, name), value, limit)

    violations, found = shown.get("violations"), tables_of(fresh)["violations"]
    if violations is None or not _has_the_columns(violations, found, *_VIOLATION_COLUMNS):
        yield "violations.csv is missing, or lacks columns"
        return
    if isinstance(stored, SecurityResult):
        outages = shown["outages"]
        if not _has_the_columns(
            outages, tables_of(fresh)["outages"], "outcome", "violations", "lost_load_mw"
        ):
            yield "outages.csv lacks columns"
            return
        yield from _outage_differences(network, stored, recomputed)
        if isinstance(stored, N1Result):
            found = _without(_not_run(outages), found)
    yield from compare.violation_differences(violations, found, noise, network.base_mva)


def _outage_differences(
    network: Network, stored: SecurityResult, recomputed: _Recomputed
) -> Iterator[str]:
    shown, fresh = tables_of(stored), tables_of(recomputed.result)
    outages, judged = shown["outages"], fresh["outages"]
    noise = 2 * allowed_violation(stored.tol)
    # Those that a time limit left out claim nothing.
    if len(skipped := _not_run(outages)):
        outages, judged = _without(skipped, outages), _without(skipped, judged)
        if stored.status == "solved":
            yield f"result.json: the status is solved, but {skipped[0]} was not run"
    # Counts flip when an amount crosses the tolerance, so they are held to the stored amounts.
    columns = {"violations": math.inf, "binds": math.inf, **recomputed.in_outages}
    columns |= dict.fromkeys((c for c in judged.columns if c.endswith("_pu")), noise)
    compared = _without_verdict(outages), _without_verdict(judged)
    yield from compare.table_differences("outages", *compared, columns, noise * network.base_mva)
    yield from compare.count_differences(outages, shown["violations"])
    if "actions" in shown:
        yield from compare.action_differences(
            shown["actions"], _without(_not_run(shown["outages"]), fresh["actions"])
        )
    for name in POST_CONTINGENCY_TABLES if stored_post_contingency_tables(stored) else ():
        if name in fresh:
            yield from compare.table_differences(name, shown[name], fresh[name], *ROUNDED)
    violated = int(np.count_nonzero(outages["outcome"] == "violated"))
    converged = int(np.count_nonzero(judged["outcome"] != "diverged"))
    counts = outcome_counts(shown["outages"], True) | {"violated": violated, "converged": converged}
    counts["insecure"] = violated + counts["diverged"]
    if "binds" in outages.columns:
        counts["binding"] = int(np.count_nonzero(outages["binds"]))
    for name, count in counts.items():
        yield from compare.figure_difference(name, getattr(stored, name, count), count, 0)


def _not_run(outages: Table) -> Column:
    return outages["contingency"][outages["outcome"] == "not run"]


def _without_verdict(outages: Table) -> Table:
    has_state = np.isin(outages["outcome"], ("secure", "violated"))
    return outages.with_columns(
        {"outcome": np.where(has_state, "secure or violated", outages["outcome"])}
    )


def _has_the_columns(stored: Table, fresh: Table, *names: str) -> bool:
    """Whether `stored` has these columns of `fresh`, with their types."""
    have, want = stored.schema(), fresh.schema()
    same = (have["columns"].get(name) == want["columns"][name] for name in names)
    return have["keys"] == want["keys"] and all(same)


def _without(labels: Column, table: Table) -> Table:
    dropped = set(labels.tolist())
    kept = np.array([label not in dropped for label in table["contingency"].tolist()], bool)
    return Table(table.keys, {name: column[kept] for name, column in table.columns.items()})
