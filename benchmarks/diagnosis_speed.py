"""The cost of `likelihood` on a large site with many faults."""

import dr_pyomo as dr
from benchmarks.harness import Table, best_of, figure, in_fresh_process
from benchmarks.sites import faulty_site, score


def run(quick: bool) -> list[Table]:
    streams, seeds = (1000, 1) if quick else (10_000, 3)
    runs = [in_fresh_process(_measure, streams, seed) for seed in range(seeds)]
    plain, ours, named = (sum(part) / seeds for part in zip(*(run for run, _ in runs), strict=True))
    rows = [
        figure("`wls`", plain, "s"),
        figure("`likelihood`", ours, "s"),
        figure("`likelihood` over `wls`", ours / plain, "times", at_most=20),
        figure("Peak memory", max(peak for _, peak in runs), "MB", at_most=2000),
        figure("Faults named", 100 * named, "%"),
    ]
    method = (
        f"`dr.reconcile` on a plant that it has not seen, best of 3, mean over {seeds} synthetic "
        "plants. One fault in twenty is a movement between any two nodes, and the rest are biases."
    )
    return [Table(f"Diagnosis: {streams:,} streams, {streams // 50} faults", method, rows)]


def _measure(streams: int, seed: int) -> tuple[float, float, float]:
    faults = streams // 50
    site = faulty_site(streams, seed, faults - faults // 20, stray=faults // 20)
    found = score(site, dr.reconcile(site.plant, site.readings))
    plain, ours = (
        best_of(3, lambda plant, m=method: dr.reconcile(plant, site.readings, m), site.plant.copy)
        for method in ("wls", "likelihood")
    )
    return plain, ours, found.named / found.planted
