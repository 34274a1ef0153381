"""Bad samples, swapped samples, analysers that write zeros, and assays with no tonnage."""

import pytest
from support import found, named

import dr_pyomo as dr
from dr_pyomo.report.findings import describe

METALS = ["Au", "Ag", "Pb", "Zn"]
# A rougher takes a quarter of the feed, and a cleaner two fifths of that. Assays are in g/t.
FLOWS = {"feed": 500, "rconc": 125, "tail": 375, "conc": 50, "ctail": 75}
ASSAYS = {
    "feed": [6.5, 7.25, 2.75, 4],
    "rconc": [20, 14, 8, 7],
    "tail": [2, 5, 1, 3],
    "conc": [41, 20, 17, 4],
    "ctail": [6, 10, 2, 9],
}


def flotation(metered=("feed", "tail", "conc"), cleaner=True):
    plant, readings = dr.Flowsheet(unit="t/h", components=METALS), {}
    ends = {"feed": (None, "rougher"), "tail": ("rougher", None), "rconc": ("rougher", None)}
    plant.add_unit("rougher")
    if cleaner:
        plant.add_unit("cleaner")
        ends |= {
            "rconc": ("rougher", "cleaner"),
            "conc": ("cleaner", None),
            "ctail": ("cleaner", None),
        }
    for stream, (source, target) in ends.items():
        plant.add_stream(stream, source, target, sigma="2%" if stream in metered else None)
        readings |= {stream: FLOWS[stream]} if stream in metered else {}
        for metal, assay in zip(METALS, ASSAYS[stream], strict=True):
            plant.add_meter(f"{stream}.{metal}", sigma="3%", unit="g/t")
            readings[f"{stream}.{metal}"] = assay
    plant.add_definition("recovery", "100*rconc*rconc.Au/(feed*feed.Au)")
    return plant, readings


def with_assays(readings, **assays):
    new = {f"{s}.{m}": x for s, row in assays.items() for m, x in zip(METALS, row, strict=True)}
    return readings | new


RECOVERY = 100 * 125 * 20 / (500 * 6.5)


@pytest.mark.parametrize("factors", [[1.4] * 4, [0.6, 1.5, 0.7, 1.3]])
def test_a_sample_whose_assays_are_all_wrong_is_one_finding(factors):
    plant, readings = flotation()
    wrong = [assay * factor for assay, factor in zip(ASSAYS["rconc"], factors, strict=True)]
    result = dr.reconcile(plant, with_assays(readings, rconc=wrong))
    assert found(result) == {("sample", "rconc"): pytest.approx(25 * sum(factors) - 100, abs=0.1)}
    assert result.findings.probability[0] > 0.9
    assert result.variables.value["recovery"] == pytest.approx(RECOVERY, rel=1e-4)
    robust = dr.reconcile(plant, with_assays(readings, rconc=wrong), "welsch").variables
    assert robust.low_95["recovery"] < RECOVERY < robust.high_95["recovery"]


def test_one_bad_assay_does_not_condemn_its_sample():
    plant, readings = flotation()
    result = dr.reconcile(plant, readings | {"rconc.Ag": 21})
    assert found(result) == {("bias", "rconc.Ag"): pytest.approx(7e-6, rel=1e-3)}
    assert describe(result._values.findings[0]).startswith("rconc.Ag reads 7 g/t high")


@pytest.mark.parametrize("option", [{"faults": "bias"}, {"trusted": "rconc.Au"}])
def test_samples_can_be_ruled_out(option):
    plant, readings = flotation()
    wrong = with_assays(readings, rconc=[1.4 * assay for assay in ASSAYS["rconc"]])
    assert ("sample", "rconc") not in named(dr.reconcile(plant, wrong, **option))


@pytest.mark.parametrize("pair", [("conc", "rconc"), ("ctail", "tail")])
def test_two_swapped_samples_are_named_and_changed_back(pair, tmp_path):
    plant, readings = flotation()
    swapped = with_assays(readings, **{pair[0]: ASSAYS[pair[1]], pair[1]: ASSAYS[pair[0]]})
    result = dr.reconcile(plant, swapped)
    assert list(found(result)) == [("swap", *pair)]
    for name in ("a.html", "a.csv"):
        result.save(tmp_path / name)
        assert "had their samples swapped" in (tmp_path / name).read_text("utf-8")
    assert result.variables.value["recovery"] == pytest.approx(RECOVERY, rel=1e-4)


@pytest.mark.filterwarnings("ignore::dr_pyomo.DataWarning")
def test_an_analyser_that_writes_zeros_books_no_zero():
    plant, readings = flotation(["feed"], cleaner=False)
    result = dr.reconcile(plant, with_assays(readings, rconc=[0] * 4))
    assert found(result) == {("sample", "rconc"): -100}
    assert "as when an analyser is down" in describe(result._values.findings[0])
    assert result.variables.value[["rconc", "recovery"]].isna().all()


@pytest.mark.filterwarnings("ignore::dr_pyomo.DataWarning")
def test_the_zeros_of_a_barren_stream_are_believed():
    plant, readings = flotation(["feed", "tail", "rconc"], cleaner=False)
    barren = with_assays(readings, tail=[0] * 4, feed=[a / 4 for a in ASSAYS["rconc"]])
    assert list(found(dr.reconcile(plant, barren | {"feed.Au": 10})))[0][0] == "bias"


def test_assays_check_each_other_although_no_flow_is_read():
    plant, readings = flotation([], cleaner=False)
    result = dr.reconcile(plant, readings | {"feed.Au": 10.5})
    assert ("bias", "feed.Au") in named(result) and len(result.findings) == 1
    assert set(result.variables["class"][["feed", "rconc", "tail"]]) == {"unobservable"}
    assert dr.reconcile(plant, readings | {"feed.Au": 10.5}, "wls").solved
