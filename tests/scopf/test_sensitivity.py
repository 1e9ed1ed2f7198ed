"""Cuts against finite differences of the power flow."""

from dataclasses import replace

import numpy as np
import pytest

import gridward
from gridward.ac import sensitivity
from gridward.ac.regulation import Regulation
from gridward.contingency.cuts import cuts_of, point_of
from gridward.contingency.problem import ScopfProblem
from gridward.contingency.sensitivity import Linearisation
from gridward.formats.contingencies import select_contingencies
from gridward.runtime.run import Progress, Run
from gridward.studies.scopf.go_candidate import GoCandidate
from gridward.studies.scopf.master import Master
from gridward.verify import Kind


def assessed(network, problem):
    own = ScopfProblem.of(network, problem.contingencies, "droop", Run(), 1e-8)
    candidate = GoCandidate(problem, Master(own).solve_plain(np.inf).state)
    candidate.screen(np.arange(len(problem.events)), np.inf, Progress(""))
    return candidate


def breaches_of(candidate, k):
    problem, ((entry, state, verdict),) = candidate.problem, candidate.repairs(np.array([k]))
    regulation = Regulation.of(problem.network, candidate.base, problem.events, k)
    return Linearisation(problem, regulation, k, state, entry.delta, verdict)


def cuts_at(candidate, limits):
    problem, base = candidate.problem, candidate.base
    point, found = point_of(problem, base), {}
    for limit in limits:
        at = breaches_of(candidate, limit.event)
        cuts = cuts_of(at, [limit], candidate.base_verdict, point, True)
        found |= {cut.limit: cut for cut in cuts if cut.limit == limit}
    return found, point


def nudged(network, size):
    """The same grid, whose optimum lies a little elsewhere: every kind of control moves."""
    rng, units, buses = np.random.default_rng(1), network.generators, network.buses
    polynomial = units.p_cost.polynomial * (1 + size * rng.normal(size=(len(units), 1)))
    units = replace(
        units,
        p_cost=replace(units.p_cost, polynomial=polynomial),
        p_max=units.p_max - size * rng.random(len(units)) * (units.p_max - units.p_min),
    )
    buses = replace(buses, vm_max=buses.vm_max - 0.1 * size * rng.random(len(buses)))
    return replace(network, generators=units, buses=buses)


@pytest.mark.parametrize(("whole", "allowed"), [(True, 0.005), (False, 0.1)])
@pytest.mark.parametrize("case", ["example", "pglib:case57_ieee"])
def test_cuts_predict_the_change_of_a_breach(case, whole, allowed, monkeypatch):
    if whole:
        monkeypatch.setattr(sensitivity, "_SIGNIFICANT", 0.0)
        monkeypatch.setattr(sensitivity, "_MOST_TERMS", 10**6)
    network = gridward.load(case)
    contingencies, _ = select_contingencies(network, "all", None)
    problem = ScopfProblem.of(network, contingencies, "droop", Run(), 1e-8)
    here, there = assessed(network, problem), assessed(nudged(network, 1e-4), problem)
    before, old_point = cuts_at(here, here.worst_limits())
    after, new_point = cuts_at(there, before)

    assert {Kind.OVERLOAD, Kind.VOLTAGE} <= {limit.kind for limit in after}
    actual = np.array(
        [after[x].violation(new_point) - before[x].violation(old_point) for x in after]
    )
    error = np.array(
        [before[x].violation(new_point) - after[x].violation(new_point) for x in after]
    )
    assert np.median(np.abs(error[actual != 0] / actual[actual != 0])) < allowed
    assert np.linalg.norm(error) < 3 * allowed * np.linalg.norm(actual)


def test_limits_that_share_their_remedies_do_not_count_them_twice():
    network = gridward.load("pglib:case118_ieee")
    contingencies, _ = select_contingencies(network, "branches", None)
    problem = ScopfProblem.of(network, contingencies, "droop", Run(), 1e-8)
    here = assessed(network, problem)
    here.optimise(0.0, 8, np.inf, Progress(""))
    point, shared = point_of(problem, here.base), 0
    for k in np.flatnonzero(here.is_optimised).tolist():
        at = breaches_of(here, k)
        cuts = cuts_of(at, [], here.base_verdict, point, True)
        costs = np.array([cut.prices @ cut.remedies(cut.violation(point)) for cut in cuts])
        shared += (costs > 0.03 * costs.sum()).sum() > 1
        assert costs.sum() == pytest.approx(here.penalty[k], rel=0.2)
    assert shared >= 3
