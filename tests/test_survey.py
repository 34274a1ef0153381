import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space
from support import FLOWSHEETS, case, incidence, random_network, series

import dr_pyomo as dr
from dr_pyomo.study.synthetic import synthetic_plant


@pytest.mark.parametrize("tag", ["F0", "F2"])
def test_the_detectable_bias_is_detected_nine_times_in_ten(tag):
    plant, rng, sigmas = series([1, 2, 4]), np.random.default_rng(0), [1, 2, 4]
    bias, detected = dr.check(plant).meters.detectable[tag], 0
    for values in rng.normal(1000, sigmas, (400, 3)):
        readings = dict(zip(plant.streams, values, strict=True))
        readings[tag] += bias
        detected += bool(dr.reconcile(plant, readings).to_dict()["findings"])
    assert 0.87 < detected / 400 < 0.95


def test_a_stricter_false_alarm_rate_needs_a_larger_bias(tmp_path):
    series([3, 4]).save(tmp_path / "plant.yaml")
    with (tmp_path / "plant.yaml").open("a") as file:
        file.write("options: {false_alarm: 0.001, faults: [bias]}\n")
    meters = dr.check(dr.load(tmp_path)[0]).meters
    assert meters.detectable.to_numpy() == pytest.approx(5 * (3.4807 + 1.2816), rel=1e-4)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.25]), st.booleans())
def test_confusions_are_the_parallel_columns_of_the_reduced_balances(seed, unmeasured, closed):
    plant, readings = random_network(np.random.default_rng(seed), 5, 9, unmeasured, closed)
    matrix, metered = incidence(plant), np.isin(list(plant.streams), list(readings))
    checks = null_space(matrix[:, ~metered].T).T
    faults = [*(("bias", (tag,)) for tag in readings), *(("leak", (n,)) for n in plant.nodes)]
    columns = dict(zip(faults, np.hstack([checks @ matrix[:, metered], checks]).T, strict=True))
    seen = {f: c / np.linalg.norm(c) for f, c in columns.items() if np.linalg.norm(c) > 1e-9}
    for row in dr.check(plant).meters.itertuples():
        own = ("bias", (row.Index,))
        alike = {f for f in seen if own in seen and abs(seen[f] @ seen[own]) > 1 - 1e-9} - {own}
        assert {fault for fault in row.confused_with if fault.kind != "movement"} == alike
        assert (row.status == "unchecked") == (own not in seen) == np.isinf(row.detectable)


def test_a_large_plant_finds_its_parallel_streams():
    plant = synthetic_plant(10_000, seed=0).plant
    name, stream = next((n, s) for n, s in plant.streams.items() if s.source and s.target)
    plant.add_stream("twin", stream.source, stream.target, sigma=3)
    meters = dr.check(plant).meters
    assert ("bias", (name,)) in meters.confused_with["twin"]
    assert ("movement", (stream.source, stream.target)) in meters.confused_with["twin"]
    assert meters.detectable["twin"] == pytest.approx(meters.detectable[name])


def test_a_long_list_of_confusions_is_counted():
    plant = series([1, 1])
    for k in range(30):
        plant.add_stream(f"P{k}", "N1", sigma=1)
    row = dr.check(plant).meters.loc["F0"]
    assert (len(row.confused_with), row.more) == (20, 12)  # 31 other meters and a leak


def test_a_percent_sigma_has_no_size_without_readings():
    plant = series(["1%", 2])
    blind, informed = dr.check(plant), dr.check(plant, {"F0": 200, "F1": 200})
    assert blind.meters.detectable.isna().all()
    assert "F0 is a percentage" in blind.notes[0]
    assert informed.meters.detectable.equals(dr.check(series([2, 2])).meters.detectable)


def test_each_meter_has_its_status():
    plant = series([0, 1, 1, None])
    plant.add_stream("side", "N3", sigma=1)
    plant.add_meter("master", measures="F1", sigma=1, trusted=True)
    with pytest.warns(dr.DataWarning, match="F2"):
        meters = dr.check(plant, {"F0": 5, "F1": 5, "side": 1, "master": 5}).meters
    assert meters.status.to_dict() == {
        "F0": "exact",
        "F1": "checked",
        "side": "unchecked",
        "master": "trusted",
        "F2": "unread",
    }


@pytest.mark.parametrize("name", ["exchanger-train", "pai-fisher"])
def test_a_nonlinear_plant_has_the_same_structure_without_readings(name):
    plant, readings = case(name)
    assert "no meters" in dr.check(plant).notes[0]
    informed = dr.check(plant, readings)
    for tag, sigma in informed.meters.sigma.items():
        plant.add_meter(tag, sigma=sigma)
    blind = dr.check(plant)
    assert blind.dof == informed.dof == 3
    assert blind.variables.equals(informed.variables)
    assert blind.meters.confused_with.equals(informed.meters.confused_with)
    assert blind.meters.sigma.equals(informed.meters.sigma)
    assert not np.isfinite(blind.meters.detectable).any()


@pytest.mark.parametrize("name", ["flotation", "bypass-heat"])
def test_an_invented_operating_point_keeps_every_stream_flowing(name):
    plant, readings = case(name)
    assert dr.check(plant).variables.equals(dr.check(plant, readings).variables)


@pytest.mark.parametrize("name", ["bypass", "stirred-tanks"])
@pytest.mark.parametrize(
    ("line", "words"), [("method: wsl", "wsl"), ("options: {nonsense: 1}", "nonsense")]
)
def test_the_method_and_options_are_checked(tmp_path, name, line, words):
    lines = (FLOWSHEETS / name / "plant.yaml").read_text(encoding="utf-8").splitlines()
    kept = [text for text in lines if not text.startswith(line.split()[0])]
    (tmp_path / "plant.yaml").write_text("\n".join([*kept, line]), encoding="utf-8")
    with pytest.raises(dr.InputError, match=words):
        dr.check(dr.load(tmp_path)[0])


def test_a_dynamic_plant_is_validated_and_says_what_applies():
    survey = dr.check(*case("stirred-tanks"))
    assert survey.dof is None
    assert "dynamic" in survey.notes[0]
    assert survey.meters.empty
