"""Prints the oldest version of each dependency that pyproject.toml allows, as requirements for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
(everything,) = extras["all"]
optional = [line for extra in everything.partition("[")[2].rstrip("]").split(",") for line in extras[extra]]
for line in project["dependencies"] + optional:
    print(line.replace(">=", "==", 1))
