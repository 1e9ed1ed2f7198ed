"""Real `mpiexec` jobs."""

import json

import pytest

import gridward

pytestmark = pytest.mark.slow
PATIENCE = 600


def test_studies_match_the_local_ones_and_survive_faulty_tasks(launch, reference):
    few = {"outages": [3, 34, 35], "workers": 1}
    local = {
        "auto": gridward.scopf("example", **few).objective,
        "schur": gridward.scopf("example", method="schur", **few).objective,
        "hard": gridward.scopf("example", hard=True, response="slack", **few).objective,
    }
    outages = gridward.n1("example").outages.to_json()
    job = launch("mpi_script.py", "studies", ranks=3)
    out, err = job.communicate(timeout=PATIENCE)
    assert (job.returncode, err) == (0, "")
    assert json.loads(out) == {
        "surrogate": reference.objective,
        **{name: pytest.approx(objective, rel=1e-6) for name, objective in local.items()},
        "workers": ["coordinator", "rank 1", "rank 2", "thread 1"],
        "n1": outages,
        "arrivals": [1],
        "failures": ["hung fallback", "hung retried", "raised fallback", "raised retried"],
        "sum": 6,
    }


def test_ranks_that_compile_use_up_none_of_the_time_limit(launch):
    out, _ = launch("mpi_script.py", "compiling", ranks=3).communicate(timeout=PATIENCE)
    assert json.loads(out) == pytest.approx([0, 0, 0], abs=0.7)


def test_bad_input_is_reported_once(launch):
    job = launch("faulty.py", "n1", "nowhere.m", "--mpi", ranks=2)
    out, err = job.communicate(timeout=PATIENCE)
    assert (job.returncode, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("error: nowhere.m")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("error_on", 0), "ZeroDivisionError: injected"),
        (("error_on", 1), "error: rank 1: ZeroDivisionError: injected"),
        (("fault", "freeze"), "no worker answers any more"),
        (("fault", "SIGKILL"), ""),  # the launcher has its own words for that
    ],
)
def test_what_mpi_cannot_survive_ends_the_job(launch, arguments, message):
    job = launch("mpi_script.py", *arguments, ranks=2)
    _, err = job.communicate(timeout=PATIENCE / 2)
    assert job.returncode != 0
    assert message in err
