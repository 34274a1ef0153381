"""Histories of tanks with stock gauges, against planted truth."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import dr_pyomo as dr
from dr_pyomo.cli import app
from dr_pyomo.report.page.tally import tally
from dr_pyomo.report.trends import period_sentences, trend_sentences

FLOWS = {"feed": (None, "U"), "a": ("U", "A"), "b": ("U", "B"), "sale": ("A", None)}
FLOWS |= {"lift": ("B", None)}


def farm(gauges=("LA", "LB"), unit="t", end="closing", **extra):
    plant = dr.Flowsheet(unit=unit)
    plant.add_unit("U")
    plant.add_tank("A")
    plant.add_tank("B")
    for name, (source, target) in FLOWS.items():
        plant.add_stream(name, source=source, target=target, sigma=2)
    for tag in gauges:
        plant.add_meter(tag, measures=f"{tag[1]}.{end}", sigma=1, **extra)
    return plant


def days(count=8, seed=None, hours=1):
    """The truth, and the readings: with noise if there is a seed."""
    rng = np.random.default_rng(seed or 0)
    times = pd.date_range("2026-03-01", periods=count, freq="D")
    truth = pd.DataFrame(rng.uniform(280, 320, (count, 4)), times, ["a", "b", "sale", "lift"])
    truth["feed"] = truth.a + truth.b
    truth["LA"] = 50_000 + hours * (truth.a - truth.sale).cumsum()
    truth["LB"] = 50_000 + hours * (truth.b - truth.lift).cumsum()
    noise = rng.normal(0, [2, 2, 2, 2, 2, 1, 1], truth.shape)
    return truth, truth + noise * (seed is not None)


def solved(plant, table, *method, **options):
    return dr.reconcile_history(plant, table, *method, workers=1, **options)


def named(history):
    return [(f.period, *f.where, round(f.size)) for f in history.findings.itertuples()]


@pytest.mark.parametrize("order", [("LA", "LA2"), ("LA2", "LA")])
def test_two_gauges_that_differ_by_a_constant_are_one_or_the_other(order):
    truth, table = days(12)
    table = table.assign(LA2=table.LA + 100)[[*FLOWS, *order, "LB"]]
    history = solved(farm((*order, "LB")), table)
    assert named(history) == [(k, "LA2", 100) for k in range(12)]
    for findings in (history[5].findings, history.persistent):
        assert findings["where"].tolist() == [["LA2"]]
        assert [(o["where"], round(o["size"])) for o in findings.alternatives[0]] == [
            (["LA"], -100)
        ]
    for each in (history, history.corrected()):
        assert each[5].variables.query("ambiguous").index.tolist() == ["A.opening", "A.closing"]
    change = solved(farm((*order, "LB")), table, "wls").values["A.change"]
    assert change.tolist() == pytest.approx((truth.a - truth.sale).tolist())


def test_a_corrected_stock_is_ambiguous_even_where_one_of_two_gauges_was_not_read():
    table = days(14)[1]
    table["LA2"] = (table.LA + 100).mask(np.arange(14) == 5)
    assert solved(farm(("LA", "LA2", "LB")), table).corrected()[5].variables.ambiguous["A.closing"]


def test_a_frozen_gauge_is_not_borne_out():
    table = days(30, seed=1)[1].assign(LA=50_000.0)
    history = solved(farm(), table)
    assert len(history.findings) > 5 and not any("bears out" in str(r.notes) for r in history)


def test_a_third_gauge_or_trust_settles_which_has_the_offset():
    truth, table = days()
    low = table.assign(LA2=table.LA - 100)
    third = solved(farm(("LA2", "LA", "LA3", "LB")), low.assign(LA3=low.LA))
    for history in (third, solved(farm(("LA2", "LA", "LB")), low, trusted=["LA"])):
        assert named(history) == [(k, "LA2", -100) for k in range(8)]
        assert history.values["A.closing"].tolist() == pytest.approx(truth.LA.tolist())
        assert not history[4].variables.ambiguous.any()


def test_a_carried_reading_is_as_trusted_as_its_gauge():
    table = days()[1]
    table.loc[table.index[3], "LA"] += 80
    for history in (solved(farm(trusted=True), table), solved(farm(), table, trusted="LA")):
        assert len(history.findings) == 2 and "LA" not in str(history.findings.to_dict())


@pytest.mark.parametrize(
    ("method", "error"), [("likelihood", 80), ("likelihood", -80), ("serial-elimination", 80)]
)
def test_one_bad_stock_reading_is_blamed_in_both_its_periods_and_told_once(method, error):
    truth, table = days()
    table.loc[table.index[3], "LA"] += error
    history = solved(farm(), table, method)
    assert named(history) == [(3, "LA", error), (4, "LA (period before)", error)]
    assert history.values["A.closing"].tolist() == pytest.approx(truth.LA.tolist())
    told = [line for line in trend_sentences(history._run) if "LA" in line]
    assert len(told) == 1 and "03-04" in told[0] and "Both periods" in told[0]


def test_one_bad_opening_stock_likewise():
    table = days()[1]
    table[["LA", "LB"]] = table[["LA", "LB"]].shift(fill_value=50_000)
    table.loc[table.index[3], "LA"] += 80
    history = solved(farm(end="opening"), table)
    assert named(history) == [(2, "LA (period after)", 80), (3, "LA", 80)]


def test_a_stock_that_the_neighbours_bear_out_is_kept_however_the_work_is_spread():
    truth, table = days()
    table.loc[table.index[3], "sale"] = 1
    table = table.iloc[:, ::-1]
    history = solved(farm(), table)
    assert [each[:2] for each in named(history)] == [(3, "sale")]
    assert history.values["A.closing"].tolist() == pytest.approx(truth.LA.tolist())
    with ThreadPoolExecutor(3) as threads:
        spread = dr.reconcile_history(farm(), table, workers=threads)
    assert [r.to_dict() for r in spread] == [r.to_dict() for r in history]


@pytest.mark.parametrize("missing", [1, 3])
def test_missing_stock_readings_hide_no_loss(missing):
    table = days(10)[1]
    table.loc[table.index[3 : 3 + missing], "LB"] = np.nan
    assert not any(result.notes for result in solved(farm(), table))
    table.loc[table.index[3] :, "LB"] -= 80
    history = solved(farm(), table)
    (found,) = history[3 + missing].details["breaks"]
    assert (found["tank"], found["periods"]) == ("B", missing + 1)
    assert found["loss"] == pytest.approx(80)
    assert found["sd"] == pytest.approx((2 + (missing + 1) * (4 + 8 / 3)) ** 0.5, rel=0.05)
    (event,) = history._run.across.events  # any of the periods without a reading may have the loss
    told = [event.finding, *event.finding.alternatives]
    leaks = {each.fault.span[0] for each in told if each.fault[:2] == ("leak", ("B",))}
    assert leaks == set(range(3, 4 + missing)) and event.finding.probability < 0.5
    table.loc[table.index[3], "lift"] = np.nan
    assert "B is unchecked" in solved(farm(), table)[3].notes[0]


def test_check_describes_a_period_with_its_opening_stocks():
    survey = dr.check(farm(), days()[1])
    assert survey.dof == 3 and survey.meters.status.to_dict() == dict.fromkeys(
        [*days()[1]], "checked"
    )


@pytest.fixture(scope="module")
def faulty():
    """From period 10, a reads 11 high. In period 25, lift reads 90 high."""
    truth, table = days(50, seed=1)
    table.loc[table.index[10] :, "a"] += 11
    table.loc[table.index[25], "lift"] += 90
    table.loc[table.index[40], "LA"] = np.nan
    return truth, table, solved(farm(), table)


def test_echoes_of_a_lasting_fault_are_not_reported_and_a_one_off_leads(faulty):
    history = faulty[2]
    assert len({tuple(where) for where in history.findings["where"]}) > 2  # there are echoes
    assert history.recurring.empty
    for each in history.findings.itertuples():
        echo = each.where != ["a"] and each.period != 25
        assert echo <= any("echo" in line for line in period_sentences(history._run, each.period))
    assert "echo" not in next(s for s in period_sentences(history._run, 25) if s.startswith("lift"))
    assert [f.finding.fault.where for f in tally(history._run) if f.marked] == [("a",), ("lift",)]
    lines = trend_sentences(history._run)
    assert "lift reads" in lines[0] and "a reads 1" in lines[1] and len(lines) == 3


def test_corrected_values_are_within_their_sds_of_the_truth(faulty, tmp_path):
    truth, table, raw = faulty
    history = raw.corrected()
    before, after = ((h.values - truth) / h.sds for h in (raw, history))
    assert before.a.abs().max() > 4 > after[[*FLOWS]].abs().max().max()
    assert history[30].meters.reading["a"] == table.a.iloc[30]
    assert (history.adjustments.a + table.a).tolist() == pytest.approx(history.values.a.tolist())
    assert history.corrected() is history and history.persistent.equals(raw.persistent)
    farm().save(tmp_path)
    table.to_csv(tmp_path / "readings.csv", index_label="time")
    lines = CliRunner().invoke(app, ["reconcile", str(tmp_path), "--corrected", "--json"]).stdout
    booked = [json.loads(line)["variables"]["a"]["value"] for line in lines.splitlines()]
    assert booked == pytest.approx(history.values.a.tolist())


@pytest.mark.parametrize("method", ["likelihood", "wls"])
def test_a_lasting_leak_is_booked_and_what_its_twin_would_change_is_marked(method):
    truth, table = days(20)
    table["LB"] -= 8 * np.arange(20)
    history = solved(farm(trusted=True), table, method).corrected()
    assert history.values.b.tolist() == pytest.approx(truth.b.tolist())
    (finding,) = history[9].findings.itertuples()
    assert abs(finding.size) == pytest.approx(8) and history[9].variables.ambiguous["lift"]
    if method == "likelihood":
        history = solved(farm(), table, trusted="lift").corrected()
        assert named(history)[-1] == (19, "B", 8)
        assert history[9].nodes.after["B"] == pytest.approx(8)
        assert history.values.lift[1:].tolist() == pytest.approx(truth.lift[1:].tolist())


def test_flows_as_rates_and_stocks_as_amounts():
    truth, table = days(hours=24)
    table.loc[table.index[3], "LA"] += 2000
    table[["LA", "LB"]] *= 1000
    plant = farm((), "t/h")
    for tag in ("LA", "LB"):
        plant.add_meter(tag, measures=f"{tag[1]}.closing", sigma=1000, unit="kg")
    history = solved(plant, table)
    assert history.values["A.closing"].tolist() == pytest.approx(truth.LA.tolist())
    assert history.values["A.change"].tolist() == pytest.approx((truth.a - truth.sale).tolist())
    assert "LA reads 2000000 kg high" in trend_sentences(history._run)[0]
    assert history[1].tests.passed.all() and dr.check(plant, table).dof == 3
    with pytest.raises(dr.InputError, match="length of a period is needed"):
        dr.reconcile(plant, table[:1])
    with pytest.raises(dr.InputError, match="differ in length"):
        solved(plant, table.set_axis(pd.date_range("2026-01-01", periods=8, freq="MS")))
    summer = pd.date_range("2026-03-25", periods=8, freq="D", tz="Europe/Berlin")
    with pytest.warns(dr.DataWarning, match="uneven step before 2026-03-30"):
        assert solved(plant, table.set_axis(summer)).summary.dof.tolist()[4:7] == [3, 1, 3]
