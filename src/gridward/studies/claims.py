"""What `verify` makes of a result's own claims, in the same words for every study."""

import math
from collections.abc import Iterable, Iterator

from gridward.grid.network import Network
from gridward.grid.penalty import TOLERANCE, allowed_violation
from gridward.results.compare import ROUNDING, figure_difference
from gridward.results.types import AcResult, MipResult, StudyResult, terms_of, units_of
from gridward.studies.verification import VerifyResult
from gridward.twostage.problem import relative_gap

_WITH_A_POINT = ("solved", "feasible")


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
) -> VerifyResult:
    """The result of `verify`, which accepts `stored` if there are no `problems`."""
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
