from itertools import combinations, permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space
from support import (
    as_dict,
    case,
    dense_least_squares,
    found,
    incidence,
    named,
    penalties,
    random_network,
    rescaled,
    series,
)

import dr_pyomo as dr

F4, F16, LOST = ("bias", "F4"), ("bias", "F16"), ("movement", "T5", "J")


def read(*values):
    return {f"F{k}": value for k, value in enumerate(values)}


def diagnose(plant, readings, **options):
    return dr.reconcile(plant, readings, "likelihood", **options)


@pytest.mark.parametrize(("factor", "seed"), [(1, None), (1e3, None), (1e-3, None), (1, 0), (1, 1)])
def test_the_refinery_has_exactly_three_faults_in_any_unit_and_order(factor, seed):
    plant, table = case("refinery")
    order = seed is not None and np.random.default_rng(seed).permutation(list(plant.streams))
    plant = rescaled(plant, factor, None if seed is None else order.tolist())
    result = diagnose(plant, {tag: value * factor for tag, value in as_dict(table).items()})
    sizes = {fault: size / factor for fault, size in found(result).items()}
    assert sizes == {
        F4: pytest.approx(811.2),
        F16: pytest.approx(-892.6),
        LOST: pytest.approx(3639, abs=20),  # the true flow, within two sds
    }
    assert result.status == "optimal"


@pytest.mark.parametrize("missing", ["F24", "F26", "F28", "F18"])
def test_the_refinery_with_another_movement_missing(missing):
    whole, table = case("refinery-complete")
    readings, plant = as_dict(table), rescaled(whole, 1, [s for s in whole.streams if s != missing])
    amount, stream = readings.pop(missing), whole.streams[missing]
    sizes, lost = found(diagnose(plant, readings)), ("movement", stream.source, stream.target)
    assert set(sizes) == {F4, F16, lost}
    assert sizes[lost] == pytest.approx(amount, abs=60)


@pytest.mark.parametrize("values", sorted(set(permutations([140, 100, 100, 100]))))
def test_three_meters_in_series_outvote_the_fourth(values):
    result = diagnose(series([1] * 4), read(*values))
    assert found(result) == {("bias", f"F{values.index(140)}"): pytest.approx(40)}
    assert result.findings.sd[0] == pytest.approx(np.sqrt(1 + 1 / 3))
    assert result.variables.value.to_numpy() == pytest.approx(100)


def brute_force(plant, readings):
    """The least χ² plus penalties over every set of faults, by dense least squares."""
    matrix, price = incidence(plant), penalties(plant, readings)
    metered = np.isin(list(plant.streams), list(readings))
    checks = null_space(matrix[:, ~metered].T).T
    sigmas = np.array([plant.meters[tag].sigma.absolute for tag in readings])
    rows, nodes = checks @ matrix[:, metered], np.eye(len(matrix))
    whiten = np.linalg.solve(np.linalg.cholesky(rows * sigmas**2 @ rows.T), checks)
    faults = [("bias", column) for column in matrix[:, metered].T]
    faults += [("leak", node) for node in nodes]
    faults += [("movement", a - b) for a, b in combinations(nodes, 2)]
    faults = [
        (kind, whiten @ column) for kind, column in faults if np.abs(checks @ column).max() > 1e-9
    ]
    residual = whiten @ matrix[:, metered] @ list(readings.values())
    best = residual @ residual
    for count in range(1, len(checks) + 1):
        for chosen in combinations(faults, count):
            if (cost := sum(price[kind] for kind, _ in chosen)) < best:
                columns = np.array([column for _, column in chosen]).T
                sizes = np.linalg.lstsq(columns, residual, rcond=1e-9)[0]
                if all(size >= 0 or f[0] != "leak" for f, size in zip(chosen, sizes, strict=True)):
                    best = min(best, cost + np.sum((residual - columns @ sizes) ** 2))
    return best


def disturbed_network(seed, nodes, streams, unmeasured=0.0):
    """Noisy readings of true flows, with a few biases. Every node has a way to the outside."""
    rng = np.random.default_rng(seed)
    plant, tags = random_network(rng, nodes, streams, unmeasured)
    while np.linalg.matrix_rank(incidence(plant)) < nodes:
        plant, tags = random_network(rng, nodes, streams, unmeasured)
    basis = null_space(incidence(plant))
    flows = dict(zip(plant.streams, basis @ rng.normal(0, 50, basis.shape[1]), strict=True))
    errors = rng.normal(size=len(tags)) + rng.normal(0, 15, len(tags)) * (
        rng.random(len(tags)) < 0.35
    )
    return plant, {
        tag: flows[tag] + error * plant.meters[tag].sigma.absolute
        for tag, error in zip(tags, errors, strict=True)
    }


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(2, 5), st.integers(1, 4), st.sampled_from([0, 0.15]))
def test_the_search_reaches_the_brute_force_optimum(seed, nodes, spare, unmeasured):
    plant, readings = disturbed_network(seed, nodes, nodes + spare, unmeasured)
    result = diagnose(plant, readings)
    best = brute_force(plant, readings) if result.global_test.dof else 0
    assert result.objective == pytest.approx(best, abs=1e-3)
    assert result.status == "optimal"


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_serial_elimination_agrees_with_the_textbook_loop(seed):
    plant, readings = disturbed_network(seed, 6, 11)
    limit, kept = penalties(plant, readings, faults="bias")["bias"] ** 0.5, dict(readings)
    while True:
        _, _, chi2, _, tests = dense_least_squares(plant, kept)
        if not np.nanmax(tests, initial=0) > limit:
            break
        del kept[list(kept)[np.nanargmax(tests)]]
    result = dr.reconcile(plant, readings, "serial-elimination")
    dropped = {("bias", tag) for tag in readings if tag not in kept}
    assert len(result.findings) == len(dropped)
    assert result.objective == pytest.approx(chi2 + len(dropped) * limit**2, abs=1e-6)
    # Meters that tie may be taken in either order, which leaves the same misfit.
    ours = {tag: value for tag, value in readings.items() if ("bias", tag) not in found(result)}
    assert dense_least_squares(plant, ours)[2] == pytest.approx(chi2, abs=1e-6)


def test_a_trusted_meter_is_neither_finding_nor_alternative():
    result = diagnose(series([1, 1]), read(100, 140), trusted=["F0"])
    assert named(result) == {("bias", "F1")}
    assert result.variables.value.to_numpy() == pytest.approx(100)
    assert not result.variables.ambiguous.any()


def test_only_listed_routes_may_have_moved_material():
    plant, readings = case("refinery")
    assert set(found(diagnose(plant, readings, routes=["T5->J", "T1->T2"]))) == {F4, F16, LOST}
    others = named(diagnose(plant, readings, routes=["T1->T2"]))
    assert {fault for fault in others if fault[0] == "movement"} <= {("movement", "T1", "T2")}


def test_a_bound_rules_out_an_explanation():
    result = diagnose(series([1, 1], max=120), read(100, 140))
    assert named(result) == {("bias", "F1")}
    assert result.variables.value.to_numpy() == pytest.approx(100)


@pytest.mark.parametrize(("correlation", "faults"), [(0.0, 0), (0.9, 1)])
def test_correlated_meters_should_agree_more_closely(correlation, faults):
    plant = series([1, 1])
    plant.add_correlation("F0", "F1", correlation)
    result = diagnose(plant, read(100, 103))
    assert result.findings.sd.tolist() == pytest.approx([np.sqrt(2 - 2 * correlation)] * faults)


def test_an_unmeasured_stream_takes_its_value_from_the_sound_meters():
    result = diagnose(series([1, 1, None, 1]), {"F0": 100, "F1": 140, "F3": 102})
    assert found(result) == {("bias", "F1"): pytest.approx(39)}
    assert result.variables.loc["F2", ["value", "sd"]].tolist() == pytest.approx([101, 0.5**0.5])


def test_exact_values_are_never_accused():
    result = diagnose(series([0, 1, 1]), read(100, 140, 140))
    assert ("bias", "F0") not in named(result)
    assert result.variables.value.to_numpy() == pytest.approx(100)
    assert found(diagnose(series([0, 0]), read(100, 90))) == {("leak", "N1"): pytest.approx(10)}


@pytest.mark.parametrize(
    "method", ["likelihood", "serial-elimination", "sv", "extended-sv", "welsch", "fair"]
)
def test_every_method_lists_the_meter_that_it_cannot_rule_out(method):
    result = dr.reconcile(series([1, 1.2]), read(100, 140), method)
    (finding,) = result.findings.itertuples()
    assert named(result) == {("bias", "F0"), ("bias", "F1")}
    assert finding.alternatives[0]["equivalent"]
    assert result.variables.ambiguous.all()


def test_whole_sets_that_fit_alike_come_with_all_their_sizes():
    """Of three meters in series, any two explain everything, with the third taken as right."""
    readings = read(100, 150, 230)
    result = diagnose(series([1] * 3), readings, faults="bias")
    (sound,) = set(readings) - {where for _, where in found(result)}
    for finding in result.findings.itertuples():
        (other,) = finding.alternatives
        (partner,) = other["resizes"]
        assert other["equivalent"]
        assert other["where"] == [sound]
        for fault in (other, partner):
            truth = readings[finding.where[0]]
            assert fault["size"] == pytest.approx(readings[fault["where"][0]] - truth)


def test_stopping_every_flow_is_no_explanation_of_bad_assays():
    """With its only flow meter set aside, a plant at rest satisfies every component balance."""
    plant, readings = case("flotation")
    result = diagnose(plant, readings)
    assert ("bias", "feed") not in named(result)
    assert result.variables.value["feed"] == pytest.approx(as_dict(readings)["feed"], rel=1e-3)


def test_on_a_nonlinear_plant_each_alternative_has_the_size_that_would_balance():
    plant, table = case("bypass-heat", "true.csv")
    truth = as_dict(table)
    (finding,) = dr.reconcile(plant, truth | {"F7": 100 * truth["F7"]}).to_dict()["findings"]
    sizes = {each["where"][0]: each["size"] for each in [finding, *finding["alternatives"]]}
    assert sizes["F7"] == pytest.approx(99 * truth["F7"], rel=1e-3)
    # The duty is what it was, so a hundred times the flow warms by a hundredth as much.
    assert sizes["T8"] == pytest.approx(0.99 * (truth["T8"] - truth["T7"]), rel=1e-3)


@pytest.mark.parametrize(("tag", "sigmas"), [("x1", -300), ("x2", -100), ("x3", 1000)])
def test_a_huge_bias_on_a_nonlinear_plant_is_one_finding(tag, sigmas):
    plant, table = case("pai-fisher")
    table.loc[table.tag == tag, "value"] += sigmas * table.sigma
    assert set(found(dr.reconcile(plant, table, "likelihood"))) == {("bias", tag)}


def test_the_solver_that_a_result_names_can_be_asked_for():
    plant, table = case("recycle")
    first = dr.reconcile(plant, table, "wls")
    assert dr.reconcile(plant, table, "wls", solver=first.solver).to_dict() == first.to_dict()


def test_a_reversed_stream_is_pointed_out():
    plant = dr.Flowsheet()
    plant.add_unit("U")
    for name in "abc":
        plant.add_stream(name, source="U", sigma=1)
    with pytest.warns(dr.DataWarning, match="no inflow at U"):
        result = dr.reconcile(plant, {"a": 100, "b": 60, "c": 40})
    assert any("nothing confirms them" in note for note in result.notes)


def test_a_tube_leak_is_found_without_being_listed():
    plant = dr.Flowsheet()
    plant.add_exchanger("E", hot=["h1", "h2"], cold=["c1", "c2"])
    readings = {}
    # One unit of the cold side leaves at 60 and joins the hot: 10·150 + 1·60 − 20·40 = 11·T.
    for name, flow, temperature in [
        ("h1", 10, 150),
        ("h2", 11, 760 / 11),
        ("c1", 20, 20),
        ("c2", 19, 60),
    ]:
        plant.add_stream(name, *((None, "E") if name[1] == "1" else ("E", None)), cp=1)
        readings |= {name: (flow, 0.02), f"{name}.T": (temperature, 0.1)}
    result = dr.reconcile(plant, readings)
    assert found(result) == {("movement", "E.cold", "E.hot"): pytest.approx(1, abs=1e-4)}
