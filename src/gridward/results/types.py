"""The typed result of each command. A figure that does not exist is NaN, and null in JSON."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeVar

import numpy as np

from gridward import __version__
from gridward.grid.contingency_set import Response
from gridward.grid.ratings import Rating
from gridward.grid.rules import RulesName
from gridward.grid.wording import sentence
from gridward.results.coordinates import COORDINATES
from gridward.results.folder import check_folder, replacing
from gridward.results.states import STATES_FILE, ContingencyStates
from gridward.results.table import Columns, Table, write_csv
from gridward.runtime.run import StopReason

if TYPE_CHECKING:
    import pandas as pd

    from gridward.report.notebook import Plot

Status = Literal["solved", "feasible", "infeasible", "failed"]
AnyResult = TypeVar("AnyResult", bound="Result")
AnyStudy = TypeVar("AnyStudy", bound="StudyResult")
# What `solve` adds to the result of a study that hands out tasks.
TASK_TABLES = ("timeline", "failed_tasks")
POST_CONTINGENCY_TABLES = ("outage_buses", "outage_branches")


class _NoTable(KeyError, AttributeError):
    """Some tables are attributes too, so `hasattr` must understand that one is missing."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """What every command returns."""

    study: ClassVar[str]

    case: str
    warnings: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The JSON object that the command prints with `--json`."""
        figures = {f.name: _plain(getattr(self, f.name)) for f in fields(self) if f.repr}
        return {"study": self.study, **figures}

    def _repr_html_(self) -> str:
        from gridward.report.notebook import summary_html

        return summary_html(self)


@dataclass(frozen=True, eq=False, kw_only=True)
class InfoResult(Result):
    """What was read from a case. Counts and loads are of what is in service."""

    study: ClassVar[str] = "info"

    buses: int
    generators: int
    branches: int
    load_mw: float
    load_mvar: float
    capacity_mw: float
    base_mva: float
    transformers: int
    dc_lines: int
    areas: int
    islands: int
    contingencies: int | None  # in the case's own list
    has_costs: bool
    is_go: bool
    idle_buses: int
    idle_generators: int
    idle_branches: int
    unserved_mw: float


@dataclass(frozen=True, eq=False, kw_only=True)
class VerifyResult(Result):
    """A stored result, recomputed from the physics."""

    study: ClassVar[str] = "verify"

    verified: bool
    problems: tuple[str, ...]
    checked: str  # the study that made the result
    tolerance: float
    objective: float = math.nan
    max_violation: float = math.nan
    contingencies: int = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyResult(Result):
    """What every solver returns. It has tables, and can be saved."""

    # Every table that the study may make, so that a folder can be checked before the solve.
    possible_tables: ClassVar[tuple[str, ...]]

    status: Status
    solve_s: float = math.nan
    tol: float
    max_violation: float  # of hard constraints, per unit
    timings: Mapping[str, float] = field(default_factory=dict)  # seconds by phase
    _tables: Mapping[str, Table] = field(repr=False)

    @property
    def table_names(self) -> tuple[str, ...]:
        return tuple(self._tables)

    def table(self, name: str) -> "pd.DataFrame":
        """A table as a new pandas frame; changing the frame does not change the result."""
        if name not in self._tables:
            raise _NoTable(f"no table {name!r}; this result has {', '.join(self._tables)}")
        return self._tables[name].frame()

    def save(self, folder: str | PathLike[str]) -> None:
        """Write `result.json` and a CSV file per table, in place of any earlier result."""
        save(self, Path(folder))

    def plot(self, name: str | None = None) -> "Plot":
        """One figure of the report, for a notebook; by default its first."""
        from gridward.report.notebook import plot

        return plot(self, name)


@dataclass(frozen=True, eq=False, kw_only=True)
class AcResult(StudyResult):
    """A study of an AC network."""

    possible_tables: ClassVar[tuple[str, ...]] = (
        "buses",
        "generators",
        "branches",
        "dc_lines",
        "violations",
        COORDINATES,
    )

    unserved_mw: float = 0.0  # load that no generator can reach even with no outage

    @property
    def buses(self) -> "pd.DataFrame":
        return self.table("buses")

    @property
    def generators(self) -> "pd.DataFrame":
        return self.table("generators")

    @property
    def branches(self) -> "pd.DataFrame":
        return self.table("branches")

    @property
    def violations(self) -> "pd.DataFrame":
        return self.table("violations")


@dataclass(frozen=True, eq=False, kw_only=True)
class PfResult(AcResult):
    """An AC power flow. Limits are reported in `violations`, and are not hard."""

    study: ClassVar[str] = "pf"

    iterations: int
    q_limits: bool
    losses_mw: float


@dataclass(frozen=True, eq=False, kw_only=True)
class OpfResult(AcResult):
    """An optimal power flow."""

    study: ClassVar[str] = "opf"
    possible_tables: ClassVar[tuple[str, ...]] = (
        *AcResult.possible_tables,
        "shadow_prices",
        "limit_terms",
        "control_settings",
    )

    objective: float
    iterations: int
    losses_mw: float
    dc: bool = False  # by the DC approximation: voltages are 1 and reactive powers 0
    uniform_price: float = math.nan  # what every unit was taken to cost, in $/MWh
    least_redispatch: bool = False  # the case has no costs, and the cost counts the MW moved
    stop_reason: StopReason | None = None  # results of format 1 have none
    _solved: object = field(default=None, repr=False)  # what a re-solve takes over

    @property
    def shadow_prices(self) -> "pd.DataFrame":
        """What each binding limit costs, in $/h for one more of its unit."""
        return self.table("shadow_prices")


@dataclass(frozen=True, eq=False, kw_only=True)
class SecurityResult(AcResult):
    """A base case and a list of contingencies."""

    possible_tables: ClassVar[tuple[str, ...]] = (
        *AcResult.possible_tables,
        "outages",
        "outage_elements",
        "actions",
        *POST_CONTINGENCY_TABLES,
        *TASK_TABLES,
    )

    response: Response
    contingencies: int
    islanding: int  # contingencies that split the grid
    ramp: float = math.nan  # the corrective range as a share of Pmax, where one was given
    rules: RulesName = "format 1"
    rating: Rating | None = "C"  # the one that was asked for after an outage
    secure: bool = False  # every contingency was run, has a power flow, and violates nothing
    diverged: int = 0
    not_run: int = 0
    losing_load: int = 0

    @property
    def outages(self) -> "pd.DataFrame":
        """A row per contingency, worst first."""
        return self.table("outages")

    @property
    def actions(self) -> "pd.DataFrame":
        """What moved after each outage, beyond the response."""
        return self.table("actions")


@dataclass(frozen=True, eq=False, kw_only=True)
class N1Result(SecurityResult):
    """A power flow after each contingency."""

    study: ClassVar[str] = "n1"
    possible_tables: ClassVar[tuple[str, ...]] = (
        *SecurityResult.possible_tables,
        "control_settings",
    )

    converged: int
    violated: int  # converged, and breaking a limit
    q_limits: bool
    from_saved: bool = False  # the base case is an earlier result's, not the case's power flow


@dataclass(frozen=True, eq=False, kw_only=True)
class ScopfResult(SecurityResult):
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


@dataclass(frozen=True, eq=False, kw_only=True)
class MipResult(StudyResult):
    """A study that brackets its optimum between a verified point and a bound."""

    objective: float = math.nan
    bound: float  # no point is better
    gap: float = math.nan
    target_gap: float
    method: str
    iterations: int
    scenarios: int
    history: tuple[tuple[float, float, float], ...] = ()  # seconds, objective and bound
    statistics: Mapping[str, float] = field(default_factory=dict)  # the method's own
    stop_reason: StopReason | None = None  # results of format 1 have none

    @property
    def scenario_costs(self) -> "pd.DataFrame":
        return self.table("scenario_costs")


def tables_of(result: StudyResult) -> Mapping[str, Table]:
    """The tables without pandas, for Gridward's own use."""
    return result._tables


def states_of(result: ScopfResult) -> ContingencyStates:
    return result._states


def with_table(result: AnyStudy, name: str, table: Table) -> AnyStudy:
    """`result` with one more table. List its name in the class's `possible_tables`."""
    return replace(result, _tables={**result._tables, name: table})


def with_columns(result: AnyStudy, name: str, columns: Columns | Callable[[], Columns]) -> AnyStudy:
    """`result` with more columns in one table, each in the order of that table's rows."""
    return with_table(result, name, result._tables[name].with_columns(columns))


def as_stored(result: AnyStudy) -> AnyStudy:
    """`result` with NaN for each figure that is infinite, since JSON has null for both."""

    def finite(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, tuple):
            return tuple(map(finite, value))
        return math.nan if isinstance(value, float) and math.isinf(value) else value

    figures = {f.name: finite(getattr(result, f.name)) for f in fields(result) if f.repr}
    return replace(result, **figures)


def in_sentences(result: AnyResult) -> AnyResult:
    """Studies word their warnings like errors, and readers as sentences; users get one form."""
    return replace(result, warnings=tuple(map(sentence, result.warnings)))


def check_output(kind: type[StudyResult], folder: Path, *other_files: str) -> None:
    """Raise `InputError` now if a result of this kind could not be saved there later."""
    states = [STATES_FILE] if kind is ScopfResult else []
    check_folder(folder, [*(f"{name}.csv" for name in kind.possible_tables), *states, *other_files])


def save(
    result: StudyResult, folder: Path, write_more: Callable[[Path], None] | None = None
) -> None:
    """`write_more` may add files to the result, in the folder that it is given."""
    schemas = {name: table.schema() for name, table in result._tables.items()}
    index = {"gridward_version": __version__, **result.to_dict(), "tables": schemas}
    with replacing(folder, index) as draft:
        for name, table in result._tables.items():
            write_csv(table, draft / f"{name}.csv")
        if isinstance(result, ScopfResult):
            result._states.write(draft / STATES_FILE)
        if write_more is not None:
            write_more(draft)


def _plain(value: Any) -> Any:
    """`value` in the types of strict JSON."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
