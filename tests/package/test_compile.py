"""Compiling ahead, and beside a first run."""

import importlib
import json
import pkgutil
import subprocess
import sys

import pytest

import gridward
from gridward import clock
from gridward.api import compiling
from gridward.cli.main import run

# Prints the kernels that the warm-ups loaded or compiled.
USED = """
import json, sys
from gridward.api.warm_up import WARM_UPS
for warm_up in WARM_UPS.values():
    warm_up()
modules = [module for name, module in list(sys.modules.items()) if name.startswith("gridward.")]
found = (each for module in modules for each in vars(module).values() if hasattr(each, "py_func"))
print(json.dumps([f"{x.py_func.__module__}.{x.__name__}" for x in found if x.signatures]))
"""


@pytest.mark.slow
def test_the_warm_ups_reach_every_module_that_has_a_kernel():
    """A kernel that only others call is loaded with those, so modules are what can be compared."""
    used = json.loads(subprocess.check_output([sys.executable, "-c", USED]))
    names = (each.name for each in pkgutil.walk_packages(gridward.__path__, "gridward."))
    modules = (importlib.import_module(name) for name in names if not name.endswith("__main__"))
    with_kernels = {
        each.py_func.__module__
        for module in modules
        for each in vars(module).values()
        if hasattr(each, "py_func") and each.stats.cache_path
    }
    assert len(with_kernels) > 10
    assert with_kernels - {name.rpartition(".")[0] for name in used} == set()


@pytest.mark.slow
def test_compile_runs_each_warm_up_and_reports_progress(monkeypatch):
    monkeypatch.setattr(compiling, "WARM_UPS", dict.fromkeys(["verifier", "newton"]))
    reports = []
    gridward.compile(workers=1, progress=reports.append)
    assert {(each.done, each.total) for each in reports} == {(0, 2), (1, 2)}


def test_a_warm_up_that_fails_is_an_error_with_its_cause(monkeypatch, capsys):
    monkeypatch.setattr(compiling, "WARM_UPS", {"unknown": None})
    assert run(["compile"]) == 1
    assert "compiling failed: KeyError: 'unknown'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("cores", "compiles", "expected"), [(2, True, 2), (1, True, 0), (2, False, 0)]
)
def test_helpers_start_only_when_a_kernel_is_compiled_and_end_with_the_run(
    monkeypatch, cores, compiles, expected
):
    started, popen = [], subprocess.Popen

    def sleeper(_, **options):
        started.append(popen([sys.executable, "-c", "import time; time.sleep(60)"], **options))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", sleeper)
    with compiling.compiling_beside(["newton", "predictor"], cores):
        for _ in range(2 * compiles):
            clock.begin_compiling()
            clock.end_pause()
    assert len(started) == expected
    assert all(process.returncode is not None for process in started)
