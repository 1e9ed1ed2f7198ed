"""Prints pip constraints that pin each dependency to the lowest version in pyproject.toml."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    bound = re.fullmatch(r"([\w.-]+)>=([\d.]+)(,.*)?", requirement)
    if bound is None:
        raise SystemExit(f"{requirement} in pyproject.toml needs a lower bound, as name>=version")
    print(f"{bound[1]}=={bound[2]}")
