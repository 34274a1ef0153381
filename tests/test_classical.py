import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import case, incidence, random_network, series

import dr_pyomo as dr


def sidak(count):
    return stats.norm.isf((1 - 0.95 ** (1 / count)) / 2)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.6]))
def test_every_test_has_its_closed_form(seed, correlation):
    """Narasimhan and Mah (1987): with r = Ay and V = AΣAᵀ, d = fᵀV⁻¹r, C = fᵀV⁻¹f, T = d²/C."""
    rng = np.random.default_rng(seed)
    plant, readings = random_network(rng, 4, 9)
    while np.linalg.matrix_rank(a := incidence(plant)) < 4:
        plant, readings = random_network(rng, 4, 9)
    plant.add_correlation("F0", "F1", correlation)
    sigma = np.array([meter.sigma.absolute for meter in plant.meters.values()])
    covariance = np.diag(sigma**2)
    covariance[0, 1] = covariance[1, 0] = correlation * sigma[0] * sigma[1]
    r, v, f = a @ list(readings.values()), a @ covariance @ a.T, np.hstack([a, np.eye(4)])
    d, c = f.T @ np.linalg.solve(v, r), np.diag(f.T @ np.linalg.solve(v, f))
    tests = dr.reconcile(plant, readings, "wls").tests
    for names, statistics, limit in [
        (["global"], [r @ np.linalg.solve(v, r)], stats.chi2.isf(0.05, 4)),
        (["measurement"], np.abs(d / c**0.5)[:9], sidak(9)),
        (["nodal"], np.abs(r) / np.diag(v) ** 0.5, sidak(4)),
        (["glr-bias", "glr-leak"], d**2 / c, sidak(13) ** 2),
    ]:
        assert tests.loc[names].statistic.to_numpy() == pytest.approx(statistics)
        assert tests.loc[names].limit.to_numpy() == pytest.approx(limit)
    ratios = tests.loc[["glr-bias", "glr-leak"]]
    assert ratios["size"].to_numpy() == pytest.approx(d / c)
    assert ratios.sd.to_numpy() == pytest.approx(c**-0.5)
    assert tests.passed.equals(tests.statistic <= tests.limit)
    assert tests.passed.equals(tests.p_value >= 0.05)


def test_what_cannot_be_tested_is_left_out_and_not_counted():
    tests = dr.reconcile(series([1, None, 1, None]), {"F0": 10, "F2": 12}, "wls").tests
    assert tests.loc["measurement"].limit.to_dict() == pytest.approx(
        dict.fromkeys(["F0", "F2"], sidak(2))
    )
    assert "nodal" not in tests.index
    assert tests.loc["glr-leak"]["size"].to_dict() == pytest.approx({"N1": -2, "N2": -2})
    assert dr.reconcile(series([1, None]), {"F0": 10}).tests.empty


def test_exact_values_that_do_not_balance_fail_outright():
    tests = dr.reconcile(series([0, 0, 1]), {"F0": 100, "F1": 90, "F2": 90.5}).tests
    failed = tests[~tests.passed]
    assert list(failed.index) == [("global", "plant"), ("nodal", "N1"), ("glr-leak", "N1")]
    assert (failed.p_value == 0).all()
    assert failed["size"].iloc[-1] == pytest.approx(10)


@pytest.mark.parametrize("name", ["refinery", "exchanger-train"])
def test_a_pickled_result_can_still_be_tested(name):
    result = dr.reconcile(*case(name), "likelihood")
    packed = pickle.dumps(result)
    assert len(packed) < 20_000
    tests = pickle.loads(packed).tests.statistic
    assert tests["glr-bias"].to_dict() == pytest.approx((tests["measurement"] ** 2).to_dict())
