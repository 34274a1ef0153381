"""Print the runtime dependencies in pyproject.toml, each pinned to its lower bound."""

import re
import sys
import tomllib
from pathlib import Path


def pinned(requirement: str) -> str:
    """`numpy>=2.0` becomes `numpy==2.0`. Any upper bound or environment marker is kept."""
    versions, semicolon, marker = requirement.partition(";")
    if not re.search(">=|==", versions):
        sys.exit(f'pyproject.toml: "{requirement}" has no lower bound. Give it one with >=.')
    return versions.replace(">=", "==") + semicolon + marker


if __name__ == "__main__":
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    print(*map(pinned, tomllib.loads(text)["project"]["dependencies"]), sep="\n")
