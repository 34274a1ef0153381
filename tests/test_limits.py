"""Limits on the meters' adjustments."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize
from support import found

import dr_pyomo as dr
from dr_pyomo.fitting import programs

SEARCH = {"population": 30, "iterations": 150}
ROUTES = [
    *[(method, None) for method in ("wls", "likelihood", "serial-elimination", "sv")],
    *[(method, None) for method in ("extended-sv", "cauchy", "luan", "l1", "hierarchical")],
    *[("wls", "ipopt"), ("likelihood", "ipopt"), ("wls", "pso"), ("wls", "de"), ("fair", "sta")],
]


def line(*limits, sigma=1.0, **meter):
    """Meters M0, M1, ... on streams one after another."""
    plant, nodes = dr.Flowsheet(), [None, *(f"N{k}" for k in range(1, len(limits))), None]
    for node in nodes[1:-1]:
        plant.add_unit(node)
    for k, limit in enumerate(limits):
        plant.add_stream(f"F{k}", nodes[k], nodes[k + 1])
        plant.add_meter(f"M{k}", measures=f"F{k}", sigma=sigma, limit=limit, **meter)
    return plant


def product(*limits):
    plant = dr.Flowsheet()
    for name, limit in zip("abc", limits, strict=True):
        plant.add_variable(name)
        plant.add_meter(name, sigma=0.5, limit=limit)
    plant.add_equation("a*b = c", name="area")
    return plant


def reconcile(plant, values, method, solver=None):
    options = SEARCH if solver in ("pso", "de", "sta") else {}
    readings = dict(zip(plant.meters, values, strict=True))
    return dr.reconcile(plant, readings, method, solver=solver, **options)


@pytest.mark.parametrize(("method", "solver"), ROUTES)
def test_a_limit_binds_and_is_noted(method, solver):
    result = reconcile(line(None, None, 0.25), [100, 100, 102], method, solver)
    assert result.variables.value.tolist() == pytest.approx([101.75] * 3, abs=1e-4)
    assert not found(result)
    assert any("Held by the limit" in note and "M2" in note for note in result.notes)


@pytest.mark.parametrize(("method", "solver"), ROUTES)
def test_limits_that_cannot_balance_name_their_meters_and_nodes(method, solver):
    result = reconcile(line(0.5, None, 0.5, "9%"), [100, 101, 102, 101], method, solver)
    assert result.status == "infeasible"
    assert "node N1 and node N2, given the limits of M0 and M2." in result.message


@pytest.mark.parametrize("method", ["likelihood", "serial-elimination", "sv", "luan"])
def test_a_biased_meter_is_named_and_released_while_the_others_hold(method):
    result = reconcile(line(2, 2, 2, 0.1, 2), [100, 130, 100, 101.5, 100], method)
    assert found(result) == {("bias", "M1"): pytest.approx(28.6, abs=1e-4)}
    assert any("beyond its limit: M1" in note for note in result.notes)
    assert any("adjustment: M3" in note for note in result.notes)


def test_a_trusted_meter_is_never_released():
    result = reconcile(line(2, 2, 2, trusted=True), [100, 130, 100], "serial-elimination")
    assert result.status == "infeasible"
    assert "M1, which would be adjusted by -20 against a limit of 2" in result.message


def test_the_objective_counts_what_the_limit_costs():
    for method in ("wls", "likelihood"):
        result = reconcile(line(None, None, 0.25), [100, 100, 102], method)
        assert result.objective == pytest.approx(2 * 1.75**2 + 0.25**2)


@pytest.mark.parametrize("solver", [None, "ipopt", "pso"])
def test_a_percent_limit_is_of_the_reading_and_may_be_zero(solver):
    plant = line("1%", None)
    assert pytest.approx(50.5) == reconcile(plant, [50, 53], "wls", solver).variables.value.F0
    assert pytest.approx(0, abs=1e-8) == reconcile(plant, [0, 1], "wls", solver).variables.value.F1


def test_two_meters_whose_limits_do_not_meet():
    plant = line(0.5, None)
    plant.add_meter("spare", measures="F0", sigma=1, limit=0.5)
    result = reconcile(plant, [100, 101, 102], "wls")
    assert result.status == "infeasible"
    assert "M0 = 100 and spare = 102" in result.message


@pytest.mark.parametrize(("method", "solver"), [("wls", None), ("likelihood", None), ("wls", "de")])
def test_nonlinear_limits_agree_with_another_solver(method, solver):
    y = np.array([3, 4, 14.0])
    result = reconcile(product(0.1, None, None), y, method, solver)
    other = minimize(
        lambda v: np.sum((np.array([*v, v[0] * v[1]]) - y) ** 2) / 0.25,
        y[:2],
        bounds=[(2.9, 3.1), (None, None)],
    )
    assert result.objective == pytest.approx(other.fun, rel=1e-5)
    impossible = reconcile(product(0.1, 0.1, 0.1), y, method, solver)
    assert impossible.status == "infeasible"
    assert '"area", given the limits of a, b and c' in impossible.message


def test_one_model_serves_every_period_and_forgets_its_limits(monkeypatch):
    built, original = [], programs.attach
    monkeypatch.setattr(programs, "attach", lambda *args: built.append(1) or original(*args))
    plant = product(0.1, None, None)
    for y in ([3, 4, 14], [5, 4, 20], [2, 4, 6], [9, 2, 18]):
        result = reconcile(plant, y, "wls")
        wanted = 0 if y[0] * y[1] == y[2] else 0.1
        assert abs(result.meters.adjustment.a) == pytest.approx(wanted, abs=1e-6)
    assert len(built) == 1


@pytest.mark.parametrize("method", ["wls", "cauchy", "sv"])
def test_a_users_model_is_solved_within_the_limits(method):
    model = dr.build_model(line(None, None, 0.25), {"M0": 100, "M1": 100, "M2": 102}, method)
    assert pytest.approx(101.75, abs=1e-5) == dr.solve(model).variables.value.F0
    model.x["F2"].setub(101)
    assert dr.solve(model).status == "infeasible"


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_a_mixer_agrees_with_scipy_or_is_infeasible_as_it_is(seed):
    rng, signs = np.random.default_rng(seed), np.array([1, 1, 1, -1.0])
    sigmas, limits = rng.uniform(0.5, 2, 4), rng.uniform(0.1, 1.5, 4)
    y = np.array([20, 30, 50, 100]) + rng.normal(0, 1.5, 4)
    plant = dr.Flowsheet()
    plant.add_unit("N")
    for k, sign in enumerate(signs):
        plant.add_stream(f"F{k}", *((None, "N") if sign > 0 else ("N", None)))
        plant.add_meter(f"F{k}", sigma=sigmas[k], limit=limits[k])
    result, box = reconcile(plant, y, "wls"), np.column_stack([y - limits, y + limits])
    assert result.solved == linprog(np.zeros(4), A_eq=[signs], b_eq=[0], bounds=box).success
    if result.solved:
        other = minimize(
            lambda x: np.sum(((x - y) / sigmas) ** 2),
            y,
            bounds=box,
            constraints={"type": "eq", "fun": lambda x: signs @ x},
            tol=1e-12,
        )
        assert result.variables.value.tolist() == pytest.approx(other.x, abs=1e-4)
