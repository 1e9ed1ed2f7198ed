"""The power flow after each contingency, judged by the verifier.

`n1` reports these states, and under the operator's rules `scopf` knows no others.
"""

from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.ac.flow import FlowPattern, FlowStatus, OutageSolver, StateBatch
from gridward.arrays import Floats, Ints
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.penalty import PenaltySchedule, allowed_violation
from gridward.grid.state import State
from gridward.options import POWER_FLOW_TOLERANCE
from gridward.parallel.context import Shared
from gridward.results.findings import Moves, OutageFindings
from gridward.runtime.batches import in_batches
from gridward.runtime.budget import TimeBudget
from gridward.runtime.run import Run
from gridward.verify import Criteria, Kind, Verdict, Verdicts, Verifier

# What must hold in a state whose real power is short.
_HARD_DESPITE_SHORTFALL = [Kind.Q_MISMATCH, Kind.P_RESPONSE, Kind.Q_RESPONSE, Kind.VOLTAGE_CONTROL]
# An optimisation takes hundreds of times as long as a power flow.
_REDISPATCH_BATCH = 8


class Screened(NamedTuple):
    """The findings for one batch of contingencies."""

    indices: Ints
    verdicts: Verdicts  # on those that have a power flow
    delta: Floats
    shortfall: Floats
    moves: Moves


def findings_of(count: int, parts: list[Screened]) -> OutageFindings:
    """Join the batches for a list of `count` contingencies. Those in no batch were not run."""
    found = OutageFindings.none(count)
    for part in parts:
        found.delta[part.indices], found.shortfall[part.indices] = part.delta, part.shortfall
        found.not_run[part.indices] = False
    verdicts, moves = Verdicts.join(x.verdicts for x in parts), Moves.join(x.moves for x in parts)
    return replace(found, verdicts=verdicts, moves=moves)


class PowerFlowScreen:
    """Solves and verifies the contingencies of one base point. Threads may share it."""

    def __init__(
        self,
        network: Network,
        base: State,
        contingency_set: ContingencySet,
        run: Run,
        tol: float = POWER_FLOW_TOLERANCE,
        q_limits: bool = True,
        angle_limits: bool = False,
        ready: tuple[FlowPattern, Verifier] | None = None,
        is_predicted: bool = True,
        kept_buses: int = 0,
    ) -> None:
        """`ready` has the network's pattern and verifier, if the caller has made them already.

        With `is_predicted`, solves start from a prediction by the base case's factors, which pays
        only for more than a few contingencies. The first states that are screened, up to
        `kept_buses` buses in all, are kept so that `states` need not solve them again.
        """
        self._kept: dict[int, tuple[StateBatch, int]] = {}
        self._kept_buses = kept_buses
        self._is_predicted = is_predicted
        self.base, self._contingency_set, self._tol = base, contingency_set, tol
        self.criteria = Criteria(
            q_limits=q_limits,
            saturation=contingency_set.response != "slack",
            hard_limits=False,
            all_hard=angle_limits,
        )
        pattern, self._verifier = ready or (
            FlowPattern(network),
            Verifier(network, PenaltySchedule.of(network, 0, contingency_set.rules)),
        )
        self._redispatch = None
        if contingency_set.response == "corrective":
            from gridward.contingency.redispatch import Redispatch, within_reach

            pattern = FlowPattern(within_reach(network, base, contingency_set.ramp))
            self._redispatch = Redispatch(
                self._verifier, base, contingency_set, self.criteria, run.budget
            )
        self._network = pattern.network
        self.solver = OutageSolver(
            pattern,
            base,
            contingency_set,
            tol=tol,
            q_limits=q_limits,
            saturation=self.criteria.saturation,
        )
        self.batch_size = _REDISPATCH_BATCH if self._redispatch else self.solver.batch_size

    def states(self, indices: Ints) -> list[tuple[State, float, Verdict]]:
        """The state, δ and verdict after each contingency. They are NaN where it diverges."""
        known, found = {k: self._kept[k] for k in indices.tolist() if k in self._kept}, []
        if missing := [k for k in indices.tolist() if k not in known]:
            known |= _rows_of(self.solver.respond(missing, self._is_predicted))
        for k in indices.tolist():
            batch, row = known[k]
            state, delta = batch.states.at(row), float(batch.delta[row])
            verdict = self.judge(k, state, delta)
            has_flow = batch.status[row] != FlowStatus.DIVERGED and not batch.shortfall[row]
            if self._redispatch is not None and has_flow and len(verdict.violations):
                state, verdict = self._redispatch.improve(k, state)
            found.append((state, delta, verdict))
        return found

    def after(self, k: int) -> tuple[State, Verdict]:
        """The state after contingency `k`, and its verdict."""
        ((state, _, verdict),) = self.states(np.array([k]))
        return state, verdict

    def judge(self, k: int, state: State, delta: float) -> Verdict:
        """The verifier's verdict on a state after contingency `k`."""
        return self._verifier.contingency(
            self.base, self._contingency_set, k, state, delta, self.criteria
        )

    def screened(self, indices: Ints) -> Screened:
        """Solve and verify a batch. With the corrective response, redispatch where that helps."""
        contingency_set, batch = (
            self._contingency_set,
            self.solver.respond(indices, self._is_predicted),
        )
        if (len(self._kept) + len(indices)) * len(self.base.vm) <= self._kept_buses:
            self._kept.update(_rows_of(batch))
        verdicts = self._verifier.contingencies(
            self.base, contingency_set, indices, batch.states, batch.delta, self.criteria
        )
        verdicts = _excusing_shortfalls(verdicts, batch)
        if not self.criteria.saturation:
            verdicts = _pooling_the_slack(verdicts, batch, contingency_set, self._network)
        # A state that the verifier refuses counts as none.
        holds = (batch.status != FlowStatus.DIVERGED) & (
            verdicts.hard <= allowed_violation(self._tol)
        )
        shortfall = np.where(holds, batch.shortfall, np.nan)
        verdicts = verdicts if holds.all() else verdicts.take(holds)
        if self._redispatch is None:
            return Screened(indices, verdicts, batch.delta, shortfall, Moves.join([]))
        parts, moves = [verdicts], []
        is_violated = np.isin(indices, verdicts.violations.contingency) & (batch.shortfall == 0)
        for row in np.flatnonzero(is_violated).tolist():
            k, response = int(indices[row]), batch.states.at(row)
            state, verdict = self._redispatch.improve(k, response)
            parts.append(Verdicts.of_one(k, verdict))
            moves.append(Moves.between(k, response, state))
        return Screened(
            indices, Verdicts.join(parts), 0 * batch.delta, shortfall, Moves.join(moves)
        )


def _rows_of(batch: StateBatch) -> dict[int, tuple[StateBatch, int]]:
    return {k: (batch, row) for row, k in enumerate(batch.indices.tolist())}


def screen_all(
    screen: Shared[PowerFlowScreen],
    contingency_set: ContingencySet,
    run: Run,
    order: Ints,
    budget: TimeBudget,
) -> Generator[tuple[Ints, Screened | None], None, None]:
    """Batches of `order` as the workers finish them, with None where a task failed for good."""
    batches = in_batches(
        run,
        contingency_set.labels,
        PowerFlowScreen.screened,
        order,
        screen.get().batch_size,
        screen,
        kind="power flows",
        budget=budget,
        fallback=lambda _: None,
    )
    try:
        for batch in batches:
            if contingency_set.response == "corrective" and run.budget.is_spent:
                return  # its optimisations were cut short
            yield batch
    finally:
        batches.close()


def _excusing_shortfalls(verdicts: Verdicts, batch: StateBatch) -> Verdicts:
    """Do not hold a shortfall of reserve against the power flow.

    It shows as a real mismatch, and is a violation to report. Only a mismatch beyond it is an
    error.
    """
    if not batch.shortfall.any():
        return verdicts
    listed, hard = verdicts.violations, verdicts.hard.copy()
    for row in np.flatnonzero(batch.shortfall):
        real = (listed.contingency == batch.indices[row]) & (listed.kind == Kind.P_MISMATCH)
        unexplained = abs(listed.amount[real].sum() + batch.shortfall[row])
        hard[row] = max(unexplained, verdicts.worst[row, _HARD_DESPITE_SHORTFALL].max())
    return replace(verdicts, hard=hard)


def _pooling_the_slack(
    verdicts: Verdicts, batch: StateBatch, contingency_set: ContingencySet, network: Network
) -> Verdicts:
    """The units of a slack bus may share its output in any way, so only their sum is limited."""
    listed, units = verdicts.violations, network.generators
    at = np.flatnonzero(listed.kind == Kind.P_LIMIT)
    at = at[
        contingency_set.participation[
            contingency_set.group[listed.contingency[at]], listed.element[at]
        ]
        != 0
    ]
    is_kept = np.ones(len(listed), bool)
    for row in np.flatnonzero(np.isin(batch.indices, listed.contingency[at])).tolist():
        k = batch.indices[row]
        slack = contingency_set.participation[contingency_set.group[k]] != 0
        slack[contingency_set.removed[k]] = False
        if units.p_min[slack].sum() <= batch.states.p[row, slack].sum() <= units.p_max[slack].sum():
            is_kept[at[listed.contingency[at] == k]] = False
    return verdicts if is_kept.all() else replace(verdicts, violations=listed.take(is_kept))
