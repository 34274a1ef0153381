from itertools import count

import numpy as np
import pyomo.core as pyo
import pytest
from scipy.integrate import quad
from scipy.linalg import null_space
from scipy.optimize import linprog, minimize
from support import as_dict, case, expected, found, incidence, rescaled, series

import dr_pyomo as dr
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.fitting.programs import Program
from dr_pyomo.models.balances import start_at
from dr_pyomo.models.losses import ESTIMATORS
from dr_pyomo.models.tracing import pyomo_loss

ANSWERS = [
    pytest.param(name, file, method, values.get("values", values), id=f"{name}-{file}-{method}")
    for name in ("recycle", "bypass", "pai-fisher")
    for file, groups in expected(name).items()
    if file.endswith(".csv") and file != "textbook.csv"
    for group in ("published", "computed")
    for method, values in groups.get(group, {}).items()
]


@pytest.mark.parametrize(("name", "file", "method", "values"), ANSWERS)
def test_every_expected_value(name, file, method, values):
    result = dr.reconcile(*case(name, file), method)
    assert dict(result.variables.value) == pytest.approx(values, abs=expected(name)["tolerance"])


@pytest.mark.parametrize(
    ("name", "constants"),
    [
        ("xie", [1.6705, 1.9597, 2.3409, 2.6359]),
        ("luan-influence", [1.3082, 1.5424, 2.0942, 2.6060]),
    ],
)
def test_luans_table_1(name, constants):
    ours = [dr.estimator(name, efficiency=e).constants["c"] for e in (0.9, 0.95, 0.98, 0.99)]
    assert ours == pytest.approx(constants, abs=1e-4)


@pytest.mark.parametrize(
    ("efficiency", "printed"), [(0.9, 2.3828), (0.95, 2.9846), (0.98, 3.9077), (0.99, 4.7343)]
)
def test_luans_table_1_for_welsch(efficiency, printed):
    """The printed constants give their efficiencies to four decimals; the closed form shows that
    three of them are not the exact roots."""
    assert round(dr.estimator("welsch", c=printed).efficiency, 4) == efficiency
    a = 2 / dr.estimator("welsch", efficiency=efficiency).constants["c"] ** 2
    assert (1 + 2 * a) ** 1.5 / (1 + a) ** 3 == pytest.approx(efficiency, abs=1e-8)


def test_efficiencies():
    want = dict.fromkeys(["fair", "cauchy", "welsch", "xie", "logistic", "huber", "biweight"], 0.95)
    want |= {"luan": 0.85, "contaminated-normal": 0.955, "new-target": 0.887, "alarm": 0.964}
    want["l1"] = 2 / np.pi
    assert {name: ESTIMATORS[name].efficiency for name in want} == pytest.approx(want, abs=6e-4)
    assert dr.estimator("luan", efficiency=0.95).constants["c"] == pytest.approx(1.9270, abs=1e-4)
    assert dr.estimator("hampel", efficiency=0.95).efficiency == pytest.approx(0.95)


@pytest.mark.parametrize("r", [0.5, 1.7, 3, 20])
def test_luan_influence_integrates_equation_8(r):
    def influence(r):
        u = (r / 1.5424) ** 2
        bell = 1 + np.exp(-(u**2))
        return r * np.exp(-u) * (bell + 2 * u * (1 - np.exp(-u))) / (2 * bell**2)

    assert ESTIMATORS["luan-influence"].rho(r) == pytest.approx(quad(influence, 0, r)[0], abs=1e-6)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_pyomo_and_numpy_agree_and_nothing_overflows(name):
    model = pyo.ConcreteModel()
    model.r = pyo.Var()
    loss = pyomo_loss(ESTIMATORS[name])(model.r)
    for r in (-1e6, -4, -1.5, 0, 0.3, 2.5, 7, 1e6):
        model.r.value = r
        assert pyo.value(loss) == pytest.approx(float(ESTIMATORS[name].rho(r)), abs=1e-12)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_outlier_is_named_with_its_sd(name):
    result = dr.reconcile(
        series([1] * 5), {"F0": 140, "F1": 100, "F2": 100, "F3": 100, "F4": 100}, name
    )
    assert found(result) == pytest.approx({("bias", "F0"): 40}, abs=0.6)
    assert result.findings.sd[0] == pytest.approx(1.25**0.5)
    assert list(result.variables.sd) == pytest.approx([0.5] * 5)


def recycle_parts():
    plant, _ = case("recycle")
    sigma = np.array([meter.sigma.absolute for meter in plant.meters.values()])
    return plant, sigma, np.array(list(expected("recycle")["true"].values()))


def test_l1_matches_a_linear_program():
    (plant, sigma, _), readings = recycle_parts(), as_dict(case("recycle")[1])
    matrix, y = incidence(plant), np.array(list(readings.values()))
    best = linprog(np.tile(1 / sigma, 2), A_eq=np.hstack([matrix, -matrix]), b_eq=-matrix @ y)
    assert dr.reconcile(plant, readings, "l1").objective == pytest.approx(best.fun, abs=1e-5)


@pytest.mark.parametrize("name", ["luan", "welsch", "alarm"])
def test_no_other_start_does_better(name):
    (plant, sigma, truth), rng = recycle_parts(), np.random.default_rng(5)
    basis, rho = null_space(incidence(plant)), ESTIMATORS[name].rho
    for _ in range(3):
        y = truth + sigma * (rng.normal(size=7) + rng.permutation([6, -5, 8, 0, 0, 0, 0]))
        starts = (y + 4 * sigma * rng.normal(size=(15, 7))) @ basis
        best = min(
            minimize(lambda z, y=y: rho((basis @ z - y) / sigma).sum(), z).fun for z in starts
        )
        ours = dr.reconcile(plant, dict(zip(plant.streams, y, strict=True)), name).objective
        assert ours <= best + 1e-6


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_change_nothing(factor):
    plant, readings = case("recycle", "three-errors.csv")
    scaled = {tag: value * factor for tag, value in as_dict(readings).items()}
    values = dr.reconcile(rescaled(plant, factor), scaled, "xie").variables.value / factor
    assert dict(values) == pytest.approx(
        expected("recycle")["three-errors.csv"]["published"]["xie"], abs=2e-4
    )


def test_a_users_own_estimator():
    def mine(r, c=2.0):
        return c**2 * np.log(1 + (r / c) ** 2)

    plant, readings = case("recycle")
    result = dr.reconcile(plant, readings, mine, efficiency=0.95)
    assert result.method == "mine"
    want = expected("recycle")["readings.csv"]["published"]["cauchy"]
    assert dict(result.variables.value) == pytest.approx(want, abs=2e-4)
    with pytest.raises(dr.InputError, match="cannot go into a Pyomo model"):
        dr.reconcile(plant, readings, lambda r: 1 - np.sinc(r))


def test_constants_that_do_not_apply_are_refused():
    with pytest.raises(dr.InputError, match="no constant p"):
        dr.reconcile(*case("recycle"), "cauchy", p=0.1)
    with pytest.raises(dr.InputError, match="No constant gives"):
        dr.estimator("huber", efficiency=0.2)


def test_a_users_constraint_on_a_robust_model():
    model = dr.build_model(*case("recycle"), "welsch")
    model.cap = pyo.Constraint(expr=model.x["x1"] <= 4.9)
    assert dr.solve(model).variables.value["x1"] == pytest.approx(4.9, abs=1e-6)


def test_a_population_search_finds_the_same_optimum():
    result = dr.reconcile(*case("recycle"), "xie", solver="sta", polish=True)
    want = expected("recycle")["readings.csv"]["published"]["xie"]
    assert dict(result.variables.value) == pytest.approx(want, abs=2e-4)


@pytest.mark.parametrize("name", expected("bypass")["readings.csv"]["computed"])
def test_francas_relative_error_reduction(name):
    (plant, readings), known = case("bypass"), expected("bypass")
    true, values = known["true"], dr.reconcile(plant, readings, name).variables.value
    before, after = (
        sum(abs(given[tag] / true[tag] - 1) for tag in true)
        for given in (as_dict(readings), values)
    )
    want = known["readings.csv"]["computed"][name]["rer"]
    assert 1 - after / before == pytest.approx(want, abs=1e-3)


@pytest.mark.parametrize("errors", [1, 2, 3])
def test_luans_trials_rank_redescending_losses_above_convex_ones(errors):
    """The signs alternate: equal errors on x2 and x5 cannot be told from ones on x3 and x6."""
    biases = [("x2", "6..9sigma"), ("x5", "-9sigma"), ("x7", "9sigma")]
    scores = dr.run_study(
        case("recycle")[0],
        expected("recycle")["true"],
        ["wls", "fair", "cauchy", "welsch", "xie", "luan"],
        bias=dict(biases[:errors]),
        trials=15,
        workers=1,
    )
    assert not scores.failed.any()
    assert scores.SSE.drop("wls").max() < scores.SSE["wls"]
    assert scores.SSE[["welsch", "xie", "luan"]].max() < scores.SSE["fair"]


@pytest.mark.parametrize(
    ("leak", "bias"),
    [("N2=1.8", bias) for bias in ("x4=0.625", "x5=1.25", "x6=0.625", "x7=0.625")]
    + [("N3=1.25", bias) for bias in ("x2=1.875", "x6=0.625")],
)
def test_zhans_trials(leak, bias):
    means = {name: (x, 0.025 * x / 10**0.5) for name, x in expected("recycle")["true"].items()}
    asked = {"leak": leak, "bias": bias, "trials": 10, "workers": 1}
    assert dr.run_study(case("recycle")[0], means, "extended-sv", **asked).OPF.item() >= 0.9


@pytest.mark.parametrize("failing", [{0}, {1}, {0, 1}, {2}], ids=str)
def test_a_failed_stage_is_passed_over(failing, monkeypatch):
    solve, calls = Program.solve, count()

    def unreliable(program, *arguments):
        if next(calls) in failing:
            start_at(program.model, np.full(7, np.nan))
            raise NotSolvedError("Ipopt gave up.")
        return solve(program, *arguments)

    monkeypatch.setattr(Program, "solve", unreliable)
    values = dr.reconcile(*case("recycle"), "xie").variables.value
    want = expected("recycle")["readings.csv"]["published"]["xie"]
    assert dict(values) == pytest.approx(want, abs=2e-4)


@pytest.mark.parametrize(
    ("equation", "status"), [("y = sqrt(a)", "failed"), ("y**2 = a", "infeasible")]
)
def test_when_every_stage_fails_the_equation_is_named(equation, status):
    plant = dr.Flowsheet()
    for name in "ya":
        plant.add_variable(name)
    plant.add_equation(equation)
    result = dr.reconcile(plant, {"y": (2, 0.1), "a": (-2, 0)}, "welsch")
    assert result.status == status
    assert equation in result.message


@pytest.mark.parametrize(
    ("name", "constants", "message"),
    [
        ("cauchy", {"c": 0}, "cannot have c = 0"),
        ("cauchy", {"c": "wide"}, "not a number"),
        ("cauchy", {"efficiency": "high"}, "not a number"),
        ("contaminated-normal", {"p": 2}, "cannot have p = 2"),
        ("contaminated-normal", {"b": 0.5}, "nearer to b = 10"),
    ],
)
def test_constants_that_give_no_loss_are_refused(name, constants, message):
    with pytest.raises(dr.InputError, match=message):
        dr.estimator(name, **constants)


@pytest.mark.parametrize("seed", range(6))
def test_a_plant_of_100_meters_fits_as_well_as_if_the_biases_were_known(seed):
    plant, true = series([None] * 34), {f"F{k}": 100.0 for k in range(34)}
    for k in range(1, 34):
        plant.add_stream(f"feed{k}", target=f"N{k}")
        plant.add_stream(f"product{k}", source=f"N{k}")
        true |= dict.fromkeys([f"feed{k}", f"product{k}"], 30.0)
    rng, sigmas = np.random.default_rng(seed), 0.01 * np.array(list(true.values()))
    errors, biased = rng.normal(size=100), rng.choice(100, 3, replace=False)
    errors[biased] += rng.uniform(20, 30, 3)  # large enough to show on the small streams too
    readings = {tag: (true[tag] + e * s, s) for tag, e, s in zip(true, errors, sigmas, strict=True)}

    moves = null_space(incidence(plant) * sigmas)
    step = np.linalg.lstsq(np.delete(moves, biased, 0), np.delete(errors, biased), rcond=None)[0]
    known = dr.estimator("welsch").rho(moves @ step - errors).sum()
    assert dr.reconcile(plant, readings, "welsch").objective <= known
