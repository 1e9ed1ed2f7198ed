"""Reading, writing, deleting and joining parts of arrays, by MATLAB's rules.

An index is an array of 1-based positions or of booleans, or None for a colon.
"""

from collections.abc import Sequence

import numpy as np

from gridward.arrays import Ints
from gridward.formats.matlab.values import (
    Array,
    EvaluationBudget,
    EvaluationError,
    NotEvaluatedError,
    Value,
    as_array,
    as_truths,
    as_whole,
    blank,
    cell_of,
    is_cell,
    lines_of,
    with_lines,
)

Indices = Sequence[Value | None]


def found(truths: Array) -> Ints:
    """The 0-based positions of what is true, as a row for a row and else as a column."""
    at = np.flatnonzero(truths.ravel("F"))
    if truths.size <= 1 and truths.shape[0] == truths.shape[1]:
        return at.reshape(len(at), len(at))
    return at[None] if truths.shape[0] == 1 else at[:, None]


def _positions(index: Value | None, size: int, budget: EvaluationBudget) -> Ints:
    if index is None:
        budget.numbers(size)
        return np.arange(size)[:, None]
    index = as_array(index)
    budget.numbers(index.size)
    return found(index) if index.dtype == bool else as_whole(index, 1) - 1


def _within(index: Value | None, size: int, budget: EvaluationBudget) -> Ints:
    at = _positions(index, size, budget)
    if at.max(initial=-1) >= size:
        raise EvaluationError(f"the index {at.max() + 1} is beyond the size, which is {size}")
    return at


def _check_count(indices: Indices) -> None:
    if len(indices) not in (1, 2):
        raise NotEvaluatedError(f"a matrix takes one or two indices, not {len(indices)}")


def _is_vector(array: Array) -> bool:
    return 1 in array.shape and array.shape != (1, 1)


def part(array: Array, indices: Indices, budget: EvaluationBudget) -> Array:
    """`array(indices)`."""
    _check_count(indices)
    lines, array = lines_of(array), np.asarray(array)
    if len(indices) == 1:
        at = _within(indices[0], array.size, budget)
        if indices[0] is not None and _is_vector(array) and _is_vector(at):
            at = at.reshape((1, -1) if len(array) == 1 else (-1, 1))
        return array.T.flat[at.ravel()].reshape(at.shape)
    rows, columns = (
        _within(index, size, budget).ravel("F")
        for index, size in zip(indices, array.shape, strict=True)
    )
    budget.numbers(len(rows), len(columns))
    return with_lines(array[rows[:, None], columns], None if lines is None else lines[rows])


def with_part(
    array: Array, indices: Indices, new: Array, line: int, budget: EvaluationBudget
) -> Array:
    """`array` after `array(indices) = new`, changed in place unless it must grow.

    Rows that are added are said to stand on `line` of the file.
    """
    _check_count(indices)
    if array.dtype != new.dtype:
        if is_cell(array) != is_cell(new) and array.size:
            raise EvaluationError("cells and numbers cannot be mixed")
        if is_cell(new):
            array = array.astype(object)
        elif array.dtype == bool:  # a mask stays one
            new = as_truths(new)
    if len(indices) == 1:
        at = _positions(indices[0], array.size, budget).ravel("F")
        if new.size not in (1, len(at)):
            raise EvaluationError(f"{new.size} values are assigned to {len(at)} places")
        if (size := int(at.max(initial=-1)) + 1) > array.size:
            if len(array) > 1 and array.shape[1] != 1:
                raise EvaluationError(f"the index {size} is beyond the size, which is {array.size}")
            array = _grown(array, (1, size) if len(array) <= 1 else (size, 1), line, budget)
        array.T.flat[at] = new.ravel("F")
        return array

    sizes = list(array.shape)
    if sizes == [0, 0]:  # a colon then spans what is assigned
        sizes = list(new.shape) if all(i is None for i in indices) else [new.size] * 2
        if 1 not in new.shape:
            sizes = list(new.shape)
    rows, columns = (
        _positions(index, size, budget).ravel("F")
        for index, size in zip(indices, sizes, strict=True)
    )
    shape = len(rows), len(columns)
    if new.size != 1:
        if [n for n in shape if n != 1] != [n for n in new.shape if n != 1]:
            raise EvaluationError(
                f"{_size(new.shape)} values are assigned to {_size(shape)} places"
            )
        new = new.reshape(shape)
    budget.numbers(*shape)
    height = max(array.shape[0], int(rows.max(initial=-1)) + 1)
    width = max(array.shape[1], int(columns.max(initial=-1)) + 1)
    if (height, width) != array.shape:
        array = _grown(array, (height, width), line, budget)
    array[rows[:, None], columns] = new
    return array


def _grown(array: Array, shape: tuple[int, int], line: int, budget: EvaluationBudget) -> Array:
    budget.numbers(*shape)
    larger, lines = blank(shape, array.dtype), np.full(shape[0], line)
    if array.size:
        larger[: array.shape[0], : array.shape[1]] = array
    if (old := lines_of(array)) is not None:
        lines[: len(old)] = old
    return with_lines(larger, lines)


def without_part(array: Array, indices: Indices, budget: EvaluationBudget) -> Array:
    """`array` after `array(indices) = []`."""
    _check_count(indices)
    if len(indices) == 2 and any(index is None for index in indices):
        axis = 0 if indices[1] is None else 1
        index = indices[axis]
    elif len(indices) == 1 and 1 in array.shape and indices[0] is not None:
        axis, index = int(len(array) == 1), indices[0]
    else:
        raise NotEvaluatedError("only whole rows or columns can be deleted")
    at = _within(index, array.shape[axis], budget).ravel()
    budget.numbers(*array.shape)
    lines = lines_of(array)
    if lines is not None and axis == 0:
        lines = np.delete(lines, at)
    return with_lines(np.delete(np.asarray(array), at, axis), lines)


def joined(values: Sequence[Value], axis: int, budget: EvaluationBudget) -> Value:
    """Values concatenated side by side (axis 1) or one below the other (axis 0)."""
    if len(values) == 1:
        return values[0]
    texts = [value for value in values if isinstance(value, str)]
    if texts and len(texts) == len(values):
        budget.numbers(sum(map(len, texts)))
        # Rows of text are only ever names, which a cell array holds as well.
        return "".join(texts) if axis else np.array(texts, object)[:, None]
    if any(map(is_cell, values)):
        values = [v if is_cell(v) or _is_nothing(v) else cell_of(v) for v in values]
    arrays = [array for array in map(as_array, values) if array.shape != (0, 0)]
    arrays = [array for array in arrays if array.size] or arrays
    if not arrays:
        return np.empty((0, 0), object if any(map(is_cell, values)) else np.float64)
    for array in arrays:
        if array.shape[1 - axis] != arrays[0].shape[1 - axis]:
            raise EvaluationError(
                f"{_size(arrays[0].shape)} and {_size(array.shape)} values are joined"
            )
        budget.numbers(*array.shape)
    return np.concatenate([np.asarray(array) for array in arrays], axis)


def _is_nothing(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.shape == (0, 0)


def _size(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))
