import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import FLOWSHEETS, case, series
from typer.testing import CliRunner

import dr_pyomo as dr
from dr_pyomo.cli import app, cluster
from dr_pyomo.methods.wls import LeastSquares
from dr_pyomo.parallel import map_in_order


def noisy(name, periods, seed=0):
    """A case's readings with fresh noise, a gross error in some periods and a gap in others."""
    plant, readings = case(name)
    meters = dr.reconcile(plant, readings, "likelihood").meters
    for tag in meters.index.difference(list(plant.meters)):
        plant.add_meter(tag, sigma=meters.sigma[tag])
    rng = np.random.default_rng(seed)
    errors = rng.standard_normal((periods, len(meters)))
    for change in (12, np.nan):
        errors[rng.integers(periods, size=periods // 3), rng.integers(5, size=periods // 3)] += (
            change
        )
    values = (meters.reading + meters.adjustment).to_numpy() + errors * meters.sigma.to_numpy()
    return plant, pd.DataFrame(values, pd.RangeIndex(periods, name="time"), meters.index)


def dicts(history):
    return [result.to_dict() for result in history]


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def tank(*ends):
    plant = dr.Flowsheet(unit="t")
    plant.add_tank("T")
    plant.add_stream("feed", target="T", sigma=2)
    plant.add_stream("draw", source="T")
    for end in ends:
        plant.add_meter(end, measures=f"T.{end}", sigma=1)
    return plant


def test_tables_agree_with_the_closed_form_and_keep_the_repeated_hour():
    times = pd.date_range("2025-10-26 01:00", periods=4, freq="h", tz="Europe/Berlin")
    table = pd.DataFrame({"F0": [10, 20, 30, 40.0], "F1": [12, 20, np.nan, 90]}, times)
    history = dr.reconcile_history(series([1, 1]), table, "wls")
    assert history.values["F1"].tolist() == pytest.approx([11, 20, 30, 65])
    assert history.sds["F0"].tolist() == pytest.approx([0.5**0.5, 0.5**0.5, 1, 0.5**0.5])
    assert history.adjustments["F1"].tolist() == pytest.approx([-1, 0, np.nan, -25], nan_ok=True)
    assert history.summary["passed"].tolist() == [True, True, True, False]
    assert [result.time.timestamp() for result in history] == [t.timestamp() for t in times]
    assert history.persistent.empty and history.recurring.empty and history.sigmas.empty


def test_any_failure_costs_only_its_period(monkeypatch):
    solve = LeastSquares.solve
    monkeypatch.setattr(
        LeastSquares, "solve", lambda self, period: 1 / (period.time - 2) and solve(self, period)
    )
    table = pd.DataFrame({"F0": [5, 5, 5, 5.0], "F1": [5, 6, 5, 5]})
    history = dr.reconcile_history(series([0, 0]), table, "wls")
    assert history.summary["status"].tolist() == ["optimal", "infeasible", "failed", "optimal"]
    assert "ZeroDivisionError" in history[2].message
    assert history.values["F0"].isna().tolist() == [False, True, True, False]


def test_an_item_that_kills_its_process_costs_only_itself():
    def work(_, item):
        return os._exit(1) if item == 5 else item

    answers = map_in_order(work, None, range(30), workers=2, lost=lambda item: -item)
    assert list(answers) == [-5 if item == 5 else item for item in range(30)]


def test_stocks_carry_over_but_not_into_the_first_period_or_across_a_gap():
    table = pd.DataFrame(
        {"feed": 50.0, "closing": [100, 110, 105, 200, np.nan, 190, 197]}, [1, 2, 3, 7, 8, 9, 10]
    )
    with pytest.warns(dr.DataWarning, match="gap before 7"):
        history = dr.reconcile_history(tank("closing"), table)
    nan = np.nan
    assert history.values["draw"].tolist() == pytest.approx(
        [nan, 40, 55, nan, nan, nan, 43], nan_ok=True
    )
    assert history.sds["draw"].iloc[1] == pytest.approx((4 + 1 + 1) ** 0.5)


def test_an_opening_stock_closes_the_period_before_and_a_reading_of_its_own_wins():
    table = pd.DataFrame(
        {"feed": 50.0, "opening": [100, 110, 105], "closing": [np.nan, 90, np.nan]}
    )
    draws = dr.reconcile_history(tank("opening", "closing"), table).values["draw"]
    assert draws.tolist() == pytest.approx([40, 70, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("name", "method"),
    [("recycle", "extended-sv"), ("recycle", "welsch"), ("pai-fisher", "likelihood")],
)
def test_a_period_owes_nothing_to_those_before_it(name, method):
    plant, table = noisy(name, 9)
    history = dicts(dr.reconcile_history(plant, table, method, workers=1))
    alone = [dr.reconcile(plant.copy(), table[k : k + 1], method) for k in (3, 8)]
    assert dicts(alone) == [history[3], history[8]]


def test_processes_and_executors_give_the_same_results():
    plant, table = noisy("refinery-complete", 40)
    alone = dr.reconcile_history(plant, table, "likelihood", workers=1)
    with ThreadPoolExecutor(3) as threads:
        for workers in (2, threads):
            history = dr.reconcile_history(plant, table, "likelihood", workers=workers)
            assert dicts(history) == dicts(alone)
            assert history[0]._origin is history[-1]._origin is not None


def test_a_cluster_that_loses_a_worker_gives_the_same_results(tmp_path):
    distributed = pytest.importorskip("distributed")
    noisy("recycle", 400)[1].to_csv(readings := tmp_path / "year.csv")
    run = ["reconcile", FLOWSHEETS / "recycle", "--readings", readings, "--json"]
    study = ["study", FLOWSHEETS / "recycle", "--trials", 6, "--method", "likelihood", "--json"]
    local = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with local, distributed.Client(local) as client:
        victim = next(iter(client.run(os.getpid).values()))
        remote = ["--scheduler", local.scheduler_address]
        arguments = [sys.executable, "-m", "dr_pyomo", *run, *remote]
        with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as child:
            lines = [child.stdout.readline() for _ in range(40)]
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
            lines += child.stdout
        assert child.returncode == 0
        scores = json.loads(command(*study, *remote).stdout)
    assert "".join(lines) == command(*run, "--workers", 1).stdout and len(lines) == 400
    own = json.loads(command(*study, "--workers", 1).stdout)
    assert [key for key in own if own[key] != scores[key] and "second" not in key] == []


def test_a_scheduler_that_cannot_be_used_is_bad_input(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_PATIENCE", 0.2)
    with socket.socket() as own:  # held, but not listening
        own.bind(("127.0.0.1", 0))
        run = [
            "reconcile",
            FLOWSHEETS / "bypass",
            "--scheduler",
            f"127.0.0.1:{own.getsockname()[1]}",
        ]
        outcomes = {"no Dask scheduler": command(*run), "Keep one": command(*run, "--workers", 2)}
        monkeypatch.setitem(sys.modules, "distributed", None)
        outcomes["pip install"] = command(*run)
    for words, outcome in outcomes.items():
        assert outcome.exit_code == 2 and words in outcome.stderr and not outcome.stdout


def test_out_writes_files_beside_the_json_and_never_over_an_input(tmp_path):
    noisy("recycle", 12)[1].to_csv(readings := tmp_path / "days.csv")
    before, run = (
        readings.read_text(),
        ["reconcile", FLOWSHEETS / "recycle", "--readings", readings],
    )
    done = command(*run, "--json", "--out", tmp_path / "a.jsonl", "--out", tmp_path / "a.xlsx")
    assert done.stdout == command(*run, "--json").stdout == (tmp_path / "a.jsonl").read_text()
    assert (tmp_path / "a.xlsx").exists()
    refused = command(*run, "--out", readings, "--out", tmp_path / "a.docx")
    assert refused.exit_code == 2 and "days.csv" in refused.stderr and "a.docx" in refused.stderr
    assert readings.read_text() == before and not refused.stdout


def test_a_report_records_how_the_readings_were_read_and_keeps_the_meters_in_order(tmp_path):
    series([1, 1, 1]).save(tmp_path)
    (tmp_path / "readings.csv").write_text("time;F0;F1;F2\n03/04/26;;1,5;1,5\n04/04/26;2;2;2\n")
    page, book = tmp_path / "a.html", tmp_path / "a.xlsx"
    command("reconcile", tmp_path, "--decimal", ",", "--dates", "dmy", "--out", page, "--out", book)
    assert "--decimal , --dates dmy" in page.read_text("utf-8")
    sheets = openpyxl.load_workbook(book)
    assert ("Readings read with", "--decimal , --dates dmy") in sheets["Summary"].values
    assert next(sheets["Readings"].values) == ("time", "F0", "F1", "F2")


def test_a_long_history_is_summed_up_on_a_screen(tmp_path):
    table = noisy("recycle", 300)[1]
    table.loc[100:, "x2"] += 0.5
    table.to_csv(tmp_path / "long.csv")
    text = command("reconcile", FLOWSHEETS / "recycle", "--readings", tmp_path / "long.csv").stdout
    assert "x2 reads 0." in text.partition("\n\n")[0] and "300 periods:" in text
    assert len(text.splitlines()) < 45
