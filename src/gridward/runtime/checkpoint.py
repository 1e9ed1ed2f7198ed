"""The file from which a study goes on after it was killed: named arrays, replaced atomically."""

import hashlib
import math
import time
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gridward.errors import Fault, InputError, needs_later_release
from gridward.runtime.atomic import atomic_write

FORMAT = 2
CHECKPOINT_FILE = "gridward-checkpoint.npz"
# The pause after a write is this many times as long as the write, so writing takes 5 % at most.
_SPACING = 20

Arrays = Mapping[str, Any]
Content = TypeVar("Content")


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """One fact about a problem, which a checkpoint must share with the run that resumes from it."""

    key: str  # its name in the file, which must never change
    value: Any  # a string, a number or an array
    refusal: str  # what a checkpoint with another value is told, as in "was made with other buses"
    matches: Callable[[Any, Any], bool] = np.array_equal  # given the stored value and `value`


def same_in_any_order(stored: Any, own: Any) -> bool:
    """A `Fingerprint.matches` for lists of names. A name of several parts is a column."""
    first, second = (sorted(np.atleast_2d(names).T.tolist()) for names in (stored, own))
    return first == second


def digest_of(numbers: Iterable[Any]) -> str:
    """A SHA-256 digest of these numbers and arrays, each taken as float64."""
    digest = hashlib.sha256()
    for each in numbers:
        digest.update(np.asarray(each, float).tobytes())
    return digest.hexdigest()


class Checkpoint:
    """The checkpoint of one study, in its output folder. Without a folder nothing is kept."""

    def __init__(self, study: str = "", folder: Path | None = None, resume: bool = False) -> None:
        if resume and folder is None:
            raise InputError("resuming needs the output folder (--out) of the run that was stopped")
        self._study, self._resumes = study, resume
        self._path = None if folder is None else folder / CHECKPOINT_FILE
        self._due = -math.inf
        self._identity: tuple[Fingerprint, ...] = ()
        self.warnings: list[str] = []

    def identify(self, identity: Iterable[Fingerprint]) -> None:
        """Say which problem is being solved. `write` then stores that, and `read` checks it."""
        self._identity = tuple(identity)

    def read(self, unpack: Callable[[Arrays], Content]) -> Content | None:
        """What `unpack` makes of the stored arrays, or None if the run does not resume.

        `unpack` raises `ValueError` or `KeyError` where the arrays are damaged.
        """
        if not self._resumes or self._path is None:
            return None
        try:
            with self._path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            if (found := int(arrays["gridward_format"])) > FORMAT:
                raise self.refusal(needs_later_release(found))
            if (study := str(arrays["study"])) != self._study:
                raise self.refusal(f"is a checkpoint of {study}")
            for fact in self._identity:
                if not fact.matches(arrays[fact.key], fact.value):
                    raise self.refusal(fact.refusal)
            return unpack(arrays)
        except FileNotFoundError:
            self.warnings.append("there was no checkpoint to resume from, so the run began anew")
            return None
        except InputError:
            raise
        except OSError as error:
            raise self.refusal(f"cannot be read: {error.strerror}") from None
        except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
            raise self.refusal("is damaged") from None

    def refusal(self, cause: str) -> InputError:
        """The error to raise for a checkpoint that cannot be used, for this cause."""
        return InputError(Fault(f"{cause}; without --resume the run begins anew", str(self._path)))

    def write(self, pack: Callable[[], Arrays], urgent: bool = False) -> bool:
        """Store the arrays that `pack` returns, and say whether that was done.

        Unless `urgent`, a write that comes too soon after the last is skipped. One that fails, as
        on a full disk, adds a warning and does not end the study.
        """
        if self._path is None or (time.monotonic() < self._due and not urgent):
            return False
        start = time.monotonic()
        identity = {fact.key: fact.value for fact in self._identity}
        arrays = {"gridward_format": FORMAT, "study": self._study, **identity, **pack()}
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(self._path) as file:
                np.savez(file, **arrays)
        except OSError as error:
            if (warning := f"a checkpoint was not saved: {error.strerror}") not in self.warnings:
                self.warnings.append(warning)
            return False
        finally:
            self._due = time.monotonic() + _SPACING * (time.monotonic() - start)
        return True

    def discard(self) -> None:
        """Delete the file, once the study has run to its end, and its result is saved."""
        if self._path is not None:
            with suppress(OSError):
                for path in (*self._path.parent.glob(f".{CHECKPOINT_FILE}.*.tmp"), self._path):
                    path.unlink()
