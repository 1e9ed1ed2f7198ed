"""Writing a page. Only an earlier page of Gridward's is ever replaced."""

import os
import tempfile
from pathlib import Path

from gridward.errors import Fault, InputError
from gridward.results.folder import is_page
from gridward.runtime.atomic import atomic_write


def check_page(path: Path) -> None:
    """Raise `InputError` now if a page could not be written there later."""
    if os.path.lexists(path) and not is_page(path):
        raise InputError(Fault("is not a report of Gridward and would be overwritten", str(path)))
    try:
        with tempfile.TemporaryFile(dir=next(p for p in path.absolute().parents if p.exists())):
            pass
    except OSError as error:
        raise _refusal(path, error) from None


def write_page(html: str, path: Path) -> None:
    """Write `html` to `path` whole or not at all, making its folder if need be."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(html.encode())
    except OSError as error:
        raise _refusal(path, error) from None


def _refusal(path: Path, error: OSError) -> InputError:
    return InputError(Fault(f"cannot write a report here: {error.strerror}", str(path)))
