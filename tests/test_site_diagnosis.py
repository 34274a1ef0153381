"""Diagnosis on plants too large to search whole."""

import numpy as np
import pytest
from support import prepared

import dr_pyomo as dr
from benchmarks.sites import Score, faulty_site, score
from dr_pyomo.diagnosis.tableau import Tableau


def named(result):
    return {(f.kind, tuple(f.where)) for f in result.findings.itertuples()}


@pytest.mark.parametrize("movements", [{}, {"lost": 3}, {"stray": 3}], ids=str)
def test_nearly_all_planted_faults_are_named(movements):
    sites = [faulty_site(1000, seed, 20, **movements) for seed in range(100, 108)]
    scores = [score(site, dr.reconcile(site.plant, site.readings)) for site in sites]
    total = Score(*np.sum(scores, axis=0))
    assert total.named >= 0.92 * total.planted
    assert total.false <= 0.06 * total.planted
    assert total.explanations <= 5 * total.findings


def test_the_order_of_streams_changes_no_finding():
    site = faulty_site(1000, 5, 20)
    backwards = dr.Flowsheet()
    for name, node in reversed(site.plant.nodes.items()):
        (backwards.add_tank if node.type == "tank" else backwards.add_unit)(name)
    for name, stream in reversed(site.plant.streams.items()):
        backwards.add_stream(name, stream.source, stream.target)
    for tag, meter in reversed(site.plant.meters.items()):
        backwards.add_meter(tag, sigma=meter.sigma.absolute)
    results = [dr.reconcile(plant, site.readings) for plant in (site.plant, backwards)]
    assert named(results[0]) == named(results[1])


def test_leaving_out_distant_faults_keeps_the_tableau_exact():
    site = faulty_site(1000, 1, 20)
    method, period = prepared(site.plant, site.readings)
    evidence = method.fitter.evidence(period, method.prior)
    tags = sorted(where[0] for _, where in site.faults)
    candidates = [period.index[tag] for tag in tags]
    tableau = Tableau(evidence, candidates)
    for candidate in candidates[:5]:
        tableau.drop(candidate)
    kept = [period.tags[meter] for meter in tableau.chosen]
    assert tableau.chi2 == pytest.approx(
        method.fitter.linear(method.problem, period.without(kept))[1].chi2
    )


def test_a_reading_far_below_zero_is_accused_and_has_no_alternative():
    site = faulty_site(1000, 0, 0)
    sigma = site.plant.meters["F571"].sigma.absolute
    findings = dr.reconcile(site.plant, site.readings | {"F571": -20 * sigma}).findings
    assert findings[["kind", "where", "alternatives"]].values.tolist() == [["bias", ["F571"], []]]


def pipes(sigmas):
    """Unconnected units, each with a feed and a product of 1,000 sigmas."""
    plant, readings = dr.Flowsheet(), {}
    for k, sigma in enumerate(sigmas):
        plant.add_unit(f"N{k}")
        plant.add_stream(f"in{k}", target=f"N{k}", sigma=sigma)
        plant.add_stream(f"out{k}", source=f"N{k}", sigma=sigma)
        readings |= {f"in{k}": 1000.0 * sigma, f"out{k}": 1000.0 * sigma}
    return plant, readings


@pytest.mark.parametrize(("others", "listed"), [(100, True), (1, False)])
def test_a_gain_is_an_alternative_only_if_its_source_could_go_unseen(others, listed):
    plant, readings = pipes([1] + [others] * 300)
    (finding,) = dr.reconcile(plant, readings | {"out0": 1020}).to_dict()["findings"]
    gains = [other for other in finding["alternatives"] if other["kind"] == "leak"]
    assert [(g["where"], round(g["size"])) for g in gains] == [(["N0"], -20)] * listed


def test_two_meters_out_alike_and_a_movement_are_listed_together():
    plant, readings = pipes([1] * 300)
    result = dr.reconcile(plant, readings | {"in0": 1030, "out7": 1030}).to_dict()
    explanations = [each for f in result["findings"] for each in [f, *f["alternatives"]]]
    places = {tuple(each["where"]) for each in explanations}
    assert {("in0",), ("out7",), ("N0", "N7")} <= places
