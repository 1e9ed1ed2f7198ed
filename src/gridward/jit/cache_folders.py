"""Finding a folder in which Numba can keep compiled code, by Numba's public means alone."""

import os
import tempfile
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba


def with_cache(function: Callable[..., object], options: Mapping[str, Any]) -> Any:
    """`numba.njit` of `function`, cached in the first folder that can be written to, if any can.

    Numba tries NUMBA_CACHE_DIR, the package's folder and the home folder. We add a temporary one.
    """
    with suppress(RuntimeError):
        return numba.njit(cache=True, **options)(function)
    try:
        folder = _private_folder()
    except OSError:
        return _without_cache(function, options)
    return with_cache_under(folder, function, options)


def with_cache_under(
    folder: Path, function: Callable[..., object], options: Mapping[str, Any]
) -> Any:
    """`numba.njit` of `function`, cached somewhere under `folder` or else not at all."""
    configured, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        with suppress(OSError, RuntimeError):
            compiled = numba.njit(cache=True, **options)(function)
            if Path(compiled.stats.cache_path).is_relative_to(folder):
                return compiled
    finally:
        numba.config.CACHE_DIR = configured
    return _without_cache(function, options)


def warn_of_no_cache() -> None:
    """Tell the user that every run will have to compile. Python shows the warning only once."""
    message = "compiled code cannot be kept; set NUMBA_CACHE_DIR to a writable folder"
    warnings.warn(message, stacklevel=1)


def _without_cache(function: Callable[..., object], options: Mapping[str, Any]) -> Any:
    warn_of_no_cache()
    return numba.njit(**options)(function)


def _private_folder() -> Path:
    """A lasting temporary folder that nobody else can write to, since the cache holds code."""
    user = os.getuid() if hasattr(os, "getuid") else None  # on Windows, each user has their own
    folder = Path(tempfile.gettempdir()) / f"gridward-cache-{user}"
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if user is not None and (found.st_uid != user or found.st_mode & 0o077):
        raise PermissionError(folder)
    return folder
