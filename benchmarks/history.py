"""A year of hourly periods through the whole `dr-pyomo` process."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import dr_pyomo as dr
from benchmarks.harness import Table, best_of, figure

CASE = Path(__file__).parent.parent / "flowsheets" / "refinery-complete"
YEAR = 8760
_LIMITS = {"wls": 10, "likelihood": 40}


def refinery_history(periods: int, seed: int = 0) -> pd.DataFrame:
    """Fresh noise on a varying throughput; one period in ten has a bias, and one in twenty a
    missing reading."""
    plant, readings = dr.load(CASE)
    meters = dr.reconcile(plant, readings, "likelihood").meters
    true, sigmas = (meters.reading + meters.adjustment).to_numpy(), meters.sigma.to_numpy()
    rng, fallible = np.random.default_rng(seed), np.flatnonzero(sigmas)
    # Exact values have to balance to the digit, so the throughput is a whole percentage.
    values = true * rng.integers(90, 111, (periods, 1)) / 100
    values += sigmas * rng.standard_normal(values.shape)
    for share, size in ((0.1, rng.uniform(10, 30, periods)), (0.05, np.full(periods, np.nan))):
        rows = np.flatnonzero(rng.random(periods) < share)
        columns = rng.choice(fallible, len(rows))
        values[rows, columns] += size[rows] * sigmas[columns]
    times = pd.date_range("2025-01-01", periods=periods, freq="h", name="time")
    return pd.DataFrame(values.round(6), times, meters.index)


def run(quick: bool) -> list[Table]:
    year, few = (YEAR // 20, 40) if quick else (YEAR, 600)
    with tempfile.TemporaryDirectory() as folder:
        files = {n: Path(folder, f"{n}.csv") for n in (1, few, year, 10 * year)}
        for periods, path in files.items():
            refinery_history(periods).to_csv(path)
        rows, years = [], {}
        for method, limit in _LIMITS.items():
            one = best_of(1 if quick else 5, partial(_reconcile, files[1], method))
            years[method] = best_of(1 if quick else 2, partial(_reconcile, files[year], method))
            name = f"{year:,} periods by `{method}`"
            rows += [
                figure(f"One period by `{method}`", one, "s"),
                figure(name, years[method], "s"),
                figure(f"{name}, over one", years[method] / one, "times", at_most=limit),
            ]
        seconds, peak = _reconcile(files[10 * year], "wls")
        name = f"{10 * year:,} periods by `wls`"
        rows += [
            figure(f"{name}, over {year:,}", seconds / years["wls"], "times", at_most=12),
            figure(f"{name}: peak memory of the largest process", peak, "MB", at_most=1000),
        ]
        alone, paired = (_reconcile(files[few], "extended-sv", "--workers", n)[0] for n in "12")
        name = f"{few:,} periods by `extended-sv`"
        rows += [
            figure(f"{name} in one process", alone, "s"),
            figure(f"{name}: speed-up with two", alone / paired, "times", at_least=1.6),
        ]
    method = (
        "Wall time of whole `dr-pyomo reconcile --json` processes on the refinery, with default "
        "workers unless stated. The periods are synthetic: fresh noise on a varying throughput, a "
        "bias in one period of ten and a missing reading in one of twenty."
    )
    return [Table("Histories", method, rows)]


def _reconcile(readings: Path, method: str, *more: str) -> tuple[float, float]:
    """Seconds, and peak memory in MB. Every period must be solved."""
    command = [sys.executable, "-m", "dr_pyomo", "reconcile", CASE, "--readings", readings]
    start = time.perf_counter()
    with subprocess.Popen(
        [*command, "--method", method, "--json", *more], stdout=subprocess.DEVNULL
    ) as child:
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{method} failed on {readings.name}")
    # On Linux this is never below the peak of the benchmark's own process.
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return time.perf_counter() - start, usage.ru_maxrss / unit
