"""Nonlinear plants: known answers, awkward structure, units, and failures."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.linalg import null_space
from scipy.optimize import minimize_scalar
from support import as_dict, case, expected

import dr_pyomo as dr


def plant_of(names, *equations, **definitions):
    plant = dr.Flowsheet()
    for name in names.split():
        plant.add_variable(name)
    for name, expression in definitions.items():
        plant.add_definition(name, expression)
    for equation in equations:
        plant.add_equation(equation)
    return plant


def values(plant, readings, **options):
    result = dr.reconcile(plant, readings, "wls", **options)
    assert result.status == "optimal", result.message
    return result.variables["value"].to_dict()


def on_curve(curve, x, y, within):
    """The least squares point of y = curve(x), by a search along the curve."""
    best = minimize_scalar(
        lambda at: ((at - x[0]) / x[1]) ** 2 + ((curve(at) - y[0]) / y[1]) ** 2,
        bounds=within,
        options={"xatol": 1e-12},
    ).x
    return {"x": best, "y": curve(best)}


@pytest.mark.parametrize("file, key", [("readings.csv", "computed"), ("original.csv", "published")])
@pytest.mark.parametrize("starts", [True, False])
def test_pai_fisher(file, key, starts):
    plant, readings = case("pai-fisher", file)
    if not starts:
        plant = plant_of(" ".join(plant.variables), *(e.equation for e in plant.equations))
    assert values(plant, readings) == approx(expected("pai-fisher")[file][key]["wls"], abs=1e-3)


def test_exchanger_train():
    result, known = dr.reconcile(*case("exchanger-train"), "wls"), expected("exchanger-train")
    assert result.variables["value"].to_dict() == approx(known["computed"]["wls"], abs=1e-3)
    tests = result.meters["test"].dropna().to_dict()
    assert tests == approx(known["computed"]["measurement_test"], abs=1e-3)
    assert result.global_test.statistic == approx(known["statistic"], abs=1e-3)
    assert result.global_test.dof == known["dof"]


@pytest.mark.parametrize("lost", [(), ("FB1",), ("TA4", "TC1"), ("TD1", "TD2", "FA6")])
def test_exchanger_classes_match_dense_ranks(lost):
    plant, readings = case("exchanger-train")
    readings = readings[~readings["tag"].isin(lost)]
    point = expected("exchanger-train")["computed"]["wls"]
    sides = [equation.equation.removesuffix("= 0") for equation in plant.equations]
    slopes = [
        [eval(side, {**point, name: at + 1e-30j}).imag * 1e30 for name, at in point.items()]
        for side in sides
    ]
    moves = dict(zip(point, null_space(np.array(slopes)), strict=True))
    read = list(as_dict(readings))

    def determined(name):
        others = [moves[tag] for tag in read if tag != name]
        rank = np.linalg.matrix_rank
        return rank([*others, moves[name]], 1e-6) == rank(others, 1e-6)

    words = [["unobservable", "observable"], ["nonredundant", "redundant"]]
    classes = {name: words[name in read][int(determined(name))] for name in point}
    table = dr.reconcile(plant, readings, "wls").variables
    assert table["class"].to_dict() == classes
    assert (table["value"].isna() == (table["class"] == "unobservable")).all()


@settings(max_examples=20)
@given(st.lists(st.integers(-6, 6), min_size=9, max_size=9), st.randoms(use_true_random=False))
def test_units_and_order_change_nothing(powers, rng):
    plant, readings = case("pai-fisher")
    factor = {name: 10.0**power for name, power in zip(plant.variables, powers, strict=False)}
    other = dr.Flowsheet()
    for name in rng.sample(list(factor), len(factor)):
        start = plant.variables[name].start
        other.add_variable(name, start=start and start * factor[name])
    for equation in rng.sample(plant.equations, len(plant.equations)):
        text = equation.equation.removesuffix("= 0")
        for name, by in factor.items():
            text = text.replace(name, f"({name}/{by})")
        other.add_equation(f"{10.0 ** powers[-1]}*({text}) = 0")
    scaled = {
        row.tag: (row.value * factor[row.tag], row.sigma * factor[row.tag])
        for row in readings.itertuples()
    }
    first, second = dr.reconcile(plant, readings, "wls"), dr.reconcile(other, scaled, "wls")
    for column in ("value", "sd"):
        back = {name: second.variables[column][name] / by for name, by in factor.items()}
        assert back == approx(first.variables[column].to_dict(), rel=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(
    "law, size",
    [("k", 3.0), ("sqrt(k)", 9.0), ("k**3", 3 ** (1 / 3)), ("1/k", 1 / 3), ("log(k)", np.e**3)],
)
def test_a_parameter_needs_no_start_in_any_unit(law, size, unit):
    term = law.replace("k", f"(k/{unit})")
    plant = plant_of("x y u v k", f"y = x*{term}", f"v = u*{term}")
    found = values(plant, {"x": (2, 0.1), "y": (6, 0.1), "u": (5, 0.1), "v": (15, 0.1)})
    assert found["k"] / unit == approx(size, rel=1e-6)


@pytest.mark.parametrize("limit, radius", [("<= 16", 4), ("<= 36", 5), (">= 36", 6)])
def test_inequality(limit, radius):
    found = values(plant_of("x y", f"x**2 + y**2 {limit}"), {"x": (3, 1), "y": (4, 1)})
    assert found == approx({"x": 0.6 * radius, "y": 0.8 * radius}, abs=1e-6)


def test_a_definition_has_a_propagated_sd():
    plant = plant_of("x y z", duty="x*y", lost="x*z")
    table = dr.reconcile(plant, {"x": (3, 0.1), "y": (4, 0.2)}, "wls").variables
    assert list(table.loc["duty", ["value", "sd"]]) == approx([12, np.hypot(0.4, 0.6)])
    assert table.loc["lost", "class"] == "unobservable"


def test_a_metered_definition_is_reconciled():
    readings = {"x": (3, 0.1), "y": (10, 0.5)}
    found = values(plant_of("x", y="x**2"), readings)
    assert found == approx(on_curve(np.square, *readings.values(), (0, 9)))


@pytest.mark.parametrize(
    "more",
    [
        ["y = x**2"],
        ["3*x*x = 3*y", "y = x**2"],
        ["log(y) = 2*log(x)"],
        ["a*b = 6"],
        ["a + b = 5", "a**2 <= 5"],
        ["x - x = 0"],
        ["0*x*y = 0"],
    ],
)
def test_equations_that_add_nothing_change_nothing(more):
    readings = {"x": (3, 0.1), "y": (10, 0.5), "a": (2, 0), "b": (3, 0), "idle": (7, 1)}
    result = dr.reconcile(plant_of("x y a b idle unread", "y = x**2", *more), readings, "wls")
    known = on_curve(np.square, readings["x"], readings["y"], (0, 9)) | {"idle": 7}
    assert result.variables["value"][list(known)].to_dict() == approx(known)
    assert result.global_test.dof == 1
    assert list(result.variables["class"][-2:]) == ["nonredundant", "unobservable"]


def test_a_plant_of_exact_values_only():
    readings = {"a": (2, 0), "b": (3, 0)}
    assert values(plant_of("a b", "a*b = 6"), readings) == {"a": 2, "b": 3}


@pytest.mark.parametrize("order", [(0, 1, 0), (1, 0, 1)])
def test_an_exact_zero_switches_a_row_off_for_its_period_only(order):
    plant = plant_of("on x y", "on*(x - y) = 0")
    for on in order:
        found = values(plant, {"on": (on, 0), "x": (1, 1), "y": (3, 1)})
        assert [found["x"], found["y"]] == approx([2, 2] if on else [1, 3])


@pytest.mark.parametrize("step", [1, -1])
def test_a_row_that_only_seems_implied_is_restored(step):
    plant = plant_of("x", *["x**2 = 4", "x**3 + 9*x = -26"][::step])
    assert values(plant, {"x": (3, 1)}) == approx({"x": -2})


@pytest.mark.parametrize("reading", [-0.05, 0.0, -1.5])
@pytest.mark.parametrize("name, y", [("log", -3.0), ("sqrt", 0.3)])
def test_a_reading_just_out_of_the_domain_is_moved_in(name, y, reading):
    readings = {"x": (reading, 0.1), "y": (y, 0.01)}
    known = on_curve(getattr(np, name), *readings.values(), (1e-9, 1))
    assert values(plant_of("x y", f"y = {name}(x)"), readings) == approx(known, rel=1e-5)


def test_a_start_on_a_corner_is_not_taken_for_the_optimum():
    found = values(plant_of("x y", "y = abs(x - 1)"), {"x": (1, 0.1), "y": (2, 0.1)})
    assert [abs(found["x"] - 1), found["y"]] == approx([1, 1])


def test_a_steep_equation_far_from_its_readings():
    readings = {"x": (1, 0.1), "y": (2, 0.1)}
    known = on_curve(lambda x: np.exp(60 * x), *readings.values(), (0, 0.1))
    assert values(plant_of("x y", "y = exp(60*x)"), readings) == approx(known, rel=1e-5)


def test_the_root_of_an_exact_zero():
    plant = plant_of("flow k drop", "flow = k*sqrt(drop)")
    found = values(plant, {"flow": (0.1, 1), "k": (5, 1), "drop": (0, 0)})
    assert found == approx({"flow": 0, "k": 5, "drop": 0}, abs=1e-8)


@pytest.mark.parametrize(
    "equations, status, words",
    [
        (["y = sqrt(a)"], "failed", "domain"),
        (["y = log(a*x**2)"], "failed", "domain"),
        (["sqrt(x) = a"], "failed", "domain"),
        (["y = x/(a + 2)"], "failed", "divisor"),
        (["x**2 + y**2 = a"], "infeasible", ""),
        (["x*y = 1", "x*y = 2"], "infeasible", ""),
        (["x**2 + y**2 <= 1", "x*y >= 3"], "infeasible", ""),
        (["a**2 = 5"], "infeasible", ""),
    ],
)
def test_a_failure_names_its_equations(equations, status, words):
    plant = plant_of("x y a p q", "q = p**2", *equations)
    readings = {"x": (1, 0.1), "y": (2, 0.1), "a": (-2, 0), "p": (2, 0.1), "q": (4.1, 0.1)}
    result = dr.reconcile(plant, readings, "wls")
    assert result.status == status
    assert all(part in result.message for part in [*equations, words]), result.message
    assert "q = p**2" not in result.message


def test_too_few_iterations():
    result = dr.reconcile(*case("pai-fisher"), "wls", max_iterations=1)
    assert result.status == "failed"
    assert "max_iterations" in result.message
    assert "x3*u1" in result.message
