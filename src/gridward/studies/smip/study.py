"""The `smip` command: runs the methods, and reports the best verified point."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np

from gridward import clock
from gridward.grid.wording import listing
from gridward.results.compare import ROUNDING
from gridward.results.smip import SmipResult
from gridward.results.table import Table
from gridward.results.types import Status
from gridward.runtime.checkpoint import Arrays, Checkpoint
from gridward.runtime.run import Progress, Run
from gridward.studies.smip.tables import point_tables
from gridward.twostage.benders import benders
from gridward.twostage.dual import dual
from gridward.twostage.extensive import extensive, settled
from gridward.twostage.named import NamedProblem
from gridward.twostage.problem import Answer, Point, TwoStage, relative_gap
from gridward.twostage.search import Search
from gridward.twostage.stop import Stop
from gridward.verify.smip import TOLERANCE, SmipVerdict, check_point

_METHODS: dict[str, Callable[[TwoStage, Search, Answer], Answer]] = {
    "extensive": extensive,
    "benders": benders,
    "dual": dual,
    "dual-sync": partial(dual, synchronous=True),
}
# With so few scenarios, or with no whole numbers in them, `auto` gives HiGHS the whole problem.
_FEW_SCENARIOS = 10
# Otherwise HiGHS gets this long to come this near. Where it does, its own cuts do well enough.
_PROBE_S, _NEAR = 2.5, 0.02
_SETTLING_S = 2.0  # granted after the time limit to a point that the verifier refuses


def run_smip(
    named: NamedProblem, run: Run, method: str, gap: float, checkpoint: Checkpoint
) -> SmipResult:
    study = _Study(named, run, gap, checkpoint)
    problem = named.problem
    if method != "auto":
        study.run(method)
    elif len(problem.scenarios) > _FEW_SCENARIOS and problem.scenarios[0].program().integer.any():
        study.run("extensive", min(_PROBE_S, run.seconds_left / 10))
        if study.gap > _NEAR:
            study.run("dual", 0.7 * run.seconds_left)
        study.run("extensive")  # only branching closes a duality gap
    else:
        study.run("extensive")
    return study.result()


class _Study:
    def __init__(self, named: NamedProblem, run: Run, gap: float, checkpoint: Checkpoint) -> None:
        self._named, self._run, self._gap, self._checkpoint = named, run, gap, checkpoint
        self._stop, self._began, self._phases = Stop(run.deadline), clock.now(), clock.Phases()
        self._answer = checkpoint.read(self._unpacked) or Answer()
        self._methods: list[str] = []
        self._history: list[tuple[float, float, float]] = []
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
        if self._methods and (self._stop.due or not self._is_open):
            return
        self._methods.append(method)
        problem = replace(self._named.problem, options=options)
        stop = self._stop.within(seconds)
        search = Search(self._gap, stop, self._run.scheduler, self._note)
        with self._phases(method):
            self._answer = answer = _METHODS[method](problem, search, self._answer)
            self._iterations += answer.iterations
            self._statistics |= answer.figures
            if method.startswith("dual") and self._is_open and not problem.first.integer.all():
                self._settle(self._stop)

    def _settle(self, stop: Stop, *, at_any_cost: bool = False) -> None:
        if (point := self._answer.point) is None or stop.due:
            return
        with stop.on_interrupt():
            better = settled(self._named.problem, point, stop)
            if at_any_cost or (better is not None and better.objective < point.objective):
                self._answer = replace(self._answer, point=better)
                self._note(self._answer)

    def _note(self, answer: Answer) -> None:
        sign, row = self._named.sign, (clock.now() - self._began, answer.objective, answer.bound)
        # HiGHS raises its bound thousands of times.
        if len(self._history) > 1 and row[0] < 1.01 * self._history[-2][0] + 0.01:
            self._history.pop()
        self._history.append(row)
        stage = self._methods[-1]
        if math.isfinite(answer.gap):
            stage += f", gap {answer.gap:.2%}"
        best = None if answer.point is None else sign * answer.objective
        self._run.report(Progress(stage, objective=best))
        if answer.point is not None:
            self._checkpoint.write(partial(self._packed, answer.point, answer.bound))

    def _packed(self, point: Point, bound: float) -> Arrays:
        return {"digest": self._named.digest, "x": point.x, "y": np.array(point.y), "bound": bound}

    def _unpacked(self, arrays: Arrays) -> Answer:
        named = self._named
        if str(arrays["digest"]) != named.digest:
            raise self._checkpoint.refusal("is a checkpoint of other files")
        x = arrays["x"].astype(float).reshape(len(named.first.columns))
        y = list(arrays["y"].astype(float).reshape(-1, len(named.second.columns)))
        objective = named.sign * check_point(named, x, y).objective
        return Answer(Point(x, y, objective), min(float(arrays["bound"]), objective))

    def _verdict(self) -> SmipVerdict | None:
        """Of a point that holds. One that does not is mended, or else dropped."""

        def judged() -> SmipVerdict | None:
            point = self._answer.point
            with self._phases("verification"):
                return None if point is None else check_point(self._named, point.x, point.y)

        if (verdict := judged()) is None or not verdict.problems:
            return verdict
        # HiGHS takes 1e-6 for zero, which a large coefficient turns into a free lunch.
        self._settle(Stop().within(max(self._stop.seconds_left, _SETTLING_S)), at_any_cost=True)
        self.run("extensive", mip_feasibility_tolerance=1e-9)
        if (verdict := judged()) is None or not verdict.problems:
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
        warnings = *named.warnings, *self._checkpoint.warnings, *self._stop.warnings
        return SmipResult(
            case=named.name,
            status=status,
            stop_reason=self._stop.reason(has_ended),
            warnings=(*warnings, *self._why(status, active)),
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
            history=tuple((t, sign * upper, sign * lower) for t, upper, lower in self._history),
            statistics=self._statistics,
            _tables=tables,
        )

    def _why(self, status: Status, active: list[str]) -> list[str]:
        if self._answer.unbounded:
            return ["there is no finite optimum: the LP relaxation is unbounded"]
        if status == "infeasible":
            refusing = f"; those that refused one: {listing(active)}" if active else ""
            return [f"no first stage is feasible in every scenario{refusing}"]
        if status != "solved" and self._answer.figures.get("converged"):
            return ["the Lagrangian bound can rise no further; extensive or auto may close the gap"]
        return ["stopped before a feasible point was found"] if status == "failed" else []
