"""The sequence of solves by which `opf` reaches an optimum, or shows that there is none.

The interior-point method may fail on a problem that has a solution. So a failure is followed by
other solver settings and other starting points, and by the elastic problem, which either finds a
feasible point or names the limits that cannot be met.
"""

import enum
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.dc_case import DcCase
from gridward.ac.model.first_guess import InitialGuess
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
from gridward.runtime.incumbent import Incumbent
from gridward.runtime.run import Progress, Run
from gridward.studies.opf.elastic import ElasticProblem
from gridward.studies.opf.problem import OpfProblem, VerifiedPoint
from gridward.studies.opf.warm_start import OpfOptimum, ReusableKkt, kkt_for

# The iterations allowed to a solve that is only worth while if it is quick.
_SHORT_SOLVE = 80
# A least violation below this is too near the tolerance to show that a case is infeasible.
CLEAR_VIOLATION = 10 * allowed_violation(0.0)


class SolutionStatus(enum.IntEnum):
    """What the verifier and the solver together have shown of a point, from worst to best."""

    UNKNOWN = enum.auto()  # it breaks limits, and shows nothing
    INFEASIBLE = enum.auto()  # it breaks limits, and no point nearby breaks them less
    FEASIBLE = enum.auto()
    OPTIMAL = enum.auto()


class OpfModel(NamedTuple):
    """An OPF as a model that is ready to solve, and the guess that it starts from."""

    problem: OpfProblem
    case: BaseCase | DcCase
    guess: InitialGuess


class _RankedPoint(NamedTuple):
    status: SolutionStatus
    point: VerifiedPoint
    objective: float  # the cost of a feasible point, and the violation of any other


class OpfSearch:
    """Solves an OPF in one way after another, and keeps the best point as its incumbent."""

    def __init__(self, run: Run, tol: float, phases: Phases, kkt: ReusableKkt | None) -> None:
        self._run, self._tol, self._phases, self._kkt = run, tol, phases, kkt
        self._incumbent = Incumbent[_RankedPoint](
            objective=lambda found: found.objective,
            rank=lambda found: (-found.status, found.objective),
        )
        self._seems_infeasible, self.iterations = False, 0
        self.optimum: OpfOptimum | None = None
        self.solver_status: SolverStatus | None = None  # of the latest solve for the least cost

    @property
    def point(self) -> VerifiedPoint | None:
        """The best point so far."""
        return None if self._incumbent.best is None else self._incumbent.best.point

    @property
    def status(self) -> SolutionStatus:
        """What has been shown of that point."""
        best = self._incumbent.best
        return SolutionStatus.UNKNOWN if best is None else best.status

    @property
    def is_over(self) -> bool:
        """Whether there is an optimum, or some point to report and no time for a better one."""
        out_of_time = self.point is not None and self._run.budget.is_spent
        return self.status is SolutionStatus.OPTIMAL or out_of_time

    def build(self, problem: OpfProblem, guess: InitialGuess) -> OpfModel:
        """The model of `problem` that starts from `guess`."""
        with self._phases("model"):
            return OpfModel(problem, problem.add_to(Model(), guess), guess)

    def solve_warm(self, built: OpfModel, start: InitialIterate) -> None:
        """One short solve from an earlier optimum's variables and multipliers."""
        # With controls, go straight to the curvature test: it cannot stall as inertia correction
        # can, and next to an optimum there is no saddle point for it to stop at.
        usual = _settings_to_try(built.problem)[1 if len(built.problem.controls) else 0]
        self._minimise_cost(built, replace(usual, max_iterations=_SHORT_SOLVE), start)

    def solve_cold(self, problem: OpfProblem) -> None:
        """Try everything, until there is an optimum, a verdict of infeasibility or no time."""
        if self.is_over:
            return
        with self._phases("model"):
            guess = problem.cold_start()
        cold, all_settings = self.build(problem, guess), _settings_to_try(problem)
        untried = list(all_settings)
        # Once the limits seem to be at fault, the elastic problem is a better use of time than
        # other settings are.
        self._seems_infeasible = False
        while untried and not self._seems_infeasible:
            self._minimise_cost(cold, untried.pop(0))
        if self.is_over:
            return

        stored = guess._replace(state=_stored_point(problem.network, guess.state))
        # Infeasibility is a local verdict, so it stands only if a second start agrees.
        for start in (guess, stored):
            for settings in all_settings:
                if self.status is SolutionStatus.FEASIBLE:
                    break
                if self._minimise_violation(problem, start.state, settings):
                    break
        if self.status is SolutionStatus.INFEASIBLE:
            return
        if self.status is SolutionStatus.FEASIBLE and self.point is not None:
            feasible = InitialGuess(self.point.state, guess.price)
            # Limits that were so hard to meet may leave no interior, which the method needs.
            widened = replace(all_settings[1], row_relaxation=self._tol / 10)
            self._minimise_cost(self.build(problem, feasible), widened)
        for settings in untried:
            self._minimise_cost(cold, settings)
        if not self.is_over:
            self._minimise_cost(self.build(problem, stored), all_settings[1])

    def _minimise_cost(
        self, built: OpfModel, settings: SolverSettings, start: InitialIterate | None = None
    ) -> None:
        if self.is_over:
            return
        problem, case, guess = built
        model = case.model
        if problem.dc:  # its limits are linear, so a stall is better left to the elastic problem
            settings = replace(settings, restoration=False)
        with self._phases("optimisation"), kkt_for(model, self._kkt) as reusable:
            reusable.kkt.use_workers(self._run.workers)
            solution = self._solve(model, reusable.kkt, start or model.start(), settings, "solving")
        self._kkt, self.solver_status = reusable, solution.status
        self._seems_infeasible = solution.violation > self._tol and (
            problem.dc or solution.effort.restorations > 0
        )
        with self._phases("verification"):
            point = problem.point(case, solution.x)
        if solution.status is SolverStatus.OPTIMAL and runs_away(problem.network, point.state):
            self.solver_status = SolverStatus.UNBOUNDED
        if not point.verdict.hard <= allowed_violation(self._tol):
            self._offer(SolutionStatus.UNKNOWN, point, point.verdict.hard)
        elif self.solver_status is not SolverStatus.OPTIMAL:
            self._offer(SolutionStatus.FEASIBLE, point, point.verdict.cost)
        else:
            self._offer(SolutionStatus.OPTIMAL, point, point.verdict.cost)
            optimal = guess._replace(state=point.state)
            self.optimum = OpfOptimum(problem, case, reusable, solution, optimal)

    def _minimise_violation(
        self, problem: OpfProblem, start: State, settings: SolverSettings
    ) -> bool:
        """Solve the elastic problem. Returns False if other settings are worth trying on it."""
        if self.is_over:
            return True
        with self._phases("diagnosis"):
            elastic = ElasticProblem(problem, start)
            model, stage = elastic.model, "looking for a point within the limits"
            solution = self._solve(model, model.kkt(), model.start(), settings, stage)
            point = elastic.point(solution)
        violation = point.verdict.hard
        if violation <= allowed_violation(self._tol):
            self._offer(SolutionStatus.FEASIBLE, point, point.verdict.cost)
        elif (
            solution.status is SolverStatus.OPTIMAL
            and violation > CLEAR_VIOLATION
            and elastic.is_confirmed(solution, point)
        ):
            self._offer(SolutionStatus.INFEASIBLE, point, solution.objective)
        else:
            self._offer(SolutionStatus.UNKNOWN, point, violation)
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
            budget=self._run.budget,
            observe=observe,
        )
        solution = solve(model, kkt, start, settings)
        self.iterations += solution.effort.iterations
        return solution

    def _offer(self, status: SolutionStatus, point: VerifiedPoint, objective: float) -> None:
        finite = objective if np.isfinite(objective) else np.inf
        self._incumbent.offer(_RankedPoint(status, point, finite))


def _settings_to_try(problem: OpfProblem) -> list[SolverSettings]:
    """The solver's settings, in the order in which they are tried."""
    by_curvature = SolverSettings(convexification="curvature")
    if not len(problem.controls):
        return [SolverSettings(), SolverSettings(barrier="monotone"), by_curvature]
    # Free taps can drive a current around parallel transformers. Where that would pay, equal taps
    # are a saddle point that symmetry keeps the steps on, and inertia correction stalls there. The
    # curvature test does not, so the usual settings get only a short try.
    brief = SolverSettings(max_iterations=_SHORT_SOLVE)
    return [brief, by_curvature, replace(by_curvature, barrier="monotone")]


def _stored_point(network: Network, otherwise: State) -> State:
    """The case's own point; the method itself moves it inside the bounds."""
    stored = network.stored
    return replace(stored, vm=np.where(stored.vm > 0, stored.vm, otherwise.vm))
