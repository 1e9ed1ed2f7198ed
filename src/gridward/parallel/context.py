"""What many tasks have in common, so that it crosses to each worker only once."""

import itertools
import pickle
import threading
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar
from weakref import WeakValueDictionary

Value = TypeVar("Value")

_keys = itertools.count()
_sent: "WeakValueDictionary[int, Shared[Any]]" = WeakValueDictionary()


class Shared(Generic[Value]):
    """`build(*arguments)`, built on first use in each process.

    As an argument of a task, or of another `Shared`, it stands for its value. Workers keep that
    value for as long as this object lives. `here` is the value in this process, if there is one.
    """

    def __init__(
        self, build: Callable[..., Value], *arguments: Any, here: Value | None = None
    ) -> None:
        self.key = next(_keys)
        self._build, self._arguments = build, arguments
        self._building = threading.Lock()
        if here is not None:
            self._value = here

    @staticmethod
    def of(value: Value) -> "Shared[Value]":
        return Shared(_itself, value)

    def get(self) -> Value:
        with self._building:
            if not hasattr(self, "_value"):
                self._value = self._build(*resolved(self._arguments))
        return self._value

    @cached_property
    def pickled(self) -> bytes:
        """What another process makes its own copy from."""
        _sent[self.key] = self
        return dumps((self._build, referred(self._arguments)))

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("a Shared must be an argument itself, not a part of one")


class Reference(NamedTuple):
    """A `Shared` on its way to a worker."""

    key: int


def resolved(arguments: Iterable[Any]) -> list[Any]:
    """The arguments, with its value in the place of each `Shared`."""
    return [each.get() if isinstance(each, Shared) else each for each in arguments]


def referred(arguments: Iterable[Any]) -> list[Any]:
    """The arguments, with a `Reference` in the place of each `Shared`."""
    return [Reference(each.key) if isinstance(each, Shared) else each for each in arguments]


def needed_by(arguments: Iterable[Any]) -> dict[int, Shared[Any]]:
    """Every `Shared` behind these arguments, each after those that it is built from."""
    found: dict[int, Shared[Any]] = {}
    for each in arguments:
        if isinstance(each, Shared):
            found |= needed_by(each._arguments) | {each.key: each}
    return found


def living_keys() -> frozenset[int]:
    """The keys of the `Shared` objects that were sent to a worker and still exist here."""
    return frozenset(_sent)


def dumps(content: object) -> bytes:
    """Pickle `content` for another process."""
    # Earlier protocols make read-only arrays writable, and kernels would be compiled anew for them.
    return pickle.dumps(content, protocol=5)


def _itself(value: Value) -> Value:
    return value
