"""Pyomo models that a user has changed."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from support import found, series

import dr_pyomo as dr

READINGS = {"F0": 100, "F1": 101, "F2": 120}


@pytest.mark.parametrize("method", ["wls", "cauchy", "sv", "extended-sv"])
def test_a_deactivated_balance_checks_nothing(method):
    model = dr.build_model(series([1, 1, 1]), READINGS, method)
    model.balance["N2"].deactivate()
    result = dr.solve(model)
    assert list(result.variables.value) == approx([100.5, 100.5, 120], abs=1e-5)
    assert list(result.variables.sd) == approx([0.5**0.5, 0.5**0.5, 1])
    assert list(result.variables["class"]) == ["redundant", "redundant", "nonredundant"]
    assert result.global_test[:2] == approx((0.5, 1)) and not found(result)
    assert result.nodes.after["N2"] == approx(-19.5, abs=1e-5)


def test_what_only_a_deactivated_equation_gave_is_unobservable():
    plant = series([1, 1])
    plant.add_variable("k")
    plant.add_equation("k*F0 = 50", name="law")
    plant.add_definition("twice", "2*F1")
    model = dr.build_model(plant, {"F0": 100, "F1": 102})
    assert dr.solve(model).variables.value["k"] == approx(50 / 101)
    model.equation["law"].deactivate()
    variables = dr.solve(model).variables
    assert variables["class"]["k"] == "unobservable" and np.isnan(variables.value["k"])
    assert (variables.value["twice"], variables.sd["twice"]) == approx((202, 2**0.5))


def test_a_leak_keeps_its_size_beside_a_deactivated_balance():
    readings = {f"F{k}": value for k, value in enumerate([100, 100, 100, 80, 80, 80, 7])}
    model = dr.build_model(series([1] * 7), readings, "extended-sv", faults=["bias", "leak"])
    model.balance["N6"].deactivate()
    result = dr.solve(model)
    assert found(result) == approx({("leak", "N3"): 20})
    assert result.findings.sd[0] == approx((2 / 3) ** 0.5)


def test_a_fixed_variable_of_the_users_counts_as_a_number():
    model = dr.build_model(series([1, 1, 1]), READINGS)
    model.contract = pyo.Var(initialize=105)
    model.contract.fix()
    model.met = pyo.Constraint(expr=model.x["F0"] == model.contract)
    variables = dr.solve(model).variables
    assert list(variables.value) == approx([105] * 3) and list(variables.sd) == approx([0] * 3)


def test_an_added_equality_on_a_plant_with_components():
    plant = dr.Flowsheet(components=["Cu"])
    plant.add_unit("cell")
    plant.add_stream("feed", target="cell", sigma=1)
    plant.add_stream("froth", source="cell", sigma=1)
    plant.add_stream("tail", source="cell", sigma=1)
    readings = {"feed": 100, "froth": 20, "tail": 80}
    assays = {"feed.Cu": 0.01, "froth.Cu": 0.2, "tail.Cu": 0.01}
    model = dr.build_model(plant, readings | {k: (v, 1e-3) for k, v in assays.items()}, "welsch")
    model.pull = pyo.Constraint(expr=model.x["froth"] == 0.2 * model.x["feed"])
    result = dr.solve(model)
    assert result.global_test.dof == 3 and len(found(result)) == 1


def test_changes_without_a_meaning_are_refused_together():
    model = dr.build_model(series([1, 1, 0]), READINGS)
    model.sigma["F0"], model.reading["F1"] = -1, np.inf
    model.x["F2"].unfix()
    model.cost = pyo.Objective(expr=model.x["F0"])
    del model.balance["N1"]
    with pytest.raises(dr.InputError) as caught:
        dr.solve(model)
    wanted = ["2 active objectives", "deleted", "sigma of F0", "reading of F1", "x[F2] must stay"]
    assert all(part in problem for part, problem in zip(wanted, caught.value.problems, strict=True))
