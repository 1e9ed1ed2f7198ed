"""The Benders subproblems of unit commitment: the dispatch LPs at a given commitment.

A commitment x̂ here is a vector of a model's first `n_commitment` columns. With those fixed, an LP
with optimum Q and reduced costs g on them gives the cut Q + g · (x − x̂) ≤ θ if Q is the dispatch
cost, or ≤ 0 if it is the infeasibility of an elastic model.

A contingency is shown to be secure by the cheapest test that can:

1. a dispatch that is known already, with the LODFs;
2. the LP, with the fast units as they were for the last contingency;
3. the LP with the fast units relaxed, which gives a cut on the slow units if it is infeasible;
4. roundings of that solution. If they fail too, the master absorbs the contingency.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gridward.ac.distribution_factors import INTACT
from gridward.arrays import Floats, Ints
from gridward.grid.commitment import Dispatch
from gridward.parallel.scheduler import PerThread
from gridward.runtime.budget import TimeBudget
from gridward.studies.scuc.builder import ABSENT
from gridward.studies.scuc.dispatch_lp import DispatchLp
from gridward.studies.scuc.line_limits import LineLimits
from gridward.studies.scuc.model import ScenarioModels, ScenarioOutage
from gridward.twostage.cut_pool import BendersCut, BendersCutPool
from gridward.twostage.highs import Solution

_INFEASIBILITY_TOL = 1e-6  # MW, summed over all imbalances and overloads
# With a unit exactly off the LP is degenerate, and most of its dual solutions overstate what the
# unit would add. With this fraction of it on, the duals are its true margins: a strong cut.
_PERTURBATION = 1e-5
_ROUNDINGS = 3
_VISITS = 2  # an outage that is solved more often than this gets an LP of its own
_FEW_OUTAGES = 40  # a longer list is a screening of all, whose outages seldom come back
_MOST_LPS = 64


@dataclass(eq=False)
class SubproblemResult:
    """What one task found: cuts for the master, and a point or dispatches if it is feasible."""

    pool: BendersCutPool[ScenarioOutage] = field(default_factory=BendersCutPool)
    is_feasible: bool = True
    shed_allowance: float = 0.0  # that it needs, which may be more than the commitment has
    recourse: dict[ScenarioOutage, Dispatch] = field(default_factory=dict)
    z: Floats | None = None
    lmps: Floats | None = None


class BendersSubproblem:
    """One worker's LPs, which it keeps for their bases. `s` is always a scenario's position."""

    def __init__(self, models: ScenarioModels) -> None:
        self.models, model = models, models[0]
        self._shed_allowance, self._count = model.shed_allowance, model.n_commitment
        self._shed_allowance_of = model.shed_allowance_of
        self._slow, self._fast = np.arange(model.n_on), model.fast_on
        self._all_on = np.r_[self._slow, self._fast]
        self._lps: dict[tuple[int, str], DispatchLp] = {}
        self._visits: Counter[ScenarioOutage] = Counter()
        self._last: dict[
            int | ScenarioOutage, Floats
        ] = {}  # the last secure point, by outage and by scenario

    def relaxation(self, budget: TimeBudget, s: int, kept_off: Ints) -> SubproblemResult:
        """Solve the scenario's LP relaxation with the columns `kept_off` at zero. Its one cut gives
        a master that bound.
        """
        lp, result = self._lp(s, "cost"), SubproblemResult()
        lp.fix(kept_off, self._perturbed(np.zeros(self._count)))
        if (z := self._add_optimality_cut(lp, s, lp.solve(budget), result)) is not None:
            result.z = z[: self._count]
        return result

    def cheapest_dispatch(
        self, budget: TimeBudget, s: int, commitment: Floats, integral: bool
    ) -> SubproblemResult:
        """The least-cost dispatch and its LMPs. Unless `integral`, the fast units are relaxed."""
        lp, result = self._lp(s, "cost"), SubproblemResult()
        fixed = np.arange(self._count) if integral else self._slow
        if self.models.uses_optimality_cuts:
            lp.fix(fixed, self._perturbed(commitment))
            self._add_optimality_cut(lp, s, lp.solve(budget), result)
        lp.fix(fixed, commitment)
        found = lp.solve(budget)
        result.z = self._add_optimality_cut(lp, s, found, result)
        result.pool.lazy_rows[s, INTACT] = set(lp.held)
        if found.row_duals is not None:
            result.lmps = lp.model.block.lmps(found.row_duals, LineLimits.of(lp.held))
        return result

    def intact_dispatch(
        self, budget: TimeBudget, s: int, commitment: Floats, integral: bool
    ) -> SubproblemResult:
        """Any feasible dispatch with no outage. Unless `integral`, the fast units are relaxed."""
        result, lp = SubproblemResult(), self._lp(s, "intact")
        fixed = self._all_on if integral else self._slow
        result.z = self._feasibility_test(lp, (s, INTACT), fixed, commitment, budget, result)
        result.shed_allowance = 0.0 if result.z is None else self._shed_allowance_of(result.z)
        result.pool.lazy_rows[s, INTACT] = set(lp.held)
        return result

    def contingency_dispatches(
        self,
        budget: TimeBudget,
        s: int,
        commitment: Floats,
        known: Floats,
        outages: Ints,
        own: Mapping[int, Floats] | None,
    ) -> SubproblemResult:
        """A secure dispatch for each outage. The `known` point is tried first.

        `own` has the master's commitments for the outages that it has absorbed. If it is None, the
        fast units are relaxed.
        """
        block, result = self.models[s].block, SubproblemResult()

        def insecure(z: Floats, lines: Ints, surely: list[int]) -> Ints:
            secure = block.is_secure(block.flows(z), lines)
            states = ((s, line) for line in [*surely, *lines[secure].tolist()])
            result.recourse |= dict.fromkeys(states, block.dispatch(z))
            return lines[~secure]

        left = insecure(known, outages, [])
        while len(left):
            line, left = int(left[0]), left[1:]
            self._visits[s, line] += len(outages) <= _FEW_OUTAGES
            if own is None:
                z = self._relaxed_recourse(s, line, commitment, budget, result)
            else:
                z = self.recourse(budget, s, line, commitment, own.get(line), result)
            if z is None:
                result.is_feasible = False
                continue
            result.shed_allowance = max(result.shed_allowance, self._shed_allowance_of(z))
            left = insecure(z, left, [line])
        return result

    def recourse(
        self,
        budget: TimeBudget,
        s: int,
        line: int,
        commitment: Floats,
        own: Floats | None,
        result: SubproblemResult,
    ) -> Floats | None:
        """A point that is secure after the outage, if need be with a larger shedding allowance."""
        lp, state = self._outage_lp(s, line), (s, line)
        tried = commitment.copy()
        tried[self._fast] = self._last.get(state, self._last.get(s, commitment))[self._fast]
        # Other outages' limits stay in the LP for now, so that its dispatch may suit many of them.
        z = self._feasible_point(lp, self._infeasibility(lp, line, self._all_on, tried, budget))
        if z is not None and self._shed_allowance_of(z) <= self._shed_allowance_of(commitment):
            return z
        fractional = self._relaxed_recourse(s, line, commitment, budget, result)
        if fractional is None:
            return None
        tried[self._slow] = fractional[self._slow]
        if (z := self._rounded(lp, line, tried, fractional, budget)) is not None:
            self._last[state] = z
            if not self.models.factors.splits(np.array([line]))[
                0
            ]:  # a split's point suits no other
                self._last[s] = z
            return z
        if own is not None:
            tried[self._fast] = own[self._fast]
        tried[self._slow], known = commitment[self._slow], len(result.pool.cuts)
        z = self._feasibility_test(lp, state, self._all_on, tried, budget, result)
        if z is None or len(result.pool.cuts) > known:
            result.pool.absorbed.add(state)
            result.pool.lazy_rows[state] = set(lp.held)
        return z

    def _relaxed_recourse(
        self, s: int, line: int, commitment: Floats, budget: TimeBudget, result: SubproblemResult
    ) -> Floats | None:
        lp = self._outage_lp(s, line)
        lp.keep_limits_of(line, self.models.factors)
        return self._feasibility_test(lp, (s, line), self._slow, commitment, budget, result)

    def _rounded(
        self, lp: DispatchLp, line: int, tried: Floats, fractional: Floats, budget: TimeBudget
    ) -> Floats | None:
        """Commit every fast unit that the LP uses at all. Where that is infeasible, keep off those
        whose minimum output does harm, and solve again.

        `tried` is left with the last rounding.
        """
        kept_off = np.empty(0, np.int64)
        for _ in range(_ROUNDINGS):
            tried[self._fast] = fractional[self._fast] > 1e-7
            found = self._infeasibility(lp, line, self._all_on, tried, budget)
            if found.objective <= _INFEASIBILITY_TOL or found.reduced_costs is None:
                return self._feasible_point(lp, found)
            added = tried[self._fast] - fractional[self._fast]
            harmful = self._fast[added * found.reduced_costs[self._fast] > _INFEASIBILITY_TOL]
            if not len(harmful):
                break
            kept_off, without = np.union1d(kept_off, harmful), tried.copy()
            without[kept_off] = 0.0
            again = self._infeasibility(lp, line, np.r_[self._slow, kept_off], without, budget)
            if again.z is None or again.objective > _INFEASIBILITY_TOL:
                break
            fractional = again.z
        return None

    def _feasibility_test(
        self,
        lp: DispatchLp,
        state: ScenarioOutage,
        fixed: Ints,
        commitment: Floats,
        budget: TimeBudget,
        result: SubproblemResult,
    ) -> Floats | None:
        """A feasible point with these columns fixed. If there is none, or it needs more shedding
        allowance, a feasibility cut goes to `result`.
        """
        found = self._infeasibility(lp, state[1], fixed, commitment, budget)
        if _INFEASIBILITY_TOL < found.objective < math.inf:
            perturbed = self._perturbed(commitment)
            near = self._infeasibility(lp, state[1], fixed, perturbed, budget)
            for point, tested in ((perturbed, near), (commitment, found)):
                if tested.reduced_costs is None:
                    continue
                slope = np.zeros(self._count)
                slope[fixed] = (tested.reduced_costs - lp.model.program.cost)[fixed]
                cut = BendersCut(state, slope, tested.objective - float(slope @ point))
                if cut.at(commitment) > found.objective / 2:
                    result.pool.cuts.append(cut)
                    break
        return self._feasible_point(lp, found)

    def _infeasibility(
        self, lp: DispatchLp, line: int, fixed: Ints, commitment: Floats, budget: TimeBudget
    ) -> Solution:
        """Solve the elastic LP. The objective counts imbalances, overloads and extra allowance."""
        lp.fix(fixed, commitment, may_shed_more=True)
        found = lp.solve(budget, line)
        granted = float(lp.model.program.cost[: self._count] @ commitment)
        return replace(found, objective=found.objective - granted)

    def _feasible_point(self, lp: DispatchLp, found: Solution) -> Floats | None:
        """The elastic LP's point, if it has no imbalance or overload."""
        if found.z is None:
            return None
        violation = lp.model.program.cost[self._count :] @ found.z[self._count :]
        return found.z if violation <= _INFEASIBILITY_TOL else None

    def _add_optimality_cut(
        self, lp: DispatchLp, s: int, found: Solution, result: SubproblemResult
    ) -> Floats | None:
        """Add the solution's cut to `result`, unless the last is as good there; return its
        point.
        """
        if (
            found.z is not None
            and found.reduced_costs is not None
            and self.models.uses_optimality_cuts
        ):
            commitment, cuts = found.z[: self._count], result.pool.cuts
            commitment_cost = lp.model.program.cost[: self._count]
            dispatch_cost = found.objective - float(commitment_cost @ commitment)
            if not cuts or cuts[-1].at(commitment) < dispatch_cost - 1e-8 * abs(found.objective):
                slope = found.reduced_costs[: self._count] - commitment_cost
                offset = dispatch_cost - float(slope @ commitment)
                cuts.append(BendersCut((s, INTACT), slope, offset, is_optimality=True))
        return found.z

    def _perturbed(self, commitment: Floats) -> Floats:
        """The commitment, moved slightly towards all units being on."""
        full = np.zeros(self._count)
        full[self._all_on] = self.models[0].program.upper[self._all_on]
        if self._shed_allowance != ABSENT:
            full[self._shed_allowance] = commitment[self._shed_allowance]
        return commitment + _PERTURBATION * (full - commitment)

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


class ThreadSubproblems(PerThread[BendersSubproblem]):
    """A `BendersSubproblem` for each thread. Only the models cross to another process."""

    def __init__(self, models: ScenarioModels) -> None:
        super().__init__(lambda: BendersSubproblem(models))
        self.models = models

    def __reduce__(self) -> tuple[Any, ...]:
        return ThreadSubproblems, (self.models,)
