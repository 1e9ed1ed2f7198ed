"""Cuts under the competition's rules: each limit pays what its recourse would."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from gridward.arrays import Ints
from gridward.contingency.cuts import Cut
from gridward.contingency.evaluator import HARMLESS
from gridward.contingency.recourse_cuts import CutRequest, recourse_cuts
from gridward.limits import LimitId
from gridward.nlp.problem import NlpSolution
from gridward.studies.scopf.candidate import Candidate
from gridward.studies.scopf.go_candidate import GoCandidate
from gridward.studies.scopf.models.cut_pool import CutPool, PooledCut
from gridward.studies.scopf.search import ScopfSearch
from gridward.verify import Kind


class GoCuts(CutPool):
    """The recourse model of cuts, for the competition's rules. `recourse_cuts` makes them."""

    def __init__(self, search: ScopfSearch) -> None:
        super().__init__(search)
        options, count = self.options, len(self.problem.contingency_set)
        self._intake = max(options.intake, int(options.intake_share * count))
        self._seeds = list(search.recourse.worst_limits)  # from earlier models, for the first round

    def update(self, trial: Candidate, centre: Candidate) -> None:
        """Linearise the known limits, and those that now cost the most."""
        assert isinstance(trial, GoCandidate)
        self._move_to(trial, trial is centre)
        known = set(self.contingencies.tolist())
        newcomers = [limit for limit in trial.worst_limits() if limit.contingency not in known]
        # A harmless contingency, none of whose cuts bound in the last solve, keeps its old cuts.
        active = {
            x.contingency for x, cuts in self._cuts.items() if any(not cut.idle for cut in cuts)
        }
        active |= set(np.flatnonzero(trial.penalty > HARMLESS).tolist())
        monitored = (limit for limit in self._cuts if limit.contingency in active)
        wanted: dict[int, list[LimitId]] = defaultdict(list)
        for limit in (*monitored, *self._seeds, *newcomers[: self._intake]):
            if limit.contingency in trial.entries:
                wanted[limit.contingency].append(limit)
        self._seeds = []
        requests = [
            CutRequest(k, trial.entries[k], bool(trial.is_optimised[k]), limits)
            for k, limits in wanted.items()
        ]
        self._add(self._linearised(recourse_cuts, requests, trial.evaluator))

    def has_converged(self, centre: Candidate, gains: Sequence[float]) -> bool:
        is_free = centre.merit() - self.search.floor <= self.search.negligible
        return is_free or self.has_stalled(centre, gains, self.options.stall_rounds)

    def working_set(self, centre: Candidate) -> Ints:
        worst = np.argsort(-centre.penalty)[: self._intake]
        return np.union1d(self.contingencies, worst[centre.penalty[worst] > HARMLESS])

    def shadow_prices(self, solution: NlpSolution) -> Mapping[LimitId, float]:
        """That of a voltage limit is given as that of the reactive slack which would hold it."""
        return {
            limit._replace(kind=Kind.Q_MISMATCH) if limit.kind == Kind.VOLTAGE else limit: price
            for limit, price in super().shadow_prices(solution).items()
        }

    def groups(self) -> list[tuple[list[PooledCut], Cut]]:
        return [(cuts, cuts[-1].cut) for cuts in self._cuts.values()]
