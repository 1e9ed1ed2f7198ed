"""One AC state in a model: voltages, balances, shunts and branch limits.

With P and Q the power that leaves a bus through its branches and fixed shunts (see `flows`),

    P + current·vm − generation = −load,     Q + current·vm − b·vm² − generation = −load,

where `current` is the real or the reactive part of a constant-current load, and b is the switched
shunt. These are (7) and (8) of Petra and Aravena. The multiplier of the first is the bus's LMP.

Everything but (va, vm, λp, λq) of each bus touches one bus or one branch and is condensed out
with no fill, which leaves a 4×4 block for each bus on the pattern of the admittance matrix.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridward.ac.model.flows import EndLimits, Flows, Terminals
from gridward.ac.model.shunts import SwitchedShunts
from gridward.arrays import Bools, Complexes, Floats, Ints
from gridward.grid.network import Admittances, Network
from gridward.grid.state import State
from gridward.linalg.ordering import minimum_degree
from gridward.nlp.model import Model, Stage

# Per unit. An overload that costs nothing needs some bound, or the barrier would drive it away.
_MOST_OVERLOAD = 1e3


class PenaltyTiers(NamedTuple):
    """A piecewise-linear penalty: the width of each tier of a violation, and its price."""

    widths: Floats
    prices: Floats


class SoftLimits(NamedTuple):
    """The price of exceeding each rating and each voltage limit. It is infinite for a hard one."""

    overload: Floats  # by branch
    voltage: Floats  # by bus


def loosened_voltage_bounds(lower: Floats, upper: Floats, is_soft: Bools) -> tuple[Floats, Floats]:
    """Where the limits are soft, bounds that only keep a voltage from collapsing to zero."""
    return np.where(is_soft, 0.5 * lower, lower), np.where(is_soft, 1.5 * upper, upper)


@dataclass(frozen=True, eq=False)
class ModelNetwork:
    """A network and the order in which its buses are eliminated, which all its states share."""

    network: Network
    order: Ints

    @classmethod
    def of(cls, network: Network) -> "ModelNetwork":
        branches = network.branches
        return cls(network, minimum_degree(len(network.buses), branches.from_bus, branches.to_bus))


def add_tiers(
    model: Model,
    name: Hashable,
    ids: Ints,
    rows: Ints,
    sign: float,
    tiers: PenaltyTiers,
    start: Floats,
) -> None:
    """Let each row exceed its bound in the direction of `sign`, at a price."""
    below = 0.0
    for tier, (width, price) in enumerate(zip(*tiers, strict=True)):
        filled = np.clip(start - below, 0.0, width)
        model.segments((name, sign, tier), ids, rows, sign, price, width, filled)
        below += width


class AcState:
    """Adds a state step by step: construct, add injections and limits, then `close`."""

    def __init__(
        self,
        model: Model,
        grid: ModelNetwork,
        name: Hashable,
        va: Ints,
        vm: Ints,
        load: tuple[Floats, Floats],
        price: Floats | float = 0.0,
    ) -> None:
        self.model, self.grid, self.name, self.va, self.vm = model, grid, name, va, vm
        buses = np.arange(len(va))
        self.p_row = model.rows((name, "p"), buses, -load[0], -load[0], price, Stage.BLOCK)
        self.q_row = model.rows((name, "q"), buses, -load[1], -load[1], 0.0, Stage.BLOCK)
        self.shunt_buses = self.b = np.empty(0, np.int64)
        self._limits: list[EndLimits] = []
        self._detached: tuple[Ints, Ints, Ints] | None = None
        self._shunt = grid.network.buses.shunt_g + 1j * grid.network.buses.shunt_b

    def add_switched_shunts(self, at: Ints, lower: Floats, upper: Floats, start: Floats) -> None:
        """Give these buses a susceptance that is a variable."""
        if len(at):
            self.shunt_buses = at
            self.b = self.model.variables((self.name, "b"), at, lower, upper, start)
            self.model.add(SwitchedShunts(self.b, self.vm[at], self.q_row[at]))

    def add_voltage_dependent_load(
        self, at: Ints, current: Complexes, admittance: Complexes
    ) -> None:
        """Let each of these buses draw current·vm + admittance·vm² more than the network says."""
        self._add_current_load(at, current)
        self._shunt[at] += admittance.conj()

    def _add_current_load(self, at: Ints, current: Complexes) -> None:
        at, current = at[current != 0], current[current != 0]
        self.model.link(self.p_row[at], self.vm[at], current.real)
        self.model.link(self.q_row[at], self.vm[at], current.imag)

    def soften_balances(self, at: Ints, tiers: PenaltyTiers, p: Floats, q: Floats) -> None:
        """Give these buses balance slacks, from mismatches `p` and `q` (injection less outflow)."""
        for label, rows, mismatch in (("p", self.p_row[at], p), ("q", self.q_row[at], q)):
            for sign in (1.0, -1.0):
                add_tiers(self.model, (self.name, label), at, rows, sign, tiers, -sign * mismatch)

    def limit_flows(self, branches: Ints, rating: Floats, epsilon: Floats) -> Ints:
        """Rows, (branches, 2), that keep both ends within `rating`; see `flows` for `epsilon`."""
        ends = np.column_stack([2 * branches, 2 * branches + 1]).ravel()
        is_current = self.grid.network.branches.rates_current[branches].repeat(2)
        reach = np.hypot(rating, epsilon).repeat(2)
        upper, slope = np.where(is_current, 0.0, reach), np.where(is_current, reach, 0.0)
        rows = self.model.rows((self.name, "rating"), ends, -np.inf, upper)
        self._limits.append(EndLimits(ends, rows, epsilon.repeat(2), is_current, slope))
        return rows.reshape(-1, 2)

    def price_voltages(self, lower: Floats, upper: Floats, prices: Floats, start: Floats) -> None:
        """Add soft limits, as rows, at the buses whose price for violating them is finite."""
        at = np.flatnonzero(np.isfinite(prices))
        rows = self.model.rows((self.name, "voltage"), at, lower[at], upper[at])
        self.model.link(rows, self.vm[at], 1.0)
        for sign, beyond in ((-1.0, lower - start), (1.0, start - upper)):
            name = self.name, "voltage", sign
            self.model.segments(name, at, rows, sign, prices[at], 1.0, beyond[at].clip(0.0))

    def price_overloads(self, branches: Ints, rows: Ints, prices: Floats, start: Floats) -> None:
        """Soften those of the ratings that have a finite price."""
        at = np.isfinite(prices)
        tiers = PenaltyTiers(np.array([_MOST_OVERLOAD]), prices[None, at])
        self.soften_flow_limits(branches[at], rows[at], tiers, start[at])

    def soften_flow_limits(
        self, branches: Ints, rows: Ints, tiers: PenaltyTiers, start: Floats
    ) -> None:
        """One priced overload for each branch, which serves both its ends."""
        model, name = self.model, (self.name, "overload")
        overload = model.variables(name, branches, -np.inf, np.inf, start)
        model.link(rows, overload[:, None], -1.0)
        total = model.rows(name, branches, 0.0, 0.0)
        model.link(total, overload, 1.0)
        add_tiers(model, name, branches, total, 1.0, tiers, start)

    def measure_flows(
        self, name: Hashable, ids: Ints, ends: Ints, upper: Floats | float, epsilon: Floats
    ) -> Ints:
        """Rows that hold the apparent power at these ends, for the caller to link to."""
        rows = self.model.rows((self.name, name), ids, -np.inf, upper)
        none = np.zeros(len(ends))
        self._limits.append(EndLimits(ends, rows, epsilon, none.astype(bool), none))
        return rows

    def detach_from_ends(self, branches: Ints, va: Ints, vm: Ints) -> None:
        """Give these branches' from ends voltages of their own; see `transformers`."""
        self._detached = (branches, va, vm) if len(branches) else None

    def close(self, opened: Ints | None = None) -> None:
        """Add the flows of the network, without the `opened` branches."""
        buses, branches = self.grid.network.buses, self.grid.network.branches
        admittances = branches.admittances
        if opened is not None and len(opened):
            is_closed = np.ones(len(branches))
            is_closed[opened] = 0.0
            admittances = Admittances(*(y * is_closed for y in admittances))
        if (current := buses.current_load) is not None:
            self._add_current_load(np.arange(len(buses)), current)
        terminals = Terminals(self.va, self.vm, self.p_row, self.q_row, self._shunt)
        limits = EndLimits(*map(np.concatenate, zip(*self._limits, strict=True)))
        near = branches.from_bus
        if self._detached is not None:
            (at, va, vm), near = self._detached, near.copy()
            own = va, vm, self.p_row[near[at]], self.q_row[near[at]], np.zeros(len(at))
            terminals = Terminals._make(map(np.concatenate, zip(terminals, own, strict=True)))
            near[at] = len(buses) + np.arange(len(at))
        self.model.add(Flows(terminals, near, branches.to_bus, admittances, limits))

    def add_bus_blocks(self) -> None:
        """Lay out each bus's voltages and balances as one block of the KKT system."""
        order = self.grid.order
        self.model.add_blocks(
            np.column_stack([self.va[order], self.vm[order]]),
            np.column_stack([self.p_row[order], self.q_row[order]]),
        )

    def read(self, x: Floats, p: Floats, q: Floats, fixed_b: Floats) -> State:
        """The state at `x`, with these outputs, and `fixed_b` where a shunt is no variable."""
        switched_b = fixed_b.copy()
        switched_b[self.shunt_buses] = x[self.b]
        return State(x[self.vm], x[self.va], switched_b, p, q)
