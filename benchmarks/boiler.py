"""The boiler: particle swarm against Ipopt, and the global test on sound and biased readings."""

import runpy
from time import perf_counter

import numpy as np
import pandas as pd

import dr_pyomo as dr
from benchmarks.harness import Table, figure
from dr_pyomo.files.cases import example_folder

PAPER = {"population": 200, "iterations": 1000}
BIASED, BIAS = "hp_eco1_gas_in.T", 3.0  # kelvin, which is 10 sigmas


def run(quick: bool) -> list[Table]:
    compared, sound, biased = (2, 186, 20) if quick else (12, 2000, 186)
    gaps, swarm, ipopt = swarm_and_ipopt(compared, PAPER).T
    rejected, unsolved = false_alarms(sound)
    caught, named = planted_bias(biased)
    margin = 300 * np.sqrt(0.05 * 0.95 / sound)
    rows = [
        figure("Largest difference between the objectives", 100 * gaps.max(), "%", at_most=1),
        figure("Particle swarm, a period", float(np.median(swarm)), "s"),
        figure("Ipopt, a period", float(np.median(ipopt)), "s"),
        figure(
            "Sound periods rejected", 100 * rejected, "%", at_least=5 - margin, at_most=5 + margin
        ),
        figure("Sound periods that the limits make infeasible", 100 * unsolved, "%"),
        figure("Biased periods rejected", 100 * caught, "%", at_least=95),
        figure("Biased periods with that meter named", 100 * named, "%"),
    ]
    method = (
        f"Synthetic readings. `wls` on {compared} periods with 200 particles and 1,000 iterations, "
        "unpolished, and with Ipopt; times are medians. Then the global test at 5% under "
        f"`likelihood`: on {sound:,} sound periods, where the target is three standard errors "
        f"wide, and on {biased} in which {BIASED} reads {BIAS:g} K high."
    )
    return [Table("The heat-recovery boiler", method, rows)]


def swarm_and_ipopt(periods: int, sizes: dict[str, int]) -> np.ndarray:
    """Per period: the relative difference between the objectives, and each solver's seconds."""
    plant, readings = _case(periods)
    records, rows = readings.to_dict("records"), []
    dr.reconcile(plant, records[0], "wls")  # loads the libraries and builds the model
    for row in records:
        began = perf_counter()
        swarm = dr.reconcile(plant, row, "wls", solver="pso", **sizes)
        between = perf_counter()
        ipopt = dr.reconcile(plant, row, "wls")
        gap = abs(swarm.objective / ipopt.objective - 1)
        rows.append((gap, between - began, perf_counter() - between))
    return np.array(rows)


def false_alarms(periods: int) -> tuple[float, float]:
    """The shares of sound periods that fail the global test, and that have no solution."""
    plant, readings = _case(periods)
    results = [dr.reconcile(plant, row) for row in readings.to_dict("records")]
    rejected = sum(r.solved and not r.global_test.passed for r in results)
    return rejected / periods, sum(not r.solved for r in results) / periods


def planted_bias(periods: int) -> tuple[float, float]:
    """The shares of biased periods that fail the global test, and that have the meter named."""
    plant, readings = _case(periods)
    readings[BIASED] += BIAS
    results = [dr.reconcile(plant, row) for row in readings.to_dict("records")]
    solved = [result for result in results if result.solved]
    caught = sum(not result.global_test.passed for result in solved)
    named = sum([BIASED] in result.findings["where"].tolist() for result in solved)
    return caught / periods, named / periods


def _case(periods: int) -> tuple[dr.Flowsheet, pd.DataFrame]:
    folder = example_folder("boiler")
    simulate = runpy.run_path(str(folder / "generate.py"))["simulate"]
    return dr.load(folder)[0], simulate(periods=periods)[0]
