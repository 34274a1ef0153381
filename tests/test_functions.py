"""The table of functions: one entry must be enough for every route that an equation takes."""

import inspect

import casadi
import numpy as np
import pandas as pd
import pyomo.core as pyo
import pytest
from pytest import approx

import dr_pyomo as dr
from dr_pyomo.dynamic.stepping import CASADI
from dr_pyomo.models.arithmetic import PYOMO
from dr_pyomo.plant.expressions import evaluate, parse_expression, substitute
from dr_pyomo.plant.functions import FLOATS, FUNCTIONS
from dr_pyomo.problem.terms import Term, Terms
from dr_pyomo.solvers.translation import Translation


def blend(m, a, b):
    return m.sqrt(a * b) + m.power(a, 1.5) / 10 + m.log(b)


def log_mean(m, a, b):
    """Where a and b are all but equal, the quotient is 0/0 and their mean takes its place."""
    gap = m.abs(a - b)
    ratio = m.if_at_most(gap, 1e-6, 2.0, a / b)
    return m.if_at_most(gap, 1e-6, (a + b) / 2, (a - b) / m.log(ratio))


ADDED = {"blend": blend, "log_mean": log_mean, "between": lambda m, a, b, t: a + t * (b - a)}
BY_HAND = {
    "blend": "(sqrt({0}*{1}) + {0}**1.5/10 + log({1}))",
    "log_mean": "(({0} - {1})/log({0}/{1}))",
}


@pytest.fixture(autouse=True)
def added(monkeypatch):
    for name, formula in ADDED.items():
        monkeypatch.setitem(FUNCTIONS, name, formula)


@pytest.fixture(params=BY_HAND)
def spellings(request):
    """Two ways to write a function of two arguments: as a call, and by hand."""
    return (request.param + "({}, {})").format, BY_HAND[request.param].format


def assert_arithmetics_agree(tree, point):
    """Values against plain floats, and derivatives against central differences."""
    x, count = np.array(point), len(point)

    def plain(at):
        return evaluate(tree, at.tolist().__getitem__, FLOATS)

    slopes = [(plain(x + step) - plain(x - step)) / 2e-4 for step in 1e-4 * np.eye(count)]
    wanted = approx([plain(x), *slopes], rel=1e-6, abs=1e-9)

    terms = Terms([Term(0, 1.0, tree)], (1, count))
    assert [*terms.values(x), *terms.jacobian(x).csr().toarray()[0]] == wanted

    def by_casadi(value, symbols):
        both = casadi.vertcat(value, casadi.gradient(value, symbols))
        return casadi.Function("both", [symbols], [both])(x).full().ravel().tolist()

    symbols = casadi.SX.sym("x", count)
    assert by_casadi(evaluate(tree, symbols.__getitem__, CASADI), symbols) == wanted

    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(count), initialize=dict(enumerate(point)))
    model.order = pyo.Constraint(expr=sum(model.x.values()) == 0)  # numbers the variables in order
    model.value = pyo.Objective(expr=evaluate(tree, model.x.__getitem__, PYOMO))
    assert pyo.value(model.value) == approx(plain(x))
    symbols = casadi.MX.sym("x", count)
    assert by_casadi(Translation(model).expressions(symbols, casadi.MX(0, 1))[0], symbols) == wanted


@pytest.mark.parametrize("name", [*FUNCTIONS, *ADDED])
def test_each_entry_has_the_same_value_and_slopes_in_every_arithmetic(name):
    count = len(inspect.signature(FUNCTIONS[name]).parameters) - 1
    assert_arithmetics_agree((name, *range(count)), [0.7, 1.9, 0.4][:count])


@pytest.mark.parametrize(
    ("tree", "point"),
    [
        (("log_mean", 0, 1), [3.0, 3.0]),
        (("log_mean", 0, 0), [3.0]),
        (("log_mean", 2.0, 0), [3.0]),
        (("blend", 0, 2.0), [3.0]),
        (("blend", 2.0, 0), [3.0]),
        (("between", 1.0, ("blend", 0, 1), ("log_mean", 1, 0)), [3.0, 2.0]),
    ],
)
def test_arguments_may_be_equal_repeated_constant_or_calls(tree, point):
    assert_arithmetics_agree(tree, point)


def test_a_call_is_worked_out_once_all_its_arguments_are_constant():
    tree = parse_expression("between(a, 2*(a + 1), between(0, b, 0.25))")
    assert substitute(tree, {"a": 4.0, "b": 2.0}.__getitem__) == 7.0
    partly = ("between", 4.0, 10.0, ("between", 0.0, 0, 0.25))
    assert substitute(tree, {"a": 4.0, "b": 0}.__getitem__) == partly


@pytest.mark.parametrize("text", ["blend(-1, 2)", "blend(x, 0)", "blend(-1, x)", "x/0", "(-8)^0.5"])
def test_constants_that_leave_no_value_are_refused(text):
    with pytest.raises(ValueError, match="no finite value"):
        substitute(parse_expression(text), lambda name: name)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("blend(a)", "calls blend with 1 argument, but it takes 2. Write it like blend(a, b)."),
        ("blend(a, 0,5)", "Write it like blend(a, b), and write decimals with a point."),
        ("blnd(a, b)", 'Did you mean "blend"?'),
    ],
)
def test_a_wrong_call_is_told_the_fix(call, message):
    with pytest.raises(dr.InputError) as caught:
        dr.Flowsheet().add_equation(f"c = {call}")
    assert message in str(caught.value)


READINGS = {"a": (4.1, 0.1), "b": (8.8, 0.2), "c": (7.6, 0.5)}


def steady_plant(spell):
    plant = dr.Flowsheet()
    for name in "abc":
        plant.add_variable(name, min=1, max=20)
    plant.add_equation(f"c = {spell('a', 'b')}")
    plant.add_definition("d", spell("(2*c)", "3"))
    return plant


def assert_same(called, written, tolerance=1e-7):
    assert called.status == written.status
    for column in ("value", "sd"):
        wanted = written.variables[column].to_dict()
        assert called.variables[column].to_dict() == approx(wanted, rel=tolerance)


def test_a_steady_plant_and_the_sd_of_a_definition(spellings):
    called, written = (dr.reconcile(steady_plant(spell), READINGS, "wls") for spell in spellings)
    assert_same(called, written)
    assert called.variables.sd["d"] > 0 and abs(called.variables.value["c"] - 7.6) > 0.1


def test_a_users_model(spellings):
    models = [dr.build_model(steady_plant(spell), READINGS, "welsch") for spell in spellings]
    assert_same(*map(dr.solve, models))


def test_a_population_search(spellings):
    plants = map(steady_plant, spellings)
    results = [dr.reconcile(plant, READINGS, "wls", solver="de") for plant in plants]
    assert_same(*results, tolerance=1e-5)


@pytest.mark.parametrize("file", ["plant.yaml", "plant.xlsx"])
def test_a_call_survives_a_file(file, tmp_path):
    plant = steady_plant("blend({}, {})".format)
    plant.save(tmp_path / file)
    loaded = dr.load(tmp_path / file)[0]
    assert_same(dr.reconcile(loaded, READINGS, "wls"), dr.reconcile(plant, READINGS, "wls"))


@pytest.mark.parametrize("method", ["moving-horizon", "welsch", "invariant"])
def test_a_dynamic_plant(method, spellings):
    times, (name, _) = np.arange(20.0), spellings[0](0, 0).split("(")
    level, rows, rng = 4.0, [], np.random.default_rng(0)
    for time in times:
        outflow = FUNCTIONS[name](FLOATS, level, 9.0)
        rows.append([time, level + rng.normal(0, 0.02), outflow + rng.normal(0, 0.02)])
        for _ in range(100):
            level += (5 - FUNCTIONS[name](FLOATS, level, 9.0)) / 30 / 100
    table = pd.DataFrame(rows, columns=["time", "h", "q"])
    options = {"iterations": 40} if method == "invariant" else {}

    def reconciled(spell):
        plant = dr.Flowsheet()
        plant.add_variable("h", min=0.5, max=8)
        plant.add_variable("q")
        plant.add_equation(f"q = {spell('h', '9')}")
        plant.add_equation("der(h) = (5 - q)/30")
        plant.add_definition("d", spell("h", "q"))
        for tag in "hq":
            plant.add_meter(tag, sigma=0.02)
        (result,) = dr.reconcile_history(plant, table, method, window=len(table), **options)
        return result

    called, written = map(reconciled, spellings)
    assert_same(called, written, tolerance=1e-5)
    assert called.variables.value["q"] == approx(outflow, abs=0.03)
