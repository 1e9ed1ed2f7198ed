"""`--method pridec`: the penalties' values and gradients, and a quadratic term, as the model.

The weight α of that term follows the trust-region rule of Wang, Chiang and Petra, "An Asynchronous
Distributed-Memory Optimization Solver for Two-Stage Stochastic Programming Problems".
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridward.arrays import Floats
from gridward.contingency.block import ContingencyBlock
from gridward.contingency.evaluator import HARMLESS
from gridward.contingency.model import LimitPrices
from gridward.contingency.recourse_gradient import GradientRequest, recourse_gradient
from gridward.studies.scopf.candidate import Candidate
from gridward.studies.scopf.go_candidate import GoCandidate
from gridward.studies.scopf.loop import RecourseModel
from gridward.studies.scopf.master import MasterSolution
from gridward.studies.scopf.models.planes import Coupling, Planes
from gridward.studies.scopf.operator_candidate import OperatorCandidate
from gridward.studies.scopf.search import ScopfSearch
from gridward.studies.scopf.trust_region import TrustRegion

# It has converged when the master promises less than this many times `tol` of the cost.
_PROMISE = 10.0
# The first α and its range, as shares of the price of power. A rejected step leaves a new plane,
# which already shortens the next, so α grows slowly.
_FIRST_ALPHA, _LEAST_ALPHA, _MOST_ALPHA, _GROWTH = 0.1, 1e-3, 1e6, 1.5
# α is doubled after a step that keeps less than this share of its promise, and halved above that.
_POOR, _GOOD = 1 / 4, 3 / 4
# Planes from further away than this, per unit, may be wrong about the end point.
_NEAR = 0.05


class PriDec(RecourseModel):
    def __init__(self, search: ScopfSearch) -> None:
        super().__init__(search)
        self._coupling = Coupling(self.problem.network, not self.problem.rules.has_recourse)
        self._planes = Planes(self._coupling)
        self._centre: Candidate | None = None
        self._penalty = np.empty(0)  # of the centre: weighted, by event
        self._evaluated: tuple[Candidate, Floats] | None = None
        self._blocks: dict[int, ContingencyBlock] = {}  # by event, its latest recourse solution
        self._price = self._alpha = 0.0
        self._promised = self._restarted_at = np.inf

    def evaluate(self, trial: Candidate, resolution: float) -> bool:
        self.search.screen(trial, trial.unscreened)
        tangents = self._tangents(trial)
        if not self.search.complete(trial):
            return False
        weight, penalty = self.problem.pricing.contingency_weight, trial.penalty.copy()
        if isinstance(trial, OperatorCandidate):  # each limit counts, with its margin
            penalty[list(tangents)] = [value for value, _ in tangents.values()]
        self._planes.learn(
            self._coupling.of(trial.base),
            {
                k: (weight * float(penalty[k]), weight * self._coupling.gradient(gradient))
                for k, (_, gradient) in tangents.items()
                if penalty[k] > HARMLESS
            },
        )
        self._evaluated = trial, weight * penalty
        return True

    def update(self, trial: Candidate, centre: Candidate) -> None:
        if self._centre is None:
            self._price = centre.dispatch.base.model.typical_slope or 1.0
            self._alpha, self._penalty = _FIRST_ALPHA * self._price, centre.penalty
            self.evaluate(centre, 0.0)
        elif trial is not centre:
            self._alpha *= _GROWTH
        else:
            ratio = (self._centre.merit() - centre.merit()) / self._promised
            self._alpha *= 0.5 if ratio > _GOOD else 2.0 if ratio < _POOR else 1.0
        self._alpha = max(self._alpha, _LEAST_ALPHA * self._price)
        self._centre = centre
        if self._evaluated is not None and self._evaluated[0] is centre:
            self._penalty = self._evaluated[1]

    def has_converged(self, centre: Candidate, gains: Sequence[float]) -> bool:
        search, merit = self.search, centre.merit()
        tol = _PROMISE * search.negligible
        if merit - search.floor <= search.negligible:
            return True
        if self._promised > tol and self._alpha < _MOST_ALPHA * self._price:
            return False
        if self._restarted_at - merit <= tol:
            return True
        # A large α or a distant plane may have ended it early, so begin again without them.
        self._planes.forget_beyond(self._coupling.of(centre.base), _NEAR)
        self._restarted_at, self._alpha = merit, _FIRST_ALPHA * self._price
        return False

    def solve(self, region: TrustRegion) -> MasterSolution | None:
        problem, planes, centre = self.problem, self._planes, self._centre
        assert centre is not None
        x = self._coupling.of(centre.base)
        while self.search.has_time and self._alpha < 10 * _MOST_ALPHA * self._price:
            planes.centre_on(x, self._penalty, self._alpha)
            if dispatch := self.search.solve_master([planes], planes.value(x)):
                saved = centre.base_objective - problem.base_objective(
                    problem.base_verdict(dispatch.state)
                )
                promised = saved + planes.value(x) - planes.value(self._coupling.of(dispatch.state))
                self._promised = abs(promised) or self.search.negligible
                return dispatch
            self._alpha *= 10.0  # a shorter step is an easier master problem
        return None

    def _tangents(self, trial: Candidate) -> dict[int, tuple[float, Floats]]:
        """Where a power flow shows no harm, the penalty and its gradient are zero."""
        search, problem, found = self.search, self.problem, {}
        harmful = np.flatnonzero(trial.penalty > HARMLESS)
        harmful = harmful[np.argsort(-trial.penalty[harmful], kind="stable")]
        is_operator = isinstance(trial, OperatorCandidate)
        requests = (
            GradientRequest(
                k,
                *trial.states(np.array([k]))[0],
                LimitPrices.of_earlier(trial.limit_prices(k), problem.network)
                if isinstance(trial, OperatorCandidate)
                else None,
                self._blocks.get(k),
            )
            for k in harmful.tolist()
        )
        progress = replace(search.progress("recourse"), total=len(harmful))
        answers = problem.run.scheduler.map(
            recourse_gradient,
            requests,
            problem.shared,
            trial.base,
            self.options.least_margin * is_operator,
            budget=problem.run.budget,
            kind="recourse",
            label=lambda request: problem.contingency_set.labels[request.contingency],
            fallback=lambda _: None,
        )
        with problem.phases("recourse"):
            for done, (request, answer) in enumerate(answers, 1):
                search.recourse.solves += 1
                problem.run.report(replace(progress, done=done))
                if answer is None:
                    continue
                found[request.contingency] = answer.penalty, answer.gradient
                self._blocks[request.contingency] = answer.block
                if isinstance(trial, GoCandidate):
                    trial.adopt(request.contingency, answer.entry, answer.verdict)
        return dict(sorted(found.items()))
