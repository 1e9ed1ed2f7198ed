"""Locational marginal prices (LMPs), their parts, and the shadow prices of limits.

The LMP λ of a bus is the multiplier of its power balance: what one more unit of load there would
cost. With LF the bus's marginal loss factor (`loss_factors.py`), it is split as

    λ = λ_ref + λ_ref·LF + congestion

where the first term is the energy part and the second the loss part. The rest is owed to limits
that bind. The shadow price of a limit is its multiplier: what loosening it by one unit would save.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.dc_case import DcCase
from gridward.arrays import Floats, Ints
from gridward.grid.network import Network
from gridward.grid.user_controls import user_units
from gridward.limits import limit_kind
from gridward.nlp.problem import NlpSolution
from gridward.results.additions import CONTROLS
from gridward.results.table import Columns, Table
from gridward.results.types import AnyStudy, tables_of, with_columns, with_table
from gridward.studies.opf.constraints import (
    CONSTRAINTS,
    RATINGS,
    SHUNT_RANGES,
    ActiveMultipliers,
    ConstraintKind,
)
from gridward.studies.opf.loss_factors import marginal_losses
from gridward.verify import BASE_CASE, Violations

SHADOW_PRICES = "shadow_prices"
# The barrier leaves a small multiplier on every inactive limit. Below this share of the typical
# marginal cost, a multiplier is taken for one of those.
_LEAST_SHARE = 1e-7


def with_prices(
    result: AnyStudy, network: Network, case: BaseCase | DcCase, solution: NlpSolution
) -> AnyStudy:
    """`result` with LMPs and shadow prices, which are worked out when a table is first used."""
    prices = _PriceColumns(network, case, solution)
    result = with_columns(result, "buses", prices.bus_columns)
    result = with_columns(result, "branches", prices.branch_columns)
    if CONTROLS in tables_of(result):
        result = with_columns(result, CONTROLS, prices.control_columns)
    return with_table(result, SHADOW_PRICES, Table(("kind", "element"), prices.shadow_columns))


class _BindingLimits(NamedTuple):
    element: Ints
    multiplier: Floats  # −∂cost/∂limit: positive at an upper limit


class _PriceColumns:
    def __init__(self, network: Network, case: BaseCase | DcCase, solution: NlpSolution) -> None:
        self._network, self._case, self._solution = network, case, solution

    def bus_columns(self) -> Columns:
        network, case, buses = self._network, self._case, self._network.buses
        y = self._solution.y / network.base_mva
        references = np.flatnonzero(buses.is_reference)
        reference = references[np.argsort(buses.island[references])][buses.island]
        if isinstance(case, DcCase):
            return _lmp_parts("price", y[case.p_row], reference, np.zeros(len(buses)))
        real, reactive = y[case.ac.p_row], y[case.ac.q_row]
        p_losses, q_losses = real[reference] * marginal_losses(network, case.read(self._solution.x))
        return {
            **_lmp_parts("price", real, reference, p_losses),
            **_lmp_parts("price_q", reactive, reference, q_losses),
        }

    def branch_columns(self) -> Columns:
        prices = self._by_element(RATINGS, len(self._network.branches))
        return {"shadow_price": prices / self._network.base_mva}

    def control_columns(self) -> Columns:
        assert isinstance(self._case, BaseCase)
        moved, units = self._case.transformers, user_units(self._network)
        taps, shifts = moved.multipliers(self._active.x, self._active.of_rows)
        shunts = self._by_element(SHUNT_RANGES, len(self._network.buses))[moved.controls.shunts.at]
        prices = taps / units["tap"], shifts / units["shift"], shunts / units["shunt"]
        return {"shadow_price": np.abs(np.concatenate(prices))}

    def shadow_columns(self) -> Columns:
        """A row for each binding limit, by kind and then by falling shadow price."""
        parts = [self._shadow_rows(constraint, own) for constraint, own in self._binding.items()]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        order = np.lexsort((-columns["shadow_price"], columns["kind"].astype(str)))
        return {name: column[order] for name, column in columns.items()}

    def _shadow_rows(self, constraint: ConstraintKind, binding: _BindingLimits) -> Columns:
        network, limit, count = self._network, limit_kind(constraint.kind), len(binding.element)
        scale, side = limit.unit_scale(network), np.sign(binding.multiplier)
        # A kind of limit tells its bounds for violations, of which only the side matters here.
        contingency, kind = np.full(count, BASE_CASE), np.full(count, constraint.kind)
        exceeded = Violations(contingency, kind, binding.element, side, np.zeros(count))
        return {
            "kind": np.full(count, limit.constraint_name, object),
            "element": np.array([limit.element_name(network, i) for i in binding.element], object),
            "side": np.where(side > 0, "max", "min"),
            "limit": scale * limit.bounds(network, exceeded),
            "unit": np.full(count, limit.unit, object),
            "shadow_price": np.abs(binding.multiplier) / scale,
        }

    def _by_element(self, constraint: ConstraintKind, count: int) -> Floats:
        binding = self._binding[constraint]
        return np.bincount(binding.element, binding.multiplier, count).astype(float)

    @cached_property
    def _binding(self) -> dict[ConstraintKind, _BindingLimits]:
        found = {}
        for constraint in CONSTRAINTS:
            element, multiplier = constraint.multipliers(self._case, self._network, self._active)
            binds = multiplier != 0
            found[constraint] = _BindingLimits(element[binds], multiplier[binds])
        return found

    @cached_property
    def _active(self) -> ActiveMultipliers:
        solution, structure = self._solution, self._case.model.structure

        def if_active(multiplier: Floats, value: Floats, lower: Floats, upper: Floats) -> Floats:
            # At an interior-point solution multiplier × gap is tiny but neither is zero, so the
            # smaller of the two is taken for the one that should be.
            gap = np.where(multiplier > 0, upper - value, value - lower)
            share = np.abs(multiplier) / (structure.typical_slope or 1.0)
            return multiplier * (share > np.maximum(gap, _LEAST_SHARE))

        return ActiveMultipliers(
            solution.x,
            of_rows=if_active(solution.y, solution.rows, structure.row_lower, structure.row_upper),
            of_bounds=if_active(solution.z, solution.x, structure.lower, structure.upper),
        )


def _lmp_parts(name: str, lmp: Floats, reference: Ints, loss: Floats) -> dict[str, Floats]:
    energy = lmp[reference]
    parts = {"": lmp, "_energy": energy, "_loss": loss, "_congestion": lmp - energy - loss}
    return {name + suffix: values for suffix, values in parts.items()}
