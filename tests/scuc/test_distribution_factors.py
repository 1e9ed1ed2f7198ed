"""PTDF, LODF and OTDF against pandapower's, and against a network with the branch taken out."""

import numpy as np
import pytest

import gridward
from gridward.ac.distribution_factors import DistributionFactors
from gridward.grid.dc_only import dc_only_branches, dc_only_generators, dc_only_network

pytest.importorskip("pandapower")


def dc_only(ends, susceptance, buses):
    names, unlimited = [f"l{k}" for k in range(len(ends))], np.full(len(ends), np.inf)
    branches = dc_only_branches(names, ends[:, 0], ends[:, 1], susceptance, unlimited, unlimited)
    unit = dc_only_generators(["g"], np.array([0]), np.zeros(1), np.ones(1))
    return dc_only_network("ring", [f"b{n}" for n in range(buses)], branches, unit)


def test_the_factors_of_an_ac_case_are_pandapowers():
    from pandapower.pypower import idx_brch, idx_bus
    from pandapower.pypower.makeLODF import makeLODF
    from pandapower.pypower.makePTDF import makePTDF

    network = gridward.load("example")
    branches, every = network.branches, np.arange(len(network.branches))
    bus = np.zeros((len(network.buses), idx_bus.bus_cols))
    bus[:, idx_bus.BUS_I] = np.arange(len(bus))
    bus[:, idx_bus.BUS_TYPE] = np.where(network.buses.is_reference, idx_bus.REF, idx_bus.PQ)
    branch = np.zeros((len(branches), idx_brch.branch_cols))
    columns = [idx_brch.F_BUS, idx_brch.T_BUS, idx_brch.BR_X, idx_brch.TAP]
    branch[:, columns] = np.c_[
        branches.from_bus, branches.to_bus, branches.impedance.imag, branches.tap
    ]
    branch[:, idx_brch.BR_STATUS] = 1
    ptdf, factors = makePTDF(network.base_mva, bus, branch), DistributionFactors(network)
    assert factors.ptdf(every) == pytest.approx(ptdf, abs=1e-9)
    lodf, splits = factors.lodf(every)
    with np.errstate(all="ignore"):
        assert lodf[:, ~splits] == pytest.approx(makeLODF(branch, ptdf)[:, ~splits], abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_the_otdf_is_the_ptdf_without_the_branch_and_a_spur_splits(seed):
    rng = np.random.default_rng(seed)
    ends = np.array([(0, 1), (1, 2), (2, 3), (3, 0), rng.choice(4, 2, replace=False), (2, 4)])
    susceptance, every = rng.uniform(1, 30, 6), np.arange(6)
    factors = DistributionFactors(dc_only(ends, susceptance, 5))
    assert factors.splits(every).tolist() == [False] * 5 + [True]
    for lost in range(5):
        kept = every != lost
        without = DistributionFactors(dc_only(ends[kept], susceptance[kept], 5))
        otdf = factors.otdf(every[kept], np.full(5, lost))
        assert otdf == pytest.approx(without.ptdf(np.arange(5)), abs=1e-10)
