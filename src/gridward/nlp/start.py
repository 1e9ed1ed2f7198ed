"""Scaling, and the first iterate.

Cold and warm starts share one rule. A variable whose reduced cost r presses it against a bound
begins μ/r away from that bound, and every bound's multiplier is μ/gap. From an earlier solution
that gives a point on the central path, with no need to store the multipliers of the bounds.
"""

from dataclasses import replace

import numpy as np

from gridward.arrays import Floats
from gridward.nlp.iterate import PrimalDualIterate
from gridward.nlp.pattern import SparsityPattern
from gridward.nlp.problem import InitialIterate, NlpProblem
from gridward.nlp.settings import SolverSettings
from gridward.nlp.standard_form import StandardForm

# Scaling brings no gradient above this; (41) to (43) of Kardoš, Kourounis and Schenk.
_LARGEST_GRADIENT = 100.0
# Relative distances from the bounds at the start.
_COLD_PUSH = 1e-2
_LEAST_PUSH = 1e-10


def first_iterate(
    problem: NlpProblem,
    pattern: SparsityPattern,
    start: InitialIterate,
    mu: float,
    settings: SolverSettings,
) -> PrimalDualIterate:
    """Scale the problem, and move `start` strictly inside its bounds, with multipliers for `mu`."""
    form, w = _first_point(problem, pattern, start, mu, settings)
    iterate = PrimalDualIterate(form, pattern, settings.scaled_stopping)
    iterate.point.place(w)
    if start.y is not None:
        iterate.y[:] = form.weight * start.y
    iterate.centre_multipliers(mu)
    return iterate


def _first_point(
    problem: NlpProblem,
    pattern: SparsityPattern,
    start: InitialIterate,
    mu: float,
    settings: SolverSettings,
) -> tuple[StandardForm, Floats]:
    form = StandardForm.of(problem, settings.row_relaxation, settings.communicator)
    variables, segments = form.variables, len(problem.structure.segments.row)
    push = _COLD_PUSH if start.mu is None else min(_COLD_PUSH, mu**0.5)
    bound_scale = form.bound_scale
    w = np.zeros(len(form.lower))
    w[:variables] = start.x
    if start.segments is not None:
        w[variables : variables + segments] = start.segments
    least = (push if start.y is None else _LEAST_PUSH) * bound_scale
    least[variables:] = 0.0
    w = np.clip(w, form.lower + least, form.upper - least)

    # Evaluate with no slack in the inequalities: the residual is then the slack's value.
    probe = PrimalDualIterate(form, pattern, settings.scaled_stopping)
    w[form.inequalities] = 0.0
    probe.point.w[:], probe.point.gap[:] = w, 1.0
    probe.point.evaluate()
    w[form.inequalities] = probe.point.residual[form.inequality_rows]
    if start.y is not None:
        probe.y[:] = start.y
    probe.differentiate()
    if settings.scaling:
        form = _scaled(form, pattern, probe)

    outward_cost = np.maximum([form.weight * probe.reduced, -form.weight * probe.reduced], 1e-300)
    below, above = np.clip(mu / outward_cost, _LEAST_PUSH * bound_scale, push * bound_scale)
    if start.mu is None:
        # Start the slack of a violated inequality as far inside its bounds as the row is outside.
        # Next to its bound, the fraction-to-the-boundary rule would make the first steps tiny.
        violation = np.maximum(form.lower - w, w - form.upper)
        violation = np.clip(violation, 0.0, (form.upper - form.lower) / 2)
        below, above = np.maximum(below, violation), np.maximum(above, violation)
    return form, np.clip(w, form.lower + below, form.upper - above)


def _scaled(form: StandardForm, pattern: SparsityPattern, probe: PrimalDualIterate) -> StandardForm:
    steepest = pattern.steepest(probe.entries)
    row_scale = _LARGEST_GRADIENT / np.clip(steepest, _LARGEST_GRADIENT, 1e10)
    slope = form.problem.structure.typical_slope
    if slope is None:
        slope = float(np.abs(probe.gradient * form.movable).max(initial=0.0))
        slope = max(form.communicator.max(slope), _LARGEST_GRADIENT)
    size = form.communicator.max(form.problem.structure.typical_size)
    weight = _LARGEST_GRADIENT / min(slope, 1e10) / size
    return replace(form, weight=weight, price=weight * form.price, row_scale=row_scale)
