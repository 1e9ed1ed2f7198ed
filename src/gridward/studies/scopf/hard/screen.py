"""Judges the contingencies of a base point with every limit hard."""

from dataclasses import dataclass, field, replace

import numpy as np

from gridward.arrays import Ints
from gridward.contingency.evaluator import ContingencyEvaluator
from gridward.grid.compressed_state import CompressedState, FullState
from gridward.runtime.budget import TimeBudget
from gridward.studies.scopf.checkpoint import SavedPoint
from gridward.studies.scopf.master import MasterSolution
from gridward.studies.scopf.operator_candidate import OperatorCandidate
from gridward.studies.scopf.schur.blocks import JointSolution
from gridward.studies.scopf.schur.flows import power_flows
from gridward.studies.scopf.search import ScopfSearch
from gridward.verify import Criteria, Verdicts, Violations

_ALL_HARD = Criteria(all_hard=True)


@dataclass(eq=False)
class HardCandidate:
    """A base point, and the states of as many contingencies as there was time for."""

    dispatch: MasterSolution
    entries: dict[int, CompressedState | FullState] = field(default_factory=dict)
    verdicts: Verdicts = field(default_factory=lambda: Verdicts.join([]))
    is_resumed: bool = False  # it is a checkpoint's, and its dispatch has no multipliers of its own


class HardScreen:
    """Makes `HardCandidate`s, and adds contingencies' states to them."""

    def __init__(self, search: ScopfSearch) -> None:
        self._search, self._problem = search, search.problem
        # Under the slack response nothing switches, so there is only one active set.
        self.is_smooth = search.problem.contingency_set.response == "slack"
        # The operator's rules accept only the states of `n1`. A smooth block's state is one.
        self.needs_n1_states = not (search.problem.rules.has_recourse or self.is_smooth)

    def secure(self, candidate: HardCandidate) -> Ints:
        """The contingencies that are known to violate no limit."""
        verdicts = candidate.verdicts
        return verdicts.contingency[verdicts.hard <= self._problem.allowed]

    def insecure(self, candidate: HardCandidate) -> list[int]:
        """The contingencies that are known to violate a limit, worst first."""
        verdicts = candidate.verdicts
        rows = np.flatnonzero(~(verdicts.hard <= self._problem.allowed))
        rows = rows[np.argsort(-verdicts.hard[rows], kind="stable")]
        return [int(k) for k in verdicts.contingency[rows]]

    def screen(self, candidate: HardCandidate, indices: Ints) -> HardCandidate:
        """Add the power flows of these contingencies to the candidate, and return it."""
        problem, base, parts = self._problem, candidate.dispatch.state, [candidate.verdicts]
        if self.needs_n1_states:
            parts.append(self._n1_verdicts(candidate.dispatch, indices, problem.run.budget))
        else:
            for batch in power_flows(problem, base, indices, limited=not self.is_smooth):
                parts.append(
                    problem.verifier.contingencies(
                        base,
                        problem.contingency_set,
                        batch.indices,
                        batch.states,
                        batch.delta,
                        _ALL_HARD,
                    )
                )
                candidate.entries.update(
                    zip(batch.indices.tolist(), batch.compressed_states, strict=True)
                )
        candidate.verdicts = Verdicts.join(parts)
        return candidate

    def of_solution(self, solution: JointSolution) -> HardCandidate:
        """The candidate at a solution's base point, with the contingencies that have blocks."""
        dispatch = solution.dispatch
        if self.needs_n1_states and solution.is_usable:
            return self.screen(HardCandidate(dispatch), np.array(list(solution.blocks), np.int64))
        verdicts = Verdicts.join(Verdicts.of_one(k, each) for k, each in solution.verdicts.items())
        candidate = HardCandidate(dispatch, dict(solution.states), verdicts)
        if not self.is_smooth and solution.is_usable and (insecure := self.insecure(candidate)):
            # A block's state may be just off its active set where the true response is secure.
            true = self.screen(HardCandidate(dispatch), np.array(insecure))
            secure = true.verdicts.take(true.verdicts.hard <= self._problem.allowed)
            candidate.entries.update({k: true.entries[k] for k in secure.contingency.tolist()})
            candidate.verdicts = Verdicts.join([verdicts, secure])
        return candidate

    def of_checkpoint(self, saved: SavedPoint, plain: MasterSolution) -> HardCandidate:
        """The candidate at a saved point, judged again however little time there is."""
        problem, dispatch = self._problem, replace(plain, state=saved.base)
        if not problem.rules.has_recourse:
            every = np.arange(len(problem.contingency_set))
            verdicts = self._n1_verdicts(dispatch, every, TimeBudget())
            return HardCandidate(dispatch, {}, verdicts, is_resumed=True)
        evaluator, parts = ContingencyEvaluator(problem, saved.base), []
        for k, entry in saved.entries.items():
            (known,) = evaluator.regenerate({k: entry})
            verdict = problem.verifier.contingency(
                saved.base, problem.contingency_set, k, known.state, entry.delta, _ALL_HARD
            )
            parts.append(Verdicts.of_one(k, verdict))
        return HardCandidate(dispatch, dict(saved.entries), Verdicts.join(parts), is_resumed=True)

    def _n1_verdicts(self, dispatch: MasterSolution, indices: Ints, budget: TimeBudget) -> Verdicts:
        """Those of `n1`, with every violation hard. That of a diverged outage is infinite."""
        flows = OperatorCandidate(self._problem, dispatch, self._search.waivers, hard=True)
        self._search.screen(flows, indices, budget)
        found, diverged = flows.findings.verdicts, np.flatnonzero(flows.findings.diverged)
        hard, infinite = found.hard.copy(), np.full(len(diverged), np.inf)
        rows = np.searchsorted(found.contingency, found.violations.contingency)
        np.maximum.at(hard, rows, np.abs(found.violations.amount))
        worst = np.full((len(diverged), found.worst.shape[1]), np.inf)
        unsolved = Verdicts(diverged, infinite, worst, infinite, Violations.join([]))
        return Verdicts.join([replace(found, hard=hard), unsolved])
