"""`extended-sv` at plant size, against the plain big-M model."""

import time

import dr_pyomo as dr
from benchmarks.harness import Table, figure
from benchmarks.sites import faulty_site

STREAMS_PER_FAULT = 50


def run(quick: bool) -> list[Table]:
    streams, cap, seeds = (200, 2, 1) if quick else (1000, 120, 5)
    _solve(100, 0)  # imports
    small = [_solve(streams, seed) for seed in range(seeds)]
    large = [_solve(10 * streams, seed) for seed in range(1 + seeds // 3)]
    plain_seconds, plain = _solve(streams, 0, decompose=False, time_limit=cap)
    seconds, ours = small[0]
    mean, mean_large = (sum(run[0] for run in runs) / len(runs) for runs in (small, large))
    rows = [
        figure(f"Plain model ({plain.status})", plain_seconds, "s"),
        figure(f"Decomposed ({ours.status})", seconds, "s"),
        figure("Times faster", plain_seconds / seconds, at_least=20),
        figure("Objective, plain", plain.objective or float("inf")),
        figure("Objective, decomposed", ours.objective),
        figure(
            "Objective, as a share of the plain model's",
            100 * ours.objective / (plain.objective or float("inf")),
            "%",
            at_most=100.5,
        ),
        figure(f"{streams:,} streams, mean of {len(small)} plants", mean, "s"),
        figure(f"{10 * streams:,} streams, mean of {len(large)} plants", mean_large, "s"),
        figure("Cost of ten times the plant", mean_large / mean, "times", at_most=15),
    ]
    method = (
        f"Synthetic plants with one fault to {STREAMS_PER_FAULT} streams, each of 8 to 20 "
        "detection sds: a tenth are lost movements and the rest biases. Times are of the whole "
        f"`reconcile` call. The plain model (`decompose=False`) is stopped after {cap} s, on the "
        f"first plant of {streams:,} streams."
    )
    return [Table("`extended-sv` at plant size", method, rows)]


def _solve(streams: int, seed: int, **options: object) -> tuple[float, dr.Result]:
    faults = streams // STREAMS_PER_FAULT
    site = faulty_site(streams, seed, faults - faults // 10, lost=faults // 10)
    start = time.perf_counter()
    result = dr.reconcile(site.plant, site.readings, "extended-sv", **options)
    return time.perf_counter() - start, result
