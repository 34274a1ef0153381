"""The package as a user gets it: built, installed away from the checkout, and run from there."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def pip(verb, *arguments):
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir")
    run(sys.executable, "-m", "pip", verb, *offline, *arguments)


def wheel_from_sdist(source):
    run(sys.executable, "-m", "hatchling", "build", "-t", "sdist", cwd=source)
    pip("wheel", "--wheel-dir", source / "dist", next(source.glob("dist/*.tar.gz")))
    return next(source.glob("dist/*.whl"))


def git_url(source):
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    env = {key: value for key, value in os.environ.items() if not key.startswith("GIT_")}
    env["GIT_CONFIG_GLOBAL"] = os.devnull
    git = ("git", "-c", "user.name=Test", "-c", "user.email=test@example.org")
    for step in (("init",), ("add", "."), ("commit", "-m", "Add the package")):
        run(*git, *step, cwd=source, env=env)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel_from_sdist, git_url])
def test_an_installed_copy_balances_the_refinery(package, tmp_path):
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    for folder in ("dr_pyomo", "flowsheets"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("*.pyc"))
    for file in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / file, source)
    pip("install", "--no-compile", "--target", site, package(source))
    work.mkdir()
    there = {"cwd": work, "env": os.environ | {"PYTHONPATH": str(site), "PYTHONUTF8": "1"}}

    probe = "from dr_pyomo.files.cases import *; print(example_folder('refinery'), *examples())"
    shipped = sorted(plant.parent.name for plant in ROOT.glob("flowsheets/*/plant.yaml"))
    folder = site.resolve() / "dr_pyomo" / "flowsheets" / "refinery"
    assert run(sys.executable, "-c", probe, **there).strip() == " ".join([str(folder), *shipped])
    assert (site / "dr_pyomo" / "py.typed").exists()

    command = shutil.which("dr-pyomo", path=site / "bin")
    run(command, "example", "refinery", **there)
    result = json.loads(run(command, "reconcile", "refinery", "--json", **there))
    sizes = {tuple(finding["where"]): finding["size"] for finding in result["findings"]}
    published = {("F4",): 811.2, ("F16",): -892.6, ("T5", "J"): 3629.56}
    assert sizes == pytest.approx(published, abs=0.05)
