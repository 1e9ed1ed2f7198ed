"""The decorators for compiled kernels.

Kernels are cached on disk, release the GIL, and follow NumPy on division by zero. Numba's cache
does not notice a change to a function in another file, so a `kernel` calls only kernels and
intrinsics of its own file, or those of `linalg.quad`. Code that spans several files is made of
`linked_part`s under a `linked_kernel`, which is cached under a digest of all those files.
"""

import hashlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import typeof_impl

from gridward.jit import cache_folders, numba_internals

Function = TypeVar("Function", bound=Callable[..., object])

# Reordering and fusing are allowed; assuming that NaN and infinity never occur is not.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}

numba_internals.tell_the_clock()


def kernel(function: Function) -> Function:
    """Compile `function` on its first call, or load it from the cache."""
    if numba.config.DISABLE_JIT:
        return function
    return cast(Function, _guarded(cache_folders.with_cache(function, _OPTIONS)))


def linked_kernel(function: Function, sources: Iterable[Path]) -> Function:
    """A `kernel` that calls `linked_part`s. It is compiled again when any of `sources` changes.

    `sources` are all the files that it may be built from: its own, and those of every part,
    constant and named tuple that it uses.
    """
    if numba.config.DISABLE_JIT:
        return function
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in sources)).digest()
    compiled = cache_folders.with_cache(function, _OPTIONS)
    if compiled.stats.cache_path is not None and not numba_internals.key_on(compiled, digest):
        folder = Path(compiled.stats.cache_path) / digest.hex()[:16]
        compiled = cache_folders.with_cache_under(folder, function, _OPTIONS)
    return cast(Function, _guarded(compiled))


def linked_part(function: Function) -> Function:
    """A function that only other parts and `linked_kernel`s call. It must not allocate.

    It has no cache of its own, and does not turn divisions into products with a reciprocal.
    """
    options = numba_internals.options_without_wrappers()
    compile_ = numba.njit(error_model="numpy", fastmath=_FAST_MATH - {"arcp"}, **options)
    return cast(Function, compile_(function))


def is_cached(compiled: Any) -> bool:
    """Whether a kernel has a folder in which its machine code is kept."""
    return not numba.config.DISABLE_JIT and compiled.stats.cache_path is not None


def _guarded(compiled: Any) -> Any:
    numba_internals.guard_first_call(compiled)
    numba_internals.guard_cache(compiled)
    # Numba takes a millisecond to work out that a named tuple is a tuple, unless it is told.
    for kind in compiled.py_func.__annotations__.values():
        if isinstance(kind, type) and issubclass(kind, tuple):
            typeof_impl.register(kind, typeof_impl.dispatch(tuple))
    return compiled
