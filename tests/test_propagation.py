"""Covariances, each meter's share of a variance, and VDI 2048's test."""

import numpy as np
import pyomo.core as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from support import FLOWSHEETS, as_dict, case, expected, found, random_network, rescaled, series
from typer.testing import CliRunner

import dr_pyomo as dr
from dr_pyomo.cli import app


def slopes(plant, readings, names, method="wls"):
    """Names × meters: the change per sigma of each reading, by solving again."""
    sigmas = dr.reconcile(plant, readings, method).meters.sigma

    def values(tag, step):
        moved = {t: (x + step * sigmas[t] * (t == tag), sigmas[t]) for t, x in readings.items()}
        return dr.reconcile(plant, moved, method).variables.value[names].to_numpy()

    return np.array([(values(tag, 0.01) - values(tag, -0.01)) / 0.02 for tag in readings]).T


def test_meters_in_series_share_by_their_weights():
    result = dr.reconcile(series([1, 2, 2]), {"F0": 100, "F1": 101, "F2": 99})
    assert result.contributions("F1").to_dict() == approx({"F0": 2 / 3, "F1": 1 / 6, "F2": 1 / 6})
    assert result.covariance().to_numpy() == approx(np.full((3, 3), 2 / 3))


def test_a_biased_meter_has_no_share():
    result = dr.reconcile(series([1, 2, 2]), {"F0": 150, "F1": 101, "F2": 99})
    assert list(found(result)) == [("bias", "F0")]
    assert result.contributions("F0").to_dict() == approx({"F1": 0.5, "F2": 0.5, "F0": 0})
    assert result.covariance(["F0"]).iloc[0, 0] == approx(2)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([1e-4, 1e5]))
def test_random_plants_in_any_unit_and_order(seed, factor):
    plant, readings = random_network(np.random.default_rng(seed), 4, 9, unmeasured=0.3)
    result, names = dr.reconcile(plant, readings, "wls"), list(plant.streams)
    gains = slopes(plant, readings, names)
    assert result.covariance(names).to_numpy() == approx(gains @ gains.T, nan_ok=True, abs=1e-7)
    other = rescaled(plant, factor, names[::-1], str.lower)
    other = dr.reconcile(other, {tag.lower(): factor * x for tag, x in readings.items()}, "wls")
    for name, own in zip(names, gains, strict=True):
        if np.isnan(own).any():
            with pytest.raises(dr.InputError, match="do not determine"):
                result.contributions(name)
        elif own @ own > 1e-12:
            shares = other.contributions(name.lower()).rename(str.upper)
            assert shares[list(readings)].to_numpy() == approx(own**2 / (own @ own), abs=1e-7)


def test_vdi2048_with_its_correlations():
    plant, table = case("vdi2048")
    result, readings = dr.reconcile(plant, table, "wls"), as_dict(table)
    widths = expected("vdi2048")["published"]["half_width_95"]
    covariance = result.covariance(list(widths))
    assert 1.96 * np.sqrt(np.diag(covariance)) == approx(list(widths.values()), abs=1e-3)
    assert result.contributions("mFD1").sum() == approx(1)
    meters, tests = result.meters, result.tests.loc["vdi2048"]
    left = meters.sigma**2 - result.variables.sd[meters.measures].to_numpy() ** 2
    wanted = meters.adjustment.abs() / np.sqrt(np.maximum(left, meters.sigma**2 / 10))
    assert tests.statistic.to_dict() == approx(wanted.to_dict())
    assert (left < meters.sigma**2 / 10).any() and len(tests) == len(readings)
    assert (tests.limit == 1.96).all() and tests.passed.all()


def test_vdi2048_spares_a_meter_that_is_hardly_checked():
    tests = dr.reconcile(series([0.1, 1]), {"F0": 100, "F1": 103}).tests.loc["vdi2048"]
    assert tests.statistic.tolist() == approx([0.03 / 1.01 / 0.001**0.5, 3 / 1.01**0.5])
    assert tests.passed.tolist() == [True, False]


def test_a_nonlinear_definition():
    plant, table = case("pai-fisher")
    plant.add_definition("ratio", "x1*x2/u1")
    first = dr.reconcile(plant, table, "wls")
    for tag, sigma in first.meters.sigma.items():
        plant.add_meter(tag, sigma=sigma)
    readings = first.variables.value[table["tag"]].to_dict()
    result = dr.reconcile(plant, readings, "wls")
    gains = slopes(plant, readings, ["ratio"])[0]
    assert result.contributions("ratio")[list(readings)].tolist() == approx(
        gains**2 / (gains @ gains), abs=1e-4
    )


def test_layers_are_followed_and_a_users_constraint_is_refused():
    plant, table = case("flotation", "healthy.csv")
    result = dr.reconcile(plant, table, "hierarchical")
    assert np.diag(result.covariance()) == approx(result.variables.sd.to_numpy() ** 2)

    model = dr.build_model(series([1, 1]), {"F0": 10, "F1": 11})
    model.fixed = pyo.Constraint(expr=model.x["F0"] == 10)
    with pytest.raises(dr.InputError, match="constraint added to its model"):
        dr.solve(model).contributions("F1")
    with pytest.raises(dr.InputError, match='Did you mean "F1"'):
        dr.solve(model).covariance(["f1"])


def test_the_page_and_the_command_say_what_drives_a_figure(tmp_path):
    plant, table = case("steam-cycle")
    result = dr.reconcile(plant, table)
    tag, share = next(result.contributions("efficiency").items())
    result.save(tmp_path / "page.html")
    assert f"{tag} {100 * share:.1f}%" in (tmp_path / "page.html").read_text("utf-8")

    def meters(*words):
        return CliRunner().invoke(app, ["meters", str(FLOWSHEETS / "steam-cycle"), *words])

    plant.add_meter("new", measures="main", sigma=0.1)
    true = result.variables.value["main"]
    sd = dr.reconcile(plant, as_dict(table) | {"new": true}).variables.sd["efficiency"]
    rows = [
        line.split()
        for line in meters("--target", "efficiency", "--candidate", "main=0.1").stdout.splitlines()
    ]
    assert [tag, f"{100 * share:.1f}%"] in rows and rows[-1][:3] == ["main", "0.1", f"{sd:.3g}"]
    assert "One more meter would help most" in meters("--target", "efficiency").stdout
    wrong = meters("--target", "eficiency")
    assert wrong.exit_code == 2 and 'Did you mean "efficiency"?' in wrong.stderr


def test_the_command_finds_the_meters_that_would_determine_a_figure(tmp_path):
    plant = dr.Flowsheet()
    plant.add_unit("N")
    plant.add_stream("feed", target="N", sigma=3)
    for name in ("a", "b"):
        plant.add_stream(name, source="N")
    plant.save(tmp_path)
    (tmp_path / "readings.csv").write_text("tag,value\nfeed,100\n", "utf-8")
    words = [
        "meters",
        str(tmp_path),
        "--target",
        "a",
        "--candidate",
        "b=4",
        "--candidate",
        "feed=1",
    ]
    lines = CliRunner().invoke(app, words).stdout.splitlines()
    assert lines[0] == "The readings do not determine a." and lines[-1].split() == ["b", "4", "5"]
