"""The integrators, the τ statistics and the loss, against published values and plain code."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import case, expected

import dr_pyomo as dr
from benchmarks.dynamic_plants import lsoda, plain_desirability, plain_tau, stirred_tanks
from dr_pyomo.dynamic.integrator import Accuracy, Integrator
from dr_pyomo.dynamic.jit import LANES
from dr_pyomo.dynamic.swarm_integrator import SwarmIntegrator
from dr_pyomo.dynamic.tau import Summariser, summary
from dr_pyomo.methods.invariant import Desirability
from dr_pyomo.plant.builder import contents_of
from dr_pyomo.problem.compiler import compile_plant
from dr_pyomo.problem.dynamics import compile_dynamics


def plant_of(names, *equations):
    plant = dr.Flowsheet()
    for name in names.split():
        plant.add_variable(name)
    for equation in equations:
        plant.add_equation(equation)
    return plant


def integrated(plant, start, clock, inputs):
    """The trajectory by each integrator. `inputs` maps names to series."""
    problem = compile_plant(contents_of(plant))
    measured = np.array([problem.index[name] for name in inputs], np.intp)
    drivers = np.array(list(inputs.values()), float).reshape(-1, len(clock)).T
    exact = np.ones(len(inputs), bool)
    integrator = Integrator(compile_dynamics(problem, list(inputs), measured, exact, drivers[0]))
    point = integrator.point(np.array(start, float))
    accuracy = Accuracy(1e-5, np.zeros(len(integrator.dynamics.states)))
    found = integrator.run(point, drivers, integrator.mesh(clock), accuracy)
    swarm = SwarmIntegrator(integrator, np.arange(len(start))).along(found.mesh, drivers)
    population = point * np.append(np.linspace(0.9, 1, LANES + 8), 1)[:, None]
    return found.values[:, : len(start)], swarm(population)[..., -1].T


@pytest.mark.parametrize(
    ("kelvin", "source", "digits"), [(307, "published", 5), (310, "computed", 5)]
)
def test_the_steady_states_are_the_printed_ones(kelvin, source, digits):
    plant, wanted = case("stirred-tanks")[0], expected("stirred-tanks")[source]
    start, clock = [0.05] * 4 + [kelvin], np.array([0, 5000.0])
    for values in integrated(plant, start, clock, {"T1": [kelvin] * 2}):
        steady = list(wanted[f"steady_state_at_{kelvin}_K"].values())
        assert values[-1, :4] == pytest.approx(steady, abs=0.51 * 10**-digits)


def test_the_integrators_follow_lsoda_through_the_step():
    plant, truth = stirred_tanks()
    clock = truth.index.to_numpy(float)
    for values in integrated(plant, truth.iloc[0], clock, {"T1": truth.T1}):
        assert values == pytest.approx(truth.to_numpy(), abs=5e-7)


def test_the_integrators_follow_lsoda_on_robertsons_stiff_reactions():
    plant = plant_of(
        "a b c",
        "der(a) = -0.04*a + 1e4*b*c",
        "der(b) = 0.04*a - 1e4*b*c - 3e7*b**2",
        "a + b + c = 1",
    )

    def rates(_, y):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    clock = np.append(0, np.geomspace(0.1, 1e4, 12))
    truth = solve_ivp(rates, (0, 1e4), [1, 0, 0], "LSODA", clock, rtol=1e-10, atol=1e-14).y.T
    for values in integrated(plant, [1, 0, 0], clock, {}):
        assert values == pytest.approx(truth, rel=2e-4, abs=1e-10)


def test_every_function_and_an_implicit_equation_integrate():
    plant = plant_of(
        "x z u",
        "der(x) = sin(u*x) + cos(x) - tanh(x) + tan(x/9) - abs(z) + log10(x) + x**-1.5 + u**x/9",
        "z**3 + z = (exp(-x) + log(x) + sqrt(x))**3 + exp(-x) + log(x) + sqrt(x)",
    )

    def rates(x, _, u):
        z = np.exp(-x) + np.log(x) + np.sqrt(x)
        waves = np.sin(u * x) + np.cos(x) - np.tanh(x) + np.tan(x / 9)
        return waves - abs(z) + np.log10(x) + x**-1.5 + u**x / 9

    clock, u = np.array([0, 0.3, 1, 1.2, 4]), np.array([1, 1, 2, 0.5, 0.5])
    truth = lsoda(rates, [2.0], clock, u[:, None], rtol=1e-10)[:, 0]
    for values in integrated(plant, [2, 0.1, 1], clock, {"u": u}):
        assert values[:, 0] == pytest.approx(truth, abs=1e-4)


def test_tau_is_robustbases():
    found = summary(np.array([1, 2, 3, 4, 5, 6, 7, 1000]))
    assert found.location == pytest.approx(4.09988889476747, abs=1e-13)
    assert found.scale == pytest.approx(2.94291554004125, abs=2e-12)


def test_a_series_that_is_mostly_constant_has_scale_zero():
    assert summary(np.array([3.0] * 9 + [8.0]))[:2] == (3, 0)


@settings(max_examples=60)
@given(st.integers(2, 140), st.integers(0, 999))
def test_tau_is_the_formula_at_any_length(count, seed):
    series = np.random.default_rng(seed).standard_t(2, count)
    assert summary(series)[:2] == pytest.approx(plain_tau(series), abs=1e-12)


def test_the_loss_is_the_papers_and_ignores_the_size_of_a_bias():
    rng = np.random.default_rng(0)
    readings = 50 + rng.normal(size=(3, 40)) - 7 * (rng.random((3, 40)) < 0.1)
    trajectories = 50 + rng.uniform(-5, 5, (3, 1, 70)) + np.zeros((3, 40, 70))
    trajectories[:, :, 0], trajectories[:, :, 1] = 45, 20
    loss, biased = Desirability(readings, np.ones(3, bool))(trajectories)
    sizes = plain_tau(readings.T)[0]
    plain = [plain_desirability(readings.T - each, sizes) for each in trajectories.T]
    assert np.column_stack([-loss, biased]) == pytest.approx(np.array(plain))
    assert set(biased) == {0, 1, 2, 3}
    assert loss[0] == pytest.approx(loss[1])


@pytest.mark.parametrize("members", [1, LANES - 1, LANES, 2 * LANES + 1])
def test_a_series_has_the_same_summary_alone_as_in_any_block(members):
    columns = np.random.default_rng(members).standard_t(2, (21, members)) + np.arange(members) % 9
    alone = np.array([summary(series) for series in columns.T], float)
    assert (alone == Summariser(21)(columns).T).all()
