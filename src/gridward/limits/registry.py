"""Finds the component of each kind of limit."""

import importlib
import pkgutil

from gridward.limits import kinds
from gridward.limits.kind import LimitKind
from gridward.verify import Kind


def _discover() -> tuple[LimitKind, ...]:
    for module in pkgutil.iter_modules(kinds.__path__):
        importlib.import_module(f"{kinds.__name__}.{module.name}")
    classes = {each.kind: each for each in LimitKind.__subclasses__()}
    return tuple(classes[kind]() for kind in Kind)


_COMPONENTS = _discover()


def every_kind() -> tuple[LimitKind, ...]:
    """One component for each `Kind` of the verifier, in that order."""
    return _COMPONENTS


def limit_kind(kind: int) -> LimitKind:
    """The component for one of the verifier's kinds of violation."""
    return _COMPONENTS[kind]


def limit_kind_named(name: str) -> LimitKind | None:
    """The component for a value of the column `kind` in a table of violations, if there is one."""
    kind = Kind.__members__.get(name.upper())
    return None if kind is None else limit_kind(kind)
