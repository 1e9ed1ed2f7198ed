"""`--method surrogate`: Algorithm 3 of Petra and Aravena, with a voltage back-off tried first."""

from collections.abc import Sequence
from contextlib import suppress

from gridward.runtime.budget import TimeBudget
from gridward.studies.scopf.candidate import Candidate
from gridward.studies.scopf.loop import RecourseModel
from gridward.studies.scopf.master import MasterSolution
from gridward.studies.scopf.models.quartics import QuarticSurrogates
from gridward.studies.scopf.models.voltage_backoff import VoltageBackoff
from gridward.studies.scopf.search import ScopfSearch
from gridward.studies.scopf.trust_region import TrustRegion

# Rounds in which voltage violations are left to the back-off alone.
_BACKOFF_ROUNDS = 3
# It has converged when so many rounds in a row each gain less than this share of the cost of
# security, which is the objective above the plain OPF's.
_PATIENCE, _PROGRESS = 2, 0.02


class Surrogates(RecourseModel):
    """The recourse model of quartic surrogates, with a back-off for the voltage limits."""

    def __init__(self, search: ScopfSearch, budget: TimeBudget | None = None) -> None:
        """It gives way to the next model once `budget` is spent."""
        super().__init__(search)
        self._budget, self._latest = budget or TimeBudget(), search.best
        self._backoff, self._quartics = (
            VoltageBackoff(self.problem),
            QuarticSurrogates(self.problem),
        )
        self._is_recalled = False
        with suppress(LookupError, ValueError, TypeError):  # no usable checkpoint: learn anew
            self._backoff.recall(search.learnt)
            self._quartics.recall(search.learnt)
            self._is_recalled = True
        # The first trial may well be the resumed point again, which is no sign of a stall.
        self._patience = _PATIENCE + self._is_recalled

    def update(self, trial: Candidate, centre: Candidate) -> None:
        if not self._is_recalled:
            self._backoff.update(trial)
            self._quartics.update(trial, with_reactive=self.search.rounds > _BACKOFF_ROUNDS)
            self.search.keep(self._backoff.learnt | self._quartics.learnt)
        self._latest, self._is_recalled = trial, False

    def has_converged(self, centre: Candidate, gains: Sequence[float]) -> bool:
        search, left = self.search, centre.merit() - self.search.floor
        worthwhile = max(_PROGRESS * left, search.worth_a_solve)
        has_stalled = len(gains) >= self._patience and max(gains[-_PATIENCE:]) <= worthwhile
        return has_stalled or left <= search.negligible or self._budget.is_spent

    def solve(self, region: TrustRegion) -> MasterSolution | None:
        assert self._latest is not None
        gap = self._latest.merit() - self._latest.base_objective
        return self.search.solve_master([self._backoff, self._quartics], gap)

    def evaluate(self, trial: Candidate, resolution: float) -> bool:
        """Screen in the order of the paper's §4.4: large elements and costly outages first."""
        assert self._latest is not None
        return self.search.complete(trial, trial.interrupted_power + self._latest.penalty)
