"""One base point and the best valid state found for each contingency: the funnel."""

import math
from collections.abc import Iterator

import numpy as np

from gridward.ac.flow import Batch, Excursions, OutageSolver, Status
from gridward.arrays import Ints
from gridward.grid.network import State
from gridward.grid.recipe import Recipe
from gridward.parallel.scheduler import chunks, schedule
from gridward.results.states import WholeState
from gridward.studies.run import Progress
from gridward.studies.scopf.limits import Limit, dearest, ranked_limits
from gridward.studies.scopf.recourse import Hint, Recourse, Repair, as_verdicts
from gridward.studies.scopf.setting import Setting
from gridward.verify import Verdict, Verdicts, Violations

# A penalty below this, in $/h before weighting, is the rounding of a power flow.
HARMLESS = 0.1
# Whether optimising still pays is judged by the gain over this many contingencies.
_WINDOW = 8
# On a larger grid, only the final point's recourse problems get every means and many iterations.
_PATIENT_BUSES = 1500
# Warm starts are kept for this many buses in all, at about 100 bytes each.
_HINTED_BUSES = 3e6


class Assessment:
    """Every figure here is the verifier's. A contingency not yet screened has no penalty (NaN)."""

    def __init__(self, setting: Setting, base: State, hints: dict[int, Hint] | None = None) -> None:
        """`hints` pass from one assessment to the next, which reads and updates them."""
        self.setting, self.base, self._hints = setting, base, {} if hints is None else hints
        self._causes: list[Violations] = []
        self.base_verdict = setting.verifier.base(base)
        count = len(setting.events)
        self.penalty = np.full(count, np.nan)
        self.status = np.zeros(count, np.int64)
        self.is_optimised = np.zeros(count, bool)
        self.entries: dict[int, Recipe | WholeState] = {}
        self.recourse_solves = 0
        self._failed: set[int] = set()
        self._is_patient = len(base.vm) <= _PATIENT_BUSES
        self._verdicts: list[Verdicts] = []
        self._excursions: list[Excursions] = []
        self._solver = OutageSolver(setting.flow_pattern, base, setting.events)

    @property
    def base_objective(self) -> float:
        return self.base_verdict.cost + self.setting.pricing.base_weight * self.base_verdict.penalty

    @property
    def objective(self) -> float:
        """Of the contingencies screened so far."""
        return self.objective_with(np.arange(len(self.penalty)))

    def objective_with(self, indices: Ints) -> float:
        """If these were the only contingencies. One not yet screened counts as harmless."""
        weight = self.setting.pricing.contingency_weight
        return self.base_objective + weight * float(np.nansum(self.penalty[indices]))

    @property
    def recourse_failures(self) -> int:
        return len(self._failed)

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
        none = Excursions(
            np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0, bool)
        )
        return Excursions(*map(np.concatenate, zip(none, *self._excursions, strict=True)))

    @property
    def causes(self) -> Violations:
        """For each harmful contingency, the dearest violation of its power flow."""
        found = Violations.join(self._causes)
        return found.take(self.penalty[found.event] > HARMLESS)

    def worst_limits(self) -> list[Limit]:
        return ranked_limits(self.causes, self.penalty)

    def screen(self, order: Ints, deadline: float, report: Progress) -> None:
        """Steps 1 and 2: a power flow and a cheap repair for each of `order`, in that order."""
        run, done = self.setting.run, len(self.entries)
        # Several batches for each worker, so that they finish together.
        size = min(self._solver.batch_size, math.ceil(len(order) / (4 * run.workers)) or 1)
        for indices, found in schedule(
            self._screened, chunks(order, size), workers=run.workers, deadline=deadline
        ):
            self._record(indices, *found)
            done += len(indices)
            run.report(Progress(report.stage, done, len(self.penalty), report.objective))

    def settle(self, indices: Ints) -> None:
        """Give these contingencies the base state with all mismatches booked; it takes no solve."""
        tasks = chunks(indices, self._solver.batch_size)
        for some, found in schedule(self._unchanged, tasks, workers=self.setting.run.workers):
            self._record(some, *found)

    def optimise(self, least_gain: float, most: int, goal: float, report: Progress) -> None:
        """Step 3: the recourse problem, largest penalty first, for as long as it pays.

        It stops when the recent rate of gain, on all the penalty that is left, would lower the
        objective by less than `least_gain`, or come nowhere near `goal`; or after `most`.
        """
        run, weight = self.setting.run, self.setting.pricing.contingency_weight
        waiting = np.flatnonzero((self.penalty > HARMLESS) & ~self.is_optimised)
        waiting = waiting[np.argsort(-self.penalty[waiting], kind="stable")]
        left = weight * np.cumsum(self.penalty[waiting][::-1])[::-1]
        shares: list[float] = []

        def paying() -> Iterator[int]:
            for k, rest in zip(waiting[: max(most, 0)].tolist(), left, strict=False):
                share = max(shares[-_WINDOW:]) if len(shares) >= _WINDOW else 1.0
                if max(share, 0.05) * rest < max(least_gain, 0.5 * (self.objective - goal)):
                    return
                yield k

        for k, recourse in schedule(
            self._optimised, paying(), workers=run.workers, deadline=run.deadline, in_order=True
        ):
            best = recourse.best
            self._remember(k, recourse.hint)
            shares.append(1 - best.verdict.penalty / self.penalty[k])
            self.recourse_solves += 1
            self.is_optimised[k] = recourse.converged or run.seconds_left > 0
            self._failed.discard(k)
            if self.is_optimised[k] and not recourse.converged:
                self._failed.add(k)
            if best.verdict.penalty < self.penalty[k]:
                self._verdicts.append(as_verdicts(k, best.verdict))
                self.entries[k], self.penalty[k] = best.entry, best.verdict.penalty
            run.report(Progress(report.stage, len(shares), len(waiting), report.objective))

    def try_harder(self) -> None:
        """Let `optimise` use all its means, also on the contingencies where it has failed."""
        if not self._is_patient:
            self._is_patient = True
            self.is_optimised[list(self._failed)] = False

    def adopt(self, k: int, entry: WholeState, verdict: Verdict) -> None:
        """Take a state that was optimised elsewhere, if it is valid and better than the known."""
        if not verdict.hard <= self.setting.allowed:
            if (polished := self._solver.polish(k, entry.state, entry.delta)) is None:
                return
            _, state, delta = polished
            entry = WholeState(state, delta)
            verdict = self.setting.verifier.contingency(
                self.base, self.setting.events, k, state, delta
            )
            if not verdict.hard <= self.setting.allowed:
                return
        self.is_optimised[k] = True
        if not self.penalty[k] <= verdict.penalty + self.setting.tol:
            self._verdicts.append(as_verdicts(k, verdict))
            self.entries[k], self.penalty[k] = entry, verdict.penalty

    def repairs(self, indices: Ints) -> list[Repair]:
        """The states of these contingencies, regenerated."""
        entries = {k: self.entries[k] for k in indices.tolist()}
        recipes = {k: entry for k, entry in entries.items() if isinstance(entry, Recipe)}
        states = {k: entry.state for k, entry in entries.items() if isinstance(entry, WholeState)}
        if recipes:
            batch = self._solver.regenerate(list(recipes), list(recipes.values()))
            states |= {k: batch.states.at(row) for row, k in enumerate(recipes)}
        judge, events = self.setting.verifier.contingency, self.setting.events
        return [
            Repair(entry, states[k], judge(self.base, events, k, states[k], entry.delta))
            for k, entry in entries.items()
        ]

    def _remember(self, k: int, hint: Hint) -> None:
        self._hints.pop(k, None)
        self._hints[k] = hint
        if len(self._hints) * len(self.base.vm) > _HINTED_BUSES:
            del self._hints[next(iter(self._hints))]

    def _optimised(self, k: int) -> Recourse:
        (known,) = self.repairs(np.array([k]))
        recourse = Recourse(self.setting, self._solver, self.base, k, known, self._hints.get(k))
        recourse.by_active_sets(self._is_patient)
        # Where the power flow found no plain response, its modes say little.
        is_doubtful = not recourse.converged or self.status[k] >= Status.COLLAPSED
        if self._is_patient and is_doubtful and recourse.best.verdict.penalty > HARMLESS:
            recourse.by_relaxation()
        return recourse

    def _screened(self, indices: Ints) -> tuple[Verdicts, list[Recipe], Ints, Excursions]:
        batch = self._solver.valid_states(indices)
        verdicts, recipes, status = self._judge(batch), batch.recipes, batch.status
        refused = np.flatnonzero(~(verdicts.hard <= self.setting.allowed))
        if len(refused):
            instead = self._solver.unchanged(indices[refused])
            verdicts = Verdicts.join([verdicts, self._judge(instead)])
            for row, recipe in zip(refused.tolist(), instead.recipes, strict=True):
                recipes[row], status[row] = recipe, Status.UNCHANGED
        return verdicts, recipes, status, batch.excursions

    def _unchanged(self, indices: Ints) -> tuple[Verdicts, list[Recipe], Ints, Excursions]:
        batch = self._solver.unchanged(indices)
        return self._judge(batch), batch.recipes, batch.status, batch.excursions

    def _judge(self, batch: Batch) -> Verdicts:
        verifier, events = self.setting.verifier, self.setting.events
        return verifier.contingencies(self.base, events, batch.indices, batch.states, batch.delta)

    def _record(
        self,
        indices: Ints,
        verdicts: Verdicts,
        recipes: list[Recipe],
        status: Ints,
        excursions: Excursions,
    ) -> None:
        self._verdicts.append(verdicts)
        self._excursions.append(excursions)
        self._causes.append(dearest(verdicts.violations))
        self.entries.update(zip(indices.tolist(), recipes, strict=True))
        self.status[indices] = status
        self.penalty[verdicts.event] = verdicts.penalty
