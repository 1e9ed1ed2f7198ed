"""A point of a two-stage MIP as tables, and back."""

from collections.abc import Mapping, Sequence

import numpy as np

from gridward.arrays import Floats
from gridward.errors import InputError
from gridward.results.point import match_rows
from gridward.results.table import Table
from gridward.twostage.named import NamedProblem
from gridward.verify.smip import SmipVerdict


def point_tables(
    named: NamedProblem, x: Floats, y: Floats, verdict: SmipVerdict
) -> dict[str, Table]:
    """The tables of a result with this point. y has a row for each scenario."""
    scenarios = np.array([scenario.name for scenario in named.problem.scenarios], object)
    first, second = (np.array(names.columns, object) for names in (named.first, named.second))
    return {
        "first_stage": Table(("variable",), {"variable": first, "value": x}),
        "second_stage": Table(
            ("scenario", "variable"),
            {
                "scenario": scenarios.repeat(len(second)),
                "variable": np.tile(second, len(scenarios)),
                "value": y.ravel(),
            },
        ),
        "scenario_costs": Table(
            ("scenario",),
            {
                "scenario": scenarios,
                "probability": np.array([each.weight for each in named.problem.scenarios]),
                "cost": verdict.second_costs,
            },
        ),
    }


def read_point(named: NamedProblem, tables: Mapping[str, Table]) -> tuple[Floats, Floats]:
    """x, and y with a row for each scenario. `InputError` if the tables do not fit."""
    scenarios = [scenario.name for scenario in named.problem.scenarios]
    x = _values(tables, "first_stage", [(column,) for column in named.first.columns])
    wanted = [(name, column) for name in scenarios for column in named.second.columns]
    return x, _values(tables, "second_stage", wanted).reshape(len(scenarios), -1)


def _values(tables: Mapping[str, Table], name: str, wanted: Sequence[tuple[str, ...]]) -> Floats:
    table = tables.get(name)
    if table is None or "value" not in table.columns or table["value"].dtype.kind != "f":
        raise InputError(f"there is no point to check: {name}.csv or its values are missing")
    return table["value"][match_rows(f"{name}.csv", "the variable", table.row_keys(), wanted)]
