"""Lines of comma-separated numbers, formatted fast enough for files of 100 million lines."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from gridward.arrays import Floats, Ints
from gridward.jit import kernel

Bytes = NDArray[np.uint8]

_LARGEST = 1e18  # the whole part must fit an integer
_WIDEST = 37  # comma, sign, 18 digits, point and 16 decimals
_ZERO, _COMMA, _MINUS, _POINT, _NEWLINE = b"0,-.\n"


class NumberLines:
    """Lines that each have a fixed start, followed by numbers with up to 16 decimals."""

    def __init__(self, starts: Iterable[str], columns: int) -> None:
        encoded = [start.encode() for start in starts]
        self._starts = np.frombuffer(b"".join(encoded), np.uint8).copy()
        self._offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
        self._values = np.empty((columns, len(encoded)))
        self._text = np.empty(len(self._starts) + len(encoded) * (columns * _WIDEST + 1), np.uint8)
        digits = np.arange(10_000)[:, None] // [1000, 100, 10, 1] % 10
        self._four_digits = (digits + _ZERO).astype(np.uint8).ravel()

    def render(self, *columns: Floats) -> memoryview:
        """The text of all lines, which is valid until the next call."""
        np.stack(columns, out=self._values)
        if not (np.abs(self._values) < _LARGEST).all():
            raise ValueError(f"only finite numbers below {_LARGEST:g} can be written")
        size = _render(self._starts, self._offsets, self._values, self._four_digits, self._text)
        return self._text.data[:size]


@kernel
def _render(starts: Bytes, offsets: Ints, values: Floats, four_digits: Bytes, text: Bytes) -> int:
    # Unsigned throughout: no test for negative indices, and divisions become multiplications.
    u = np.uint64
    at = u(0)
    for line in range(values.shape[1]):
        for i in range(offsets[line], offsets[line + 1]):
            text[at] = starts[u(i)]
            at += u(1)
        for column in range(values.shape[0]):
            value = values[column, line]
            text[at] = _COMMA
            text[at + u(1)] = _MINUS
            at += u(2) if value < 0 else u(1)
            whole = u(abs(value))
            decimals = u((abs(value) - np.float64(whole)) * 1e16 + 0.5)
            decimals = min(decimals, u(10**16 - 1))  # rounding must not carry into `whole`

            rest = whole
            while rest >= u(10):
                rest //= u(10)
                at += u(1)
            digit = at
            at += u(1)
            while whole >= u(10):
                text[digit] = u(_ZERO) + whole % u(10)
                whole //= u(10)
                digit -= u(1)
            text[digit] = u(_ZERO) + whole

            if decimals:
                text[at] = _POINT
                for group in range(4):
                    source = u(4) * (decimals % u(10_000))
                    decimals //= u(10_000)
                    for k in range(4):
                        text[at + u(13 - 4 * group + k)] = four_digits[source + u(k)]
                at += u(17)
                while text[at - u(1)] == _ZERO:
                    at -= u(1)
        text[at] = _NEWLINE
        at += u(1)
    return int(at)
