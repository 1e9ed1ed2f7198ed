"""The time file, which splits the core into two stages."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gridward.formats.smps.core import SmpsCore
from gridward.formats.smps.lines import MpsLine, MpsSection
from gridward.formats.text import excerpt
from gridward.twostage.named import StageNames, Template

ParameterKind = Literal["constant", "cost", "lower", "upper", "side", "range", "entry"]
Parameter = tuple[ParameterKind, str, str]  # one number of the problem: its kind, column and row


@dataclass(frozen=True)
class SmpsStages:
    """The core, and the columns and rows of each of its two stages."""

    core: SmpsCore
    names: tuple[StageNames, StageNames]

    def value(self, parameter: Parameter) -> float:
        """What the core gives for this parameter, or else the format's default."""
        core, (kind, column, row) = self.core, parameter
        match kind:
            case "constant":
                return -core.sides.get(core.objective, 0.0)
            case "lower":
                return core.lower.get(column, 0.0)
            case "upper":
                return core.upper.get(column, math.inf)
            case "side":
                return core.sides.get(row, 0.0)
            case "range":
                return core.ranges.get(row, math.nan)
        return core.columns[column].get(core.objective if kind == "cost" else row, 0.0)

    def parameters(self, stage: int) -> list[Parameter]:
        """The numbers of a stage in the core, in the order of a `Template`."""
        names, rows = self.names[stage], set(self.names[stage].rows)
        by_column: tuple[ParameterKind, ...] = ("cost", "lower", "upper")
        by_row: tuple[ParameterKind, ...] = ("side", "range")
        columns = (column for earlier in self.names[: stage + 1] for column in earlier.columns)
        entries = ((column, self.core.columns[column]) for column in columns)
        return [
            ("constant", "", ""),
            *((kind, column, "") for kind in by_column for column in names.columns),
            *((kind, "", row) for kind in by_row for row in names.rows),
            *(("entry", column, row) for column, its in entries for row in its if row in rows),
        ]

    def template(self, stage: int, parameters: list[Parameter]) -> Template:
        """The program of a stage, whose numbers are these parameters as the core has them.

        The objective's constant goes to the first stage. The second has only what a scenario adds.
        """
        names, core = self.names[stage], self.core
        seen = [column for earlier in self.names[: stage + 1] for column in earlier.columns]
        columns, rows = ({name: i for i, name in enumerate(each)} for each in (seen, names.rows))
        places = [
            (rows[row], columns[column]) for kind, column, row in parameters if kind == "entry"
        ]
        numbers = np.array([self.value(parameter) for parameter in parameters])
        numbers[0] *= stage == 0
        row_of, column_of = np.array(places, np.int64).reshape(-1, 2).T
        return Template(
            numbers,
            np.array([name in core.integer for name in names.columns], bool),
            np.array([core.senses[row] for row in names.rows], "U1"),
            (row_of, column_of),
            len(columns),
            core.sign,
        )


def read_stages(sections: list[MpsSection], core: SmpsCore) -> SmpsStages:
    """Split `core` as these sections of a time file say, by first names or by full lists."""
    listed: dict[str, list[MpsLine]] = {
        "TIME": [],
        "NAME": [],
        "PERIODS": [],
        "ROWS": [],
        "COLUMNS": [],
    }
    for section in sections:
        if section.name not in listed:
            section.refuse_here("time")
        listed[section.name] += section.lines
    for line in listed["TIME"] + listed["NAME"]:
        line.refuse(f"expected PERIODS, not {excerpt(' '.join(line.words))}")
    periods, is_explicit = listed["PERIODS"], bool(listed["ROWS"] or listed["COLUMNS"])
    for line in periods:
        line.expect((1,) if is_explicit else (2, 3), "a stage's first column, first row and name")
    if len(periods) > 2:
        periods[2].refuse(f"there are {len(periods)} stages; only two-stage problems are modelled")
    if len(periods) < 2:
        sections[-1].header.refuse("PERIODS must list two stages")
    rows = [row for row, sense in core.senses.items() if sense != "N"]
    if is_explicit:
        stage_of = {line.words[0]: stage for stage, line in enumerate(periods)}
        column_stage = _listed(listed["COLUMNS"], "column", core.columns, stage_of)
        row_stage = _listed(listed["ROWS"], "row", core.senses, stage_of)
        for kind, names, given in (
            ("column", core.columns, column_stage),
            ("row", rows, row_stage),
        ):
            for name in (name for name in names if name not in given):
                periods[1].refuse(f"the {kind} {excerpt(name)} is given no stage")
    else:
        column_stage = _from_on(periods, 0, "column", core.columns)
        row_stage = _from_on(periods, 1, "row", core.senses)
    first, second = (
        StageNames(
            [column for column in core.columns if column_stage[column] == stage],
            [row for row in rows if row_stage[row] == stage],
        )
        for stage in (0, 1)
    )
    if not (first.columns and second.columns):
        periods[1].refuse("each stage needs a column")
    first_stage_rows = set(first.rows)
    for column in second.columns:
        for row, value in core.columns[column].items():
            if value and row in first_stage_rows:
                periods[1].refuse(
                    f"the first-stage row {excerpt(row)} holds the second-stage column "
                    f"{excerpt(column)}"
                )
    return SmpsStages(core, (first, second))


def _listed(
    lines: list[MpsLine], kind: str, among: Mapping[str, object], stage_of: Mapping[str, int]
) -> dict[str, int]:
    stages: dict[str, int] = {}
    for line in lines:
        line.expect((2,), f"a {kind} and its stage")
        name, period = line.words
        line.known(kind, name, among)
        stage = line.known("stage", period, stage_of)
        if stages.setdefault(name, stage) != stage:
            line.refuse(f"the {kind} {excerpt(name)} is in both stages")
    return stages


def _from_on(
    periods: list[MpsLine], word: int, kind: str, among: Mapping[str, object]
) -> dict[str, int]:
    """The second stage runs from the name on its line to the end."""
    order = {name: place for place, name in enumerate(among)}
    first, second = (line.known(kind, line.words[word], order) for line in periods)
    if second < first and among[periods[0].words[word]] != "N":  # the objective may stand anywhere
        periods[1].refuse(f"the second stage's first {kind} comes before the first stage's")
    return {name: int(place >= second) for name, place in order.items()}
