"""Checks a point of a two-stage MIP against every row, bound and integer variable, with no
solver.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gridward.arrays import Floats
from gridward.twostage.named import NamedProblem, StageNames
from gridward.twostage.program import Program

TOLERANCE = 1e-6
_MOST_PROBLEMS = 20


@dataclass(frozen=True, eq=False)
class SmipVerdict:
    """A point's costs and its worst violation, recomputed. Costs have the sign of the file's
    objective.
    """

    first_cost: float
    second_costs: Floats  # by scenario, without weights
    objective: float
    max_violation: float  # of a row relative to its terms, of a bound relative to itself, above 1
    problems: tuple[str, ...]


def check_point(named: NamedProblem, x: Floats, y: Sequence[Floats]) -> SmipVerdict:
    """Check the first stage x, and each scenario's y with it."""
    first, scenarios = named.problem.first, named.problem.scenarios
    faults = list(_faults(first, named.first, x, x, "the first stage"))
    costs = []
    for scenario, own in zip(scenarios, y, strict=True):
        second = scenario.program()
        faults += _faults(second, named.second, own, np.r_[x, own], f"scenario {scenario.name}")
        costs.append(np.sum(second.cost * own) + second.offset)
    faults.sort(reverse=True)
    first_cost = named.sign * float(np.sum(first.cost * x) + first.offset)
    second_costs = named.sign * np.array(costs)
    return SmipVerdict(
        first_cost,
        second_costs,
        first_cost + float(second_costs @ [scenario.weight for scenario in scenarios]),
        max((amount for amount, _ in faults), default=0.0),
        tuple(text for amount, text in faults[:_MOST_PROBLEMS] if amount > TOLERANCE),
    )


def _faults(
    stage: Program, names: StageNames, own: Floats, z: Floats, where: str
) -> Iterator[tuple[float, str]]:
    """The worst violation of each kind in one stage: its relative size, and its description."""
    if not np.isfinite(z).all():
        yield np.inf, f"{where} has a value that is not a finite number"
        return
    activity, terms = stage.rows.matrix @ z, abs(stage.rows.matrix) @ abs(z)
    beyond = np.maximum(stage.rows.lower - activity, activity - stage.rows.upper)
    outside = np.maximum(stage.lower - own, own - stage.upper)
    fraction = stage.integer * abs(own - np.rint(own))
    for amounts, scale, labels, fault in (
        (beyond, terms, names.rows, "row {} is violated"),
        (outside, abs(own), names.columns, "{} is outside its bounds"),
        (fraction, 1.0, names.columns, "{} misses an integer"),
    ):
        relative = amounts / np.maximum(scale, 1.0)
        if relative.max(initial=0.0) > 0:
            at = int(relative.argmax())
            yield (
                float(relative[at]),
                f"in {where}, {fault.format(labels[at])} by {amounts[at]:.3g}",
            )
