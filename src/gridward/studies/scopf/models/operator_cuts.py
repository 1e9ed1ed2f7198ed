"""Cuts under the operator's rules, and the choice of the limits to waive.

Each element pays for its largest violation over the contingencies: at the violation price among
the limits that are held, and at the relief price among those that are waived. The model says which
limits cannot be held without any further power flow, so they are waived before a step pays for them.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridward.ac.sensitivity import Detail
from gridward.arrays import Ints
from gridward.contingency.cuts import Cut, EventLimits, point_of, power_flow_cuts
from gridward.contingency.limits import LimitId, keys_of, limits_of
from gridward.grid.network import State
from gridward.grid.penalty import TOLERANCE
from gridward.grid.rows import positions
from gridward.studies.scopf.candidate import Candidate
from gridward.studies.scopf.master import Dispatch
from gridward.studies.scopf.models.cut_pool import CutPool, PooledCut
from gridward.studies.scopf.operator_candidate import OperatorCandidate, worst_of
from gridward.studies.scopf.search import Search
from gridward.studies.scopf.trust_region import TrustRegion
from gridward.verify.excesses import NO_POWER_FLOW, Excesses

# Of each element, so many of the worst contingencies get cuts, and so many more are screened.
_WORST, _RUNNERS_UP = 2, 2
# The pricing run may move this far, so that its trust region has no multipliers to speak of.
_PRICING_RADIUS = 0.02
E_ = lambda n, d: float(os.environ.get(n, d))
_RELAXED = E_("RX", 0.001)
_R0 = E_("R0", 1e-4)
_PW = E_("PW", 0.003)
_FINISHING_RADIUS = E_("FR", 0.02)
_FINISHING = E_("FW", 1.0)
_RIVAL = E_("RIVAL", 0.05)
_AGREEMENT = E_("AG", 0.5)
_SECANT = E_("SEC", 0.1)


class OperatorCuts(CutPool):
    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._waivers = search.waivers
        self._latest: OperatorCandidate | None = None
        self._is_made: set[LimitId] = set()  # at the latest point
        self._retries: Counter[int] = Counter()  # by event
        self._promised = np.inf  # by the last solve
        self._version, self._finishing = -1, False  # of the waivers; rounds since the cost settled
        self._reach = self.options.first_radius
        self._found = self._left = 0.0
        self._spared: dict[object, float] = {}

    def update(self, trial: Candidate, centre: Candidate) -> None:
        assert isinstance(trial, OperatorCandidate)
        self._centre = centre
        left = trial.held.total_of_worst()
        if self._finishing and trial is not self._latest and left > self._left / 2:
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
            insecure = set(trial.excesses.event.tolist())
            for limit in list(self._held):
                if limit.kind == NO_POWER_FLOW and limit.event not in insecure:
                    del self._held[limit]
        active = [x for x, held in self._held.items() if any(not each.idle for each in held)]
        self._linearise([*active, *self._wanted(trial)])

    def has_converged(self, centre: Candidate, gains: Sequence[float]) -> bool:
        """Once the cost has settled, the steps that follow only remove the last violations."""
        assert isinstance(centre, OperatorCandidate)
        search, rounds, merit = self.search, self.options.stall_rounds, centre.merit()
        if self._version != self._waivers.loosened:
            self._version, self._promised, self._reopened = self._waivers.loosened, np.inf, 0
            self._finishing = False
        least = search.least_progress(merit)
        if not self._finishing:
            self._poor_steps, self._stiffness = 0, 1.0
            self._finishing = (
                merit - search.floor <= search.negligible
                or (bool(gains) and self._promised < least / E_("PD", 6))
                or (self.has_stalled(centre, gains, rounds // 2) and self._promised < E_("PS", 10) * least)
            )
        return self._finishing and (not len(centre.held) or self._poor_steps >= E_("POOR",8))

    def is_pass_due(self, rounds: int, screened: int) -> bool:
        """Also as soon as little is left of what the last pass found: the next may find as much."""
        if self._finishing:
            return False
        work = E_("FPR", 200) * rounds + self.options.flows_per_contingency * screened
        return work >= E_("WK", 1) * len(self.problem.events) or self._left < E_("LEFT", 0.03) * self._found

    def working_set(self, centre: Candidate) -> Ints:
        assert isinstance(centre, OperatorCandidate)
        return np.union1d(self.events, self._worst(centre, _WORST + _RUNNERS_UP).event)

    def predict(self, candidate: Candidate) -> float:
        predicted = self._predicted(candidate.base)
        return (
            candidate.base_objective
            + self._waivers.penalty(predicted.take(predicted.kind != NO_POWER_FLOW))
            + self._collapse(predicted)
        )

    def _collapse(self, predicted):
        held = self._waivers.held(predicted)
        return self.problem.violation_price * float(held.size[held.kind == NO_POWER_FLOW].sum())

    def solve(self, region: TrustRegion) -> Dispatch | None:
        problem, search, waivers = self.problem, self.search, self._waivers
        dispatch = self._restricted(region)
        if dispatch is not None and len(self._beyond_reach(dispatch)):
            if self._waive():
                self._finishing = False
                dispatch = self._restricted(region)
            elif self._finishing:
                if self._stiffness < 1 and self._reopened < self.options.retries:
                    self._finishing, self._reopened, self._promised = False, self._reopened + 1, np.inf
                    region.radius = self.options.first_radius
                self._stiffness /= E_("ST", 30)
                dispatch = self._restricted(region)
        if dispatch is not None:
            waivers.weigh(dispatch.shadow_prices, dispatch.base.model.typical_slope or 1.0)
            if self._finishing:
                waivers.insist()
            before, after = (
                problem.base_objective(problem.base_verdict(state))
                + waivers.penalty(self._predicted(state))
                for state in (region.centre, dispatch.state)
            )
            self._promised = abs(before - after)
        return dispatch

    def _restricted(self, region: TrustRegion) -> Dispatch | None:
        search, merit = self.search, self._centre.merit()
        if self._finishing:
            region.radius = _FINISHING_RADIUS
            region.proximal_weight = self._stiffness * search.least_progress(merit)
        else:
            scale = min(self._promised, search.security_cost(merit), 0.01 * abs(search.floor))
            region.proximal_weight = _PW * scale * (30 if region.anchor is not region.centre else 1)
        self._reach = region.radius
        return super().solve(region)

    def groups(self) -> list[tuple[list[PooledCut], Cut]]:
        keys, waivers = keys_of(list(self._held)), self._waivers
        terms = zip(waivers.prices(keys).tolist(), waivers.covers(keys).tolist(), strict=True)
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

    def priced(self, centre: OperatorCandidate) -> Dispatch | None:
        """The pricing run: the centre, with the multipliers of a model that is made there."""
        self._reach = 0.0
        self.update(centre, centre)
        relieved = worst_of(self._waivers.relieved(centre.excesses))
        self._spared = dict(
            zip(
                (x[1:] for x in limits_of(relieved)),
                (relieved.size * (1 + _RELAXED) + _R0).tolist(),
                strict=True,
            )
        )
        region = TrustRegion(self.problem.network, centre.base, _PRICING_RADIUS)
        dispatch = self.search.solve_master([self, region], 0.0)
        return dispatch and replace(dispatch, state=centre.base)

    def take_back(self, centre: OperatorCandidate) -> bool:
        """Hold again the limits of the insecure outages that have come within reach, if any."""
        waivers, options, excesses = self._waivers, self.options, centre.excesses
        size = np.bincount(excesses.event, excesses.size)
        events = [
            k for k in np.unique(excesses.event).tolist() if self._retries[k] < options.retries
        ]
        events = sorted(events, key=size.__getitem__)[: options.retried_outages]
        self._retries.update(events)
        self._reach, self._is_made = options.first_radius, set()
        waived, event_of = waivers.keys, Excesses.named(waivers.keys).event
        while events:
            waivers.reset(waived[~np.isin(event_of, events)])
            self.update(centre, centre)
            if (dispatch := self._unrestricted()) is None:
                break
            excesses, left = centre.held, waivers.held(self._predicted(dispatch.state))
            # A limit with no cut has no derivative, and nothing is known to lessen it.
            modelled = np.isin(excesses.limit, Excesses.named(keys_of(list(self._held))).limit)
            left = Excesses.join([left, excesses.take(~modelled)])
            if not len(left):
                return True
            now, then = (np.bincount(x.event, x.size, len(size)) for x in (excesses, left))
            hopeless = {k for k in events if then[k] > 0.5 * now[k]}
            hopeless = hopeless or {max(events, key=lambda k: (then[k], now[k]))}
            events = [k for k in events if k not in hopeless]
        waivers.reset(waived)
        return False

    def _waive(self) -> bool:
        """The worst first, for as long as the model is sure of them. False if there were none."""
        waivers, before = self._waivers, self._waivers.version
        while (dispatch := self._unrestricted()) and len(worst := self._beyond_reach(dispatch)):
            keys = worst.key
            # Before another outage becomes insecure, those that already are give way.
            if not np.isin(worst.event, waivers.events).all():
                prices = dispatch.shadow_prices
                rivals = Excesses(keys_of(list(prices)), np.array(list(prices.values())))
                rivals = waivers.held(rivals.take(np.isin(rivals.event, waivers.events)))
                is_rival = rivals.size > _RIVAL * self.problem.violation_price
                if is_rival.any():
                    is_careful = waivers.together > _RIVAL
                    keys = np.append(rivals.key[is_rival], keys[:0] if is_careful else keys)
            if os.environ.get("DBG"):
                print(
                    "    waive",
                    keys is worst.key,
                    len(keys),
                    [
                        (int(a), int(b), int(c), round(float(d) * 100, 3))
                        for a, b, c, d in zip(
                            worst.event, worst.kind, worst.element * worst.side, worst.size
                        )
                    ][:5],
                )
            waivers.waive(keys)
            assert self._latest is not None
            self._linearise(self._wanted(self._latest))
        return waivers.version != before

    def _beyond_reach(self, dispatch: Dispatch) -> Excesses:
        """The worst violations that it leaves, where a power flow has shown one of that size.

        A cut is no proof of what happens far from where it was made.
        """
        assert self._latest is not None
        worst, seen = self._waivers.worst(self._predicted(dispatch.state)), self._latest.held
        size = np.append(seen.size, 0.0)[positions(seen.key, worst.key)]
        return worst.take(np.abs(worst.size - size) < _AGREEMENT * np.maximum(size, worst.size))

    def _unrestricted(self) -> Dispatch | None:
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
        new = new.take(np.lexsort((new.key, -new.size, new.ranks(new.event)))[: self.options.intake])
        return [*limits_of(worst.take(is_known)), *limits_of(new)]

    def _linearise(self, limits: list[LimitId]) -> None:
        """At the latest point, unless that has been done."""
        at = self._latest
        assert at is not None
        has_flow = np.zeros(len(at.is_screened), bool)
        has_flow[at.findings.verdicts.event] = True
        wanted, fresh = defaultdict(list), []
        for limit in dict.fromkeys(limits):
            if limit in self._is_made and limit in self._held:
                continue
            self._is_made.add(limit)
            if limit.kind == NO_POWER_FLOW:
                collapse = at.collapses.get(limit.event)
                fresh += [collapse.cut] if collapse and collapse.cut else []
            elif has_flow[limit.event]:
                wanted[limit.event].append(limit)
        by_event = [EventLimits(k, some) for k, some in wanted.items()]
        # Dense cuts fill the factors of every solve, so the more there are, the coarser they are.
        least, most = self.options.terms_per_cut
        terms = min(max(self.options.terms // (len({*self._held, *limits}) + 1), least), most)
        common = (
            self.problem.shared,
            at.power_flows,
            Detail(terms, _SECANT * self._reach),
        )
        self._add([*fresh, *self._linearised(power_flow_cuts, by_event, *common)])

    def _margin(self, cut: Cut, older: list[PooledCut]) -> float:
        point, options = self._latest_point, self.options
        expected = max((each.cut.violation(point) for each in older), default=np.inf)
        for each in older:
            each.margin = options.least_margin
        share = E_("MF", 1.0) if self._finishing else options.margin_share
        return options.least_margin + share * max(cut.violation(point) - expected, 0)
