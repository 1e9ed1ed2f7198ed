"""Packs a network and its states into the plain arrays that the kernel of `physics` takes."""

import numpy as np
from numpy.typing import ArrayLike

from gridward.arrays import Complexes, Floats
from gridward.grid.network import Branches, Network
from gridward.grid.penalty import TOLERANCE, PenaltySchedule
from gridward.grid.state import State
from gridward.verify.physics import ContingencyEffects, KernelLimits, KernelNetwork

# The fields of a `State` that stand in for the network's own data where they are given.
_SETTINGS = ("tap", "shift", "branch_status", "generator_status")


def kernel_network(network: Network, pricing: PenaltySchedule) -> KernelNetwork:
    """The network with its own taps and shifts, and with every element in service."""
    buses, branches, units = network.buses, network.branches, network.generators
    n, m, g = len(buses), len(branches), len(units)
    return KernelNetwork(
        load_p=kernel_floats(buses.load_p),
        load_q=kernel_floats(buses.load_q),
        current_load=np.array(() if buses.current_load is None else buses.current_load, complex),
        shunt_g=kernel_floats(buses.shunt_g),
        shunt_b=kernel_floats(buses.shunt_b),
        b_min=kernel_floats(buses.switched_b_min),
        b_max=kernel_floats(buses.switched_b_max),
        from_bus=branches.from_bus.astype(np.uint32),
        to_bus=branches.to_bus.astype(np.uint32),
        admittance=conjugate_admittances(branches, branches.tap, branches.shift),
        rates_current=np.array(branches.rates_current, bool),
        is_open=np.zeros(m, bool),
        generator_bus=units.bus.astype(np.uint32),
        is_off=np.zeros(g, bool),
        first_slot=np.array([0, n, n, m, n, n, g, g, g, g, g], np.int64).cumsum(),
        tier_widths=kernel_floats(pricing.widths),
        tier_prices=kernel_floats(pricing.prices),
        free_below=float(pricing.free_below),
        list_above=TOLERANCE,
    )


def has_settings(state: State) -> bool:
    """Whether the state has taps, shifts or statuses of its own."""
    return any(getattr(state, name) is not None for name in _SETTINGS)


def with_settings(packed: KernelNetwork, branches: Branches, state: State) -> KernelNetwork:
    """`packed` with whatever taps, shifts and statuses this single state has."""
    if state.tap is not None or state.shift is not None:
        tap = branches.tap if state.tap is None else state.tap
        shift = branches.shift if state.shift is None else state.shift
        with np.errstate(all="ignore"):  # a tap of 0 or NaN is reported as not finite
            packed = packed._replace(admittance=conjugate_admittances(branches, tap, shift))
    if state.branch_status is not None:
        packed = packed._replace(is_open=np.logical_not(state.branch_status))
    if state.generator_status is not None:
        packed = packed._replace(is_off=np.logical_not(state.generator_status))
    return packed


def kernel_limits(network: Network, *, emergency: bool) -> KernelLimits:
    """The limits of the base case or, with `emergency`, those after a contingency."""
    buses, branches, units = network.buses, network.branches, network.generators
    return KernelLimits(
        vm_min=kernel_floats(buses.emergency_vm_min if emergency else buses.vm_min),
        vm_max=kernel_floats(buses.emergency_vm_max if emergency else buses.vm_max),
        rating=kernel_floats(branches.emergency_rating if emergency else branches.rating),
        p_min=kernel_floats(units.p_min),
        p_max=kernel_floats(units.p_max),
        q_min=kernel_floats(units.q_min),
        q_max=kernel_floats(units.q_max),
    )


def without_q_limits(limits: KernelLimits) -> KernelLimits:
    unlimited = np.full(len(limits.q_max), np.inf)
    return limits._replace(q_min=-unlimited, q_max=unlimited)


def no_effects(generators: int) -> ContingencyEffects:
    """One contingency that changes nothing, which is how the kernel sees a base case."""
    start, nothing = np.zeros(2, np.int64), np.empty(0, np.int64)
    return ContingencyEffects(
        opened_start=start,
        opened=nothing,
        removed_start=start,
        removed=nothing,
        de_energised_start=start,
        de_energised=nothing,
        group=np.zeros(1, np.int64),
        participation=np.zeros((1, generators)),
        changed_start=start,
        changed_bus=nothing,
        added_demand=np.empty((0, 3), complex),
    )


def check_shape(network: Network, state: State, leading: tuple[int, ...] = ()) -> None:
    """Raise `ValueError` unless the state fits, because the kernel does not check its bounds."""
    n, m, g = len(network.buses), len(network.branches), len(network.generators)
    sizes = {"vm": n, "va": n, "switched_b": n, "p": g, "q": g, "generator_status": g}
    for name, values in state.arrays().items():
        if values.shape != (*leading, sizes.get(name, m)):
            raise ValueError(f"the state's `{name}` does not have the shape of the network")


def kernel_floats(values: ArrayLike) -> Floats:
    """A copy if the array is read-only or has gaps, for which Numba would compile again."""
    array = np.ascontiguousarray(values, np.float64)
    return array if array.flags.writeable else array.copy()


def conjugate_admittances(branches: Branches, tap: Floats, shift: Floats) -> Complexes:
    """The conjugates of Yff, Yft, Ytf and Ytt, derived apart from `Branches.admittances`."""
    series, turn = 1 / branches.impedance.conj(), np.exp(1j * shift)
    # The magnetising admittance is given at the network's tap. It goes with the square of the
    # voltage per turn.
    magnetising = branches.magnetising.conj() * (branches.tap / tap) ** 2
    y = np.empty((len(branches), 4), complex)
    y[:, 3] = series - 0.5j * branches.charging
    y[:, 0] = y[:, 3] / tap**2 + magnetising
    y[:, 1] = -series / tap * turn.conj()
    y[:, 2] = -series / tap * turn
    if branches.to_shunt is not None:
        y[:, 3] += branches.to_shunt.conj()
    return y
