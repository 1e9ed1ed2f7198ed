"""What the tests of `scopf` share: its inner objects, and variations of a grid."""

from dataclasses import replace

from gridward.api.cases import chosen_contingencies
from gridward.contingency.problem import ScopfProblem
from gridward.grid.outages import resolve_contingencies
from gridward.grid.penalty import ViolationPrices
from gridward.grid.rules import GO
from gridward.runtime.budget import TimeBudget
from gridward.runtime.checkpoint import Checkpoint
from gridward.runtime.run import Run
from gridward.studies.scopf import study
from gridward.studies.scopf.options import SearchOptions
from gridward.studies.scopf.search import ScopfSearch


def problem_of(network, contingencies=None, response="droop", rules=GO, run=None, tol=1e-6):
    """`contingencies` is a list, or a word that the command takes."""
    if not isinstance(contingencies, list):
        contingencies = chosen_contingencies(network, contingencies, None)[0]
    contingency_set = resolve_contingencies(network, contingencies, response, 0.1, rules)
    return ScopfProblem(
        network, contingencies, contingency_set, run or Run(), tol, ViolationPrices(1e4, 100)
    )


def begun(problem):
    """A search, and its candidate at the plain OPF, which is not yet screened."""
    search = ScopfSearch(problem, SearchOptions(), Checkpoint())
    plain = search.master.solve_plain(TimeBudget())
    search.floor = problem.base_objective(problem.base_verdict(plain.state))
    return search, search.candidate(plain)


def with_options(monkeypatch, **changes):
    monkeypatch.setattr(study, "SearchOptions", lambda: SearchOptions(**changes))


def with_ratings(network, factor):
    branches = network.branches
    ratings = {name: factor * getattr(branches, name) for name in ("rating", "emergency_rating")}
    return replace(network, branches=replace(branches, **ratings))
