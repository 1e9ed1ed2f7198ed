"""Decorators for a kernel that spans several files.

One outage is solved without ever returning to Python, by more code than one file should hold.
Numba's cache looks only at the file of the function that it stores. So `part`s are never cached
on their own, and an `entry` is cached under a digest of every file that it may be built from.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np

from gridward.jit import Function, kernel
from gridward.linalg import block_lu, quad

# Positions are stored unsigned. Passing them on in one type compiles each part only once.
signed = cast(Callable[[Any], int], np.int64)


def part(function: Function) -> Function:
    """A function that only kernels call. It cannot allocate, and so counts no references."""
    compile_ = numba.njit(
        error_model="numpy",
        fastmath={"contract", "reassoc", "nsz"},
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        _nrt=False,
    )
    return cast(Function, compile_(function))


def entry(function: Function) -> Function:
    """A kernel that Python calls, and that calls `part`s."""
    compiled: Any = kernel(function)
    if not numba.config.DISABLE_JIT:
        compiled._cache._cache_file._source_stamp = _digest()
    return cast(Function, compiled)


@cache
def _digest() -> bytes:
    here = Path(__file__)
    users = [
        file for file in sorted(here.parent.glob("*.py")) if __name__ in file.read_text("utf-8")
    ]
    files = [
        *users,
        here,
        here.with_name("layout.py"),
        Path(block_lu.__file__),
        Path(quad.__file__),
    ]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()
