"""Programs and files of earlier releases keep working. `record.py` wrote what they are held to."""

import csv
import json
import zipfile

import pytest

import gridward
from gridward.results.index import FORMAT
from gridward.runtime import checkpoint
from tests.released.record import HERE, surface

ARCHIVES = sorted(HERE.glob("format-*.zip"))
RUNS = [
    pytest.param(archive, name, *run, id=f"{archive.stem}-{name}")
    for archive in ARCHIVES
    for name, run in json.loads(zipfile.Path(archive, "runs.json").read_text()).items()
]


def test_every_released_name_keeps_its_place_and_default():
    released, today = json.loads((HERE / "surface.json").read_text()), surface()
    assert {name: today.get(name, "gone") for name in released} == released
    assert today.keys() == released.keys(), "run `python -m tests.released.record` to add these"


def test_every_format_has_its_archive():
    newest = max(FORMAT, checkpoint.FORMAT)
    assert {path.stem for path in ARCHIVES} == {f"format-{n + 1}" for n in range(newest)}


@pytest.mark.parametrize(("archive", "name", "study", "case", "options"), RUNS)
def test_a_stored_result_opens_whole_verifies_and_resumes(
    tmp_path, monkeypatch, archive, name, study, case, options
):
    with zipfile.ZipFile(archive) as opened:
        opened.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    saved = tmp_path / "results" / name
    index, result = json.loads((saved / "result.json").read_text()), gridward.load_result(saved)
    figures = index.keys() - {"gridward_format", "gridward_version", "tables", "files"}
    assert {key: result.to_dict()[key] for key in figures} == {key: index[key] for key in figures}
    for table in index["tables"]:
        with (saved / f"{table}.csv").open(encoding="utf-8", newline="") as file:
            header, *rows = csv.reader(file)
        frame = result.table(table).reset_index()
        assert ({*header} - {*frame.columns}, len(frame)) == (set(), len(rows)), table
    assert gridward.verify(case, saved, workers=1).problems == ()
    page = gridward.report(saved).read_text("utf-8")
    assert f"<b>{index['case']}</b>" in page
    assert f" · {index['status']} in " in page

    if study in ("scopf", "scuc", "smip"):
        again = getattr(gridward, study)(case, **options, out=saved, resume=True, time_limit=1e-9)
        assert not any("no checkpoint" in warning for warning in again.warnings)
        assert again.objective == pytest.approx(result.objective, rel=1e-6)
