"""`verify` for a result of `smip`."""

import math
from collections.abc import Iterator

from gridward.errors import InputError
from gridward.results.compare import ROUNDING, figure_difference, table_differences
from gridward.results.types import tables_of
from gridward.studies import claims
from gridward.studies.smip.result import SmipResult
from gridward.studies.smip.tables import point_tables, read_point
from gridward.studies.verification import VerifyResult
from gridward.twostage.named import NamedProblem
from gridward.verify.smip import TOLERANCE, SmipVerdict, check_point


def audit_smip(named: NamedProblem, stored: SmipResult) -> VerifyResult:
    """Check a stored result's point, figures and tables against the problem's files."""
    tables, objective, max_violation = tables_of(stored), math.nan, math.nan
    try:
        x, y = read_point(named, tables)
    except InputError as error:
        problems = [str(fault) for fault in error.faults]
    else:
        verdict = check_point(named, x, list(y))
        objective, max_violation = verdict.objective, verdict.max_violation
        fresh = point_tables(named, x, y, verdict)["scenario_costs"]
        problems = [
            *verdict.problems,
            *table_differences("scenario_costs", tables.get("scenario_costs"), fresh, {}, 1e-9),
            *_false_claims(named, stored, verdict),
        ]
    return claims.verification(
        named.name,
        stored,
        problems,
        named.warnings,
        tolerance=TOLERANCE,
        objective=objective,
        max_violation=max_violation,
        not_checked=["result.json: which scenarios were active"],
    )


def _false_claims(named: NamedProblem, stored: SmipResult, verdict: SmipVerdict) -> Iterator[str]:
    money = ROUNDING * (1 + abs(verdict.objective))
    for name, value, allowed in (
        ("objective", verdict.objective, money),
        ("first_stage_cost", verdict.first_cost, money),
        ("max_violation", verdict.max_violation, TOLERANCE),
        ("scenarios", len(named.problem.scenarios), 0),
        ("maximise", named.sign < 0, 0),
    ):
        yield from figure_difference(name, getattr(stored, name), value, allowed)
    if stored.status == "solved" and stored.stop_reason not in (None, "converged"):
        yield f"result.json: the status is solved, but the stop_reason is {stored.stop_reason}"
    closed = stored.target_gap + ROUNDING
    yield from claims.false_bracket(stored, verdict.objective, closed, named.sign)
