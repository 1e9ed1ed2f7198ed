"""What `verify` makes of a result's own claims, in the same words for every study."""

import math
from collections.abc import Iterable, Iterator, Mapping

from gridward.grid.network import Network
from gridward.grid.penalty import TOLERANCE, allowed_violation
from gridward.results.compare import ROUNDING, figure_difference
from gridward.results.table import Table
from gridward.results.types import (
    TASK_TABLES,
    AcResult,
    MipResult,
    StudyResult,
    terms_of,
    units_of,
    unprovable_claims_of,
)
from gridward.runtime.budget import StopReason
from gridward.studies.verification import VerifyResult
from gridward.twostage.problem import relative_gap

_WITH_A_POINT = ("solved", "feasible")
_RECORD_OF_THE_RUN = "the record of the run: its warnings, times, counts of work and tasks"


def verification(
    case: str,
    stored: StudyResult,
    problems: Iterable[str],
    warnings: Iterable[str],
    *,
    tolerance: float,
    objective: float,
    max_violation: float,
    contingencies: int = 0,
    not_checked: Iterable[str] = (),
) -> VerifyResult:
    """The result of `verify`, which accepts `stored` if there are no `problems`.

    `not_checked` are phrases for the tables and figures that the audit did not compare.
    """
    problems = tuple(problems)
    if stored.status not in _WITH_A_POINT:
        warnings = f"the result's own status is {stored.status}", *warnings
    return VerifyResult(
        case=case,
        warnings=tuple(warnings),
        verified=not problems,
        problems=problems,
        checked=stored.study,
        tolerance=tolerance,
        objective=objective,
        max_violation=max_violation,
        contingencies=contingencies,
        not_checked=(*unprovable_claims_of(stored), *not_checked, _RECORD_OF_THE_RUN),
        _units=units_of(stored),
    )


def own_terms(stored: AcResult) -> Iterator[str]:
    """Warnings of the terms that a result sets for itself."""
    if (tolerance := allowed_violation(stored.tol)) > TOLERANCE:
        yield f"the result claims, and is held to, a tolerance of only {tolerance:g}"
    if not math.isnan(price := terms_of(stored).uniform_price):
        yield f"every unit is priced at {price:g} $/MWh, as the result says"


def false_status(network: Network, stored: AcResult) -> Iterator[str]:
    """What is wrong with a status that claims a point, although load is out of reach."""
    if network.idle.unserved and stored.status in _WITH_A_POINT:
        yield f"result.json: the status is {stored.status}, but load is unserved"


def contradicted_status(
    network: Network, stored: AcResult, max_violation: float, stop_reason: StopReason | None
) -> Iterator[str]:
    """What is wrong with the status, given the worst violation that was recomputed for the point.

    `stop_reason` is the stored one, or None if the study records none.
    """
    status = stored.status
    if status == "solved" and stop_reason not in (None, "converged"):
        yield f"result.json: the status is solved, but the stop_reason is {stop_reason}"
    # Unserved load makes a study infeasible although its point holds. And a solver may fail to
    # reach its own tolerance with a point that the verifier's looser one accepts.
    holds_to = {"infeasible": allowed_violation(stored.tol), "failed": stored.tol}
    if not network.idle.unserved and max_violation <= holds_to.get(status, -1.0):
        yield f"result.json: the status is {status}, yet the point meets every hard constraint"


def uncompared(stored: Mapping[str, Table], compared: Mapping[str, Iterable[str]]) -> Iterator[str]:
    """A phrase for each stored table that has columns other than the `compared` ones."""
    for name, table in stored.items():
        if name in TASK_TABLES or not len(table):
            continue
        if name not in compared:
            yield f"{name}.csv"
        elif others := [each for each in table.columns if each not in compared[name]]:
            yield f"{name}.csv: {', '.join(others)}"


def false_bracket(
    stored: MipResult, objective: float, closed: float, sign: float = 1.0
) -> Iterator[str]:
    """Where the bound, the gap and the status disagree with the recomputed `objective`.

    To check the bound itself would take a solver.
    `closed` is the gap up to which the study says solved, and `sign` is -1 for a maximum.
    """
    if sign * (stored.bound - objective) > ROUNDING * (1 + abs(objective)):
        yield f"result.json: the point is better than the bound {stored.bound:.12g}"
    gap = relative_gap(sign * objective, sign * stored.bound)
    yield from figure_difference("gap", stored.gap, gap if gap < math.inf else math.nan, ROUNDING)
    if stored.status == "solved" and not gap <= closed:
        yield "result.json: the status is solved, but the gap is above its target"
    if stored.status not in _WITH_A_POINT:
        yield f"result.json: the status is {stored.status}, yet there is a point"
