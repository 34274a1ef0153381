"""The two synthetic histories, and quick versions of their benchmarks."""

import runpy

import numpy as np
import pandas as pd
import pytest
from support import FLOWSHEETS, case

import dr_pyomo as dr
from benchmarks import boiler, roaster


def table(folder, name):
    return pd.read_csv(folder / name, index_col="time")


@pytest.mark.parametrize("name", ["roaster", "boiler"])
def test_the_generator_reproduces_the_files(name, tmp_path):
    runpy.run_path(str(FLOWSHEETS / name / "generate.py"))["write"](tmp_path)
    for file in ("readings.csv", "true-history.csv"):
        pd.testing.assert_frame_equal(table(tmp_path, file), table(FLOWSHEETS / name, file))


@pytest.mark.parametrize(("name", "dof"), [("roaster", 1), ("boiler", 9)])
def test_the_true_values_close_the_plants_balances(name, dof):
    plant, true = case(name)[0], table(FLOWSHEETS / name, "true-history.csv")
    row = true.select_dtypes("number").iloc[7]
    result = dr.reconcile(plant, row[list(plant.meters)].to_dict(), "wls")
    assert result.variables.value[row.index].tolist() == pytest.approx(row.tolist(), rel=1e-4)
    assert result.global_test.dof == dof


def test_every_route_estimates_the_roasters_fraction_within_its_sd():
    estimates = roaster.estimates(5)
    del estimates[roaster.BEFORE]
    for name, found in estimates.items():
        assert found.error.notna().all(), name
        assert 0.3 < np.sqrt(np.mean((found.error / found.sd)[found.sound] ** 2)) < 2, name


def test_a_small_swarm_agrees_with_ipopt_on_the_boiler():
    assert boiler.swarm_and_ipopt(1, {"population": 60, "iterations": 300})[0, 0] < 0.01


def test_the_global_test_passes_the_sound_boiler_and_catches_a_bias():
    rejected, unsolved = boiler.false_alarms(40)
    assert rejected < 0.15
    assert unsolved == 0
    assert boiler.planted_bias(3) == (1, 1)
