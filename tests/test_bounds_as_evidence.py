"""Faults that only a bound reveals, and meters that an estimator must not let go of."""

import numpy as np
import pytest
from support import found, named, series

import dr_pyomo as dr

REDESCENDING = ["welsch", "xie", "luan", "alarm", "hampel", "biweight", "hierarchical"]


def vented():
    plant = dr.Flowsheet()
    plant.add_unit("U")
    plant.add_stream("feed", target="U", sigma=1)
    plant.add_stream("product", source="U", sigma=1)
    plant.add_stream("vent", source="U")
    return plant


@pytest.mark.parametrize("excess", [12, 40, 900])
@pytest.mark.parametrize("method", [*REDESCENDING, "likelihood", "extended-sv"])
def test_more_out_than_in_is_one_meter_or_the_other(method, excess):
    result = dr.reconcile(vented(), {"feed": 100, "product": 100 + excess}, method)
    flows = result.variables.value[["feed", "product"]]
    assert any(np.allclose(flows, reading, atol=0.1) for reading in (100, 100 + excess))
    assert len(found(result)) == 1
    assert {("bias", "feed"), ("bias", "product")} <= named(result)
    assert result.variables.ambiguous[["feed", "product"]].all()


@pytest.mark.parametrize(("product", "passes"), [(102, True), (140, False)])
def test_the_global_test_fails_where_the_readings_break_a_bound_by_far(product, passes):
    result = dr.reconcile(vented(), {"feed": 100, "product": product}, "wls")
    assert result.global_test.passed == passes


@pytest.mark.parametrize("method", [*REDESCENDING, "cauchy", "huber"])
@pytest.mark.parametrize(("trusted", "other", "value"), [("F0", "F1", 100), ("F1", "F0", 130)])
def test_a_trusted_meter_wins_against_one_other(method, trusted, other, value):
    result = dr.reconcile(series([1, 1]), {"F0": 100, "F1": 130}, method, trusted=[trusted])
    assert result.variables.value[trusted] == pytest.approx(value, abs=1.5)
    assert set(found(result)) == {("bias", other)}


def test_a_loss_may_overflow_far_beyond_the_residuals():
    readings = {"F0": 100, "F1": 130, "F2": 100, "F3": 100}
    result = dr.reconcile(series([1] * 4), readings, lambda r: np.log(np.cosh(r)))
    # Three slopes of tanh(r) balance one of 1.
    assert result.variables.value["F0"] == pytest.approx(100 + np.arctanh(1 / 3), abs=1e-4)


def test_a_loss_too_shallow_for_the_solver_is_refused():
    with pytest.raises(dr.InputError, match="too shallow"):
        dr.reconcile(series([1, 1]), {"F0": 100, "F1": 101}, lambda r: 1e-9 * np.log1p(r**2))
