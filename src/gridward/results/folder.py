"""The folder of a stored result: which files are ours, and how one run replaces another.

`result.json` lists the files that belong to the result. A new result is first written to a hidden
folder. Then `result.json` is marked incomplete, the files are moved in, those left over from the
earlier run are deleted, and the new `result.json` comes last. A crash therefore leaves the old
result, the new one, or one that says it is incomplete; never a mix that looks whole.
"""

import json
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gridward.errors import Fault, InputError, needs_later_release
from gridward.runtime.atomic import atomic_write

FORMAT = 2
INDEX = "result.json"
# A report is no part of the result, but it goes with the result that it shows.
PAGE = "report.html"
PAGE_START = b"<!doctype html>\n<!-- A report of Gridward -->\n"


class _LaterFormat(InputError):
    """Such a result can be neither opened nor replaced."""


def check_folder(folder: Path, names: Iterable[str]) -> None:
    """Raise `InputError` unless files of these names can be saved there. Leaves nothing behind."""
    with _blame(folder):
        nearest = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
        if not nearest.is_dir():
            raise InputError(
                Fault("is not a folder, so no result can be saved in it", str(nearest))
            )
        _refuse_foreign(folder, names)
        with tempfile.TemporaryFile(dir=nearest):
            pass


@contextmanager
def replacing(folder: Path, index: dict[str, Any]) -> Iterator[Path]:
    """Yields an empty folder. The files put there, and `index`, become the result in `folder`."""
    check_folder(folder, ())
    with _blame(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".gridward-", dir=folder) as draft:
            yield Path(draft)
            names = {path.name for path in Path(draft).iterdir()}
            earlier = _refuse_foreign(folder, names)
            _write_index(folder, {"incomplete": True}, names | earlier)
            if is_page(folder / PAGE):
                (folder / PAGE).unlink()
            for name in names:
                (Path(draft) / name).replace(folder / name)
            for name in earlier - names:
                (folder / name).unlink(missing_ok=True)
            _write_index(folder, index, names)


def is_page(path: Path) -> bool:
    """Whether it is a page that Gridward wrote."""
    if path.is_file():
        with suppress(OSError), path.open("rb") as file:
            return file.read(len(PAGE_START)) == PAGE_START
    return False


def read_index(folder: Path) -> dict[str, Any]:
    """The content of `result.json`, if it is Gridward's."""
    path = folder / INDEX
    try:
        index = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(Fault(f"is not a folder with a {INDEX}", str(folder))) from None
    except OSError as error:
        raise InputError(Fault(f"cannot be read: {error.strerror}", str(path))) from None
    except json.JSONDecodeError as error:
        raise InputError(Fault(f"is not JSON: {error.msg}", str(path), error.lineno)) from None
    except (ValueError, RecursionError):
        raise InputError(Fault("is not JSON", str(path))) from None
    if not isinstance(index, dict) or type(index.get("gridward_format")) is not int:
        raise InputError(Fault("is not a result of Gridward", str(path)))
    # A later format may list its files in another way.
    if (found := index["gridward_format"]) > FORMAT:
        raise _LaterFormat(Fault(needs_later_release(found), str(path)))
    files = index.get("files")
    if not isinstance(files, list) or not all(map(_is_plain_name, files)):
        raise InputError(Fault("`files` must list names of files in this folder", str(path)))
    return index


def _is_plain_name(name: object) -> bool:
    return (
        isinstance(name, str)
        and name not in ("", ".", "..", INDEX)
        and not any(character in name for character in "/\\:\0")
    )


def _refuse_foreign(folder: Path, names: Iterable[str]) -> set[str]:
    """Returns the files of the result that is there now."""
    try:
        ours = {INDEX, *read_index(folder)["files"]}
    except _LaterFormat:
        raise
    except InputError:
        ours = set()
    cause = "is not part of a Gridward result and would be overwritten; choose another folder"
    foreign = [
        Fault(cause, str(folder / name))
        for name in sorted({INDEX, *names})
        if os.path.lexists(folder / name) and (name not in ours or (folder / name).is_dir())
    ]
    if foreign:
        raise InputError(foreign)
    return ours - {INDEX}


def _write_index(folder: Path, content: dict[str, Any], files: set[str]) -> None:
    index = {"gridward_format": FORMAT, **content, "files": sorted(files)}
    with atomic_write(folder / INDEX) as file:
        file.write(json.dumps(index, indent=1, allow_nan=False).encode() + b"\n")


@contextmanager
def _blame(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"cannot save a result here: {error.strerror or error}"
        raise InputError(Fault(cause, str(folder))) from None
