"""One base point and the best valid state found for each contingency: the funnel."""

from collections.abc import Callable, Mapping
from itertools import islice
from typing import TypeVar

import numpy as np

from gridward import interrupts
from gridward.ac.flow import Excursions, Status
from gridward.arrays import Bools, Ints
from gridward.grid.network import State
from gridward.grid.recipe import Recipe
from gridward.parallel.context import Shared
from gridward.results.states import WholeState
from gridward.studies.batches import in_batches
from gridward.studies.run import Progress
from gridward.studies.scopf.backlog import Backlog
from gridward.studies.scopf.descent import Trail
from gridward.studies.scopf.funnel import HARMLESS, Funnel, Optimised, Request, Screened
from gridward.studies.scopf.limits import Limit, dearest, ranked_limits
from gridward.studies.scopf.recourse import Repair, as_verdicts
from gridward.studies.scopf.setting import Setting
from gridward.verify import Verdict, Verdicts, Violations

Value = TypeVar("Value")

# Whether optimising still pays is judged by the gain over this many contingencies.
_WINDOW = 8
# One contingency must promise this share of what all that are left must.
_OWN_SHARE = 0.05
# The recourse problem seldom takes more than this share off what linear steps have left.
_AFTER_LINEAR_STEPS = 0.15
# Warm starts are kept for this many buses in all, at 20 bytes each.
_REMEMBERED_BUSES = 1e7
# A small recourse problem is mostly Python. Each further thread needs this many buses to gain more
# than it loses by waiting for the GIL.
_BUSES_PER_THREAD = 700


class Assessment:
    """Every figure here is the verifier's. A contingency not yet screened has no penalty (NaN)."""

    def __init__(
        self, setting: Setting, base: State, trails: dict[int, Trail] | None = None
    ) -> None:
        """`trails` pass from one assessment to the next, which reads and updates them."""
        self.setting, self.base, self._trails = setting, base, {} if trails is None else trails
        self._causes: list[Violations] = []
        self._funnel = Funnel(setting, base)
        self.funnel = Shared(Funnel, setting.shared, base, here=self._funnel)  # for tasks
        self._backlog = Backlog(setting, self.funnel)
        self.base_verdict = self._funnel.base_verdict
        count = len(setting.events)
        self.penalty = np.full(count, np.nan)
        self.status = np.zeros(count, np.int64)
        self.is_optimised = np.zeros(count, bool)
        self.entries: dict[int, Recipe | WholeState] = {}
        self.recourse_solves = 0
        self._failed: set[int] = set()
        self._is_exact = np.zeros(count, bool)  # its recourse problem has been solved
        self._verdicts: list[Verdicts] = []
        self._excursions: list[Excursions] = []

    @property
    def base_objective(self) -> float:
        return self.setting.base_objective(self.base_verdict)

    @property
    def objective(self) -> float:
        """Of the contingencies screened so far."""
        return self.objective_with(np.arange(len(self.penalty)))

    def objective_with(self, indices: Ints) -> float:
        """If these were the only contingencies. One not yet screened counts as harmless."""
        weight = self.setting.pricing.contingency_weight
        return self.base_objective + weight * float(np.nansum(self.penalty[indices]))

    @property
    def potential(self) -> float:
        """A generous guess at how much further optimising could lower the objective."""
        share = np.select([self._is_exact, self.is_optimised], [0.0, _AFTER_LINEAR_STEPS], 1.0)
        return self.setting.pricing.contingency_weight * float(np.nansum(share * self.penalty))

    @property
    def recourse_failures(self) -> int:
        return len(self._failed)

    @property
    def is_unchanged(self) -> Bools:
        """By event: its state is still the base state, with all mismatches booked."""
        return (self.status == Status.UNCHANGED) & ~self.is_optimised

    @property
    def unscreened(self) -> Ints:
        return np.flatnonzero(np.isnan(self.penalty))

    @property
    def verdicts(self) -> Verdicts:
        if len(self._verdicts) != 1 or (np.diff(self._verdicts[0].event) < 0).any():
            self._verdicts = [Verdicts.join(self._verdicts)]
        return self._verdicts[0]

    @property
    def excursions(self) -> Excursions:
        none = Excursions(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        found = Excursions(*map(np.concatenate, zip(none, *self._excursions, strict=True)))
        order = np.argsort(found.event, kind="stable")  # not that in which workers finished
        return Excursions._make(column[order] for column in found)

    @property
    def causes(self) -> Violations:
        """For each harmful contingency, the dearest violation of its power flow."""
        found = Violations.join(self._causes)
        found = found.take(np.argsort(found.event, kind="stable"))
        return found.take(self.penalty[found.event] > HARMLESS)

    def worst_limits(self) -> list[Limit]:
        return ranked_limits(self.causes, self.penalty)

    def screen(self, order: Ints, deadline: float, report: Progress) -> None:
        """Steps 1 and 2: a power flow and a cheap repair for each of `order`, in that order."""
        run, done, funnel = self.setting.run, len(self.entries), self._funnel
        for indices, found in in_batches(
            run,
            self.setting.events.labels,
            Funnel.screened,
            order,
            funnel.solver.batch_size,
            self.funnel,
            kind="power flows",
            deadline=deadline,
            fallback=funnel.unchanged,
        ):
            self._record(indices, found)
            done += len(indices)
            run.report(Progress(report.stage, done, len(self.penalty), report.objective))

    def settle(self, indices: Ints) -> None:
        """Give these contingencies the base state with all mismatches booked; it takes no solve.

        It is the last resort, so it relies on no other process.
        """
        setting, funnel = self.setting, self._funnel
        given = setting.events.labels, funnel.unchanged, indices, funnel.solver.batch_size
        done = in_batches(setting.run, *given, kind="power flows", local=True, timeout=np.inf)
        for some, found in done:
            self._record(some, found)

    def optimise(
        self, least_gain: float, most: int, goal: float, report: Progress, exactly: bool = False
    ) -> None:
        """Step 3, largest penalty first: linear steps, and `exactly` the recourse problem too.

        It stops when the recent rate of gain, on all the penalty that is left, would lower the
        objective by less than `least_gain`, or come nowhere near `goal`; or after `most`.
        """
        run, weight = self.setting.run, self.setting.pricing.contingency_weight
        harmful = self._harmful(exactly)
        left = weight * np.cumsum(self.penalty[harmful][::-1])[::-1]
        waiting: list[int] = harmful[: max(most, 0)].tolist()
        shares: list[float] = []
        asked, ahead = 0, 2 * run.scheduler.size - 1
        useful = 1 + len(self.base.vm) // _BUSES_PER_THREAD
        if useful < run.scheduler.size and not run.scheduler.is_remote:
            ahead = useful

        def pays(i: int) -> bool:
            share = max(shares[-_WINDOW:]) if len(shares) >= _WINDOW else 1.0
            share, needed = max(share, 0.05), max(least_gain, 0.5 * (self.objective - goal))
            own = weight * self.penalty[waiting[i]]
            return share * left[i] >= needed and share * own >= _OWN_SHARE * least_gain

        try:
            for i, k in enumerate(waiting):
                while asked < min(i + ahead, len(waiting)) and pays(asked):
                    self._backlog.ask(*self._request(waiting[asked], exactly))
                    asked += 1
                if not (pays(i) and self._backlog.wait_for(k)):
                    return
                before = self.penalty[k]
                self._accept(k, self._backlog.take(k))
                self._is_exact[k] = exactly and self.is_optimised[k]
                shares.append(1 - self.penalty[k] / before)
                run.report(Progress(report.stage, len(shares), len(harmful), report.objective))
        finally:
            self._backlog.pause()

    def optimise_beside(self, solve: Callable[[], Value], at_once: int) -> Value | None:
        """`solve()`, while workers go on with the recourse problems that a final point needs."""
        backlog, size = self._backlog, self.setting.run.scheduler.size
        room = max(int(_REMEMBERED_BUSES / len(self.base.vm)), size) - len(backlog)
        waiting = (k for k in self._harmful(exactly=True).tolist() if k not in backlog)
        fresh = (self._request(k, bool(self.is_optimised[k])) for k in waiting)
        return backlog.beside(solve, islice(fresh, max(room, 0)), at_once)

    def accept_spare(self) -> None:
        """Take the results that were found ahead of need."""
        for k in self._backlog.answered():
            self._accept(k, self._backlog.take(k))

    def adopt(self, k: int, entry: WholeState, verdict: Verdict) -> None:
        """Take a state that was optimised elsewhere, if it is valid and better than the known."""
        if not verdict.hard <= self.setting.allowed:
            if (polished := self._funnel.solver.polish(k, entry.state, entry.delta)) is None:
                return
            _, state, delta = polished
            entry = WholeState(state, delta)
            verdict = self.setting.verifier.contingency(
                self.base, self.setting.events, k, state, delta
            )
            if not verdict.hard <= self.setting.allowed:
                return
        self.is_optimised[k] = self._is_exact[k] = True
        if not self.penalty[k] <= verdict.penalty + self.setting.tol:
            self._verdicts.append(as_verdicts(k, verdict))
            self.entries[k], self.penalty[k] = entry, verdict.penalty

    def restore(self, entries: Mapping[int, Recipe | WholeState]) -> None:
        """Take these optimised states of a checkpoint, where they are valid and better."""
        for k, entry in entries.items():
            (repair,) = self._funnel.repairs({k: entry})
            if repair.verdict.hard <= self.setting.allowed:
                self.is_optimised[k] = True
                self._keep_if_better(k, entry, as_verdicts(k, repair.verdict))

    def repairs(self, indices: Ints) -> list[Repair]:
        """The states of these contingencies, regenerated."""
        return self._funnel.repairs({k: self.entries[k] for k in indices.tolist()})

    def _harmful(self, exactly: bool = False) -> Ints:
        """Those not yet optimised, worst first."""
        is_done = self._is_exact if exactly else self.is_optimised
        waiting = np.flatnonzero((self.penalty > HARMLESS) & ~is_done)
        return waiting[np.argsort(-self.penalty[waiting], kind="stable")]

    def _request(self, k: int, is_exact: bool) -> tuple[Request, float]:
        trail = None if self.is_optimised[k] else self._trails.get(k)
        request = Request(k, self.entries[k], int(self.status[k]), trail, is_exact)
        return request, float(self.penalty[k])

    @interrupts.held()
    def _accept(self, k: int, found: Optimised | None) -> None:
        """With nothing `found`, the state of the power flow stands."""
        converged = found is not None and found.converged
        self.recourse_solves += 1
        self.is_optimised[k] |= converged or self.setting.run.seconds_left > 0
        self._failed.discard(k)
        if self.is_optimised[k] and not converged:
            self._failed.add(k)
        if found is not None:
            self._remember(k, found.trail)
            self._keep_if_better(k, found.entry, found.verdicts)

    def _keep_if_better(self, k: int, entry: Recipe | WholeState, verdicts: Verdicts) -> None:
        if verdicts.penalty[0] < self.penalty[k]:
            self._verdicts.append(verdicts)
            self.entries[k], self.penalty[k] = entry, verdicts.penalty[0]

    def _remember(self, k: int, trail: Trail) -> None:
        self._trails.pop(k, None)
        self._trails[k] = trail
        if len(self._trails) * len(self.base.vm) > _REMEMBERED_BUSES:
            del self._trails[next(iter(self._trails))]

    @interrupts.held()
    def _record(self, indices: Ints, found: Screened) -> None:
        verdicts, recipes, status, excursions = found
        self._verdicts.append(verdicts)
        self._excursions.append(excursions)
        self._causes.append(dearest(verdicts.violations))
        self.entries.update(zip(indices.tolist(), recipes, strict=True))
        self.status[indices] = status
        self.penalty[verdicts.event] = verdicts.penalty
