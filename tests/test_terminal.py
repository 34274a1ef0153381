import io
import json

import numpy as np
import pytest

from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import Fault, Kind, bias
from dr_pyomo.fitting.reconciliation import GlobalTest, Reconciliation, Table, Values
from dr_pyomo.report.json_lines import json_line
from dr_pyomo.report.screen import Screen
from dr_pyomo.report.terminal import show_result

PASSED = GlobalTest(1.0, 1, 3.84, True)


def result_of(names, findings=(), ambiguous=(), **fields):
    """Every variable is 100 and reads 101; the later its name, the smaller its test."""
    ones = np.ones(len(names))
    variables = {"value": 100 * ones, "sd": ones / 2, "class": ["redundant"] * len(names)}
    variables |= {
        "ambiguous": np.isin(names, ambiguous),
        "low_95": 99 * ones,
        "high_95": 120 * ones,
    }
    meters = {"measures": names, "reading": 101 * ones, "sigma": ones, "adjustment": -ones}
    meters["test"] = np.linspace(2, 1, len(names))
    values = Values(Table(names, variables), Table(names, meters), Table([], {}), findings)
    return Reconciliation("optimal", "sv", **{"global_test": PASSED, **fields}, values=values)


def shown(show, what, encoding="utf-8"):
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    show(Screen(stream), what)
    return stream.buffer.getvalue().decode(encoding).splitlines()


def test_findings_come_first_unwrapped_and_ambiguous_values_are_marked():
    name = "a meter with a long name " * 8 + "F"
    lines = shown(show_result, result_of([name, "G"], (Finding(bias(name), 4.0),), ["G"]))
    assert lines[0] == f"{name} reads 4 high."
    assert (
        " ".join(lines[-2].split())
        == "G * 100.000 0.5 99.000 120.000 redundant G 101.000 -1.000 1.00"
    )
    assert lines[-1].startswith("* The value depends on which explanation is true.")


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "utf-8"])
def test_names_are_only_ever_text(encoding):
    name = "[/red]:fire:\x1b[2J\x9b\u202e\r\nΔé"
    lines = shown(show_result, result_of([name], (Finding(bias(name), 4.0),)), encoding)
    assert lines[0].startswith(r"[/red]:fire:\x1b[2J\x9b\u202e\r\n")
    assert all(line.isprintable() for line in lines)


def test_a_large_plant_shows_what_matters():
    names = [f"F{i}" for i in range(5000)]
    lines = shown(show_result, result_of(names, (Finding(bias("F4999"), 4.0),), ["F4000"]))
    rows = [line.split()[0] for line in lines if "redundant" in line]
    assert rows == ["F4999", "F4000", *names[:198]]
    assert "of 5000 variables. Add --json" in lines[-1]


def test_what_else_a_finding_may_be_stands_under_it():
    move = Finding(Fault(Kind.MOVEMENT, ("X", "Y")), 4.0, probability=0.3)
    findings = tuple(Finding(bias(t), 4.0, probability=0.7, alternatives=(move,)) for t in "FG")
    assert shown(show_result, result_of(["F", "G"], findings))[:4] == [
        "F reads 4 high, with a probability of 70%.",
        "  Or else 4 moved from X to Y unrecorded (30%).",
        "  To settle it, check the calibration of F; "
        "check the line-ups and records between X and Y.",
        "G reads 4 high, with a probability of 70%.",
    ]


def test_json_is_strict_at_any_depth():
    details = {"steps": np.array([1.0, np.nan]), "count": np.int64(2)}
    result = result_of(
        ["F"], (Finding(Fault(Kind.LEAK, ("N",)), 2.0, np.nan),), gap=np.inf, details=details
    )
    content = json.loads(json_line(result), parse_constant=pytest.fail)
    assert content["details"] == {"steps": [1.0, None], "count": 2}
    assert content["gap"] is content["findings"][0]["sd"] is None
