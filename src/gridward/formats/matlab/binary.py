"""The variables of a `.mat` file, as MathWorks' "MAT-File Format" describes them.

SciPy's reader of levels 5 to 7 unpacks and nests without bound, and a damaged file can crash it,
so these levels are read here.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

import numpy as np

from gridward.errors import Fault, InputError
from gridward.formats import text
from gridward.formats.matlab.values import (
    Array,
    EvaluationBudget,
    EvaluationError,
    Opaque,
    Sparse,
    Value,
)

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBERS |= {12: "i8", 13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_UTF8 = 16
_CELL, _STRUCT, _CHAR, _SPARSE, _NUMERIC = 1, 2, 4, 5, range(6, 16)
_IS_COMPLEX = 0x800
_DAMAGED = "this is not a MAT file, or it is damaged or cut off"

_Elements = Iterator[tuple[int, memoryview]]


def read_binary(path: Path) -> dict[str, Value]:
    """The variables of a MAT file of level 4 to 7, by name."""
    data = text.read_bytes(path)
    try:
        if data.startswith(b"# Created by Octave"):
            raise EvaluationError("this is Octave's text format, not a MAT file; save it with -v7")
        if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
            raise EvaluationError(
                "MAT version 7.3 (HDF5) is not read; in MATLAB, load it and save it with -v7"
            )
        if 0 in data[:4]:
            return _level_4(data)
        order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER_BYTES - 2 : _HEADER_BYTES])
        if order is None:
            _damaged()
        return dict(_MatReader(path, order, len(data)).variables(memoryview(data)[_HEADER_BYTES:]))
    except EvaluationError as error:
        raise InputError(Fault(error.cause, str(path))) from None


def _damaged() -> NoReturn:
    raise EvaluationError(_DAMAGED)


def _level_4(data: bytes) -> dict[str, Value]:
    """The plain matrices of a level 4 file, which SciPy reads without compiled code."""
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings(action="error"):
            variables = loadmat(io.BytesIO(data))
    except Exception:  # it raises many kinds of error on a damaged file
        _damaged()
    with np.errstate(invalid="ignore"):
        return {
            name: value.astype(np.float64)
            if isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and value.ndim == 2
            else Opaque("not real numbers")
            for name, value in variables.items()
        }


class _MatReader:
    def __init__(self, path: Path, order: str, size: int) -> None:
        self._path, self._order = path, order
        self._bytes_left = text.MOST_BYTES
        self._budget = EvaluationBudget.for_file(size)

    def variables(self, data: memoryview) -> Iterator[tuple[str, Value]]:
        for kind, content in self._elements(data):
            if kind == _COMPRESSED:
                kind, content = self._next(self._elements(self._unpacked(content)))
            name, value = self._matrix((kind, content), 0)
            if name:  # MATLAB keeps the insides of objects in a variable without a name
                yield name, value

    def _unpacked(self, packed: memoryview) -> memoryview:
        """Decompress an element, unless the size in its tag is too large."""
        try:
            tag = zlib.decompressobj().decompress(packed, 8)
            size = 8 + struct.unpack(f"{self._order}II", tag)[1]
            self._bytes_left -= size
            if self._bytes_left < 0:
                text.refuse_size(self._path, "unpacks to")
            stream = zlib.decompressobj()
            content = stream.decompress(packed, size + 8)
        except (zlib.error, struct.error):
            _damaged()
        if not stream.eof:  # its checksum was not reached
            _damaged()
        return memoryview(content)

    def _elements(self, data: memoryview) -> _Elements:
        at = 0
        while at < len(data):
            if at + 8 > len(data):
                _damaged()
            kind, size = struct.unpack_from(f"{self._order}II", data, at)
            if kind >> 16:  # a small element has its size and its content in the tag
                kind, size, start, at = kind & 0xFFFF, min(kind >> 16, 4), at + 4, at + 8
            else:
                start, at = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > len(data):
                _damaged()
            yield kind, data[start : start + size]

    def _next(self, elements: _Elements) -> tuple[int, memoryview]:
        return next(elements, None) or _damaged()

    def _numbers(self, element: tuple[int, memoryview], kinds: str = "fiu") -> Array:
        kind, content = element
        dtype = np.dtype(self._order + _NUMBERS.get(kind, "V1"))
        if dtype.kind not in kinds or len(content) % dtype.itemsize:
            _damaged()
        return np.frombuffer(content, dtype)

    def _floats(self, element: tuple[int, memoryview]) -> Array:
        numbers = self._numbers(element)
        self._budget.numbers(len(numbers))
        with np.errstate(invalid="ignore"):  # a signalling NaN
            return numbers.astype(np.float64)

    def _matrix(self, element: tuple[int, memoryview], depth: int) -> tuple[str, Value]:
        self._budget.step()
        if depth > text.MOST_NESTING:
            raise EvaluationError(
                f"values are nested more than {text.MOST_NESTING} deep, which is the limit"
            )
        if element[0] != _MATRIX:
            _damaged()
        if not len(element[1]):
            return "", np.empty((0, 0))
        elements = self._elements(element[1])
        flags = self._numbers(self._next(elements), "iu")
        if len(flags) != 2:
            _damaged()
        kind = int(flags[0]) & 0xFF
        if kind not in (_CELL, _STRUCT, _CHAR, _SPARSE, *_NUMERIC):
            return "", Opaque("an object")
        shape = self._numbers(self._next(elements), "iu")[:3].tolist()
        name = bytes(self._next(elements)[1]).decode("latin-1")
        if len(shape) < 2 or min(shape) < 0:
            _damaged()
        if not math.prod(shape):
            return name, np.empty((0, 0))
        if len(shape) > 2 or int(flags[0]) & _IS_COMPLEX:
            return name, Opaque("complex, or of more than two dimensions")
        return name, self._content(kind, (shape[0], shape[1]), elements, depth)

    def _content(self, kind: int, shape: tuple[int, int], elements: _Elements, depth: int) -> Value:
        if kind == _STRUCT:
            return self._struct(elements, depth) if shape == (1, 1) else Opaque("several structs")
        if kind == _SPARSE:
            return self._sparse(shape, elements)
        if kind == _CHAR:
            return self._text(shape, self._next(elements))
        if kind == _CELL:
            values = np.fromiter((self._matrix(each, depth + 1)[1] for each in elements), object)
        else:
            values = self._floats(self._next(elements))
        if len(values) != math.prod(shape):
            _damaged()
        return values.reshape(shape, order="F")

    def _struct(self, elements: _Elements, depth: int) -> Value:
        lengths, names = self._numbers(self._next(elements), "iu"), self._next(elements)[1]
        if len(lengths) != 1 or (len(names) and lengths[0] < 1):
            _damaged()
        members, length = {}, max(int(lengths[0]), 1)
        for at in range(0, len(names), length):
            name = bytes(names[at : at + length]).partition(b"\0")[0].decode("latin-1")
            members[name] = self._matrix(self._next(elements), depth + 1)[1]
        return members

    def _sparse(self, shape: tuple[int, int], elements: _Elements) -> Value:
        rows, starts = (self._numbers(self._next(elements), "iu") for _ in range(2))
        self._budget.numbers(len(rows) + sum(shape))
        values = self._floats(self._next(elements))
        if len(starts) != shape[1] + 1 or starts[0] or (starts[1:] < starts[:-1]).any():
            _damaged()
        count = int(starts[-1])
        rows, values = rows[:count].astype(np.int64), values[:count]
        if min(len(rows), len(values)) < count or ((rows < 0) | (rows >= shape[0])).any():
            _damaged()
        columns = np.repeat(np.arange(shape[1]), np.diff(starts).astype(np.int64))
        return Sparse(shape, rows, columns, values)

    def _text(self, shape: tuple[int, int], element: tuple[int, memoryview]) -> Value:
        codes = self._numbers(element, "iu")
        self._budget.numbers(len(codes))
        if element[0] == _UTF8:
            letters = codes.tobytes().decode("utf-8", "replace")
        else:
            letters = codes.astype("<u4").tobytes().decode("utf-32-le", "replace")
        if shape[0] == 1:
            return letters
        self._budget.step(shape[0])
        return np.array([letters[i :: shape[0]] for i in range(shape[0])], object)[:, None]
