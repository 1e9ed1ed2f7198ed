"""Places for buses that have no coordinates.

Pivot MDS gives the outline (Brandes and Pich, "Eigensolver methods for progressive multidimensional
scaling of large data"). Then branches pull like springs and all buses repel each other. The
repulsion is a convolution on a mesh, and each step is solved against the springs' Laplacian, which
moves whole regions at once. So the same few steps do for a grid of any size.

Places are complex numbers z. With L the springs' Laplacian, and the push on bus i

    r[i] = Σ (z[i] − z[j]) / |z[i] − z[j]|^(_DECAY + 1), over all buses j,

a step solves (L + εI)·Δz = c·r − L·z. The factor c keeps the size of the whole as it is.
"""

import numpy as np
from scipy.fft import fft2, ifft2, next_fast_len
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import connected_components, dijkstra, laplacian
from scipy.sparse.linalg import SuperLU, splu

from gridward.arrays import Complexes, Floats, Ints

_PIVOTS = 30
_ROUNDS, _STEPS = 8, 10
# Repulsion falls with this power of distance. A lower one crowds the buses into the outskirts.
_DECAY = 2.6
# Width over height: what the page has room for, and how far a layout is stretched towards that.
_ASPECT, _MOST_STRETCH = 2.0, 1.4


def computed_layout(count: int, near: Ints, far: Ints) -> Complexes:
    """A place x + iy for each node of the graph with edges between `near` and `far`."""
    if count < 3:
        return np.arange(count, dtype=np.complex128)
    graph = _connected(_graph(count, near, far))
    distance = _pivot_distances(graph)
    place, mesh = _pivot_mds(distance), _Mesh(3 * max(count**0.5, distance.max()))
    # Buses with the same neighbours start at the same place, and would never part.
    place = _relaxed(place + 0.03 * place.std() * _scatter(count), graph, mesh)
    place -= place.mean()
    place *= np.exp(-0.5j * np.angle((place**2).sum()))
    stretch = np.clip(_ASPECT * np.ptp(place.imag) / np.ptp(place.real), 1.0, _MOST_STRETCH)
    return stretch * place.real + 1j * place.imag


def completed_layout(place: Complexes, near: Ints, far: Ints) -> Complexes:
    """Puts each bus whose place is NaN among its neighbours."""
    known, unknown = np.flatnonzero(np.isfinite(place)), np.flatnonzero(~np.isfinite(place))
    if not len(unknown):
        return place
    springs, centre = csr_array(laplacian(_graph(len(place), near, far))), place[known].mean()
    # A slight pull to the centre holds an island that has no known place.
    system = splu((springs[unknown][:, unknown] + 1e-6 * eye_array(len(unknown))).tocsc())
    pull = -springs[unknown][:, known] @ (place[known] - centre)
    apart = 0.02 * (np.abs(place[known] - centre).mean() or 1.0)
    place = place.copy()
    place[unknown] = centre + _solved(system, pull) + apart * _scatter(len(unknown))
    return place


def _graph(count: int, near: Ints, far: Ints) -> csr_array:
    ends = np.append(near, far).astype(np.int32), np.append(far, near).astype(np.int32)
    graph = csr_array((np.ones(len(ends[0])), ends), shape=(count, count))
    graph.data[:] = 1.0
    return graph


def _connected(graph: csr_array) -> csr_array:
    """`graph` with unseen edges that tie each smaller island to a remote bus of the largest."""
    _, island = connected_components(graph, directed=False)
    _, first, size = np.unique(island, return_index=True, return_counts=True)
    first = first[np.argsort(-size, kind="stable")]
    first[0] = np.nan_to_num(dijkstra(graph, indices=first[0]), posinf=-1.0).argmax()
    return graph + _graph(len(island), first[np.arange(len(first) - 1) // 4], first[1:])


def _pivot_distances(graph: csr_array) -> Floats:
    """The distance in edges to every bus from some pivots, each the farthest from those before."""
    nearest, rows = dijkstra(graph, indices=0), []
    for _ in range(min(_PIVOTS, len(nearest))):
        rows.append(dijkstra(graph, indices=nearest.argmax()))
        nearest = np.minimum(nearest, rows[-1]) if len(rows) > 1 else rows[0]
    return np.array(rows)


def _pivot_mds(distance: Floats) -> Complexes:
    """Places from the two main axes of the doubly centred squares of the distances."""
    centred = distance**2 - (distance**2).mean(axis=0)
    centred -= centred.mean(axis=1)[:, None]
    values, vectors = np.linalg.eigh(centred @ centred.T)
    y, x = (vectors[:, -2:] / np.maximum(values[-2:], 1e-9 * values[-1]) ** 0.25).T @ centred
    return x + 1j * y


def _relaxed(place: Complexes, graph: csr_array, mesh: "_Mesh") -> Complexes:
    """`place` after the branches have pulled as springs, and all buses have pushed apart."""
    edges = graph.tocoo()
    # No bus moves further in a step than a share of the whole, which falls to nothing.
    for reaches in np.linspace(0.04, 0.001, _ROUNDS * _STEPS).reshape(_ROUNDS, _STEPS):
        length = np.abs(place[edges.row] - place[edges.col])
        stiffness = length / length.mean() + 0.5  # longer branches pull harder
        springs = laplacian(csr_array((stiffness, (edges.row, edges.col)), shape=graph.shape))
        damped = springs + min(30 / len(place), 0.1) * eye_array(len(place))
        system = splu(damped.tocsc(), "MMD_AT_PLUS_A", 0.0)
        for reach in reaches:
            place = mesh.fitted(place)
            pull, push = springs @ place, mesh.repulsion(place)
            # Only the shape matters, so the push is scaled to leave the size as it is.
            balance = (place.conj() * pull).real.sum() / (place.conj() * push).real.sum()
            move = _solved(system, balance * push - pull)
            place += 0.6 * move / (1 + np.abs(move) / (reach * mesh.cells))
    return place


class _Mesh:
    """The grid of cells on which repulsion is a convolution, padded so that it does not wrap."""

    def __init__(self, cells: float) -> None:
        self.cells = next_fast_len(int(np.clip(cells, 24, 200)))
        offset = np.fft.fftfreq(2 * self.cells, 0.5 / self.cells)
        gap = offset[:, None] + 1j * offset
        force = gap / (np.abs(gap) ** 2 + 0.3) ** ((_DECAY + 1) / 2)
        self._kernel = fft2(force.astype(np.complex64))

    def fitted(self, place: Complexes) -> Complexes:
        place = place - place.real.min() - 1j * place.imag.min()
        return place * (self.cells - 1.01) / max(place.real.max(), place.imag.max())

    def repulsion(self, place: Complexes) -> Complexes:
        (x, y), (i, j) = np.modf([place.real, place.imag])
        side = 2 * self.cells
        corners = (i * side + j).astype(np.int64) + np.array([[0], [1], [side], [side + 1]])
        shares = np.array([(1 - x) * (1 - y), (1 - x) * y, x * (1 - y), x * y])
        density = np.bincount(corners.ravel(), shares.ravel(), side**2).reshape(side, side)
        field = ifft2(fft2(density.astype(np.float32)) * self._kernel)
        return (shares * field.ravel()[corners]).sum(axis=0)


def _solved(system: SuperLU, right: Complexes) -> Complexes:
    x, y = system.solve(np.column_stack([right.real, right.imag])).T
    return x + 1j * y


def _scatter(count: int) -> Complexes:
    """Points of the unit circle; the same each time."""
    return np.exp(2j * np.pi * np.random.default_rng(0).random(count))
