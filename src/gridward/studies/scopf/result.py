"""The result of `scopf`, and how it is made from a point and the verifier's verdicts."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from gridward.grid.compressed_state import CompressedState, FullState
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency
from gridward.grid.penalty import PenaltySchedule, ViolationPrices, allowed_violation
from gridward.grid.state import State
from gridward.limits.excesses import Excesses
from gridward.report.presented import ReportedResult
from gridward.results.build import common_fields, security_fields
from gridward.results.findings import OutageFindings
from gridward.results.states import STATES_FILE, ContingencyStates
from gridward.results.table import Columns
from gridward.results.types import ModelTerms, SecurityResult, Status
from gridward.results.violations import cause_texts
from gridward.runtime.budget import StopReason
from gridward.verify import Verdict, Violations

if TYPE_CHECKING:
    import pandas as pd

    from gridward.studies.scopf.summary import ScopfSummary


@dataclass(frozen=True, eq=False, kw_only=True)
class ScopfResult(SecurityResult, ReportedResult):
    """A security-constrained OPF. objective = cost + penalty, in $/h; penalties are weighted."""

    study: ClassVar[str] = "scopf"
    possible_tables: ClassVar[tuple[str, ...]] = (
        *SecurityResult.possible_tables,
        "shadow_prices",
        "limit_terms",
        "constraints",
        "remedies",
        "set_points",
    )
    _other_files: ClassVar[tuple[str, ...]] = (STATES_FILE,)

    objective: float
    cost: float
    penalty: float
    base_penalty: float
    contingency_penalty: float
    opf_cost: float  # the cost with no contingencies
    insecure: int  # contingencies that violate a limit or diverge
    method: str
    iterations: int
    rounds: int
    recourse_solves: int
    recourse_failures: int
    history: tuple[tuple[float, float], ...]  # seconds, and the best verified objective by then
    binding: int = 0  # contingencies without which the dispatch would be cheaper
    hard: bool = False  # every limit is a constraint, and none is priced
    unsurvivable: tuple[str, ...] = ()  # with `hard`: contingencies that no dispatch survives
    uniform_price: float = math.nan  # these two as in `OpfResult`
    least_redispatch: bool = False
    stop_reason: StopReason | None = None  # results of format 1 have none
    # Under the operator's rules: the two prices, and the two parts of what security adds.
    violation_price: float = math.nan
    relief_price: float = math.nan
    holding_cost: float = math.nan
    relief_cost: float = math.nan
    _states: ContingencyStates = field(repr=False)

    @property
    def constraints(self) -> "pd.DataFrame":
        """Each limit that binds or is waived, with no outage or after one."""
        return self.table("constraints")

    @property
    def remedies(self) -> "pd.DataFrame":
        """The least that cures each insecure outage, once it has happened."""
        return self.table("remedies")

    @property
    def set_points(self) -> "pd.DataFrame":
        """Each control that the study chose, before and after."""
        return self.table("set_points")

    @property
    def shadow_prices(self) -> "pd.DataFrame":
        """What each binding limit of the base case costs, in $/h for one more of its unit."""
        return self.table("shadow_prices")

    def _summary(self) -> "ScopfSummary":
        from gridward.studies.scopf.summary import ScopfSummary

        return ScopfSummary(self)

    def _unprovable_claims(self) -> tuple[str, ...]:
        return *super()._unprovable_claims(), "that no other point is cheaper"

    def _terms(self) -> ModelTerms:
        return ModelTerms(False, self.uniform_price, self.least_redispatch)

    def _write_files(self, folder: Path) -> None:
        self._states.write(folder / STATES_FILE)

    @classmethod
    def _read_files(cls, folder: Path) -> dict[str, Any]:
        return {"_states": ContingencyStates.read(folder / STATES_FILE)}


def states_of(result: ScopfResult) -> ContingencyStates:
    """What the result keeps of each post-contingency state; nothing under the operator's rules."""
    return result._states


def scopf_result(
    network: Network,
    base: State,
    base_verdict: Verdict,
    contingencies: Sequence[Contingency],
    contingency_set: ContingencySet,
    found: OutageFindings,
    states: Sequence[CompressedState | FullState] = (),
    *,
    status: Status,
    tol: float,
    method: str,
    prices: ViolationPrices | None = None,
    hard: bool = False,
    causes: Violations | None = None,
    binding: Sequence[int] = (),
    timings: Mapping[str, float] | None = None,
    warnings: Iterable[str] = (),
) -> ScopfResult:
    """The result at `base`, with no record of the search. A `failed` study has no objective.

    The competition's rules need a verdict and one of `states` for every contingency, and the
    operator's need `prices`. `causes` has at most one violation for each contingency, from before
    its recourse.
    """
    verdicts, count, rules = found.verdicts, len(contingency_set), contingency_set.rules
    worst = max(base_verdict.hard, verdicts.hard.max(initial=0.0))
    if rules.has_recourse:
        is_known = len(verdicts) == len(states) == count
        pricing = PenaltySchedule.of(network, count, rules)
        base_penalty = pricing.base_weight * base_verdict.penalty
        after = pricing.contingency_weight * float(verdicts.penalty.sum())
    else:
        assert prices is not None
        is_known = not found.not_run.any() if hard else status != "failed"
        is_known &= status != "infeasible" or not (count and found.not_run.all())
        base_penalty, after = (
            prices.relief * network.base_mva * Excesses.of(network, each).total_of_worst()
            for each in (base_verdict.violations, verdicts.violations)
        )
        if hard:
            worst = np.abs(verdicts.violations.amount).max(initial=worst)
            worst = math.inf if found.diverged.any() else worst
    worst, after = (worst, after) if is_known else (math.nan, math.nan)
    binds = np.isin(np.arange(count), binding)

    def columns() -> Columns:
        if causes is None:
            return {"binds": binds}
        texts = cause_texts(network, causes, count)
        return {"cause": np.where(found.diverged, "no power flow", texts), "binds": binds}

    has_point = worst <= allowed_violation(tol)
    return ScopfResult(
        **common_fields(network, status, tol, worst, timings, warnings),
        **security_fields(
            network, base, base_verdict, contingencies, contingency_set, found, has_point, columns
        ),
        uniform_price=network.uniform_price,
        least_redispatch=network.least_redispatch,
        objective=base_verdict.cost + base_penalty + after,
        cost=base_verdict.cost,
        penalty=base_penalty + after,
        base_penalty=base_penalty,
        contingency_penalty=after,
        opf_cost=math.nan,
        insecure=int(found.insecure.sum()),
        binding=int(binds.sum()),
        method=method,
        hard=hard,
        violation_price=math.nan if prices is None else prices.violation,
        relief_price=math.nan if prices is None else prices.relief,
        iterations=0,
        rounds=0,
        recourse_solves=0,
        recourse_failures=0,
        history=(),
        _states=ContingencyStates.of(network, states),
    )
