"""The base case with terms that are far steeper than the cost of power."""

import numpy as np
import pytest
from pytest import approx

import gridward
from gridward.ac.sensitivity import BaseVariables
from gridward.contingency.cuts import Cut, point_of
from gridward.nlp.polynomial import Polynomial
from gridward.runtime.budget import TimeBudget
from gridward.studies.scopf.master import MasterProblem, MasterTerm
from gridward.studies.scopf.models.cut_rows import add_cuts
from tests.scopf.problems import problem_of


@pytest.fixture(scope="module")
def problem():
    return problem_of(gridward.load("example"), [])


def test_the_base_case_takes_no_balance_slack_to_please_a_recourse_model(problem):
    class LessOutput(MasterTerm):
        def add_to(self, model, base):
            slopes = np.tile([0.0, 1e6], (len(base.p), 1))
            model.add(Polynomial(base.p, slopes))

    master = MasterProblem(problem)
    master.solve_plain(TimeBudget())
    assert problem.verifier.base(master.solve([LessOutput()], TimeBudget()).state).mismatch < 1e-6


@pytest.mark.parametrize("apart", [1e-5, 1e-6])
@pytest.mark.parametrize("quantity", ["p", "vm"])
def test_the_tightest_of_nearly_equal_cuts_soon_takes_the_highest_price(problem, quantity, apart):
    master, costliest = MasterProblem(problem), problem.pricing.prices[-1:]
    point = point_of(problem, master.solve_plain(TimeBudget()).state)
    column = np.array([getattr(BaseVariables(problem.network), quantity)])
    # No output or voltage is below −1, so the violation cannot be cured.
    cuts = [
        Cut(None, column, np.ones(1), -1 + k * apart, 0.0, np.array([np.inf]), costliest)
        for k in range(3)
    ]

    class Cuts(MasterTerm):
        def add_to(self, model, base):
            self.rows = add_cuts(model, base, problem, [(cuts, cuts[0])], np.arange(3), point, 0.0)

    term, before = Cuts(), master.iterations
    solution = master.solve([term], TimeBudget(), gap=costliest[0]).solution
    weighted = problem.pricing.contingency_weight * costliest
    assert solution.y[term.rows] / weighted == approx([1, 0, 0], abs=1e-4)
    assert master.iterations - before < 40
