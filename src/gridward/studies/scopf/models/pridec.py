"""`--method pridec`: the penalties' values and gradients, and a proximal term, as the model.

This is Algorithm 1 of Wang, Chiang and Petra, "An Asynchronous Distributed-Memory Optimization
Solver for Two-Stage Stochastic Programming Problems". The master problem (3) is

    minimise f(x) + r̂(x) over the base case's constraints,

where r̂ has the tangent planes of the recourse functions (4) and the term ½·α·‖x − centre‖² of (5).
α follows the paper's trust-region rule: it falls after a step that gains as predicted.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridward.arrays import Floats
from gridward.contingency.block import ContingencyBlock
from gridward.contingency.evaluator import HARMLESS
from gridward.contingency.recourse_gradient import GradientRequest, recourse_gradient
from gridward.studies.scopf.candidate import Candidate
from gridward.studies.scopf.go_candidate import GoCandidate
from gridward.studies.scopf.loop import RecourseModel
from gridward.studies.scopf.master import MasterSolution
from gridward.studies.scopf.models.planes import CouplingVariables, TangentPlanes
from gridward.studies.scopf.operator_candidate import OperatorCandidate
from gridward.studies.scopf.search import ScopfSearch
from gridward.studies.scopf.trust_region import TrustRegion

# It has converged when the master predicts a gain of less than this many times `tol` of the cost.
_LEAST_GAIN = 10.0
# The first α and its range, as shares of the price of power. A rejected step leaves a new plane,
# which already shortens the next, so α grows slowly.
_FIRST_ALPHA, _LEAST_ALPHA, _MOST_ALPHA, _GROWTH = 0.1, 1e-3, 1e6, 1.5
# α is doubled after a step that gains less than the first share of the predicted gain, and halved
# after one that gains more than the second.
_POOR, _GOOD = 1 / 4, 3 / 4
# Planes from further away than this, per unit, may be wrong about the end point.
_NEAR = 0.05


class PriDec(RecourseModel):
    """The recourse model of primal decomposition, which solves every harmful contingency's NLP."""

    def __init__(self, search: ScopfSearch) -> None:
        super().__init__(search)
        self._coupling = CouplingVariables(
            self.problem.network, not self.problem.rules.has_recourse
        )
        self._planes = TangentPlanes(self._coupling)
        self._centre: Candidate | None = None
        self._penalty = np.empty(0)  # of the centre: weighted, by contingency
        self._evaluated: tuple[Candidate, Floats] | None = None
        self._blocks: dict[
            int, ContingencyBlock
        ] = {}  # by contingency, its latest recourse solution
        self._price = self._alpha = 0.0
        self._predicted = self._restarted_at = np.inf

    def evaluate(self, trial: Candidate, resolution: float) -> bool:
        self.search.screen(trial, trial.unscreened)
        tangents = self._tangents(trial)
        if not self.search.complete(trial):
            return False
        weight, penalty = self.problem.pricing.contingency_weight, trial.penalty.copy()
        if isinstance(trial, OperatorCandidate):
            # The recourse problem's penalty matches its gradient: unlike the power flow's, it
            # counts every limit, tightened by the margin.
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
            ratio = (self._centre.merit() - centre.merit()) / self._predicted
            self._alpha *= 0.5 if ratio > _GOOD else 2.0 if ratio < _POOR else 1.0
        self._alpha = max(self._alpha, _LEAST_ALPHA * self._price)
        self._centre = centre
        if self._evaluated is not None and self._evaluated[0] is centre:
            self._penalty = self._evaluated[1]

    def has_converged(self, centre: Candidate, gains: Sequence[float]) -> bool:
        search, merit = self.search, centre.merit()
        tol = _LEAST_GAIN * search.negligible
        if merit - search.floor <= search.negligible:
            return True
        if self._predicted > tol and self._alpha < _MOST_ALPHA * self._price:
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
                predicted = (
                    saved + planes.value(x) - planes.value(self._coupling.of(dispatch.state))
                )
                self._predicted = abs(predicted) or self.search.negligible
                return dispatch
            self._alpha *= 10.0  # a shorter step is an easier master problem
        return None

    def _tangents(self, trial: Candidate) -> dict[int, tuple[float, Floats]]:
        """The penalty and its gradient, by contingency. Both are zero for those left out."""
        search, problem, found = self.search, self.problem, {}
        harmful = np.flatnonzero(trial.penalty > HARMLESS)
        harmful = harmful[np.argsort(-trial.penalty[harmful], kind="stable")]
        margin = self.options.least_margin if isinstance(trial, OperatorCandidate) else 0.0
        requests = (self._request(trial, k) for k in harmful.tolist())
        progress = replace(search.progress("recourse"), total=len(harmful))
        answers = problem.run.scheduler.map(
            recourse_gradient,
            requests,
            problem.shared,
            trial.base,
            margin,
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

    def _request(self, trial: Candidate, k: int) -> GradientRequest:
        ((state, delta),) = trial.states(np.array([k]))
        prices = trial.limit_prices(k) if isinstance(trial, OperatorCandidate) else None
        return GradientRequest(k, state, delta, prices, self._blocks.get(k))
