"""`extended-sv` at plant size, against the plain big-M model."""

import time

import dr_pyomo as dr
from benchmarks.harness import Table, figure
from benchmarks.sites import Site, faulty_site
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.files.frames import as_readings
from dr_pyomo.methods import prepare
from dr_pyomo.plant.builder import contents_of

STREAMS_PER_FAULT = 50


def run(quick: bool) -> list[Table]:
    streams, cap, seeds = (200, 2, 1) if quick else (1000, 120, 5)
    _solve(100, 0)  # imports
    small = [_solve(streams, seed) for seed in range(seeds)]
    large = [_solve(10 * streams, seed) for seed in range(1 + seeds // 3)]
    plain_seconds, status, objective = _plain(streams, cap)
    seconds, ours = small[0]
    mean, mean_large = (sum(run[0] for run in runs) / len(runs) for runs in (small, large))
    rows = [
        figure(f"Plain model ({status})", plain_seconds, "s"),
        figure(f"Decomposed ({ours.status})", seconds, "s"),
        figure("Times faster", plain_seconds / seconds, at_least=20),
        figure("Objective, plain", objective),
        figure("Objective, decomposed", ours.objective),
        figure(
            "Objective, above the plain", 100 * (ours.objective / objective - 1), "%", at_most=0.5
        ),
        figure(f"{streams:,} streams, mean of {len(small)} plants", mean, "s"),
        figure(f"{10 * streams:,} streams, mean of {len(large)} plants", mean_large, "s"),
        figure("Cost of ten times the plant", mean_large / mean, "times", at_most=15),
    ]
    method = (
        f"Synthetic plants with one fault to {STREAMS_PER_FAULT} streams, each of 8 to 20 "
        "detection sds: a tenth are unrecorded movements and the rest biases. "
        "Times are of the whole `reconcile` call. "
        f"The plain model (`decompose=False`) is stopped after {cap} s, on the "
        f"first plant of {streams:,} streams, and its time leaves out the sds and alternatives."
    )
    return [Table("`extended-sv` at plant size", method, rows)]


def _site(streams: int, seed: int) -> Site:
    faults = streams // STREAMS_PER_FAULT
    return faulty_site(streams, seed, faults - faults // 10, stray=faults // 10)


def _solve(streams: int, seed: int) -> tuple[float, dr.Result]:
    site = _site(streams, seed)
    start = time.perf_counter()
    result = dr.reconcile(site.plant, site.readings, "extended-sv")
    return time.perf_counter() - start, result


def _plain(streams: int, cap: float) -> tuple[float, str, float]:
    """The solve alone: explaining the hundreds of faults that it stops with would take longer."""
    site, options = _site(streams, 0), {"decompose": False, "time_limit": cap}
    method, periods = prepare(
        contents_of(site.plant), as_readings(site.readings), "extended-sv", None, options
    )
    start = time.perf_counter()
    try:
        solution = method.solve(next(periods))
    except NotSolvedError as error:
        return time.perf_counter() - start, error.status, float("inf")
    return time.perf_counter() - start, solution.status, solution.objective
