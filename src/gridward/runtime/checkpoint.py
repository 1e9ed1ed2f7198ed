"""The file from which a study goes on after it was killed: named arrays, replaced atomically."""

import math
import time
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gridward.errors import Fault, InputError, needs_later_release
from gridward.runtime.atomic import atomic_write

FORMAT = 2
CHECKPOINT_FILE = "gridward-checkpoint.npz"
# Between two writes there is at least this many times as long as the first of them took.
_SPACING = 20

Arrays = Mapping[str, Any]
Content = TypeVar("Content")


class Checkpoint:
    """That of one study, in its output folder. Without a folder nothing is kept."""

    def __init__(self, study: str = "", folder: Path | None = None, resume: bool = False) -> None:
        if resume and folder is None:
            raise InputError("resuming needs the output folder (--out) of the run that was stopped")
        self._study, self._resumes = study, resume
        self._path = None if folder is None else folder / CHECKPOINT_FILE
        self._due = -math.inf
        self.warnings: list[str] = []

    def read(self, unpack: Callable[[Arrays], Content]) -> Content | None:
        """None unless the run resumes. `unpack` raises `ValueError` or `KeyError` for damage."""
        if not self._resumes or self._path is None:
            return None
        try:
            with self._path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            if (found := int(arrays["gridward_format"])) > FORMAT:
                raise self.refusal(needs_later_release(found))
            if (study := str(arrays["study"])) != self._study:
                raise self.refusal(f"is a checkpoint of {study}")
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
        return InputError(Fault(f"{cause}; without --resume the run begins anew", str(self._path)))

    def write(self, pack: Callable[[], Arrays], urgent: bool = False) -> bool:
        """False if it is too soon after the last time. A full disk does not end the study."""
        if self._path is None or (time.monotonic() < self._due and not urgent):
            return False
        start = time.monotonic()
        arrays = {"gridward_format": FORMAT, "study": self._study, **pack()}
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
        """Once the study has run to its end, and its result is saved."""
        if self._path is not None:
            with suppress(OSError):
                for path in (*self._path.parent.glob(f".{CHECKPOINT_FILE}.*.tmp"), self._path):
                    path.unlink()
