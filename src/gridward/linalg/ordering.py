"""A fill-reducing order for the nodes of a graph."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import SuperLU, splu

from gridward.arrays import Ints


def minimum_degree(nodes: int, a: Ints, b: Ints) -> Ints:
    """The nodes of the graph with edges (a, b), in elimination order.

    SciPy offers SuperLU's multiple minimum degree only through a factorisation, so this factors
    a diagonally dominant matrix of that pattern.
    """
    diagonal = np.arange(nodes)
    values = np.concatenate([np.full(2 * len(a), -1.0), np.full(nodes, 2.0 * len(a) + 1)])
    entries = np.concatenate([a, b, diagonal]), np.concatenate([b, a, diagonal])
    matrix = scipy.sparse.csc_array((values, entries), shape=(nodes, nodes))
    return np.argsort(factor_dominant(matrix).perm_c).astype(np.int64)


def factor_dominant(matrix: scipy.sparse.csc_array) -> SuperLU:
    """Factor a symmetric, diagonally dominant matrix as sparse as a grid's, with no pivoting."""
    options = {"SymmetricMode": True}
    return splu(
        matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, relax=1, panel_size=1, options=options
    )
