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
        self._version, self._finishing = -1, 0  # of the waivers; rounds since the cost settled
        self._reach = self.options.first_radius
        self._spared: dict[object, float] = {}

    def update(self, trial: Candidate, centre: Candidate) -> None:
        assert isinstance(trial, OperatorCandidate)
        self._centre = centre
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
        self._linearise([*active, *limits_of(self._worst(trial, _WORST))])

    def has_converged(self, centre: Candidate, gains: Sequence[float]) -> bool:
        """Once the cost has settled, the steps that follow only remove the last violations."""
        assert isinstance(centre, OperatorCandidate)
        search, rounds, merit = self.search, self.options.stall_rounds, centre.merit()
        if self._version != self._waivers.version:
            self._version, self._finishing, self._promised = self._waivers.version, 0, np.inf
        is_settled = (
            merit - search.floor <= search.negligible
            or (bool(gains) and self._promised < search.least_progress(merit) / rounds)
            or self.has_stalled(centre, gains, rounds // 2)
        )
        self._finishing += bool(is_settled or self._finishing)
        return self._finishing > (2 * rounds if len(centre.held) else 0)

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
        if self._finishing:
            region.radius = max(region.radius, _FINISHING_RADIUS)
            region.proximal_weight = _FINISHING * search.least_progress(self._centre.merit())
        else:
            region.proximal_weight = (
                _PW
                * min(
                    self._promised,
                    search.security_cost(self._centre.merit()),
                    0.01 * abs(search.floor),
                )
                * (30 if region.anchor is not region.centre else 1)
            )
        self._reach = region.radius
        dispatch = super().solve(region)
        if dispatch is not None and self._is_hopeful(dispatch) is False and self._waive():
            dispatch = super().solve(region)
        if dispatch is not None:
            waivers.weigh(dispatch.shadow_prices, dispatch.base.model.typical_slope or 1.0)
            before, after = (
                problem.base_objective(problem.base_verdict(state))
                + waivers.penalty(self._predicted(state))
                for state in (region.centre, dispatch.state)
            )
            self._promised = abs(before - after)
        return dispatch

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

    def _is_hopeful(self, dispatch: Dispatch) -> bool:
        return not len(self._beyond_reach(dispatch))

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
                keys = rivals.key[is_rival] if is_rival.any() else keys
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
            self._linearise(limits_of(self._worst(self._latest, _WORST)))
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
        common = (
            self.problem.shared,
            at.power_flows,
            Detail(self.options.terms_per_cut, _SECANT * self._reach),
        )
        self._add([*fresh, *self._linearised(power_flow_cuts, by_event, *common)])

    def _margin(self, cut: Cut, older: list[PooledCut]) -> float:
        point, options = self._latest_point, self.options
        expected = max((each.cut.violation(point) for each in older), default=np.inf)
        for each in older:
            each.margin = options.least_margin
        return options.least_margin + options.margin_share * max(cut.violation(point) - expected, 0)
