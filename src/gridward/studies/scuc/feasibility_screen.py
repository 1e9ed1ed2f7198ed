"""The feasibility screen: finds the contingencies that no schedule survives, and excludes them.

Contingencies may also be survivable one by one and not together. The list is therefore taken in
order: one is excluded if no schedule survives it together with those before it that were kept.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence

from gridward.runtime.budget import TimeBudget
from gridward.studies.scuc.evaluator import CommitmentEvaluator, EvaluatedCommitment
from gridward.studies.scuc.master import CommitmentMaster
from gridward.studies.scuc.search import CommitmentSearch


def screen_feasibility(
    evaluator: CommitmentEvaluator, outages: Sequence[int], budget: TimeBudget
) -> tuple[CommitmentSearch, dict[int, bool]]:
    """Return a search over the outages kept, and for each excluded one whether it fails alone.

    The search has a first incumbent, unless time ran out or the instance is infeasible even with no
    outage.
    """

    def searched(
        lines: Sequence[int], likely: EvaluatedCommitment | None = None
    ) -> CommitmentSearch:
        search = CommitmentSearch(evaluator, lines, budget)
        search.find_feasible(likely)
        return search

    def is_infeasible(lines: Sequence[int]) -> bool:
        """Whether the cuts found so far prove that no schedule survives these outages together."""
        return (
            CommitmentMaster(evaluator.models, evaluator.pool, set(lines))
            .most_units_on(budget, {})
            .bound
            == math.inf
        )

    kept, excluded, witness = list(outages), dict[int, bool](), None
    while (of_all := searched(kept)).incumbent.bound == math.inf:
        if not kept or is_infeasible([]):
            return of_all, {}
        active = {line for _, line in evaluator.active_outages}
        infeasible = [line for line in kept if line in active and is_infeasible([line])]
        excluded |= dict.fromkeys(infeasible, True)
        end = len(kept)
        while not infeasible:
            # By the cuts, the list turns infeasible at `end`. That outage is the cause only if the
            # list before it is feasible, which takes a search to know.
            end = bisect_left(
                range(end - 1), True, key=lambda last: is_infeasible(kept[: last + 1])
            )
            before = searched(kept[:end], witness)
            if before.incumbent.best is not None:
                infeasible, witness = [kept[end]], before.incumbent.best
                excluded[kept[end]] = searched(infeasible).incumbent.bound == math.inf
            elif before.incumbent.bound < math.inf:
                return CommitmentSearch(evaluator, kept, budget), excluded
            elif end == 0:
                return of_all, {}
        kept = [line for line in kept if line not in infeasible]
    return of_all, excluded
