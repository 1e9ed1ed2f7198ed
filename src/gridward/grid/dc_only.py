"""Networks from files that have no AC data: only buses, susceptances and real power.

Their base is 1 MVA, so per-unit power is MW and the file's numbers are kept exactly. Elements have
names rather than numbers, and are numbered from 1 in the file's order. All voltages are 1 pu.
"""

from collections.abc import Sequence

import numpy as np

from gridward.arrays import Floats, Ints, Texts
from gridward.grid.islands import components
from gridward.grid.network import Branches, Buses, Generators, Network
from gridward.grid.state import State


def dc_only_network(
    name: str, bus_names: Sequence[str], branches: Branches, generators: Generators
) -> Network:
    """The network of these elements. It has no loads; a `Horizon` gives those.

    The first bus of each island is its reference.
    """
    count = len(bus_names)
    island = components(count, branches.from_bus, branches.to_bus)
    is_reference = np.zeros(count, bool)
    is_reference[np.unique(island, return_index=True)[1]] = True
    zeros, ones = np.zeros(count), np.ones(count)
    buses = Buses(
        number=np.arange(1, count + 1),
        area=np.ones(count, np.int64),
        island=island,
        is_reference=is_reference,
        vm_min=ones,
        vm_max=ones,
        emergency_vm_min=ones,
        emergency_vm_max=ones,
        switched_b_min=zeros,
        switched_b_max=zeros,
        name=_texts(bus_names),
    )
    idle = np.zeros(len(generators))
    stored = State(vm=ones, va=zeros, switched_b=zeros, p=idle, q=idle)
    return Network(
        name=name,
        base_mva=1.0,
        buses=buses,
        branches=branches,
        generators=generators,
        stored=stored,
    )


def dc_only_branches(
    names: Sequence[str],
    from_bus: Ints,
    to_bus: Ints,
    mw_per_degree: Floats,
    rating: Floats,
    emergency_rating: Floats,
) -> Branches:
    """Lossless lines, whose flow is `mw_per_degree` times the angle across them."""
    count = len(names)
    impedance = np.zeros(count, np.complex128)
    with np.errstate(divide="ignore", over="ignore"):  # no susceptance is an open line
        impedance.imag = np.radians(1.0) / mw_per_degree
    return Branches(
        row=np.arange(1, count + 1),
        circuit=_texts(names),
        from_bus=from_bus,
        to_bus=to_bus,
        is_transformer=np.zeros(count, bool),
        impedance=impedance,
        charging=np.zeros(count),
        magnetising=np.zeros(count, np.complex128),
        tap=np.ones(count),
        shift=np.zeros(count),
        rating=rating,
        emergency_rating=emergency_rating,
        rates_current=np.zeros(count, bool),
        angle_min=np.full(count, -np.inf),
        angle_max=np.full(count, np.inf),
        name=_texts(names),
        flow_per_degree=mw_per_degree,
    )


def no_branches() -> Branches:
    """The branches of a network that has none."""
    nowhere, nothing = np.empty(0, np.int64), np.empty(0)
    return dc_only_branches((), nowhere, nowhere, nothing, nothing, nothing)


def dc_only_generators(names: Sequence[str], bus: Ints, p_min: Floats, p_max: Floats) -> Generators:
    """Units with no reactive power, whose ids are their names. Their costs are kept elsewhere."""
    count = len(names)
    return Generators(
        row=np.arange(1, count + 1),
        id=_texts(names),
        bus=bus,
        p_min=p_min,
        p_max=p_max,
        q_min=np.zeros(count),
        q_max=np.zeros(count),
        vm_set=np.full(count, np.nan),
        regulates=np.zeros(count, bool),
        participation=p_max,
        p_cost=None,
    )


def dc_susceptance(branches: Branches) -> Floats:
    """Each branch's DC flow, per unit, for one degree across it. It serves any network."""
    if branches.flow_per_degree is not None:
        return branches.flow_per_degree
    return np.radians(1.0) / (branches.impedance.imag * branches.tap)


def _texts(names: Sequence[str]) -> Texts:
    # As objects, since an array of fixed width would give every name the room of the longest.
    return np.array(names, object)
