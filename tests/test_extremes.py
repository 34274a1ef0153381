"""Huge sigmas, spikes and small flows beside large ones, against exact answers."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import dr_pyomo as dr
from dr_pyomo.fitting import conclusion
from dr_pyomo.fitting.conclusion import Solution
from dr_pyomo.linear import system
from dr_pyomo.methods import METHODS
from dr_pyomo.methods.wls import LeastSquares
from tests.support import case, dense_least_squares, found, incidence, series

pytestmark = pytest.mark.filterwarnings("error", "ignore:There is no (in|out)flow at")
KINDS = ["likelihood", "serial-elimination", "sv", "extended-sv", "hierarchical", "huber", "cauchy"]


def pipe(*values):
    return {f"F{k}": value for k, value in enumerate(values)}


def cooling_loop():
    plant = dr.Flowsheet(unit="t/h")
    plant.add_unit("basin")
    plant.add_unit("works")
    plant.add_stream("dose", None, "basin", sigma="1%")
    plant.add_stream("supply", "basin", "works", sigma="1%")
    plant.add_stream("back", "works", "basin", sigma="1%")
    plant.add_stream("purge", "works", None, sigma="1%")
    return plant


def same_values(result, other):
    for column in ("value", "sd"):
        assert list(result.variables[column]) == approx(list(other.variables[column]), rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_huge_sigma_switches_a_meter_off(method):
    result = dr.reconcile(series([1, 1e10, 1, 1]), pipe(100, 105, 100, 130), method)
    value, sd = (110, 3**-0.5) if method == "wls" else (100, 2**-0.5)
    assert list(result.variables.value) == approx([value] * 4, abs=1.5)
    assert list(result.variables.sd) == approx([sd] * 4, rel=0.01)
    assert result.variables.value.std() < 1e-6 and result.global_test.dof == 2
    assert set(found(result)) == (set() if method == "wls" else {("bias", "F3")})
    assert "taken as unread: F1" in result.notes[0]


@pytest.mark.parametrize("sigma", [1e4, 1e6, 1e8, 1e200])
def test_however_huge_the_sigma(sigma):
    result = dr.reconcile(series([1, sigma, 1, 1]), pipe(100, 105, 100, 130))
    assert found(result) == approx({("bias", "F3"): 30})
    assert list(result.variables.sd) == approx([2**-0.5] * 4)


@pytest.mark.parametrize("method", KINDS)
@pytest.mark.parametrize("sigma, spike", [(1, 1e9), (1, -1e20), ("1%", 1e7), ("1%", 1e20)])
def test_a_spike_spoils_no_neighbour_and_hides_no_other_fault(method, sigma, spike):
    result = dr.reconcile(series([sigma] * 6), pipe(100, spike, 100, 120, 100, 100), method)
    assert found(result) == approx({("bias", "F1"): spike - 100, ("bias", "F3"): 20}, rel=0.03)
    assert list(result.variables.value) == approx([100] * 6, abs=0.5)
    assert list(result.variables.sd) == approx([0.5] * 6, rel=0.01)
    assert list(result.findings.probability) == approx([1, 0.75], abs=0.1)
    assert result.variables.high_95.drop("F3").max() < 103


def test_least_squares_follows_a_spike_and_says_so():
    result = dr.reconcile(series([1] * 4), pipe(100, 1e20, 101, 99), "wls")
    assert list(result.variables.value) == approx([2.5e19] * 4)
    assert "F1 reads 1e+20" in result.notes[0] and "spoils the values" in result.notes[0]


def test_a_spike_that_one_meter_contradicts_names_that_meter():
    result = dr.reconcile(series(["1%", "1%"]), pipe(100, 1e20))
    assert list(result.variables.value) == approx([100, 100])
    assert "only F0 contradicts it" in result.notes[0]


@pytest.mark.parametrize("method", ["likelihood", "cauchy"])
def test_a_spike_that_only_a_bound_contradicts(method):
    plant = series([1, 1, 1])
    plant.add_stream("gas", "N2")
    result = dr.reconcile(plant, pipe(101, 100, 1e20), method)
    assert set(found(result)) == {("bias", "F2")}
    assert list(result.variables.value) == approx([100.5, 100.5, np.nan, np.nan], nan_ok=True)


def test_a_spike_that_nothing_checks_stays_where_it_is():
    plant = series([1, 1, 1])
    plant.add_stream("out", "N1", "N2", sigma=1)
    plant.add_stream("back", "N2", "N1")
    result = dr.reconcile(plant, pipe(100, 50, 102) | {"out": 1e20})
    assert list(result.variables.value) == approx([101, 50, 101, 1e20, 1e20])


def test_very_precise_meters_are_no_spikes():
    result = dr.reconcile(series([1e-7] * 3), pipe(100, 100, 101))
    assert found(result) == approx({("bias", "F2"): 1}) and not any(
        "spike" in n for n in result.notes
    )


@pytest.mark.parametrize("reading", [(1e20, 0.05), (1e20, 1e18), (2.0, 1e12)])
def test_extremes_on_a_nonlinear_plant_count_as_unread(reading):
    plant, table = case("pai-fisher")
    readings = {tag: (value, sigma) for tag, value, sigma in table.to_numpy()}
    result = dr.reconcile(plant, readings | {"x3": reading})
    same_values(result, dr.reconcile(plant, readings | {"x3": None}))


@pytest.mark.parametrize(
    "method, loop", [*((method, 3e4) for method in KINDS), ("likelihood", 3e12), ("cauchy", 3e9)]
)
def test_a_small_flow_beside_a_large_one_is_real(method, loop):
    readings = {"dose": 0.02, "supply": loop, "back": 1.01 * loop, "purge": 0.026}
    result = dr.reconcile(cooling_loop(), readings, method)
    assert list(result.meters.sigma[["dose", "purge"]]) == approx([2e-4, 2.6e-4])
    assert found(result) == approx({("bias", "purge"): 0.006}, rel=0.05)
    dose, purge = result.variables.value[["dose", "purge"]]
    assert dose == approx(purge, rel=1e-5) and result.variables.ambiguous["dose"]


def test_a_spike_does_not_set_the_floor_of_a_zero_beside_it():
    with pytest.warns(dr.DataWarning, match="zero reading of F2"):
        result = dr.reconcile(series(["1%"] * 5), pipe(100, 1e20, 0, 100, 100))
    assert result.meters.sigma["F2"] == approx(1)


@pytest.mark.parametrize("x", [[0.02, 3e4, 3.1e4, 0.02], [0.02, 3e4, 3e4, 0.026]])
def test_an_answer_whose_balances_are_open_is_not_solved(monkeypatch, x):
    monkeypatch.setattr(LeastSquares, "solve", lambda *_: Solution(np.array(x), 0.0, "direct"))
    readings = {"dose": 0.02, "supply": 3e4, "back": 3e4, "purge": 0.026}
    result = dr.reconcile(cooling_loop(), readings, "wls")
    assert result.status == "failed" and "node basin and node works open" in result.message


def test_a_singular_matrix_is_a_message(monkeypatch):
    def singular(*_):
        return np.linalg.inv(np.zeros((2, 2)) * np.float64(1e300) ** -2)

    monkeypatch.setattr(conclusion, "with_intervals", singular)
    result = dr.reconcile(series([1, 1]), pipe(100, 102))
    assert list(result.variables.value) == approx([101, 101]) and "no intervals" in result.notes[0]
    monkeypatch.setattr(LeastSquares, "solve", singular)
    assert "ill-conditioned" in dr.reconcile(series([1, 1]), pipe(100, 102), "wls").message


def reduced(rows, width):
    """Gauss-Jordan elimination in place, on the first columns. Returns those with a pivot."""
    pivots = []
    for column in range(width):
        top = len(pivots)
        if (k := next((k for k in range(top, len(rows)) if rows[k, column]), None)) is not None:
            rows[[top, k]] = rows[[k, top]]
            pivot = rows[top] / rows[top, column]
            rows -= np.outer(rows[:, column], pivot)
            rows[top] = pivot
            pivots.append(column)
    return pivots


def exact_least_squares(plant, readings):
    """(values, sds) in rational numbers, which round nothing; NaN where unobservable."""
    exact, names = np.vectorize(Fraction, otypes=[object]), list(plant.streams)
    rows = exact(incidence(plant))
    pivots = reduced(rows, len(names))
    basis = exact(np.eye(len(names)))
    basis[pivots] -= rows[: len(pivots)]
    weights = exact([plant.meters[n].sigma.absolute if n in readings else 1.0 for n in names]) ** -2
    weights[[name not in readings for name in names]] = 0
    normal = np.hstack([basis.T * weights @ basis, basis.T])
    known = reduced(normal, len(names))
    covariance = basis[:, known] @ normal[: len(known), len(names) :]
    hidden = np.where((normal[len(known) :, len(names) :] != 0).any(axis=0), np.nan, 0)
    values = (weights * exact([readings.get(name, 0.0) for name in names])) @ covariance
    return values.astype(float) + hidden, covariance.diagonal().astype(float) ** 0.5 + hidden


def wide_network(seed, low):
    """Loops of flow through a few nodes, of sizes over 20 decades, with some streams unmeasured.

    The sigmas are from 0.01% of a reading to 100 times it, and a few readings are far out.
    """
    rng, plant, flows, readings = np.random.default_rng(seed), dr.Flowsheet(), {}, {}
    ends = [None, *(f"N{k}" for k in range(rng.integers(2, 5)))]
    for node in ends[1:]:
        plant.add_unit(node)
    for length in (len(ends), *rng.integers(2, len(ends) + 1, 2)):
        loop, size = rng.permutation(len(ends))[:length], 10 ** rng.uniform(-10, 10)
        for route in zip(loop, np.roll(loop, 1), strict=True):
            flows[route] = flows.get(route, 0) + size
    for k, ((source, target), flow) in enumerate(flows.items()):
        sigma = None if k and rng.random() < 0.2 else flow * 10 ** rng.uniform(-4, 2)
        plant.add_stream(f"F{k}", ends[source], ends[target], sigma=sigma, min=low)
        if sigma:
            readings[f"F{k}"] = flow + sigma * rng.normal(0, 1 if rng.random() < 0.9 else 30)
    return plant, readings


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.booleans())
def test_least_squares_over_twenty_decades(seed, dense):
    plant, readings = wide_network(seed, -np.inf)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(system, "_DENSE", 10**9 * dense)
        table = dr.reconcile(plant, readings, "wls").variables
    values, sds = exact_least_squares(plant, readings)
    assert list(table.sd) == approx(list(sds), rel=1e-4, abs=0, nan_ok=True)
    assert not (np.abs(table.value - values) > 0.01 * sds + 1e-13 * np.abs(values)).any()


@settings(max_examples=40)
@given(
    st.sampled_from(["wls", "likelihood", "serial-elimination", "extended-sv", "cauchy"]),
    st.lists(st.tuples(st.floats(-10, 10), st.floats(-10, 10)), min_size=4, max_size=4),
)
def test_any_readings_and_sigmas_balance_or_fail_with_a_message(method, powers):
    readings = {
        tag: (10**value, 10**sigma)
        for tag, (value, sigma) in zip(("dose", "supply", "back", "purge"), powers, strict=True)
    }
    result = dr.reconcile(
        cooling_loop(), readings, method, **{"faults": "bias"} if method != "wls" else {}
    )
    if not result.solved:
        assert result.status == "failed" and "factor of a million" in result.message
        return
    dose, supply, back, purge = result.variables.value
    noise = 1e-3 * np.nan_to_num(result.variables.sd)
    assert not abs(dose - purge) > 1e-5 * dose + noise[0]
    assert not abs(dose + back - supply) > 1e-5 * supply + noise[1]


def test_a_chain_of_correlations_matches_dense_algebra():
    plant, rng = series([1.0, 2.0] * 20), np.random.default_rng(0)
    for k in range(39):
        plant.add_correlation(f"F{k}", f"F{k + 1}", 0.3)
    readings = pipe(*rng.normal(100, 1, 40))
    correlation = np.eye(40) + 0.3 * (np.eye(40, k=1) + np.eye(40, k=-1))
    values, sds, chi2, *_ = dense_least_squares(plant, readings, correlation)
    for solver in (None, "ipopt"):
        result = dr.reconcile(plant, readings, "wls", solver=solver)
        assert list(result.variables.value) == approx(list(values))
        assert list(result.variables.sd) == approx(list(sds)) and result.objective == approx(chi2)


def test_a_thousand_linked_correlations_take_little_memory():
    plant = series([1] * 1000)
    for k in range(999):
        plant.add_correlation(f"F{k}", f"F{k + 1}", 0.1)
    tracemalloc.start()
    try:
        result = dr.reconcile(plant, pipe(*[100] * 1000), "wls")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.variables.sd["F0"] == approx((1.2 / 1000) ** 0.5, rel=1e-3) and peak < 2e8


def test_a_loss_on_a_day_with_no_delivery_read_has_its_own_size():
    plant = dr.Flowsheet(unit="l")
    plant.add_tank("T1")
    plant.add_stream("delivery", target="T1", sigma="0.3% + 1")
    plant.add_stream("sales", "T1", sigma="0.2%")
    plant.add_meter("dip", measures="T1.closing", sigma=15)
    table = {"delivery": [None, None, 15000], "sales": [3000] * 3, "dip": [13000, 9850, 21850]}
    history = dr.reconcile_history(plant, table)
    assert list(history.findings.period) == [1]
    for each in (history, history.corrected()):
        assert list(each.findings["size"].abs()) == approx([150], abs=1e-3)
        assert not each[1].variables.value["delivery"] > 1e-6


def test_spikes_in_a_dynamic_plant():
    plant, table = case("tank-cascade")

    def last_window(row, tag):
        spoilt = table.iloc[:20].copy()
        spoilt.loc[spoilt.index[row], tag] = 1e20
        return dr.reconcile_history(plant, spoilt, window=20)[-1]

    assert last_window(10, "FI-1").variables.value["feed"] == approx(table["FI-1"].iloc[19], abs=2)
    assert "last reading of FI-1 is over a thousand" in " ".join(last_window(19, "FI-1").notes)
    assert "check the inputs" in last_window(10, "FC-4").message
