"""Voltage angles from which to start a power flow, for a case that stores none.

They minimise Σ (θ_from − θ_to − shift)²/|z| over the branches, with one angle fixed in each island.
That is the DC power flow of the grid without load.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import spsolve

from gridward.grid.draft import Draft
from gridward.grid.islands import best_of_each, components
from gridward.grid.rows import positions


def with_starting_angles(draft: Draft) -> Draft:
    """`draft` with the angles of its unloaded grid as the stored ones.

    From a flat start, a transformer that shifts by 150° leads Newton's method to a false solution.
    """
    branches, count = draft.branches, len(draft.buses)
    a, b = (positions(draft.buses.number, end) for end in (branches.from_bus, branches.to_bus))
    is_on = np.append(draft.bus_on, False)
    closed = draft.branch_on & is_on[a] & is_on[b] & (branches.impedance != 0)
    if not (branches.shift[closed].any() or draft.stored.va.any()):
        return draft
    a, b, rows = a[closed], b[closed], np.arange(closed.sum())
    entries = np.repeat([1.0, -1.0], len(rows)), (np.tile(rows, 2), np.append(a, b))
    incidence = coo_array(entries, shape=(len(rows), count)).tocsc()
    island = components(count, a, b)
    anchor = best_of_each(island, draft.buses.is_reference)
    is_free = ~np.isin(np.arange(count), anchor)
    va, free = draft.stored.va[anchor][island], incidence[:, is_free]
    if is_free.any():
        weighted = free.T @ diags_array(1 / np.abs(branches.impedance[closed]).clip(1e-6, 1e3))
        va[is_free] += spsolve((weighted @ free).tocsc(), weighted @ branches.shift[closed])
    return replace(draft, stored=replace(draft.stored, va=va))
