"""The one decorator for compiled kernels.

Kernels are cached on disk, release the GIL, and follow NumPy on division by zero. Numba's cache
does not notice a change to a function in another file, so a kernel calls only kernels and
intrinsics of its own file.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])

# Reordering and fusing are allowed; assuming that NaN and infinity never occur is not.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    """Compile `function` on its first call."""
    compile_ = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=_FAST_MATH)
    return cast(Function, compile_(function))
