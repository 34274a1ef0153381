import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import FLOWSHEETS, case, expected, incidence, series
from typer.testing import CliRunner

import dr_pyomo as dr
from dr_pyomo.cli import app
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import Fault, Kind, bias
from dr_pyomo.plant.builder import contents_of
from dr_pyomo.study.draws import Drawer
from dr_pyomo.study.faults import read_plan
from dr_pyomo.study.metrics import Score, count_named, summary
from dr_pyomo.study.truth import known_truth, without_streams

RECYCLE, TRUE = case("recycle")[0], expected("recycle")["true"]


def drawer(plant=RECYCLE, true=TRUE, seed=0, outliers=None, readings=None, **faults):
    plan = read_plan(
        {Kind(kind): asked for kind, asked in faults.items()},
        outliers,
        plant.meters,
        plant.nodes,
        plant.streams,
    )
    return Drawer(
        without_streams(known_truth(contents_of(plant), true, readings), plan.lost), plan, seed
    )


def faults(text):
    return [Fault(Kind(kind), tuple(where)) for kind, *where in map(str.split, text.split(","))]


def test_least_squares_meets_its_closed_form():
    # The mean of four equal meters has variance 1/4, and a bias of 6 shifts it by 6/4.
    truth = {f"F{k}": 100 for k in range(4)}
    row = dr.run_study(series([1] * 4), truth, "wls", bias="F1=6", trials=1000).loc["wls"]
    assert pytest.approx(4 * (0.25 + 1.5**2), abs=3 * row.SSE_se) == row.SSE
    assert row.SSE_se == pytest.approx(np.sqrt((2 + 4 * 9) / 1000), rel=0.1)
    assert (row.OP, row.AVTI, row.OPF, row.failed) == (0, 0, 0, 0)


def test_one_trial_by_hand():
    plant, truth = series([1, 2, None]), {"F0": 50, "F1": 50}
    y = drawer(plant, truth, seed=3, bias="F0=5")(0).period.readings
    miss = np.average(y, weights=[1, 0.25]) - 50
    row = dr.run_study(plant, truth, "wls", bias="F0=5", trials=1, seed=3).loc["wls"]
    ter = 1 - np.hypot(miss, miss / 2) / np.hypot(y[0] - 50, (y[1] - 50) / 2)
    rer = 1 - 2 * abs(miss) / np.abs(y - 50).sum()
    assert pytest.approx([3 * miss**2, ter, rer]) == [row.SSE, row.TER, row.RER]


def test_failures_count_against_a_method():
    good = Score(1.0, 2, False, 4.0, 0.5, 0.5, named=2, wrong=1, perfect=False)
    row = summary([good, good._replace(sse=6.0, wrong=0, perfect=True), Score(9.0, 4)])
    assert [row[key] for key in ("SSE", "SSE_se", "OP", "AVTI", "OPF", "failed")] == pytest.approx(
        [5, 1, 0.5, 1 / 3, 1 / 3, 1]
    )


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_true_flows_balance_with_what_was_planted(seed):
    draw = drawer(seed=seed, leak="any", movement="any=5..20%", bias=["any", "x1", "any"])(1)
    loss = dict.fromkeys(RECYCLE.nodes, 0.0)
    for fault, size in draw.faults.items():
        for node, sign in zip(fault.where, (1, -1), strict=False):
            if fault.kind != "bias":
                loss[node] += sign * size
    assert len(draw.faults) == 5 and draw.x.min() >= 0
    assert incidence(RECYCLE) @ draw.x == pytest.approx(list(loss.values()), abs=1e-8)


def test_a_leak_is_shared_by_variance():
    draw = drawer(series([1, 2]), {"F0": 100, "F1": 100}, leak="N1=10")(0)
    assert draw.x == pytest.approx([102, 92])


def test_noise_is_correlated_and_outliers_come_at_their_rate():
    plant, truth = series([1, 2, 0]), {"F0": 100, "F1": 100, "F2": 100}
    plant.add_correlation("F0", "F1", 0.6)
    draws = list(map(drawer(plant, truth, outliers="10%=+-20..30"), range(1500)))
    sizes = np.array([size for draw in draws for size in draw.faults.values()])
    assert len(sizes) == pytest.approx(300, abs=50) and abs(np.sign(sizes).mean()) < 0.2
    assert 20 <= np.abs(sizes).min() < np.abs(sizes).max() <= 30
    clean = np.array([draw.period.readings for draw in draws if not draw.faults])
    assert np.cov(clean.T) == pytest.approx(np.array([[1, 1.2, 0], [1.2, 4, 0], [0] * 3]), rel=0.15)


def test_a_lost_stream_is_hidden_from_the_methods_and_found():
    draw = drawer(movement="x4")(0)
    assert "x4" not in draw.period.tags and "x4" in RECYCLE.streams
    assert draw.faults == pytest.approx({Fault(Kind.MOVEMENT, ("N3", "N1")): 5})
    method = ("extended-sv", {"faults": "movement"})
    assert dr.run_study(RECYCLE, TRUE, method, movement="x4", trials=3).OP.item() == 1


@pytest.mark.parametrize(
    ("planted", "found", "same"),
    [
        ("leak N2, bias x7", "leak N2, leak N4", True),  # Zhan's own example
        ("leak N2, bias x4", "leak N2, bias x5", False),
        ("bias x2, bias x3", "bias x3, bias x4", True),  # any two of a loop of three
        ("bias x2", "movement N2 N1", True),
        ("bias x7", "bias x7, leak N4", False),
        ("bias x2, bias x5", "bias x2", False),
    ],
)
def test_equivalent_sets(planted, found, same):
    assert drawer().signatures.equivalent(faults(planted), faults(found)) is same


def test_equivalence_sees_through_unmeasured_streams_and_tells_twin_meters_apart():
    plant = series([1, None, 1])
    plant.add_meter("twin", measures="F0", sigma=1)
    signatures = drawer(plant, {"F0": 9, "F2": 9}).signatures
    assert signatures.equivalent(faults("leak N1"), faults("bias F2"))
    assert not signatures.equivalent(faults("bias F0"), faults("bias twin"))
    assert not signatures.felt(Fault(Kind.MOVEMENT, ("N1", "N2")))


def test_each_finding_answers_for_one_fault():
    a, b = (Finding(bias(tag), 1.0) for tag in "ab")
    either = a._replace(alternatives=(b,))
    assert count_named(faults("bias a, bias b"), [either]) == 1
    assert count_named(faults("bias a, bias b"), [either, a]) == 2


def test_any_workers_give_the_same_numbers():
    def study(workers, seed=5):
        methods = ["wls", "extended-sv C=0.25"]
        asked = {"bias": "any", "leak": "any", "trials": 4, "seed": seed, "workers": workers}
        return dr.run_study(RECYCLE, TRUE, methods, **asked).drop(columns="seconds")

    alone = study(1)
    pd.testing.assert_frame_equal(study(2), alone, check_exact=True)
    with ThreadPoolExecutor(2) as pool:
        pd.testing.assert_frame_equal(study(pool), alone, check_exact=True)
    assert not study(1, seed=6).equals(alone)


@pytest.mark.parametrize("name", ["recycle", "bypass", "pai-fisher", "steam-network"])
def test_shipped_true_values_balance(name):
    plant, readings = case(name)
    values = known_truth(contents_of(plant), FLOWSHEETS / name / "true.csv", readings).values
    assert values == pytest.approx(expected(name)["true"], rel=1e-3)


def test_a_nonlinear_plant_without_true_values():
    plant, readings = case("pai-fisher")
    row = dr.run_study(plant, None, "wls", readings=readings, trials=40).loc["wls"]
    # Two of five dimensions of the noise remain, so TER is about 1 - E[sqrt(Beta(1, 3/2))].
    assert pytest.approx(1 - 3 * np.pi / 16, abs=3 * row.TER_se) == row.TER
    assert row.failed == 0 and np.isnan(row.OP)


def test_bad_input_comes_all_at_once():
    with pytest.raises(dr.InputError) as caught:
        asked = {"bias": ["x22", "x1=big"], "leak": "N1=-2", "movement": "N1", "outliers": 2}
        dr.run_study(RECYCLE, TRUE, ["wsl"], trials=0, **asked)
    assert len(caught.value.problems) == 7 and 'Did you mean "x2"?' in str(caught.value)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"truth": TRUE | {"x2": 16}}, "do not balance"),
        ({"truth": {"x1": 5}}, "no true value for x2"),
        ({"truth": TRUE | {"x9": 1}}, '"x9" is not of a variable'),
        ({"truth": None}, "needs true values"),
        ({"movement": "x1"}, "comes from outside"),
        ({"movement": "x4", "bias": "x4"}, "on a lost stream"),
        ({"bias": ["any"] * 8}, "no place left"),
        ({"bias": ["x1", "x1=2"]}, "given twice"),
        ({"C": 0.1}, 'has the option "C"'),
    ],
)
def test_refusals(asked, message):
    with pytest.raises(dr.InputError, match=message):
        dr.run_study(RECYCLE, **{"truth": TRUE, "methods": "wls"} | asked)


def test_a_leak_that_the_plant_cannot_have_is_refused():
    with pytest.raises(dr.InputError, match="No true flows balance with leak N1 of 50"):
        dr.run_study(series([1, 1], max=20), {"F0": 10, "F1": 10}, "wls", leak="N1=50")


def test_command():
    start = ["study", str(FLOWSHEETS / "recycle"), "--trials", "4"]
    shown = CliRunner().invoke(app, start)
    assert shown.exit_code == 0 and "true.csv, seed 0, with bias any" in shown.stdout
    more = ["--method", "wls", "--method", "sv", "--set", "C=0.3", "--bias", "x2=9sigma", "--json"]
    rows = [json.loads(line) for line in CliRunner().invoke(app, start + more).stdout.splitlines()]
    same = dr.run_study(RECYCLE, TRUE, ["wls", "sv C=0.3"], bias="x2=9sigma", trials=4)
    assert [row["SSE"] for row in rows] == pytest.approx(list(same.SSE))
    assert CliRunner().invoke(app, [*start, "--leak", "N9"]).exit_code == 2
