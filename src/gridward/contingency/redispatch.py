"""Corrective action at a fixed base point: the redispatch that violates the limits least.

    minimise the sum of the violations, over outputs within each generator's ramp of the base case

The power balances and the voltage limits are hard.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.ac.model.state import ModelNetwork, PenaltyTiers
from gridward.ac.regulation import Regulation
from gridward.contingency.active_set import StandaloneLoop
from gridward.contingency.block import BlockSolution, ContingencyBlock
from gridward.contingency.model import ModelOptions, StartPoint
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.outages import corrective_range
from gridward.grid.state import State
from gridward.nlp.settings import SolverSettings
from gridward.runtime.budget import TimeBudget
from gridward.verify import Criteria, Kind, Verdict, Verifier

# Violations are all that is priced, so the scale is arbitrary.
_PRICE = 1e3
_OPTIONS = ModelOptions(
    PenaltyTiers(np.array([np.inf]), np.array([_PRICE])), proximal_weight=1e-3 * _PRICE
)
# Voltages that are given up on may still get worse by this much, per unit.
_VOLTAGE_ROOM = 1e-3


def within_reach(network: Network, base: State, ramp: float) -> Network:
    """The network whose generators' real limits are as far as they can get from `base`."""
    units, reach = network.generators, corrective_range(network, ramp)
    low, high = np.clip([units.p_min, units.p_max], base.p - reach, base.p + reach)
    return replace(network, generators=replace(units, p_min=low, p_max=high))


class _RedispatchProblem(NamedTuple):
    """A `ContingencyProblem` whose grid has other limits than the one that is verified."""

    grid: ModelNetwork
    contingency_set: ContingencySet
    verifier: Verifier


class Redispatch:
    """Redispatches after the contingencies of one base point. Threads may share it."""

    def __init__(
        self,
        verifier: Verifier,
        base: State,
        contingency_set: ContingencySet,
        criteria: Criteria,
        budget: TimeBudget,
    ) -> None:
        self._base, self._criteria = base, criteria
        network = within_reach(verifier.network, base, contingency_set.ramp)
        if not criteria.q_limits:
            unlimited = np.full(len(base.q), np.inf)
            units = replace(network.generators, q_min=-unlimited, q_max=unlimited)
            network = replace(network, generators=units)
        self._problem = _RedispatchProblem(ModelNetwork.of(network), contingency_set, verifier)
        self._settings = SolverSettings(
            feasibility_tol=1e-8,
            max_iterations=60,
            budget=budget,
            restoration=False,
            fallback=False,
        )

    def improve(self, k: int, state: State) -> tuple[State, Verdict]:
        """`state`, which is that of the proportional response, or one that violates less."""
        problem = self._problem
        known = problem.verifier.contingency(
            self._base, problem.contingency_set, k, state, 0.0, self._criteria
        )
        best, verdict = self._least_violation(problem, k, state, known)
        has_others = bool((known.violations.kind != Kind.VOLTAGE).any())
        if verdict is known and known.worst[Kind.VOLTAGE] > 0 and has_others:
            # The voltages may be beyond help, but the other violations need not be.
            network, buses = problem.grid.network, problem.grid.network.buses
            buses = replace(
                buses,
                emergency_vm_min=np.minimum(buses.emergency_vm_min, state.vm - _VOLTAGE_ROOM),
                emergency_vm_max=np.maximum(buses.emergency_vm_max, state.vm + _VOLTAGE_ROOM),
            )
            lenient = replace(problem.grid, network=replace(network, buses=buses))
            return self._least_violation(problem._replace(grid=lenient), k, state, known)
        return best, verdict

    def _least_violation(
        self, problem: _RedispatchProblem, k: int, state: State, verdict: Verdict
    ) -> tuple[State, Verdict]:
        regulation = Regulation.of(problem.grid.network, self._base, problem.contingency_set, k)
        active_set, start = regulation.active_set_of(state, 0.0), StartPoint.of(state, 0.0, verdict)
        block = ContingencyBlock(k, _OPTIONS, active_set, start, self._criteria)
        block.monitor(problem, self._base, state, verdict)
        loop = _RedispatchLoop(problem, regulation, block, self._settings, verdict)
        loop.run()
        return loop.best, loop.verdict


class _RedispatchLoop(StandaloneLoop):
    """Keeps the valid state whose violations have the least sum."""

    max_rounds = 4
    least_saving = 1e-3

    def __init__(
        self,
        problem: _RedispatchProblem,
        regulation: Regulation,
        block: ContingencyBlock,
        settings: SolverSettings,
        verdict: Verdict,
    ) -> None:
        """`verdict` is that on the block's start."""
        super().__init__(problem, regulation, block, settings)
        self.best, self.verdict = block.start.state, verdict

    def keep(self, solution: BlockSolution) -> bool:
        """A solution that is no better may still press into an active set that is."""
        self.block.start_from(solution)
        is_valid = solution.verdict.hard <= self._settings.tol
        if is_valid and _severity(solution.verdict) < 0.999 * _severity(self.verdict):
            self.best, self.verdict = solution.state, solution.verdict
        return True

    def is_finished(self) -> bool:
        return not len(self.verdict.violations)


def _severity(verdict: Verdict) -> float:
    return float(np.abs(verdict.violations.amount).sum())
