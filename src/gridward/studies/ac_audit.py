"""What the audits of studies with one AC operating point share.

An audit is the `verify` command for one kind of result. It reads the point that the tables show,
and has the verifier judge it. If it holds, the result is built again around it, by the code that
built the stored one, and the two are compared figure by figure and table by table.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Generic

from gridward.errors import InputError
from gridward.grid.network import Network
from gridward.grid.network_state import network_in_state
from gridward.grid.objectives import priced
from gridward.grid.penalty import allowed_violation
from gridward.grid.state import State
from gridward.grid.user_limits import with_limits
from gridward.results import additions, compare
from gridward.results.point import point_tables, with_loads_as_in
from gridward.results.table import Table
from gridward.results.types import (
    AnyAc,
    tables_of,
    terms_of,
)
from gridward.results.violations import describe, violation_table
from gridward.runtime.budget import StopReason
from gridward.runtime.run import Run
from gridward.studies import claims
from gridward.studies.price_audit import PriceAudit
from gridward.studies.verification import VerifyResult
from gridward.verify import Verdict, Violations

# In the tables' units. A flow amplifies the last digit of a voltage by the branch's admittance.
PRECISION = 1e-6
# The columns of `violations` that every stored format has.
_VIOLATION_COLUMNS = "contingency", "kind", "element", "amount", "limit", "unit", "penalty"


@dataclass(frozen=True)
class Recomputed(Generic[AnyAc]):
    """A result built afresh, and how far the stored one may be from it."""

    result: AnyAc
    # The study's own figures to compare, by name, each with its tolerance beyond rounding.
    figures: Mapping[str, float]
    objective: float = math.nan
    outage_columns: Mapping[str, float] = field(default_factory=dict)  # tolerances, by name


class Refuted(Exception):
    """The stored point itself does not hold, so there is nothing to build a result around."""

    def __init__(self, problems: list[str], max_violation: float) -> None:
        self.problems, self.max_violation = problems, max_violation


class AcAudit(ABC, Generic[AnyAc]):
    """The check of one stored result against its case. Each study has a subclass."""

    def __init__(self, network: Network, stored: AnyAc, run: Run) -> None:
        self.network = network  # becomes the case as it was solved
        self.stored, self.run = stored, run
        self.tables = tables_of(stored)
        self.tolerance = allowed_violation(stored.tol)
        # Two solutions that are both within the tolerance may differ by twice as much.
        self.noise = 2 * self.tolerance
        # By table, the columns that have been compared or that define the problem.
        self.compared: dict[str, set[str]] = {}

    @abstractmethod
    def judge(self, point: State) -> Verdict:
        """The verdict on the base case, with those limits hard that the study holds."""

    @abstractmethod
    def recompute(self, point: State, verdict: Verdict) -> Recomputed[AnyAc]:
        """The result built again around the point. It may raise `Refuted`."""

    def as_solved(self, network: Network) -> Network:
        """The case with the user's price, limits and ranges of shunts, as the result records."""
        controls = additions.stored_controls(network, self.tables, self.tolerance)
        network = controls.with_shunt_ranges(network)
        return with_limits(network, additions.stored_limits(self.tables))

    def with_stored_costs(self, network: Network) -> Network:
        """The case with the costs that an optimisation gave it."""
        price = terms_of(self.stored).uniform_price
        return priced(network, None if math.isnan(price) else price)

    def allowed_in_base_case(self) -> float:
        """The largest violation of a hard constraint that the base case may have."""
        return self.tolerance

    def contingency_count(self) -> int:
        return 0

    def stop_reason(self) -> StopReason | None:
        """Why the result says that its search ended, for a study that has one."""
        return None

    def unchecked_figures(self) -> Iterable[str]:
        """The study's own keys of `result.json` that cannot be recomputed from the point."""
        return ()

    def prices(self, point: State) -> PriceAudit:
        """The check of the LMPs and shadow prices, for a study that has them."""
        return PriceAudit([], {}, [])

    def notes(self) -> Iterator[str]:
        """Warnings of the terms on which the result was checked."""
        yield from claims.own_terms(self.stored)
        if self.network.least_redispatch:
            yield "the case has no costs, so the cost counts the MW of redispatch"
        if additions.CONTROLS in self.tables:
            yield f"the case's controls were moved as {additions.CONTROLS}.csv says"

    def verification(self) -> VerifyResult:
        """Run the whole check."""
        problems: list[str] = []
        not_checked: list[str] = []
        objective = max_violation = math.nan
        try:
            self.network = self.as_solved(self.network)
            point = additions.stored_state(self.network, self.tables, self.tolerance)
            self.network = network_in_state(self.network, point)
            self._note_inputs()
            recomputed = self.recompute(point, self._accepted(point))
            objective, max_violation = recomputed.objective, recomputed.result.max_violation
            problems += self._figure_differences(recomputed)
            problems += self.table_differences(recomputed)
            problems += self.status_differences(max_violation)
            prices = self.prices(point)
            problems += prices.problems
            not_checked += prices.not_checked
            for name, columns in prices.compared.items():
                self.compared.setdefault(name, set()).update(columns)
        except Refuted as refuted:
            problems += refuted.problems
            max_violation = refuted.max_violation
        except InputError as error:  # the tables do not fit the case
            problems += map(str, error.faults)
        not_checked += claims.uncompared(self.tables, self.compared)
        if figures := ", ".join(self.unchecked_figures()):
            not_checked.append(f"result.json: {figures}")
        return claims.verification(
            self.network.name,
            self.stored,
            [*problems, *claims.false_status(self.network, self.stored)],
            self.notes(),
            tolerance=self.tolerance,
            objective=objective,
            max_violation=max_violation,
            contingencies=self.contingency_count(),
            not_checked=not_checked,
        )

    def status_differences(self, max_violation: float) -> Iterator[str]:
        """Where the status contradicts a point with this worst violation, or the other figures."""
        yield from claims.contradicted_status(
            self.network, self.stored, max_violation, self.stop_reason()
        )

    def table_differences(self, recomputed: Recomputed[AnyAc]) -> Iterator[str]:
        """Where the tables other than those of the point differ from the recomputed ones."""
        yield from self.violation_differences(tables_of(recomputed.result)["violations"])

    def violation_differences(self, fresh: Table) -> Iterator[str]:
        """Where the stored table of violations differs from `fresh`."""
        shown = self.require_columns("violations", fresh, *_VIOLATION_COLUMNS)
        self.compared["violations"] = set(fresh.columns) - {"penalty"}
        yield from compare.violation_differences(shown, fresh, self.noise, self.network.base_mva)

    def compare_table(
        self,
        name: str,
        shown: Table | None,
        fresh: Table,
        allowed: Mapping[str, float],
        default: float,
    ) -> Iterator[str]:
        """`compare.table_differences`, with a note of which columns that covers."""
        self.compared[name] = {each for each in fresh.columns if allowed.get(each) != math.inf}
        return compare.table_differences(name, shown, fresh, allowed, default)

    def require_columns(self, name: str, fresh: Table, *columns: str) -> Table:
        """The stored table. Raises `InputError` unless it has these columns as `fresh` has."""
        if name in self.tables:
            have, want = self.tables[name].schema(), fresh.schema()
            same = (have["columns"].get(each) == want["columns"][each] for each in columns)
            if have["keys"] == want["keys"] and all(same):
                return self.tables[name]
        raise InputError(f"{name}.csv is missing, or lacks columns")

    def _note_inputs(self) -> None:
        """The tables that state the problem claim nothing, but for their shadow prices."""
        for name in additions.LIMITS, additions.CONTROLS, "outage_elements":
            if name in self.tables:
                self.compared[name] = set(self.tables[name].columns) - {"shadow_price"}

    def _accepted(self, point: State) -> Verdict:
        """The verdict on a point that holds, and has the flows that the tables show."""
        verdict = self.judge(point)
        if not verdict.hard <= self.allowed_in_base_case():
            found = verdict.violations
            worst = worst_sentence(self.network, found.take(found.kind == verdict.hard_kind))
            raise Refuted([f"in the base case, {worst}"], verdict.hard)
        fresh = point_tables(self.network, point, verdict)
        fresh["buses"] = with_loads_as_in(self.tables["buses"], fresh["buses"])
        differences: list[str] = []
        for name, table in fresh.items():
            shown = self.tables.get(name)
            differences += self.compare_table(name, shown, table, {}, PRECISION)
        if differences:
            raise Refuted(differences, verdict.hard)
        return verdict

    def _figure_differences(self, recomputed: Recomputed[AnyAc]) -> Iterator[str]:
        figures = {**recomputed.figures, "max_violation": self.tolerance, "unserved_mw": 0.0}
        for name, allowed in figures.items():
            stored, fresh = getattr(self.stored, name), getattr(recomputed.result, name)
            limit = allowed + compare.ROUNDING * max(abs(fresh), 1.0)
            yield from compare.figure_difference(name, stored, fresh, limit)


def worst_sentence(network: Network, found: Violations) -> str:
    """The largest of some violations of one state, in words."""
    labels = [""] * (found.contingency.max() + 1)
    return describe(violation_table(network, found, labels), 0)
