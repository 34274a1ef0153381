"""Input that looks sound but could be misread without a word."""

import warnings
from datetime import timedelta

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import found, series

import dr_pyomo as dr

STREAMS = [
    ["name", "from", "to", "sigma"],
    ["f", None, "A", 1],
    ["a", "A", "B", 2],
    ["b", None, "B", None],
    ["o", "B", None, 1],
]


def load(folder, merges=(), **sheets):
    book = openpyxl.Workbook()
    for title, rows in ({"Nodes": [["name"], ["A"], ["B"]], "Streams": STREAMS} | sheets).items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    for title, cells in merges:
        book[title].merge_cells(cells)
    book.save(folder / "plant.xlsx")
    return dr.load(folder / "plant.xlsx")


def split(sigma="1%", **bounds):
    plant = dr.Flowsheet(unit="t")
    plant.add_unit("A")
    plant.add_unit("B")
    plant.add_stream("f", None, "A", sigma=sigma)
    plant.add_stream("a", "A", "B", sigma=sigma, **bounds)
    plant.add_stream("b", "A", "B", sigma=sigma)
    plant.add_stream("o", "B", sigma=sigma)
    return plant


def tank(time_unit="h"):
    plant = dr.Flowsheet(time_unit=time_unit)
    plant.add_variable("level")
    plant.add_variable("feed")
    plant.add_meter("level", sigma=0.1)
    plant.add_meter("feed", sigma=0)
    plant.add_equation("der(level) = feed")
    return plant


def farm():
    plant = dr.Flowsheet(unit="t/h")
    plant.add_tank("T")
    plant.add_stream("in", None, "T")
    plant.add_meter("T.opening", sigma=1)
    plant.add_meter("T.closing", sigma=1)
    return plant


def test_a_merged_cell_counts_in_each_of_its_rows(tmp_path):
    plant, _ = load(tmp_path, [("Streams", "B3:B4"), ("Streams", "D3:D4")])
    assert plant.streams["b"].source == "A" and plant.meters["b"].sigma.absolute == 2


def test_merged_titles_and_tall_rows_are_harmless(tmp_path):
    nodes = [["The nodes"], ["name", "type"], ["A", "tank"], [], ["B"]]
    merges = [("Nodes", cells) for cells in ("A1:B1", "A3:A4", "B3:B4")]
    plant, _ = load(tmp_path, merges, Nodes=nodes)
    assert [node.type for node in plant.nodes.values()] == ["tank", "unit"]


def test_a_cell_merged_across_columns_is_refused(tmp_path):
    with pytest.raises(dr.InputError, match='"Streams", row 5: merged cells'):
        load(tmp_path, [("Streams", "B5:C5")])


def test_readings_may_share_a_time_a_sigma_and_a_quality(tmp_path):
    rows = [["time", "tag", "value", "sigma", "quality"]]
    rows += [[1, "f", 10, 3], [None, "o", 11], [2, "f", 12, 1, "Bad"], [None, "o", 13, 1]]
    merges = [("Readings", cells) for cells in ("A2:A3", "D2:D3", "A4:A5", "E4:E5")]
    with pytest.warns(dr.DataWarning, match="2 readings"):
        table = load(tmp_path, merges, Readings=rows)[1]
    assert list(table.time) == [1, 1, 2, 2] and list(table.sigma[:2]) == [3, 3]
    assert list(table.value.isna()) == [False, False, True, True]


@pytest.mark.parametrize("cells", ["B2:B3", "B2:C2", "B1:C1"])
def test_readings_may_not_share_a_value(tmp_path, cells):
    rows = [["time", "f", "o"], [1, 10, 11], [2, 12, 13]]
    with pytest.raises(dr.InputError, match="merged"):
        load(tmp_path, [("Readings", cells)], Readings=rows)


@pytest.mark.parametrize("rows", [[["=f=2*a"]], [["f=o"], ["=f=2*a"]]])
def test_an_uncalculated_formula_in_the_last_row_is_refused(tmp_path, rows):
    with pytest.raises(dr.InputError, match="formula not calculated"):
        load(tmp_path, Equations=[["equation"], *rows])


@pytest.mark.parametrize("kind", [lambda time: time, pd.Timedelta, np.timedelta64])
def test_durations_are_in_the_plants_time_unit(kind):
    times = [kind(timedelta(minutes=30 * k)) for k in range(4)]
    table = pd.DataFrame({"level": [0.0, 1, 2, 3], "feed": 2.0}, times)
    online = dr.OnlineReconciler(tank(), window=4)
    live = [online.update(time, table.iloc[k]) for k, time in enumerate(times)]
    for result in (dr.reconcile_history(tank(), table, window=4)[0], live[-1]):
        assert result.time == 1.5 and result.findings.empty
        assert result.variables.value["level"] == pytest.approx(3, abs=1e-3)
    with pytest.raises(dr.InputError, match="durations.*no time_unit"):
        dr.reconcile_history(tank(None), table, window=4)


def test_durations_give_a_steady_period_its_length():
    table = pd.DataFrame(
        {"T.opening": [0, 48], "T.closing": [48, 96]}, pd.to_timedelta([1, 2], "D")
    )
    assert list(dr.reconcile_history(farm(), table).values["in"]) == pytest.approx([2, 2])
    with pytest.raises(dr.InputError, match="unlike the others"):
        dr.reconcile_history(farm(), table.set_axis([timedelta(1), 2]))


def test_a_workbooks_durations_stay_durations(tmp_path):
    table = load(tmp_path, Readings=[["time", "f"], [timedelta(1), 1], [timedelta(2), 1]])[1]
    assert list(table.index) == [timedelta(1), timedelta(2)]


def test_rates_and_stocks_with_no_known_period_are_warned_of():
    with pytest.warns(dr.DataWarning, match="flows are in t/h"):
        dr.reconcile(farm(), {"T.opening": 0, "T.closing": 48})
    with pytest.warns(dr.DataWarning, match="flows are in t/h"):
        dr.reconcile_history(farm(), {"T.opening": [0, 48], "T.closing": [48, 96]})


@pytest.mark.parametrize("reading", [-0.02, 1e-9])
def test_what_is_as_good_as_zero_gets_the_floor(reading):
    with pytest.warns(dr.DataWarning, match="zero reading of b"):
        result = dr.reconcile(split(), {"f": 100, "a": 100, "b": reading, "o": 100})
    assert result.findings.empty and result.meters.sigma["b"] == pytest.approx(1)


def test_a_small_flow_keeps_its_percent_sigma():
    with warnings.catch_warnings(action="error"):
        result = dr.reconcile(split(), {"f": 100, "a": 100, "b": 0.002, "o": 100})
        backwards = dr.reconcile(series(["1%", "1%"], min=-5), {"F0": -0.02, "F1": 2})
        dr.reconcile_history(
            split(), {"f": [100] * 9, "a": [100] * 9, "b": [0.01] * 9, "o": [100] * 9}
        )
    assert result.meters.sigma["b"] == pytest.approx(2e-5) and not result.notes
    assert backwards.meters.sigma["F0"] == pytest.approx(2e-4)


def test_an_accused_meter_near_zero_is_told_of_floors():
    result = dr.reconcile(series(["1%"] * 4), {"F0": 100, "F1": 0.01, "F2": 100, "F3": 100})
    assert list(found(result)) == [("bias", "F1")] and "1% + 0.1" in result.notes[-1]


def test_a_history_with_a_shutdown_is_told_of_floors():
    flows = [100] * 5 + [0.01] * 5
    with pytest.warns(dr.DataWarning, match="many readings of F0 and F1"):
        dr.reconcile_history(series(["1%"] * 2), {"F0": flows, "F1": flows})


@pytest.mark.parametrize("after", [2, 3])
def test_an_input_that_changed_in_a_gap_is_noted(after):
    table = {"level": [0, 2, 4, 6, 6 + after], "feed": [2, 2, None, after, after]}
    notes = dr.reconcile_history(tank(), table, window=5)[0].notes
    assert any("input feed was held" in note for note in notes) == (after == 3)


def test_empty_cells_of_an_edge_list_are_absent():
    edges = {"source": [np.nan, "A"], "target": ["A", np.nan], "name": ["f", np.nan]}
    table = pd.DataFrame(edges | {"sigma": [1, np.nan], "max": [pd.NA, 5]})
    graph = nx.from_pandas_edgelist(table, edge_attr=True, create_using=nx.MultiDiGraph)
    plant = dr.Flowsheet.from_networkx(graph)
    assert list(plant.nodes) == ["A"] and list(plant.meters) == ["f"]
    assert {k: s.max for k, s in plant.streams.items()} == {"f": np.inf, "A_outside": 5}


def test_a_period_with_no_reading_says_so():
    history = dr.reconcile_history(series([1, 1]), {"F0": [1, None], "F1": [1, None]})
    assert not history[0].notes and "No meter was read" in history[1].notes[0]
    assert history[1].status == "optimal"


def test_a_fault_seen_only_through_a_bound_leaks_no_numpy_warning():
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert dr.reconcile(split(1, max=50), {"f": 100, "a": 60, "b": 40, "o": 100}, "sv").solved
