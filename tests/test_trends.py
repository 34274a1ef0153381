"""Simulated histories, against the truth that was planted in them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from support import case, rescaled, series

import dr_pyomo as dr
from dr_pyomo.history.steady import steady_periods
from dr_pyomo.report.trends import trend_sentences

TIME = np.arange(300)


def chain(seed=0, periods=300, sigmas=(1,) * 6):
    """Meters in series, on a flow that varies far more than their noise."""
    rng = np.random.default_rng(seed)
    values = rng.uniform(60, 140, (periods, 1)) + rng.normal(0, sigmas, (periods, len(sigmas)))
    return pd.DataFrame(values, columns=[f"F{k}" for k in range(len(sigmas))])


def solved(table, method="wls", plant=None):
    return dr.reconcile_history(plant or series([1] * table.shape[1]), table, method, workers=1)


def spoilt(table, seed=0):
    """With a gross error in one period of eight, and a gap in another."""
    rng, values = np.random.default_rng(seed), table.to_numpy().copy()
    for change in (25, np.nan):
        rows = np.flatnonzero(rng.random(len(table)) < 1 / 8)
        values[rows, rng.integers(table.shape[1], size=len(rows))] += change
    return pd.DataFrame(values, columns=table.columns)


def places(frame):
    return [(row.kind, *row.where) for row in frame.itertuples()]


@pytest.mark.parametrize("noise", [1, 3])
def test_healthy_histories_raise_no_alarm_even_with_gross_errors_or_wrong_sigmas(noise):
    tables = (spoilt(chain(seed, 60, (noise,) * 6), seed) for seed in range(15))
    assert sum(not solved(table).persistent.empty for table in tables) <= 1


def test_errors_that_linger_raise_no_alarm():
    def lingering(seed):
        errors = np.random.default_rng(seed).normal(0, 0.7, (200, 6))
        return pd.DataFrame(100 + lfilter([1], [1, -0.7], errors, axis=0)).add_prefix("F")

    assert sum(not solved(lingering(seed)).persistent.empty for seed in range(12)) <= 1


def test_a_bias_too_small_for_any_period_has_its_closed_form_size_and_sd():
    table, plant = chain(), series([None] * 6)
    for tag in table:
        plant.add_meter(tag, sigma=1, systematic=0)
    table["F2"] += 0.6
    history = solved(table, "likelihood", plant)
    assert len(history.findings) < 10
    [row] = history.persistent.itertuples()
    assert (row.where, row.first, row.last, row.until) == (["F2"], 0, 299, None)
    assert row.size == pytest.approx(
        (table.F2 - table.drop(columns="F2").mean(axis=1)).mean(), abs=0.03
    )
    assert row.sd == pytest.approx(np.sqrt(1.2 / 300), 0.1)


def test_neighbours_are_chosen_jointly_with_their_starts_and_ends():
    table = spoilt(chain(1))
    table["F1"] += 40.0 * (TIME >= 50)
    table["F2"] -= 1.2 * (TIME >= 120)
    table["F3"] += 4.0 * (TIME >= 180) * (TIME < 250)
    found = solved(table).persistent
    assert places(found) == [("bias", "F1"), ("bias", "F2"), ("bias", "F3")]
    assert (np.abs(found["size"] - [40, -1.2, 4]) < 3 * found.sd).all()
    assert (found.earliest <= [50, 120, 180]).all() and (found.latest >= [50, 120, 180]).all()
    assert found["last"].tolist() == pytest.approx([299, 299, 249], abs=2)


@pytest.mark.parametrize("end", [6, 80])
def test_a_drift(end):
    table = spoilt(chain())
    table["F3"] += end * np.maximum(TIME - 100, 0) / 199
    [row] = solved(table).persistent.itertuples()
    assert (row.where, row.shape) == (["F3"], "drift")
    assert abs(row.size - end) < 3 * row.sd and row.earliest - 1 <= 101 <= row.latest + 1


def test_a_large_step_in_the_last_few_periods_is_dated_exactly():
    table = chain(periods=14)
    table.loc[10:, "F2"] -= 17
    [row] = solved(table).persistent.itertuples()
    assert (row.where, row.first, row.earliest, row.latest) == (["F2"], 10, 10, 10)


def test_a_proportional_bias_and_a_bias_that_steps_twice():
    table = chain()
    table["F1"] *= 1.2
    table["F4"] += 20 + 30.0 * (TIME >= 130)
    found = solved(table, "likelihood").persistent.sort_values(["shape", "first"])
    assert found["shape"].tolist() == ["constant", "constant", "proportional"]
    assert found["size"].tolist()[:2] == pytest.approx([20, 50], abs=0.4)
    assert found.percent.iloc[2] == pytest.approx(20, abs=0.3)


def test_a_small_leak_is_not_laid_on_the_meters_and_twins_are_listed():
    table = chain()
    table[["F3", "F4", "F5"]] -= 0.5
    assert places(solved(table).persistent) == [("leak", "N3")]
    pair = chain(sigmas=(1, 1))
    pair["F0"] += 20
    [row] = solved(pair).persistent.itertuples()
    twins = {(other["kind"], *other["where"]) for other in row.alternatives if other["equivalent"]}
    assert twins | {(row.kind, *row.where)} == {("bias", "F0"), ("bias", "F1"), ("leak", "N1")}


def test_percent_sigmas_do_not_pass_for_a_bias():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(100 + rng.normal(0, [1, 1, 10, 1], (1500, 4))).add_prefix("F")
    assert solved(table, plant=series(["1%", "1%", "10%", "1%"])).persistent.empty


def test_a_movement_that_keeps_going_missing_hides_neither_a_small_bias_nor_the_sigmas():
    plant, readings = case("refinery")
    meters, rng = dr.reconcile(plant, readings, "likelihood").meters, np.random.default_rng(0)
    throughput = rng.integers(70, 131, (150, 1)) / 100
    values = (meters.reading + meters.adjustment).to_numpy() * throughput
    table = pd.DataFrame(rng.normal(values, meters.sigma), columns=meters.index)
    table["F16"] += 12
    history = solved(table, "likelihood", plant)
    [row] = history.recurring.itertuples()
    assert (row.kind, row.where, row.periods) == ("movement", ["T5", "J"], 150)
    assert row.total == pytest.approx(3630 * throughput.sum(), 0.01)
    assert places(history.persistent) == [("bias", "F16")]
    assert not history.sigmas.differs.any()
    assert any("150 of 150 periods" in line for line in trend_sentences(history._run))
    assert places(solved(table, "wls", plant).recurring) == [("movement", "T5", "J")]


def test_a_weekly_leak_recurs_and_does_not_persist():
    table = chain()
    table.loc[::7, ["F3", "F4", "F5"]] -= 15
    history = solved(table, "likelihood")
    assert places(history.recurring) == [("leak", "N3")] and history.recurring.periods[0] == 43
    assert history.persistent.empty


def test_sigmas_come_from_the_balances_and_not_from_the_process():
    true = np.array([1, 1, 4, 1, 0.5, 1])
    table = spoilt(chain(periods=1200, sigmas=true))
    table["F0"] += 6
    sigmas = solved(table).sigmas
    assert sigmas.estimate.tolist() == pytest.approx(true, rel=0.15)
    assert sigmas.differs.tolist() == (true != 1).tolist()


def test_a_shutdown_does_not_flatter_the_sigmas():
    table = chain()
    table[100:200] = 0
    assert solved(table).sigmas.estimate.tolist() == pytest.approx([1] * 6, rel=0.2)


def test_two_meters_alone_cannot_show_their_own_sigmas():
    sigmas = solved(chain(sigmas=(1, 3))).sigmas
    assert sigmas.estimate.isna().all() and sigmas.confused_with.tolist() == [("F1",), ("F0",)]


def test_a_gauge_with_an_offset_is_harmless():
    plant, rng = dr.Flowsheet(), np.random.default_rng(0)
    plant.add_tank("T")
    plant.add_stream("feed", target="T", sigma=1)
    plant.add_stream("draw", source="T", sigma=1)
    plant.add_meter("level", measures="T.closing", sigma=3)
    table = pd.DataFrame(rng.uniform(40, 60, (300, 2)), columns=["feed", "draw"])
    table["level"] = 1000 + (table.feed - table.draw).cumsum() + 50
    history = solved(table + rng.normal(0, [1, 1, 3], table.shape), plant=plant)
    assert history.persistent.empty and history.sigmas.index.tolist() == ["feed", "draw", "level"]


def test_steady_periods_leave_out_a_step_and_a_ramp_but_not_a_spike():
    level = 100 + 15.0 * (TIME >= 60) + 2 * np.clip(TIME - 150, 0, 50)
    table = pd.DataFrame(np.random.default_rng(0).normal(level, 1, (3, 300)).T).add_prefix("F")
    table.loc[100, "F1"] += 50
    history = solved(table)
    steady = history.steady().to_numpy()
    assert not steady[57:63].any() and not steady[152:199].any()
    assert steady[np.r_[:55, 65:145, 205:300]].mean() > 0.95 and steady[100]
    with pytest.raises(dr.InputError, match='Did you mean "F1"'):
        history.steady(["f1"])


def test_a_short_steady_history_is_steady_even_if_it_scatters_more_than_its_sigmas():
    readings = np.random.default_rng(0).normal(0, 5, (40, 30, 6))
    assert np.mean([steady_periods(each, np.ones((30, 6)), 9, 0.01) for each in readings]) > 0.97


def test_unsteadiness_is_mentioned_only_if_the_balances_show_trouble():
    flow = 100 + 20 * np.sin(TIME[:100] / 4)
    table = pd.DataFrame(np.random.default_rng(0).normal(flow, 1, (3, 100)).T).add_prefix("F")
    held_up = table.assign(F2=table.F2 - np.gradient(flow))
    for readings, mentioned in ((table, False), (held_up, True)):
        history = solved(readings)
        assert history.steady().mean() < 0.5
        assert any("not steady" in line for line in trend_sentences(history._run)) == mentioned


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.floats(-6, 6), st.permutations([f"F{k}" for k in range(6)]))
def test_units_and_order_change_nothing(power, order):
    table, factor = spoilt(chain(periods=80)), 10**power
    table["F2"] += 2.0 * (TIME[:80] >= 30)
    one = solved(table)
    other = solved(table[order] * factor, plant=rescaled(series([1] * 6), factor, order))
    assert places(other.persistent) == places(one.persistent) == [("bias", "F2")]
    assert other.persistent["size"][0] / factor == pytest.approx(one.persistent["size"][0])
    assert (other.sigmas.estimate / factor).to_dict() == pytest.approx(
        one.sigmas.estimate.to_dict(), 1e-3
    )
