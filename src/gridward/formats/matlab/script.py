"""Evaluates the simple statements of a `.m` file, and refuses any other with its line.

Values come only from the file's own text and from `functions`: no file, process or name of
Python's can be reached.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gridward.arrays import Ints
from gridward.errors import Fault, InputError
from gridward.formats import numerals
from gridward.formats.matlab import functions, indexing
from gridward.formats.matlab.syntax import NUMBER, Header, Node, Parser
from gridward.formats.matlab.values import (
    Array,
    EvaluationBudget,
    EvaluationError,
    NotEvaluatedError,
    RaggedMatrix,
    Value,
    as_array,
    as_number,
    as_numbers,
    as_truths,
    blank,
    cell_of,
    copied,
    is_cell,
    lines_of,
    scalar,
    with_lines,
)
from gridward.formats.text import excerpt, read_text

_SIGNED_NUMBER = re.compile(rf"[-+]?{NUMBER}")
_PRINTING = ("disp", "display", "fprintf", "warning")
_ADVICE = "if the file runs in MATLAB, save what it gives there (for a case, with savecase)"


@dataclass(frozen=True)
class Library:
    """What a file may call besides `functions`."""

    outputs: Mapping[str, Sequence[Value]]  # functions without arguments
    scripts: Mapping[str, Mapping[str, Value]]  # the variables that each defines


@dataclass(frozen=True)
class Script:
    """What a `.m` or `.mat` file defines."""

    header: Header | None
    variables: dict[str, Value]
    lines: dict[str, int]  # where a variable or a field, such as `mpc.bus`, was last set whole


def read_script(path: Path, library: Library, budget: EvaluationBudget | None = None) -> Script:
    """Evaluate a `.m` file. By default its budget follows from its length."""
    text = read_text(path)
    if text.startswith("# Created by Octave"):
        raise InputError(Fault("this is Octave's text format; save it with -v7", str(path)))
    interpreter = _Interpreter(library, budget or EvaluationBudget.for_file(len(text)))
    try:
        parser = Parser(text)
        header = parser.header()
        with np.errstate(all="ignore"):  # as in MATLAB, 1/0 is Inf
            for statement in parser.statements():
                interpreter.evaluate(statement)
    except _Returned:
        pass
    except EvaluationError as error:
        advice = f"; {_ADVICE}" if isinstance(error, NotEvaluatedError) else ""
        raise InputError(Fault(error.cause + advice, str(path), error.line)) from None
    return Script(header, interpreter.variables, interpreter.lines)


class _Returned(Exception):
    pass


class _Interpreter:
    """Evaluates trees of statements, with one method for each kind of `Node`."""

    def __init__(self, library: Library, budget: EvaluationBudget) -> None:
        self._library, self._budget = library, budget
        self._ends: list[int] = []  # what `end` means in each index that is being evaluated
        self.variables: dict[str, Value] = {}
        self.lines: dict[str, int] = {}

    def evaluate(self, node: Node) -> Value:
        try:
            self._budget.step()
            return getattr(self, f"_{node.kind}")(node)
        except EvaluationError as error:
            error.line = error.line or node.line
            raise

    # Statements

    def _block(self, node: Node) -> None:
        for statement in node.parts:
            self.evaluate(statement)

    def _stop(self, node: Node) -> None:
        raise _Returned

    def _choose(self, node: Node) -> None:
        for condition, block in zip(node.parts[::2], node.parts[1::2], strict=True):
            truths = self._truths(condition)
            if truths.size and truths.all():
                self.evaluate(block)
                return

    def _loop(self, node: Node) -> None:
        values, block = as_numbers(self.evaluate(node.parts[0])), node.parts[1]
        self._budget.numbers(*values.shape)
        self._budget.step(values.shape[1])
        self.variables[node.data] = np.empty((0, 0))
        for column in values.T.copy():
            self.variables[node.data] = column[:, None]
            self.evaluate(block)

    def _show(self, node: Node) -> None:
        (shown,) = node.parts
        name = self._function_name(shown)
        if name in self._library.scripts:
            for variable, value in self._library.scripts[name].items():
                self.variables[variable] = copied(value, self._budget)
            self._budget.step(len(self._library.scripts[name]))
        elif name not in _PRINTING:
            self.evaluate(shown)
            if shown.kind not in ("name", "member", "index"):  # such as a row outside its table
                raise EvaluationError("this value is assigned to nothing")

    def _unpack(self, node: Node) -> None:
        (source,) = node.parts
        name = self._function_name(source)
        values: Sequence[Value]
        if name in self._library.outputs and len(source.parts) <= 1:
            values = self._library.outputs[name]
        elif name == "size" and len(node.data) == 2:
            values = [scalar(size) for size in as_numbers(self.evaluate(source)).flat]
        else:
            values = [self.evaluate(source)]
        if len(node.data) > len(values):
            raise NotEvaluatedError(
                f"only {len(values)} of these {len(node.data)} values are evaluated"
            )
        self._budget.step(len(node.data))
        for variable, value in zip(node.data, values, strict=False):
            self.variables[variable] = copied(value, self._budget)

    def _assign(self, node: Node) -> None:
        target, source = node.parts
        new = copied(self.evaluate(source), self._budget)
        is_part = target.kind in ("index", "content")
        owner, name, path = self._place(target.parts[0] if is_part else target)
        if not is_part:
            owner[name], self.lines[path] = new, node.line
            return
        self.lines.setdefault(path, node.line)
        array = as_array(owner.get(name, np.empty((0, 0), getattr(new, "dtype", object))))
        indices = self._indices(array, target.parts[1:])
        if target.kind == "index" and source.kind == "table" and not source.data[0]:
            owner[name] = indexing.without_part(array, indices, self._budget)
        else:
            new = cell_of(new) if target.kind == "content" else as_array(new)
            owner[name] = indexing.with_part(array, indices, new, node.line, self._budget)

    def _place(self, target: Node) -> tuple[dict[str, Any], str, str]:
        """The struct that holds `target`, the name in it, and the name in full."""
        if target.kind == "name":
            return self.variables, target.data, target.data
        if target.kind != "member":
            raise NotEvaluatedError("only a variable, a field or a part of one can be assigned to")
        owner, name, path = self._place(target.parts[0])
        struct = owner.get(name)
        if struct is None or (isinstance(struct, np.ndarray) and not struct.size):
            struct = owner[name] = {}
            self.lines[path] = target.line
        if not isinstance(struct, dict):
            raise EvaluationError(f"{path} is not a struct")
        return struct, target.data, f"{path}.{target.data}"

    # Expressions

    def _constant(self, node: Node) -> Value:
        return node.data

    def _group(self, node: Node) -> Value:
        return self.evaluate(node.parts[0])

    def _function_name(self, node: Node) -> str:
        callee = node.parts[0] if node.kind == "index" else node
        return callee.data if callee.kind == "name" and callee.data not in self.variables else ""

    def _name(self, node: Node) -> Value:
        return self.variables[node.data] if node.data in self.variables else self._call(node.data)

    def _call(self, name: str, *arguments: Node) -> Value:
        if name in self._library.outputs and not arguments:
            return self._library.outputs[name][0]
        if name not in functions.FUNCTIONS:
            raise NotEvaluatedError(
                f"{excerpt(name)} is no variable, nor a function that is evaluated"
            )
        return functions.call(name, [*map(self.evaluate, arguments)], self._budget)

    def _member(self, node: Node) -> Value:
        struct = self.evaluate(node.parts[0])
        if not isinstance(struct, dict) or node.data not in struct:
            raise EvaluationError(f"there is no field {excerpt(node.data)}")
        return struct[node.data]

    def _index(self, node: Node) -> Value:
        base, *arguments = node.parts
        if name := self._function_name(node):
            return self._call(name, *arguments)
        array = as_array(self.evaluate(base))
        return indexing.part(array, self._indices(array, arguments), self._budget)

    def _content(self, node: Node) -> Value:
        base, *arguments = node.parts
        cells = as_array(self.evaluate(base))
        cells = indexing.part(cells, self._indices(cells, arguments), self._budget)
        if not is_cell(cells) or cells.size != 1:
            raise NotEvaluatedError("braces must pick one cell of a cell array")
        return cells[0, 0]

    def _indices(self, array: Array, nodes: Sequence[Node]) -> indexing.Indices:
        indices = []
        for node, size in zip(nodes, [*array.shape, *[1] * len(nodes)], strict=False):
            self._ends.append(size if len(nodes) > 1 else array.size)
            try:
                indices.append(None if node.kind == "every" else self.evaluate(node))
            finally:
                self._ends.pop()
        return indices

    def _end(self, node: Node) -> Value:
        if not self._ends:
            raise EvaluationError("this 'end' is outside any index")
        return scalar(self._ends[-1])

    def _every(self, node: Node) -> Value:
        raise EvaluationError("this ':' is outside any index")

    def _truths(self, node: Node) -> Array:
        value = self.evaluate(node)
        self._budget.numbers(as_array(value).size)
        return as_truths(value)

    def _unary(self, node: Node) -> Value:
        if node.data in "~!":
            return ~self._truths(node.parts[0])
        sign = scalar(-1 if node.data == "-" else 1)
        return functions.operate(".*", sign, self.evaluate(node.parts[0]), self._budget)

    def _transpose(self, node: Node) -> Value:
        return np.asarray(as_array(self.evaluate(node.parts[0]))).T

    def _binary(self, node: Node) -> Value:
        left, right = node.parts
        if node.data in ("&&", "||"):
            truth = bool(as_number(self._truths(left)))
            if truth == (node.data == "&&"):
                truth = bool(as_number(self._truths(right)))
            return np.array([[truth]])
        values = self.evaluate(left), self.evaluate(right)
        return functions.operate(node.data, *values, self._budget)

    def _range(self, node: Node) -> Value:
        first, *step, last = (as_number(self.evaluate(part)) for part in node.parts)
        return functions.sequence(first, step[0] if step else 1.0, last, self._budget)

    def _row(self, node: Node) -> Value:
        return indexing.joined([*map(self.evaluate, node.parts)], 1, self._budget)

    def _matrix(self, node: Node) -> Value:
        return self._stacked([*map(self.evaluate, node.parts)], [row.line for row in node.parts])

    def _cells(self, node: Node) -> Value:
        """A cell array. Short rows are padded, since other tools than MATLAB allow them."""
        shape = len(node.parts), max((len(row.parts) for row in node.parts), default=0)
        self._budget.numbers(*shape)
        cells = blank(shape, np.dtype(object))
        for i, row in enumerate(node.parts):
            for j, item in enumerate(row.parts):
                cells[i, j] = cell_of(copied(self.evaluate(item), self._budget))[0, 0]
        return cells

    def _table(self, node: Node) -> Value:
        rows, lines = node.data
        if not rows:
            return np.empty((0, 0))
        spaced = [row.replace(",", " ") for row in rows]
        self._budget.step(len(rows) + sum(map(len, rows)) // 50)
        if all(map(str.split, spaced[:1])):
            try:
                numbers = np.loadtxt(spaced, comments=None, ndmin=2)
                if len(numbers) == len(rows):
                    return with_lines(numbers, lines)
            except ValueError:
                pass
        return self._table_with_expressions(rows, spaced, lines)

    def _table_with_expressions(self, rows: list[str], spaced: list[str], lines: Ints) -> Value:
        """A table with words such as `CT_REP` or `12/sqrt(3)`, each of which is evaluated once."""
        known: dict[str, float | None] = {}
        values: list[Value] = []
        for row, text, line in zip(rows, spaced, lines.tolist(), strict=True):
            words = text.split()
            self._budget.step(len(words) // 2)
            for word in words:
                if word not in known:
                    known[word] = self._word(word)
            numbers = [known[word] for word in words]
            if None in numbers or not numbers:
                values.append(self.evaluate(Parser(f"{row}]", line).rows("]", line)))
            else:
                values.append(np.array([numbers]))
        return self._stacked(values, lines.tolist())

    def _word(self, word: str) -> float | None:
        """The number that a word of a table stands for, or None if it is not one by itself."""
        if _SIGNED_NUMBER.fullmatch(word):
            return numerals.as_number(word)
        try:
            value = self.evaluate(Parser(word).whole_expression())
            return None if as_array(value).dtype == bool else as_number(value)
        except EvaluationError:
            return None

    def _stacked(self, values: list[Value], lines: list[int]) -> Value:
        arrays = [value for value in values if isinstance(value, np.ndarray)]
        if not arrays or len(arrays) < len(values) or any(map(is_cell, arrays)):
            return indexing.joined(values, 0, self._budget)
        heights = np.array([len(array) if array.size else 0 for array in arrays])
        self._budget.numbers(int(heights.sum()))
        row_lines = np.repeat(lines, heights)
        for array, end in zip(arrays, heights.cumsum().tolist(), strict=True):
            if array.size and (own := lines_of(array)) is not None:
                row_lines[end - len(own) : end] = own
        widths = np.array([array.shape[1] for array in arrays])
        if (heights == 1).all() and widths.min() < widths.max():
            self._budget.numbers(len(arrays), int(widths.max()))
            padded = np.full((len(arrays), widths.max()), np.nan)
            padded[np.arange(widths.max()) < widths[:, None]] = np.concatenate(arrays, axis=1)[0]
            return RaggedMatrix(padded, widths, row_lines)
        stacked = np.asarray(as_array(indexing.joined(arrays, 0, self._budget)))
        return with_lines(stacked, row_lines if stacked.size else None)
