"""Locks between threads and processes, on files that exist only while they are held.

The operating system releases such a lock when its holder dies, however that happens. So a killed
run never blocks a later one, and no lock has to be judged stale by its age.
"""

import errno
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

Value = TypeVar("Value")

_POLL_S = 0.005
# What a file system answers that has no locks, as some on clusters are mounted.
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
# Windows refuses to open, move or delete a file for as long as some other programs have it open.
# Virus scanners and indexers hold one for a moment, so such a step is tried again for this long.
PATIENCE_S = 5.0 if sys.platform == "win32" else 0.0


class FileLock:
    """An exclusive lock on `path`. Where the file system has no locks, it is always granted."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor: int | None = None

    @property
    def is_held(self) -> bool:
        """Whether this object has the lock."""
        return self._descriptor is not None

    def try_acquire(self) -> bool:
        """Take the lock if it is free, and say whether it was."""
        descriptor = _opened(self._path)
        try:
            # The last holder deletes the file. A lock on a file that is gone excludes nobody.
            if _try_lock(descriptor) and _is_at(descriptor, self._path):
                self._descriptor = descriptor
        finally:
            if self._descriptor is None:
                os.close(descriptor)
        return self._descriptor is not None

    def release(self) -> None:
        """Give the lock up and delete its file, if it is held."""
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is None:
            return
        # POSIX lets an open file be deleted, so only the holder may do that. Windows does not,
        # so there it is tried afterwards, and fails harmlessly if another has opened the file.
        if sys.platform != "win32":
            self._delete()
        with suppress(OSError):
            _unlock(descriptor)
        os.close(descriptor)
        if sys.platform == "win32":
            self._delete()

    def _delete(self) -> None:
        with suppress(OSError):
            self._path.unlink()


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock on `path` through the block, after waiting for it as long as it takes."""
    lock = FileLock(path)
    try:
        while not lock.try_acquire():
            time.sleep(_POLL_S)
        yield
    finally:
        lock.release()


def patiently(step: Callable[[], Value]) -> Value:
    """The value of `step`, which is tried again for `PATIENCE_S` while access is denied."""
    end = time.monotonic() + PATIENCE_S
    while True:
        try:
            return step()
        except PermissionError:
            if time.monotonic() >= end:
                raise
            time.sleep(_POLL_S)


def _opened(path: Path) -> int:
    flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0)
    return patiently(lambda: os.open(path, flags, 0o666))


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


if sys.platform == "win32":
    import msvcrt

    def _try_lock(descriptor: int) -> bool:
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except PermissionError:
            return False
        return True

    def _unlock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _try_lock(descriptor: int) -> bool:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
        return True

    def _unlock(descriptor: int) -> None:
        # Closing alone would leave it locked for a worker that was forked in the meantime.
        fcntl.flock(descriptor, fcntl.LOCK_UN)
