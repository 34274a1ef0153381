from itertools import combinations

import numpy as np
import pyomo.core as pyo
import pytest
from scipy.optimize import minimize
from support import case, found, named

import dr_pyomo as dr


def with_sigmas(table):
    return {row.tag: (row.value, row.sigma) for row in table.itertuples()}


def biased(readings, tag, sigmas):
    value, sigma = readings[tag]
    return readings | {tag: (value + sigmas * sigma, sigma)}


def pai_fisher(values):
    x1, x2, x3, x4, x5, u1, u2, u3 = values
    return [
        0.5 * x1**2 - 0.7 * x2 + x3 * u1 + x2**2 * u1 * u2 + 2 * x3 * u3**2 - 255.8,
        x1 - 2 * x2 + 3 * x1 * x3 - 2 * x2 * u1 - x2 * u2 * u3 + 111.2,
        x3 * u1 - x1 + 3 * x2 + x1 * u2 - x3 * np.sqrt(abs(u3)) - 33.57,
        x4 - x1 - x3**2 + u2 + 3 * u3,
        x5 - 2 * x3 * u2 * u3,
        2 * x1 + x2 * x3 * u1 + u2 - u3 - 126.6,
    ]


def by_enumeration(readings):
    """The least objective over all sets of up to two biases, by SLSQP from near the truth."""
    y, sigma = np.array(list(readings.values())).T
    start, best = [4.5, 5.6, 1.9, 1.5, 4.9, 11, 0.6, 2.0, *[1] * 5], np.inf
    for free in (free for size in range(3) for free in combinations(range(5), size)):
        kept = ~np.isin(range(5), free)
        rows = [{"type": "eq", "fun": lambda z: pai_fisher(z[:8])}] + [
            {"type": "ineq", "fun": lambda z, s=s, k=kept: z[8:] + s * k * (z[:5] - y) / sigma}
            for s in (1, -1)
        ]
        fit = minimize(lambda z: 0.2 * z[8:].sum(), start, constraints=rows, tol=1e-10)
        if np.abs(pai_fisher(fit.x[:8])).max() < 1e-6 and fit.success:
            best = min(best, len(free) + fit.fun)
    return best


@pytest.mark.parametrize(("tag", "sigmas"), [("x1", 0), ("x4", 20), ("x3", 300), ("x5", 1000)])
def test_pai_fisher_against_enumeration(tag, sigmas):
    plant, table = case("pai-fisher")
    readings = biased(with_sigmas(table), tag, sigmas)
    result = dr.reconcile(plant, readings, "sv")
    assert (result.status, result.solver) == ("optimal", "highs+ipopt")
    assert set(found(result)) == ({("bias", tag)} if sigmas else set())
    assert pai_fisher(result.variables.value) == pytest.approx([0] * 6, abs=1e-6)
    assert result.objective == pytest.approx(by_enumeration(readings), abs=1e-5)


def test_the_choice_is_the_models_own_and_not_its_starts():
    plant, table = case("pai-fisher")
    readings = with_sigmas(table)
    assert not found(dr.reconcile(plant, biased(readings, "x4", 3), "likelihood"))
    assert found(dr.reconcile(plant, biased(readings, "x4", 3), "sv", C=2))
    assert found(dr.reconcile(plant, biased(readings, "x4", 15), "likelihood"))
    assert not found(dr.reconcile(plant, biased(readings, "x4", 15), "sv", C=0.02))


@pytest.mark.parametrize(("tag", "sigmas"), [("FA6", 300), ("TA7", -40)])
def test_the_size_of_a_large_bias_spoils_nothing(tag, sigmas):
    plant, table = case("exchanger-train")
    fit = dr.reconcile(plant, table, "wls")
    true = {t: (m.reading + m.adjustment, m.sigma) for t, m in fit.meters.iterrows()}
    result = dr.reconcile(plant, biased(true, tag, sigmas), "extended-sv")
    assert found(result) == pytest.approx({("bias", tag): sigmas * true[tag][1]}, rel=1e-5)
    assert dict(result.variables.value) == pytest.approx(dict(fit.variables.value), rel=1e-5)


def test_bypass_heat_names_the_flow_and_a_group():
    result = dr.reconcile(*case("bypass-heat"), "extended-sv")
    assert ("bias", "F2") in found(result) and len(found(result)) == 2
    assert {("bias", "T7"), ("bias", "T8")} <= named(result)


def test_flotation_names_an_assay_and_keeps_its_flows():
    """Zero flows would satisfy every assay at the price of one fault."""
    plant, table = case("flotation")
    result = dr.reconcile(plant, table, "extended-sv")
    assert set(found(result)) == {("bias", "cleaner_feed.Cu")}
    x = result.variables.value
    assert min(x[list(plant.streams)]) > 0.005 * x["feed"]
    products = sum(x[name] * x[f"{name}.Cu"] for name in ("tailings", "concentrate"))
    assert products == pytest.approx(x["feed"] * x["feed.Cu"])


def blenders(count):
    """(plant, true readings): at each blender, a rich side stream joins the main one."""
    plant, flow, copper = dr.Flowsheet(components=["Cu"]), 100.0, 0.02
    nodes, readings = [None, *(f"B{k}" for k in range(count)), None], {}
    for node in nodes[1:-1]:
        plant.add_mixer(node)
    for k in range(count + 1):
        plant.add_stream(f"F{k}", nodes[k], nodes[k + 1])
        readings |= {f"F{k}": (flow, 1.0), f"F{k}.Cu": (copper, 1e-3)}
        if k < count:
            plant.add_stream(f"S{k}", target=nodes[k + 1])
            readings |= {f"S{k}": (20.0, 0.2), f"S{k}.Cu": (0.3, 1e-3)}
            flow, copper = flow + 20, (flow * copper + 6) / (flow + 20)
    return plant, readings


def test_a_leak_carries_its_copper():
    plant, readings = blenders(1)
    plant.add_meter("twin", measures="F1", sigma=1.0)
    readings |= {"F1": (90.0, 1.0), "twin": (90.0, 1.0)}
    result = dr.reconcile(plant, readings, "extended-sv")
    assert found(result) == pytest.approx({("leak", "B0"): 30}, rel=1e-5)
    assert result.objective == pytest.approx(1.001, abs=1e-5)


def test_a_large_nonlinear_plant_is_decomposed():
    plant, readings = blenders(30)
    readings = biased(biased(readings, "F7.Cu", 40), "F20", -50)
    result = dr.reconcile(plant, readings, "extended-sv")
    assert result.status == "feasible"
    assert found(result) == pytest.approx({("bias", "F7.Cu"): 0.04, ("bias", "F20"): -50}, rel=1e-4)


def test_a_shut_stream_does_not_stop_the_solve():
    plant, readings = blenders(3)
    plant.add_stream("shut", target="B1")
    readings = biased(readings, "F2.Cu", 30) | {"shut": (0.0, 0.0)}
    result = dr.reconcile(plant, readings, "extended-sv")
    assert found(result) == pytest.approx({("bias", "F2.Cu"): 0.03}, rel=1e-4)
    assert result.variables["class"]["shut.Cu"] == "unobservable"


def test_a_users_nonlinear_constraint_holds():
    plant, table = case("pai-fisher")
    model = dr.build_model(plant, biased(with_sigmas(table), "x4", 30), "sv")
    model.cap = pyo.Constraint(expr=model.x["x1"] * model.x["x2"] <= 24)
    result = dr.solve(model)
    x = result.variables.value
    assert ("bias", "x4") in found(result) and x["x1"] * x["x2"] == pytest.approx(24)
    assert pai_fisher(x) == pytest.approx([0] * 6, abs=1e-6)
    model.impossible = pyo.Constraint(expr=model.x["u3"] <= -1)
    assert dr.solve(model).status in ("infeasible", "failed")
