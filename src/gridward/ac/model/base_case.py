"""The base case of a study: the AC optimal power flow.

    minimise     Σ cost(p)
    subject to   the power balance of each bus, the rating of each branch,
                 and the bounds of the voltages and the outputs.

This is problem (47) of Kardoš, Kourounis and Schenk, with switched shunts, controlled transformers,
angle limits and linear limits added. With priced slacks it is (1)–(9) of Petra and Aravena.
"""

import numpy as np

from gridward.ac.model.first_guess import InitialGuess
from gridward.ac.model.linear_limits import FlowSums, add_angle_rows, add_linear_rows
from gridward.ac.model.outputs import LEEWAY, add_outputs
from gridward.ac.model.state import (
    AcState,
    ModelNetwork,
    PenaltyTiers,
    SoftLimits,
    loosened_voltage_bounds,
)
from gridward.ac.model.transformers import Transformers
from gridward.arrays import Bools, Floats
from gridward.grid.controls import NO_CONTROLS, Controls
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.nlp.model import Model, Stage


class BaseCase:
    """Adds the dispatch, its cost and its limits to `model`. Extend it, then call `close`."""

    def __init__(
        self,
        model: Model,
        grid: ModelNetwork,
        guess: InitialGuess,
        tiers: PenaltyTiers | None = None,
        controls: Controls = NO_CONTROLS,
        fixed_slack: Floats | None = None,
        soft: SoftLimits | None = None,
    ) -> None:
        """With `tiers`, ratings and balances are soft, at those prices.

        `fixed_slack`, a real and a reactive row by bus, fixes the balance slacks at those values.
        `soft` prices single ratings and voltage limits instead of `tiers`. The taps and shifts that
        `controls` lets move start from the network's.
        """
        network, start = grid.network, guess.state
        buses, branches, units = network.buses, network.branches, network.generators
        every_bus = np.arange(len(buses))
        self.model, model.typical_slope = model, guess.price
        model.typical_size = _size_in_per_unit(network)

        freedom = np.where(buses.is_reference, 0.0, np.inf)
        held = network.stored.va
        va = model.variables("va", every_bus, held - freedom, held + freedom, start.va, Stage.BLOCK)
        lower, upper = buses.vm_min, buses.vm_max
        if soft is not None:
            lower, upper = loosened_voltage_bounds(lower, upper, np.isfinite(soft.voltage))
        vm = model.variables("vm", every_bus, lower, upper, start.vm, Stage.BLOCK)
        p, q = (0.0, 0.0) if fixed_slack is None else fixed_slack
        load = buses.load_p + p, buses.load_q + q
        self.ac = ac = AcState(model, grid, "base", va, vm, load, guess.price)
        at = np.flatnonzero(buses.switched_b_min < buses.switched_b_max)
        ac.add_switched_shunts(
            at, buses.switched_b_min[at], buses.switched_b_max[at], start.switched_b[at]
        )

        leeway = LEEWAY if tiers is None else 0.0
        self.p = add_outputs(model, network, "p", start.p, leeway)
        self.q = add_outputs(model, network, "q", start.q, leeway)
        model.link(ac.p_row[units.bus], self.p, -1.0)
        model.link(ac.q_row[units.bus], self.q, -1.0)
        self.transformers = moved = Transformers(ac, controls, start)

        self.rated = np.flatnonzero(np.isfinite(branches.rating))
        rating = branches.rating[self.rated]
        # ε in `flows`. It is smaller for a soft limit, whose overloads it misprices.
        self.rounding = (0.1 if tiers is None else 0.01) * rating + 1e-6
        self.rating_rows = ac.limit_flows(self.rated, rating, self.rounding)
        if tiers is not None:
            zeros = np.zeros(len(buses))
            if fixed_slack is None:
                ac.soften_balances(every_bus, tiers, zeros, zeros)
            ac.soften_flow_limits(self.rated, self.rating_rows, tiers, np.zeros(len(rating)))

        if soft is not None:
            ac.price_voltages(buses.vm_min, buses.vm_max, soft.voltage, start.vm)
            ac.price_overloads(self.rated, self.rating_rows, soft.overload[self.rated], 0 * rating)
        can_bind = np.isfinite(branches.angle_min) | np.isfinite(branches.angle_max)
        if tiers is None and soft is None:
            is_implied = _rating_implies_angle_limits(network)
            is_implied[controls.shifts.at] = False
            can_bind &= ~is_implied
        self.angled = np.flatnonzero(can_bind)
        self.angle_rows = add_angle_rows(model, branches, va, self.angled)

        limits = network.linear_limits
        self.linear_rows = add_linear_rows(model, limits, self.p, self.q)
        if any(limit.flow_from or limit.flow_to for limit in limits):
            end_va = np.column_stack([moved.from_va, va[branches.to_bus]])
            end_vm = np.column_stack([moved.from_vm, vm[branches.to_bus]])
            model.add(FlowSums(limits, self.linear_rows, branches.admittances, end_va, end_vm))

    def close(self) -> None:
        """Add the branch flows, after which no limit on a flow can be added."""
        self.ac.close()
        self.ac.add_bus_blocks()

    def read(self, x: Floats) -> State:
        """The operating point at `x`, with the outputs clipped to their limits."""
        network = self.ac.grid.network
        units = network.generators
        p, q = x[self.p].clip(units.p_min, units.p_max), x[self.q].clip(units.q_min, units.q_max)
        state = self.ac.read(x, p, q, network.buses.switched_b_min)
        return self.transformers.with_settings(state, x)


def _rating_implies_angle_limits(network: Network) -> Bools:
    """By branch: no flow within the rating can turn the angle as far as its limit.

    The series current is at most the to end's current plus its charging current, and the voltage
    drop that it causes is at least vm·|sin(angle − shift)| for the to end's vm.
    """
    branches, lowest = network.branches, network.buses.vm_min[network.branches.to_bus]
    shunt = np.abs(branches.charging) / 2
    if branches.to_shunt is not None:
        shunt += np.abs(branches.to_shunt)
    with np.errstate(divide="ignore", invalid="ignore"):
        per_volt = branches.rating / np.where(branches.rates_current, lowest, lowest**2)
        reach = np.arcsin(np.abs(branches.impedance) * (per_volt + shunt))
    return (branches.shift - reach > branches.angle_min) & (
        branches.shift + reach < branches.angle_max
    )


def _size_in_per_unit(network: Network) -> float:
    """How many times larger the case's powers are, per unit, than those of a usual case.

    A usual case is on 100 MVA or more, or else has at most 10 pu of load. A transmission grid on
    1 MVA, as pandapower has by default, is not.
    """
    load = float(np.abs(network.buses.load().real).sum())
    return max(1.0, min(load / 10, 100 / network.base_mva))
