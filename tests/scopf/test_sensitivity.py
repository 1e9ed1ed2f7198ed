"""Cuts against finite differences of the power flow."""

from dataclasses import replace

import numpy as np
import pytest

import gridward
from gridward.ac import sensitivity
from gridward.contingency.cuts import ContingencyLimits, point_of, power_flow_cuts
from gridward.contingency.recourse_cuts import CutRequest, recourse_cuts
from gridward.grid.rules import GO, OPERATOR
from gridward.limits.excesses import NO_POWER_FLOW, limits_of
from gridward.runtime.budget import TimeBudget
from gridward.runtime.run import Progress
from gridward.verify import Kind
from tests.scopf.problems import begun, problem_of


def screened(network, contingencies, rules=GO, at=None):
    """At the optimum of the grid `at`, or at its own."""
    search, candidate = begun(problem_of(network, contingencies, rules=rules, tol=1e-8))
    if at is not None:
        candidate = search.candidate(begun(problem_of(at, [], rules=rules, tol=1e-8))[1].dispatch)
    candidate.screen(candidate.unscreened, TimeBudget(), Progress(""))
    return candidate


def recourse_cuts_of(candidate, k, limits):
    request = CutRequest(k, candidate.entries[k], True, limits)
    return recourse_cuts(candidate.evaluator.get(), [request])


def cuts_at(candidate, limits, detail):
    problem, found = candidate.problem, {}
    for limit in limits:
        if problem.rules is GO:
            cuts = recourse_cuts_of(candidate, limit.contingency, [limit])
        else:
            wanted = [ContingencyLimits(limit.contingency, [limit])]
            cuts = power_flow_cuts(problem, candidate.power_flows.get(), detail, wanted)
        found |= {cut.limit: cut for cut in cuts if cut.limit == limit}
    return found, point_of(problem, candidate.base)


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


@pytest.mark.parametrize(
    ("rules", "terms", "allowed"), [(OPERATOR, 10**6, 0.005), (OPERATOR, 48, 0.1), (GO, None, 0.1)]
)
@pytest.mark.parametrize("case", ["example", "pglib:case57_ieee"])
def test_cuts_predict_the_change_of_a_violation(case, rules, terms, allowed):
    network, detail = gridward.load(case), sensitivity.TermSelection(terms)
    here = screened(network, "all", rules)
    there = screened(network, "all", rules, at=nudged(network, 1e-4))
    limits = here.worst_limits() if rules is GO else limits_of(here.excesses)
    before, old_point = cuts_at(here, [x for x in limits if x.kind != NO_POWER_FLOW], detail)
    after, new_point = cuts_at(there, before, detail)

    assert {Kind.OVERLOAD, Kind.VOLTAGE} <= {limit.kind for limit in after}
    actual = np.array(
        [after[x].violation(new_point) - before[x].violation(old_point) for x in after]
    )
    error = np.array(
        [before[x].violation(new_point) - after[x].violation(new_point) for x in after]
    )
    assert np.median(np.abs(error[actual != 0] / actual[actual != 0])) < allowed
    assert np.linalg.norm(error) < 3 * allowed * np.linalg.norm(actual)


def test_limits_that_share_their_balance_slacks_do_not_count_them_twice():
    network = gridward.load("pglib:case118_ieee")
    here = screened(network, "branches")
    here.optimise(0.0, 16, np.inf, Progress(""))
    point, shared = point_of(here.problem, here.base), 0
    is_whole = (
        here.problem.contingency_set.separated.sizes == 0
    )  # no dispatch helps what is cut off
    for k in np.flatnonzero(here.is_optimised & is_whole).tolist():
        cuts = recourse_cuts_of(here, k, [])
        costs = np.array([cut.prices @ cut.steps(cut.violation(point)) for cut in cuts])
        shared += (costs > 0.03 * costs.sum()).sum() > 1
        assert costs.sum() == pytest.approx(here.penalty[k], rel=0.2)
    assert shared >= 3
