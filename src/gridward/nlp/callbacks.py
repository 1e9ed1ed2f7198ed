"""A `NlpProblem` from an object with cyipopt's callbacks, and the checks on what they return."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from gridward.arrays import Floats, Ints
from gridward.errors import InputError
from gridward.nlp.problem import NlpStructure
from gridward.nlp.standard_form import INFINITE

_MOST_DENSE_ENTRIES = 10**7
_DIFFERENCE = 2.0**-26  # the square root of the rounding error


def vector(name: str, values: ArrayLike, size: int | None = None) -> Floats:
    """A flat copy of `values`, which must be real numbers."""
    try:
        if values is None or np.iscomplexobj(values):
            raise TypeError
        result = np.array(values, float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers") from None
    if size is not None and len(result) != size:
        raise InputError(f"{name} has {len(result)} values, but {size} are needed")
    return result


def bounds(
    names: tuple[str, str], lower: ArrayLike | None, upper: ArrayLike | None, size: int
) -> tuple[Floats, Floats]:
    """Both sides in full. None is no bound, and a number serves for every element."""

    def side(name: str, given: ArrayLike | None, absent: float) -> Floats:
        if given is None:
            return np.full(size, absent)
        values = np.full(size, vector(name, given, 1 if np.isscalar(given) else size))
        if len(at := np.flatnonzero(~(np.sign(absent) * values > -INFINITE))):
            raise InputError(f"{name}[{at[0]}] is {values[at[0]]}, which no number satisfies")
        return values

    low, high = side(names[0], lower, -np.inf), side(names[1], upper, np.inf)
    if len(at := np.flatnonzero(low > high)):
        i = at[0]
        raise InputError(f"{names[0]}[{i}] = {low[i]} is above {names[1]}[{i}] = {high[i]}")
    return low, high


class CallbackProblem:
    """An `NlpProblem` on a user's callbacks. They get copies, so may keep or change arguments."""

    def __init__(self, user: Any, box: tuple[Floats, Floats], rows: tuple[Floats, Floats]) -> None:
        self._user, variables, constraints = user, len(box[0]), len(rows[0])
        needed = ["objective", "gradient", *(["constraints", "jacobian"] if constraints else [])]
        if missing := [name for name in needed if not self._has(name)]:
            raise InputError(f"the problem has no method {' and no method '.join(missing)}")
        self.structure = NlpStructure(
            lower=box[0],
            upper=box[1],
            row_lower=rows[0],
            row_upper=rows[1],
            jacobian=self._pattern("jacobian", constraints, variables),
            hessian=self._pattern("hessian", variables, variables),
        )
        i, j = self.structure.hessian
        if len(both := np.intersect1d((i * variables + j)[i > j], (j * variables + i)[i < j])):
            a, b = divmod(both[0], variables)
            raise InputError(
                f"hessianstructure() lists both ({a}, {b}) and ({b}, {a}); give one triangle"
            )

    def values(self, x: Floats, rows: Floats) -> float:
        if len(rows):
            rows[:] = self._call("constraints", len(rows), x)
        return float(self._call("objective", 1, x)[0])

    def derivatives(
        self,
        x: Floats,
        weight: float,
        y: Floats,
        gradient: Floats,
        jacobian: Floats,
        hessian: Floats,
    ) -> None:
        gradient[:], jacobian[:] = self._first_derivatives(x, weight)
        if self._has("hessian"):
            hessian[:] = self._call("hessian", len(hessian), x, y.copy(), weight)
            return
        # Forward differences of the Lagrangian's gradient, towards the farther bound.
        given = self.structure
        up, down = given.upper - x, x - given.lower
        step = np.minimum(_DIFFERENCE * np.maximum(abs(x), 1.0), np.maximum(up, down) / 2)
        step = np.where(up >= down, step, -step)
        (row, variable), (i, j) = given.jacobian, given.hessian
        colours, share = self._colours, self._shares
        for colour in range(colours.max() + 1):
            is_moved = (colours == colour) & (step != 0)
            near = self._first_derivatives(x + step * is_moved, weight)
            change = np.bincount(variable, y[row] * (near[1] - jacobian), len(x))
            at = np.flatnonzero(is_moved[j])
            hessian[at] = (change + (near[0] - gradient))[i[at]] / step[j[at]] * share[at]
        hessian[step[j] == 0] = 0.0

    def _first_derivatives(self, x: Floats, weight: float) -> tuple[Floats, Floats]:
        entries = len(self.structure.jacobian[0])
        jacobian = self._call("jacobian", entries, x) if entries else np.empty(0)
        return weight * self._call("gradient", len(x), x), jacobian

    @cached_property
    def _colours(self) -> Ints:
        """Variables of one colour share no row of the Hessian, so one difference serves all."""
        size, (i, j) = len(self.structure.lower), self.structure.hessian
        if not self._has("hessianstructure"):
            return np.arange(size)
        half = scipy.sparse.csr_array((np.ones(len(i)), (i, j)), shape=(size, size))
        whole, colours = (half + half.T).tocsr(), np.full(size, -1)
        clashes = whole @ whole
        for k in range(size):
            taken = set(colours[clashes.indices[clashes.indptr[k] : clashes.indptr[k + 1]]])
            colours[k] = next(colour for colour in range(size) if colour not in taken)
        return colours

    @cached_property
    def _shares(self) -> Floats:
        """Repeated entries add up, so each takes a share of the difference."""
        i, j = self.structure.hessian
        keys = i * len(self.structure.lower) + j
        _, entry, copies = np.unique(keys, return_inverse=True, return_counts=True)
        return 1 / copies[entry]

    def _has(self, name: str) -> bool:
        return callable(getattr(self._user, name, None))

    def _call(self, name: str, size: int, x: Floats, *more: object) -> Floats:
        return vector(f"the result of {name}()", getattr(self._user, name)(x.copy(), *more), size)

    def _pattern(self, matrix: str, height: int, width: int) -> tuple[Ints, Ints]:
        name = f"{matrix}structure"
        if not (height and self._has(name)):
            if height * width > _MOST_DENSE_ENTRIES:
                raise InputError(f"a dense {height} × {width} {matrix} is too large; add {name}()")
            dense = np.tri(height) if matrix == "hessian" else np.ones((height, width))
            i, j = np.nonzero(dense)
            return i, j
        given = getattr(self._user, name)()
        if not (hasattr(given, "__len__") and len(given) == 2):
            raise InputError(f"{name}() must return two arrays: rows and columns")
        rows = vector(f"the row array of {name}()", given[0])
        columns = vector(f"the column array of {name}()", given[1], len(rows))
        for kind, indices, size in (("row", rows, height), ("column", columns, width)):
            if len(bad := indices[(indices < 0) | (indices >= size) | (indices % 1 != 0)]):
                raise InputError(f"{name}() names {kind} {bad[0]:g}; they run from 0 to {size - 1}")
        return rows.astype(np.int64), columns.astype(np.int64)
