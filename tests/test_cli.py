import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from dr_pyomo import __version__
from dr_pyomo.cli import app

PIPE = """format: 1
unit: t
method: wls
nodes: {N: unit}
streams:
  a: {to: N, sigma: 1}
  b: {from: N, sigma: 1}
"""


@pytest.fixture(autouse=True)
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(PIPE, "tag,value\na,100\nb,102\n")


def write(plant, readings):
    Path("plant.yaml").write_text(plant, encoding="utf-8")
    Path("readings.csv").write_text(readings, encoding="utf-8")


def command(*arguments):
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def python(*arguments, **streams):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    return subprocess.run([sys.executable, *arguments], text=True, check=False, **streams)


def objects(text):
    return [json.loads(line, parse_constant=pytest.fail) for line in text.splitlines()]


def test_the_refinery_from_example_to_findings():
    assert "refinery-complete" in command("example").stdout
    assert command("example", "refinery").exit_code == 0
    done = command("reconcile", "refinery")
    opening = done.stdout.split("\n\n")[0]
    assert done.exit_code == 0
    assert "F4 reads 811.2 t high" in opening
    assert "F16 reads 892.6 t low" in opening
    assert "3629.56 t moved from T5 to J unrecorded" in opening


def test_two_equal_meters_meet_halfway():
    (result,) = objects(command("reconcile", ".", "--json").stdout)
    assert result["variables"]["a"]["value"] == pytest.approx(101)
    row = command("reconcile", ".").stdout.splitlines()[-2]
    assert row.split()[:6] == ["a", "101.000", "0.707", "99.614", "102.386", "redundant"]
    assert row.split()[6:9] == ["a", "100.000", "1.000"]


def test_unobservable_variables_have_no_value():
    write(PIPE + "  c: {from: N}\n  d: {from: N}\n", "tag,value\na,100\nb,60\n")
    lines = command("reconcile", ".").stdout.splitlines()
    assert lines[0].startswith("Nothing could be checked")
    assert ["c", *"----", "unobservable"] in [line.split() for line in lines]
    assert "unobservable (2): c and d" in command("check", ".").stdout


def test_check_needs_no_readings_and_names_faults_that_look_alike():
    Path("readings.csv").unlink()
    done = command("check", ".")
    assert done.exit_code == 0
    assert "1 degree of freedom" in done.stdout
    assert "a bias in b or a leak at N" in done.stdout
    assert command("reconcile", ".").exit_code == 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["reconcile", "nowhere"], "nowhere"),
        (["reconcile", ".", "--readings", "absent.csv"], "absent.csv"),
        (["reconcile", ".", "--method", "wsl"], "wls"),
        (["reconcile", ".", "--json", "--set", "nonsense=1"], "nonsense"),
        (["reconcile", ".", "--set", "gap"], "KEY=VALUE"),
        (["reconcile", ".", "--set", "C=1", "--set", "C=2"], "two values"),
        (["check", ".", "--encoding", "nonsense"], "nonsense"),
        (["example", "refnery"], 'Did you mean "refinery"?'),
    ],
)
def test_bad_input_exits_with_2(arguments, words):
    done = command(*arguments)
    assert (done.exit_code, done.stdout) == (2, "")
    assert words in done.stderr


def test_every_problem_is_listed_at_once():
    write(PIPE.replace("to: N", "to: NN"), "tag,value\na,1O0\nb,102\n")
    done = command("reconcile", ".", "--set", "gap")
    assert all(words in done.stderr for words in ("--set", "plant.yaml:6", "1O0"))


def test_an_unsolved_period_exits_with_3_and_the_rest_are_solved():
    write(PIPE.replace("sigma: 1", "sigma: 0"), "time,a,b\n1,5,5\n2,5,7\n3,6,6\n")
    done = command("reconcile", ".", "--json")
    assert done.exit_code == 3
    assert [r["status"] for r in objects(done.stdout)] == ["optimal", "infeasible", "optimal"]
    assert "Time 2: infeasible" in done.stderr
    assert "1 not solved" in command("reconcile", ".").stdout


def test_ctrl_c_is_quiet(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("dr_pyomo.fitting.method.conclude", interrupted)
    done = command("reconcile", ".")
    assert (done.exit_code, done.output) == (130, "")


def test_only_json_reaches_stdout_whatever_libraries_print():
    script = """
import os, dr_pyomo.fitting.method as method
from dr_pyomo import cli, errors
conclude = method.conclude
def noisy(*arguments):
    os.write(1, b"from C\\n")
    print("from Python")
    errors.warn("take care")
    errors.warn("take care")
    return conclude(*arguments)
method.conclude = noisy
cli.main()
"""
    done = python("-c", script, "reconcile", ".", "--json")
    assert [result["status"] for result in objects(done.stdout)] == ["optimal"]
    assert done.stderr.splitlines() == ["from C", "from Python", "warning: take care"]


@pytest.mark.skipif(os.name == "nt", reason="Windows reports a closed pipe as another error")
def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    done = python("-m", "dr_pyomo", "example", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "")


def test_help_imports_nothing_heavy():
    done = python("-X", "importtime", "-m", "dr_pyomo", "--help")
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "reconcile" in done.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "scipy", "pyomo"}


def test_version():
    assert command("--version").stdout == f"dr-pyomo {__version__}\n"


@pytest.mark.skipif(os.name != "posix", reason="limits the size of a file")
@pytest.mark.parametrize("room", [2000, 8000])  # a workbook fails in its parts, or once packed
def test_every_output_is_tried_and_each_failure_named(room):
    import resource

    outputs = [word for name in ("a.html", "b.xlsx", "c.csv") for word in ("--out", name)]
    done = python(
        *("-B", "-m", "dr_pyomo", "reconcile", ".", *outputs),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert "a.html: cannot be written" in done.stderr and "b.xlsx: cannot be" in done.stderr
    assert sorted(os.listdir()) == ["c.csv", "plant.yaml", "readings.csv"]
