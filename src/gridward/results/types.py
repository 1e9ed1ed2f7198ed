"""What the results of all studies have in common. Each study's own class is in its package.

A figure that does not exist is NaN, and null in JSON. A member whose name has no underscore is
public, so what only Gridward needs is private, and reached through the functions at the end.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self, TypeVar

import numpy as np

from gridward import __version__
from gridward.grid.penalty import allowed_violation
from gridward.grid.wording import sentence
from gridward.options import Rating, RulesName, SecurityOptions
from gridward.results.coordinates import COORDINATES
from gridward.results.folder import check_folder, store
from gridward.results.table import Columns, Table, write_csv
from gridward.runtime.budget import StopReason

if TYPE_CHECKING:
    import pandas as pd

Status = Literal["solved", "feasible", "infeasible", "failed"]
AnyResult = TypeVar("AnyResult", bound="Result")
AnyStudy = TypeVar("AnyStudy", bound="StudyResult")
AnyAc = TypeVar("AnyAc", bound="AcResult")
AnySecurity = TypeVar("AnySecurity", bound="SecurityResult")
# What `solve` adds to the result of a study that hands out tasks.
TASK_TABLES = ("timeline", "failed_tasks")
POST_CONTINGENCY_TABLES = ("outage_buses", "outage_branches")
# In per cent. A branch above it is listed after an outage however little its flow changes.
HIGH_LOADING = 90


class ModelTerms(NamedTuple):
    """The terms on which a study modelled its case, where they are not the case's own."""

    dc: bool = False  # by the DC approximation
    uniform_price: float = math.nan  # what every unit was taken to cost, in $/MWh
    least_redispatch: bool = False  # the case has no costs, and the cost counts the MW moved


class ResultUnits(NamedTuple):
    """The units of a study's objective and of its violations. Each is empty if it has none."""

    objective: str = "$/h"
    violation: str = "pu"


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


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyResult(Result):
    """What every solver returns. It has tables, and can be saved."""

    # Every table that the study may make, so that a folder can be checked before the solve.
    possible_tables: ClassVar[tuple[str, ...]]
    # The files that it stores beside its tables; see `_write_files` and `_read_files`.
    _other_files: ClassVar[tuple[str, ...]] = ()
    # How many AC operating points its tables show, for studies that start from one.
    _points: ClassVar[Literal["none", "one", "one per period"]] = "none"
    _units: ClassVar[ResultUnits] = ResultUnits()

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
        """Write `result.json` and a CSV file per table, in place of any earlier result.

        If this result is not solved, an earlier one that may be better is kept in `previous/`.
        """
        save(self, Path(folder))

    def _write_files(self, folder: Path) -> None:
        """Write the files that `_other_files` names."""

    @classmethod
    def _read_files(cls, folder: Path) -> dict[str, Any]:
        """The values of the fields that `_write_files` stored."""
        return {}

    def _upgraded(self, index: Mapping[str, Any]) -> Self:
        """With the figures worked out that `index`, the `result.json` of an older format, lacks."""
        return self

    def _terms(self) -> ModelTerms:
        return ModelTerms()

    def _warm_start(self) -> object:
        return None

    def _unprovable_claims(self) -> tuple[str, ...]:
        return ("that no point meets the limits",) if self.status == "infeasible" else ()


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
    _points: ClassVar[Literal["none", "one", "one per period"]] = "one"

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
class SecurityResult(AcResult, SecurityOptions):
    """A base case and a list of contingencies, with the options under which they were studied."""

    possible_tables: ClassVar[tuple[str, ...]] = (
        *AcResult.possible_tables,
        "outages",
        "outage_elements",
        "actions",
        *POST_CONTINGENCY_TABLES,
        *TASK_TABLES,
    )

    contingencies: int
    islanding: int  # contingencies that split the grid
    # These two defaults are for results of format 1, which name neither.
    rules: RulesName = "format 1"
    rating: Rating | None = "C"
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

    def _upgraded(self, index: Mapping[str, Any]) -> Self:
        if "secure" in index:
            return self
        try:
            return replace(self, **outcome_counts(self._tables["outages"], has_point(self)))
        except KeyError:  # `verify` will name the table or column that is missing
            return self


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

    def _unprovable_claims(self) -> tuple[str, ...]:
        return *super()._unprovable_claims(), "that no point is better than the bound"


def tables_of(result: StudyResult) -> Mapping[str, Table]:
    """The tables without pandas, for Gridward's own use."""
    return result._tables


def terms_of(result: StudyResult) -> ModelTerms:
    """How the study modelled its case."""
    return result._terms()


def units_of(result: StudyResult) -> ResultUnits:
    """The units of its objective and of its violations."""
    return result._units


def points_of(kind: type[StudyResult]) -> Literal["none", "one", "one per period"]:
    """How many AC operating points a result of this kind shows."""
    return kind._points


def warm_start_of(result: StudyResult | None) -> object:
    """What a later solve can take over from it, or None. A stored result has none."""
    return None if result is None else result._warm_start()


def unprovable_claims_of(result: StudyResult) -> tuple[str, ...]:
    """What the result says that it would take a solver to check, as phrases."""
    return result._unprovable_claims()


def has_point(result: StudyResult) -> bool:
    """Whether its hard constraints hold. They may in a result that leaves load unserved."""
    return result.max_violation <= allowed_violation(result.tol)


def outcome_counts(outages: Table, has_point: bool) -> dict[str, Any]:
    """The figures of a security study that follow from its table of outages."""
    outcome = outages["outcome"]
    return {
        "secure": has_point and bool((outcome == "secure").all()),
        "diverged": int(np.count_nonzero(outcome == "diverged")),
        "not_run": int(np.count_nonzero(outcome == "not run")),
        "losing_load": int(np.count_nonzero(outages["lost_load_mw"] > 0)),
    }


def with_options(result: AnySecurity, options: SecurityOptions) -> AnySecurity:
    """`result` with the options that it was asked for. It keeps the rules that they came to."""
    values = {each.name: getattr(options, each.name) for each in fields(SecurityOptions)}
    del values["rules"]
    return replace(result, **values)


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
    """`result` with each warning as a sentence. Studies word theirs like errors; readers do not."""
    return replace(result, warnings=tuple(map(sentence, result.warnings)))


def check_output(kind: type[StudyResult], folder: Path, *other_files: str) -> None:
    """Raise `InputError` now if a result of this kind could not be saved there later."""
    check_folder(folder, [*_possible_files(kind), *other_files])


def save(
    result: StudyResult, folder: Path, write_more: Callable[[Path], None] | None = None
) -> Path | None:
    """Store `result` in `folder`. Returns where the earlier result was kept, if it was.

    `write_more` may add files to the result, in the folder that it is given.
    """

    def write(draft: Path) -> None:
        for name, table in result._tables.items():
            write_csv(table, draft / f"{name}.csv")
        result._write_files(draft)
        if write_more is not None:
            write_more(draft)

    schemas = {name: table.schema() for name, table in result._tables.items()}
    index = {"gridward_version": __version__, **result.to_dict(), "tables": schemas}
    return store(folder, index, write, _possible_files(type(result)))


def _possible_files(kind: type[StudyResult]) -> list[str]:
    return [*(f"{name}.csv" for name in kind.possible_tables), *kind._other_files]


def _plain(value: Any) -> Any:
    """`value` in the types of strict JSON."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
