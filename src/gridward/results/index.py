"""`result.json`, the index of a stored result: its figures, and the files that belong to it."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from gridward.errors import Fault, InputError, needs_later_release
from gridward.locking import patiently
from gridward.runtime.atomic import atomic_write

FORMAT = 2
INDEX = "result.json"
# How every index that Gridward writes begins, so that even a cut-off one can be recognised.
_START = b'{\n "gridward_format": '
_STATUS_RANKS = {"solved": 3, "feasible": 2, "infeasible": 1}

Index = dict[str, Any]


class LaterFormat(InputError):
    """The result is of a later release, and can be neither opened nor replaced."""


class DamagedIndex(InputError):
    """The index is Gridward's own, but was cut off or garbled after it was written."""


def read_index(folder: Path) -> Index:
    """The content of `result.json`. Raises `InputError` unless it is Gridward's, and whole."""
    path = folder / INDEX
    try:
        content = patiently(path.read_bytes)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(Fault(f"is not a folder with a {INDEX}", str(folder))) from None
    except OSError as error:
        raise InputError(Fault(f"cannot be read: {error.strerror}", str(path))) from None
    try:
        index = json.loads(content)
    except json.JSONDecodeError as error:
        raise _not_json(path, content, f"is not JSON: {error.msg}", error.lineno) from None
    except (ValueError, RecursionError):
        raise _not_json(path, content, "is not JSON", None) from None
    if not isinstance(index, dict) or type(index.get("gridward_format")) is not int:
        raise InputError(Fault("is not a result of Gridward", str(path)))
    # A later format may list its files in another way.
    if (found := index["gridward_format"]) > FORMAT:
        raise LaterFormat(Fault(needs_later_release(found), str(path)))
    files = index.get("files")
    if not isinstance(files, list) or not all(map(_is_plain_name, files)):
        raise InputError(Fault("`files` must list names of files in this folder", str(path)))
    return index


def write_index(path: Path, content: Mapping[str, Any], files: Iterable[str]) -> None:
    """Write an index with these figures and files."""
    # The files come early, so that an index that gets cut off still names them.
    head = {"gridward_format": content.get("gridward_format", FORMAT), "files": sorted(files)}
    index = head | {key: value for key, value in content.items() if key not in head}
    with atomic_write(path) as file:
        file.write(json.dumps(index, indent=1, allow_nan=False).encode() + b"\n")


def files_named_by_damaged(folder: Path) -> set[str]:
    """The files of a result, as far as what is left of its index names them."""
    text = (folder / INDEX).read_bytes().decode("utf-8", "replace")
    files = re.findall(r'^  "(\w+\.(?:csv|npz|txt))",?$', text, re.MULTILINE)
    tables = re.findall(r'"(\w+)": \{\s*"keys"', text)
    return {*files, *(f"{name}.csv" for name in tables)}


def supersedes(new: Index, old: Index) -> bool:
    """Whether a user who has the result `new` loses nothing of worth with `old`.

    A solved result supersedes any, and any supersedes a failed one. Otherwise `new` must be of
    the same study and case, and no worse.
    """
    if new.get("status") == "solved" or _merit(old)[0] == 0:
        return True
    is_same_problem = all(new.get(key) == old.get(key) for key in ("study", "case"))
    return is_same_problem and _merit(new) >= _merit(old)


def _merit(index: Index) -> tuple[float, ...]:
    """Higher is better: by status, then by the outages run and secured, then by the objective."""

    def figure(key: str) -> float:
        value = index.get(key)
        return value if isinstance(value, int | float) and math.isfinite(value) else 0.0

    objective = figure("objective") if index.get("maximise") else -figure("objective")
    rank = _STATUS_RANKS.get(str(index.get("status")), 0)
    return rank, figure("contingencies") - figure("not_run"), -figure("insecure"), objective


def _not_json(path: Path, content: bytes, cause: str, line: int | None) -> InputError:
    # A crash of the machine can also leave a file empty, or full of zeros.
    start = content.rstrip(b"\0").replace(b"\r\n", b"\n")[: len(_START)]
    if not _START.startswith(start):
        return InputError(Fault(cause, str(path), line))
    advice = "it was cut off or damaged, and running the study again replaces it"
    return DamagedIndex(Fault(f"{cause}; {advice}", str(path), line))


def _is_plain_name(name: object) -> bool:
    return (
        isinstance(name, str)
        and name not in ("", ".", "..", INDEX)
        and not any(character in name for character in "/\\:\0")
    )
