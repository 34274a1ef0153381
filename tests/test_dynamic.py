"""Dynamic plants, as a user meets them."""

import gc
import io
import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import FLOWSHEETS, case, expected, found

import dr_pyomo as dr
from benchmarks.dynamic_plants import accused, stirred_tanks, tank_cascade
from dr_pyomo.report.screen import Screen
from dr_pyomo.report.windows import show_windows

TIMES = np.arange(30.0)
METHODS = ("moving-horizon", "invariant", "welsch")


def plant_of(equations, sigmas, time_unit=None, **variables):
    plant = dr.Flowsheet(time_unit=time_unit)
    for name, bounds in (dict.fromkeys(sigmas, {}) | variables).items():
        plant.add_variable(name, **bounds)
    for equation in equations:
        plant.add_equation(equation)
    for tag, sigma in sigmas.items():
        plant.add_meter(tag, sigma=sigma)
    return plant


def one_window(plant, table, method=None, **options):
    table = pd.DataFrame(table if "time" in table else {"time": TIMES, **table})
    options |= {"iterations": 60} if method == "invariant" else {}
    (result,) = dr.reconcile_history(plant, table, method, window=len(table), **options)
    json.dumps(result.to_dict(), allow_nan=False)
    return result


def noise(sigma, seed=0):
    return sigma * np.random.default_rng(seed).normal(size=len(TIMES))


@pytest.fixture(scope="module")
def shipped():
    plant, readings = case("stirred-tanks")
    return plant, readings.reset_index(), dr.reconcile_history(plant, readings[30:115])


def test_the_default_finds_both_biases_of_the_shipped_case(shipped):
    truth, history = stirred_tanks(), shipped[2]
    assert [result.time for result in history] == list(range(89, 115))
    for result in history:
        assert (result.method, result.status) == ("moving-horizon", "optimal")
        assert accused(result) == set(expected("stirred-tanks")["biased"])
        for finding in result.findings.itertuples():
            assert abs(finding.size - 5 * truth.sigma(finding.where[0])) < 3 * finding.sd
        assert np.abs(truth.errors(result)).max() < 0.4
        start = truth.values.loc[result.time - 59]
        assert result.variables.start[:4].to_numpy() == pytest.approx(start[:4], abs=2.5e-3)


def test_the_outliers_are_those_put_in(shipped):
    (_, readings, history), truth = shipped, stirred_tanks()
    errors = (readings.cB1 - truth.values.cB1)[55:115] / truth.sigma("cB1")
    flagged = set(history[-1].details["outliers"]["cB1"])
    assert set(errors.index[errors > 3.5]) <= flagged <= set(errors.index[errors.abs() > 2.5])
    assert history[3].time == 92 and history[3].meters.outlier["cB1"]


def test_hampel_alone_misses_the_bias_on_cb2(shipped):
    result = one_window(shipped[0], shipped[1][60:100], "hampel")
    errors = stirred_tanks().errors(result)
    assert "cB2" not in accused(result) and errors[3] > 1.5 and abs(errors[0]) < 0.5


@pytest.mark.parametrize("outlier", [5, -7])
def test_invariant_finds_both_biases_with_no_sigmas(outlier, tmp_path):
    truth, text = stirred_tanks(), (FLOWSHEETS / "stirred-tanks" / "plant.yaml").read_text()
    for tag in ("cA1", "cB1", "cA2", "cB2"):
        text = text.replace(f"{{sigma: {truth.sigma(tag)}}}", "{}")
    (tmp_path / "plant.yaml").write_text(text)
    plant, table = dr.load(tmp_path)[0], truth.readings(1, {"cA1": 5, "cB2": 5}, outlier)[50:110]
    (result,) = dr.reconcile_history(plant, table, "invariant", max_biases=2)
    assert plant.meters["cA1"].sigma is None
    assert accused(result) == {"cA1", "cB2"}
    assert np.abs(truth.errors(result)).max() < 0.6
    assert result.meters.sigma["cA1"] == pytest.approx(truth.sigma("cA1"), rel=0.5)


def test_a_bias_is_followed_as_it_begins_and_ends():
    truth = stirred_tanks()
    table = truth.readings(2, {"cB1": -5.0 * np.isin(np.arange(200), range(70, 90))}, -7)[20:105]
    named = {}
    for result in dr.reconcile_history(truth.plant, table, window=45):
        named[result.time] = accused(result)
        assert np.abs(truth.errors(result)).max() < 0.7
    assert all(named[time] == {"cB1"} for time in range(77, 90))
    assert not any(named[time] for time in [*range(64, 70), *range(96, 105)])
    (bias,) = result.details["biases"]
    assert abs(bias["from"] - 70) <= 1 and abs(bias["until"] - 90) <= 1


def test_the_tank_cascade_with_its_dates_gaps_and_unmetered_stream():
    (plant, readings), truth = case("tank-cascade"), tank_cascade()
    early, late = (one_window(plant, readings.reset_index()[k : k + 60]) for k in (20, 175))
    assert found(early) == {("bias", "LI-2"): pytest.approx(0.1, abs=0.02)}
    assert found(late) == {("bias", "FI-1"): pytest.approx(-2.5, abs=0.3)}
    for result in (early, late):
        v, true = result.variables.value, truth.values.loc[result.time]
        assert ((v[true.index] - true).abs() <= 4 * result.variables.sd[true.index]).all()
        assert v["feed"] + v["recycle"] - v["link"] == pytest.approx(v["upper.change"])
        assert v["outlet"] == pytest.approx(v["product"] + v["recycle"])


@pytest.mark.parametrize(("method", "tolerance"), [("wls", 1e-4), ("moving-horizon", 5e-3)])
def test_a_linear_plant_has_the_closed_form_values_and_sds(method, tolerance):
    times = np.cumsum(np.random.default_rng(1).uniform(0.1, 1, 30))
    decay = np.exp(-(times - times[0]) / 8)
    readings = 10 * decay + noise(0.07)
    readings[[3, 4, 29]] = np.nan
    read = ~np.isnan(readings)
    start = decay[read] @ readings[read] / (decay[read] @ decay[read])
    result = one_window(
        plant_of(["8*der(x) = -x"], {"x": 0.1}), {"time": times, "x": readings}, method
    )
    x = result.variables.loc["x"]
    assert (x.start, x.value) == pytest.approx((start, start * decay[-1]), abs=tolerance)
    assert x.sd == pytest.approx(0.1 * decay[-1] / np.linalg.norm(decay[read]), rel=1e-3)
    statistic = np.sum((readings - start * decay)[read] ** 2) / 0.01
    assert result.global_test[:2] == pytest.approx((statistic, 26), rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_unmeasured_states_are_estimated_or_called_unobservable(method):
    equations, box = ["der(x) = -k*x", "der(k) = 0", "der(total) = x"], {"min": 0, "max": 90}
    plant = plant_of(equations, {"x": 0.02}, k={"min": 0, "max": 1}, total=box)
    variables = one_window(plant, {"x": 5 * np.exp(-0.1 * TIMES) + noise(0.02)}, method).variables
    assert variables.value["k"] == pytest.approx(0.1, abs=0.002)
    assert list(variables["class"]) == ["redundant", "observable", "unobservable"]
    assert variables.loc["total", ["value", "sd", "start"]].isna().all()


def test_sets_that_fit_equally_well_are_listed_and_a_jump_decides():
    plant = plant_of(["der(m) = a - b"], {"m": 0.3, "a": 0.2, "b": 0.2})
    table = {"m": 50 + noise(0.3), "a": 10 + noise(0.2, 1), "b": 10 + noise(0.2, 2)}
    result = one_window(plant, table | {"a": table["a"] + 1})
    (other,) = result.findings.alternatives[0]
    assert (other["where"], other["equivalent"]) == (["b"], True)
    assert result.variables.ambiguous["a"] and "bias of m" in result.notes[0]
    assert accused(one_window(plant, table | {"b": table["b"] + (TIMES >= 15)})) == {"b"}
    assert accused(one_window(plant, table | {"a": table["a"] + 1}, trusted="a")) == {"b"}
    assert not accused(one_window(plant, table | {"a": table["a"] + 1}, max_biases=0))


def test_a_short_dose_that_the_level_confirms_is_kept():
    plant = plant_of(["der(m) = a - b"], {"m": 0.3, "a": 0.2, "b": 0})
    dose = 8.0 * (np.abs(TIMES - 15) < 1.5)
    table = {"m": np.cumsum(dose) - dose + noise(0.3), "a": 10 + dose + noise(0.2, 1), "b": 10}
    result = one_window(plant, table)
    assert not accused(result) and result.variables.value["m"] == pytest.approx(24, abs=0.7)


def test_bounds_hold_along_the_whole_window_or_it_is_infeasible():
    table = {"x": TIMES + noise(0.1)}
    result = one_window(plant_of(["der(x) = 1", "x <= 28.9"], {"x": 0.1}), table)
    assert result.variables.value["x"] == pytest.approx(28.9, abs=1e-3)
    plant = plant_of(["der(x) = 1"], {"x": 0.1}, x={"min": 0, "max": 10})
    assert one_window(plant, table).status == "infeasible"


def test_a_tank_may_drain_until_it_is_empty():
    plant = plant_of(["der(h) = -0.2*sqrt(h)"], {"h": 0.02}, h={"min": 0})
    h = one_window(plant, {"h": np.maximum(2 - TIMES / 10, 0) ** 2 + noise(0.02)}).variables.loc[
        "h"
    ]
    assert (h.start, h.value) == pytest.approx((4, 0), abs=0.03)


@settings(max_examples=6)
@given(st.integers(-6, 6), st.integers(-3, 3), st.integers(0, 99))
def test_units_of_value_and_time_change_nothing(power, pace, seed):
    def solved(size, tick):
        equations = [f"{tick!r}*der(a) = -a**2/{size * 50!r}", f"{tick!r}*der(b) = (a - b)/2"]
        a = 1 / (0.2 + TIMES / 50)
        table = {"a": size * (a + noise(0.1, seed)), "b": size * (1.05 * a + 1 + noise(0.1))}
        plant = plant_of(equations, {"a": 0.1 * size, "b": 0.1 * size})
        result = one_window(plant, table | {"time": TIMES * tick})
        return accused(result), result.variables[["value", "sd"]].to_numpy() / size

    (first, values), (second, others) = solved(1.0, 1.0), solved(10.0**power, 10.0**pace)
    assert first == second >= {"b"} and others == pytest.approx(values, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("level", "reading"), [(5, 5), (0, 0), (5, 6)])
def test_a_constant_signal(method, level, reading):
    plant = plant_of([f"der(x) = {level} - x"], {"x": 0.1})
    result = one_window(plant, {"x": np.full(30, reading)}, method)
    assert result.variables.value["x"] == pytest.approx(level, abs=1e-6)
    assert list(result.findings["size"]) == pytest.approx([1] * (reading - level), abs=1e-3)
    assert any("frozen" in note for note in result.notes)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rate", ["x**2 + 1", "50*x"])
def test_a_diverging_integration_fails_and_says_so(method, rate):
    result = one_window(plant_of([f"der(x) = {rate}"], {"x": 0.1}), {"x": 1 + noise(0.1)}, method)
    assert (result.status, result.time) == ("failed", 29) and "diverges: x" in result.message


def test_equations_that_do_not_describe_the_readings_give_no_values():
    result = one_window(plant_of(["der(x) = 1"], {"x": 0.1}), {"x": 40 * np.sin(TIMES)})
    assert not result.solved and "half of the readings" in result.message


def test_times_out_of_order_are_sorted_and_a_short_history_is_one_window(shipped):
    plant, table = shipped[0], shipped[1][:40]
    with pytest.warns(dr.DataWarning) as caught:
        (result,) = dr.reconcile_history(plant, table.sample(frac=1, random_state=0))
    assert result.to_dict() == one_window(plant, table).to_dict()
    assert any("40 samples, fewer than the window of 60" in str(w.message) for w in caught)


def test_dates_are_taken_in_the_time_unit_across_a_change_of_the_clocks():
    times = pd.date_range("2025-03-30 00:00", periods=30, freq="10min", tz="Europe/Lisbon")
    table = {"time": times, "x": 10 * TIMES}
    result = one_window(plant_of(["der(x) = 60"], {"x": 0.1}, "hours"), table)
    assert result.global_test.statistic < 1e-6 and not result.details["biases"]
    with pytest.raises(dr.InputError, match="Set time_unit"):
        one_window(plant_of(["der(x) = 60"], {"x": 0.1}), table)


@pytest.mark.parametrize(
    ("equations", "sigmas", "method", "message"),
    [
        (["der(a) = -a", "der(b) = a", "a + b = 1"], (1, 1), None, 'satisfy equation "a \\+ b'),
        (["der(a) + der(b) = 1"], (1, 1), None, "do not determine der"),
        (["der(a*b) = 1"], (1, 1), None, "der\\(\\) of an expression"),
        (["der(a) = b"], (0, 1), None, "a is read exactly"),
        (["der(a) = b"], (None, 1), None, "no sigma for a"),
        (["der(a) = b"], (1, 1), "sv", "is for steady plants"),
        (["a = b"], (1, 1), "invariant", "is for dynamic plants"),
    ],
)
def test_what_cannot_work_is_refused(equations, sigmas, method, message):
    with pytest.raises(dr.InputError, match=message):
        plant = plant_of(equations, dict(zip("ab", sigmas, strict=True)))
        one_window(plant, {"a": TIMES, "b": TIMES}, method)


@pytest.mark.parametrize("call", [dr.reconcile, dr.build_model, dr.run_study])
def test_the_steady_functions_refuse_a_dynamic_plant(shipped, call):
    with pytest.raises(dr.InputError, match="is dynamic"):
        call(shipped[0], shipped[1].iloc[0].drop("time").to_dict())


def test_the_online_object_agrees_with_the_history(shipped):
    plant, table, history = shipped
    online = dr.OnlineReconciler(plant)
    for time, sample in table[30:95].set_index("time").iterrows():
        repeated = time not in (30, 75)  # an input is held until it is read again
        result = online.update(time, sample.drop("T1") if repeated else sample)
        assert result.solved
    assert result.variables.value.to_numpy() == pytest.approx(history[5].variables.value, rel=1e-4)
    for time, sample, message in [(94, {}, "does not come after"), (95, {"cA1": "x"}, "cA1")]:
        with pytest.raises(dr.InputError, match=message):
            online.update(time, sample)
    assert online.update(95, {"cA1": None}).details["window"] == {"start": 36, "samples": 60}


def test_the_online_object_keeps_a_constant_memory():
    online = dr.OnlineReconciler(plant_of(["der(x) = 5 - x"], {"x": 0.1}), window=5)
    sizes = []
    tracemalloc.start()
    for time in range(80):
        online.update(time, {"x": 5 + np.sin(time) / 10})
        if time in (39, 79):
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 20_000


def test_the_figure_has_every_reading_and_marks_the_biased_meters(shipped):
    panels = {panel.get_ylabel(): panel for panel in shipped[2].plot().axes}
    assert [name for name, panel in panels.items() if panel.patches] == ["cA1", "cB2"]
    lines = {line.get_label(): line.get_xdata() for line in panels["cB1"].lines}
    assert sorted([*lines["reading"], *lines["outlier"]]) == list(range(30, 115))
    assert shipped[2].plot(["r1"])._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(dr.InputError, match='Did you mean "cA1"'):
        shipped[2].plot(["ca1"])


def test_a_window_too_short_to_show_a_pair_of_biases_says_so():
    truth = stirred_tanks()
    table = truth.readings(0, {"cB1": 5, "cB2": 5})
    assert "cB1 with cB2" in " ".join(one_window(truth.plant, table[:30]).notes)
    result = one_window(truth.plant, table[:60])
    assert accused(result) == {"cB1", "cB2"} and not result.notes


def test_a_meter_that_does_not_fit_fails_the_global_test():
    plant = plant_of(["der(x) = 5 - x", "der(y) = 5 - y"], {"x": 0.1, "y": 0.1})
    result = one_window(
        plant, {"x": 5 + noise(0.1), "y": 5 + 2 * (TIMES > 16) + noise(0.1)}, "welsch"
    )
    assert not result.global_test.passed and "Many readings of y" in result.notes[0]


def test_accusing_most_meters_casts_doubt_on_the_equations():
    plant = plant_of([f"der({x}) = 4 - {x}" for x in "abc"], dict.fromkeys("abc", 0.1))
    result = one_window(plant, dict.fromkeys("abc", 5 + noise(0.1)))
    assert len(accused(result)) == 3 and "time unit" in result.notes[0]


def test_the_terminal_shows_the_last_values_and_the_outliers(shipped):
    text = io.StringIO()
    show_windows(Screen(text), shipped[2]._run)
    assert "Values at the last sample solved" in text.getvalue()
    assert "Outliers, left out: cA1" in text.getvalue() and "redundant" in text.getvalue()
