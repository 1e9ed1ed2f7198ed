"""The stoch file: discrete distributions, and the scenarios that are all their combinations."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from gridward.formats.smps.core import BOUND_TYPES, check_bounds, check_side
from gridward.formats.smps.lines import MpsLine, MpsSection, is_number, pairs
from gridward.formats.smps.stages import Parameter, ParameterKind, SmpsStages
from gridward.formats.text import excerpt
from gridward.twostage.named import Changes, Varied
from gridward.twostage.problem import TwoStage

MOST_SCENARIOS = 100_000
MOST_NUMBERS = 50_000_000  # in all the scenarios' second stages together

# Probabilities are often rounded. A sum that is further from 1 than the first of these gets a
# warning, and one further than the second is refused.
_NEGLIGIBLE, _TOLERATED = 1e-6, 0.01
_MODIFIERS = ("REPLACE", "ADD", "MULTIPLY")


@dataclass
class _Realisation:
    name: str
    probability: float
    parent: "_Realisation | None"  # whose values it keeps where it has none
    values: dict[Parameter, float] = field(default_factory=dict)


@dataclass
class _Distribution:
    """A random variable or block, or the list of scenarios. It is independent of all others."""

    what: str
    line: MpsLine
    realisations: dict[str, _Realisation] = field(default_factory=dict)


def read_scenarios(sections: list[MpsSection], stages: SmpsStages) -> tuple[TwoStage, list[str]]:
    """The two-stage problem with the scenarios of a stoch file, and warnings."""
    reader = _StochReader(stages)
    for section in sections:
        reader.read(section)
    if not reader.distributions:
        sections[-1].header.refuse("there are no scenarios: no SCENARIOS, INDEP or BLOCKS data")
    distributions = list(reader.distributions.values())
    return _problem(stages, distributions), [
        text for distribution in distributions for text in _checked(distribution)
    ]


class _StochReader:
    def __init__(self, stages: SmpsStages) -> None:
        self._stages, self._core = stages, stages.core
        self._first_stage_columns, self._first_stage_rows = (
            set(stages.names[0].columns),
            set(stages.names[0].rows),
        )
        self.distributions: dict[object, _Distribution] = {}
        self._owners: dict[Parameter, _Distribution] = {}
        self._modifier = "REPLACE"

    def read(self, section: MpsSection) -> None:
        if section.name in ("STOCH", "NAME"):
            for line in section.lines:
                line.refuse(f"expected SCENARIOS, INDEP or BLOCKS, not {excerpt(line.words[0])}")
            return
        if section.name not in ("SCENARIOS", "INDEP", "BLOCKS"):
            section.refuse_here("stoch")
        self._modifier = "REPLACE"
        for word in map(str.upper, section.header.words[1:]):
            if word in _MODIFIERS:
                self._modifier = word
            elif word != "DISCRETE":
                section.header.refuse(
                    f"{section.name} {excerpt(word)} is not modelled; only DISCRETE distributions "
                    "are, so sample it into SCENARIOS"
                )
        if section.name == "INDEP":
            for line in section.lines:
                self._independent(line)
            return
        code, begin = ("SC", self._scenario) if section.name == "SCENARIOS" else ("BL", self._block)
        current = None
        for line in section.lines:
            words = line.words
            is_entry = words[0] in self._core.columns and len(words) > 2 and is_number(words[2])
            if words[0].upper() == code and not (is_entry and words[1] in self._core.senses):
                current = begin(line)
            elif current is None:
                line.refuse(f"expected a line that starts with {code}")
            else:
                self._assign(line, words, *current)

    def _scenario(self, line: MpsLine) -> tuple[_Distribution, _Realisation]:
        line.expect((4, 5, 6), "SC, a name, a parent, a probability and a stage")
        _, name, parent_name, probability = line.words[:4]
        distribution = self.distributions.setdefault("SC", _Distribution("the scenarios", line))
        parent = None
        if parent_name in distribution.realisations or parent_name.strip("'\"").upper() != "ROOT":
            parent = line.known("earlier scenario", parent_name, distribution.realisations)
        if name in distribution.realisations:
            line.refuse(f"the scenario {excerpt(name)} stands twice")
        return distribution, self._realisation(line, distribution, probability, parent, name)

    def _block(self, line: MpsLine) -> tuple[_Distribution, _Realisation]:
        line.expect((3, 4), "BL, a name, a stage and a probability")
        name = line.words[1]
        distribution = self.distributions.setdefault(
            ("BL", name), _Distribution(f"the block {excerpt(name)}", line)
        )
        first = next(iter(distribution.realisations.values()), None)
        return distribution, self._realisation(line, distribution, line.words[-1], first)

    def _independent(self, line: MpsLine) -> None:
        size = 4 if self._is_bound(line.words) else 3
        line.expect((size + 1, size + 2), "a column, a row, a value, a stage and a probability")
        words = line.words[:size]
        key = tuple(parameter for parameter, _ in self._parameters(line, words))
        distribution = self.distributions.setdefault(
            key, _Distribution(excerpt(" ".join(words[:-1])), line)
        )
        self._assign(
            line, words, distribution, self._realisation(line, distribution, line.words[-1], None)
        )

    def _realisation(
        self,
        line: MpsLine,
        distribution: _Distribution,
        word: str,
        parent: _Realisation | None,
        name: str = "",
    ) -> _Realisation:
        probability = line.limit(word)
        if not 0 <= probability <= 1:
            line.refuse(f"a probability lies between 0 and 1, unlike {excerpt(word)}")
        name = name or str(len(distribution.realisations) + 1)
        distribution.realisations[name] = _Realisation(name, probability, parent)
        return distribution.realisations[name]

    def _is_bound(self, words: list[str]) -> bool:
        is_typed = len(words) > 3 and words[0].upper() in BOUND_TYPES
        return is_typed and words[2] in self._core.columns and is_number(words[3])

    def _parameters(self, line: MpsLine, words: list[str]) -> Iterator[tuple[Parameter, float]]:
        """The parameters that a line names, with the values as written."""
        core = self._core
        if self._is_bound(words):
            line._replace(words=words).expect((4,), "a type of bound, a name, a column and a value")
            sides: dict[str, tuple[ParameterKind, ...]] = {
                "LO": ("lower",),
                "UP": ("upper",),
                "FX": ("lower", "upper"),
            }
            if words[0].upper() not in sides:
                line.refuse(f"a random bound of type {words[0]} is not modelled; use LO, UP or FX")
            for side in sides[words[0].upper()]:
                yield (side, words[2], ""), line.limit(words[3])
            return
        line._replace(words=words).expect(
            (3, 5), "a column, then one or two rows with their values"
        )
        name = words[0]
        is_range = name in core.vectors.get("RANGES", ()) or name.upper() in ("RANGE", "RANGES")
        is_side = name in core.vectors.get("RHS", ()) or name.upper() in ("RHS", "RIGHT")
        for row, word in pairs(words[1:]):
            sense, value = line.known("row", row, core.senses), line.limit(word)
            if name not in core.columns and not (is_side or is_range):
                line.refuse(f"there is no column or right-hand side {excerpt(name)}")
            if name in core.columns and row == core.objective:
                yield ("cost", name, ""), value
            elif is_side and row == core.objective:
                yield ("constant", "", ""), value if self._modifier == "MULTIPLY" else -value
            elif name in core.columns and sense != "N":
                yield ("entry", name, row), value
            elif sense != "N":
                yield ("side" if is_side else "range", "", row), value

    def _assign(
        self,
        line: MpsLine,
        words: list[str],
        distribution: _Distribution,
        realisation: _Realisation,
    ) -> None:
        for parameter, value in self._parameters(line, words):
            (kind, column, row), in_core = parameter, self._stages.value(parameter)
            value = {"ADD": in_core + value, "MULTIPLY": in_core * value}.get(self._modifier, value)
            if math.isnan(value):
                line.refuse(f"the core has no number here for {self._modifier} to change")
            if kind == "side":
                check_side(line, self._core.senses[row], value)
            elif kind in ("lower", "upper"):
                check_bounds(line, *((value, None) if kind == "lower" else (None, value)))
            elif kind != "range":
                line.checked_coefficient(value)
            if row in self._first_stage_rows or (
                kind in ("lower", "upper") and column in self._first_stage_columns
            ):
                if value == in_core:  # the first scenario may repeat the core
                    continue
                line.refuse(
                    f"{excerpt(row or column)} is of the first stage, which cannot be random"
                )
            if parameter in realisation.values and realisation.values[parameter] != value:
                line.refuse("this value was already given another number in the same outcome")
            if (owner := self._owners.setdefault(parameter, distribution)) is not distribution:
                line.refuse(f"this value is already random, from line {owner.line.place}")
            realisation.values[parameter] = value


def _checked(distribution: _Distribution) -> Iterator[str]:
    total = math.fsum(realisation.probability for realisation in distribution.realisations.values())
    text = f"probabilities of {distribution.what} add up to {total:.8g}"
    if abs(total - 1) > _TOLERATED + _NEGLIGIBLE:
        distribution.line.refuse(f"the {text}, not 1")
    if abs(total - 1) > _NEGLIGIBLE:
        yield f"The {text}, and are used as written."


def _problem(stages: SmpsStages, distributions: list[_Distribution]) -> TwoStage:
    places = {parameter: place for place, parameter in enumerate(stages.parameters(1))}
    random = (
        parameter for s in distributions for o in s.realisations.values() for parameter in o.values
    )
    first_stage_costs: dict[Parameter, None] = {}
    for parameter in random:
        if parameter[0] == "cost" and parameter not in places:
            first_stage_costs[parameter] = None
        else:
            places.setdefault(parameter, len(places))  # an entry that the core lacks
    _check_size(distributions, len(places) + len(first_stage_costs))
    template = stages.template(1, list(places))
    first = stages.template(0, stages.parameters(0)).program()
    constant = stages.value(("constant", "", ""))
    columns = {name: j for j, name in enumerate(stages.names[0].columns)}
    cost, choices = first.cost.copy(), []
    for distribution in distributions:
        options = []
        for realisation in distribution.realisations.values():
            if realisation.parent is not None:
                realisation.values = realisation.parent.values | realisation.values
            second_stage = {
                places[e]: value for e, value in realisation.values.items() if e in places
            }
            if 0 in second_stage:
                second_stage[0] -= constant
            changes: Changes = (
                np.array(list(second_stage), np.int64),
                np.array(list(second_stage.values()), float),
            )
            options.append((realisation, changes))
            # x is chosen first, so a random cost of x counts by its mean.
            for parameter in first_stage_costs.keys() & realisation.values.keys():
                excess = realisation.values[parameter] - stages.value(parameter)
                cost[columns[parameter[1]]] += template.sign * realisation.probability * excess
        choices.append(options)
    # A distribution with one realisation is part of every scenario, and is left out of their names.
    numbers = template.numbers.copy()
    certain = [options[0] for options in choices if len(options) == 1 and len(choices) > 1]
    for _, (changed, values) in certain:
        numbers[changed] = values
    template, share = (
        replace(template, numbers=numbers),
        math.prod(o.probability for o, _ in certain),
    )
    choices = [options for options in choices if len(options) > 1 or len(choices) == 1]
    scenarios = [
        Varied(
            "-".join(realisation.name for realisation, _ in chosen) or "1",
            share * math.prod(realisation.probability for realisation, _ in chosen),
            template,
            [changes for _, changes in chosen],
        )
        for chosen in itertools.product(*choices)
    ]
    return TwoStage(replace(first, cost=cost), scenarios)


def _check_size(distributions: list[_Distribution], numbers: int) -> None:
    count = 1
    for distribution in distributions:
        count *= len(distribution.realisations)
        if count > MOST_SCENARIOS:
            distribution.line.refuse(
                f"with {distribution.what} there are more than {MOST_SCENARIOS:,} scenarios, "
                "which is the limit; sample them into SCENARIOS"
            )
        if count * numbers > MOST_NUMBERS:
            distribution.line.refuse(
                f"{count:,} scenarios of {numbers:,} numbers each are more than the limit of "
                f"{MOST_NUMBERS:,} in all"
            )
