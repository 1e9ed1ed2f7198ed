"""The `smip` command: runs the methods, and reports the best verified point."""

import math
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np

from gridward import clock
from gridward.grid.wording import listing
from gridward.results.compare import ROUNDING
from gridward.results.table import Table
from gridward.results.types import Status
from gridward.runtime.budget import TimeBudget
from gridward.runtime.checkpoint import Arrays, Checkpoint, Fingerprint
from gridward.runtime.incumbent import Incumbent
from gridward.runtime.run import Progress, Run
from gridward.studies.smip.result import SmipResult
from gridward.studies.smip.tables import point_tables
from gridward.twostage.dual import dual
from gridward.twostage.extensive import extensive, polished
from gridward.twostage.feasibility_benders import benders
from gridward.twostage.mip_run import MipRun
from gridward.twostage.named import NamedProblem
from gridward.twostage.problem import MipAnswer, TwoStagePoint, relative_gap
from gridward.twostage.scaling import MipSolver, ProblemScaling
from gridward.verify.smip import TOLERANCE, SmipVerdict, check_point

_METHODS: dict[str, MipSolver] = {
    "extensive": extensive,
    "benders": benders,
    "dual": dual,
    "dual-sync": partial(dual, synchronous=True),
}
# With so few scenarios, or with no integer variables in them, `auto` gives HiGHS the whole problem.
_FEW_SCENARIOS = 10
# Otherwise it gets a short probe, and `dual` follows only if that leaves a gap above this.
_NEAR = 0.02
_POLISHING_S = 2.0  # granted after the time limit to a point that the verifier refuses


def run_smip(
    named: NamedProblem,
    run: Run,
    method: str,
    gap: float,
    checkpoint: Checkpoint,
    *,
    probe_seconds: float = 2.5,
) -> SmipResult:
    """Solve the problem to this relative gap, and return the best point that is verified.

    `auto` gives the extensive form `probe_seconds` before it turns to dual decomposition.
    """
    study = _SmipStudy(named, run, gap, checkpoint)
    problem = named.problem
    if method != "auto":
        study.run(method)
    elif len(problem.scenarios) > _FEW_SCENARIOS and problem.scenarios[0].program().integer.any():
        study.run("extensive", min(probe_seconds, run.budget.seconds_left / 10))
        if study.gap > _NEAR:
            study.run("dual", 0.7 * run.budget.seconds_left)
        study.run("extensive")  # only branching closes a duality gap
    else:
        study.run("extensive")
    return study.result()


class _SmipStudy:
    """One run: a sequence of methods, each of which starts from the answer of the last."""

    def __init__(self, named: NamedProblem, run: Run, gap: float, checkpoint: Checkpoint) -> None:
        self._named, self._run, self._gap, self._checkpoint = named, run, gap, checkpoint
        self._budget, self._phases = run.budget, clock.Phases()
        checkpoint.identify([Fingerprint("digest", named.digest, "is a checkpoint of other files")])
        self._answer = checkpoint.read(self._unpacked) or MipAnswer()
        self._scaling = ProblemScaling(named.problem)
        self._methods: list[str] = []
        self._progress = Incumbent[float](float)  # of all the methods, for the history
        self._iterations = 0
        self._statistics: dict[str, float] = {}

    @property
    def gap(self) -> float:
        return self._answer.gap

    @property
    def _is_open(self) -> bool:
        answer = self._answer
        return not (answer.infeasible or answer.unbounded or answer.gap <= self._gap + ROUNDING)

    def run(self, method: str, seconds: float = math.inf, **options: float) -> None:
        """Go on from the best so far, for at most so long."""
        if self._methods and (self._budget.is_spent or not self._is_open):
            return
        self._methods.append(method)
        problem = self._named.problem
        budget = self._budget.within(seconds)
        mip_run = MipRun(self._gap, budget, self._run.scheduler, self._note)
        with self._phases(method):
            self._answer = answer = self._scaling.solve(
                _METHODS[method], mip_run, self._answer, options
            )
            self._iterations += answer.iterations
            self._statistics |= answer.figures
            if method.startswith("dual") and self._is_open and not problem.first.integer.all():
                self._polish(self._budget)

    def _polish(self, budget: TimeBudget, *, at_any_cost: bool = False) -> None:
        """Optimise the point's continuous variables. Keep that if it is cheaper, or
        `at_any_cost`.
        """
        if (point := self._answer.point) is None or budget.is_spent:
            return
        with budget.catch_interrupts():
            scaling = self._scaling
            better = polished(scaling.problem, scaling.to_scaled(point), budget)
            better = better and scaling.to_original(better)
            if at_any_cost or (better is not None and better.objective < point.objective):
                self._answer = replace(self._answer, point=better)
                self._note(self._answer)

    def _note(self, answer: MipAnswer) -> None:
        self._progress.replace(answer.objective)
        self._progress.raise_bound(answer.bound)
        stage, sign = self._methods[-1], self._named.sign
        if math.isfinite(answer.gap):
            stage += f", gap {answer.gap:.2%}"
        best = None if answer.point is None else sign * answer.objective
        self._run.report(Progress(stage, objective=best))
        if answer.point is not None:
            self._checkpoint.write(partial(self._packed, answer.point, answer.bound))

    def _packed(self, point: TwoStagePoint, bound: float) -> Arrays:
        return {"x": point.x, "y": np.array(point.y), "bound": bound}

    def _unpacked(self, arrays: Arrays) -> MipAnswer:
        named = self._named
        x = arrays["x"].astype(float).reshape(len(named.first.columns))
        y = list(arrays["y"].astype(float).reshape(-1, len(named.second.columns)))
        objective = named.sign * check_point(named, x, y).objective
        return MipAnswer(TwoStagePoint(x, y, objective), min(float(arrays["bound"]), objective))

    def _verdict(self) -> SmipVerdict | None:
        """The verifier's verdict on the point. One that it rejects is repaired, or else dropped."""

        def verified() -> SmipVerdict | None:
            point = self._answer.point
            with self._phases("verification"):
                return None if point is None else check_point(self._named, point.x, point.y)

        if (verdict := verified()) is None or not verdict.problems:
            return verdict
        # HiGHS accepts 1e-6 as an integer 0, and a large coefficient turns that into a violation.
        self._polish(
            TimeBudget().within(max(self._budget.seconds_left, _POLISHING_S)), at_any_cost=True
        )
        self.run("extensive", mip_feasibility_tolerance=1e-9)
        if (verdict := verified()) is None or not verdict.problems:
            return verdict
        self._answer = replace(self._answer, point=None)
        return None

    def result(self) -> SmipResult:
        verdict = None if self._answer.unbounded else self._verdict()
        named, answer, sign = self._named, self._answer, self._named.sign
        tables: dict[str, Table] = {}
        objective, bound = math.nan, answer.bound
        if verdict is not None and answer.point is not None:
            tables = point_tables(named, answer.point.x, np.array(answer.point.y), verdict)
            objective, bound = verdict.objective, min(bound, sign * verdict.objective)
            self._checkpoint.write(partial(self._packed, answer.point, bound), urgent=True)
        gap = relative_gap(sign * objective, bound)
        status: Status = "solved" if gap <= self._gap + ROUNDING else "feasible"
        if verdict is None:
            status = "infeasible" if answer.infeasible else "failed"
        has_ended = status in ("solved", "infeasible") or answer.unbounded
        has_ended |= bool(answer.figures.get("converged"))
        active = [named.problem.scenarios[s].name for s in answer.active]
        warnings = *named.warnings, *self._checkpoint.warnings, *self._budget.warnings
        return SmipResult(
            case=named.name,
            status=status,
            stop_reason=self._budget.stop_reason(has_ended),
            warnings=(*warnings, *self._scaling_warnings(), *self._explanations(status, active)),
            tol=TOLERANCE,
            max_violation=math.nan if verdict is None else verdict.max_violation,
            timings=self._phases.seconds,
            objective=objective,
            bound=sign * bound if math.isfinite(bound) else math.nan,
            gap=gap if math.isfinite(gap) else math.nan,
            target_gap=self._gap,
            first_stage_cost=math.nan if verdict is None else verdict.first_cost,
            maximise=sign < 0,
            method="+".join(name for name, _ in groupby(self._methods)),
            iterations=self._iterations,
            scenarios=len(named.problem.scenarios),
            active=tuple(active),
            history=tuple(
                (t, sign * upper, sign * lower) for t, upper, lower in self._progress.history
            ),
            statistics=self._statistics,
            _tables=tables,
        )

    def _scaling_warnings(self) -> list[str]:
        names = [*self._named.first.columns, *self._named.second.columns]
        if not (lost := [names[at] for at in self._scaling.lost_columns]):
            return []
        return [
            f"coefficients of {listing(lost)} are below 1e-12 even after scaling, and HiGHS takes "
            "them for 0; a bound, or infeasibility, is proved only for the problem without them"
        ]

    def _explanations(self, status: Status, active: list[str]) -> list[str]:
        if self._answer.unbounded:
            return ["there is no finite optimum: the LP relaxation is unbounded"]
        if status == "infeasible":
            refusing = f"; those that were infeasible at one: {listing(active)}" if active else ""
            return [f"no first stage is feasible in every scenario{refusing}"]
        if status != "solved" and self._answer.figures.get("converged"):
            return ["the Lagrangian bound can rise no further; extensive or auto may close the gap"]
        return ["stopped before a feasible point was found"] if status == "failed" else []
