"""Two-stage problems in SMPS files: a core, a time and a stoch file."""

import hashlib
from pathlib import Path

from gridward.errors import Fault, InputError
from gridward.formats.smps.core import read_core
from gridward.formats.smps.lines import parsed
from gridward.formats.smps.stages import read_stages
from gridward.formats.smps.stoch import read_scenarios
from gridward.formats.text import companion, read_bytes, read_text, stem_of, suffix_of
from gridward.twostage.named import NamedProblem

_SUFFIXES = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc"),
}


def read_smps(path: Path) -> NamedProblem:
    """Read a two-stage problem. `path` is one of its three files, or a `.smps` that lists them."""
    core_file, time_file, stoch_file = files = _files(path)
    core = parsed(core_file, read_core)
    stages = parsed(time_file, lambda sections: read_stages(sections, core))
    problem, warnings = parsed(stoch_file, lambda sections: read_scenarios(sections, stages))
    warnings = [*core.warnings, *warnings]
    digest = hashlib.sha256(b"".join(map(read_bytes, files))).hexdigest()
    return NamedProblem(stem_of(path), problem, core.sign, *stages.names, digest, tuple(warnings))


def _files(path: Path) -> list[Path]:
    if suffix_of(path) == ".smps":
        lines = [line.strip() for line in read_text(path).split("\n")]
        names = [line for line in lines if line and not line.startswith(("*", "#"))]
        if len(names) != 3:
            cause = "must list three files, one a line: the core, the time and the stoch file"
            raise InputError(Fault(cause, str(path)))
        return [path.parent / name for name in names]
    if not any(suffix_of(path) in suffixes for suffixes in _SUFFIXES.values()):
        cause = (
            "is not an SMPS file; give the .cor file, with .tim and .sto of the same name beside it"
        )
        raise InputError(Fault(cause, str(path)))
    if not path.is_file():
        raise InputError(Fault("there is no such file", str(path)))
    files = []
    for kind, suffixes in _SUFFIXES.items():
        beside = filter(None, (companion(path, suffix) for suffix in suffixes))
        found = path if suffix_of(path) in suffixes else next(beside, None)
        if found is None:
            cause = f"its {kind} file {stem_of(path)}{suffixes[0]} is not beside it"
            raise InputError(Fault(cause, str(path)))
        files.append(found)
    return files
