"""The linear sensitivities of DC flows, from one factorisation of the intact network.

With the branch-bus incidence matrix A and the susceptances b, and without the reference buses,

    PTDF = diag(b) · A · (Aᵀ · diag(b) · A)⁻¹       the flow on each branch, for an injection at a
                                                    bus that is withdrawn at its island's reference
    LODF[l, k] = (PTDF · Aᵀ)[l, k] / (1 − (PTDF · Aᵀ)[k, k])
                                                    the share of k's flow that l takes if k opens
    OTDF[l, :] = PTDF[l, :] + LODF[l, k] · PTDF[k, :]    the PTDF after that outage

The denominator is zero where k is a bridge. Its outage then splits an island and has no LODF: if
k carries nothing, no flow changes, and otherwise the two parts do not balance.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridward.arrays import Bools, Floats, Ints
from gridward.errors import InputError
from gridward.grid.dc_only import dc_susceptance
from gridward.grid.network import Network

INTACT = -1  # in place of an outaged branch

_NOISE = 1e-11  # factors below this are rounding errors of zero
_LEAST_DENOMINATOR = 1e-8  # of an LODF; a smaller one is the zero of a bridge
_OUTAGES_AT_ONCE = 256  # bounds the memory of their LODFs


class DistributionFactors:
    """PTDF, LODF and OTDF of a network. Rows and columns are computed when they are asked for."""

    def __init__(self, network: Network) -> None:
        branches, self._buses = network.branches, len(network.buses)
        count = len(branches)
        ends = np.tile(np.arange(count), 2), np.r_[branches.from_bus, branches.to_bus]
        signs = np.repeat([1.0, -1.0], count)
        self._incidence = sparse.csr_array((signs, ends), shape=(count, self._buses))
        self._free = np.flatnonzero(~network.buses.is_reference)
        reduced = self._incidence[:, self._free]
        susceptance = sparse.diags_array(dc_susceptance(branches))
        self._flow_of_angles = sparse.csr_array(susceptance @ reduced)
        try:
            self._lu = splu(sparse.csc_array(reduced.T @ self._flow_of_angles), "MMD_AT_PLUS_A")
        except RuntimeError:
            raise InputError("the lines' susceptances cancel, so flows are undefined") from None

    def flows(self, injection: Floats) -> Floats:
        """PTDF · injection, for injections by bus and case. Phase shifters' own flows are extra."""
        return self._flow_of_angles @ self._lu.solve(injection[self._free])

    def ptdf(self, branches: Ints) -> Floats:
        """The PTDF's rows for these branches."""
        return self.otdf(branches, np.full(len(branches), INTACT))

    def lodf(self, outages: Ints) -> tuple[Floats, Bools]:
        """The LODF's columns for these outaged branches, and which of them split an island.

        Such a column is zero. A branch without which susceptances cancel counts as a split too.
        """
        moved = self.flows(self._incidence[outages].T.toarray())
        own = outages, np.arange(len(outages))
        denominator = 1 - moved[own]
        splits = np.abs(denominator) < _LEAST_DENOMINATOR
        moved /= np.where(splits, np.inf, denominator)
        moved[own] = np.where(splits, 0, -1)
        return np.where(np.abs(moved) > _NOISE, moved, 0.0), splits

    def splits(self, outages: Ints) -> Bools:
        """Which of these outages split an island."""
        starts = range(0, len(outages), _OUTAGES_AT_ONCE)
        parts = [self.lodf(outages[start : start + _OUTAGES_AT_ONCE])[1] for start in starts]
        return np.concatenate([np.empty(0, bool), *parts])

    def otdf(self, branches: Ints, outages: Ints) -> Floats:
        """A row for each pair of a monitored branch and an outaged one, which may be `INTACT`."""
        of_angles = self._flow_of_angles[branches].toarray()
        after = np.flatnonzero(outages != INTACT)
        lost, which = np.unique(outages[after], return_inverse=True)
        lodf = self.lodf(lost)[0][branches[after], which]
        of_angles[after] += lodf[:, None] * self._flow_of_angles[outages[after]].toarray()
        factors = np.zeros((len(branches), self._buses))
        factors[:, self._free] = self._lu.solve(of_angles.T).T
        return np.where(np.abs(factors) > _NOISE, factors, 0.0)
