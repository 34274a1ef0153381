"""How often the dynamic methods name the right meters, and how near they come to the truth."""

from collections.abc import Iterator, Mapping
from itertools import combinations, product

import numpy as np

import dr_pyomo as dr
from benchmarks.dynamic_plants import Truth, accused, stirred_tanks, tank_cascade
from benchmarks.harness import Table, figure

PAPERS = {"cA1": 5.0, "cB2": 5.0}
HEADER = (
    *("Method", "Biased", "Window", "Outliers", "Windows"),
    *("Right set", "Or listed", "Error", "Stated sd", "Target"),
)


def windows(
    truth: Truth,
    method: str,
    biases: Mapping[str, float],
    length: int,
    outlier: float,
    seeds: int,
    **options: object,
) -> Iterator[dr.Result]:
    """Windows that overlap fare alike, so each seed gives only a few, at a place of its own."""
    run = 1 if method == "invariant" else 3
    starts = np.linspace(0, len(truth.values) - length - run + 1, seeds).astype(int)
    for seed, start in enumerate(starts):
        table = truth.readings(seed, biases, outlier)[start : start + length + run - 1]
        yield from dr.reconcile_history(truth.plant, table, method, window=length, **options)


def rms(values: object) -> float:
    return np.sqrt(np.mean(np.square(values)))


def other_sets(result: dr.Result) -> list[set[str]]:
    others = result.details.get("other_sets", ())
    return [{bias["meter"] for bias in other["biases"]} for other in others]


def score(truth: Truth, results: list[dr.Result], biased: Mapping) -> tuple[float, float]:
    """(percent of windows with just the right meters, rms error at the window's end in sigmas)"""
    right = [result.solved and accused(result) == set(biased) for result in results]
    errors = [truth.errors(result) for result in results if result.solved]
    return 100 * np.mean(right), rms(errors)


def row(
    truth: Truth,
    method: str,
    biases: Mapping[str, float],
    length: int,
    outlier: float,
    seeds: int,
    least: float = 0,
    most: float = np.inf,
    **options: object,
) -> tuple[object, ...]:
    results = list(windows(truth, method, biases, length, outlier, seeds, **options))
    right, error = score(truth, results, biases)
    wanted = [f"{least:g}%"] * bool(least) + [f"{most:g} σ"] * (most < np.inf)
    outcome = "met" if right >= least and error <= most else "MISSED"
    target = f"{' and '.join(wanted)}: {outcome}" if wanted else ""
    setting = ", ".join(biases) or "none", length, f"{outlier:+g} σ", len(results)
    listed = [set(biases) in [accused(result), *other_sets(result)] for result in results]
    meters = [(m.measures, truth.sigma(t)) for t, m in truth.plant.meters.items() if truth.sigma(t)]
    sds = [r.variables.sd[name] / sigma for r in results if r.solved for name, sigma in meters]
    figures = f"{right:.1f}%", f"{np.mean(listed):.1%}", f"{error:.2f} σ", f"{rms(sds):.2f} σ"
    return f"`{method}`", *setting, *figures, target


def papers_case(seeds: int) -> Table:
    truth, rows = stirred_tanks(), []
    for method, count, options, targets in (
        ("hampel", max(seeds // 16, 2), {}, ()),
        ("invariant", seeds // 2, {"max_biases": 2}, (90,)),
        ("moving-horizon", seeds, {}, (98, 0.2)),
    ):
        for length, outlier in product((30, 60), (5, -7)):
            limits = targets if length == 60 else ()
            rows.append(row(truth, method, PAPERS, length, outlier, count, *limits, **options))
    method = (
        "The stirred tanks, with biases of 5 σ and an outlier on one reading in ten. Each seed "
        "gives up to three windows, and their places are spread over the history. The error is the "
        "root mean square over the meters at the window's end, wrong sets included. `invariant` "
        "is told that there are at most 2 biases, and the others nothing. *Or listed* counts the "
        "windows in which the right set is at least among the alternatives."
    )
    return Table("Dynamic plants: Conceição's case", method, rows, HEADER)


def other_biases(seeds: int) -> Table:
    truth, tags = stirred_tanks(), ("cA1", "cB1", "cA2", "cB2")
    rows = [
        row(truth, "moving-horizon", {}, length, outlier, seeds, 98)
        for length, outlier in product((30, 60), (5, -7))
    ]
    sets = [chosen for count in (1, 2) for chosen in combinations(tags, count)]
    for chosen, outlier in product(sets, (5, -7)):
        if (biases := dict.fromkeys(chosen, 5.0)) != PAPERS:
            rows.append(row(truth, "moving-horizon", biases, 60, outlier, seeds // 2, 98, 0.2))
    method = (
        "As above, with no meter biased, and with each other meter and pair of meters. With cB1 "
        "and cB2 both biased, no reading fixes B directly, and the stated sd, which is the least "
        "error that one window allows, is itself above the target."
    )
    return Table("Dynamic plants: other biased meters", method, rows, HEADER)


def second_plant(seeds: int) -> Table:
    truth = tank_cascade()
    rows = [
        row(truth, "moving-horizon", biases, 60, outlier, seeds // 4)
        for biases in ({}, {"FI-1": -5.0}, {"LI-2": 5.0}, {"FI-3": 5.0, "LI-1": -5.0})
        for outlier in (5, -7)
    ]
    method = (
        "The tank cascade, in the same way. Most of the error is the feed's: nothing can check its "
        "last reading until the next sample comes."
    )
    return Table("Dynamic plants: tank levels and flows", method, rows, HEADER)


def counterexample_and_changes(seeds: int) -> Table:
    truth = stirred_tanks()
    results = list(windows(truth, "hampel", PAPERS, 40, 5, max(seeds // 8, 2)))
    missed = np.mean(["cB2" not in accused(result) for result in results])
    drawn = np.mean([truth.errors(result)[3] for result in results])
    delays = []
    for seed in range(max(seeds // 8, 2)):
        bias = 5.0 * ((truth.values.index >= 80) & (truth.values.index < 150))
        table = truth.readings(seed, {"cA2": bias})[20:165]
        history = dr.reconcile_history(truth.plant, table)
        named = np.array(["cA2" in accused(result) for result in history])[1:]
        delays.append([np.append(part, True).argmax() + 1 for part in (named, ~named[70:])])
    rows = [
        figure("`hampel`, window 40: windows that miss cB2", 100 * missed, "%", at_least=50),
        figure("`hampel`, window 40: mean error of cB2", drawn, "σ", at_least=1),
        figure("`moving-horizon`: samples to report a new bias", np.mean(delays, 0)[0]),
        figure("`moving-horizon`: samples to clear one that has ended", np.mean(delays, 0)[1]),
    ]
    method = "The stirred tanks. The bias that comes and goes is one of 5 σ on cA2."
    return Table("Dynamic plants: the counterexample, and a passing bias", method, rows)


def run(quick: bool) -> list[Table]:
    parts = papers_case, other_biases, second_plant, counterexample_and_changes
    return [part(8 if quick else 80) for part in parts]
