"""A base point under the competition's rules, with the best valid state of each contingency.

Each contingency gets a power flow, which a cheap repair makes valid. Those with the largest
penalties then get their recourse problem solved.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import TypeVar

import numpy as np

from gridward import interrupts
from gridward.ac.flow import Excursions, FlowStatus
from gridward.arrays import Bools, Floats, Ints
from gridward.contingency.evaluator import (
    HARMLESS,
    ContingencyEvaluator,
    RecourseEffort,
    RecourseRequest,
    RecourseResult,
    ScreenedStates,
)
from gridward.contingency.linear_steps import LinearStepsStart
from gridward.contingency.problem import ScopfProblem
from gridward.contingency.recourse_queue import RecourseQueue
from gridward.grid.compressed_state import CompressedState, FullState
from gridward.grid.state import State
from gridward.limits import LimitId
from gridward.parallel.context import Shared
from gridward.runtime.batches import in_batches
from gridward.runtime.budget import TimeBudget
from gridward.runtime.run import Progress
from gridward.studies.scopf.candidate import Candidate
from gridward.studies.scopf.master import MasterSolution
from gridward.verify import Kind, Verdict, Verdicts, Violations

Value = TypeVar("Value")

# Whether optimising still pays is judged by the best gain among the last so many contingencies.
# Each is expected to lose at least the second share of its penalty.
_WINDOW, _LEAST_SHARE = 8, 0.05
# All the contingencies that are left must promise a least gain, and each this share of it.
_OWN_SHARE = 0.05
# Warm starts are kept for this many buses in all, at 20 bytes each.
_REMEMBERED_BUSES = 1e7
# A small recourse problem is mostly Python. Each further thread needs this many buses to gain more
# than it loses by waiting for the GIL.
_BUSES_PER_THREAD = 700


@dataclass(eq=False)
class RecourseMemory:
    """What the recourse problems of one candidate pass on to those of the next."""

    warm_starts: dict[int, LinearStepsStart] = field(default_factory=dict)  # oldest first
    worst_limits: list[LimitId] = field(default_factory=list)  # of the points so far
    solves: int = 0


class GoCandidate(Candidate):
    """A base point with a valid state of each screened contingency, which only ever improves."""

    def __init__(
        self, problem: ScopfProblem, dispatch: MasterSolution, memory: RecourseMemory
    ) -> None:
        super().__init__(problem, dispatch)
        self._memory = memory
        self._causes: list[Violations] = []
        self._evaluator = ContingencyEvaluator(problem, self.base)
        # The same evaluator, as an argument of tasks on other workers.
        self.evaluator = Shared(
            ContingencyEvaluator, problem.shared, self.base, here=self._evaluator
        )
        self._queue = RecourseQueue(problem, self.evaluator)
        count = len(problem.contingency_set)
        self._penalty = np.zeros(count)
        self.status = np.zeros(count, np.int64)
        self.is_optimised = np.zeros(count, bool)  # by linear steps, at least
        self.entries: dict[int, CompressedState | FullState] = {}
        self._failed: set[int] = set()  # those whose optimisation did not converge
        self._is_exact = np.zeros(count, bool)  # its recourse problem has been solved
        self._verdicts: list[Verdicts] = []
        self._excursions: list[Excursions] = []

    def merit(self, among: Ints | None = None) -> float:
        penalty = self.penalty if among is None else self.penalty[among]
        return self.base_objective + self.problem.pricing.contingency_weight * float(penalty.sum())

    @property
    def objective(self) -> float:
        return self.merit()

    @property
    def rank(self) -> tuple[int, int, float]:
        return 0, 0, self.objective

    @property
    def penalty(self) -> Floats:
        return self._penalty

    @property
    def violations(self) -> Violations:
        return self.verdicts.violations

    @property
    def recourse_failures(self) -> int:
        return len(self._failed)

    @property
    def is_unchanged(self) -> Bools:
        """By contingency: its state is still the base state, with slacks for all that is lost."""
        return (self.status == FlowStatus.UNCHANGED) & ~self.is_optimised

    @property
    def verdicts(self) -> Verdicts:
        if len(self._verdicts) != 1 or (np.diff(self._verdicts[0].contingency) < 0).any():
            self._verdicts = [Verdicts.join(self._verdicts)]
        return self._verdicts[0]

    @property
    def excursions(self) -> Excursions:
        """The voltages that the power flows took beyond their limits, before the repair."""
        none = Excursions(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        found = Excursions(*map(np.concatenate, zip(none, *self._excursions, strict=True)))
        order = np.argsort(found.contingency, kind="stable")  # not that in which workers finished
        return Excursions._make(column[order] for column in found)

    @property
    def causes(self) -> Violations:
        """For each harmful contingency, the costliest violation of its power flow."""
        found = Violations.join(self._causes)
        found = found.take(np.argsort(found.contingency, kind="stable"))
        return found.take(self.penalty[found.contingency] > HARMLESS)

    def worst_limits(self) -> list[LimitId]:
        """The limits behind the `causes`, the most urgent first."""
        return _ranked_limits(self.causes, self.penalty)

    def screen(self, order: Ints, budget: TimeBudget, progress: Progress) -> None:
        """A power flow and a cheap repair for each of `order`, in that order."""
        run, done, evaluator = self.problem.run, len(self.entries), self._evaluator
        for indices, found in in_batches(
            run,
            self.problem.contingency_set.labels,
            ContingencyEvaluator.screened,
            order,
            evaluator.solver.batch_size,
            self.evaluator,
            kind="power flows",
            budget=budget,
            fallback=evaluator.unchanged,
        ):
            self._record(indices, found)
            done += len(indices)
            run.report(Progress(progress.stage, done, len(self.penalty), progress.objective))

    def settle(self, indices: Ints) -> None:
        """Give these contingencies the base state, with balance slacks for all that is lost.

        It is the last resort, so it relies on no other process.
        """
        problem, evaluator = self.problem, self._evaluator
        done = in_batches(
            problem.run,
            problem.contingency_set.labels,
            evaluator.unchanged,
            indices,
            evaluator.solver.batch_size,
            kind="power flows",
            local=True,
            timeout=np.inf,
        )
        for some, found in done:
            self._record(some, found)

    def optimise(
        self,
        least_gain: float,
        most: int,
        goal: float,
        progress: Progress,
        effort: RecourseEffort = RecourseEffort.LINEAR_STEPS,
    ) -> None:
        """Lower the contingencies' penalties, the largest first, by the means of `effort`.

        It stops when the recent rate of gain, on all the penalty that is left, would lower the
        objective by less than `least_gain`, or not half of the way to `goal`; or after `most`.
        """
        run, weight = self.problem.run, self.problem.pricing.contingency_weight
        exactly = effort > RecourseEffort.LINEAR_STEPS
        harmful = self._harmful(exactly)
        left = weight * np.cumsum(self.penalty[harmful][::-1])[::-1]
        waiting: list[int] = harmful[: max(most, 0)].tolist()
        shares: list[float] = []  # of its penalty, that each has lost so far
        # So many requests are handed out before their results are needed, to keep workers busy.
        asked, ahead = 0, 2 * run.scheduler.size - 1
        useful = 1 + len(self.base.vm) // _BUSES_PER_THREAD
        if useful < run.scheduler.size and not run.scheduler.is_remote:
            ahead = useful

        def pays(i: int) -> bool:
            share = max(shares[-_WINDOW:]) if len(shares) >= _WINDOW else 1.0
            share, needed = max(share, _LEAST_SHARE), max(least_gain, 0.5 * (self.objective - goal))
            own = weight * self.penalty[waiting[i]]
            return share * left[i] >= needed and share * own >= _OWN_SHARE * least_gain

        try:
            for i, k in enumerate(waiting):
                while asked < min(i + ahead, len(waiting)) and pays(asked):
                    self._queue.ask(self._request(waiting[asked], effort))
                    asked += 1
                if not (pays(i) and self._queue.wait_for(k)):
                    return
                before = self.penalty[k]
                self._accept(k, self._queue.take(k))
                self._is_exact[k] = exactly and self.is_optimised[k]
                shares.append(1 - self.penalty[k] / before)
                run.report(Progress(progress.stage, len(shares), len(harmful), progress.objective))
        finally:
            self._queue.pause()

    def optimise_beside(self, solve: Callable[[], Value], at_once: int) -> Value | None:
        """Return `solve()`, while workers go on with the recourse problems of this point."""
        queue, size = self._queue, self.problem.run.scheduler.size
        room = max(int(_REMEMBERED_BUSES / len(self.base.vm)), size) - len(queue)
        waiting = (k for k in self._harmful(exactly=True).tolist() if k not in queue)
        fresh = (self._request(k, RecourseEffort(int(self.is_optimised[k]))) for k in waiting)
        return queue.beside(solve, islice(fresh, max(room, 0)), at_once)

    def accept_spare(self) -> None:
        """Take the results that were found ahead of need."""
        for k in self._queue.answered():
            self._accept(k, self._queue.take(k))

    def adopt(self, k: int, entry: FullState, verdict: Verdict) -> None:
        """Take a state that was optimised elsewhere, if it is valid and better than the known."""
        if not verdict.hard <= self.problem.allowed:
            if (polished := self._evaluator.solver.polish(k, entry.state, entry.delta)) is None:
                return
            _, state, delta = polished
            entry = FullState(state, delta)
            verdict = self.problem.verifier.contingency(
                self.base, self.problem.contingency_set, k, state, delta
            )
            if not verdict.hard <= self.problem.allowed:
                return
        self.is_optimised[k] = self._is_exact[k] = True
        if not self.is_screened[k] or self.penalty[k] > verdict.penalty + self.problem.tol:
            self._verdicts.append(Verdicts.of_one(k, verdict))
            self.entries[k], self.penalty[k], self.is_screened[k] = entry, verdict.penalty, True

    def restore(self, entries: Mapping[int, CompressedState | FullState]) -> None:
        """Take these optimised states of a checkpoint, where they are valid and better."""
        for k, entry in entries.items():
            (known,) = self._evaluator.regenerate({k: entry})
            if known.verdict.hard <= self.problem.allowed:
                self.is_optimised[k] = True
                self._keep_if_better(k, entry, Verdicts.of_one(k, known.verdict))

    def states(self, indices: Ints) -> list[tuple[State, float]]:
        known = self._evaluator.regenerate({k: self.entries[k] for k in indices.tolist()})
        return [(each.state, each.entry.delta) for each in known]

    def _harmful(self, exactly: bool = False) -> Ints:
        """The harmful contingencies that are not yet optimised, or not `exactly`; worst first."""
        is_done = self._is_exact if exactly else self.is_optimised
        waiting = np.flatnonzero((self.penalty > HARMLESS) & ~is_done)
        return waiting[np.argsort(-self.penalty[waiting], kind="stable")]

    def _request(self, k: int, effort: RecourseEffort) -> RecourseRequest:
        warm_start = None if self.is_optimised[k] else self._memory.warm_starts.get(k)
        return RecourseRequest(
            k, self.entries[k], int(self.status[k]), warm_start, effort, float(self.penalty[k])
        )

    @interrupts.held()
    def _accept(self, k: int, found: RecourseResult | None) -> None:
        """Record the result of a recourse problem. With none, the power flow's state stays."""
        converged = found is not None and found.converged
        self._memory.solves += 1
        self.is_optimised[k] |= converged or not self.problem.run.budget.is_spent
        self._failed.discard(k)
        if self.is_optimised[k] and not converged:
            self._failed.add(k)
        if found is not None:
            self._remember(k, found.warm_start)
            self._keep_if_better(k, found.entry, found.verdicts)

    def _keep_if_better(
        self, k: int, entry: CompressedState | FullState, verdicts: Verdicts
    ) -> None:
        if verdicts.penalty[0] < self.penalty[k]:
            self._verdicts.append(verdicts)
            self.entries[k], self.penalty[k] = entry, verdicts.penalty[0]

    def _remember(self, k: int, warm_start: LinearStepsStart) -> None:
        self._memory.warm_starts.pop(k, None)
        self._memory.warm_starts[k] = warm_start
        if len(self._memory.warm_starts) * len(self.base.vm) > _REMEMBERED_BUSES:
            del self._memory.warm_starts[next(iter(self._memory.warm_starts))]

    @interrupts.held()
    def _record(self, indices: Ints, found: ScreenedStates) -> None:
        verdicts, compressed_states, status, excursions = found
        self._verdicts.append(verdicts)
        self._excursions.append(excursions)
        self._causes.append(_costliest(verdicts.violations))
        self.entries.update(zip(indices.tolist(), compressed_states, strict=True))
        self.status[indices] = status
        self.penalty[verdicts.contingency], self.is_screened[indices] = verdicts.penalty, True


def _costliest(found: Violations) -> Violations:
    """The costliest violation of each contingency. Its real mismatches count as one sum."""
    is_real = found.kind == Kind.P_MISMATCH
    total = np.bincount(found.contingency, found.amount * is_real)[found.contingency]
    found = replace(found, amount=np.where(is_real, total, found.amount))
    found = found.take(np.lexsort((-found.price, found.contingency)))
    return found.take(np.unique(found.contingency, return_index=True)[1])


def _ranked_limits(found: Violations, penalty: Floats) -> list[LimitId]:
    """The limit behind each of these violations of a power flow, by falling urgency.

    Curing the worst outage for an element often cures the others, so those count for less.
    """
    element = np.where(found.kind == Kind.P_MISMATCH, 0, found.element)
    cause, penalty = element * len(Kind) + found.kind, penalty[found.contingency]
    order = np.lexsort((-penalty, cause))
    rank = np.arange(len(order)) - np.searchsorted(cause[order], cause[order])
    order = order[np.argsort(-penalty[order] / (1 + rank) ** 2, kind="stable")]
    kind = np.where(found.kind == Kind.Q_MISMATCH, Kind.VOLTAGE, found.kind)
    columns = found.contingency, kind, element, np.sign(found.amount).astype(np.int64)
    rows = zip(*(column[order].tolist() for column in columns), strict=True)
    return [LimitId(contingency, Kind(kind), at, side) for contingency, kind, at, side in rows]
