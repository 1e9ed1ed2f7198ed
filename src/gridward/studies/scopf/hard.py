"""`scopf --hard`: the cheapest dispatch at which no contingency violates any limit.

Under the slack response this is problem (48) of Kardoš, Kourounis and Schenk, which is smooth and
is solved as it stands. The other responses move between active sets, and one may hold no feasible
point, so their violations carry a price steep enough to leave none that can be avoided. The same
price finds the least violation where problem (48) has no solution.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from gridward.ac.model.state import PenaltyTiers
from gridward.arrays import Ints
from gridward.contingency.block import BlockTerms
from gridward.contingency.evaluator import ContingencyEvaluator
from gridward.grid.compressed_state import CompressedState, FullState
from gridward.grid.state import State
from gridward.grid.wording import listing
from gridward.nlp.problem import SolverStatus
from gridward.parallel.tasks import WorkersLost
from gridward.results.types import Status
from gridward.runtime.budget import TimeBudget
from gridward.runtime.run import Progress, StopReason
from gridward.studies.replay import recourse_findings
from gridward.studies.scopf.answer import ScopfAnswer
from gridward.studies.scopf.checkpoint import SavedPoint
from gridward.studies.scopf.master import MasterSolution
from gridward.studies.scopf.operator_candidate import OperatorCandidate
from gridward.studies.scopf.schur.blocks import STALLED, Blocks, Outcome
from gridward.studies.scopf.schur.flows import flows
from gridward.studies.scopf.search import ScopfSearch
from gridward.verify import Criteria, Verdicts, Violations

# The price of a violation over the typical price of power, and its factor if any is left.
_STEEPNESS, _STEEPER = 1e3, 100.0
# Problem (48) has probably no solution if it takes longer, and the priced problem will tell.
_HARD_ITERATIONS = 150
_UNCHANGED = 1e-3  # of the worst violation, from one solve to the next
# The set of blocks may double in each round, from this size.
_FIRST_BLOCKS = 8
# One set of blocks is not solved more often than this.
_ROUNDS = 40
_CRITERIA = Criteria(all_hard=True)


@dataclass(eq=False)
class HardCandidate:
    """A base point, and the states of as many contingencies as there was time for."""

    dispatch: MasterSolution
    entries: dict[int, CompressedState | FullState] = field(default_factory=dict)
    verdicts: Verdicts = field(default_factory=lambda: Verdicts.join([]))


class HardSearch:
    def __init__(self, search: ScopfSearch, plain: MasterSolution) -> None:
        """`search` keeps the count of iterations and rounds."""
        self._problem = problem = search.problem
        self._search, self._plain = search, plain
        self._is_smooth = problem.contingency_set.response == "slack"
        # Problem (48) has no switching, so its states are power flows under any rules.
        self._needs_power_flows = not (problem.rules.has_recourse or self._is_smooth)
        self._has_survived = np.zeros(
            len(problem.contingency_set), bool
        )  # at some base point or other
        self.latest = HardCandidate(plain)
        self.best: HardCandidate | None = None  # the cheapest at which every contingency is secure
        self.is_optimal = False
        self.stop_reason: StopReason = "solver_failure"  # unless it is optimal
        self.unsurvivable: list[int] = []
        self.conflicting: list[int] = []  # those that break a limit where the least is broken

    @property
    def undecided(self) -> Ints:
        """Contingencies of which it is not known whether any dispatch survives them."""
        is_known = self._has_survived.copy()
        is_known[self.unsurvivable] = True
        return np.flatnonzero(~is_known)

    def run(self, grow: bool) -> None:
        """With `grow`, a contingency gets a block only once a power flow shows it to need one."""
        every = np.arange(len(self._problem.contingency_set))
        blocks = self._blocks(self._plain)
        if grow or not len(every):
            self._offer(self._screen(HardCandidate(self._plain), every))
        waiting = self._worst(blocks) if grow else every
        is_converged = self._plain.solution.status is SolverStatus.OPTIMAL
        while len(waiting):
            blocks.enter_afar(waiting)
            rest = np.array([k for k in every.tolist() if k not in blocks], np.int64)
            candidate, is_converged = self._settle(blocks, keep=not len(rest))
            broken = [] if candidate is None else self.broken(candidate)
            if candidate is not None:
                self._offer(self._screen(candidate, rest))
            if candidate is None or broken:
                self.conflicting = broken if is_converged else []
                self._name_the_unsurvivable(broken)
                return
            waiting = self._worst(blocks)
        self.is_optimal = is_converged and self.best is not None

    def resume(self, saved: SavedPoint) -> HardCandidate:
        """The point of a checkpoint stands, if it is secure, until the search finds a cheaper."""
        problem, evaluator, parts = (
            self._problem,
            ContingencyEvaluator(self._problem, saved.base),
            [],
        )
        dispatch = replace(self._plain, state=saved.base)
        if not problem.rules.has_recourse:
            every, candidate = np.arange(len(problem.contingency_set)), HardCandidate(dispatch)
            candidate.verdicts = self._by_power_flows(candidate, every, TimeBudget())
            self._offer(candidate)
            return self.latest
        for k, entry in saved.entries.items():
            seen = k, evaluator.repairs({k: entry})[0].state, entry.delta, _CRITERIA
            verdict = problem.verifier.contingency(saved.base, problem.contingency_set, *seen)
            parts.append(Verdicts.of_one(k, verdict))
        self._offer(HardCandidate(dispatch, dict(saved.entries), Verdicts.join(parts)))
        return self.latest

    def _blocks(self, start: MasterSolution) -> Blocks:
        typical, is_smooth = start.base.model.typical_slope or 1.0, self._is_smooth
        tiers = PenaltyTiers(np.array([math.inf]), np.array([_STEEPNESS * typical]))
        # A power flow must find the limits held too, and may lie just off the block's active set.
        margin = self._search.options.least_margin * self._needs_power_flows
        terms = BlockTerms(
            tiers, typical, hard=is_smooth, angles=True, switching=not is_smooth, margin=margin
        )
        return Blocks(self._problem, terms, start)

    def _settle(self, blocks: Blocks, keep: bool = False) -> tuple[HardCandidate | None, bool]:
        """Solve and revise until nothing changes. Also returns whether that point was reached."""
        problem, last, before, previous = self._problem, None, math.inf, math.inf
        retries, had_left, may_restart = self._retries(blocks), False, True
        for _ in range(_ROUNDS):
            done = blocks.iterations
            outcome = blocks.solve(_HARD_ITERATIONS) if blocks.terms.hard else blocks.solve()
            self._search.master.iterations += blocks.iterations - done
            self._search.rounds += 1
            candidate = None if outcome is None else self._candidate(outcome)
            broken = [] if candidate is None else self.broken(candidate)
            if candidate is not None and keep and not broken:
                self._offer(candidate)
            if problem.run.seconds_left <= 0:
                return last or candidate, False
            if outcome is None or not outcome.is_usable:
                if blocks.terms.hard:
                    blocks.soften()
                elif may_restart:
                    blocks.restart(np.array(list(blocks)))
                    may_restart, before, previous = False, math.inf, math.inf
                else:
                    return last or candidate, False
                continue
            last, objective = candidate, outcome.dispatch.solution.objective
            has_gained = objective < before - STALLED * abs(objective)
            worst = max((each.hard for each in outcome.verdicts.values()), default=0.0)
            # Higher elastic penalties will not cure a violation that the last ones left as it was.
            is_off, is_stuck = worst > problem.allowed, abs(worst - previous) < _UNCHANGED * worst
            previous = worst
            has_left, has_moved = blocks.switch(exploring=has_gained and not (is_off and had_left))
            had_left = has_left
            is_wanting = blocks.widen() or (has_left and is_off and not is_stuck)
            before = before if is_wanting else objective
            if is_wanting or (has_moved and has_gained):
                continue
            if broken and not blocks.terms.hard and retries:
                retries.pop(0)(np.array(broken))
                before = previous = math.inf
                continue
            return candidate, outcome.has_converged
        self.stop_reason = "iteration_limit"
        return last, False

    def _retries(self, blocks: Blocks) -> list[Callable[[Ints], None]]:
        """What to try, in turn, when these blocks still break a limit."""
        steepen = [lambda _: blocks.steepen(_STEEPER)]
        return steepen if self._is_smooth else [blocks.restart, *steepen]

    def _candidate(self, outcome: Outcome) -> HardCandidate:
        """A block's state may be off its active set where the true response violates no limit."""
        if self._needs_power_flows and outcome.is_usable:
            return self._screen(HardCandidate(outcome.dispatch), np.array(list(outcome.states)))
        verdicts = Verdicts.join(Verdicts.of_one(k, each) for k, each in outcome.verdicts.items())
        candidate = HardCandidate(outcome.dispatch, dict(outcome.states), verdicts)
        if not self._is_smooth and outcome.is_usable and (broken := self.broken(candidate)):
            true = self._screen(HardCandidate(outcome.dispatch), np.array(broken))
            secure = true.verdicts.take(true.verdicts.hard <= self._problem.allowed)
            candidate.entries.update({k: true.entries[k] for k in secure.contingency.tolist()})
            candidate.verdicts = Verdicts.join([verdicts, secure])
        return candidate

    def _name_the_unsurvivable(self, first: list[int]) -> None:
        """Try each alone. A dispatch that survives one may clear others at no further cost."""
        problem = self._problem
        for k in dict.fromkeys([*first, *self.undecided.tolist()]):
            if self._has_survived[k] or problem.run.seconds_left <= 0:
                continue
            problem.run.report(
                Progress("outages that no dispatch survives", len(self.unsurvivable))
            )
            blocks = self._blocks(self._plain)
            blocks.enter_afar(np.array([k]))
            blocks.soften()
            found, is_converged = self._settle(blocks)
            if found is not None and not self.broken(found) and self._holds(found.dispatch.state):
                self._has_survived[k] = True
                self._note_survivors(self._screen(HardCandidate(found.dispatch), self.undecided))
            elif is_converged:
                self.unsurvivable.append(k)

    def broken(self, candidate: HardCandidate) -> list[int]:
        """The contingencies that break a limit, worst first."""
        verdicts = candidate.verdicts
        broken = np.flatnonzero(~(verdicts.hard <= self._problem.allowed))
        return verdicts.contingency[
            broken[np.argsort(-verdicts.hard[broken], kind="stable")]
        ].tolist()

    def _worst(self, blocks: Blocks) -> Ints:
        """The next contingencies to get a block."""
        most = max(_FIRST_BLOCKS, len(blocks)) if self._problem.run.seconds_left > 0 else 0
        return np.array(self.broken(self.latest)[:most], np.int64)

    def _holds(self, base: State) -> bool:
        return self._problem.accepts(base, hard=True)

    def _note_survivors(self, candidate: HardCandidate) -> int:
        verdicts = candidate.verdicts
        secure = verdicts.contingency[verdicts.hard <= self._problem.allowed]
        self._has_survived[secure] = True
        return len(secure)

    def _offer(self, candidate: HardCandidate) -> None:
        self.latest, judge = candidate, self._problem.base_verdict
        if not self._holds(base := candidate.dispatch.state):
            return
        if self._note_survivors(candidate) == len(self._problem.contingency_set) and (
            self.best is None or judge(base).cost <= judge(self.best.dispatch.state).cost
        ):
            self.best = candidate
            saved = SavedPoint(
                base, candidate.entries, self._search.rounds, {}, np.empty(0, np.int64)
            )
            self._search.checkpoint.write(lambda: saved.pack(self._problem), urgent=True)

    def _by_power_flows(
        self, candidate: HardCandidate, indices: Ints, budget: TimeBudget | None = None
    ) -> Verdicts:
        """Those of `n1`, with every violation hard. That of a diverged outage is infinite."""
        flows = OperatorCandidate(
            self._problem, candidate.dispatch, self._search.waivers, hard=True
        )
        self._search.screen(flows, indices, budget)
        found, diverged = flows.findings.verdicts, np.flatnonzero(flows.findings.diverged)
        hard, endless = found.hard.copy(), np.full(len(diverged), np.inf)
        rows = np.searchsorted(found.contingency, found.violations.contingency)
        np.maximum.at(hard, rows, np.abs(found.violations.amount))
        worst = np.full((len(diverged), found.worst.shape[1]), np.inf)
        unsolved = Verdicts(diverged, endless, worst, endless, Violations.join([]))
        return Verdicts.join([replace(found, hard=hard), unsolved])

    def _screen(self, candidate: HardCandidate, indices: Ints) -> HardCandidate:
        problem, base, parts = self._problem, candidate.dispatch.state, [candidate.verdicts]
        if self._needs_power_flows:
            candidate.verdicts = Verdicts.join([*parts, self._by_power_flows(candidate, indices)])
            return candidate
        for batch in flows(problem, base, indices, limited=not self._is_smooth):
            seen = batch.indices, batch.states, batch.delta
            parts.append(
                problem.verifier.contingencies(base, problem.contingency_set, *seen, _CRITERIA)
            )
            candidate.entries.update(
                zip(batch.indices.tolist(), batch.compressed_states, strict=True)
            )
        candidate.verdicts = Verdicts.join(parts)
        return candidate


def hard_answer(
    search: ScopfSearch, plain: MasterSolution, grow: bool, saved: SavedPoint | None
) -> ScopfAnswer:
    """Every contingency gets a block or, with `grow`, only those that turn out to need one."""
    problem, found = search.problem, HardSearch(search, plain)
    resumed, warnings = saved and found.resume(saved), []
    reason: StopReason = "interrupted"
    try:
        with suppress(KeyboardInterrupt):
            found.run(grow)
            reason = "time_limit" if problem.run.seconds_left <= 0 else found.stop_reason
    except WorkersLost as error:
        reason = "solver_failure"
        warnings.append(f"stopped early: {error}")
    if (best := found.best) is not None:
        is_solved = found.is_optimal and not (best is resumed and reason == "time_limit")
        answer = _answer(
            search,
            best,
            "solved" if is_solved else "feasible",
            "converged" if is_solved else reason,
            warnings,
        )
        return answer if best is resumed else replace(answer, dispatch=best.dispatch)
    labels, latest = problem.contingency_set.labels, found.latest
    unsurvivable = [labels[k] for k in sorted(found.unsurvivable)]
    status: Status = "infeasible" if unsurvivable or found.conflicting else "failed"
    if unsurvivable:
        warnings += [f"no dispatch survives these outages: {listing(unsurvivable, 20)}"]
    elif found.conflicting:
        named = listing([labels[k] for k in found.conflicting], 20)
        warnings += [
            f"no one dispatch survives all the outages; at best these break limits: {named}"
        ]
    else:
        warnings += ["stopped before a dispatch was found that survives every outage"]
        if broken := found.broken(latest):
            named = listing([labels[k] for k in broken], 20)
            warnings += [f"at the last dispatch these break limits: {named}"]
    if status == "infeasible" and len(found.undecided):
        named = listing([labels[k] for k in found.undecided])
        warnings.append(f"it is not known whether any dispatch survives these: {named}")
    if status == "infeasible" and reason in ("solver_failure", "iteration_limit"):
        reason = "converged"
    answer = _answer(search, latest, status, reason, warnings)
    return replace(answer, unsurvivable=tuple(unsurvivable))


def _answer(
    search: ScopfSearch,
    point: HardCandidate,
    status: Status,
    reason: StopReason,
    warnings: list[str],
) -> ScopfAnswer:
    problem, base = search.problem, point.dispatch.state
    if problem.rules.has_recourse:
        found = recourse_findings(problem.contingency_set, base, point.verdicts, point.entries)
        return ScopfAnswer(status, reason, base, found, warnings, point.entries)
    # The states that are reported are those of `n1`, and not the blocks' own.
    flows = OperatorCandidate(problem, point.dispatch, search.waivers, hard=True)
    if status != "failed":
        with suppress(WorkersLost):
            search.screen(flows, flows.unscreened, TimeBudget())
    return ScopfAnswer(status, reason, base, flows.findings, warnings)
