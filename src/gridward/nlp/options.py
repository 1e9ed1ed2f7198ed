"""Checks on the options that the public solvers have in common."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, get_args

from gridward.errors import InputError


def check_stopping(tol: object, max_iterations: object) -> None:
    """Raise `InputError` unless `tol` is positive and `max_iterations` is a count."""
    if not (isinstance(tol, Real) and 0 < float(tol) < math.inf):
        raise InputError(f"tol must be a positive number, not {tol!r}")
    if not (isinstance(max_iterations, Integral) and int(max_iterations) >= 0):
        raise InputError(f"max_iterations must be a count, not {max_iterations!r}")


def check_choice(name: str, given: object, literal: Any) -> None:
    """Raise `InputError` unless `given` is one of the values of the type `literal`."""
    if given not in (known := get_args(literal)):
        raise InputError(f"{name} must be one of {', '.join(known)}, not {given!r}")


def goes_on(callback: Callable[..., object] | None, *arguments: object) -> bool:
    """Call a user's callback. False if it returns a false value other than None."""
    answer = None if callback is None else callback(*arguments)
    return answer is None or bool(answer)
