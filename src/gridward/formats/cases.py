"""From what a user calls a case to its network."""

import os
from pathlib import Path

from gridward.errors import Fault, InputError
from gridward.formats import pglib
from gridward.formats.matpower.case import read_matpower
from gridward.formats.psse.case import load_raw_set
from gridward.formats.text import MATLAB_SUFFIXES, PSSE_SUFFIXES, suffix_of
from gridward.grid.network import Network
from gridward.grid.wording import listing

_EXAMPLE = Path(__file__).with_name("example.m")
_KINDS = "a case is a .m, .mat, .raw or .rawx file, a folder with one, pglib:NAME or example"


def load(case: str | os.PathLike[str]) -> Network:
    """Read a MATPOWER or PSS/E file, a folder with one, `pglib:NAME` or `example`."""
    if case == "example":
        return read_matpower(_EXAMPLE)
    if isinstance(case, str) and case.startswith(pglib.PREFIX):
        return read_matpower(pglib.grid_file(case))
    if not os.fspath(case):
        raise InputError(f"the name of the case is empty; {_KINDS}")
    try:
        return _load_path(Path(case))
    except OSError as error:
        raise InputError(Fault(f"cannot be read: {error.strerror}", os.fspath(case))) from None


def _load_path(path: Path) -> Network:
    if path.is_dir():
        path = _only_case(path)
    if not path.exists():
        near = (path.with_name(path.name + suffix) for suffix in (*MATLAB_SUFFIXES, *PSSE_SUFFIXES))
        hint = next((f"did you mean {file.name}?" for file in near if file.is_file()), _KINDS)
        raise InputError(Fault(f"no such file or folder; {hint}", str(path)))
    if suffix_of(path) in MATLAB_SUFFIXES:
        return read_matpower(path)
    if suffix_of(path) in PSSE_SUFFIXES:
        return load_raw_set(path)
    raise InputError(Fault(f"unknown kind of file; {_KINDS}", str(path)))


def _only_case(folder: Path) -> Path:
    """The folder's one PSS/E file or, if it has none, its one MATPOWER file."""
    # Names with a leading dot are the shadow files that macOS leaves in archives.
    files = sorted(folder.glob("[!.]*"))
    found = [path for path in files if suffix_of(path) in PSSE_SUFFIXES]
    found = found or [path for path in files if suffix_of(path) in MATLAB_SUFFIXES]
    if not found:
        raise InputError(Fault(f"the folder holds no case; {_KINDS}", str(folder)))
    if len(found) > 1:
        names = listing([path.name for path in found])
        raise InputError(Fault(f"the folder holds several cases; name one of {names}", str(folder)))
    return found[0]
