"""The only module that touches what Numba does not promise to keep.

Each function looks for the attributes that it needs. Where a release of Numba lacks one, the
function does nothing and Numba's public behaviour remains, which gives the same answers:

    Function                    What is lost without it
    `tell_the_clock`            compiling counts in `solve_s` and against the time limit
    `guard_first_call`          Ctrl-C during compilation may be swallowed
    `guard_cache`               a damaged cache file raises an error until it is deleted, and
                                processes that start together all compile the same kernels
    `key_on`                    nothing: the caller names a cache folder after the digest instead
    `options_without_wrappers`  linked parts compile and run more slowly
"""

import importlib
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from gridward import clock, interrupts
from gridward.jit.cache_folders import warn_of_no_cache
from gridward.locking import FileLock

# A cache file ends with this mark and a checksum of four bytes. Pickle ignores both.
_CHECKSUM_MARK = b"gridward-crc32"
# The largest kernel compiles in about 15 s.
_LONGEST_WAIT_S, _POLL_S = 120.0, 0.05


def tell_the_clock() -> None:
    """Pass on Numba's announcements that it takes its compiler lock, and that it compiles."""
    event = _numba_module("numba.core.event")
    if not _has(event, "Listener", "register"):
        return

    class ClockListener(event.Listener):  # type: ignore[misc, name-defined]
        """Calls one function when an event starts, and another when it ends."""

        def __init__(self, start: Callable[[], None], end: Callable[[], None]) -> None:
            self._start, self._end = start, end

        def on_start(self, _: object) -> None:
            self._start()

        def on_end(self, _: object) -> None:
            self._end()

    with suppress(ValueError):  # for a kind of event that Numba does not know
        event.register("numba:compiler_lock", ClockListener(clock.begin_loading, clock.end_pause))
        event.register("numba:compile", ClockListener(clock.begin_compiling, clock.end_pause))


def guard_first_call(compiled: Any) -> None:
    """Hold Ctrl-C back, and stop the clock, from a kernel's first call until it starts to run.

    LLVM's callbacks would swallow Ctrl-C and leave the kernel half built. And Numba types the
    arguments and looks for plug-ins before it takes the lock that `tell_the_clock` watches.
    """
    if not _has(compiled, "_compile_for_args"):
        return
    compile_for_args = compiled._compile_for_args

    def guarded(*arguments: Any, **keywords: Any) -> Any:
        with interrupts.held():
            try:
                clock.begin_loading()
                return compile_for_args(*arguments, **keywords)
            finally:
                clock.end_pause()

    compiled._compile_for_args = guarded


def guard_cache(compiled: Any) -> None:
    """Compile again where a cache file is damaged, and go on where none can be written.

    Of several processes that lack the same kernel, one compiles it, and the others wait for its
    file.
    """
    cache: Any = getattr(compiled, "_cache", None)
    if not _has(cache, "load_overload", "save_overload", "flush"):
        return
    load, save, function = cache.load_overload, cache.save_overload, compiled.py_func
    name = f"{function.__module__}.{function.__qualname__}.lock"
    lock = FileLock(Path(compiled.stats.cache_path or "", name))

    def load_or_forget(*arguments: Any) -> Any:
        try:
            return load(*arguments)
        except Exception:  # unpickling a damaged file can raise nearly anything
            with suppress(OSError):
                cache.flush()
            return None

    def load_or_claim(*arguments: Any) -> Any:
        if (found := load_or_forget(*arguments)) is not None:
            return found
        _claim(lock)
        if (found := load_or_forget(*arguments)) is not None:
            lock.release()
        return found

    def save_or_warn(*arguments: Any) -> None:
        try:
            save(*arguments)
        except Exception:
            # Numba writes its index first, which may now name a file of older machine code.
            with suppress(OSError):
                cache.flush()
            warn_of_no_cache()
        finally:
            lock.release()

    if compiled.stats.cache_path is not None:
        cache.load_overload, cache.save_overload = load_or_claim, save_or_warn
    _add_checksums(getattr(cache, "_cache_file", None))


def key_on(compiled: Any, digest: bytes) -> bool:
    """Make the cache valid for this digest of the sources only. False if that cannot be done."""
    files: Any = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if not _has(files, "_source_stamp"):
        return False
    files._source_stamp = digest
    return True


def options_without_wrappers() -> dict[str, bool]:
    """The options of `njit` for a function that Python never calls and that allocates nothing."""
    known = getattr(_numba_module("numba.core.cpu"), "CPUTargetOptions", None)
    wanted = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return {name: value for name, value in wanted.items() if hasattr(known, name)}


def _claim(lock: FileLock) -> None:
    """Take the right to compile a kernel, after waiting for any process that is compiling it.

    The wait counts as compiling. It is bounded, since that process may have been suspended.
    """
    with suppress(OSError):
        if lock.is_held or lock.try_acquire():
            return
        clock.begin_compiling()
        try:
            end = time.monotonic() + _LONGEST_WAIT_S
            while not lock.try_acquire() and time.monotonic() < end:
                time.sleep(_POLL_S)
        finally:
            clock.end_pause()


def _add_checksums(files: Any) -> None:
    """Damage inside machine code would pass unpickling, and then crash or give wrong numbers.

    The checksum covers the stamp of the sources too, so that it also exposes an older file which
    a killed process did not get to replace.
    """
    if not _has(files, "_dump", "_load_data", "_data_path", "_source_stamp"):
        return
    dump, load_data = files._dump, files._load_data

    def checksum(content: bytes) -> bytes:
        return zlib.crc32(content, zlib.crc32(repr(files._source_stamp).encode())).to_bytes(4)

    def dump_with_checksum(value: Any) -> bytes:
        content = dump(value)
        return content + _CHECKSUM_MARK + checksum(content)

    def load_if_intact(name: str) -> Any:
        stored = Path(files._data_path(name)).read_bytes()
        content, mark, found = stored.rpartition(_CHECKSUM_MARK)
        # A file without the mark is from an earlier release, or is cut off and fails to unpickle.
        if mark and found != checksum(content):
            raise ValueError(f"{name} is damaged")
        return load_data(name)

    files._dump, files._load_data = dump_with_checksum, load_if_intact


def _has(owner: object, *names: str) -> bool:
    return all(hasattr(owner, name) for name in names)


def _numba_module(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None
