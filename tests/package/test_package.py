"""The package as it is installed and imported, and its view of the machine."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info

import gridward
from benchmarks.startup import read_only_install
from gridward.cores import usable_cores

ROOT = Path(__file__).parents[2]


def python(code, **environment):
    arguments, env = [sys.executable, "-c", code], os.environ | environment
    done = subprocess.run(arguments, env=env, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()[-1]


def test_help_loads_nothing_heavy():
    code = """
import sys
from gridward.cli.main import run
run(["scopf", "--help"])
print({"numpy", "numba", "scipy", "pandas"} & set(sys.modules))
"""
    assert python(code) == "set()"


@pytest.mark.slow
def test_saving_a_result_does_not_load_pandas(tmp_path):
    code = f"import sys, gridward; gridward.pf('example', out={str(tmp_path)!r})"
    assert python(f"{code}; print('pandas' in sys.modules)") == "False"


@pytest.mark.slow
@pytest.mark.parametrize("first", ["gridward.verify", "pass"])
def test_the_subpackage_verify_never_replaces_the_function(first):
    code = f"""
import gridward
{first}
import gridward.verify.verifier
from gridward.verify import Verifier
from gridward import verify
print(verify is gridward.verify is gridward.api.verify.verify)
"""
    assert python(code) == "True"


def test_every_export_exists():
    assert [getattr(gridward, name).__name__ for name in gridward.__all__] == gridward.__all__


@pytest.mark.slow
def test_the_wheel_holds_all_that_it_needs(tmp_path):
    wheels = pytest.importorskip("hatchling.builders.wheel")
    (wheel,) = wheels.WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    assert (site / "gridward/py.typed").exists()
    assert (site / "gridward/report/assets/main.js").exists()
    (metadata,) = (path for path in site.iterdir() if path.name != "gridward")
    assert "gridward.cli.main:main" in (metadata / "entry_points.txt").read_text()
    assert (metadata / "licenses/LICENSE").exists()
    code = "import gridward; print(gridward.__file__, gridward.info('example').buses)"
    expected = f"{site / 'gridward/__init__.py'} {gridward.info('example').buses}"
    assert python(code, PYTHONPATH=str(site)) == expected


@pytest.mark.slow
def test_kernels_are_cached_where_package_and_home_are_read_only(tmp_path):
    environment = read_only_install(tmp_path)
    code = """
import gridward
from gridward.verify import Verifier, physics
network = gridward.load("example")
Verifier(network).base(network.stored)
print(len(physics.judge.stats.cache_hits))
"""
    assert [python(code, **environment) for _ in range(2)] == ["0", "1"]
    (cache,) = (tmp_path / "tmp").iterdir()
    cache.chmod(0o777)  # others could have put code there
    code = "from gridward.verify import physics; print(physics.judge.stats.cache_path)"
    assert python(code, **environment) == "None"
    code = """
import warnings
with warnings.catch_warnings(record=True) as caught:
    import gridward.ac.flow.lanes
print([str(each.message) for each in caught if "compiled" in str(each.message)])
"""
    warning = "compiled code cannot be kept; set NUMBA_CACHE_DIR to a writable folder"
    assert python(code, **environment) == str([warning])


def test_a_study_reports_progress_and_keeps_blas_to_one_thread():
    threads = []

    def report(progress):
        threads.extend(pool["num_threads"] for pool in threadpool_info())

    gridward.pf("example", progress=report)
    assert set(threads) == {1}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says how much is in use")
def test_a_limit_on_the_address_space_limits_the_usable_memory():
    code = """
import resource
from gridward.cores import usable_memory
resource.setrlimit(resource.RLIMIT_AS, (2**28, resource.getrlimit(resource.RLIMIT_AS)[1]))
before, held = usable_memory(), bytearray(2**26)
print(before, usable_memory())
"""
    before, after = map(float, python(code).split())
    assert 2**27 < before < 2**28
    assert before - after == pytest.approx(2**26, rel=0.05)


@pytest.mark.parametrize(
    ("quotas", "expected"),
    [
        ({}, 8),
        ({"a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "50000 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
    ],
)
def test_a_cpu_quota_limits_the_usable_cores(tmp_path, monkeypatch, quotas, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    for name, text in {"membership": "0::/a/b\n", **quotas}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert usable_cores(tmp_path, tmp_path / "membership") == expected
