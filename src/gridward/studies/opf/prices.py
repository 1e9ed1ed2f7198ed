"""Nodal prices, their parts, and the shadow prices of limits, from a solved base case.

Let the reference bus serve one more unit of load at some bus, while the buses that have reactive
power to spare hold their voltages. With J the Jacobian of that power flow and r the gradient of
the reference's real balance, the reference must then produce −(J⁻ᵀ·r) more. At the reference's
price this is the energy part plus the loss part. The rest of the price is owed to limits that
bind, and is called congestion.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.dc_case import DcCase
from gridward.ac.model.flows import Flows, Terminals
from gridward.arrays import Bools, Floats, Ints
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.grid.user_controls import user_units
from gridward.nlp.problem import NlpSolution, NlpStructure
from gridward.results.additions import CONTROLS
from gridward.results.table import Columns, Table
from gridward.results.types import AnyStudy, tables_of, with_columns, with_table
from gridward.results.violations import violation_table
from gridward.verify import BASE_CASE, Kind, Violations

SHADOW_PRICES = "shadow_prices"
# A multiplier below this share of the typical price is the barrier's, and no limit's.
_LEAST_SHARE = 1e-7
_SPARE_Q = 1e-4


def with_prices(
    result: AnyStudy, network: Network, case: BaseCase | DcCase, solution: NlpSolution
) -> AnyStudy:
    """`result` with prices in its tables, which are worked out when a table is first used.

    `network` is the case's, with its controls at the settings of `solution`.
    """
    prices = _Prices(network, case, solution)
    result = with_columns(result, "buses", prices.bus_columns)
    result = with_columns(result, "branches", prices.branch_columns)
    if CONTROLS in tables_of(result):
        result = with_columns(result, CONTROLS, prices.control_columns)
    return with_table(result, SHADOW_PRICES, Table(("kind", "element"), prices.shadow_columns))


class _Binding(NamedTuple):
    kind: Kind
    element: Ints
    multiplier: Floats  # −∂cost/∂limit: positive at an upper limit


class _Prices:
    def __init__(self, network: Network, case: BaseCase | DcCase, solution: NlpSolution) -> None:
        self._network, self._case, self._solution = network, case, solution

    @property
    def _structure(self) -> NlpStructure:
        return self._case.model.structure

    def bus_columns(self) -> Columns:
        network, case, buses = self._network, self._case, self._network.buses
        y = self._solution.y / network.base_mva
        references = np.flatnonzero(buses.is_reference)
        reference = references[np.argsort(buses.island[references])][buses.island]
        if isinstance(case, DcCase):
            return _parts("price", y[case.p_row], reference, np.zeros(len(buses)))
        p, q = y[case.ac.p_row], y[case.ac.q_row]
        p_losses, q_losses = p[reference] * marginal_losses(network, case.read(self._solution.x))
        return {
            **_parts("price", p, reference, p_losses),
            **_parts("price_q", q, reference, q_losses),
        }

    def branch_columns(self) -> Columns:
        prices = self._by_element(Kind.OVERLOAD, len(self._network.branches))
        return {"shadow_price": prices / self._network.base_mva}

    def control_columns(self) -> Columns:
        assert isinstance(self._case, BaseCase)
        moved, units = self._case.transformers, user_units(self._network)
        y = self._solution.y * self._row_binds
        taps, shifts = moved.multipliers(self._solution.x, y)
        shunts = self._by_element(Kind.SHUNT, len(self._network.buses))[moved.controls.shunts.at]
        prices = taps / units["tap"], shifts / units["shift"], shunts / units["shunt"]
        return {"shadow_price": np.abs(np.concatenate(prices))}

    def shadow_columns(self) -> Columns:
        """The table of violations knows the names, limits and units: break each limit by 1 pu."""
        kind = np.concatenate([np.full(len(b.element), b.kind) for b in self._binding])
        element = np.concatenate([b.element for b in self._binding])
        multiplier = np.concatenate([b.multiplier for b in self._binding])
        contingency = np.full(len(kind), BASE_CASE)
        broken = Violations(contingency, kind, element, np.sign(multiplier), np.abs(multiplier))
        table = violation_table(self._network, broken)
        price = table["penalty"] / np.abs(table["amount"])
        columns = {
            "kind": np.where(table["kind"] == "overload", "rating", table["kind"]),
            "element": table["element"],
            "side": np.where(table["amount"] > 0, "max", "min"),
            "limit": table["limit"],
            "unit": table["unit"],
            "shadow_price": price,
        }
        order = np.lexsort((-price, columns["kind"].astype(str)))
        return {name: column[order] for name, column in columns.items()}

    def _by_element(self, kind: Kind, count: int) -> Floats:
        (binding,) = (each for each in self._binding if each.kind == kind)
        return np.bincount(binding.element, binding.multiplier, count).astype(float)

    @cached_property
    def _binding(self) -> list[_Binding]:
        return [_Binding(kind, at[y != 0], y[y != 0]) for kind, at, y in self._multipliers()]

    def _multipliers(self) -> Iterator[tuple[Kind, Ints, Floats]]:
        case, solution, network = self._case, self._solution, self._network
        bounds = self._structure.lower, self._structure.upper
        y = solution.y * self._row_binds
        z = solution.z * self._binds(solution.z, solution.x, *bounds)
        units, branches = network.generators, network.branches

        def outputs(multiplier: Floats, lower: Floats, upper: Floats) -> tuple[Ints, Floats]:
            is_limited = np.isfinite(np.where(multiplier > 0, upper, lower))
            return np.arange(len(units)), multiplier * is_limited

        yield Kind.P_LIMIT, *outputs(z[case.p], units.p_min, units.p_max)
        yield Kind.ANGLE, case.angled, y[case.angle_rows]
        yield Kind.LINEAR, np.arange(len(case.linear_rows)), y[case.linear_rows]
        if isinstance(case, DcCase):
            yield Kind.OVERLOAD, case.rated, np.abs(y[case.rating_rows])
            return
        yield Kind.Q_LIMIT, *outputs(z[case.q], units.q_min, units.q_max)
        yield Kind.VOLTAGE, np.arange(len(network.buses)), z[case.ac.vm]
        yield Kind.SHUNT, case.ac.shunt_buses, z[case.ac.b]
        # A row's bound is √(rating² + ε²), times the voltage where current is limited.
        at = case.rated
        vm = solution.x[case.ac.vm[np.column_stack([branches.from_bus[at], branches.to_bus[at]])]]
        both_ends = (y[case.rating_rows] * np.where(branches.rates_current[at, None], vm, 1)).sum(1)
        rating = branches.rating[at]
        yield Kind.OVERLOAD, at, both_ends * rating / np.hypot(rating, case.rounding)

    @cached_property
    def _row_binds(self) -> Bools:
        bounds = self._structure.row_lower, self._structure.row_upper
        return self._binds(self._solution.y, self._solution.rows, *bounds)

    def _binds(self, multiplier: Floats, value: Floats, lower: Floats, upper: Floats) -> Bools:
        """The barrier leaves multiplier × gap tiny, and the smaller of the two stands for zero."""
        gap = np.where(multiplier > 0, upper - value, value - lower)
        share = np.abs(multiplier) / (self._structure.typical_slope or 1.0)
        return share > np.maximum(gap, _LEAST_SHARE)


def _parts(name: str, price: Floats, reference: Ints, loss: Floats) -> dict[str, Floats]:
    energy = price[reference]
    parts = {"": price, "_energy": energy, "_loss": loss, "_congestion": price - energy - loss}
    return {name + suffix: values for suffix, values in parts.items()}


def marginal_losses(network: Network, state: State) -> Floats:
    """The real power lost for each unit of real and of reactive load at each bus: (2, buses).

    They are NaN at a point where the power flow is singular.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import splu

    buses, branches, units = network.buses, network.branches, network.generators
    n = len(buses)
    first, second = np.arange(2 * n).reshape(2, n)
    shunt = buses.shunt_g + 1j * (buses.shunt_b + state.switched_b)
    terminals = Terminals(first, second, first, second, shunt)
    flows = Flows(terminals, branches.from_bus, branches.to_bus, branches.admittances)
    x, zeros = np.concatenate([state.va, state.vm]), np.zeros(2 * n)
    entries, hessian = np.empty(len(flows.jacobian[0])), np.empty(len(flows.hessian[0]))
    flows.values(x, zeros.copy())
    flows.derivatives(x, 0.0, zeros, zeros, entries, hessian)
    jacobian = csr_array((entries, flows.jacobian), shape=(2 * n, 2 * n))
    if (current := buses.current_load) is not None:
        slopes = np.concatenate([current.real, current.imag])
        jacobian += csr_array((slopes, (np.arange(2 * n), np.tile(second, 2))))

    holds = buses.is_reference | _has_room(
        state.switched_b, buses.switched_b_min, buses.switched_b_max
    )
    holds[units.bus[units.regulates & _has_room(state.q, units.q_min, units.q_max)]] = True
    free = np.flatnonzero(~np.concatenate([buses.is_reference, holds]))
    losses = np.zeros(2 * n)
    if len(free):
        at_references = jacobian[np.flatnonzero(buses.is_reference)].sum(axis=0)[free]
        try:
            served = -splu(jacobian[free][:, free].T.tocsc()).solve(at_references)
        except RuntimeError:
            served = np.full(len(free), np.nan)
        losses[free] = served - (free < n)
    return losses.reshape(2, n)


def _has_room(value: Floats, lower: Floats, upper: Floats) -> Bools:
    return (value > lower + _SPARE_Q) & (value < upper - _SPARE_Q)
