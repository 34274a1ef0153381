import numpy as np
import pyomo.core as pyo
import pytest
from support import as_dict, case, expected, found, incidence, rescaled, series

import dr_pyomo as dr
from dr_pyomo.methods.support_vector import SupportVector, solving
from dr_pyomo.study.synthetic import healthy_readings, synthetic_plant

REFINERY = {("bias", "F4"): 811.2, ("bias", "F16"): -892.6, ("movement", "T5", "J"): 3629.56}


@pytest.mark.parametrize("method", ["sv", "extended-sv"])
@pytest.mark.parametrize("name", ["refinery", "refinery-complete"])
def test_tables_5_and_6(name, method):
    result, want = dr.reconcile(*case(name), method), expected(name)[method]
    assert result.status == "optimal"
    assert dict(result.variables.value[list(want["values"])]) == pytest.approx(
        want["values"], abs=0.01
    )
    if "biased" in want:
        assert set(found(result)) == {("bias", tag) for tag in want["biased"]}
    else:
        sizes = {(f["kind"], *f["where"]): f["size"] for f in want["findings"]}
        assert found(result) == pytest.approx(sizes, abs=0.01)


@pytest.mark.parametrize("factor", [1e3, 1e-3, 1e6, 1e-6])
def test_the_refinery_in_other_units_and_orders(factor):
    plant, readings = case("refinery")
    order = list(np.random.default_rng(int(factor)).permutation(list(plant.streams)))
    scaled = {tag: value * factor for tag, value in as_dict(readings).items()}
    result = dr.reconcile(rescaled(plant, factor, order), scaled)
    assert {k: v / factor for k, v in found(result).items()} == pytest.approx(REFINERY, abs=0.01)


@pytest.mark.parametrize("lost", ["F24", "F26", "F27", "F28", "F18"])
def test_another_movement_is_the_missing_one(lost):
    whole, readings = case("refinery-complete")
    graph, ends = whole.graph.copy(), whole.streams[lost][:2]
    graph.remove_edge(*ends, lost)
    readings = {tag: value for tag, value in as_dict(readings).items() if tag != lost}
    sizes = found(dr.reconcile(dr.Flowsheet.from_networkx(graph), readings))
    assert set(sizes) == {("bias", "F4"), ("bias", "F16"), ("movement", *ends)}
    assert sizes["movement", *ends] == pytest.approx(expected("refinery")["true"][lost], rel=0.01)


def test_listed_routes_and_kinds_narrow_the_search():
    plant, readings = case("refinery")
    assert found(dr.reconcile(plant, readings, routes="T5->J,T1->T2")) == pytest.approx(
        REFINERY, abs=0.01
    )
    assert {key[0] for key in found(dr.reconcile(plant, readings, faults=["bias"]))} == {"bias"}
    assert ("movement", "T5", "J") not in found(dr.reconcile(plant, readings, routes=[("J", "T5")]))


def test_a_bias_wins_a_tie_with_a_leak():
    result = dr.reconcile(series([1, 1, 1]), {"F0": 100, "F1": 100, "F2": 60}, "extended-sv")
    assert found(result) == pytest.approx({("bias", "F2"): -40})


def test_exact_values_that_do_not_balance_are_a_finding():
    result = dr.reconcile(series([0, 0]), {"F0": 100, "F1": 90}, "extended-sv")
    assert found(result) == pytest.approx({("leak", "N1"): 10})
    assert not result.global_test.passed


def test_equal_optima_are_settled_evenly():
    result = dr.reconcile(series([1, 1]), {"F0": 100, "F1": 102}, "sv")
    assert list(result.variables.value) == pytest.approx([101, 101], abs=1e-5)


def test_a_negative_reading_gives_no_negative_flow():
    result = dr.reconcile(series([1, 1, 1]), {"F0": -0.5, "F1": -1, "F2": 0.2}, "extended-sv")
    assert list(result.variables.value) == [0, 0, 0]


def test_a_huge_fault_hides_no_small_one():
    readings = {"F0": 100, "F1": 1e8, "F2": 100, "F3": 100, "F4": 112, "F5": 100}
    result = dr.reconcile(series([1] * 6), readings, "extended-sv")
    assert found(result) == pytest.approx({("bias", "F1"): 1e8 - 100, ("bias", "F4"): 12})


def test_bad_options_come_all_at_once():
    with pytest.raises(dr.InputError) as caught:
        dr.reconcile(*case("refinery"), C=-1, time_limt=3, faults="bais")
    assert [text.split(".")[-1] for text in caught.value.problems[1:]] == [
        ' Did you mean "time_limit"?',
        ' Did you mean "bias"?',
    ]
    with pytest.raises(dr.InputError, match='"T55", which is not a node'):
        dr.reconcile(*case("refinery"), leaks=["T55"])


@pytest.mark.parametrize("method", ["wls", "extended-sv"])
def test_a_users_constraint_binds_and_the_model_is_left_alone(method):
    model = dr.build_model(series([1, 1, 1]), {"F0": 100, "F1": 101, "F2": 102}, method)
    model.cap = pyo.Constraint(expr=model.x["F0"] <= 99)
    assert list(dr.solve(model).variables.value) == pytest.approx([99] * 3, abs=1e-5)
    assert [v.value for v in model.x.values()] == [100, 101, 102]
    model.impossible = pyo.Constraint(expr=model.x["F2"] >= 200)
    assert dr.solve(model).status == "infeasible"


def test_a_users_equation_makes_variables_observable():
    plant = series([3, None])
    plant.add_stream("side", source="N1")
    model = dr.build_model(plant, {"F0": 90}, "wls")
    model.split = pyo.Constraint(expr=model.x["F1"] == 2 * model.x["side"])
    side = dr.solve(model).variables.loc["side"]
    assert (side.value, side.sd) == pytest.approx((30, 1), abs=1e-5)


def test_scip_agrees():
    pytest.importorskip("pyscipopt")
    assert found(dr.reconcile(*case("refinery"), solver="scip")) == pytest.approx(
        REFINERY, abs=0.01
    )


def biased_site(streams, seed, count, unmeasured=0.0):
    site, rng = (
        synthetic_plant(streams, seed=seed, unmeasured=unmeasured),
        np.random.default_rng(seed),
    )
    readings, sigmas = healthy_readings(site, rng), site.sigmas()
    for tag in rng.choice(list(readings), count, replace=False):
        readings[tag] += rng.choice([-1, 1]) * rng.uniform(15, 40) * sigmas[tag]
    return site.plant, readings


def imbalances(plant, result):
    """Per node, inflow − outflow − change, less what the findings account for."""
    value = result.variables.value
    left = dict(zip(plant.nodes, incidence(plant) @ value[list(plant.streams)], strict=True))
    for node in plant.nodes:
        left[node] -= value.get(f"{node}.change", 0)
    for (kind, *nodes), size in found(result).items():
        for node, sign in zip(nodes, (1, -1), strict=False) if kind != "bias" else ():
            left[node] -= sign * size
    return list(left.values())


def objective_of(result, c=0.2):
    """With ν = 1 the tube has no width."""
    faults, meters = found(result), result.meters
    kept = meters[[("bias", tag) not in faults for tag in meters.index]]
    costs = {"bias": 1, "leak": 1.001, "movement": 2.002}
    return sum(costs[key[0]] for key in faults) + c * (kept.adjustment / kept.sigma).abs().sum()


@pytest.fixture
def no_start(monkeypatch):
    """Windows on any plant, and with no help from likelihood diagnosis."""
    monkeypatch.setattr(solving, "_WHOLE", 0)
    monkeypatch.setattr(SupportVector, "_start", lambda *_: (None, {}))


@pytest.mark.parametrize(("seed", "unmeasured", "nu"), [(0, 0, 1), (1, 0.2, 1), (3, 0.2, 0.6)])
def test_windows_alone_reach_the_plain_models_optimum(no_start, seed, unmeasured, nu):
    plant, readings = biased_site(24, seed, 2, unmeasured)
    plain = dr.reconcile(plant, readings, "extended-sv", nu=nu, decompose=False)
    windows = dr.reconcile(plant, readings, "extended-sv", nu=nu)
    assert (plain.status, windows.status) == ("optimal", "feasible")
    assert found(plain) and windows.objective == pytest.approx(plain.objective, abs=2e-3)


def test_windows_start_even_where_no_fault_is_infeasible(no_start):
    result = dr.reconcile(series([0, 0, 1]), {"F0": 100, "F1": 90, "F2": 90}, "extended-sv")
    assert found(result) == pytest.approx({("leak", "N1"): 10})
    impossible = dr.reconcile(series([0, 0, 1]), {"F0": 100, "F1": 90, "F2": 90}, "sv")
    assert impossible.status == "infeasible"


@pytest.mark.parametrize("options", [{}, {"time_limit": 1e-9}])
def test_a_large_plant_balances_and_claims_no_proof(options):
    plant, readings = biased_site(200, 0, 4)
    result = dr.reconcile(plant, readings, "extended-sv", **options)
    assert (result.status, result.gap) == ("feasible", None) and len(found(result)) >= 3
    assert imbalances(plant, result) == pytest.approx([0] * len(plant.nodes), abs=1e-6)
    assert result.objective == pytest.approx(objective_of(result))


def test_a_users_constraints_hold_in_a_decomposed_model():
    plant, readings = biased_site(120, 2, 3)
    (_, tag), *_ = found(dr.reconcile(plant, readings, "sv"))
    model = dr.build_model(plant, readings, "extended-sv")
    model.innocent = pyo.Constraint(expr=model.present[f"bias {tag}"] == 0)
    model.cap = pyo.Constraint(expr=model.x["F1"] <= 0.9 * readings["F1"])
    result = dr.solve(model)
    assert result.status == "feasible" and ("bias", tag) not in found(result)
    assert result.variables.value["F1"] <= 0.9 * readings["F1"] + 1e-6


def test_a_start_with_more_faults_than_the_user_allows(monkeypatch):
    monkeypatch.setattr(solving, "_WHOLE", 0)
    readings = {f"F{k}": 100 for k in range(6)} | {"F1": 150, "F4": 120}
    model = dr.build_model(series([1] * 6), readings, "sv")
    model.few = pyo.Constraint(expr=2 * sum(model.present.values()) <= 3)
    assert found(dr.solve(model)) == pytest.approx({("bias", "F1"): 50})


def test_two_movements_leave_no_third():
    plant, readings = dr.Flowsheet(), {}
    for node, (into, out) in zip("ABCD", [(90, 50), (60, 101), (80, 60), (70, 89)], strict=True):
        plant.add_unit(node)
        for name, flow, ends in ((f"{node}i", into, (None, node)), (f"{node}o", out, (node, None))):
            plant.add_stream(name, *ends, sigma=1)
            readings[name] = flow
    result = dr.reconcile(plant, readings, "extended-sv", faults=["movement"])
    movements = {("movement", "A", "B"): 40.5, ("movement", "C", "D"): 19.5}
    assert found(result) == pytest.approx(movements, abs=1e-4)
    assert (result.status, result.objective) == ("feasible", pytest.approx(4.004 + 0.2 * 2))


def test_limits_are_kept_with_the_methods_own_loss():
    plant = series([None] * 3)
    for tag, limit in {"F0": 0.5, "F1": None, "F2": None}.items():
        plant.add_meter(tag, sigma=1, limit=limit)
    readings = {"F0": 100, "F1": 102, "F2": 102}
    for result in (
        dr.reconcile(plant, readings, "sv"),
        dr.solve(dr.build_model(plant, readings, "sv")),
    ):
        assert list(result.variables.value) == pytest.approx([100.5] * 3)
        assert result.objective == pytest.approx(0.2 * 3.5)
