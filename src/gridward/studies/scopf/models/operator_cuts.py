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
from gridward.studies.scopf.operator_candidate import OperatorCandidate, worst_by_element
from gridward.studies.scopf.search import ScopfSearch
from gridward.studies.scopf.trust_region import TrustRegion

# Of each element, so many of the worst contingencies get cuts, and so many more are screened.
_WORST, _RUNNERS_UP = 2, 2
# The pricing run may move this far, so that its trust region has no multipliers to speak of.
_PRICING_RADIUS = 0.02
# It relaxes each waived limit to its violation, and by this share and this much per unit more.
_RELAXED_SHARE, _RELAXED = 1e-3, 1e-4


class OperatorCuts(CutPool):
    """The recourse model of `--method auto` under the operator's rules."""

    flows_per_round = 200  # there are no recourse problems

    def __init__(self, search: ScopfSearch) -> None:
        super().__init__(search)
        self._waivers = search.waivers
        self._centre: Candidate | None = None
        self._latest: OperatorCandidate | None = None
        self._has_fresh_cut: set[LimitId] = set()  # the limits with a cut from the latest point
        self._step_radius = (
            self.options.first_radius
        )  # of the steps that the cuts must be right for
        self._predicted_gain = np.inf  # by the last solve
        # The violation of held limits that the last pass found, and that at the latest point.
        self._violation_at_pass = self._violation_left = 0.0
        self._problem_number = -1  # `Waivers.problem_number`, as it was last seen
        self._is_finishing = False
        self._stiffness = 1.0  # a factor on the proximal weight while finishing
        self._poor_steps = self._reopened = 0
        self._retried: set[int] = set()  # the insecure outages that were last tried again
        self._beyond_retrying: set[int] = set()  # those that stayed insecure then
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
        if self._is_finishing and trial is not self._latest and left > self._violation_left / 2:
            self._poor_steps += 1
        self._violation_left = left
        if trial.is_complete or not self._violation_at_pass:
            self._violation_at_pass = self._violation_left
        if trial is not self._latest:
            self._latest, self._has_fresh_cut = trial, set()
            self._move_to(trial, trial is centre)
        elif trial is centre:
            self._centre_point = self._latest_point
            made = self._has_fresh_cut.intersection(self._cuts)
            self._at_centre = {x: self._cuts[x][-1].cut.violation(self._latest_point) for x in made}
        if trial is centre:  # an outage that now violates nothing is nowhere near a collapse
            insecure = set(trial.excesses.contingency.tolist())
            for limit in list(self._cuts):
                if limit.kind == NO_POWER_FLOW and limit.contingency not in insecure:
                    del self._cuts[limit]
        active = [x for x, held in self._cuts.items() if any(not each.idle for each in held)]
        self._linearise([*active, *self._limits_to_linearise(trial)])

    def has_converged(self, centre: Candidate, gains: Sequence[float]) -> bool:
        """Once the cost has settled, the steps that follow only remove the last violations."""
        assert isinstance(centre, OperatorCandidate)
        search, options, merit = self.search, self.options, centre.merit()
        if self._problem_number != self._waivers.problem_number:
            self._problem_number, self._reopened = self._waivers.problem_number, 0
            self._is_finishing, self._predicted_gain = False, np.inf
        if not self._is_finishing:
            self._poor_steps, self._stiffness = 0, 1.0
            least, rounds = search.least_progress(merit), options.stall_rounds
            self._is_finishing = (
                merit - search.floor <= search.negligible
                or (bool(gains) and rounds * self._predicted_gain < least)
                or (
                    self.has_stalled(centre, gains, rounds // 2)
                    and self._predicted_gain < 10 * least
                )
            )
        is_done = not len(centre.held) or self._poor_steps >= options.poor_steps
        return self._is_finishing and is_done

    def is_pass_due(self, rounds: int, screened: int) -> bool:
        """A pass is also due once nearly all that the last one found has been cured."""
        is_cured = self._violation_left < self.options.cured_share * self._violation_at_pass
        return not self._is_finishing and (is_cured or super().is_pass_due(rounds, screened))

    def may_return_to(self, start: Candidate) -> bool:
        """Not if the start holds its limits, since it would beat any unfinished point."""
        assert isinstance(start, OperatorCandidate)
        return bool(len(start.held))

    def working_set(self, centre: Candidate) -> Ints:
        assert isinstance(centre, OperatorCandidate)
        return np.union1d(self.contingencies, self._worst(centre, _WORST + _RUNNERS_UP).contingency)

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
        dispatch = self._solve_in_region(region)
        if dispatch is None and self._is_finishing:  # a pass has found more than short steps cure
            self._stop_finishing(region)
            dispatch = self._solve_in_region(region)
        if dispatch is not None and len(self._beyond_reach(dispatch)):
            if self._waive():
                self._is_finishing = False
                dispatch = self._solve_in_region(region)
            elif self._is_finishing:
                # The limits can be held, but not this near: loosen the step, and then search again.
                if self._stiffness < 1 and self._reopened < options.reopenings:
                    self._stop_finishing(region)
                self._stiffness /= options.correcting_weight / options.proximal_weight
                dispatch = self._solve_in_region(region)
        if dispatch is not None:
            waivers.weigh(dispatch.shadow_prices, dispatch.base.model.typical_slope or 1.0)
            if self._is_finishing:
                waivers.insist()
            before, after = (
                problem.base_objective(problem.base_verdict(state))
                + waivers.penalty(self._predicted(state))
                for state in (region.centre, dispatch.state)
            )
            self._predicted_gain = abs(before - after)
        return dispatch

    def _stop_finishing(self, region: TrustRegion) -> None:
        """Go back from the short finishing steps to the search for a lower cost."""
        self._is_finishing, self._predicted_gain = False, np.inf
        self._reopened, region.radius = self._reopened + 1, self.options.first_radius

    def _solve_in_region(self, region: TrustRegion) -> MasterSolution | None:
        """Solve the master problem, with the radius and proximal weight of this phase."""
        assert self._centre is not None
        search, options, merit = self.search, self.options, self._centre.merit()
        if self._is_finishing:
            region.radius = options.finishing_radius
            region.proximal_weight = self._stiffness * search.least_progress(merit)
        else:
            # Capped, since a predicted gain that is mostly penalty overstates the step's worth.
            scale = min(self._predicted_gain, search.security_cost(merit), 0.01 * abs(search.floor))
            is_correction = region.anchor is not region.centre
            weight = options.correcting_weight if is_correction else options.proximal_weight
            region.proximal_weight = 0.1 * weight * scale
        self._step_radius = region.radius
        return super().solve(region)

    def groups(self) -> list[tuple[list[PooledCut], Cut]]:
        keys, waivers = keys_of(list(self._cuts)), self._waivers
        prices = np.minimum(waivers.prices(keys), self._highest_price)
        terms = zip(prices.tolist(), waivers.covers(keys).tolist(), strict=True)
        groups: dict[tuple[object, float], list[PooledCut]] = defaultdict(list)
        for (limit, held), (price, is_waived) in zip(self._cuts.items(), terms, strict=True):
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
        self._step_radius, self._highest_price = 0.0, self.problem.violation_price
        self.update(centre, centre)
        relieved = worst_by_element(self._waivers.relieved(centre.excesses))
        sizes = relieved.size * (1 + _RELAXED_SHARE) + _RELAXED
        self._spared = dict(zip((x[1:] for x in limits_of(relieved)), sizes.tolist(), strict=True))
        region = TrustRegion(self.problem.network, centre.base, _PRICING_RADIUS)
        dispatch = self.search.solve_master([self, region], 0.0)
        return dispatch and replace(dispatch, state=centre.base)

    def take_back(self, centre: Candidate, waived: Ints) -> bool:
        """Try the mildest insecure outages again: withdraw their waivers, and solve the cuts.

        Outages whose violation that solution does not halve get their waivers back, until the cuts
        predict that all the rest can be held.
        """
        assert isinstance(centre, OperatorCandidate)
        waivers, options, excesses = self._waivers, self.options, centre.excesses
        self._beyond_retrying |= self._retried.intersection(waivers.insecure.tolist())
        size = np.bincount(excesses.contingency, excesses.size)
        retried = [
            k for k in np.unique(excesses.contingency).tolist() if k not in self._beyond_retrying
        ]
        retried = sorted(retried, key=size.__getitem__)[: options.retried_outages]
        self._step_radius, self._has_fresh_cut = options.first_radius, set()
        waived_after = Excesses.named(waived).contingency
        while retried:
            waivers.reset(waived[~np.isin(waived_after, retried)])
            self.update(centre, centre)
            if (dispatch := self._solve_without_region()) is None:
                break
            excesses, left = centre.held, waivers.held(self._predicted(dispatch.state))
            # A limit with no cut has no derivative, and nothing is known to lessen it.
            modelled = np.isin(excesses.limit, Excesses.named(keys_of(list(self._cuts))).limit)
            left = Excesses.join([left, excesses.take(~modelled)])
            if not len(left):
                self._retried = set(retried)
                return True
            now, then = (np.bincount(x.contingency, x.size, len(size)) for x in (excesses, left))
            hopeless = {k for k in retried if then[k] > 0.5 * now[k]}
            hopeless = hopeless or {max(retried, key=lambda k: (then[k], now[k]))}
            retried = [k for k in retried if k not in hopeless]
        waivers.reset(waived)
        return False

    def _waive(self) -> bool:
        """Waive the limits that no dispatch can hold, the worst first. False if there were none."""
        waivers, before = self._waivers, self._waivers.version
        while (dispatch := self._solve_without_region()) and len(
            worst := self._beyond_reach(dispatch)
        ):
            keys = worst.key
            # Before another outage becomes insecure, those that already are give way.
            is_new = not np.isin(worst.contingency, waivers.insecure).all()
            if is_new and len(rivals := self._competing_limits(dispatch)):
                is_careful = waivers.together > self.options.rival_share
                keys = rivals if is_careful else np.append(rivals, keys)
            waivers.waive(keys)
            assert self._latest is not None
            self._linearise(self._limits_to_linearise(self._latest))
        return waivers.version != before

    def _competing_limits(self, dispatch: MasterSolution) -> Ints:
        """The keys of held limits that have a high shadow price, after outages already insecure."""
        prices, waivers = dispatch.shadow_prices, self._waivers
        binding = Excesses(keys_of(list(prices)), np.array(list(prices.values())))
        binding = waivers.held(binding.take(np.isin(binding.contingency, waivers.insecure)))
        return binding.key[binding.size > self.options.rival_share * self.problem.violation_price]

    def _beyond_reach(self, dispatch: MasterSolution) -> Excesses:
        """The worst violations that the cuts predict at `dispatch`, where a power flow agrees on
        them.

        Without that agreement a violation may only be the error of a cut, far from where it was
        made.
        """
        assert self._latest is not None
        worst, seen = self._waivers.worst(self._predicted(dispatch.state)), self._latest.held
        size = np.append(seen.size, 0.0)[positions(seen.key, worst.key)]
        error = np.abs(worst.size - size) / np.maximum(size, worst.size)
        return worst.take(error < self.options.agreement)

    def _solve_without_region(self) -> MasterSolution | None:
        return self.search.solve_master([self], self._penalty_at(self._latest_point))

    def _predicted(self, base: State) -> Excesses:
        """The violations that the cuts predict at a base point."""
        point = point_of(self.problem, base)
        sizes = [max(each.cut.violation(point) for each in held) for held in self._cuts.values()]
        predicted = Excesses(keys_of(list(self._cuts)), np.array(sizes))
        return predicted.take(predicted.size > TOLERANCE)

    def _worst(self, candidate: OperatorCandidate, count: int) -> Excesses:
        """For each element, the `count` contingencies that violate it most, among those with a
        price.

        An element gets two more for each of its limits that binds or is waived. Otherwise a
        thousand contingencies that violate it alike would be found one round at a time.
        """
        waivers, excesses = self._waivers, candidate.excesses
        held, relieved = waivers.held(excesses), waivers.relieved(excesses)
        binding = keys_of(
            [x for x, cuts in self._cuts.items() if any(each.has_bound for each in cuts)]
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

    def _limits_to_linearise(self, candidate: OperatorCandidate) -> list[LimitId]:
        """The worst limits that have cuts, and some new ones: each contingency's worst first.

        Most violations vanish together with a few others, and a thousand cuts would slow every
        solve.
        """
        worst = self._worst(candidate, _WORST)
        is_known = np.isin(worst.key, keys_of(list(self._cuts)))
        new = worst.take(~is_known)
        order = np.lexsort((new.key, -new.size, new.ranks(new.contingency)))
        new = new.take(order[: self.options.intake])
        return [*limits_of(worst.take(is_known)), *limits_of(new)]

    def _linearise(self, limits: list[LimitId]) -> None:
        """Make cuts of these limits at the latest point, unless that has been done."""
        at = self._latest
        assert at is not None
        has_flow = np.zeros(len(at.is_screened), bool)
        has_flow[at.findings.verdicts.contingency] = True
        wanted, fresh = defaultdict(list), []
        for limit in dict.fromkeys(limits):
            if limit in self._has_fresh_cut and limit in self._cuts:
                continue
            self._has_fresh_cut.add(limit)
            if limit.kind == NO_POWER_FLOW:
                collapse = at.collapses.get(limit.contingency)
                fresh += [collapse.cut] if collapse and collapse.cut else []
            elif has_flow[limit.contingency]:
                wanted[limit.contingency].append(limit)
        by_contingency = [ContingencyLimits(k, some) for k, some in wanted.items()]
        # Dense cuts fill the factors of every solve, so the more there are, the coarser they are.
        least, most = self.options.terms_per_cut
        terms = min(max(self.options.terms // (len({*self._cuts, *limits}) + 1), least), most)
        selection = TermSelection(terms, self.options.secant_share * self._step_radius)
        fresh += self._linearised(
            power_flow_cuts, by_contingency, self.problem.shared, at.power_flows, selection
        )
        self._add(fresh)

    def _margin(self, cut: Cut, older: list[PooledCut]) -> float:
        """A fixed margin, and a share of the error that the older cuts have just made."""
        point, options = self._latest_point, self.options
        expected = max((each.cut.violation(point) for each in older), default=np.inf)
        for each in older:
            each.margin = options.least_margin
        share = 1.0 if self._is_finishing else options.margin_share
        return options.least_margin + share * max(cut.violation(point) - expected, 0)
