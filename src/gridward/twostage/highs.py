"""The one place that calls HiGHS.

A solve uses one thread and releases the GIL, so threads can each run a `Solver` of their own.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import highspy
import numpy as np
from scipy import sparse

from gridward.arrays import Floats, Ints
from gridward.errors import GridwardError
from gridward.runtime.budget import TimeBudget
from gridward.twostage.program import LinearRows, Program

Status = Literal["optimal", "stopped", "infeasible", "unbounded", "failed"]
Option = bool | int | float | str

# On a small MIP these take longer than the search that they shorten.
NO_HEURISTICS: dict[str, Any] = {
    f"mip_heuristic_run_{name}": False
    for name in ("feasibility_jump", "rens", "rins", "root_reduced_cost")
}

_ModelStatus = highspy.HighsModelStatus
_Event = highspy.cb.HighsCallbackType
_STATUS: dict[Any, Status] = {
    _ModelStatus.kOptimal: "optimal",
    _ModelStatus.kInfeasible: "infeasible",
    _ModelStatus.kUnbounded: "unbounded",
    _ModelStatus.kTimeLimit: "stopped",
    _ModelStatus.kInterrupt: "stopped",
    _ModelStatus.kIterationLimit: "stopped",
    _ModelStatus.kSolutionLimit: "stopped",
    _ModelStatus.kObjectiveTarget: "stopped",
}
_LP_POLLS = (_Event.kCallbackSimplexInterrupt, _Event.kCallbackIpmInterrupt)
# A poll takes the GIL at every pivot. An LP with fewer entries ends soon enough without any.
_POLLED_ENTRIES = 50_000


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of one solve by HiGHS."""

    status: Status  # a MIP is "optimal" once it is within the gap that was asked for
    z: Floats | None = None  # the best feasible point, also of a MIP that was stopped
    objective: float = math.inf
    bound: float = -math.inf  # valid whatever the status; +∞ where infeasible
    row_duals: Floats | None = None  # of an optimal LP: ∂objective / ∂(the row's active side)
    reduced_costs: Floats | None = None  # likewise for the bounds of columns


class Solver:
    """A program held by HiGHS. An LP that is changed starts again from its last basis."""

    _highs: Any  # its stubs lack several methods

    def __init__(
        self,
        program: Program,
        options: Mapping[str, Option] | None = None,
        *,
        relaxed: bool = False,
    ) -> None:
        """`relaxed` drops integrality. `options` are HiGHS's own."""
        self._highs = highspy._core._Highs()
        self.is_mip = bool(program.integer.any()) and not relaxed
        self.set_options(output_flag=False, threads=1, **(options or {}))
        rows, matrix = program.rows, _canonical(program.rows)
        _checked(
            self._highs.passModel(
                len(program),
                len(rows),
                matrix.nnz,
                int(highspy.MatrixFormat.kRowwise),
                int(highspy.ObjSense.kMinimize),
                program.offset,
                program.cost,
                program.lower,
                program.upper,
                rows.lower,
                rows.upper,
                matrix.indptr,
                matrix.indices,
                matrix.data,
                (program.integer & self.is_mip).astype(np.int32),
            )
        )

    def set_options(self, **options: Option) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)  # one that this release lacks is skipped

    def add_rows(self, rows: LinearRows) -> None:
        """Append rows. Their matrix may be narrower than the program."""
        matrix = _canonical(rows)
        _checked(
            self._highs.addRows(
                len(rows),
                rows.lower,
                rows.upper,
                matrix.nnz,
                matrix.indptr[:-1],
                matrix.indices,
                matrix.data,
            )
        )

    def delete_rows(self, rows: Ints) -> None:
        _checked(self._highs.deleteRows(len(rows), rows))

    def set_cost(self, columns: Ints, cost: Floats) -> None:
        _checked(self._highs.changeColsCost(len(columns), columns, cost))

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        _checked(self._highs.changeColsBounds(len(columns), columns, lower, upper))

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        _checked(self._highs.changeRowsBounds(len(rows), rows, lower, upper))

    def solve(
        self,
        budget: TimeBudget,
        *,
        gap: float = 0.0,
        absolute_gap: float = 1e-6,
        start: Floats | None = None,
        on_point: Callable[[Floats, float], object] | None = None,
        should_stop: Callable[[float, float], bool] | None = None,
    ) -> Solution:
        """Solve until `budget` is spent. The other arguments are for a MIP.

        `start` is a point to begin with; HiGHS fills in the columns where it is NaN.
        `on_point(z, objective)` hears of each better point.
        `should_stop(objective, bound)` is asked often, and ends the solve by returning True.
        """
        if budget.is_spent:
            return Solution("stopped")
        highs = self._highs
        raised: list[BaseException] = []

        def listen(event: Any, state: Any, reply: Any) -> None:
            try:
                if event == _Event.kCallbackMipImprovingSolution and on_point is not None:
                    on_point(np.array(state.mip_solution), state.objective_function_value)
                    return
                done = budget.is_spent or bool(raised)
                if should_stop is not None and self.is_mip:
                    done = done or should_stop(state.mip_primal_bound, state.mip_dual_bound)
                reply.user_interrupt = done
            except BaseException as error:  # it must not unwind through HiGHS
                raised.append(error)

        # The simplex solver keeps a copy of its callback for good. `listen` refers to this object,
        # and Python cannot collect a cycle that runs through C++, so HiGHS gets only this list.
        listeners = [listen]
        highs.setCallback(partial(_relay, listeners), None)
        if self.is_mip:
            self.set_options(mip_rel_gap=gap, mip_abs_gap=absolute_gap)
            highs.startCallback(_Event.kCallbackMipInterrupt)
            if on_point is not None:
                highs.startCallback(_Event.kCallbackMipImprovingSolution)
            if start is not None:
                given = np.flatnonzero(~np.isnan(start))
                highs.setSolution(len(given), given, start[given])
        elif highs.getNumNz() > _POLLED_ENTRIES:
            for event in _LP_POLLS:
                highs.startCallback(event)
        try:
            with budget.defer_interrupts():
                status = self._run_with_retry(budget)
                if is_undecided := status == _ModelStatus.kUnboundedOrInfeasible:
                    on_point = should_stop = (
                        None  # points and bounds without costs would mislead them
                    )
                    status = self._without_costs(budget)
        finally:
            highs.setCallback(None, None)
            listeners.clear()
        if raised:
            raise raised[0]
        if is_undecided and status != _ModelStatus.kInfeasible:
            return Solution(
                "unbounded" if status == _ModelStatus.kOptimal else _STATUS.get(status, "failed")
            )
        return self._solution(_STATUS.get(status, "failed"))

    def dual_ray(self) -> Floats | None:
        """After an infeasible LP: multipliers of the rows that prove it.

        A positive one goes with its row's lower side and a negative one with the upper, and
        no z within its bounds has ray · matrix · z ≥ ray · sides.
        """
        _, found, ray = self._highs.getDualRay()
        return np.array(ray) if found else None

    def primal_ray(self) -> Floats | None:
        """After an unbounded LP: a direction in which the objective falls without end."""
        _, found, ray = self._highs.getPrimalRay()
        return np.array(ray) if found else None

    def _run_with_retry(self, budget: TimeBudget) -> Any:
        status = self._run(budget)
        if status not in _STATUS and status != _ModelStatus.kUnboundedOrInfeasible:
            # A stale basis can defeat the simplex method.
            self._highs.clearSolver()
            status = self._run(budget)
        return status

    def _without_costs(self, budget: TimeBudget) -> Any:
        """Solve with a zero objective, which tells an infeasible program from an unbounded one."""
        columns = np.arange(self._highs.getNumCol())
        cost = np.array(self._highs.getLp().col_cost_)
        self.set_cost(columns, np.zeros(len(columns)))
        status = self._run(budget)
        self.set_cost(columns, cost)
        return status

    def _run(self, budget: TimeBudget) -> Any:
        # An LP's limit is on the time of all its solves together.
        spent = 0.0 if self.is_mip else self._highs.getRunTime()
        self.set_options(time_limit=spent + budget.seconds_left)
        # HiGHS keeps a pool of threads for each calling thread, and refuses a solve that asks for
        # another size. So drop any pool before this solve and after it; the next makes its own.
        self._highs.resetGlobalScheduler(True)
        try:
            self._highs.run()
        finally:
            self._highs.resetGlobalScheduler(True)
        return self._highs.getModelStatus()

    def _solution(self, status: Status) -> Solution:
        if status == "infeasible":
            return Solution(status, bound=math.inf)
        if status in ("unbounded", "failed") or (status == "stopped" and not self.is_mip):
            return Solution(status)
        info, found = self._highs.getInfo(), self._highs.getSolution()
        z, objective = np.array(found.col_value), info.objective_function_value
        if not self.is_mip:
            row_duals, reduced_costs = np.array(found.row_dual), np.array(found.col_dual)
            return Solution(status, z, objective, objective, row_duals, reduced_costs)
        bound = info.mip_dual_bound if info.valid and info.mip_node_count >= 0 else -math.inf
        if info.primal_solution_status != int(highspy.SolutionStatus.kSolutionStatusFeasible):
            return Solution("stopped" if status == "stopped" else "failed", bound=bound)
        return Solution(status, z, objective, min(bound, objective))


def _relay(
    listeners: Sequence[Callable[[Any, Any, Any], None]],
    event: Any,
    _message: str,
    state: Any,
    reply: Any,
    _user_data: None,
) -> None:
    """HiGHS's callback, which passes each event on."""
    for listener in listeners:
        listener(event, state, reply)


def _canonical(rows: LinearRows) -> sparse.csr_array:
    """The matrix with repeated entries summed, since HiGHS refuses those."""
    matrix = sparse.csr_array(rows.matrix, dtype=np.float64)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _checked(status: Any) -> None:
    if status == highspy.HighsStatus.kError:
        raise GridwardError("HiGHS refuses the model: a coefficient or bound is out of its range")
