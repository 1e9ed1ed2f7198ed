"""The inner objects of `scopf` under the competition's rules, for suites that time its parts."""

import math
from collections.abc import Sequence

from gridward.contingency.problem import ScopfProblem
from gridward.grid.network import Contingency, Network
from gridward.grid.outages import resolve
from gridward.grid.penalty import ViolationPrices
from gridward.grid.rules import GO
from gridward.results.checkpoint import Checkpoint
from gridward.runtime.run import Run
from gridward.studies.scopf.go_candidate import GoCandidate
from gridward.studies.scopf.options import Options
from gridward.studies.scopf.search import Search


def begun(
    network: Network, contingencies: Sequence[Contingency], run: Run
) -> tuple[Search, GoCandidate]:
    """A search, and its candidate at the plain OPF, which is not yet screened."""
    events = resolve(network, contingencies, "droop", rules=GO)
    prices = ViolationPrices(math.nan, math.nan)  # these rules have their own
    problem = ScopfProblem(network, contingencies, events, run, 1e-6, prices)
    search = Search(problem, Options(), Checkpoint())
    plain = search.master.solve_plain(math.inf)
    search.floor = problem.base_objective(problem.base_verdict(plain.state))
    return search, search.candidate(plain)
