"""Probabilities and intervals, against enumeration of the documented model, and the truth."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.stats import multivariate_normal, norm
from support import case, incidence, named, series

import dr_pyomo as dr
from benchmarks.troubles import ROWS, disguised, probabilities, troubled_site
from dr_pyomo.fitting import conclusion
from dr_pyomo.posterior.mixture import mixture_interval

NAMING = ["likelihood", "serial-elimination", "extended-sv", "welsch", "fair"]


def network(streams, sigma=1.0):
    plant = dr.Flowsheet(unit="t")
    for node in dict.fromkeys(end for ends in streams.values() for end in ends if end):
        plant.add_unit(node)
    for name, ends in streams.items():
        plant.add_stream(name, *ends, sigma=sigma[name] if isinstance(sigma, dict) else sigma)
    return plant


def crossed():
    """Two feeds are each split between the same two products."""
    ends = ["-0", "-1", "02", "03", "12", "13", "2-", "3-"]
    plant = network(
        {f"S{k}": [f"N{e}" * (e != "-") or None for e in x] for k, x in enumerate(ends)}
    )
    return plant, dict(
        zip(plant.streams, [200.2, 199.9, 120, 100, 100, 120.5, 200, 200], strict=True)
    )


def enumerated(plant, readings, most=3):
    """Every set of up to `most` biases with every choice of their sizes' sds, by the textbook
    formulas: (probability of each bias, and each value's mean and two quantiles)."""
    matrix, y = incidence(plant), np.array(list(readings.values()))
    sigmas = np.array([plant.meters[tag].sigma.absolute for tag in readings])
    sizes, shares = np.array([0, 5, 15, 50, 500]), np.array([1, 0.45, 0.37, 0.15, 0.03])
    parts = []
    for choice in map(np.array, product(range(5), repeat=len(y))):
        if (count := np.count_nonzero(choice)) <= most:
            prior = np.prod(shares[choice]) * np.prod((0.5 + np.arange(count)) / (25 + len(y)))
            errors = np.diag(sigmas**2 * (1 + sizes[choice] ** 2))
            spread = matrix @ errors @ matrix.T
            gain = errors @ matrix.T @ np.linalg.inv(spread)
            weight = prior * multivariate_normal.pdf(matrix @ y, cov=spread)
            sds = np.sqrt(np.diag(errors - gain @ matrix @ errors))
            parts.append((weight, choice > 0, y - gain @ matrix @ y, sds))
    weights, biased, means, sds = map(np.array, zip(*parts, strict=True))
    weights /= weights.sum()

    def quantile(k, share):
        return brentq(lambda x: weights @ norm.cdf(x, means[:, k], sds[:, k]) - share, -1e4, 1e4)

    ends = [[quantile(k, share) for k in range(len(y))] for share in (0.025, 0.975)]
    return weights @ biased, weights @ means, *ends


SPLIT = {"a": (None, "A"), "b": ("A", "B"), "c": ("A", "B"), "d": ("B", "C"), "e": ("C", None)}


@pytest.mark.parametrize(
    ("sigmas", "errors"),
    [
        ([1, 1, 1, 1, 1], [0, 12, 0, 0, 0]),  # two parallel meters, alike
        ([1, 0.5, 3, 1, 1], [0, 20, 0, 0, 0]),  # the same error is the likelier in the poorer one
        ([1, 1, 1, 1, 1], [0, 0, 0, 5, 0]),  # it may be nothing, or the next meter
        ([1, 1, 1, 2, 1], [15, 0.5, 0, 0.3, -25]),
    ],
)
def test_the_posterior_is_that_of_enumerating_every_set(sigmas, errors):
    plant = network(SPLIT, dict(zip(SPLIT, sigmas, strict=True)))
    readings = dict(zip(SPLIT, np.add([1000, 600, 400, 1000, 1000], errors), strict=True))
    result = dr.reconcile(plant, readings, faults="bias", trust_sigmas=True)
    biased, expected, low, high = enumerated(plant, readings)
    assert len(result.findings)
    for finding in result.findings.itertuples():
        exact = biased[list(SPLIT).index(finding.where[0])]
        assert finding.probability == pytest.approx(exact, abs=0.06)
    table, width = result.variables, np.subtract(high, low)
    assert (np.abs(table.expected - expected) < 0.05 * width).all()
    assert (np.abs(table.low_95 - low) < 0.12 * width).all()
    assert (np.abs(table.high_95 - high) < 0.12 * width).all()


@settings(max_examples=50)
@given(st.integers(0, 10**6), st.integers(2, 30), st.sampled_from([1, 30, 3000]))
def test_a_mixtures_interval_leaves_the_right_mass_in_each_tail(seed, count, spread):
    rng = np.random.default_rng(seed)
    weights, sds = rng.dirichlet(np.full(count, 0.3)), 10 ** rng.uniform(-1, 1, (3, count))
    means = rng.normal(0, spread, (3, count))
    for end, share in zip(mixture_interval(weights, means, sds), (0.025, 0.975), strict=True):
        assert norm.cdf(end[:, None], means, sds) @ weights == pytest.approx(share, abs=5e-4)


def test_wls_gives_the_classical_interval_within_the_bounds():
    table = dr.reconcile(series([1, 1]), {"F0": 0.5, "F1": 1.5}, "wls").variables
    assert table.expected.tolist() == table.value.tolist() == pytest.approx([1, 1])
    assert table.high_95.tolist() == pytest.approx([1 + 1.96 * 0.5**0.5] * 2, abs=1e-4)
    assert table.low_95.tolist() == [0, 0]


@pytest.mark.parametrize("method", NAMING)
def test_every_method_that_names_faults_gives_the_same_posterior(method):
    plant, readings = crossed()
    own, usual = dr.reconcile(plant, readings, method), dr.reconcile(plant, readings)
    columns = ["expected", "low_95", "high_95"]
    assert own.variables[columns].to_numpy() == pytest.approx(usual.variables[columns], abs=0.3)
    assert own.findings.probability.between(0, 0.6).all()


def test_two_pairs_of_biases_that_fit_alike_are_both_listed():
    result = dr.reconcile(*crossed())
    assert all(0.35 < probabilities(result)["bias", tag] < 0.55 for tag in ("S2", "S3", "S4", "S5"))
    rival = result.findings.alternatives[0][0]
    assert {"beside", "replaces"} <= rival.keys()
    s3 = result.variables.loc["S3"]
    assert s3.low_95 < 80 and s3.high_95 > 100 and s3.ambiguous


def test_definitions_have_intervals_that_follow_their_variables():
    plant, readings = crossed()
    plant.add_definition("twice", "2*S3")
    plant.add_definition("both", "S2 + S3")
    table = dr.reconcile(plant, readings, faults="bias").variables[
        ["expected", "low_95", "high_95"]
    ]
    assert table.loc["twice"].tolist() == pytest.approx(2 * table.loc["S3"])
    assert table.loc["both"].tolist() == pytest.approx(table.loc["S0"])


def test_the_refinery_keeps_its_three_faults_and_is_sure_of_them():
    result = dr.reconcile(*case("refinery"))
    assert len(result.findings) == 3 and (result.findings.probability > 0.95).all()
    exact = result.variables.query("`class` == 'exact'")
    assert exact.low_95.tolist() == exact.high_95.tolist() == exact.value.tolist()


def test_sigmas_that_are_all_too_small_are_reported_and_raise_no_finding():
    site, _ = troubled_site(ROWS["Textbook"]._replace(large=0, scale=3), 200, 0)
    result = dr.reconcile(site.plant, site.readings)
    assert result.sigma_factor == result.to_dict()["sigma_factor"] == pytest.approx(3, rel=0.15)
    assert result.findings.empty and any("times as much as the sigmas" in n for n in result.notes)
    trusting = dr.reconcile(site.plant, site.readings, trust_sigmas=True)
    assert trusting.sigma_factor == 1 and len(trusting.findings) > 5


@pytest.mark.parametrize("title", ROWS)
def test_intervals_cover_the_truth_on_troubled_sites(title):
    inside = []
    for seed in range(6):
        site, _ = troubled_site(ROWS[title], 100, seed)
        result = dr.reconcile(site.plant, site.readings)
        table = result.variables.loc[list(site.truth)].assign(truth=site.truth.values()).dropna()
        inside += table.truth.between(table.low_95, table.high_95).tolist()
        assert (table.low_95 <= table.expected).all() and (table.expected <= table.high_95).all()
        assert (table.low_95[table.index.str.startswith("F")] >= 0).all()
    assert np.mean(inside) > 0.9


@pytest.mark.parametrize("title", ["Textbook", "Movements", "Moderate biases", "30% unmeasured"])
@pytest.mark.parametrize("seed", range(3))
def test_order_names_and_units_move_no_probability(title, seed):
    site, _ = troubled_site(ROWS[title], 120, seed)
    plant, readings, rename = disguised(site, seed)
    own = probabilities(dr.reconcile(site.plant, site.readings), rename)
    theirs = probabilities(dr.reconcile(plant, readings))
    assert own and all(abs(own.get(key, 0) - theirs.get(key, 0)) < 0.05 for key in own | theirs)


def test_one_movement_is_preferred_to_two_biases_that_happen_to_match():
    plant = network(
        {
            f"{e}{k}": (None, f"N{k}")[:: 1 if e == "in" else -1]
            for k in range(6)
            for e in ("in", "out")
        }
    )
    result = dr.reconcile(plant, dict.fromkeys(plant.streams, 1000.0) | {"in0": 1200, "out3": 1200})
    (finding,) = result.findings.itertuples()
    assert (finding.kind, finding.where) == ("movement", ["N0", "N3"]) and finding.probability > 0.9


@pytest.mark.parametrize("sigma", ["1%", "1% + 0.001", 0.01])
def test_a_dead_meter_is_likelier_than_a_flow_around_it(sigma):
    result = dr.reconcile(series([sigma] * 4), {"F0": 100, "F1": 0.001, "F2": 100, "F3": 100})
    (finding,) = result.findings.itertuples()
    assert (finding.kind, finding.where) == ("bias", ["F1"])


def test_an_alternative_must_fit_the_true_equations():
    """A gauge pressure was given as absolute. No temperature has a negative vapour pressure."""
    plant = dr.Flowsheet()
    for name, sigma in {"p": 0.001, "T": 0.3}.items():
        plant.add_variable(name)
        plant.add_meter(name, sigma=sigma)
    plant.add_equation("log10(p) = 5.0768 - 1659.793/(T + 227.1)")
    result = dr.reconcile(plant, {"p": -0.963, "T": 32.9}, max_iterations=100)
    assert named(result) == {("bias", "p")}


@pytest.mark.parametrize(("bounds", "both"), [({}, True), ({"min": 0}, False)])
def test_an_interval_covers_a_second_root(bounds, both):
    plant = dr.Flowsheet()
    plant.add_variable("x", **bounds)
    plant.add_variable("y")
    plant.add_meter("y", sigma=0.1)
    plant.add_equation("y = x**2")
    result = dr.reconcile(plant, {"y": 9})
    x = result.variables.loc["x"]
    assert x.high_95 > 3 and (x.low_95 < -3) == x.ambiguous == both
    assert any("another solution" in note for note in result.notes) == both


@pytest.mark.parametrize("sigmas", [-30, 30])
def test_both_roots_of_a_meter_that_is_set_aside_are_covered(sigmas):
    """Without x2's reading, solves from many random starts end at 5.6 or at 8.0."""
    plant, table = case("pai-fisher")
    table.loc[table.tag == "x2", "value"] += sigmas * table.sigma
    x2 = dr.reconcile(plant, table).variables.loc["x2"]
    assert x2.low_95 < 5.6 and x2.high_95 > 8.0 and x2.ambiguous


def test_a_method_keeps_its_values_if_the_explanations_cannot_be_weighed(monkeypatch):
    def fail(*_):
        raise dr.NotSolvedError("No fit.")

    monkeypatch.setattr(conclusion, "weigh", fail)
    result = dr.reconcile(series([1] * 3), {"F0": 100, "F1": 140, "F2": 100}, "welsch")
    assert result.variables.value.tolist() == pytest.approx([100] * 3, abs=0.01)
    assert result.variables.low_95.isna().all() and result.findings.probability.isna().all()
    assert any("no intervals" in note for note in result.notes)
