"""A history as one model, against dense least squares, closed forms and planted truth."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space
from support import case, series
from test_farm import FLOWS, days, farm
from test_trends import chain, places

import dr_pyomo as dr
from dr_pyomo.report.trends import trend_sentences


def solved(plant, table, *method, **options):
    return dr.reconcile_history(plant, table, *method, workers=1, **options)


def tank(gauge=4, **flows):
    """Flows named `out` leave it."""
    plant = dr.Flowsheet(unit="t")
    plant.add_tank("T")
    for name, sigma in flows.items():
        plant.add_stream(name, *(("T", None) if name == "out" else (None, "T")), sigma=sigma)
    plant.add_meter("level", measures="T.closing", sigma=gauge)
    return plant


def joined(history):
    values = history.values
    return values["T.opening"][1:].tolist() == values["T.closing"][:-1].tolist()


def test_systematic_adds_in_quadrature_in_a_single_period_and_is_saved(tmp_path):
    plant = series([None, 5])
    plant.add_meter("F0", sigma=3000, systematic="4%", unit="kg")
    result = dr.reconcile(plant, {"F0": 100_000, "F1": 110}, "wls")
    assert result.meters.sigma["F0"] == pytest.approx(5)
    assert result.variables.value["F0"] == pytest.approx(105)
    for name in ("plant.yaml", "plant.xlsx"):
        plant.save(tmp_path / name)
        assert dr.load(tmp_path / name)[0] == plant


def test_a_gauges_calibration_error_cancels_in_the_change_of_one_period():
    plant = dr.Flowsheet(unit="t")
    plant.add_tank("T")
    plant.add_stream("feed", target="T")
    plant.add_meter("level", measures="T.closing", sigma=1, systematic=30)
    history = solved(plant, {"level": [1000, 1100, 1150]}, "wls")
    assert history.sds["feed"].iloc[1] == pytest.approx(2**0.5)
    assert history.totals.sd["feed"] == pytest.approx(2**0.5)


def test_the_joint_fit_is_dense_least_squares_on_all_periods_with_shared_stocks_and_errors():
    count, rng = 6, np.random.default_rng(3)
    plant = dr.Flowsheet(unit="t")
    plant.add_tank("T")
    plant.add_stream("feed", target="T")
    plant.add_stream("out", source="T")
    noise, systematic = np.array([2.0, 3.0, 4.0]), np.array([1.5, 1.0, 5.0])
    for tag, sigma, own in zip(("feed", "out", "T.closing"), noise, systematic, strict=True):
        plant.add_meter(tag, sigma=sigma, systematic=own)
    true = rng.uniform(80, 120, (count, 3))
    true[:, 2] = 900 + (true[:, 0] - true[:, 1]).cumsum()
    readings = true + rng.normal(0, noise, true.shape) + [1, -1, 3]
    readings[3, 2] = np.nan
    history = solved(plant, pd.DataFrame(readings, columns=["feed", "out", "T.closing"]))

    balances = np.zeros((count - 1, count, 3))
    for k in range(1, count):
        balances[k - 1, k], balances[k - 1, k - 1, 2] = [1, -1, -1], 1
    basis, read = null_space(balances.reshape(count - 1, -1)), ~np.isnan(readings.ravel())
    design = np.hstack([basis, np.tile(np.eye(3), (count, 1))])[read]
    weights = np.tile(noise, count)[read] ** -2
    prior = np.diag(np.append(np.zeros(basis.shape[1]), systematic**-2))
    covariance = np.linalg.inv(design.T * weights @ design + prior)
    fitted = covariance @ (design.T * weights) @ readings.ravel()[read]
    values, spread = basis @ fitted[:-3], basis @ covariance[:-3, :-3] @ basis.T

    corrected, names = history.corrected(), ["feed", "out", "T.closing"]
    assert corrected.values[names].to_numpy().ravel() == pytest.approx(values)
    assert corrected.sds[names].to_numpy().ravel() == pytest.approx(spread.diagonal() ** 0.5)
    assert joined(corrected) and corrected.corrected() is corrected
    sums = np.tile(np.eye(3), count)[:2]
    totals = history.totals.loc[names[:2]]
    assert totals.value.tolist() == pytest.approx(sums @ values)
    assert totals.sd.tolist() == pytest.approx(np.diag(sums @ spread @ sums.T) ** 0.5)
    assert (totals.high_95 - totals.value).tolist() == pytest.approx(1.96 * totals.sd, 1e-4)
    found = history.calibration.loc[names]
    assert found.error.tolist() == pytest.approx(fitted[-3:], abs=1e-9)
    assert found.sd.tolist() == pytest.approx(covariance.diagonal()[-3:] ** 0.5)
    adjustments = corrected.adjustments[names] + found.error
    assert sum(r.objective for r in corrected) == pytest.approx(
        (adjustments**2 / noise**2).sum().sum()
    )


def test_calibration_errors_that_are_not_stated_are_no_faults_and_widen_the_totals():
    tests, faults, sds = [], 0, {}
    for seed in range(8):
        for kappa in (0, 1):
            rng = np.random.default_rng(seed)
            true = rng.uniform(60, 140, (40, 1))
            table = pd.DataFrame(true + rng.normal(0, 1, (40, 20)) + rng.normal(0, kappa, 20))
            history = solved(series([1] * 20), table.add_prefix("F"), "wls")
            total, faults = history.totals.loc["F0"], faults + len(history.persistent)
            tests.append((total.value - true.sum()) / total.sd)
            sds.setdefault(kappa, []).append(total.sd)
    assert faults == 0 and 0.5 < np.std(tests) < 1.5
    assert np.mean(sds[1]) == pytest.approx(np.sqrt((40 + 40**2) / 20), 0.2)
    assert np.mean(sds[0]) < 1.5 * np.sqrt(40 / 20)


def test_an_offset_far_outside_the_others_is_a_fault_and_leads_the_calibration_list():
    table = chain(periods=30, sigmas=(1,) * 12) + np.random.default_rng(1).normal(0, 1, 12)
    table["F4"] += 15
    history = solved(series([1] * 12), table)
    assert (
        places(history.persistent) == [("bias", "F4")] and history.persistent.probability[0] > 0.9
    )
    first = history.calibration.iloc[0]
    assert first.name == "F4" and first.lasting and first.error == pytest.approx(15, abs=2)
    assert first.percent == pytest.approx(100 * first.error / table.F0.median(), 0.05)


def test_false_alarm_sets_what_a_lasting_fault_must_save():
    table = chain(periods=60)
    table.loc[30:, "F2"] += 1.6
    found = [
        len(solved(series([1] * 6), table, false_alarm=rate).persistent) for rate in (0.01, 1e-12)
    ]
    assert found == [1, 0]


def test_a_gauge_that_is_wrong_for_some_days_is_one_fault_and_books_no_loss():
    history = solved(tank(18), {"level": [23241, 23235, 23934, 23943, 23942, 23240, 23246]})
    [row] = history.persistent.itertuples()
    assert (row.kind, row.where, row.first, row.last) == ("bias", ["level"], 2, 4)
    assert row.size == pytest.approx((23934 + 23943 + 23942) / 3 - 23240.5)
    corrected = history.corrected()
    assert corrected.values["T.closing"].tolist() == pytest.approx([23240.5] * 7)
    assert set(corrected.findings.kind) == {"bias"}


@pytest.mark.parametrize("jump", [0, 1800])
def test_a_frozen_gauge_leaves_the_flows_as_read_even_if_it_comes_back_offset(jump):
    table = pd.DataFrame({"feed": 1800.0, "out": [0.0, 0, 0, 4000, 0, 0, 0]})
    table["level"] = [3000, 4800, 4800, 4800, 4800, 8000 + jump, 9800 + jump]
    table.loc[0, ["feed", "out"]] = np.nan
    history = solved(tank(feed="0.5%", out="0.2% + 0.1"), table)
    first = history.persistent.iloc[0]
    assert (first.kind, first["where"], first["first"], first["last"]) == (
        "frozen",
        ["level"],
        2,
        4,
    )
    values, total = history.corrected().values, history.totals.loc["feed"]
    assert values[["feed", "out"]][1:].to_numpy() == pytest.approx(
        table[["feed", "out"]][1:], abs=0.01
    )
    assert values["T.closing"][2:5].tolist() == pytest.approx([6600, 4400, 6200])
    assert (total.value, total.periods, total.ambiguous) == (pytest.approx(10800), 6, bool(jump))


@pytest.mark.parametrize("length", [4, 90])
def test_a_frozen_flow_meter(length):
    table = chain(periods=120)
    table.loc[20 : 20 + length - 1, "F3"] = table.F3[19]
    [row] = solved(series([1] * 6), table, "wls").persistent.itertuples()
    assert (row.kind, row.where, row.first, row.last) == ("frozen", ["F3"], 20, 19 + length)


def test_a_receipt_with_no_ticket_is_a_gain_or_a_gauge_that_jumped():
    table = {"out": [np.nan, 0, 0, 0, 0, 0], "level": [5001, 4998, 5003, 5802, 5797, 5801]}
    history = solved(tank(out="0.2% + 0.1"), table)
    [row] = history.persistent.itertuples()
    assert (row.kind, row.where, row.first, row.last) == ("gain", ["T"], 3, 3)
    assert row.size == pytest.approx(799.3, abs=0.5)
    assert ("bias", 3, 5) in {(o["kind"], o["first"], o["last"]) for o in row.alternatives}
    assert joined(history.corrected()) and "no record" in " ".join(history[3].notes)


def test_a_stock_that_an_equation_gives_is_carried():
    plant = dr.Flowsheet(unit="t")
    plant.add_tank("T")
    plant.add_stream("out", source="T")
    plant.add_meter("out", sigma="0.2% + 0.1", trusted=True)
    for name, sigma in (("level", 2), ("rho", 0.3)):
        plant.add_variable(name)
        plant.add_meter(name, sigma=sigma)
    plant.add_equation("T.closing = level*rho/1000")
    table = {"out": [np.nan, 800, 800, 800], "level": [10000, 9000, 6000, 5000], "rho": [800] * 4}
    corrected = solved(plant, table).corrected()
    [row] = corrected.findings.itertuples()
    assert (row.period, row.kind, row.size) == (2, "leak", pytest.approx(1600)) and joined(
        corrected
    )


@pytest.mark.parametrize("late", [1, -3])
def test_a_clock_that_is_off_is_no_bias(late):
    flow = 200 + 100 * np.sin(np.arange(-5, 53) / 4)
    table = pd.DataFrame({"F0": flow[5:-5], "F1": flow[5 - late : -5 - late], "F2": flow[5:-5]})
    history = solved(series([2] * 3), table + np.random.default_rng(0).normal(0, 2, table.shape))
    [row] = history.persistent.itertuples()
    assert (row.kind, row.where, row.size) == ("clock", ["F1"], late)
    assert "F1 fits the others when shifted" in trend_sentences(history._run)[0]
    assert history.corrected().values.F1.to_numpy() == pytest.approx(flow[5:-5], abs=4.5)


def test_a_lasting_bias_must_leave_its_flow_within_bounds_and_twins_widen_the_totals():
    plant = dr.Flowsheet(unit="t")
    plant.add_unit("A")
    for name, ends, sigma in (
        ("small", (None, "A"), 0.1),
        ("feed", (None, "A"), 2),
        ("out", ("A",), 2),
    ):
        plant.add_stream(name, *ends, sigma=sigma)
    readings = np.random.default_rng(0).normal([1, 1000, 981], [0.1, 2, 2], (50, 3))
    history = solved(plant, pd.DataFrame(readings, columns=list(plant.streams)))
    [row] = history.persistent.itertuples()
    assert {*row.where, *(o["where"][0] for o in row.alternatives)} == {"feed", "out", "A"}
    totals = history.totals
    assert totals.value["small"] == pytest.approx(50, abs=2) and totals.ambiguous["feed"]
    assert totals.low_95["feed"] < 50 * 980 and totals.high_95["feed"] > 50 * 1000


def test_a_holdup_that_wanders_about_its_nominal_value_is_no_fault():
    plant, rng = dr.Flowsheet(), np.random.default_rng(0)
    plant.add_tank("sump")
    plant.add_stream("feed", target="sump", sigma=1)
    plant.add_stream("out", source="sump", sigma=1)
    plant.add_meter("sump.change", sigma=15, nominal=0)
    feed = rng.uniform(900, 1100, 100)
    table = pd.DataFrame({"feed": feed, "out": feed - rng.normal(0, 15, 100)})
    assert solved(plant, table + rng.normal(0, 1, table.shape)).persistent.empty


def test_flows_that_vary_tell_parallel_meters_apart():
    plant, rng = dr.Flowsheet(), np.random.default_rng(0)
    plant.add_unit("A")
    plant.add_unit("B")
    for name, ends in {"in": (None, "A"), "a": "AB", "b": "AB", "out": ("B", None)}.items():
        plant.add_stream(name, *ends, sigma="1%")
    a, b = rng.uniform(20, 110, (2, 120))
    table = pd.DataFrame({"in": a + b, "a": a, "b": b, "out": a + b}) * rng.normal(
        1, 0.01, (120, 4)
    )
    table.loc[30:89, "a"] *= 1.04
    [row] = solved(plant, table).persistent.itertuples()
    assert (row.where, row.shape, row.alternatives) == (["a"], "proportional", [])


def test_a_meter_that_is_off_by_a_changing_amount_is_one_fault_and_is_left_out():
    table = chain(periods=48)
    others = table.drop(columns="F2").mean(axis=1).sum()
    table["F2"] += 40 + 25 * np.sin(np.arange(48) / 2)
    history = solved(series([1] * 6), table, "wls")
    [row] = history.persistent.itertuples()
    assert (row.where, row.shape, row.first, row.last) == (["F2"], "varying", 0, 47)
    assert history.totals.value["F2"] == pytest.approx(others)


def test_a_meter_that_scatters_more_than_stated_counts_for_less_and_is_no_fault():
    table = chain(periods=200, sigmas=(1, 1, 4, 1, 1, 1))
    history = solved(series([1] * 6), table, "wls")
    assert history.persistent.empty and history.recurring.empty
    best = table @ np.array([16, 16, 1, 16, 16, 16]) / 81
    assert (history.corrected().values.F0 - best).std() < 0.15 < (history.values.F0 - best).std()


@pytest.mark.parametrize(("name", "tag"), [("exchanger-train", 2), ("bypass", 0)])
def test_a_nonlinear_plant_closes_in_every_corrected_period(name, tag):
    plant, readings = case(name)
    meters = dr.reconcile(plant, readings, "wls").meters
    for own in meters.index.difference(list(plant.meters)):
        plant.add_meter(own, sigma=meters.sigma[own])
    true, tag = meters.reading + meters.adjustment, meters.test.dropna().index[tag]
    errors = np.random.default_rng(0).standard_normal((24, len(meters))) * meters.sigma.to_numpy()
    table = true + pd.DataFrame(errors, columns=meters.index)
    table.loc[12:, tag] += 12 * meters.sigma[tag]
    history = solved(plant, table, "likelihood")
    [row] = history.persistent.itertuples()
    assert tag in {*row.where, *(o["where"][0] for o in row.alternatives)} and row.first == 12
    for result in history.corrected()[::11]:  # values that balance need no further adjustment
        booked = (result.meters.reading + result.meters.adjustment).to_dict()
        flows = {key: value for key, value in booked.items() if np.isfinite(value)}
        assert row.kind != "bias" or dr.reconcile(plant, flows, "wls").objective < 1e-6


def test_bounds_and_limits_hold_in_the_joint_fit():
    plant, rng = tank(0.5, feed=1), np.random.default_rng(0)
    plant.add_stream("out", source="T")
    plant.add_meter("out", sigma=1, limit=0.25)
    table = pd.DataFrame({"feed": rng.normal(0, 1, 30).clip(0), "out": 5.0 + rng.normal(0, 1, 30)})
    table["level"] = 500 - 5.0 * np.arange(30) + rng.normal(0, 0.5, 30)
    table["feed"] += 0.01
    corrected = solved(plant, table, "wls").corrected()
    assert corrected.values.feed.min() == 0 and joined(corrected)
    assert corrected.adjustments.out.abs().max() == pytest.approx(0.25)


def test_totals_of_rates_are_amounts_and_an_unsolved_period_is_not_left_out_in_silence():
    times = pd.date_range("2026-03-01", periods=4, freq="8h")
    plant, table = dr.Flowsheet(unit="t/h"), pd.DataFrame({"F0": 5.0, "F1": [5, 6, 5, 5]}, times)
    plant.add_unit("A")
    plant.add_stream("F0", target="A", sigma=0)
    plant.add_stream("F1", source="A", sigma=0)
    history = solved(plant, table, "wls")
    with pytest.warns(dr.DataWarning, match="leave out 1 of the periods"):
        total = history.totals.loc["F0"]
    assert (total.value, total.unit, total.periods) == (120, "t", 3)


def test_a_history_that_cannot_be_fitted_together_says_so(monkeypatch):
    monkeypatch.setattr("dr_pyomo.history.across._MOST_METERS", 5)
    history = solved(series([1] * 6), chain(periods=12), "wls")
    for wanted in (lambda: history.persistent, lambda: history.totals, history.corrected):
        with pytest.warns(dr.DataWarning, match="Split the plant"):
            wanted()
    assert "not looked for" in trend_sentences(history._run)[-1]


def test_a_period_that_is_solved_again_has_the_objective_of_its_new_findings():
    table = days()[1]
    table.loc[table.index[3], "LA"] += 80
    table.loc[table.index[3], "lift"] += 3
    history = solved(farm(), table)
    misfits = [
        ((r.meters.adjustment / r.meters.sigma).drop(r.findings["where"][0]) ** 2).sum()
        for r in history[3:5]
    ]
    assert history[3].objective - misfits[0] == pytest.approx(history[4].objective - misfits[1])


def test_a_workbook_leads_with_the_totals_and_the_calibration(tmp_path):
    history = solved(farm(), days(12, seed=1)[1])
    history.save(tmp_path / "a.xlsx")
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert book.sheetnames[:3] == ["Summary", "Totals", "Calibration"]
    totals = {row[0]: row[1] for row in list(book["Totals"].values)[1:]}
    assert totals == pytest.approx(history.totals.value.to_dict())


@settings(max_examples=4, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.integers(0, 1000), st.floats(-4, 4), st.permutations([*FLOWS, "LA", "LB"]))
def test_every_balance_closes_and_units_and_order_change_nothing(seed, power, order):
    table, factor = days(20, seed + 1)[1], 10**power
    table.loc[table.index[8:], "a"] += 15
    table.loc[table.index[5], "LB"] = np.nan
    other = dr.Flowsheet()
    other.add_tank("B")
    other.add_tank("A")
    other.add_unit("U")
    for tag in order:
        if tag in FLOWS:
            other.add_stream(tag, *FLOWS[tag], sigma=2 * factor)
        else:
            other.add_meter(tag, measures=f"{tag[1]}.closing", sigma=factor)
    one, two = solved(farm(), table, "wls"), solved(other, table[order] * factor, "wls")
    for key in ("value", "sd"):
        assert (two.totals[key] / factor).to_dict() == pytest.approx(
            one.totals[key].to_dict(), 1e-5
        )
    values = one.corrected().values
    assert (values.a - values.sale)[1:].tolist() == pytest.approx(
        values["A.closing"].diff()[1:].tolist()
    )
    assert values.feed.tolist() == pytest.approx((values.a + values.b).tolist())


def batches(seed, count=60):
    """A tank that is filled steadily and shipped from every fifth day, and one that is mostly idle.
    A gauge repeats its reading while its stock stands, and a shut stream reads exactly 0."""
    plant, rng, day = dr.Flowsheet(unit="t"), np.random.default_rng(seed), np.arange(count)
    plant.add_unit("U")
    plant.add_tank("T")
    plant.add_tank("idle")
    ends = {"feed": (None, "U"), "gas": ("U",), "run": "UT", "ship": ("T",), "move": ("T", "idle")}
    for name, both in ends.items():
        plant.add_stream(name, *both, sigma="0.5% + 0.5")
    truth = pd.DataFrame({"feed": rng.normal(1000, 50, count)})
    truth = truth.assign(
        gas=0.05 * truth.feed, run=0.95 * truth.feed, move=500.0 * (day % 25 == 20)
    )
    truth["ship"] = (day % 5 == 2) * rng.normal(4700, 300, count)
    table = truth + (truth > 0) * (0.005 * truth + 0.5) * rng.standard_normal(truth.shape)
    for name, change in {"T": truth.run - truth.ship - truth.move, "idle": truth.move}.items():
        plant.add_meter(f"L{name}", measures=f"{name}.closing", sigma=3)
        level = 20_000 + change.cumsum() + rng.normal(0, 3, count)
        table[f"L{name}"] = level.where((change != 0) | (day == 0)).ffill()
    return plant, table


def test_an_idle_gauges_repeats_count_as_one_reading_and_say_nothing_of_its_sigma():
    history = solved(*batches(0), "wls")
    assert history.persistent.empty and not history.sigmas.differs.any()
    assert history.corrected().sds["idle.closing"].iloc[30] > 1.5  # not 3/√25
    assert history.sigmas.stated["Lidle"] == pytest.approx(3)


def test_a_gauge_that_sticks_on_an_idle_tank_is_frozen_from_the_first_movement():
    plant, table = batches(1)
    table.loc[15:, "Lidle"] = table.Lidle[15]
    history = solved(plant, table)
    [row] = history.persistent.itertuples()
    assert (row.kind, row.where, row.first) == ("frozen", ["Lidle"], 20)
    assert history.totals.value["idle.change"] == pytest.approx(1000, abs=15)


def test_beside_tanks_a_step_is_one_fault_and_keeps_its_twin():
    plant, table = batches(2, 90)
    table.loc[30:, "gas"] += 15
    history = solved(plant, table, "wls")
    [row] = history.persistent.itertuples()
    assert {*row.where, *(other["where"][0] for other in row.alternatives)} >= {"gas", "feed", "U"}
    assert row.earliest <= 30 <= row.latest
    assert history.totals.ambiguous["gas"]


def test_a_meter_of_batches_has_a_lasting_fault_like_any_other():
    plant, table = batches(3)
    table.loc[20:, "ship"] *= 1.1
    history = solved(plant, table)
    assert places(history.persistent) == [("bias", "ship")] and history.recurring.empty
    assert history.calibration.percent["ship"] == pytest.approx(10, abs=1)


@pytest.mark.parametrize("tag", ["LT", "ship"])
def test_the_clock_of_a_gauge_or_of_a_meter_of_batches(tag):
    plant, table = batches(4)
    table[tag] = table[tag].shift()
    [row] = solved(plant, table, "wls").persistent.itertuples()
    assert (row.kind, row.where, row.size) == ("clock", [tag], 1)


@pytest.mark.parametrize("day", [6, 9, 11])
def test_one_loss_from_a_tank_that_fills_steadily_is_no_clock_error(day):
    rng = np.random.default_rng(day)
    table = pd.DataFrame({"feed": rng.normal(100, 1, 15), "level": 1000 + 100.0 * np.arange(15)})
    table["level"] += rng.normal(0, 4, 15) - 200 * (table.index >= day)
    history = solved(tank(feed=1), table, "wls")
    assert "clock" not in set(history.persistent.kind) and len(history.corrected().findings)
