"""What an estimator costs on a large synthetic plant, against Ipopt's own time."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np

import dr_pyomo as dr
from benchmarks.harness import Table, figure, in_fresh_process
from dr_pyomo.study.synthetic import Synthetic, healthy_readings, synthetic_plant

SEED = 1
BIASED = 0.01  # the share of meters that are 10 sigmas off


def run(quick: bool) -> list[Table]:
    streams = 2_000 if quick else 10_000
    (first, *later), peak = in_fresh_process(_periods, streams, 4)
    total, inside = np.sum(later, axis=0)
    rows = [
        figure("First period", first[0], "s"),
        figure("Of that, in Ipopt", first[1], "s"),
        figure("First period over Ipopt's time", first[0] / first[1], "times", at_most=5),
        figure("Peak memory", peak, "MB", at_most=1000),
        figure("A later period", total / len(later), "s"),
        figure("Its share outside Ipopt", 100 * (1 - inside / total), "%", at_most=50),
    ]
    method = (
        f'`dr.reconcile(plant, readings, "cauchy")` on a synthetic plant, with {BIASED:.0%} of the '
        "meters 10 sigmas off. The first period includes compiling the plant and building and "
        "translating the model, but not imports. Later periods are the mean of three sets of new "
        "readings. Ipopt's time includes its evaluations of the model and its derivatives."
    )
    return [Table(f"An estimator on {streams:,} streams", method, rows)]


@contextmanager
def ipopt_times() -> Iterator[list[float]]:
    """A list that gains the time of each solve by an Ipopt that is set up meanwhile."""
    from dr_pyomo.solvers import ipopt

    bundled, inside = ipopt._bundled, []

    def timed_route(*setup: Any) -> Any:
        route = bundled(*setup)

        def solve(*arguments: Any) -> Any:
            began = perf_counter()
            answer = route(*arguments)
            inside.append(perf_counter() - began)
            return answer

        return solve

    with patch.object(ipopt, "_bundled", timed_route):
        yield inside


def _periods(streams: int, count: int) -> list[tuple[float, float]]:
    """Per period, the whole time and the time inside Ipopt."""
    rng, times = np.random.default_rng(SEED), []
    small, large = (synthetic_plant(size, seed=SEED) for size in (300, streams))
    with ipopt_times() as inside:
        for synthetic in [small, *[large] * count]:  # the small one loads the libraries
            readings = _readings(synthetic, rng)
            inside.clear()
            began = perf_counter()
            result = dr.reconcile(synthetic.plant, readings, "cauchy")
            times.append((perf_counter() - began, sum(inside)))
            if result.status != "optimal":
                raise RuntimeError(result.message)
    return times[1:]


def _readings(synthetic: Synthetic, rng: np.random.Generator) -> dict[str, float]:
    readings = healthy_readings(synthetic, rng)
    for tag, sigma in synthetic.sigmas().items():
        readings[tag] += 10 * sigma * (rng.random() < BIASED)
    return readings
