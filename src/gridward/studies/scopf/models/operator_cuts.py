"""Cuts under the operator's rules, and the choice of the limits to waive.

A held limit pays the violation price for each contingency that violates it. An element pays the
relief price once, for the largest of its waived violations. The cuts tell which limits cannot be
held, so those are waived before a step pays for them.

Cuts are inexact, and a limit must hold to the tolerance. So once the cost has settled, the search
*finishes* with short steps, whose only aim is to remove the last violations of held limits.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridward.ac.sensitivity import TermSelection
from gridward.arrays import Ints
from gridward.contingency.cuts import ContingencyLimits, Cut, point_of, power_flow_cuts
from gridward.grid.penalty import TOLERANCE
from gridward.grid.rows import positions
from gridward.grid.state import State
from gridward.limits import LimitId
from gridward.limits.excesses import NO_POWER_FLOW, Excesses, keys_of, limits_of
from gridward.studies.scopf.candidate import Candidate
from gridward.studies.scopf.master import MasterSolution
from gridward.studies.scopf.models.cut_pool import CutPool, PooledCut
from gridward.studies.scopf.operator_candidate import OperatorCandidate, worst_of
from gridward.studies.scopf.search import ScopfSearch
from gridward.studies.scopf.trust_region import TrustRegion

# Of each element, so many of the worst contingencies get cuts, and so many more are screened.
_WORST, _RUNNERS_UP = 2, 2
# The pricing run may move this far, so that its trust region has no multipliers to speak of.
_PRICING_RADIUS = 0.02
# It relaxes each waived limit to its violation, and by this share and this much per unit more.
_RELAXED_SHARE, _RELAXED = 1e-3, 1e-4


class OperatorCuts(CutPool):
    flows_per_round = 200  # there are no recourse problems

    def __init__(self, search: ScopfSearch) -> None:
        super().__init__(search)
        self._waivers = search.waivers
        self._centre: Candidate | None = None
        self._latest: OperatorCandidate | None = None
        self._is_made: set[LimitId] = set()  # the limits with a cut from the latest point
        self._reach = self.options.first_radius  # of the steps that the cuts must be right for
        self._promised = np.inf  # by the last solve
        # The violation of held limits that the last pass found, and that at the latest point.
        self._found = self._left = 0.0
        self._problem_number = -1  # `Waivers.problem_number`, as it was last seen
        self._is_finishing = False
        self._stiffness = 1.0  # a factor on the proximal weight while finishing
        self._poor_steps = self._reopened = 0
        self._retried: set[int] = set()  # the insecure outages that were last tried again
        self._hopeless: set[int] = set()  # those that stayed insecure then
        # In the pricing run: the violation that is free, by element, and a cap on shadow prices.
        self._spared: dict[object, float] = {}
        self._highest_price = np.inf

    def update(self, trial: Candidate, centre: Candidate) -> None:
        assert isinstance(trial, OperatorCandidate) and isinstance(centre, OperatorCandidate)
        if centre is not self._centre and centre is not trial:  # the loop went back to it
            self._centre_point, known = point_of(self.problem, centre.base), centre.excesses
            self._at_centre = dict(zip(limits_of(known), known.size.tolist(), strict=True))
        self._centre = centre
        left = trial.held.total_of_worst()
        if self._is_finishing and trial is not self._latest and left > self._left / 2:
            self._poor_steps += 1
        self._left = left
        if trial.is_complete or not self._found:
            self._found = self._left
        if trial is not self._latest:
            self._latest, self._is_made = trial, set()
            self._move_to(trial, trial is centre)
        elif trial is centre:
            self._centre_point = self._latest_point
            made = self._is_made.intersection(self._held)
            self._at_centre = {x: self._held[x][-1].cut.violation(self._latest_point) for x in made}
        if trial is centre:  # an outage that now violates nothing is nowhere near a collapse
            insecure = set(trial.excesses.contingency.tolist())
            for limit in list(self._held):
                if limit.kind == NO_POWER_FLOW and limit.contingency not in insecure:
                    del self._held[limit]
        active = [x for x, held in self._held.items() if any(not each.idle for each in held)]
        self._linearise([*active, *self._wanted(trial)])

    def has_converged(self, centre: Candidate, gains: Sequence[float]) -> bool:
        """Once the cost has settled, the steps that follow only remove the last violations."""
        assert isinstance(centre, OperatorCandidate)
        search, options, merit = self.search, self.options, centre.merit()
        if self._problem_number != self._waivers.problem_number:
            self._problem_number, self._reopened = self._waivers.problem_number, 0
            self._is_finishing, self._promised = False, np.inf
        if not self._is_finishing:
            self._poor_steps, self._stiffness = 0, 1.0
            least, rounds = search.least_progress(merit), options.stall_rounds
            self._is_finishing = (
                merit - search.floor <= search.negligible
                or (bool(gains) and rounds * self._promised < least)
                or (self.has_stalled(centre, gains, rounds // 2) and self._promised < 10 * least)
            )
        is_done = not len(centre.held) or self._poor_steps >= options.poor_steps
        return self._is_finishing and is_done

    def is_pass_due(self, rounds: int, screened: int) -> bool:
        """Also as soon as little is left of what the last pass found: the next may find as much."""
        is_cured = self._left < self.options.cured_share * self._found
        return not self._is_finishing and (is_cured or super().is_pass_due(rounds, screened))

    def may_return_to(self, start: Candidate) -> bool:
        """Not to one that holds its limits: it would beat any point that is not yet finished."""
        assert isinstance(start, OperatorCandidate)
        return bool(len(start.held))

    def working_set(self, centre: Candidate) -> Ints:
        assert isinstance(centre, OperatorCandidate)
        return np.union1d(
            self.contingency_set, self._worst(centre, _WORST + _RUNNERS_UP).contingency
        )

    def predict(self, candidate: Candidate) -> float:
        predicted = self._predicted(candidate.base)
        is_collapse = predicted.kind == NO_POWER_FLOW
        # The model knows only how far a collapse is, and not whether a power flow will be found.
        collapses = self._waivers.held(predicted.take(is_collapse))
        return (
            candidate.base_objective
            + self._waivers.penalty(predicted.take(~is_collapse))
            + self.problem.violation_price * float(collapses.size.sum())
        )

    def solve(self, region: TrustRegion) -> MasterSolution | None:
        problem, options, waivers = self.problem, self.options, self._waivers
        dispatch = self._restricted(region)
        if dispatch is None and self._is_finishing:  # a pass has found more than short steps cure
            self._reopen(region)
            dispatch = self._restricted(region)
        if dispatch is not None and len(self._beyond_reach(dispatch)):
            if self._waive():
                self._is_finishing = False
                dispatch = self._restricted(region)
            elif self._is_finishing:
                # The limits can be held, but not this near: loosen the step, and then search again.
                if self._stiffness < 1 and self._reopened < options.reopenings:
                    self._reopen(region)
                self._stiffness /= options.correcting_weight / options.proximal_weight
                dispatch = self._restricted(region)
        if dispatch is not None:
            waivers.weigh(dispatch.shadow_prices, dispatch.base.model.typical_slope or 1.0)
            if self._is_finishing:
                waivers.insist()
            before, after = (
                problem.base_objective(problem.base_verdict(state))
                + waivers.penalty(self._predicted(state))
                for state in (region.centre, dispatch.state)
            )
            self._promised = abs(before - after)
        return dispatch

    def _reopen(self, region: TrustRegion) -> None:
        self._is_finishing, self._promised = False, np.inf
        self._reopened, region.radius = self._reopened + 1, self.options.first_radius

    def _restricted(self, region: TrustRegion) -> MasterSolution | None:
        assert self._centre is not None
        search, options, merit = self.search, self.options, self._centre.merit()
        if self._is_finishing:
            region.radius = options.finishing_radius
            region.proximal_weight = self._stiffness * search.least_progress(merit)
        else:
            # A promise that is mostly penalty says little of what the step is worth.
            scale = min(self._promised, search.security_cost(merit), 0.01 * abs(search.floor))
            is_correction = region.anchor is not region.centre
            weight = options.correcting_weight if is_correction else options.proximal_weight
            region.proximal_weight = 0.1 * weight * scale
        self._reach = region.radius
        return super().solve(region)

    def groups(self) -> list[tuple[list[PooledCut], Cut]]:
        keys, waivers = keys_of(list(self._held)), self._waivers
        prices = np.minimum(waivers.prices(keys), self._highest_price)
        terms = zip(prices.tolist(), waivers.covers(keys).tolist(), strict=True)
        groups: dict[tuple[object, float], list[PooledCut]] = defaultdict(list)
        for (limit, held), (price, is_waived) in zip(self._held.items(), terms, strict=True):
            if price > 0:
                groups[limit[1:] if is_waived else limit, price] += held
        return [
            (
                held,
                replace(held[-1].cut, prices=np.array([price]), spared=self._spared.get(key, 0.0)),
            )
            for (key, price), held in groups.items()
        ]

    def priced(self, centre: Candidate) -> MasterSolution | None:
        """The pricing run: the centre, with the multipliers of a model that is made there."""
        assert isinstance(centre, OperatorCandidate)
        self._reach, self._highest_price = 0.0, self.problem.violation_price
        self.update(centre, centre)
        relieved = worst_of(self._waivers.relieved(centre.excesses))
        sizes = relieved.size * (1 + _RELAXED_SHARE) + _RELAXED
        self._spared = dict(zip((x[1:] for x in limits_of(relieved)), sizes.tolist(), strict=True))
        region = TrustRegion(self.problem.network, centre.base, _PRICING_RADIUS)
        dispatch = self.search.solve_master([self, region], 0.0)
        return dispatch and replace(dispatch, state=centre.base)

    def take_back(self, centre: OperatorCandidate, waived: Ints) -> bool:
        """Hold again the limits of the insecure outages that have come within reach, if any."""
        waivers, options, excesses = self._waivers, self.options, centre.excesses
        self._hopeless |= self._retried.intersection(waivers.contingency_set.tolist())
        size = np.bincount(excesses.contingency, excesses.size)
        contingency_set = [
            k for k in np.unique(excesses.contingency).tolist() if k not in self._hopeless
        ]
        contingency_set = sorted(contingency_set, key=size.__getitem__)[: options.retried_outages]
        self._reach, self._is_made = options.first_radius, set()
        contingency_of = Excesses.named(waived).contingency
        while contingency_set:
            waivers.reset(waived[~np.isin(contingency_of, contingency_set)])
            self.update(centre, centre)
            if (dispatch := self._unrestricted()) is None:
                break
            excesses, left = centre.held, waivers.held(self._predicted(dispatch.state))
            # A limit with no cut has no derivative, and nothing is known to lessen it.
            modelled = np.isin(excesses.limit, Excesses.named(keys_of(list(self._held))).limit)
            left = Excesses.join([left, excesses.take(~modelled)])
            if not len(left):
                self._retried = set(contingency_set)
                return True
            now, then = (np.bincount(x.contingency, x.size, len(size)) for x in (excesses, left))
            hopeless = {k for k in contingency_set if then[k] > 0.5 * now[k]}
            hopeless = hopeless or {max(contingency_set, key=lambda k: (then[k], now[k]))}
            contingency_set = [k for k in contingency_set if k not in hopeless]
        waivers.reset(waived)
        return False

    def _waive(self) -> bool:
        """The worst first, for as long as the model is sure of them. False if there were none."""
        waivers, before = self._waivers, self._waivers.version
        while (dispatch := self._unrestricted()) and len(worst := self._beyond_reach(dispatch)):
            keys = worst.key
            # Before another outage becomes insecure, those that already are give way.
            is_new = not np.isin(worst.contingency, waivers.contingency_set).all()
            if is_new and len(rivals := self._rivals(dispatch)):
                is_careful = waivers.together > self.options.rival_share
                keys = rivals if is_careful else np.append(rivals, keys)
            waivers.waive(keys)
            assert self._latest is not None
            self._linearise(self._wanted(self._latest))
        return waivers.version != before

    def _rivals(self, dispatch: MasterSolution) -> Ints:
        """The held limits of outages that are insecure anyway, which cost this solution much."""
        prices, waivers = dispatch.shadow_prices, self._waivers
        binding = Excesses(keys_of(list(prices)), np.array(list(prices.values())))
        binding = waivers.held(binding.take(np.isin(binding.contingency, waivers.contingency_set)))
        return binding.key[binding.size > self.options.rival_share * self.problem.violation_price]

    def _beyond_reach(self, dispatch: MasterSolution) -> Excesses:
        """The worst violations that it leaves, where a power flow has shown one of that size.

        A cut is no proof of what happens far from where it was made.
        """
        assert self._latest is not None
        worst, seen = self._waivers.worst(self._predicted(dispatch.state)), self._latest.held
        size = np.append(seen.size, 0.0)[positions(seen.key, worst.key)]
        error = np.abs(worst.size - size) / np.maximum(size, worst.size)
        return worst.take(error < self.options.agreement)

    def _unrestricted(self) -> MasterSolution | None:
        return self.search.solve_master([self], self._penalty_at(self._latest_point))

    def _predicted(self, base: State) -> Excesses:
        point = point_of(self.problem, base)
        sizes = [max(each.cut.violation(point) for each in held) for held in self._held.values()]
        predicted = Excesses(keys_of(list(self._held)), np.array(sizes))
        return predicted.take(predicted.size > TOLERANCE)

    def _worst(self, candidate: OperatorCandidate, count: int) -> Excesses:
        """For each element its worst violations that have a price.

        It gets one more for each cut of its own that binds or has been waived, lest a thousand
        contingencies that violate it alike be found one by one.
        """
        waivers, excesses = self._waivers, candidate.excesses
        held, relieved = waivers.held(excesses), waivers.relieved(excesses)
        binding = keys_of(
            [x for x, cuts in self._held.items() if any(each.has_bound for each in cuts)]
        )
        known = Excesses.join(
            [excesses.take(waivers.covers(excesses.key)), Excesses.named(binding)]
        )
        known_limits = np.sort(known.limit)
        first, last = (
            np.searchsorted(known_limits, held.limit, side) for side in ("left", "right")
        )
        is_taken = (held.ranks() < count + 2 * (last - first)) | (held.kind == NO_POWER_FLOW)
        return Excesses.join([held.take(is_taken), relieved.take(relieved.ranks() < count)])

    def _wanted(self, candidate: OperatorCandidate) -> list[LimitId]:
        """The worst limits that have cuts, and some more: each event's worst before any second.

        Most violations go with a few others, and a thousand cuts would slow every solve.
        """
        worst = self._worst(candidate, _WORST)
        is_known = np.isin(worst.key, keys_of(list(self._held)))
        new = worst.take(~is_known)
        order = np.lexsort((new.key, -new.size, new.ranks(new.contingency)))
        new = new.take(order[: self.options.intake])
        return [*limits_of(worst.take(is_known)), *limits_of(new)]

    def _linearise(self, limits: list[LimitId]) -> None:
        """At the latest point, unless that has been done."""
        at = self._latest
        assert at is not None
        has_flow = np.zeros(len(at.is_screened), bool)
        has_flow[at.findings.verdicts.contingency] = True
        wanted, fresh = defaultdict(list), []
        for limit in dict.fromkeys(limits):
            if limit in self._is_made and limit in self._held:
                continue
            self._is_made.add(limit)
            if limit.kind == NO_POWER_FLOW:
                collapse = at.collapses.get(limit.contingency)
                fresh += [collapse.cut] if collapse and collapse.cut else []
            elif has_flow[limit.contingency]:
                wanted[limit.contingency].append(limit)
        by_contingency = [ContingencyLimits(k, some) for k, some in wanted.items()]
        # Dense cuts fill the factors of every solve, so the more there are, the coarser they are.
        least, most = self.options.terms_per_cut
        terms = min(max(self.options.terms // (len({*self._held, *limits}) + 1), least), most)
        detail = TermSelection(terms, self.options.secant_share * self._reach)
        fresh += self._linearised(
            power_flow_cuts, by_contingency, self.problem.shared, at.power_flows, detail
        )
        self._add(fresh)

    def _margin(self, cut: Cut, older: list[PooledCut]) -> float:
        point, options = self._latest_point, self.options
        expected = max((each.cut.violation(point) for each in older), default=np.inf)
        for each in older:
            each.margin = options.least_margin
        share = 1.0 if self._is_finishing else options.margin_share
        return options.least_margin + share * max(cut.violation(point) - expected, 0)
