"""The folder of a stored result, and how one result takes the place of another as a whole.

The folder may hold the user's own files too, so it cannot be swapped by one rename. A save is a
transaction with a journal instead:

1. The new result is written to a hidden draft folder. Any number of writers may do that at once.
2. Under the folder's lock, an earlier result that the new one does not supersede is copied to
   `previous/`. Then the draft is renamed to the journal. That rename is the commit.
3. Still under the lock, the journal is applied: `result.json` is marked incomplete, the new files
   are moved in, the earlier result's others are deleted, and the new `result.json` comes last.

A writer that dies before the commit leaves the earlier result. If it dies after, the next reader
or writer applies the journal; each step of that can be repeated. Readers take no lock, unless
they find a journal or that `result.json` changed while they read.
"""

import itertools
import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from gridward import interrupts
from gridward.errors import Fault, InputError
from gridward.locking import FileLock, locked, patiently
from gridward.results.index import (
    INDEX,
    DamagedIndex,
    Index,
    LaterFormat,
    files_named_by_damaged,
    read_index,
    supersedes,
    write_index,
)
from gridward.runtime.checkpoint import CHECKPOINT_FILE

Value = TypeVar("Value")

# A report is no part of the result, but it goes with the result that it shows.
PAGE = "report.html"
PAGE_START = b"<!doctype html>\n<!-- A report of Gridward -->\n"

_LOCK, _JOURNAL = ".gridward-lock", ".gridward-committed"
_DRAFTS = ".gridward-" + "[a-z0-9_]" * 8
# Within a draft: the lock that its writer holds, and the index that says "incomplete".
_OWNER, _MARKER = ".owner", ".incomplete"


def check_folder(folder: Path, names: Iterable[str]) -> None:
    """Raise `InputError` unless files of these names can be saved there. Leaves nothing behind."""
    with _blame(folder):
        nearest = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
        if not nearest.is_dir():
            raise InputError(
                Fault("is not a folder, so no result can be saved in it", str(nearest))
            )
        read_whole(folder, partial(_own_files, folder, set(names)))
        with tempfile.TemporaryFile(dir=nearest):
            pass


def store(
    folder: Path, index: Index, write: Callable[[Path], None], possible: Iterable[str] = ()
) -> Path | None:
    """Make `index`, and the files that `write` puts into an empty folder, the result in `folder`.

    Returns where the earlier result was kept, if it was. `possible` are all the files that a
    result of this study may have.
    """
    check_folder(folder, ())
    with _blame(folder), _new_draft(folder) as (draft, owner):
        write(draft)
        names = {path.name for path in draft.iterdir()} - {_OWNER}
        write_index(draft / INDEX, index, names)
        with _exclusive(folder), interrupts.held():
            earlier = _own_files(folder, names, possible)
            kept_in = _keep_earlier(folder, earlier, index)
            write_index(draft / _MARKER, {"incomplete": True}, names | earlier)
            owner.release()
            _move(draft, folder / _JOURNAL)
            _apply_journal(folder)
    return kept_in


def read_whole(folder: Path, read: Callable[[], Value]) -> Value:
    """What `read` makes of the folder in one state: it never sees parts of two results."""
    if (before := _stamp(folder)) is not None:
        try:
            value = read()
        except InputError:
            if _stamp(folder) == before:
                raise
        else:
            if _stamp(folder) == before:
                return value
    try:
        with _exclusive(folder):
            return read()
    except OSError as error:
        cause = f"a save into it has begun, and cannot be completed: {error.strerror or error}"
        raise InputError(Fault(cause, str(folder))) from None


@contextmanager
def while_holding(folder: Path, figures: Index) -> Iterator[bool]:
    """Keeps other writers out, and yields whether the result there still has these figures."""
    with _blame(folder), _exclusive(folder):
        index = _whole_index(folder) or {}
        yield all(index.get(key) == value for key, value in figures.items())


def is_page(path: Path) -> bool:
    """Whether it is a page that Gridward wrote."""
    if path.is_file():
        with suppress(OSError), path.open("rb") as file:
            return file.read(len(PAGE_START)) == PAGE_START
    return False


def _stamp(folder: Path) -> tuple[int, int, bytes] | None:
    """What changes with every save: the index's identity and content. None during a save."""
    try:
        with (folder / INDEX).open("rb") as file:
            status = os.fstat(file.fileno())
            stamp = status.st_ino, status.st_mtime_ns, file.read()
    except OSError:
        stamp = 0, 0, b""
    # The journal is looked for last: it is there for as long as the index says "incomplete".
    return None if _is_real_folder(folder / _JOURNAL) else stamp


@contextmanager
def _exclusive(folder: Path) -> Iterator[None]:
    """Holds the folder's lock, with any save completed that a dead writer had committed."""
    with locked(folder / _LOCK):
        _apply_journal(folder)
        yield


@contextmanager
def _new_draft(folder: Path) -> Iterator[tuple[Path, FileLock]]:
    """An empty hidden folder, and the lock which tells other writers that it is in use."""
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f".gridward-{uuid.uuid4().hex[:8]}"
    owner = FileLock(draft / _OWNER)
    with ExitStack() as cleanup:
        cleanup.callback(shutil.rmtree, draft, ignore_errors=True)
        cleanup.callback(owner.release)
        with _exclusive(folder):
            _delete_abandoned(folder)
            draft.mkdir()
            owner.try_acquire()
        yield draft, owner


def _delete_abandoned(folder: Path) -> None:
    """Delete what killed writers left, here and in `previous/`. The caller holds the lock."""
    for draft in filter(_is_real_folder, list(folder.glob(_DRAFTS))):
        with suppress(OSError):
            if (owner := FileLock(draft / _OWNER)).try_acquire():
                owner.release()
                shutil.rmtree(draft)
    for name in INDEX, PAGE, CHECKPOINT_FILE:
        for path in list(folder.glob(f".{name}.*.tmp")):
            with suppress(OSError):
                path.unlink()
    for kept in filter(_is_real_folder, list(folder.glob("previous*"))):
        if any(kept.glob(".gridward-*")):
            with suppress(OSError, InputError):
                with _exclusive(kept):
                    _delete_abandoned(kept)
                kept.rmdir()  # which fails unless the writer died before it had kept anything


def _apply_journal(folder: Path) -> None:
    """Move a committed result into place, from wherever an earlier attempt had got to."""
    journal = folder / _JOURNAL
    if not _is_real_folder(journal):
        return
    if (journal / _MARKER).exists():
        _move(journal / _MARKER, folder / INDEX)
    if (journal / INDEX).exists():
        names = set(read_index(journal)["files"])
        if is_page(folder / PAGE):
            patiently((folder / PAGE).unlink)
        for name in sorted(names):
            if (journal / name).exists():
                _move(journal / name, folder / name)
        # The marker lists the files of both results.
        for name in _own_files(folder, set()) - names:
            patiently(partial((folder / name).unlink, missing_ok=True))
        _move(journal / INDEX, folder / INDEX)
    patiently(partial(shutil.rmtree, journal))


def _own_files(folder: Path, needed: set[str], possible: Iterable[str] = ()) -> set[str]:
    """The files of the result that is there now. Raises `InputError` if another is `needed`."""
    try:
        ours = {INDEX, *read_index(folder)["files"]}
    except LaterFormat:
        raise
    except DamagedIndex:  # these are only likely to be ours, so `_keep_earlier` copies them
        ours = {INDEX, *files_named_by_damaged(folder), *needed, *possible}
    except InputError:
        ours = set()
    cause = "is not part of a Gridward result and would be overwritten; choose another folder"
    foreign = [
        Fault(cause, str(folder / name))
        for name in sorted({INDEX, *needed})
        if os.path.lexists(folder / name) and (name not in ours or (folder / name).is_dir())
    ]
    if foreign:
        raise InputError(foreign)
    return {name for name in ours - {INDEX} if not (folder / name).is_dir()}


def _keep_earlier(folder: Path, files: set[str], new: Index) -> Path | None:
    """Copy the result that `new` is about to replace, if it is worth keeping, and say where to."""

    def copy(names: Iterable[str], target: Path) -> None:
        for name in names:
            if (folder / name).is_file():
                _link_or_copy(folder / name, target / name)

    try:
        earlier = read_index(folder)
    except DamagedIndex:
        target = next(path for path in _numbered(folder, "damaged") if not os.path.lexists(path))
        target.mkdir()
        copy({INDEX, *files}, target)
        return target
    except InputError:
        return None
    if supersedes(new, earlier):
        return None
    for target in _numbered(folder, "previous"):
        if not _can_hold(target, files):
            continue
        kept = read_whole(target, partial(_whole_index, target))
        if kept is None or supersedes(earlier, kept):
            store(target, earlier, partial(copy, files))
            break
        if all(kept.get(key) == earlier.get(key) for key in ("study", "case")):
            break  # a still better result of the same problem is kept already
    return target


def _can_hold(folder: Path, names: set[str]) -> bool:
    try:
        check_folder(folder, names)
    except InputError:
        # A name that is taken can be avoided. Any other fault would recur for every name.
        if os.path.lexists(folder):
            return False
        raise
    return True


def _whole_index(folder: Path) -> Index | None:
    with suppress(InputError):
        return read_index(folder)
    return None


def _numbered(folder: Path, name: str) -> Iterator[Path]:
    yield folder / name
    for number in itertools.count(2):
        yield folder / f"{name}-{number}"


def _link_or_copy(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:  # not every file system has hard links
        shutil.copyfile(source, target)


def _move(source: Path, target: Path) -> None:
    patiently(partial(source.replace, target))


def _is_real_folder(path: Path) -> bool:
    """A link does not count, since what is done to a draft or journal must stay in the folder."""
    with suppress(OSError):
        return stat.S_ISDIR(path.lstat().st_mode)
    return False


@contextmanager
def _blame(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"cannot save a result here: {error.strerror or error}"
        raise InputError(Fault(cause, str(folder))) from None
