"""The operators and functions that a file may use. Each depends only on its arguments."""

import inspect
import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from gridward.arrays import Floats
from gridward.formats.matlab.indexing import found
from gridward.formats.matlab.values import (
    Array,
    EvaluationBudget,
    EvaluationError,
    NotEvaluatedError,
    Sparse,
    Value,
    as_array,
    as_number,
    as_numbers,
    as_truths,
    as_whole,
    is_cell,
    scalar,
)

_OPERATORS: dict[str, Callable[..., Array]] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
}


def operate(op: str, left: Value, right: Value, budget: EvaluationBudget) -> Array:
    """The value of a binary operator, by MATLAB's rules for sizes."""
    if op in "&|":
        logic = np.logical_and if op == "&" else np.logical_or
        return _pairwise(logic, budget, as_truths(left), as_truths(right))
    a, b = as_numbers(left), as_numbers(right)
    if op == "*" and a.size != 1 and b.size != 1:
        if a.shape[1] != len(b):
            raise EvaluationError("the sizes of a matrix product do not agree")
        budget.numbers(len(a) * max(len(b), 1), b.shape[1])
        return a @ b
    if (op == "/" and b.size != 1) or (op == "^" and (a.size != 1 or b.size != 1)):
        raise NotEvaluatedError(f"{op} of whole matrices is not evaluated, only .{op}")
    result = _pairwise(_OPERATORS.get(op) or _OPERATORS[f".{op}"], budget, a, b)
    if "^" in op and ((a < 0) & (b != np.floor(b)) & np.isfinite(b)).any():
        raise NotEvaluatedError("the result is complex")
    return result


def _pairwise(
    function: Callable[..., Array], budget: EvaluationBudget, a: Array, b: Array
) -> Array:
    if any(1 != m != n != 1 for m, n in zip(a.shape, b.shape, strict=True)):
        raise EvaluationError("the sizes {}×{} and {}×{} do not agree".format(*a.shape, *b.shape))
    budget.numbers(*map(max, a.shape, b.shape))
    return function(a, b)


def sequence(first: float, step: float, last: float, budget: EvaluationBudget) -> Floats:
    """MATLAB's `first:step:last`, as a row."""
    # As in MATLAB, rounding does not cost 0:0.1:0.3 its last value.
    slack = 2 * np.finfo(float).eps * max(abs(first), abs(last))
    steps = (last - first + math.copysign(slack, step)) / step if step else -1.0
    if not math.isfinite(steps + step):
        raise NotEvaluatedError("a range must be finite")
    count = max(math.floor(steps) + 1, 0)
    budget.numbers(count)
    values = first + step * np.arange(count, dtype=np.float64)
    return (np.minimum if step > 0 else np.maximum)(values, last)[None]


def _elementwise(
    function: Callable[[Floats], Array],
    low: float,
    high: float,
    budget: EvaluationBudget,
    value: Value,
) -> Array:
    numbers = as_numbers(value)
    if ((numbers < low) | (numbers > high)).any():
        raise NotEvaluatedError("the result is complex")
    return function(numbers)


def _of_two(function: Callable[..., Array], budget: EvaluationBudget, a: Value, b: Value) -> Array:
    return _pairwise(function, budget, as_numbers(a), as_numbers(b))


def _shape(budget: EvaluationBudget, sizes: tuple[Value, ...]) -> tuple[int, int]:
    numbers = [n for size in sizes for n in as_whole(size, 0).ravel()[:3].tolist()]
    if len(numbers) > 2 or len(numbers) < len(sizes):
        raise NotEvaluatedError("a matrix has two sizes")
    rows, columns = (numbers * 2)[:2] or (1, 1)
    budget.numbers(rows, columns)
    return rows, columns


def _filled(value: float, budget: EvaluationBudget, *sizes: Value) -> Array:
    return np.full(_shape(budget, sizes), value)


def _repmat(budget: EvaluationBudget, value: Value, size: Value, *sizes: Value) -> Array:
    array, (rows, columns) = as_array(value), _shape(budget, (size, *sizes))
    budget.numbers(rows * array.shape[0], columns * array.shape[1])
    return np.tile(np.asarray(array), (rows, columns))


def _reshape(budget: EvaluationBudget, value: Value, size: Value, *sizes: Value) -> Array:
    array, shape = as_array(value), _shape(budget, (size, *sizes))
    if math.prod(shape) != array.size:
        raise EvaluationError("reshape must keep the number of values")
    return np.asarray(array).reshape(shape, order="F")


def _dimensions(value: Value) -> tuple[int, ...]:
    if isinstance(value, str):
        return int(bool(value)), len(value)
    return (1, 1) if isinstance(value, dict) else as_array(value).shape


def _axis(dimension: Value) -> int:
    if (number := as_number(dimension)) not in (1, 2):
        raise NotEvaluatedError("a matrix has the dimensions 1 and 2")
    return int(number) - 1


def _size(budget: EvaluationBudget, value: Value, dimension: Value | None = None) -> Array:
    sizes = np.array([_dimensions(value)], np.float64)
    return sizes if dimension is None else sizes[:, [_axis(dimension)]]


def _reduced(
    function: Callable[..., Array],
    budget: EvaluationBudget,
    value: Value,
    dimension: Value | None = None,
) -> Array:
    numbers = as_numbers(value)
    budget.numbers(*numbers.shape)
    if dimension is not None:
        return function(numbers, axis=_axis(dimension), keepdims=True)
    axis = None if numbers.shape == (0, 0) else int(len(numbers) == 1)
    return function(numbers, axis=axis, keepdims=True)


def _extreme(
    function: np.ufunc, budget: EvaluationBudget, a: Value, b: Value | None = None
) -> Array:
    if b is not None:
        return _of_two(function, budget, a, b)
    if not as_numbers(a).size:
        raise NotEvaluatedError("there is no extreme of nothing")
    return _reduced(function.reduce, budget, a)


def _strcmp(budget: EvaluationBudget, a: Value, b: Value) -> Array:
    text, other = (a, b) if isinstance(a, str) else (b, a)
    if not isinstance(text, str):
        raise NotEvaluatedError("strcmp needs one text")
    if not is_cell(other):
        return np.array([[isinstance(other, str) and other == text]])
    cells = as_array(other)
    budget.step(cells.size // 10)
    same = [isinstance(cell, str) and cell == text for cell in cells.flat]
    return np.array(same, bool).reshape(cells.shape)


def _struct(budget: EvaluationBudget, *pairs: Value) -> Value:
    names = [name for name in pairs[::2] if isinstance(name, str)]
    if 2 * len(names) != len(pairs) or any(map(is_cell, pairs)):
        raise NotEvaluatedError("struct takes names and values, and no cell arrays")
    return dict(zip(names, pairs[1::2], strict=True))


def _isfield(budget: EvaluationBudget, struct: Value, name: Value) -> Array:
    if not isinstance(name, str):
        raise NotEvaluatedError("isfield takes one name")
    return np.array([[isinstance(struct, dict) and name in struct]])


def _sparse(budget: EvaluationBudget, *arguments: Value) -> Value:
    if len(arguments) == 1:
        return as_numbers(arguments[0])
    if len(arguments) == 2:
        arguments = (*[np.empty((0, 0))] * 3, *arguments)
    if len(arguments) not in (3, 5):
        raise NotEvaluatedError("sparse takes 1, 2, 3 or 5 arguments")
    rows, columns = (as_whole(index, 1).ravel("F") - 1 for index in arguments[:2])
    values = as_numbers(arguments[2]).ravel("F")
    if len({len(rows), len(columns), len(values)} - {1}) > 1:
        raise EvaluationError("the rows, columns and values of a sparse matrix differ in number")
    needed = [int(index.max(initial=-1)) + 1 for index in (rows, columns)]
    height, width = [int(as_whole(scalar(as_number(n)), 0).item()) for n in arguments[3:]] or needed
    if needed[0] > height or needed[1] > width:
        raise EvaluationError("an index is beyond the size of the sparse matrix")
    budget.numbers(height + width)
    return Sparse((height, width), *np.broadcast_arrays(rows, columns, values))


def _mod(a: Floats, b: Floats) -> Floats:
    return np.where(b == 0, a, np.mod(a, b))


def _round(x: Floats) -> Floats:
    """Round as MATLAB does: halves go away from zero."""
    return np.where(np.abs(x - np.trunc(x)) == 0.5, np.trunc(x) + np.sign(x), np.round(x))


_ANYWHERE: dict[str, Callable[[Floats], Array]] = {
    "abs": np.abs,
    "sign": np.sign,
    "exp": np.exp,
    "double": np.copy,
    "logical": as_truths,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "atan": np.arctan,
    "floor": np.floor,
    "ceil": np.ceil,
    "fix": np.trunc,
    "round": _round,
    "isinf": np.isinf,
    "isnan": np.isnan,
    "isfinite": np.isfinite,
    "deg2rad": np.radians,
    "rad2deg": np.degrees,
    "sind": lambda x: np.sin(np.radians(x)),
    "cosd": lambda x: np.cos(np.radians(x)),
    "tand": lambda x: np.tan(np.radians(x)),
    "find": lambda x: found(x != 0) + 1.0,
}
_FILLS = {"zeros": 0.0, "ones": 1.0, "pi": np.pi, "true": True, "false": False}
_FILLS |= {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}

# Each takes the evaluation budget, and then its arguments.
FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: partial(_elementwise, f, -np.inf, np.inf) for name, f in _ANYWHERE.items()},
    **{f.__name__: partial(_elementwise, f, 0, np.inf) for f in (np.sqrt, np.log, np.log10)},
    "asin": partial(_elementwise, np.arcsin, -1, 1),
    "acos": partial(_elementwise, np.arccos, -1, 1),
    "atan2": partial(_of_two, np.arctan2),
    "hypot": partial(_of_two, np.hypot),
    "mod": partial(_of_two, _mod),
    **{name: partial(_filled, value) for name, value in _FILLS.items()},
    "nargin": lambda _: scalar(0),
    "eps": lambda _: scalar(2.0**-52),
    "eye": lambda budget, *sizes: np.eye(*_shape(budget, sizes)),
    "repmat": _repmat,
    "reshape": _reshape,
    "size": _size,
    "numel": lambda _, x: scalar(math.prod(_dimensions(x))),
    "length": lambda _, x: scalar(min(_dimensions(x)) and max(_dimensions(x))),
    "isempty": lambda _, x: np.array([[0 in _dimensions(x)]]),
    "sum": partial(_reduced, np.sum),
    "any": partial(_reduced, lambda x, **how: np.any(as_truths(x), **how)),
    "all": partial(_reduced, np.all),
    "min": partial(_extreme, np.fmin),
    "max": partial(_extreme, np.fmax),
    "ismember": lambda _, x, among: np.isin(as_numbers(x), as_numbers(among)),
    "strcmp": _strcmp,
    "struct": _struct,
    "isfield": _isfield,
    "sparse": _sparse,
}
_ONLY_SHAPE = ("size", "numel", "length", "isempty")


def call(name: str, arguments: list[Value], budget: EvaluationBudget) -> Value:
    """The value of the function of this name, which must be in `FUNCTIONS`."""
    if not _takes(name, len(arguments)):
        raise NotEvaluatedError(f"{name} is not evaluated with {len(arguments)} arguments")
    if name not in _ONLY_SHAPE:
        budget.numbers(sum(each.size for each in arguments if isinstance(each, np.ndarray)))
    return FUNCTIONS[name](budget, *arguments)


@cache
def _takes(name: str, count: int) -> bool:
    try:
        inspect.signature(FUNCTIONS[name]).bind(*[None] * (count + 1))
    except TypeError:
        return False
    return True
