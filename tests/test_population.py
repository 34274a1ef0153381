"""The population searches, alone and as solvers for plants."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import as_dict, case, dense_least_squares, incidence, random_network, rescaled, series

import dr_pyomo as dr
from dr_pyomo import methods
from dr_pyomo.errors import InputError, NotSolvedError
from dr_pyomo.files.frames import as_readings
from dr_pyomo.fitting.conclusion import Solution
from dr_pyomo.fitting.population import population_search
from dr_pyomo.fitting.reduced_space import ReducedSpace
from dr_pyomo.plant.builder import contents_of
from dr_pyomo.solvers.population import differential_evolution, particle_swarm, state_transition
from dr_pyomo.solvers.session import POPULATION_SOLVERS

searches = pytest.mark.parametrize(
    "search", [particle_swarm, state_transition, differential_evolution]
)
solvers = pytest.mark.parametrize("solver", POPULATION_SOLVERS)


def unconstrained(function):
    return lambda x: (function(x), np.zeros(len(x)))


def prepared(plant, readings, solver="pso", **options):
    method, periods = methods.prepare(
        contents_of(plant), as_readings(readings), "wls", solver, options
    )
    return method, next(periods)


def with_equations(*equations, **variables):
    plant = dr.Flowsheet()
    for name, bounds in variables.items():
        plant.add_variable(name, **bounds)
    for equation in equations:
        plant.add_equation(equation)
    return plant


def exchangers(seed):
    """Eight synthetic exchangers in series, whose adjustments are bounded at about one sigma."""
    rng, plant, readings = np.random.default_rng(seed), dr.Flowsheet(), {}
    gas, water = 800.0, 300.0
    for k in range(9):
        true = {f"G{k}": (500, 20), f"W{k}": (60, 3), f"Tg{k}": (gas, 1), f"Tw{k}": (water, 1)}
        for name, (value, sigma) in true.items():
            if name in ("G2", "G5", "Tg4"):
                plant.add_variable(name, min=0, start=1.1 * value)
            else:
                reading = value + sigma * np.clip(rng.normal(), -0.9, 0.9)
                plant.add_variable(name, min=reading - sigma, max=reading + sigma)
                readings[name] = (reading, sigma)
        rise = rng.uniform(20, 50)
        gas, water = gas - rise * 60 * 4.2 / 550, water + rise
    for k in range(1, 9):
        plant.add_equation(f"G{k} = G{k - 1}")
        plant.add_equation(f"W{k} = W{k - 1}")
        plant.add_equation(f"1.1*G{k}*(Tg{k - 1} - Tg{k}) = 4.2*W{k}*(Tw{k} - Tw{k - 1})")
    return plant, readings


@searches
def test_rastrigin_has_its_least_value_at_the_shift(search):
    shift = np.array([1.3, -2.2, 0.6])

    def rastrigin(x):
        return ((x - shift) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - shift))).sum(axis=1)

    best = search(unconstrained(rastrigin), np.full(3, -5.0), np.full(3, 5.0))
    assert best.point == pytest.approx(shift, abs=1e-4)


@searches
def test_a_feasible_member_beats_any_other_and_none_leaves_the_box(search):
    def evaluate(x):
        assert (np.abs(x) <= 2).all()
        objective = np.where(x[:, 0] > 1.5, np.nan, x.sum(axis=1))
        return objective, np.maximum((x[:, :2] ** 2).sum(axis=1) - 1, 0)

    best = search(evaluate, np.full(3, -2.0), np.full(3, 2.0))
    assert best.violation == 0
    assert best.objective == pytest.approx(-2 - np.sqrt(2), abs=1e-3)


@searches
def test_the_start_is_a_member(search):
    needle = unconstrained(lambda x: 1.0 * (x != 0.123).any(axis=1))
    best = search(needle, np.zeros(4), np.ones(4), start=np.full(4, 0.123), iterations=5)
    assert best.objective == 0


def test_differential_evolution_calls_at_most_twice_an_iteration():
    calls = []
    evaluate = unconstrained(lambda x: calls.append(len(x)) or (x**2).sum(axis=1))
    differential_evolution(evaluate, np.full(5, -1.0), np.ones(5), iterations=10)
    assert calls[0] == 40
    assert 11 <= len(calls) <= 21


@solvers
@pytest.mark.parametrize("name", ["recycle", "pai-fisher", "exchanger-train", "refinery-complete"])
def test_agrees_with_the_default_solver(name, solver):
    plant, readings = case(name)
    reference = dr.reconcile(plant, readings, "wls")
    result = dr.reconcile(plant, readings, "wls", solver=solver, iterations=200)
    assert (result.status, result.solver) == ("feasible", solver)
    assert result.objective == pytest.approx(reference.objective, rel=1e-6)
    off = (result.meters.adjustment - reference.meters.adjustment).abs()
    assert (off <= 0.01 * result.meters.sigma + 1e-9).all()
    assert list(result.variables["class"]) == list(reference.variables["class"])


@solvers
def test_tight_bounds_on_a_bilinear_plant(solver):
    plant, readings = exchangers(6)
    reference = dr.reconcile(plant, readings, "wls")
    assert "Held at a bound" in reference.notes[0]
    result = dr.reconcile(plant, readings, "wls", solver=solver, iterations=300)
    assert result.objective == pytest.approx(reference.objective, rel=0.01)
    assert (result.meters.adjustment.abs() <= result.meters.sigma * (1 + 1e-12)).all()


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 10_000), st.sampled_from(POPULATION_SOLVERS), st.booleans())
def test_random_networks_against_dense_least_squares(seed, solver, closed):
    plant, readings = random_network(np.random.default_rng(seed), 4, 8, 0.3, closed)
    values, _, chi2, *_ = dense_least_squares(plant, readings)
    result = dr.reconcile(plant, readings, "wls", solver=solver)
    assert result.objective == pytest.approx(chi2, rel=1e-6, abs=1e-6)
    assert result.variables.value.to_numpy() == pytest.approx(values, abs=0.02, nan_ok=True)


@pytest.mark.parametrize("name", ["refinery-complete", "exchanger-train", "pai-fisher"])
def test_every_feasible_member_balances(name):
    plant, readings = case(name)
    method, period = prepared(plant, readings)
    problem, space = method.problem, ReducedSpace(method.problem, period, np.square)
    drawn = np.random.default_rng(0).normal(0, 0.1, (50, len(space.lower)))
    x, violation = space.points(drawn.clip(space.lower, space.upper))
    assert (violation == 0).sum() > 10
    for point in x[violation == 0]:
        terms = problem.jacobian(point).absolute().times(np.abs(point))
        assert (np.abs(problem.residual(point)) <= 1e-11 * terms).all()


@solvers
def test_the_seed_decides_the_answer(solver):
    plant, readings = case("recycle")
    first, again, other = (
        dr.reconcile(plant, readings, "wls", solver=solver, seed=seed, iterations=8).variables.value
        for seed in (1, 1, 2)
    )
    assert list(first) == list(again) != list(other)
    assert incidence(plant) @ first[list(plant.streams)] == pytest.approx(0, abs=1e-12)


@solvers
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_do_not_matter(solver, factor):
    plant = series([1, 2, 4])
    readings = {"F0": 100 * factor, "F1": 90 * factor, "F2": 120 * factor}
    result = dr.reconcile(rescaled(plant, factor), readings, "wls", solver=solver)
    mean = np.average([100, 90, 120], weights=[1, 1 / 4, 1 / 16])
    assert result.variables.value["F0"] / factor == pytest.approx(mean, abs=1e-4)


@solvers
@pytest.mark.parametrize("gross", [1e3, 1e9])
@pytest.mark.parametrize("meter", ["F0", "F3"])
def test_a_gross_error_of_any_size_is_within_the_box(solver, gross, meter):
    readings = dict.fromkeys(["F0", "F1", "F2", "F3"], 100.0) | {meter: gross}
    method, period = prepared(series([1, 1.1, 1.1, 1.1]), readings)
    x, _ = population_search(method.problem, period, np.abs, solver, method.options)
    assert x == pytest.approx(100, abs=1e-3)  # the weighted median


@solvers
def test_a_truncated_loss_against_every_set_of_meters_left_out(solver):
    plant, table = case("recycle")
    readings = as_dict(table)
    first = next(iter(readings))
    readings[first] += 200 * plant.meters[first].sigma.absolute
    kept = (tags for count in range(4, 8) for tags in combinations(readings, count))
    least = min(
        dense_least_squares(plant, {tag: readings[tag] for tag in tags})[2]
        + 9 * (len(readings) - len(tags))
        for tags in kept
    )
    method, period = prepared(plant, readings)
    _, objective = population_search(
        method.problem, period, lambda r: np.minimum(r**2, 9), solver, method.options
    )
    assert objective == pytest.approx(least, abs=1e-5)


@solvers
def test_bounds_inequalities_and_exact_values(solver):
    plant = with_equations("a + b = c", "a*a <= 16", "d = 2*b", a={}, b={}, c={}, d={"max": 20})
    result = dr.reconcile(plant, {"a": (7, 1), "b": (5, 1), "c": (10, 0)}, "wls", solver=solver)
    assert list(result.variables.value) == pytest.approx([4, 6, 10, 12], abs=1e-6)
    assert result.variables.value["c"] == 10


def test_correlated_meters():
    plant = series([1, 2])
    plant.add_correlation("F0", "F1", 0.25)
    result = dr.reconcile(plant, {"F0": 100, "F1": 108}, "wls", solver="differential-evolution")
    assert (result.solver, result.objective) == ("de", pytest.approx(8**2 / (1 + 4 - 1)))


@solvers
def test_nothing_to_search(solver):
    result = dr.reconcile(series([0, 2]), {"F0": 100, "F1": 104}, "wls", solver=solver)
    assert result.objective == pytest.approx(4)


def test_an_unobservable_direction_is_searched_only_for_its_bounds():
    for bounds, dims in (({}, 1), ({"min": 0}, 2)):
        plant = with_equations("a = u + v", a={}, u=bounds, v=bounds)
        plant.add_meter("a", sigma=1)
        method, period = prepared(plant, {"a": 5})
        assert len(ReducedSpace(method.problem, period, np.square).lower) == dims


def test_polish():
    plant, readings = case("pai-fisher")
    result = dr.reconcile(plant, readings, "wls", solver="pso", iterations=2, polish=True)
    assert (result.status, result.solver) == ("optimal", "pso+ipopt")
    assert result.objective == pytest.approx(dr.reconcile(plant, readings, "wls").objective)


def test_a_polish_that_fails_or_loses_ground_is_set_aside():
    def fails(x):
        raise NotSolvedError("No.")

    method, period = prepared(series([1, 1]), {"F0": 10, "F1": 12}, polish=True)
    for polish in (fails, lambda x: Solution(x + 1, 0.0, "ipopt")):
        solution = method.by_population(period, np.square, polish)
        assert (solution.status, solution.objective) == ("feasible", pytest.approx(2))
        assert "Polishing" in solution.notes[0]


@pytest.mark.parametrize(
    ("equation", "status", "named"),
    [("a + b = 9", "infeasible", "a + b = 9"), ("a*b = 9", "failed", "the bounds of")]
    + [("a*a + b*b = -1", "failed", "a*a + b*b = -1")],
)
def test_no_feasible_member_is_no_result(equation, status, named):
    plant = with_equations(equation, a={"min": 0, "max": 2}, b={"min": 0, "max": 2})
    result = dr.reconcile(plant, {"a": (1, 1), "b": (1, 1)}, "wls", solver="de", iterations=20)
    assert (result.status, result.objective) == (status, None)
    assert named in result.message


def test_refusals():
    plant, readings = case("recycle")
    with pytest.raises(InputError, match="sv cannot use the population search pso"):
        dr.reconcile(plant, readings, "sv", solver="pso")
    with pytest.raises(InputError, match="cannot solve a Pyomo model"):
        dr.solve(dr.build_model(plant, readings, method="wls"), solver="sta")
    with pytest.raises(InputError, match="3 or more"):
        dr.reconcile(plant, readings, "wls", solver="de", population=2)
    with pytest.raises(InputError, match="at most 3,000"):
        dr.reconcile(series([1] * 3001), {f"F{k}": 1 for k in range(3001)}, "wls", solver="de")
