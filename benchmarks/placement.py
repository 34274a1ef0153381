"""Choosing meters, and sharing out a variance, against one least-squares reconciliation."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import dr_pyomo as dr
from benchmarks.harness import Table, figure
from dr_pyomo.study.synthetic import healthy_readings, synthetic_plant

UNMEASURED = 0.3


def run(quick: bool) -> list[Table]:
    streams, candidates, large = (100, 40, 1_000) if quick else (500, 200, 10_000)
    warnings.filterwarnings("ignore", ".*was not ruled out")  # the gap is reported below
    dr.place_meters(*request(30, 10, 2, 0))  # loads the libraries
    rows = []
    for figures in (5, 15) if quick else (5, 30, 150, 0):
        ratios, gaps = [], []
        for seed in range(1 if quick else 3):
            arguments = request(streams, candidates, figures, seed)
            wls = _wls(*arguments[:2])
            seconds, chosen = _timed(
                partial(dr.place_meters, *arguments, gap=0.01, time_limit=1900 * wls)
            )
            ratios.append(seconds / wls)
            gaps.append(100 * chosen.attrs["gap"])
        name = f"{figures} flows" if figures else "The sum of all measured flows"
        rows += [
            figure(f"{name}: median time over `wls`", np.median(ratios), "times"),
            figure("The slowest", max(ratios), "times", at_most=2000),
            figure("The widest gap", max(gaps), "%", at_most=1),
        ]
    site = synthetic_plant(large, seed=0, unmeasured=0.1)
    readings = healthy_readings(site, np.random.default_rng(0))
    result = dr.reconcile(site.plant, readings, "wls")
    name = result.variables["sd"].idxmax()
    shares = min(_timed(partial(result.contributions, name))[0] for _ in range(5))
    ratio = shares / _wls(site.plant, readings)
    rows.append(
        figure(f"`contributions` on {large:,} streams, over `wls`", ratio, "times", at_most=1)
    )
    method = (
        f"Synthetic plants of {streams} streams, {UNMEASURED:.0%} of them unmeasured, with "
        f"{candidates} candidates of 0.2 to 1% that cost 1 to 10. Each required variance "
        "lies a fifth of the way from what all candidates would give to the present one, and some "
        "figures are unobservable at first. Each row covers three plants. `wls` is the best of "
        "five on a fresh copy of the plant, with all sds. Times are of the processor."
    )
    return [Table("Choosing meters", method, rows)]


def request(streams: int, count: int, figures: int, seed: int) -> tuple[Any, ...]:
    """(plant, readings, candidates, require). With no `figures`, one that every meter affects."""
    site, rng = (
        synthetic_plant(streams, seed=seed, unmeasured=UNMEASURED),
        np.random.default_rng(seed),
    )
    readings = healthy_readings(site, rng)
    candidates = {
        name: (site.truth[name] * rng.uniform(0.002, 0.01), round(rng.uniform(1, 10), 1))
        for name in rng.choice(list(site.plant.streams), count, replace=False).tolist()
    }
    if not figures:
        site.plant.add_definition(
            "total", " + ".join(n for n in site.plant.streams if n in readings)
        )
    full = site.plant.copy()
    for name, (sigma, _) in candidates.items():
        full.add_meter(f"new {name}", measures=name, sigma=sigma)
    every = readings | {f"new {name}": site.truth[name] for name in candidates}
    now = dr.reconcile(site.plant, readings, "wls").variables["sd"]
    best = dr.reconcile(full, every, "wls").variables["sd"]
    now = now.fillna(3 * best)
    limits = np.sqrt((now**2 + 4 * best**2) / 5)[now > 1.05 * best]
    limits = limits.sample(figures, random_state=seed) if figures else limits[["total"]]
    return site.plant, readings, candidates, limits.to_dict()


def _wls(plant: Any, readings: Any) -> float:
    def once(fresh: Any) -> object:
        return dr.reconcile(fresh, readings, "wls").variables

    return min(_timed(partial(once, plant.copy()))[0] for _ in range(5))


def _timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    answer = function()
    return time.process_time() - began, answer
