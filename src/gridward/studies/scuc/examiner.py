"""A worker's LPs, and the questions that they answer about a commitment.

A commitment here is a vector of a model's first `n_commitment` columns. An outage is cleared by
the cheapest test that can: a known dispatch under outage factors; the LP with the fast units as
they were; the LP with fractions of them, whose failure gives a cut on the slow units; and then
roundings of those fractions.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.grid.commitment import Dispatch
from gridward.parallel.scheduler import PerThread
from gridward.studies.scuc.builder import ABSENT
from gridward.studies.scuc.dispatch_lp import DispatchLp
from gridward.studies.scuc.lessons import Cut, Lessons
from gridward.studies.scuc.model import Models, State
from gridward.studies.scuc.shifts import INTACT, Limits
from gridward.twostage.highs import Solution
from gridward.twostage.stop import Stop

_SHORTFALL_TOL = 1e-6  # MW, summed over all imbalances and overloads
# The duals of a unit that is off are arbitrary, and most of them overstate what it would add.
# With a sliver of it on they are its true margins, which gives the strongest cut.
_SLIVER = 1e-5
_ROUNDINGS = 3
_VISITS = 2  # after so many, an outage gets an LP of its own
_FEW_OUTAGES = 40  # a longer list is a sweep, which is no sign that an outage will come back
_MOST_LPS = 64


@dataclass(eq=False)
class Finding:
    lessons: Lessons = field(default_factory=Lessons)
    holds: bool = True
    allowance: float = 0.0  # what it took, in the column's units; it may be more than was offered
    recourse: dict[State, Dispatch] = field(default_factory=dict)
    z: Floats | None = None
    prices: Floats | None = None


class Examiner:
    def __init__(self, models: Models) -> None:
        self.models, model = models, models[0]
        self._allowance, self._count = model.allowance, model.n_commitment
        self._allowance_of = model.allowance_of
        self._slow, self._fast = np.arange(model.n_on), model.fast_on
        self._all_on = np.r_[self._slow, self._fast]
        self._lps: dict[tuple[int, str], DispatchLp] = {}
        self._visits: Counter[State] = Counter()
        self._last: dict[int | State, Floats] = {}  # what last cleared an outage, or any of them

    def relaxation(self, stop: Stop, s: int, barred: Ints) -> Finding:
        """The one cut that gives a master the bound of a scenario's own LP, with some units off."""
        lp, finding = self._lp(s, "cost"), Finding()
        lp.fix(barred, self._blurred(np.zeros(self._count)))
        if (z := self._costed(lp, s, lp.solve(stop), finding)) is not None:
            finding.z = z[: self._count]
        return finding

    def cost(self, stop: Stop, s: int, commitment: Floats, whole: bool) -> Finding:
        """The cheapest dispatch: of the `whole` commitment, or else of its first stage."""
        lp, finding = self._lp(s, "cost"), Finding()
        fixed = np.arange(self._count) if whole else self._slow
        if self.models.is_projected:
            lp.fix(fixed, self._blurred(commitment))
            self._costed(lp, s, lp.solve(stop), finding)
        lp.fix(fixed, commitment)
        found = lp.solve(stop)
        finding.z = self._costed(lp, s, found, finding)
        finding.lessons.limits[s, INTACT] = set(lp.held)
        if found.row_duals is not None:
            finding.prices = lp.model.block.prices(found.row_duals, Limits.of(lp.held))
        return finding

    def serve(self, stop: Stop, s: int, commitment: Floats, whole: bool) -> Finding:
        """Any dispatch with no outage."""
        finding, lp = Finding(), self._lp(s, "intact")
        fixed = self._all_on if whole else self._slow
        finding.z = self._tested(lp, (s, INTACT), fixed, commitment, stop, finding)
        finding.allowance = 0.0 if finding.z is None else self._allowance_of(finding.z)
        finding.lessons.limits[s, INTACT] = set(lp.held)
        return finding

    def survive(
        self,
        stop: Stop,
        s: int,
        commitment: Floats,
        known: Floats,
        outages: Ints,
        own: Mapping[int, Floats] | None,
    ) -> Finding:
        """A dispatch for each outage. The `known` point is tried first.

        `own` has the commitments that were proposed for single outages. If it is None, fractions
        of fast units will do.
        """
        block, finding = self.models[s].block, Finding()

        def uncleared(z: Floats, lines: Ints, surely: list[int]) -> Ints:
            cleared = block.survived(block.flows(z), lines)
            states = ((s, line) for line in [*surely, *lines[cleared].tolist()])
            finding.recourse |= dict.fromkeys(states, block.dispatch(z))
            return lines[~cleared]

        left = uncleared(known, outages, [])
        while len(left):
            line, left = int(left[0]), left[1:]
            self._visits[s, line] += len(outages) <= _FEW_OUTAGES
            if own is None:
                z = self._relaxed(s, line, commitment, stop, finding)
            else:
                z = self.recourse(stop, s, line, commitment, own.get(line), finding)
            if z is None:
                finding.holds = False
                continue
            finding.allowance = max(finding.allowance, self._allowance_of(z))
            left = uncleared(z, left, [line])
        return finding

    def recourse(
        self,
        stop: Stop,
        s: int,
        line: int,
        commitment: Floats,
        own: Floats | None,
        finding: Finding,
    ) -> Floats | None:
        """A point that survives the outage, if need be with a larger allowance."""
        lp, state = self._outage_lp(s, line), (s, line)
        trial = commitment.copy()
        trial[self._fast] = self._last.get(state, self._last.get(s, commitment))[self._fast]
        # Other outages' limits stay for now, so that the dispatch found may clear many.
        z = self._point(lp, self._shortfall(lp, line, self._all_on, trial, stop))
        if z is not None and self._allowance_of(z) <= self._allowance_of(commitment):
            return z
        fractional = self._relaxed(s, line, commitment, stop, finding)
        if fractional is None:
            return None
        trial[self._slow] = fractional[self._slow]
        if (z := self._rounded(lp, line, trial, fractional, stop)) is not None:
            self._last[state] = z
            if not self.models.shifts.splitting(np.array([line]))[0]:  # it suits only that split
                self._last[s] = z
            return z
        if own is not None:
            trial[self._fast] = own[self._fast]
        trial[self._slow], known = commitment[self._slow], len(finding.lessons.cuts)
        z = self._tested(lp, state, self._all_on, trial, stop, finding)
        if z is None or len(finding.lessons.cuts) > known:
            finding.lessons.joined.add(state)
            finding.lessons.limits[state] = set(lp.held)
        return z

    def _relaxed(
        self, s: int, line: int, commitment: Floats, stop: Stop, finding: Finding
    ) -> Floats | None:
        lp = self._outage_lp(s, line)
        lp.keep_limits_of(line, self.models.shifts)
        return self._tested(lp, (s, line), self._slow, commitment, stop, finding)

    def _rounded(
        self, lp: DispatchLp, line: int, trial: Floats, fractional: Floats, stop: Stop
    ) -> Floats | None:
        """Run every fast unit that is in use at all; where that fails, bar those that harm.

        `trial` is left with the last rounding.
        """
        barred = np.empty(0, np.int64)
        for _ in range(_ROUNDINGS):
            trial[self._fast] = fractional[self._fast] > 1e-7
            found = self._shortfall(lp, line, self._all_on, trial, stop)
            if found.objective <= _SHORTFALL_TOL or found.reduced_costs is None:
                return self._point(lp, found)
            added = trial[self._fast] - fractional[self._fast]
            harmful = self._fast[added * found.reduced_costs[self._fast] > _SHORTFALL_TOL]
            if not len(harmful):
                break
            barred, without = np.union1d(barred, harmful), trial.copy()
            without[barred] = 0.0
            again = self._shortfall(lp, line, np.r_[self._slow, barred], without, stop)
            if again.z is None or again.objective > _SHORTFALL_TOL:
                break
            fractional = again.z
        return None

    def _tested(
        self,
        lp: DispatchLp,
        state: State,
        fixed: Ints,
        commitment: Floats,
        stop: Stop,
        finding: Finding,
    ) -> Floats | None:
        """A point with these columns fixed. Without one, or if it sheds more, a cut says why."""
        found = self._shortfall(lp, state[1], fixed, commitment, stop)
        if _SHORTFALL_TOL < found.objective < math.inf:
            blurred = self._blurred(commitment)
            near = self._shortfall(lp, state[1], fixed, blurred, stop)
            for point, tested in ((blurred, near), (commitment, found)):
                if tested.reduced_costs is None:
                    continue
                slope = np.zeros(self._count)
                slope[fixed] = (tested.reduced_costs - lp.model.program.cost)[fixed]
                cut = Cut(state, slope, tested.objective - float(slope @ point))
                if cut.at(commitment) > found.objective / 2:
                    finding.lessons.cuts.append(cut)
                    break
        return self._point(lp, found)

    def _shortfall(
        self, lp: DispatchLp, line: int, fixed: Ints, commitment: Floats, stop: Stop
    ) -> Solution:
        """Its objective is the imbalances and overloads, and what more it takes of allowance."""
        lp.fix(fixed, commitment, may_shed_more=True)
        found = lp.solve(stop, line)
        granted = float(lp.model.program.cost[: self._count] @ commitment)
        return replace(found, objective=found.objective - granted)

    def _point(self, lp: DispatchLp, found: Solution) -> Floats | None:
        """The solution's, if it breaks nothing."""
        if found.z is None:
            return None
        broken = lp.model.program.cost[self._count :] @ found.z[self._count :]
        return found.z if broken <= _SHORTFALL_TOL else None

    def _costed(self, lp: DispatchLp, s: int, found: Solution, finding: Finding) -> Floats | None:
        """Notes the solution's cut on the dispatch cost, which holds for the free columns too."""
        if found.z is not None and found.reduced_costs is not None and self.models.is_projected:
            commitment, cuts = found.z[: self._count], finding.lessons.cuts
            own_cost = lp.model.program.cost[: self._count]
            dispatch_cost = found.objective - float(own_cost @ commitment)
            if not cuts or cuts[-1].at(commitment) < dispatch_cost - 1e-8 * abs(found.objective):
                slope = found.reduced_costs[: self._count] - own_cost
                offset = dispatch_cost - float(slope @ commitment)
                cuts.append(Cut((s, INTACT), slope, offset, of_cost=True))
        return found.z

    def _blurred(self, commitment: Floats) -> Floats:
        """With a sliver of each unit that is off."""
        full = np.zeros(self._count)
        full[self._all_on] = self.models[0].program.upper[self._all_on]
        if self._allowance != ABSENT:
            full[self._allowance] = commitment[self._allowance]
        return commitment + _SLIVER * (full - commitment)

    def _outage_lp(self, s: int, line: int) -> DispatchLp:
        """An outage that keeps coming back gets an LP of its own, whose basis stays near."""
        own = f"line {line}"
        has_room = (s, own) in self._lps or len(self._lps) < _MOST_LPS // 2
        return self._lp(s, own if self._visits[s, line] > _VISITS and has_room else "outage")

    def _lp(self, s: int, purpose: str) -> DispatchLp:
        if (s, purpose) not in self._lps:
            if len(self._lps) >= _MOST_LPS:
                self._lps.popitem()  # the newest: scenarios come in turn, so the others stay warm
            self._lps[s, purpose] = DispatchLp(self.models.of(s, elastic=purpose != "cost"))
        return self._lps[s, purpose]


class Examiners(PerThread[Examiner]):
    """One for each thread. Only the models cross to another process."""

    def __init__(self, models: Models) -> None:
        super().__init__(lambda: Examiner(models))
        self.models = models

    def __reduce__(self) -> tuple[Any, ...]:
        return Examiners, (self.models,)
