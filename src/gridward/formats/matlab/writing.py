"""A struct as the text of a `.m` function, or as the bytes of a `.mat` file."""

import io
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from gridward.formats.matlab.values import Array, RaggedMatrix, Sparse, Value, is_cell

_FIELD = re.compile(r"[A-Za-z]\w{0,62}(?:\.[A-Za-z]\w{0,62})*", re.ASCII)
_KEYWORDS = (
    "break case catch classdef continue else elseif end for function global if otherwise parfor "
    "persistent return spmd switch try while"
)


def can_write(name: str, value: Value) -> bool:
    """Whether a field can be written: text, a matrix or a flat cell array, with a valid name."""
    if isinstance(value, np.ndarray) and is_cell(value):
        fits = all(isinstance(cell, str) or _is_number(cell) for cell in value.flat)
    else:
        fits = isinstance(value, str | np.ndarray | Sparse)
    return fits and not isinstance(value, RaggedMatrix) and bool(_FIELD.fullmatch(name))


def _is_number(cell: object) -> bool:
    return isinstance(cell, np.ndarray) and cell.size <= 1 and not is_cell(cell)


def function_name(stem: str) -> str:
    """`stem` if MATLAB can call a file of that name, and else the nearest name that it can."""
    name = re.sub(r"\W", "_", stem, flags=re.ASCII)
    return (name if name[:1].isalpha() and name not in _KEYWORDS.split() else f"case_{name}")[:63]


def as_script(
    name: str,
    fields: Mapping[str, Value],
    notes: Sequence[str],
    headings: Mapping[str, Sequence[str]],
) -> bytes:
    """The text of a function that returns `mpc`. `headings` name the columns of its tables."""
    lines = [f"function mpc = {name}", *(f"% {_one_line(note)}" for note in notes)]
    for field, value in fields.items():
        lines.append("")
        if field in headings and isinstance(value, np.ndarray):
            lines.append("%\t" + "\t".join(headings[field][: value.shape[1]]))
        lines.append(f"mpc.{field} = {_literal(value)};")
    return "\n".join([*lines, ""]).encode(errors="replace")


def _one_line(text: str) -> str:
    """`text` without line breaks, which would end a comment or a string and start a statement."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _literal(value: Any) -> str:
    if isinstance(value, str):
        return "'" + _one_line(value).replace("'", "''") + "'"
    if isinstance(value, Sparse):
        parts = value.rows + 1.0, value.columns + 1.0, value.values
        lists = ", ".join(f"[{' '.join(_rows(part[None]))}]" for part in parts)
        return f"sparse({lists}, {value.shape[0]}, {value.shape[1]})"
    if is_cell(value):
        rows = ("\t".join(map(_literal, row)) for row in value)
        return "{\n" + "".join(f"\t{row};\n" for row in rows) + "}"
    if value.size <= 1:
        return "".join(_rows(value)) or "[]"
    return "[\n" + "".join(f"\t{row};\n" for row in _rows(value)) + "]"


def _rows(matrix: Array) -> Iterator[str]:
    """The rows as text. With 15 digits, 21.7 survives the way to per unit and back."""
    is_whole = (matrix == np.round(matrix.astype(np.float64))).all(axis=0) & (
        np.abs(matrix) <= 2**53
    ).all(axis=0)
    form = "\t".join("%d" if whole else "%.15g" for whole in is_whole.tolist())
    for row in (matrix + 0.0).tolist():  # the sum has no −0
        yield (form % tuple(row)).replace("inf", "Inf").replace("nan", "NaN")


def as_binary(fields: Mapping[str, Value]) -> bytes:
    """The bytes of a MAT file that holds the struct `mpc`."""
    from scipy.io import savemat
    from scipy.sparse import csc_array

    struct: dict[str, Any] = {}
    for field, value in fields.items():
        *owners, name = field.split(".")
        owner = struct
        for each in owners:
            owner = owner.setdefault(each, {})
        owner[name] = (
            csc_array((value.values, (value.rows, value.columns)), value.shape)
            if isinstance(value, Sparse)
            else value
        )
    content = io.BytesIO()
    savemat(content, {"mpc": struct}, long_field_names=True, do_compression=True)
    return content.getvalue()
