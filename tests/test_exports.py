"""Workbooks, CSV and JSON, read back by libraries that did not write them."""

import csv
import hashlib
import json
import os
from datetime import datetime, timedelta, timezone

import openpyxl
import pandas as pd
import pytest
from support import case, run_of, series

import dr_pyomo as dr
from dr_pyomo.report import exports, workbook

ODD = ["=1+1", "+SUM(A1)", "-2", "@cmd", "<r>x</r>", "<b>", "http://a.example", "{=A1}", "0012"]


def sheets(path):
    return {sheet.title: list(sheet.values) for sheet in openpyxl.load_workbook(path)}


def rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def refinery():
    plant, readings = case("refinery")
    return plant, dr.reconcile(plant, readings, "likelihood")


@pytest.fixture
def pair():
    """Two equal meters in series: the value is their mean, with an sd of sigma/√2."""
    return dr.reconcile(series([2, 2]), {"F0": 100, "F1": 102}, "wls")


@pytest.fixture
def history():
    """The repeated autumn hour, and then a period whose exact readings conflict."""
    times = [datetime(2026, 10, 25, 2, tzinfo=timezone(timedelta(hours=h))) for h in (2, 1, 0)]
    table = [
        (time.isoformat(), f"F{k}", 100 + 10 * period + 2 * k, 0 if period == 2 else 2)
        for period, time in enumerate(times)
        for k in range(2)
    ]
    frame = pd.DataFrame(table, columns=["time", "tag", "value", "sigma"])
    return dr.reconcile_history(series([2, 2]), frame, "wls", workers=1)


def test_values_and_intervals_are_the_closed_form(pair, tmp_path):
    for ending in ("xlsx", "CSV", "json"):
        pair.save(tmp_path / f"a.{ending}")
    wanted = pytest.approx([101, 2**0.5, 101 - 1.96 * 2**0.5, 101 + 1.96 * 2**0.5], abs=1e-3)
    assert list(sheets(tmp_path / "a.xlsx")["Variables"][1][1:5]) == wanted
    row = rows(tmp_path / "a.CSV")[0]
    assert [float(row[key]) for key in ("value", "sd", "low_95", "high_95")] == wanted
    assert json.loads((tmp_path / "a.json").read_text()) == pair.to_dict()


def test_the_csv_alone_closes_every_balance(refinery, tmp_path):
    plant, result = refinery
    result.save(tmp_path / "a.csv")
    net = dict.fromkeys([None, *plant.nodes], 0.0)
    for row in rows(tmp_path / "a.csv"):
        name = row["variable"]
        if row["class"] == "movement":
            source, target = name.removeprefix("movement ").split(" -> ")
        else:
            source, target = plant.streams.get(name, (name.removesuffix(".change"), None))[:2]
        net[source] -= float(row["value"])
        net[target] += float(row["value"])
    assert [net[node] for node in plant.nodes] == pytest.approx([0] * 17, abs=1e-6)


def test_a_workbook_has_findings_doubts_and_hashes(refinery, tmp_path):
    source = tmp_path / "in.csv"
    source.write_bytes(b"abc")
    exports.save(run_of([refinery[1]]), tmp_path / "a.xlsx", [source])
    book = sheets(tmp_path / "a.xlsx")
    assert ("SHA-256 of in.csv", hashlib.sha256(b"abc").hexdigest()) in book["Summary"]
    assert str(tmp_path) not in str(book)
    assert any("from T4 to R1" in row[-2] for row in book["Findings"] if row[2] == "F4")
    assert (
        book["Findings"][0][-1] == "probability" and min(r[-1] for r in book["Findings"][1:]) > 0.9
    )
    doubtful = dr.reconcile(series([1, 1]), {"F0": 100, "F1": 150})
    doubtful.save(tmp_path / "a.xlsx")
    variables = openpyxl.load_workbook(tmp_path / "a.xlsx")["Variables"]
    assert {row[0].value for row in variables if row[1].font.i} == {"F0", "F1"}


def test_names_stay_text(tmp_path):
    plant = dr.Flowsheet("=2+2")
    plant.add_unit("=A1")
    for name in ODD:
        plant.add_stream(name, target="=A1", sigma=1)
    plant.add_stream("out", "=A1")
    result = dr.reconcile(plant, dict.fromkeys(ODD, 5.0), "wls")
    result.save(tmp_path / "a.csv")
    written = [row["variable"] for row in rows(tmp_path / "a.csv")]
    assert written == [f"'{name}" for name in ODD[:4]] + [*ODD[4:], "out", ""]
    for results in ([result], [result, result]):
        exports.save(run_of(results), tmp_path / "a.xlsx")
        book = openpyxl.load_workbook(tmp_path / "a.xlsx")
        cells = [cell for sheet in book for row in sheet for cell in row]
        assert not any(cell.data_type == "f" or cell.hyperlink for cell in cells)
        assert {cell.value for cell in cells} >= {*ODD, "=2+2", "=A1"}


def test_a_history_keeps_every_period_and_no_value_for_a_failure(history, tmp_path):
    for ending in ("xlsx", "csv", "json", "jsonl"):
        history.save(tmp_path / f"a.{ending}")
    book = sheets(tmp_path / "a.xlsx")
    assert [row[1] for row in book["Values"][1:]] == [pytest.approx(101), pytest.approx(111), None]
    assert len({row[0] for row in book["Values"][1:]}) == 3
    assert book["Periods"][3][1] == "infeasible"
    last = rows(tmp_path / "a.csv")[-1]
    assert (last["status"], last["value"], last["remark"]) == ("infeasible", "", history[2].message)
    lines = [json.loads(line) for line in (tmp_path / "a.jsonl").read_text().splitlines()]
    assert json.loads((tmp_path / "a.json").read_text()) == lines == [r.to_dict() for r in history]


def test_an_unsolved_workbook_has_no_tables(history, tmp_path):
    history[2].save(tmp_path / "a.xlsx")
    book = sheets(tmp_path / "a.xlsx")
    assert list(book) == ["Summary"]
    assert "Not solved" in dict(book["Summary"])["Result"]


def test_a_csv_warns_of_a_failed_test(tmp_path):
    dr.reconcile(series([1, 1]), {"F0": 100, "F1": 150}, "wls").save(tmp_path / "a.csv")
    assert "fail the global test" in rows(tmp_path / "a.csv")[-1]["remark"]


@pytest.mark.parametrize("most_rows", [7, 13, 49])  # 48 rows fill the last sheet exactly
def test_what_excel_cannot_hold_goes_on_in_further_sheets(
    refinery, most_rows, tmp_path, monkeypatch
):
    monkeypatch.setattr(workbook, "MOST_ROWS", most_rows)
    monkeypatch.setattr(workbook, "MOST_COLUMNS", 4)
    refinery[1].save(tmp_path / "a.xlsx")
    parts = [table for name, table in sheets(tmp_path / "a.xlsx").items() if "Variables" in name]
    assert len(parts) == 3 * 48 // (most_rows - 1)
    assert all(len(part) <= most_rows and len(part[0]) <= 4 for part in parts)
    cells = {
        (row[0], title): cell
        for p in parts
        for row in p[1:]
        for title, cell in zip(p[0], row, strict=True)
    }
    for name, row in refinery[1].variables.iterrows():
        assert (cells[name, "value"], cells[name, "class"]) == (
            pytest.approx(row.value),
            row["class"],
        )


def test_every_bad_target_is_named_at_once(tmp_path):
    source = tmp_path / "readings.csv"
    source.write_text("kept")
    (tmp_path / "soft.csv").symlink_to(source)
    os.link(source, tmp_path / "hard.csv")
    (tmp_path / "folder.html").mkdir()
    wanted = {
        "readings.csv": "one of the inputs",
        "soft.csv": "one of the inputs",
        "hard.csv": "one of the inputs",
        "a.pdf": ".xlsx",
        "nowhere/a.csv": "folder does not exist",
        "folder.html": "is a folder",
        "folder.html/../good.csv": "named twice",
        "x" * 300 + ".csv": "cannot be written",
    }
    with pytest.raises(dr.InputError) as error:
        exports.check_targets([tmp_path / name for name in ["good.csv", *wanted]], [source])
    for problem, words in zip(error.value.problems, wanted.values(), strict=True):
        assert words in problem


def test_saving_never_replaces_an_input(pair, tmp_path):
    source = tmp_path / "readings.csv"
    source.write_text("kept")
    with pytest.raises(dr.InputError, match="one of the inputs"):
        exports.save(run_of([pair]), source, [source])
    assert source.read_text() == "kept"


def test_saving_from_python_spares_the_files_of_a_case(pair, tmp_path):
    series([2, 2]).save(tmp_path)
    (tmp_path / "readings.csv").write_text("kept")
    with pytest.raises(dr.InputError, match="part of a case"):
        pair.save(tmp_path / "readings.csv")
    assert (tmp_path / "readings.csv").read_text() == "kept"


def test_an_interrupted_write_leaves_the_old_file(pair, tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    (tmp_path / "a.json").write_text("old")
    monkeypatch.setattr(exports, "json_line", interrupt)
    with pytest.raises(KeyboardInterrupt):
        pair.save(tmp_path / "a.json")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a.json", "old")]
