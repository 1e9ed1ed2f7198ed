"""Each fault, injected into a study, which must end with a verified result that lists it."""

import json
import os
import signal
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import pytest

import gridward
from gridward import clock
from gridward.contingency.screen import PowerFlowScreen
from gridward.runtime.checkpoint import CHECKPOINT_FILE
from tests.parallel import faulty

SCOPF = "scopf", "example", "--rules", "go", "--method", "surrogate", "--json"
PATIENCE = 600


def failures(result):
    table = result.table("failed_tasks")
    return list(zip(table.kind, table.task, table.fault, table.then, strict=True))


def stopping(after):
    """A progress callback that presses Ctrl-C in the round after this one."""

    def report(progress):
        if progress.stage.startswith(f"round {after + 1}:"):
            raise KeyboardInterrupt

    return report


@pytest.mark.parametrize(("fault", "listed"), [("raise", "raised"), ("hang", "hung")])
def test_a_thread_that_raises_or_hangs(monkeypatch, tmp_path, fault, listed):
    monkeypatch.setattr(clock, "now", clock.now)
    faults = {"power flows": {"branch_2_1-3": fault}, "recourse": {"unit_2_1": fault}}
    faulty.inject(faults, monkeypatch.setattr)
    options = {"workers": 1, "task_timeout": 1e5, "progress": stopping(1)}
    gridward.scopf("example", rules="go", method="surrogate", out=tmp_path, **options)

    result = gridward.load_result(tmp_path)
    assert failures(result)[0][2:] == (listed, "split")
    assert [entry[1:] for entry in failures(result)[1:5]] == [
        ("branch_2_1-3", listed, "retried"),
        ("branch_2_1-3", listed, "fallback"),
        ("unit_2_1", listed, "retried"),
        ("unit_2_1", listed, "fallback"),
    ]
    assert "fallback: power flows branch_2_1-3, recourse unit_2_1" in result.warnings[1]
    assert gridward.verify("example", tmp_path).verified


@pytest.mark.parametrize("study", [gridward.n1, gridward.scopf])
def test_only_the_contingency_that_fails_is_lost(monkeypatch, study):
    sound, screened = study("example").outages, PowerFlowScreen.screened

    def failing(screen, some):
        labels = [screen._contingency_set.labels[k] for k in some]
        return 1 / 0 if sound.index[sound.number == 6].item() in labels else screened(screen, some)

    monkeypatch.setattr(PowerFlowScreen, "screened", failing)
    result = study("example", workers=2)
    lost = sound.index[sound.number == 6]
    assert (result.status, result.outages.outcome[lost].item()) == ("feasible", "not run")
    assert result.outages.outcome.drop(lost).to_dict() == sound.outcome.drop(lost).to_dict()
    assert not result.secure
    assert failures(result)[-1] == ("power flows", lost.item(), "raised", "fallback")
    assert gridward.verify("example", result).verified


@pytest.mark.parametrize("tasks", [2, 25])
def test_an_executor_that_breaks_leaves_the_best_point(tasks):
    class Breaking(ThreadPoolExecutor):
        left = tasks

        def submit(self, function):
            self.left -= 1
            if self.left < 0:
                raise BrokenExecutor("gone")
            return super().submit(function)

    with Breaking(2) as pool:
        result = gridward.scopf("example", executor=pool)
    assert result.status == "feasible"
    assert "Stopped early: the executor takes no more tasks: gone." in result.warnings
    assert gridward.verify("example", result).verified


@pytest.mark.slow
def test_worker_processes_that_raise_hang_and_die(launch, reference, tmp_path):
    faults = {"unit_2_1": "SIGKILL", "branch_3_1-4": "hang", "branch_35_4-11": "raise"}
    flags = "--executor", "processes", "--workers", 1, "--out", tmp_path
    job = launch("faulty.py", *SCOPF, *flags, faults={"recourse": faults, "rounds": 1})
    out, err = job.communicate(timeout=PATIENCE)
    assert (job.returncode, json.loads(out)["status"]) == (0, "feasible")
    assert "These tasks were given their fallback" in err
    result = gridward.load_result(tmp_path)
    assert "the worker process was killed by SIGKILL" in set(result.table("failed_tasks").message)
    assert sorted(failures(result)) == sorted(
        ("recourse", label, fault, then)
        for label, fault in zip(faults, ("crashed", "hung", "raised"), strict=True)
        for then in ("retried", "fallback")
    )
    assert gridward.verify("example", tmp_path).verified


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "flags", "ranks"),
    [
        (signal.SIGINT, ["--executor", "processes", "--workers", 1], None),
        (signal.SIGTERM, ["--mpi"], 2),
    ],
)
def test_a_signal_to_the_whole_job_writes_the_best_point(
    launch, reference, tmp_path, number, flags, ranks
):
    job = launch("faulty.py", *SCOPF, *flags, "--out", tmp_path, ranks=ranks, faults={"pause": 1})
    assert job.stdout.readline().startswith("paused")
    os.killpg(job.pid, number)
    out, err = job.communicate(timeout=PATIENCE)
    assert (job.returncode, json.loads(out)["status"], err) == (0, "feasible", "")
    assert gridward.verify("example", tmp_path).verified


@pytest.mark.slow
def test_sigkill_leaves_no_worker_and_resume_goes_on(launch, reference, tmp_path):
    flags = "--executor", "processes", "--workers", 1, "--out", tmp_path
    job = launch("faulty.py", *SCOPF, *flags, faults={"pause": 1})
    assert len(job.stdout.readline().split()) == 2
    job.kill()
    job.communicate(timeout=PATIENCE)  # the pipes stay open for as long as the worker lives
    assert [path.name for path in tmp_path.iterdir()] == [CHECKPOINT_FILE]

    result = gridward.scopf("example", rules="go", method="surrogate", out=tmp_path, resume=True)
    assert (result.status, result.warnings) == ("solved", ())
    # The example has several local optima, and a resumed search ends at another than a whole one.
    assert result.objective == pytest.approx(28_074, rel=1e-3)
    assert not (tmp_path / CHECKPOINT_FILE).exists()
