"""Tries one way after another to an optimum, or else to a proof that limits must be broken."""

import enum
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.dc_case import DcCase
from gridward.ac.model.first_guess import InitialGuess, first_guess
from gridward.ac.model.outputs import runs_away
from gridward.clock import Phases
from gridward.grid.network import Network
from gridward.grid.penalty import allowed_violation
from gridward.grid.state import State
from gridward.nlp.kkt import KktSystem
from gridward.nlp.method import solve
from gridward.nlp.model import Model
from gridward.nlp.problem import InitialIterate, NlpSolution, SolverStatus
from gridward.nlp.settings import SolverSettings
from gridward.runtime.run import Progress, Run
from gridward.studies.opf.elastic import Elastic
from gridward.studies.opf.problem import Point, Problem
from gridward.studies.opf.restart import Solved, Workspace, workspace_for

# Iterations for an attempt that is only worth while if it is quick.
_SHORT_ATTEMPT = 80
# A least violation below this is too near the tolerance to prove anything.
CLEAR_VIOLATION = 10 * allowed_violation(0.0)


class Outcome(enum.Enum):
    """From worst to best."""

    NOTHING = enum.auto()
    INFEASIBLE = enum.auto()
    FEASIBLE = enum.auto()
    OPTIMAL = enum.auto()


class Attempt(NamedTuple):
    problem: Problem
    case: BaseCase | DcCase
    guess: InitialGuess


class Search:
    """Keeps the best point that its attempts have reached."""

    def __init__(self, run: Run, tol: float, phases: Phases, workspace: Workspace | None) -> None:
        self._run, self._tol, self._phases, self._workspace = run, tol, phases, workspace
        self._rank, self._seems_infeasible = (0, 0.0), False
        self.outcome, self.iterations = Outcome.NOTHING, 0
        self.point: Point | None = None
        self.optimum: tuple[BaseCase | DcCase, Solved] | None = None
        self.stop: SolverStatus | None = None  # why the latest attempt at the optimum ended

    @property
    def is_over(self) -> bool:
        out_of_time = self.point is not None and self._run.seconds_left <= 0
        return self.outcome is Outcome.OPTIMAL or out_of_time

    def prepare(self, problem: Problem, guess: InitialGuess) -> Attempt:
        with self._phases("model"):
            return Attempt(problem, problem.add_to(Model(), guess), guess)

    def from_earlier(self, attempt: Attempt, start: InitialIterate) -> None:
        # Next to an optimum there is no saddle to avoid, and the curvature test cannot stall.
        usual = _ways(attempt.problem)[1 if len(attempt.problem.controls) else 0]
        self._optimise(attempt, replace(usual, max_iterations=_SHORT_ATTEMPT), start)

    def from_scratch(self, problem: Problem) -> None:
        if self.is_over:
            return
        with self._phases("model"):
            guess = first_guess(problem.network)
        cold, ways = self.prepare(problem, guess), _ways(problem)
        untried = list(ways)
        # Where the limits seem to be at fault, ask about them before trying again.
        self._seems_infeasible = False
        while untried and not self._seems_infeasible:
            self._optimise(cold, untried.pop(0))
        if self.is_over:
            return

        stored = guess._replace(state=_stored_point(problem.network, guess.state))
        # The verdict is local, so a second start must fail to overturn it.
        for start in (guess, stored):
            for settings in ways:
                if self.outcome is Outcome.FEASIBLE or self._relax(problem, start.state, settings):
                    break
        if self.outcome is Outcome.INFEASIBLE:
            return
        if self.outcome is Outcome.FEASIBLE and self.point is not None:
            feasible = InitialGuess(self.point.state, guess.price)
            # Limits that were so hard to meet may leave no interior.
            widened = replace(ways[1], row_relaxation=self._tol / 10)
            self._optimise(self.prepare(problem.at(self.point.controls), feasible), widened)
        for settings in untried:
            self._optimise(cold, settings)
        if not self.is_over:
            self._optimise(self.prepare(problem, stored), ways[1])

    def _optimise(
        self, attempt: Attempt, settings: SolverSettings, start: InitialIterate | None = None
    ) -> None:
        if self.is_over:
            return
        problem, case, guess = attempt
        model = case.model
        if problem.dc:  # its limits are linear, so a stall is better left to the elastic problem
            settings = replace(settings, restoration=False)
        with self._phases("optimisation"), workspace_for(model, self._workspace) as workspace:
            workspace.kkt.use_workers(self._run.workers)
            solution = self._solve(
                model, workspace.kkt, start or model.start(), settings, "solving"
            )
        self._workspace, self.stop = workspace, solution.status
        self._seems_infeasible = solution.violation > self._tol and (
            problem.dc or solution.effort.restorations > 0
        )
        with self._phases("verification"):
            point = problem.point(case, solution.x)
        if self.stop is SolverStatus.OPTIMAL and runs_away(problem.network, point.state):
            self.stop = SolverStatus.UNBOUNDED
        if not point.verdict.hard <= allowed_violation(self._tol):
            self._offer(Outcome.NOTHING, point, point.verdict.hard)
        elif self.stop is not SolverStatus.OPTIMAL:
            self._offer(Outcome.FEASIBLE, point, point.verdict.cost)
        else:
            self._offer(Outcome.OPTIMAL, point, point.verdict.cost)
            guess = guess._replace(state=point.state)
            self.optimum = case, Solved(problem, model, workspace, solution, guess, point.controls)

    def _relax(self, problem: Problem, start: State, settings: SolverSettings) -> bool:
        """Minimise the violations. Returns whether that settled anything."""
        if self.is_over:
            return True
        with self._phases("diagnosis"):
            elastic, stage = Elastic(problem, start), "looking for a point within the limits"
            model = elastic.model
            solution = self._solve(model, model.kkt(), model.start(), settings, stage)
            point = elastic.point(solution)
        hard, allowed = point.verdict.hard, allowed_violation(self._tol)
        if hard <= allowed:
            self._offer(Outcome.FEASIBLE, point, point.verdict.cost)
        elif (
            solution.status is SolverStatus.OPTIMAL
            and hard > CLEAR_VIOLATION
            and elastic.is_confirmed(solution, point)
        ):
            self._offer(Outcome.INFEASIBLE, point, solution.objective)
        else:
            self._offer(Outcome.NOTHING, point, hard)
            return False
        return True

    def _solve(
        self,
        model: Model,
        kkt: KktSystem,
        start: InitialIterate,
        settings: SolverSettings,
        stage: str,
    ) -> NlpSolution:
        def observe(iteration: int, objective: float, violation: float) -> None:
            self._run.report(Progress(stage, self.iterations + iteration))

        # The verifier measures a little differently, so leave it half the tolerance.
        settings = replace(
            settings,
            tol=self._tol,
            feasibility_tol=self._tol / 2,
            deadline=self._run.deadline,
            observe=observe,
        )
        solution = solve(model, kkt, start, settings)
        self.iterations += solution.effort.iterations
        return solution

    def _offer(self, outcome: Outcome, point: Point, badness: float) -> None:
        rank = outcome.value, -badness if np.isfinite(badness) else -np.inf
        if rank > self._rank:
            self._rank, self.outcome, self.point = rank, outcome, point


def _ways(problem: Problem) -> list[SolverSettings]:
    """The settings to try, in order."""
    by_curvature = SolverSettings(convexification="curvature")
    if not len(problem.controls):
        return [SolverSettings(), SolverSettings(barrier="monotone"), by_curvature]
    # Free taps can drive a current around parallel transformers. Where that pays, but symmetry
    # keeps every step from going that way, correcting the inertia for it stalls the method.
    brief = SolverSettings(max_iterations=_SHORT_ATTEMPT)
    return [brief, by_curvature, replace(by_curvature, barrier="monotone")]


def _stored_point(network: Network, otherwise: State) -> State:
    """The case's own point; the method itself moves it inside the bounds."""
    stored = network.stored
    return replace(stored, vm=np.where(stored.vm > 0, stored.vm, otherwise.vm))
