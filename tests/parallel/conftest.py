"""Whole commands, alone or under `mpiexec`, and the result that they should all come to."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import gridward


@pytest.fixture(scope="session")
def reference():
    """Its kernels are compiled afterwards, so that workers need only load them."""
    return gridward.scopf("example", rules="go", method="surrogate", workers=1)


@pytest.fixture
def launch(request):
    """Starts a script of this folder, with so many MPI ranks if `ranks` is given."""
    started = []

    def start(script, *arguments, ranks=None, faults=None):
        command = [sys.executable, Path(__file__).with_name(script), *arguments]
        if ranks:
            command = [request.getfixturevalue("mpiexec"), "-n", ranks, *command]
        environment = {**os.environ, "FAULTS": json.dumps(faults or {})}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
        process = subprocess.Popen(
            map(str, command), env=environment, text=True, start_new_session=True, **pipes
        )
        started.append(process)
        return process

    yield start
    for process in started:
        with process:
            process.kill()
