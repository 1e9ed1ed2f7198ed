"""The commands and code that the README and the tutorial show, on an installed wheel."""

import os
import re
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The Makefile has done the like of these to get here.
SETTING_UP = re.compile(r"(python3 -m venv|pip install|make) .*")


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text("utf-8"), re.M | re.S)


def prose(page):
    return re.sub(r"^```.*?^```$", "", page.read_text("utf-8"), flags=re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture
def installed():
    """The environment of a user who has installed the wheel and nothing else."""
    folder = os.environ.get("GRIDWARD_INSTALLED")
    if folder is None:
        pytest.skip("`make test-wheel` runs this, in a clean environment")
    environment = {name: x for name, x in os.environ.items() if not name.startswith("PYTHON")}
    return environment | {"PATH": f"{Path(folder, 'bin')}{os.pathsep}{os.defpath}"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["README.md", "docs/tutorial.md"])
def test_what_the_page_shows_runs(installed, tmp_path, name):
    for language, text in blocks(ROOT / name):
        if language == "sh":
            lines = [line for line in text.splitlines() if not SETTING_UP.fullmatch(line)]
            command = ["sh", "-ec", "\n".join(lines)]
        elif language == "python":
            command = ["python", "-W", "error", "-c", text]
        else:
            continue
        done = subprocess.run(command, cwd=tmp_path, env=installed, capture_output=True, text=True)
        assert done.returncode == 0, f"{text}\n{done.stdout}\n{done.stderr}"
    assert list(tmp_path.rglob("*.html"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "extra"), [("info pglib:case14_ieee", "cases"), ("n1 example --mpi", "mpi")]
)
def test_a_missing_extra_gives_the_command_that_installs_it(installed, arguments, extra):
    command = ["gridward", *arguments.split()]
    done = subprocess.run(command, env=installed, capture_output=True, text=True)
    assert done.returncode == 2
    assert re.search(rf"pip install .\.\[{extra}\]", done.stderr)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", prose(page))
    assert links or page.name != "README.md"
    for file, anchor in links:
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"
