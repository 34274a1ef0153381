"""The cases with declared equipment, and finding faults on them."""

import runpy

import numpy as np
import pytest
from scipy.optimize import least_squares
from support import FLOWSHEETS, as_dict, case, found, incidence, named

import dr_pyomo as dr
from benchmarks.components import assayed_plant


def table(name, file):
    return as_dict(case(name, file)[1])


def assert_components_balance(plant, values):
    flows = values[list(plant.streams)].to_numpy()
    assays = [values[[f"{s}.{c}" for s in plant.streams]].to_numpy() for c in plant.components]
    for fractions in [1, *assays]:
        np.testing.assert_allclose(incidence(plant) @ (flows * fractions), 0, atol=1e-6)


def test_the_flotation_tables_come_from_their_generator():
    tables = runpy.run_path(str(FLOWSHEETS / "flotation" / "generate.py"))["tables"]()
    for name, values in tables.items():
        assert table("flotation", f"{name}.csv") == pytest.approx(values, rel=1e-3)


def test_flotation_agrees_with_a_second_solver():
    plant, readings = case("flotation", "healthy.csv")
    readings, truth = as_dict(readings), table("flotation", "true.csv")
    streams, matrix = list(plant.streams), incidence(plant)
    assays = [np.array([readings[f"{s}.{c}"] for s in streams]) for c in plant.components]

    def errors(flows):
        """Given the flows, each element's least squares has a closed form."""
        parts = [[(flows[0] / readings["feed"] - 1) / 0.01], 1e3 * matrix @ flows]
        for assay in assays:
            carried = matrix * flows * assay
            parts.append(np.linalg.lstsq(0.02 * carried, carried.sum(axis=1))[0])
        return np.concatenate(parts)

    fit = least_squares(errors, [truth[name] for name in streams], xtol=1e-12, ftol=1e-12)
    result = dr.reconcile(plant, readings)
    flows = result.variables.loc[streams]
    np.testing.assert_allclose(flows["value"], fit.x, rtol=1e-4)
    assert result.objective == pytest.approx(2 * fit.cost, rel=1e-4)
    assert (abs(flows["value"] - [truth[name] for name in streams]) < 3 * flows["sd"]).all()
    assert result.global_test.dof == 6 * 4 - 10


def test_the_biased_assay_is_named():
    result = dr.reconcile(*case("flotation"))
    size = 0.25 * table("flotation", "true.csv")["cleaner_feed.Cu"]
    assert found(result) == pytest.approx({("bias", "cleaner_feed.Cu"): size}, rel=0.15)


@pytest.mark.parametrize("method", ["likelihood", "serial-elimination"])
@pytest.mark.parametrize(
    ("tag", "factor"),
    [("rougher_feed.Cu", 0.1), ("cleaner_conc.Cu", 0.01), ("rougher_tail.Zn", 10)],
)
def test_a_slipped_decimal_point_is_named_and_stops_no_flow(method, tag, factor):
    plant, readings = case("flotation", "healthy.csv")
    readings, truth = as_dict(readings), table("flotation", "true.csv")
    result = dr.reconcile(plant, readings | {tag: readings[tag] * factor}, method)
    assert set(found(result)) == {("bias", tag)}
    values = result.variables["value"]
    assert_components_balance(plant, values)
    assert values["concentrate"] == pytest.approx(truth["concentrate"], rel=0.1)


@pytest.mark.filterwarnings("ignore::dr_pyomo.errors.DataWarning")
def test_assays_without_any_flow_are_not_solved_by_stopping_the_plant():
    plant, readings = case("flotation", "healthy.csv")
    result = dr.reconcile(plant, as_dict(readings) | {"feed": None}, "wls")
    if result.status == "optimal":
        assert result.variables["class"]["concentrate"] == "unobservable"
    else:
        assert "measure at least one flow" in result.message


def test_francas_table_4_names_f2_and_a_group_with_t7():
    result = dr.reconcile(*case("bypass-heat"))
    first, second = sorted(result.findings.itertuples(), key=lambda f: "F2" not in f.where)
    assert (first.kind, *first.where) == ("bias", "F2")
    assert not any(other["kind"] == "bias" and other["equivalent"] for other in first.alternatives)
    group = {*second.where, *(tag for other in second.alternatives for tag in other["where"])}
    assert group >= {"F7", "T2", "T4", "T7", "T8"}
    assert result.variables["ambiguous"]["F7.T"]


@pytest.mark.parametrize("method", ["likelihood", "serial-elimination"])
@pytest.mark.parametrize(("tag", "value"), [("F2", 6400), ("F4", 0), ("T7", 2000), ("F7", 1.4)])
def test_a_huge_bias_leaves_the_heat_balance_closed(method, tag, value):
    plant, truth = case("bypass-heat", "true.csv")
    result = dr.reconcile(plant, as_dict(truth) | {tag: value}, method)
    x = result.variables["value"]
    given = x["F2"] * 140.6 * 23 / (64 * 39) * (x["F2.T"] - x["F4.T"])
    assert given == pytest.approx(x["F7"] * (x["F8.T"] - x["F7.T"]))
    assert x["F2"] == pytest.approx(64)
    assert len(result.findings) == 1
    assert ("bias", tag) in named(result)


@pytest.mark.filterwarnings("ignore::dr_pyomo.errors.DataWarning")
def test_a_shut_exchanger_gives_no_heat():
    plant, truth = case("bypass-heat", "true.csv")
    shut = {"F2": 0.3, "F4": -0.5, "F3": 100, "F5": 100, "T2": None, "T4": None}
    result = dr.reconcile(plant, as_dict(truth) | shut, "wls")
    assert result.variables["value"]["exchanger.duty"] == pytest.approx(0, abs=1e-3)
    assert result.variables["class"]["F2.T"] == "unobservable"
    assert result.objective == pytest.approx(0.3**2 + 0.5**2 + (43 - 20) ** 2 / 2)


@pytest.mark.parametrize("seed", [1, 5, 6, 11])
def test_a_plant_with_half_its_flows_unmeasured_needs_no_starts(seed):
    """Each has flows that the readings barely determine, some of which end at zero."""
    result = dr.reconcile(*assayed_plant(100, seed, unweighed=0.5)[:2], "wls")
    assert result.status == "optimal", result.message
    dof = result.global_test.dof
    assert abs(result.objective - dof) < 5 * np.sqrt(2 * dof)
