"""Fixtures and settings common to all tests."""

import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from benchmarks.harness import MPIEXEC

# No deadline, because a first example may have to compile kernels.
settings.register_profile(
    "gridward",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("gridward")


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_is_heard():
    """A shell starts a background job, such as a lane of CI, with Ctrl-C ignored."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def shared():
    """The folder of public test data, which cannot be redistributed with the project."""
    folder = Path(os.environ.get("GRIDWARD_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip(f"no public test data in {folder}; GRIDWARD_SHARED names another folder")
    return folder


@pytest.fixture(scope="session")
def mpiexec():
    pytest.importorskip("mpi4py")
    if MPIEXEC is None:
        pytest.skip("there is no mpiexec")
    return MPIEXEC
