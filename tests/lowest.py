"""Print each lower bound in pyproject.toml as a constraint for pip, for `make test-lowest`."""

import re
import tomllib
from pathlib import Path

ANY_PATCH = ("torch", "torchvision")
"""So that a build that is already there, as from conda-forge, serves."""


def constraints():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    bounds = (re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", line) for group in groups for line in group)
    return sorted({f"{m[1]}=={m[2]}{'.*' if m[1] in ANY_PATCH else ''}" for m in bounds if m})


if __name__ == "__main__":
    print(*constraints(), sep="\n")
