"""Records what a release promises to keep: `python -m tests.released.record`.

It adds new names to surface.json, and writes format-N.zip unless that is there already.
"""

import inspect
import json
import shutil
import tempfile
from contextlib import chdir
from dataclasses import fields, is_dataclass
from importlib.resources import files
from pathlib import Path
from unittest.mock import patch

import typer

import gridward
from gridward.cli.commands import app
from gridward.results.index import FORMAT
from gridward.runtime.checkpoint import Checkpoint
from tests.formats.smps_samples import write_smps
from tests.scuc.instances import random_wecc

HERE = Path(__file__).parent
OUTAGES = "3,34,35"
# By folder: the study, its case and its options. Paths are relative to the archive.
RUNS = {
    "pf": ("pf", "grid.m", {}),
    "n1": ("n1", "grid.m", {"outages": OUTAGES}),
    "opf": ("opf", "grid.m", {"taps": (0.9, 1.1), "limits": "limits.csv"}),
    "dc": ("opf", "grid.m", {"dc": True}),
    "surrogate": ("scopf", "grid.m", {"outages": OUTAGES, "method": "surrogate"}),
    "operator": ("scopf", "grid.m", {"outages": OUTAGES}),
    "go": ("scopf", "grid.m", {"outages": OUTAGES, "rules": "go"}),
    "hard": ("scopf", "grid.m", {"outages": OUTAGES, "hard": True}),
    "mpopf": ("mpopf", "grid.m", {"profile": "load.csv", "storage": "storage.csv"}),
    "scuc": ("scuc", "units", {"wind": "1,2"}),
    "smip": ("smip", "crates.cor", {}),
}


def _parameters(function):
    every = inspect.signature(function).parameters.values()
    return {
        p.name: [
            None if p.kind is p.KEYWORD_ONLY else place,
            "required" if p.default is p.empty else repr(p.default),
        ]
        for place, p in enumerate(every)
    }


def surface():
    """Each public name, with the place and default of whatever a caller may pass."""
    found = {}
    for module in (gridward, gridward.nlp, gridward.twostage):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = None
            if inspect.isfunction(value) or name in ("Limit", "Control"):
                found |= {f"{path}({key})": form for key, form in _parameters(value).items()}
            elif is_dataclass(value) and value is not gridward.Network:
                members = [*dir(value), *(field.name for field in fields(value))]
                found |= {f"{path}.{member}": None for member in members if member[0] != "_"}
    for name, command in typer.main.get_command(app).commands.items():
        flags = (flag for p in command.params for flag in p.opts if flag.startswith("--"))
        found |= {f"gridward {name} {flag}": None for flag in flags}
    return found


def _write_archive(folder, target):
    (folder / "grid.m").write_bytes((files("gridward.formats") / "example.m").read_bytes())
    (folder / "limits.csv").write_text("limit,max,term,bus\nfirst,300,p,1\n")
    (folder / "load.csv").write_text("load\n0.6\n1.0\n")
    columns = "bus,energy_mwh,power_mw,charge_efficiency,discharge_efficiency,initial_soc"
    (folder / "storage.csv").write_text(f"{columns}\n11,100,40,0.99,0.99,0.5\n")
    random_wecc(folder / "units", 2, 6, True)
    write_smps(folder)
    with chdir(folder), patch.object(Checkpoint, "discard"):
        for name, (study, case, options) in RUNS.items():
            getattr(gridward, study)(case, **options, workers=1, out=f"results/{name}")
    (folder / "runs.json").write_text(json.dumps(RUNS))
    shutil.make_archive(target.with_suffix(""), "zip", folder)


if __name__ == "__main__":
    listing, archive = HERE / "surface.json", HERE / f"format-{FORMAT}.zip"
    names = surface() | (json.loads(listing.read_text()) if listing.exists() else {})
    lines = (f"{json.dumps(name)}: {json.dumps(names[name])}" for name in sorted(names))
    listing.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    if not archive.exists():
        with tempfile.TemporaryDirectory() as scratch:
            _write_archive(Path(scratch), archive)
