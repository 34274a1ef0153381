from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import null_space
from support import case, dense_least_squares, expected, incidence, random_network, rescaled, series

import dr_pyomo as dr
from dr_pyomo.linear import boxed, system
from dr_pyomo.linear.selected_inverse import SelectedInverse
from dr_pyomo.study.synthetic import healthy_readings, synthetic_plant

seeds = st.integers(0, 2**32 - 1)


def wls(plant, readings, **options):
    return dr.reconcile(plant, readings, "wls", **options)


@pytest.mark.parametrize("name", ["vdi2048", "steam-network"])
def test_published_values_and_global_test(name):
    result, want = wls(*case(name)), expected(name)
    assert dict(result.variables.value) == pytest.approx(want["published"]["wls"], abs=1e-3)
    assert result.global_test.statistic == pytest.approx(want["statistic"], abs=1e-4)
    assert result.global_test.dof == want["dof"]


def test_vdi_half_widths():
    half_widths = dict(1.96 * wls(*case("vdi2048")).variables.sd)
    assert half_widths == pytest.approx(expected("vdi2048")["published"]["half_width_95"], abs=1e-3)


def test_textbook_bypass():
    result, want = wls(*case("bypass", "textbook.csv")), expected("bypass")["textbook.csv"]
    assert dict(result.variables.value) == pytest.approx(want["published"]["wls"], abs=0.005)
    assert result.global_test[:3] == pytest.approx((6.4075, 4, 9.4877), abs=1e-4)


@settings(max_examples=80)
@given(seeds, st.sampled_from([0, 0.3, 0.7]), st.booleans(), st.booleans(), st.booleans())
def test_matches_the_svd_on_any_network(seed, unmeasured, closed, dense, correlated):
    rng = np.random.default_rng(seed)
    plant, readings = random_network(
        rng, rng.integers(2, 9), rng.integers(2, 16), unmeasured, closed
    )
    for tag in ("second", "third"):
        plant.add_meter(tag, measures=f"F{rng.integers(2)}", sigma=rng.uniform(0.5, 2))
        readings[tag] = rng.normal(5, 3)
    correlation = np.eye(len(readings))
    if correlated:
        plant.add_correlation("F0", "third", 0.6)
        correlation[0, -1] = correlation[-1, 0] = 0.6
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(system, "_DENSE", 10**9 if dense else -1)
        result = wls(plant, readings)
    values, sds, chi2, dof, tests = dense_least_squares(plant, readings, correlation)
    np.testing.assert_allclose(result.variables.value, values, atol=1e-7)
    np.testing.assert_allclose(result.variables.sd, sds, atol=1e-7)
    np.testing.assert_allclose(result.meters.test, tests, atol=1e-6)
    assert result.global_test[:2] == (pytest.approx(chi2, abs=1e-6), dof)
    assert list(result.variables["class"] == "unobservable") == list(np.isnan(values))


def test_matches_the_svd_on_a_large_tangled_network():
    plant, readings = random_network(np.random.default_rng(1), 400, 1100, unmeasured=0.2)
    result = wls(plant, readings)
    values, sds, chi2, dof, tests = dense_least_squares(plant, readings)
    np.testing.assert_allclose(result.variables.value, values, atol=1e-6)
    np.testing.assert_allclose(result.variables.sd, sds, atol=1e-6)
    np.testing.assert_allclose(result.meters.test, tests, atol=1e-6)
    assert result.global_test[:2] == (pytest.approx(chi2), dof)


def test_selected_inverse_matches_the_inverse():
    import qdldl

    factor = sparse.random_array((300, 500), density=0.02, rng=np.random.default_rng(0))
    matrix = (factor @ factor.T + sparse.eye_array(300)).tocsc()
    selected = SelectedInverse(*qdldl.Solver(sparse.csc_matrix(matrix)).factors())
    inverse = np.linalg.inv(matrix.toarray())
    np.testing.assert_allclose(selected.diagonal(), inverse.diagonal())
    forms = (factor.T @ inverse @ factor).diagonal()
    np.testing.assert_allclose(selected.quadratic_forms(factor.tocsc()), forms, atol=1e-12)


def best_over_active_sets(plant, readings, correlation, high):
    """The least χ² with flows in [0, high]. Some optimum is the only one on its face of the box."""
    matrix, names = incidence(plant), list(plant.streams)
    sigma = np.array([plant.meters[tag].sigma.absolute for tag in readings])
    whiten = np.linalg.inv(np.linalg.cholesky(correlation * np.outer(sigma, sigma)))
    seen = whiten @ np.eye(len(names))[[names.index(plant.meters[t].measures) for t in readings]]
    y, best = whiten @ list(readings.values()), np.inf
    for face in product(*[(np.nan, 0, top)[: 2 + (top < np.inf)] for top in high]):
        free, x = np.isnan(face), np.nan_to_num(face)
        if free.any():
            x[free] = np.linalg.lstsq(matrix[:, free], -matrix @ x, rcond=1e-10)[0]
            basis = null_space(matrix[:, free])
            left, s, right = np.linalg.svd(seen[:, free] @ basis, full_matrices=False)
            x[free] += basis @ right.T @ (left.T @ (y - seen @ x) / np.where(s > 1e-9, s, np.inf))
        if np.abs(matrix @ x).max() < 1e-8 and (x > -1e-8).all() and (x < high + 1e-8).all():
            best = min(best, np.sum((seen @ x - y) ** 2))
    return best


@settings(max_examples=40)
@given(seeds, st.sampled_from([0, 0.3, 0.6]), st.booleans(), st.booleans(), st.booleans())
def test_bounds_match_brute_force(seed, unmeasured, closed, dense, correlated):
    rng = np.random.default_rng(seed)
    plant, readings = random_network(rng, 4, 6, unmeasured, closed, low=0)
    plant.add_stream("capped", "N0", "N1", max=3)
    plant.add_meter("second", measures="F1", sigma=1)
    readings["second"] = rng.normal(5, 10)
    correlation = np.eye(len(readings))
    if correlated:
        plant.add_correlation("F0", "second", 0.6)
        correlation[0, -1] = correlation[-1, 0] = 0.6
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(boxed, "_DENSE_ROWS", 10**9 if dense else 0)
        result = wls(plant, readings)
    best = best_over_active_sets(plant, readings, correlation, np.array([np.inf] * 6 + [3]))
    assert result.solver == "direct"
    assert not (result.variables.value < 0).any()
    assert not result.nodes.after.abs().max() > 1e-8
    assert result.objective == pytest.approx(best, rel=1e-8, abs=1e-8)


def test_many_bounds_on_a_large_plant_match_ipopt():
    synthetic = synthetic_plant(1500, seed=2, unmeasured=0.4)
    readings = healthy_readings(synthetic, np.random.default_rng(2))
    direct, other = (wls(synthetic.plant, readings, solver=name) for name in (None, "ipopt"))
    assert direct.solver == "direct"
    assert direct.objective > direct.global_test.statistic + 1
    assert direct.objective == pytest.approx(other.objective, rel=1e-5)


@pytest.mark.parametrize("solver", [None, "ipopt"])
def test_a_binding_bound_is_held_and_noted(solver):
    result = wls(series([1, 1]), {"F0": -3, "F1": 1}, solver=solver)
    assert list(result.variables.value) == pytest.approx([0, 0], abs=1e-6)
    assert result.objective == pytest.approx(10)
    assert "Held at a bound: F0 and F1" in result.notes[0]


def test_linear_equations_and_inequalities():
    plant = series([1, 1])
    plant.add_variable("half")
    plant.add_equation("half = F0/2")
    plant.add_equation("2*half <= 90")
    assert dict(wls(plant, {"F0": 100, "F1": 102}).variables.value) == pytest.approx(
        {"F0": 90, "F1": 90, "half": 45}
    )
    assert wls(plant, {"F0": 80, "F1": 82}).variables.value["half"] == pytest.approx(40.5)


@given(seeds, st.sampled_from([1e-6, 1e-3, 1e3, 1e6]))
@settings(max_examples=25)
def test_units_order_and_names_change_nothing(seed, factor):
    rng = np.random.default_rng(seed)
    plant, readings = random_network(rng, 5, 11, 0.2, low=0)
    other = rescaled(plant, factor, list(rng.permutation(list(plant.streams))), "x{}".format)
    first = wls(plant, readings).variables
    second = wls(other, {f"x{tag}": v * factor for tag, v in readings.items()}).variables
    second = second.loc["x" + first.index]
    np.testing.assert_allclose(second[["value", "sd"]] / factor, first[["value", "sd"]], atol=1e-5)
    assert list(second["class"]) == list(first["class"])


def test_a_tank_by_its_stocks():
    plant = dr.Flowsheet()
    plant.add_tank("T")
    plant.add_stream("in", target="T", sigma=1)
    result = wls(plant, {"in": 10, "T.opening": (100, 1), "T.closing": (113, 1)})
    want = {"in": 11, "T.change": 11, "T.opening": 101, "T.closing": 112}
    assert dict(result.variables.value) == pytest.approx(want)
    assert list(result.variables.sd) == pytest.approx([(2 / 3) ** 0.5] * 4)


def test_a_percent_sigma_on_a_zero_reading_is_not_exact():
    with pytest.warns(dr.DataWarning, match="zero reading of F0"):
        result = wls(series(["1%", "1%"]), {"F0": 0, "F1": 200})
    assert list(result.meters.sigma) == pytest.approx([2, 2])
    assert result.variables["class"]["F0"] == "redundant"


def test_a_very_poor_meter_leaves_the_sd_right():
    result = wls(series([1e7, 1]), {"F0": 0, "F1": 50})
    assert list(result.variables.sd) == pytest.approx([1, 1], rel=1e-6)


def test_an_empty_reading_is_unmeasured():
    result = wls(series([1, 2]), {"F0": None, "F1": 5})
    assert list(result.variables["class"]) == ["observable", "nonredundant"]
    assert result.global_test == (pytest.approx(0), 0, 0, True)


@pytest.mark.parametrize("method", ["wls", "sv"])
def test_exact_values_that_cannot_balance_name_the_nodes(method):
    plant = series([0, 1, 0])
    result = dr.reconcile(plant, {"F0": 10, "F1": 11, "F2": 12}, method)
    assert result.status == "infeasible"
    assert all(word in result.message for word in ("node N1", "node N2", "F0", "F2"))
    assert result.to_dict()["variables"] == {}
    with pytest.raises(dr.NotSolvedError):
        result.findings  # noqa: B018


@pytest.mark.parametrize("method", ["wls", "sv"])
def test_bounds_that_cannot_balance_name_the_nodes(method):
    plant = series([1, 1, 1], max=5)
    plant.add_stream("extra", target="N2", min=8)
    result = dr.reconcile(plant, {"F0": 1, "F1": 1, "F2": 4}, method)
    assert result.status == "infeasible"
    assert "node N2" in result.message
    assert "extra" in result.message


def test_an_exact_reading_beyond_its_bound():
    result = wls(series([0, 1]), {"F0": -1, "F1": 1})
    assert result.status == "infeasible"
    assert "F0 = -1 (node N1)" in result.message


def test_tags_are_matched_loosely_and_strangers_are_listed():
    with pytest.warns(dr.DataWarning, match="ignored.*other"):
        result = wls(series([1, 1]), {"f0": 1, "F 1": 3, "other": 5})
    assert list(result.variables.value) == pytest.approx([2, 2])
    with pytest.raises(dr.InputError, match="none of its tags"):
        wls(series([1, 1]), {"a": 1})


def test_a_reading_without_a_sigma_is_refused():
    with pytest.raises(dr.InputError, match="no sigma for F1"):
        wls(series([1, None]), {"F0": 1, "F1": 1})


def test_a_changed_plant_is_compiled_again():
    plant, readings = series([1, 1]), {"F0": 1, "F1": 3}
    assert wls(plant, readings).variables.value["F0"] == pytest.approx(2)
    plant.add_equation("F0 = 5")
    assert wls(plant, readings).variables.value["F0"] == pytest.approx(5)


def test_a_result_shares_nothing_with_its_plant_or_with_other_results(tmp_path):
    plant, readings = series([1, 1]), {"F0": 100, "F1": 102}
    result = dr.reconcile(plant, readings)
    result.details["booked"] = True
    assert not dr.reconcile(plant, readings).details
    plant.add_unit("afterwards")
    plant.add_stream("later", "N1", "afterwards")
    result.save(tmp_path / "page.html")
    assert "afterwards" not in (tmp_path / "page.html").read_text(encoding="utf-8")
