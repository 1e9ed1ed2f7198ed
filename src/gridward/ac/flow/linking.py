"""Decorators for a kernel that spans several files.

One contingency is solved without ever returning to Python, by more code than one file should hold.
Numba's cache looks only at the file of the function that it stores. So `part`s are never cached
on their own, and an `entry` is cached under a digest of every file that it may be built from.
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np

from gridward.jit import Function, linked_kernel, linked_part
from gridward.linalg import block_lu, quad, simd

# Indices are stored unsigned. Passing them on in one type compiles each part only once.
signed = cast(Callable[[Any], int], np.int64)

# Marks a function that only kernels call. It cannot allocate.
part = linked_part


def entry(function: Function) -> Function:
    """Marks a kernel that Python calls, and that calls `part`s."""
    return linked_kernel(function, _sources())


@cache
def _sources() -> list[Path]:
    """Every file whose code an `entry` may be built from."""
    here = Path(__file__)
    users = [
        file for file in sorted(here.parent.glob("*.py")) if __name__ in file.read_text("utf-8")
    ]
    shared = (Path(module.__file__ or "") for module in (block_lu, quad, simd))
    return [*users, here, here.with_name("layout.py"), *shared]
