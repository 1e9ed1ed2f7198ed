"""Corrective action at a fixed base point: the redispatch that violates the limits least."""

from dataclasses import replace

import numpy as np

from gridward.ac.model.coupled_state import ActiveSet, CoupledState
from gridward.ac.model.state import ModelNetwork, PenaltyTiers
from gridward.ac.regulation import Regulation
from gridward.contingency.start_point import start_point_of
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.outages import corrective_range
from gridward.grid.state import State
from gridward.nlp.method import solve
from gridward.nlp.problem import SolverStatus
from gridward.nlp.settings import SolverSettings
from gridward.verify import Criteria, Kind, Verdict, Verifier

_MONITORED, _ROUNDS, _ITERATIONS = 0.7, 4, 60
# Overloads are all that is priced, so the scale is arbitrary.
_PRICE = 1e3
_TIERS = PenaltyTiers(np.array([np.inf]), np.array([_PRICE]))


def within_reach(network: Network, base: State, ramp: float) -> Network:
    """The network whose generators' real limits are as far as they can get from `base`."""
    units, reach = network.generators, corrective_range(network, ramp)
    low, high = np.clip([units.p_min, units.p_max], base.p - reach, base.p + reach)
    return replace(network, generators=replace(units, p_min=low, p_max=high))


def _severity(verdict: Verdict) -> float:
    return float(np.abs(verdict.violations.amount).sum())


class Redispatch:
    """Threads may share it."""

    def __init__(
        self,
        verifier: Verifier,
        base: State,
        contingency_set: ContingencySet,
        criteria: Criteria,
        deadline: float,
    ) -> None:
        self._verifier, self._base, self._contingency_set, self._criteria = (
            verifier,
            base,
            contingency_set,
            criteria,
        )
        network = within_reach(verifier.network, base, contingency_set.ramp)
        if not criteria.q_limits:
            unlimited = np.full(len(base.q), np.inf)
            units = replace(network.generators, q_min=-unlimited, q_max=unlimited)
            network = replace(network, generators=units)
        self._grid = ModelNetwork.of(network)
        self._settings = SolverSettings(
            feasibility_tol=1e-8,
            max_iterations=_ITERATIONS,
            deadline=deadline,
            restoration=False,
            fallback=False,
        )

    def improve(self, k: int, state: State) -> tuple[State, Verdict]:
        """The state of the proportional response, or a balanced one that violates less."""
        known = self._judge(k, state)
        best = self._walk(self._grid, k, state, known)
        if best[1] is known and known.worst[Kind.VOLTAGE] > 0 and known.overload > 0:
            # The voltages may be beyond help. The overloads need not be.
            network, buses = self._grid.network, self._grid.network.buses
            buses = replace(
                buses,
                emergency_vm_min=np.minimum(buses.emergency_vm_min, state.vm - 1e-3),
                emergency_vm_max=np.maximum(buses.emergency_vm_max, state.vm + 1e-3),
            )
            lenient = replace(self._grid, network=replace(network, buses=buses))
            best = self._walk(lenient, k, state, known)
        return best

    def _walk(
        self, grid: ModelNetwork, k: int, state: State, best: Verdict
    ) -> tuple[State, Verdict]:
        network, verdict, best_state = grid.network, best, state
        regulation = Regulation.of(network, self._base, self._contingency_set, k)
        pv_pq, is_rated = np.zeros(len(state.vm), np.int64), np.zeros(len(best.loading), bool)
        pv_pq[regulation.buses] = regulation.modes_of(state, 0.0).pv_pq
        active_set = ActiveSet(
            np.zeros(len(state.p), np.int64), pv_pq, proximal_weight=1e-3 * _PRICE
        )
        for _ in range(_ROUNDS):
            is_rated |= verdict.loading > _MONITORED
            start_point = replace(
                start_point_of(state, 0.0, verdict), monitored=np.flatnonzero(is_rated)
            )
            block = CoupledState(
                grid,
                None,
                self._contingency_set,
                k,
                regulation,
                active_set,
                start_point,
                _TIERS,
                False,
            )
            block.model.typical_slope = _PRICE
            solution = solve(
                block.model, block.model.kkt(), block.model.start(mu=1.0), self._settings
            )
            if solution.status is not SolverStatus.OPTIMAL:
                break
            state, _ = block.read(solution, self._base)
            verdict = self._judge(k, state)
            if verdict.hard <= self._settings.tol and _severity(verdict) < 0.999 * _severity(best):
                best_state, best = state, verdict
            _, pv_pq = block.switching(solution).neighbour(1e-3 * _PRICE)
            is_exact = is_rated[verdict.loading > 1].all() and (pv_pq == active_set.pv_pq).all()
            if is_exact or not len(best.violations):
                break
            active_set = replace(active_set, pv_pq=pv_pq)
        return best_state, best

    def _judge(self, k: int, state: State) -> Verdict:
        return self._verifier.contingency(
            self._base, self._contingency_set, k, state, 0.0, self._criteria
        )
