"""The inner objects of `scopf` under the competition's rules, for suites that time its parts."""

import math
from collections.abc import Sequence

from gridward.contingency.problem import ScopfProblem
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency
from gridward.grid.outages import resolve_contingencies
from gridward.grid.penalty import ViolationPrices
from gridward.grid.rules import GO
from gridward.runtime.budget import TimeBudget
from gridward.runtime.checkpoint import Checkpoint
from gridward.runtime.run import Run
from gridward.studies.scopf.go_candidate import GoCandidate
from gridward.studies.scopf.options import SearchOptions
from gridward.studies.scopf.search import ScopfSearch


def begun(
    network: Network, contingencies: Sequence[Contingency], run: Run
) -> tuple[ScopfSearch, GoCandidate]:
    """A search, and its candidate at the plain OPF, which is not yet screened."""
    contingency_set = resolve_contingencies(network, contingencies, "droop", rules=GO)
    prices = ViolationPrices(math.nan, math.nan)  # these rules have their own
    problem = ScopfProblem(network, contingencies, contingency_set, run, 1e-6, prices)
    search = ScopfSearch(problem, SearchOptions(), Checkpoint())
    plain = search.master.solve_plain(TimeBudget())
    search.floor = problem.base_objective(problem.base_verdict(plain.state))
    return search, search.candidate(plain)
