"""The base case with stand-ins that pull on it far harder than the cost of power does."""

import numpy as np
import pytest
from pytest import approx

import gridward
from gridward.ac.sensitivity import Columns
from gridward.contingency.cuts import Cut, point_of
from gridward.contingency.problem import ScopfProblem
from gridward.nlp.polynomial import Polynomial
from gridward.runtime.run import Run
from gridward.studies.scopf.master import Master, MasterTerm
from gridward.studies.scopf.models.cut_rows import add_cuts


@pytest.fixture(scope="module")
def problem():
    return ScopfProblem.of(gridward.load("example"), [], "droop", Run(), 1e-6)


def test_the_base_case_books_no_mismatch_to_please_a_stand_in(problem):
    class LessOutput(MasterTerm):
        def add_to(self, model, base):
            slopes = np.tile([0.0, 1e6], (len(base.p), 1))
            model.add(Polynomial(base.p, slopes))

    master = Master(problem)
    master.is_soft = True
    master.solve_plain(np.inf)
    assert problem.verifier.base(master.solve([LessOutput()], np.inf).state).mismatch < 1e-6


@pytest.mark.parametrize("apart", [1e-5, 1e-6])
@pytest.mark.parametrize("quantity", ["p", "vm"])
def test_the_tightest_of_nearly_equal_cuts_soon_takes_the_dearest_price(problem, quantity, apart):
    master, costliest = Master(problem), problem.pricing.prices[-1:]
    point = point_of(problem, master.solve_plain(np.inf).state)
    column = np.array([getattr(Columns(problem.network), quantity)])
    # No output or voltage is below −1, so the breach cannot be cured.
    cuts = [
        Cut(None, column, np.ones(1), -1 + k * apart, 0.0, np.array([np.inf]), costliest)
        for k in range(3)
    ]

    class Cuts(MasterTerm):
        def add_to(self, model, base):
            self.rows = add_cuts(model, base, problem, [cuts], np.arange(3), point, 0.0)

    term, before = Cuts(), master.iterations
    solution = master.solve([term], np.inf, stake=costliest[0]).solution
    assert solution.y[term.rows] / costliest == approx([1, 0, 0], abs=1e-4)
    assert master.iterations - before < 40
