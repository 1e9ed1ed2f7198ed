"""The objects of a JSON instance. Each fault names the keys that lead to it."""

import difflib
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gridward.arrays import Bools, Floats
from gridward.errors import Fault, InputError
from gridward.formats.commitment.sizes import LARGEST_NUMBER
from gridward.formats.text import excerpt
from gridward.grid.wording import counted

# Keys that describe a file or an element, and cannot change an answer.
_NOTES = (
    *("name", "description", "comment", "comments", "note", "notes", "remarks"),
    *("source", "url", "doi", "citation", "reference", "references", "author", "authors"),
    *("license", "licence", "copyright"),
)


class Fields:
    """One JSON object. Keys match in any letter case and spacing, and null counts as absent.

    A getter without a default requires its key.
    """

    def __init__(
        self,
        path: Path,
        value: Any,
        where: tuple[str, ...] = (),
        unsupported: dict[tuple[str, str], list[Fault]] | None = None,
    ) -> None:
        """`where` has the keys that lead here. All the objects of a file share `unsupported`."""
        self.path, self._where = path, where
        self._unsupported = {} if unsupported is None else unsupported  # by cause and key
        if not isinstance(value, dict):
            raise self.fault(f"an object with named members must stand here, not {_shown(value)}")
        self._members: dict[str, Any] = value
        self._spelling = {_plain(key): key for key in value}
        self._asked = dict.fromkeys(_NOTES, "")

    def fault(self, cause: str, *keys: str) -> InputError:
        place = " > ".join(map(excerpt, (*self._where, *keys)))
        return InputError(Fault(f"{place}: {cause}" if place else cause, str(self.path)))

    def note_unsupported(self, feature: str, key: str, hint: str = "") -> None:
        """Note a feature that is not modelled, and let reading go on to find the others."""
        faults = self.fault(f"Gridward does not model {feature}{hint}", key).faults
        self._unsupported.setdefault((feature, key), []).extend(faults)

    @contextmanager
    def refusing_unsupported(self) -> Iterator[None]:
        """Raise one error after the block, which names each unsupported feature once."""
        others: Sequence[Fault] = ()
        try:
            yield
        except InputError as error:
            others = error.faults
        faults = [
            replace(first, cause=f"{first.cause} (and in {counted(len(more), 'more place')})")
            if more
            else first
            for first, *more in self._unsupported.values()
        ]
        if faults or others:
            raise InputError([*faults, *others])

    def __contains__(self, key: str) -> bool:
        self._asked[_plain(key)] = key
        return self._members.get(self._spelling.get(_plain(key), key)) is not None

    def get(self, key: str, default: Any = None) -> Any:
        if key in self:
            return self._members[self._spelling[_plain(key)]]
        if default is None:
            raise self.fault(f"{excerpt(key)} is missing")
        return default

    def finish(self, *ignored: str) -> None:
        """Note each key that was not asked for as unsupported, since it might change the answer."""
        for key, value in self._members.items():
            if self._spelling[_plain(key)] != key:
                raise self.fault("it is given twice, in two spellings", key)
            if _plain(key) in (*self._asked, *map(_plain, ignored)) or value in (None, [], {}):
                continue
            close = difflib.get_close_matches(key, list(self._asked.values()), 1)
            hint = f"; did you mean {excerpt(close[0])}?" if close else ""
            self.note_unsupported("this", key, hint)

    def section(self, key: str, *, required: bool = False) -> "Fields":
        value = self.get(key, None if required else {})
        return Fields(
            self.path, {} if value == [] else value, (*self._where, key), self._unsupported
        )

    def members(self) -> Iterator[tuple[str, "Fields"]]:
        for name, value in self._members.items():
            yield name, Fields(self.path, value, (*self._where, name), self._unsupported)

    def __len__(self) -> int:
        return len(self._members)

    def listed(self, key: str, default: list[Any] | None = None) -> list[Any]:
        value = self.get(key, default)
        if not isinstance(value, list):
            raise self.fault(f"a list must stand here, not {_shown(value)}", key)
        return value

    def objects(self, key: str) -> list["Fields"]:
        items = enumerate(self.listed(key), 1)
        return [
            Fields(self.path, item, (*self._where, key, str(i)), self._unsupported)
            for i, item in items
        ]

    def text(self, key: str, default: str | None = None) -> str:
        return self._text(self.get(key, default), key)

    def texts(self, key: str) -> list[str]:
        return [self._text(item, key) for item in self.listed(key, [])]

    def number(self, key: str, default: float | None = None, least: float = -np.inf) -> float:
        if default is not None and key not in self:
            return default
        return float(self.numbers([self.get(key)], key, least)[0])

    def series(
        self, key: str, steps: int, default: float | None = None, least: float = -np.inf
    ) -> Floats:
        if default is not None and key not in self:
            return np.full(steps, default)
        return self.stepwise(self.get(key), key, steps, least)

    def stepwise(self, value: Any, key: str, steps: int, least: float = -np.inf) -> Floats:
        """One number for all steps, or one for each."""
        return np.resize(self.numbers(self._each(value, key, steps), key, least), steps)

    def numbers(self, values: list[Any], key: str, least: float = -np.inf) -> Floats:
        for value in values:
            if type(value) not in (int, float) or not abs(value) <= LARGEST_NUMBER:
                wanted = f"a number of at most {LARGEST_NUMBER:g}"
                raise self.fault(f"{wanted} must stand here, not {_shown(value)}", key)
            if value < least:
                raise self.fault(f"it must be {least:g} or more, not {value:g}", key)
        return np.array(values, float)

    def flags(self, key: str, steps: int, default: bool | None = None) -> tuple[Bools, Bools]:
        """For each step, whether it is true and whether it is false; null is neither."""
        values = self._each(self.get(key, default), key, steps)
        for value in values:
            if value not in (True, False, None):
                raise self.fault(f"true or false must stand here, not {_shown(value)}", key)
        true, false = (np.resize([value == side for value in values], steps) for side in (1, 0))
        return true, false

    def _each(self, value: Any, key: str, steps: int) -> list[Any]:
        if isinstance(value, list) and len(value) != steps:
            raise self.fault(f"it has {len(value)} values for {steps} time steps", key)
        return value if isinstance(value, list) else [value]

    def _text(self, value: Any, key: str) -> str:
        if type(value) not in (str, int, float):
            raise self.fault(f"a name must stand here, not {_shown(value)}", key)
        return str(value)


def _plain(key: str) -> str:
    return "".join(key.split()).casefold()


def _shown(value: Any) -> str:
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "a list"
    return f"the text {excerpt(value)}" if isinstance(value, str) else json.dumps(value)[:30]
