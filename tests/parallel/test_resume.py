"""Checkpoints: what goes on from them, and what is refused."""

from functools import partial

import numpy as np
import pytest

import gridward
from gridward.runtime import checkpoint
from gridward.runtime.checkpoint import CHECKPOINT_FILE, Checkpoint
from tests.parallel.test_faults import stopping
from tests.scopf.problems import with_ratings

scopf = partial(gridward.scopf, "example", rules="go")


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stopped")
    result = scopf(method="surrogate", out=folder, progress=stopping(3))
    return result, (folder / CHECKPOINT_FILE).read_bytes()


@pytest.fixture
def folder(stopped, tmp_path):
    (tmp_path / CHECKPOINT_FILE).write_bytes(stopped[1])
    return tmp_path


def rewrite(folder, **changes):
    with np.load(folder / CHECKPOINT_FILE) as archive:
        arrays = dict(archive)
    np.savez(folder / CHECKPOINT_FILE, **arrays | changes)


def test_with_no_time_at_all_the_saved_point_comes_back(stopped, folder):
    result = scopf(out=folder, resume=True, time_limit=1e-9)
    assert result.status == "feasible"
    assert result.objective == pytest.approx(stopped[0].objective, rel=1e-9)
    assert result.generators.p_mw.equals(stopped[0].generators.p_mw)
    assert "price" not in result.buses
    assert gridward.verify("example", folder).verified
    assert (folder / CHECKPOINT_FILE).exists()


def test_the_surrogates_go_on_where_they_were(stopped, folder):
    stages = []
    result = scopf(method="surrogate", out=folder, resume=True, progress=stages.append)
    assert result.history[0][1] == pytest.approx(stopped[0].objective, rel=1e-9)
    # The example has several local optima, and a resumed search ends at another than a whole one.
    assert result.objective == pytest.approx(27_950, rel=1e-3)
    assert gridward.verify("example", folder).verified
    assert not any(each.stage.startswith("round 1:") for each in stages)


def test_an_operators_search_goes_on_with_its_waivers(tmp_path):
    network = with_ratings(gridward.load("example"), 0.55)
    first = gridward.scopf(network, out=tmp_path, progress=stopping(5))
    back = gridward.scopf(network, out=tmp_path, resume=True, time_limit=1e-9)
    assert (back.insecure, back.objective) == (first.insecure, pytest.approx(first.objective))
    resumed, whole = gridward.scopf(network, out=tmp_path, resume=True), gridward.scopf(network)
    assert (resumed.status, resumed.insecure) == ("solved", whole.insecure)
    assert resumed.objective == pytest.approx(whole.objective, rel=5e-3)


@pytest.mark.parametrize("rules", ["operator", "go"])
@pytest.mark.parametrize("method", ["auto", "schur"])
def test_another_method_can_take_over(tmp_path, method, rules):
    options = {"outages": [3, 34, 35], "out": tmp_path, "rules": rules}
    first = gridward.scopf("example", method="surrogate", progress=stopping(1), **options)
    resumed = gridward.scopf("example", method=method, resume=True, **options)
    assert resumed.history[0][1] == pytest.approx(first.objective, rel=1e-9)
    whole = gridward.scopf("example", method=method, **options)
    assert (resumed.status, resumed.objective) == ("solved", pytest.approx(whole.objective, 1e-4))


@pytest.mark.parametrize("response", ["droop", "slack"])
def test_a_secure_point_of_a_search_with_hard_limits_is_kept(monkeypatch, tmp_path, response):
    options = {"outages": [3, 34, 35], "out": tmp_path, "hard": True, "response": response}
    monkeypatch.setattr(Checkpoint, "discard", lambda _: None)
    first = gridward.scopf("example", **options)
    assert gridward.scopf("example", time_limit=1e-9, **options).status == "failed"
    resumed = gridward.scopf("example", resume=True, time_limit=1e-9, **options)
    assert (resumed.status, resumed.objective) == ("feasible", first.objective)
    assert gridward.verify("example", tmp_path).verified


def test_ctrl_c_before_the_point_is_back_changes_nothing(stopped, folder):
    def interrupt(progress):
        if "power flows" in progress.stage:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        scopf(out=folder, resume=True, progress=interrupt)
    assert [path.read_bytes() for path in folder.iterdir()] == [stopped[1]]


def test_without_a_checkpoint_it_begins_anew_and_says_so(tmp_path):
    result = gridward.scopf("example", outages=[1], out=tmp_path / "new", resume=True)
    assert result.status == "solved"
    assert "no checkpoint" in result.warnings[0]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"outages": [1, 2]}, "other contingencies"),
        ({}, {"response": "slack"}, "other values of --response"),
        ({}, {"uniform_price": 3.0}, "other loads, costs"),
        ({"figures": np.zeros(4)}, {}, "other loads, costs"),
        ({"gridward_format": 3}, {}, "needs a later release"),
        ({"study": "scuc"}, {}, "is a checkpoint of scuc"),
        ({"base.vm": np.ones(3)}, {}, "is damaged"),
        ({"events": np.array([10**6])}, {}, "is damaged"),
        ({"rounds": np.array([print], object)}, {}, "is damaged"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused_and_kept(folder, changes, options, message):
    rewrite(folder, **changes)
    with pytest.raises(gridward.InputError, match=f"{CHECKPOINT_FILE}: .*{message}"):
        scopf(out=folder, resume=True, **options)
    assert (folder / CHECKPOINT_FILE).exists()


@pytest.mark.parametrize("share", [0.0, 0.1, 0.9])
def test_a_truncated_checkpoint_is_refused(stopped, folder, share):
    (folder / CHECKPOINT_FILE).write_bytes(stopped[1][: int(share * len(stopped[1]))])
    with pytest.raises(gridward.InputError, match="is damaged"):
        scopf(out=folder, resume=True)


def test_a_write_that_fails_keeps_the_last_checkpoint(monkeypatch, tmp_path):
    def overflowing(file, **_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    kept = Checkpoint("test", tmp_path, resume=True)
    assert kept.write(lambda: {"x": 1})
    monkeypatch.setattr(checkpoint.np, "savez", overflowing)
    assert not kept.write(lambda: {"x": 2}, urgent=True)
    assert kept.read(lambda arrays: arrays["x"]) == 1
    assert kept.warnings == ["a checkpoint was not saved: No space left on device"]
    assert len(list(tmp_path.iterdir())) == 1
