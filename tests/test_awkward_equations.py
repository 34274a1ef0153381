"""Log-means, corners, tables and roots: where an equation has no value or no slope."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import dr_pyomo as dr
from dr_pyomo.plant.functions import FLOATS, FUNCTIONS

WRITTEN_OUT = "((h1.T - c2.T) - (h2.T - c1.T))/log((h1.T - c2.T)/(h2.T - c1.T))"
CALLED = "lmtd(h1.T - c2.T, h2.T - c1.T)"
EQUAL_ENDS, SLIGHT_CROSS = (10, 10, 90.3, 50.1, 30.2, 70.4), (10, 20, 90, 29.8, 30.1, 60)


def exchanger(unit="kg/s", cp=4.19):
    plant = dr.Flowsheet(unit=unit)
    plant.add_exchanger("E", hot=["h1", "h2"], cold=["c1", "c2"])
    for side in "hc":
        plant.add_stream(f"{side}1", target="E", cp=cp, sigma="1%")
        plant.add_stream(f"{side}2", source="E", cp=cp)
    for stream in list(plant.streams):
        plant.add_meter(f"{stream}.T", sigma=0.5)
    return plant


def solved(plant, values):
    return dr.reconcile(plant, dict(zip(plant.meters, values, strict=True)))


def with_ua(mean, values):
    plant = exchanger()
    plant.add_definition("mean", mean)
    plant.add_definition("UA", "E.duty/mean")
    return solved(plant, values)


@given(st.floats(0.01, 500), st.floats(-12, 1))
def test_lmtd_is_exact_however_close_its_arguments(a, exponent):
    excess = 10**exponent
    wanted = a * excess / math.log1p(excess)
    assert FUNCTIONS["lmtd"](FLOATS, a, a * (1 + excess)) == approx(wanted, rel=1e-13)


def test_equal_ends():
    result = with_ua(CALLED, EQUAL_ENDS)
    assert result.variables.value[["mean", "UA"]].tolist() == approx([19.9, 84.64], abs=0.005)
    mean = result.covariance(["h1.T", "h2.T", "c1.T", "c2.T"]) @ [0.5, 0.5, -0.5, -0.5]
    assert result.variables.sd["mean"] ** 2 == approx(mean @ [0.5, 0.5, -0.5, -0.5])
    assert not result.notes


@pytest.mark.parametrize(
    ("mean", "values", "reason"),
    [
        (WRITTEN_OUT, EQUAL_ENDS, "a divisor is zero"),
        (WRITTEN_OUT, SLIGHT_CROSS, "the logarithm has a negative argument"),
        (CALLED, SLIGHT_CROSS, "the temperatures cross"),
    ],
)
def test_a_definition_with_no_value_says_why(mean, values, reason):
    result = with_ua(mean, values)
    assert result.variables.loc["UA", ["value", "sd", "low_95"]].isna().all()
    assert any(note.startswith("UA has no value") and reason in note for note in result.notes)


def test_crossed_temperatures_get_a_note():
    (note,) = solved(exchanger(), (10, 10, 90, 20, 30, 100)).notes
    assert "cross: c2.T is 10 above h1.T and h2.T is 10 below c1.T" in note
    assert "within the noise" in solved(exchanger(), SLIGHT_CROSS).notes[0]
    assert not solved(exchanger(), (10, 10, 90, 40, 30, 80)).notes  # counterflow can do this


def test_an_equation_with_no_value_at_the_readings_says_why():
    plant = exchanger()
    plant.add_variable("UA")
    plant.add_equation(f"E.duty = UA*{WRITTEN_OUT}")
    readings = dict(zip(plant.meters, SLIGHT_CROSS, strict=True))
    result = dr.reconcile(plant, readings, "wls", max_iterations=50)
    assert "at the readings, where the logarithm has a negative argument" in result.message


def test_a_duty_meter_is_converted_only_where_the_unit_of_heat_is_known():
    def duty(plant, unit, reading):
        plant.add_meter("J", measures="E.duty", unit=unit, sigma="0.5%")
        result = solved(plant, (10, 20, 90, 50, 30, 50, reading))
        assert result.findings.empty
        return result.variables.value["E.duty"]

    assert duty(exchanger(), "MW", 1.676) == approx(1676)
    for plant, unit, reading in [
        (exchanger(cp=4190), "W", 1676e3),
        (exchanger(cp=1), "kcal/s", 400),
    ]:
        with pytest.warns(dr.DataWarning, match="Declare E.duty under variables"):
            assert duty(plant, unit, reading) == approx(reading)
    plant = exchanger("t/h")
    plant.add_variable("E.duty", unit="MJ/h")
    assert duty(plant, "kW", 1676 / 3.6) == approx(1676)


def related(equation, readings, method="wls", **tables):
    plant = dr.Flowsheet()
    for name in readings:
        plant.add_variable(name)
    for name, points in tables.items():
        plant.add_table(name, points)
    plant.add_equation(equation)
    return dr.reconcile(plant, readings, method)


def test_a_lying_cylinder():
    area = "y = 0.5*(10000*acos(1 - x/100) - (100 - x)*sqrt(200*x - x**2))"
    assert related(area, {"x": (50, 0), "y": (0, 1e6)}).variables.value["y"] == approx(3070.924)


POINTS = [(0, 0), (1, 1), (2, 5), (4, 5.5)]
CORNERS = {
    "max(0, 3*x - 3)": lambda x: np.maximum(0, 3 * x - 3),
    "min(x, 1, 3 - x)": lambda x: np.minimum(np.minimum(x, 1), 3 - x),
    "abs(x - 1)": lambda x: np.abs(x - 1),
    "lookup(t, x)": lambda x: np.interp(x, *np.transpose([(-9, -9), *POINTS])),
}


@pytest.mark.parametrize(
    ("formula", "x", "y"),
    [
        ("max(0, 3*x - 3)", 1.1, -0.2),
        ("max(0, 3*x - 3)", 2, 3.2),
        ("min(x, 1, 3 - x)", 0.9, 1.3),
        ("abs(x - 1)", 1.05, -0.3),
        ("lookup(t, x)", 1.9, 5.2),
        ("lookup(t, x)", 1.3, 2),
    ],
)
@pytest.mark.parametrize("method", ["wls", "likelihood"])
def test_the_best_fit_may_lie_on_a_corner(formula, x, y, method):
    grid = np.linspace(-1, 4, 500_001)
    chi2 = ((grid - x) / 0.2) ** 2 + ((CORNERS[formula](grid) - y) / 0.2) ** 2
    result = related(f"y = {formula}", {"x": (x, 0.2), "y": (y, 0.2)}, method, t=POINTS)
    assert result.variables.value["x"] == approx(grid[chi2.argmin()], abs=1e-4)


@settings(max_examples=10)
@given(st.lists(st.integers(-50, 50), min_size=2, max_size=8, unique=True), st.floats(0, 1))
def test_a_table_is_a_line_between_its_points(ys, share):
    xs, plant = sorted(ys), dr.Flowsheet()
    plant.add_variable("x")
    plant.add_table("y", list(zip(xs, ys, strict=True))[:: 1 if share < 0.5 else -1])
    plant.add_definition("y", "lookup(y, x)")
    x = xs[0] + share * (xs[-1] - xs[0])
    result = dr.reconcile(plant, {"x": (x, 1)})
    assert result.variables.value["y"] == approx(np.interp(x, xs, ys), abs=1e-9)
    assert not result.notes
    assert "outside the range of the table y" in dr.reconcile(plant, {"x": (51, 1)}).notes[0]


def test_a_bad_table_is_refused():
    with pytest.raises(dr.InputError, match="Give each x once, in order"):
        dr.Flowsheet().add_table("t", [(0, 0), (2, 1), (1, 2), (3, 3)])
    with pytest.raises(dr.InputError, match='"strap", which is not a table. Did you mean "straps"'):
        related("y = lookup(strap, x)", {"x": (1, 1), "y": (1, 1)}, straps=POINTS)


@pytest.mark.parametrize("orifice", ["2*sqrt(dp)", "(4*dp)^0.5"])
def test_a_shut_line_with_an_orifice(orifice):
    plant = dr.Flowsheet(unit="t/h")
    plant.add_unit("header")
    plant.add_stream("feed", target="header", sigma=1)
    plant.add_stream("main", source="header", sigma=1)
    plant.add_stream("bypass", source="header")
    plant.add_variable("dp")
    plant.add_meter("dp", sigma=0.5)
    plant.add_equation(f"bypass = {orifice}")
    table = pd.DataFrame({"time": [1, 2, 3], "feed": [120, 100, 100], "main": [100, 101, 101]})
    history = dr.reconcile_history(plant, table.assign(dp=[100, 0, -0.3]), workers=1)
    wanted = [[120, 20], [100.5, 0], [100.5, 0]]
    assert history.values[["feed", "bypass"]].to_numpy() == approx(np.array(wanted), abs=1e-3)
    assert history.findings.empty


def test_a_reading_far_below_a_root_is_named():
    (note,) = related("y = sqrt(x)", {"x": (-50, 0.5), "y": (0, 1)}).notes
    assert "a square root is at zero" in note and "It moved x far" in note


@pytest.mark.parametrize("method", ["moving-horizon", "invariant"])
def test_a_dynamic_plant_may_call_them_all(method):
    plant = dr.Flowsheet(temperature_unit="degC", pressure_unit="bar")
    plant.add_variable("T", min=50, max=150)
    plant.add_variable("y")
    plant.add_table("t", [(0, 0), (50, 1), (200, 4)])
    plant.add_equation("der(T) = max(0.5, 0.001*T)")
    plant.add_equation("y = p_sat(T) + lookup(t, T) + atan(T) + asin(T/200) + acos(T/200)")
    plant.add_definition("h", "h_water(1, T)")
    plant.add_meter("T", sigma=0.01)
    T = 110.5 + 0.5 * np.arange(20) + np.random.default_rng(0).normal(0, 0.01, 20)
    options = {"iterations": 40} if method == "invariant" else {}
    table = pd.DataFrame({"time": np.arange(20.0), "T": T})
    (result,) = dr.reconcile_history(plant, table, method, window=20, **options)
    wanted = 1.9867 + 2.4 + math.atan(120) + math.pi / 2  # steam tables at 120 °C
    assert result.variables.value["y"] == approx(wanted, abs=2e-3)
    assert any("outside the range of IAPWS-IF97" in note for note in result.notes)
