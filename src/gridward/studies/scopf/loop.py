"""The search loop, a trust-region method that every `--method` runs with its own recourse model.

    while there is time, and the model has not converged:
        trial = the solution of the master problem with the model, within the trust region
        evaluate the trial on the working set; when a pass is due, on all contingencies
        accept it as the centre, or reject it; resize the region by the ratio test
        update the model with the trial

The *centre* is the last accepted point. The *working set* holds the contingencies that are expected
to matter, and a *pass* screens all of them. With φ the merit function and m the model's prediction
of it, the ratio test takes

    ρ = (φ(centre) − φ(trial)) / (m(centre) − m(trial)),

the actual reduction over the predicted one. A trial is accepted if it lowers φ. A rejected trial
still corrects the model. Only a point that has been screened for all contingencies can be the
answer.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from gridward.arrays import Ints
from gridward.runtime.budget import StopReason
from gridward.studies.scopf.candidate import Candidate
from gridward.studies.scopf.master import MasterSolution
from gridward.studies.scopf.search import ScopfSearch
from gridward.studies.scopf.trust_region import TrustRegion


class RecourseModel(ABC):
    """An approximation of the contingencies' penalties, as a function of the base point."""

    # Whether it is accurate only near the points where it was made. It then gets a trust region,
    # and needs `predict` and `working_set`. Otherwise each trial is screened in full.
    is_local = False
    # A round, with its master problem and recourse problems, takes as long as so many power flows.
    flows_per_round = 1000

    def __init__(self, search: ScopfSearch) -> None:
        self.search, self.problem, self.options = search, search.problem, search.options

    @abstractmethod
    def update(self, trial: Candidate, centre: Candidate) -> None:
        """Learn from a trial. It is the centre itself if it was accepted, and at the start."""

    @abstractmethod
    def has_converged(self, centre: Candidate, gains: Sequence[float]) -> bool:
        """Whether to stop at the centre.

        `gains` are the merit's reductions, in $/h, in the rounds since the problem last changed, or
        a pass last found far more than the working set had shown.
        """

    @abstractmethod
    def solve(self, region: TrustRegion) -> MasterSolution | None:
        """The next trial, or None if the master problem fails."""

    def predict(self, candidate: Candidate) -> float:
        """The candidate's merit according to the model."""
        raise NotImplementedError

    def working_set(self, centre: Candidate) -> Ints:
        """The contingencies on which a trial is judged between passes."""
        raise NotImplementedError

    def is_pass_due(self, rounds: int, screened: int) -> bool:
        """Whether to screen all contingencies, after so many rounds and power flows without."""
        work = self.flows_per_round * rounds + self.options.flows_per_contingency * screened
        return work >= len(self.problem.contingency_set)

    def may_return_to(self, start: Candidate) -> bool:
        """Whether the loop goes back to its start if a pass shows a later point to be worse."""
        return True

    def priced(self, centre: Candidate) -> MasterSolution | None:
        """A pricing run: the centre with more exact multipliers, if the model can give those."""
        return None

    def take_back(self, centre: Candidate, waived: Ints) -> bool:
        """Withdraw those of the `waived` keys that now seem possible to hold. False if none do."""
        return False

    def evaluate(self, trial: Candidate, resolution: float) -> bool:
        """Screen all contingencies, to within `resolution` $/h. False if the time ran out."""
        return self.search.complete(trial, resolution=resolution)


class LoopOutcome(NamedTuple):
    """Why the loop ended, and where."""

    reason: StopReason
    centre: Candidate  # it is complete unless time ran out


class SearchLoop:
    """One run of the loop, with one recourse model, from one starting point."""

    def __init__(self, search: ScopfSearch, model: RecourseModel, start: Candidate) -> None:
        """`start` must be screened for the first working set, at least."""
        self._search, self._model, self._options = search, model, search.options
        self._centre = self._trial = start
        self._confirmed = start if start.is_complete else None  # the best complete centre
        self._fallback = None  # the start, where only a solver failure may lead back to it
        if not model.may_return_to(start):
            self._confirmed, self._fallback = None, self._confirmed
        self._region = TrustRegion(search.problem.network, start.base, self._options.first_radius)
        self._weight = self._options.proximal_weight
        self._failures = 0  # trials rejected in a row
        self._rounds = self._screened = 0  # since the last pass
        self._unconfirmed = 0.0  # the gain since then, as judged on the working set alone
        self._reset_progress()

    def run(self, is_futile: Callable[[], bool] = lambda: False) -> LoopOutcome:
        """Iterate to the end, or until `is_futile()`. The centre may then be incomplete."""
        reason = self._iterate(is_futile)
        if not (self._centre.is_complete or is_futile()):
            self._confirm(self._centre)
        return LoopOutcome(reason, self._centre)

    def _iterate(self, is_futile: Callable[[], bool]) -> StopReason:
        search, model, options = self._search, self._model, self._options
        while search.has_time:
            if is_futile():
                return "converged"
            model.update(self._trial, self._centre)
            has_collapsed = self._region.radius < options.least_radius
            if has_collapsed or model.has_converged(self._centre, self._gains):
                if self._centre.is_complete:
                    return "converged"
                self._trial = self._centre
                self._failures = int(not self._confirm(self._centre))
            elif search.rounds >= options.most_rounds:
                return "iteration_limit"
            elif (dispatch := self._propose()) is not None:
                self._try(search.candidate(dispatch))
            elif self._fallback is not None and self._fallback.merit() < self._centre.merit():
                # The solver fails this far from holding the limits, and the start is nearer.
                self._centre = self._confirmed = self._fallback
                self._fallback = None
                self._reset_progress()
            elif search.has_time:
                return "solver_failure"
        return "time_limit"

    def _reset_progress(self) -> None:
        """Forget the gains of past rounds, which no longer say whether the search has stalled."""
        self._gains: list[float] = []
        self._predicted_gain = self._centre.merit() - self._search.floor
        self._version = self._search.waivers.version

    def _propose(self) -> MasterSolution | None:
        """Set the trust region and the proximal weight, and solve for the next trial."""
        search, region, options = self._search, self._region, self._options
        if self._failures >= options.failures:
            region.radius = min(region.radius, region.distance(self._trial.base)) / 3
            self._failures = 0
        region.centre = self._centre.base
        region.anchor = (self._trial if self._failures else self._centre).base
        scale = min(self._predicted_gain, search.security_cost(self._centre.merit()))
        weight = options.correcting_weight if self._failures else self._weight
        region.proximal_weight = weight * max(scale, search.negligible)
        dispatch = self._model.solve(region)
        if dispatch is None and self._model.is_local and search.has_time:
            # Nearer the centre, the problem is more nearly linear.
            region.radius = min(region.radius, options.first_radius) / 3
            dispatch = self._model.solve(region)
        if self._version != search.waivers.version:
            self._reset_progress()
        return dispatch

    def _try(self, trial: Candidate) -> None:
        """Evaluate a trial, and accept or reject it."""
        search, model, centre = self._search, self._model, self._centre
        self._trial = trial
        if not model.is_local:
            self._confirm(trial)
            return
        predicted_gain = model.predict(centre) - model.predict(trial)
        # New cuts can make the predicted gain negative. That says little of the next step's size.
        self._predicted_gain = max(predicted_gain, 0.1 * self._predicted_gain)
        working = model.working_set(centre)
        search.screen(trial, working)
        search.refine(trial, centre.merit(working), 0.3 * self._predicted_gain)
        self._rounds, self._screened = self._rounds + 1, self._screened + len(working)
        gained = centre.merit(working) - trial.merit()
        is_better = gained > 0 and bool(trial.is_screened[working].all())
        if is_better and model.is_pass_due(self._rounds, self._screened):
            is_better = self._confirm(trial)
        else:
            self._centre = trial if is_better else centre
            # A rejected trial counts towards a stall only if its prediction was plausible.
            if is_better or predicted_gain <= centre.merit() - search.floor:
                self._gains.append(gained * is_better)
            self._unconfirmed += gained * is_better
        self._resize(trial, is_better, gained / predicted_gain if predicted_gain > 0 else 0.0)

    def _confirm(self, trial: Candidate) -> bool:
        """Screen all contingencies. Unless the trial is then the best, return to the best."""
        search, known = self._search, self._confirmed
        resolution = 0.3 * self._predicted_gain if self._model.is_local else 0.0
        expected = self._centre.merit() if known is None else known.merit() - self._unconfirmed
        is_complete = self._model.evaluate(trial, resolution)
        is_better = is_complete and (known is None or trial.merit() < known.merit())
        self._confirmed = trial if is_better else known
        self._centre, self._unconfirmed = self._confirmed or self._centre, 0.0
        self._rounds = self._screened = 0
        self._gains.append(expected - self._centre.merit())
        # Where the working set was no guide to the rest, a stall on it means nothing.
        if self._gains[-1] < -search.least_progress(self._centre.merit()):
            self._reset_progress()
        return is_better

    def _resize(self, trial: Candidate, is_better: bool, ratio: float) -> None:
        """Adapt the radius and the proximal weight. `ratio` is ρ."""
        region, options = self._region, self._options
        is_convex = trial.dispatch.solution.effort.regularised_steps <= options.shifted_steps
        if is_better and ratio > 0.75 and is_convex:
            self._weight = max(self._weight / options.easing, options.least_weight)
        else:
            self._weight = options.proximal_weight
        if is_better:
            moved = region.distance(trial.base)
            if ratio > 0.5 and moved > 0.9 * region.radius:
                region.radius *= 2
            elif ratio < 0.25:
                region.radius = moved / 2
            # Short steps show that the optimum is near, so the region follows them down.
            near = max(4 * moved, region.radius / 2) + options.least_radius
            region.radius = min(region.radius, near)
        self._failures = 0 if is_better else self._failures + 1
