"""How often the dynamic methods name the right meters, and how near they come to the truth."""

from collections.abc import Iterator, Mapping
from itertools import combinations, product
from typing import NamedTuple
from zlib import crc32

import numpy as np

import dr_pyomo as dr
from benchmarks.dynamic_plants import Truth, accused, stirred_tanks, tank_cascade
from benchmarks.harness import Table, figure

PAPERS = {"cA1": 5.0, "cB2": 5.0}
OUTLIERS = (5, -7)
FIGURES = ("Windows", "Right set", "Or listed", "Error", "Stated sd", "Covered", "Target")


class Trial(NamedTuple):
    right: bool
    listed: bool
    errors: np.ndarray  # at the window's end, in sigmas
    sds: np.ndarray
    covered: np.ndarray  # whether each 95% interval holds the truth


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
    run = 1 if method == "invariant" else 2
    starts = np.linspace(0, len(truth.values) - length - run + 1, seeds).astype(int)
    first = crc32(repr((list(biases), length, outlier)).encode())
    for seed, start in enumerate(starts, first):
        table = truth.readings(seed, biases, outlier)[start : start + length + run - 1]
        yield from dr.reconcile_history(truth.plant, table, method, window=length, **options)


def trials(
    truth: Truth, method: str, biases: Mapping[str, float], *setting: float, **options: object
) -> list[Trial]:
    meters = {m.measures: truth.sigma(t) for t, m in truth.plant.meters.items() if truth.sigma(t)}
    found = []
    for result in windows(truth, method, biases, *setting, **options):
        if not result.solved:
            found.append(Trial(False, False, np.zeros(0), np.zeros(0), np.zeros(len(meters), bool)))
            continue
        sets = [{b["meter"] for b in other["biases"]} for other in result.details["other_sets"]]
        right = accused(result) == set(biases)
        sds = result.variables.sd[list(meters)].to_numpy() / list(meters.values())
        table, true = (
            result.variables.loc[list(meters)],
            truth.values.loc[result.time, list(meters)],
        )
        covered = true.between(table.low_95, table.high_95).to_numpy()
        found.append(Trial(right, right or set(biases) in sets, truth.errors(result), sds, covered))
    return found


def row(
    labels: tuple[object, ...], found: list[Trial], least: float = 0, most: float = np.inf
) -> tuple[object, ...]:
    rights, listed, *parts, inside = zip(*found, strict=True)
    right = 100 * np.mean(rights)
    error, sd = (np.sqrt(np.mean(np.concatenate(part) ** 2)) for part in parts)
    wanted = [f"{least:g}%"] * bool(least) + [f"{most:g} σ"] * (most < np.inf)
    outcome = "met" if right >= least and error <= most else "MISSED"
    covered = np.mean(inside)
    cover = f"{covered:.1%}: {'met' if covered >= 0.9 else 'MISSED'}"
    figures = f"{right:.1f}%", f"{np.mean(listed):.1%}", f"{error:.2f} σ", f"{sd:.2f} σ"
    return (
        *labels,
        len(found),
        *figures,
        cover,
        f"{' and '.join(wanted)}: {outcome}" if wanted else "",
    )


def papers_case(seeds: int) -> Table:
    truth, rows = stirred_tanks(), []
    for method, count, options, targets in (
        ("hampel", max(seeds // 16, 2), {}, ()),
        ("invariant", seeds // 3, {"max_biases": 2}, (90,)),
        ("moving-horizon", seeds, {}, (98, 0.2)),
    ):
        for length, outlier in product((30, 60), OUTLIERS):
            found = trials(truth, method, PAPERS, length, outlier, count, **options)
            labels = f"`{method}`", length, f"{outlier:+g} σ"
            rows.append(row(labels, found, *(targets if length == 60 else ())))
    method = (
        "The stirred tanks, with biases of 5 σ on cA1 and cB2 and an outlier on one reading in "
        "ten. Each seed gives one or two windows, at places spread over the history. *Or listed* "
        "counts the windows in which the right set is at least among the alternatives. The error "
        "is the root mean square over the meters at the window's end, wrong sets included. "
        "*Covered* is the share of their 95% intervals that hold the truth, with a target of 90%. "
        "`invariant` is told that there are at most 2 biases, and the others nothing."
    )
    return Table(
        "Dynamic plants: Conceição's case", method, rows, ("Method", "Window", "Outliers", *FIGURES)
    )


def both_signs(truth: Truth, biases: Mapping[str, float], length: int, seeds: int) -> list[Trial]:
    parts = (trials(truth, "moving-horizon", biases, length, o, seeds) for o in OUTLIERS)
    return [trial for part in parts for trial in part]


def other_biases(seeds: int) -> Table:
    truth, tags, every = stirred_tanks(), ("cA1", "cB1", "cA2", "cB2"), []
    rows = [row(("none", n), both_signs(truth, {}, n, 3 * seeds // 2), 98) for n in (30, 60)]
    for chosen in (chosen for count in (1, 2) for chosen in combinations(tags, count)):
        if (biases := dict.fromkeys(chosen, 5.0)) != PAPERS:
            every += (found := both_signs(truth, biases, 60, seeds // 4))
            rows.append(row((", ".join(chosen), 60), found, 0, 0.2))
    rows.append(row(("these nine sets together", 60), every, 98, 0.2))
    method = (
        "`moving-horizon` as above, with outliers of +5 σ in half the runs and −7 σ in the rest. "
        "With cB1 and cB2 both biased no reading fixes B directly, and the stated sd, which is "
        "the least error that one window allows, is itself above the target."
    )
    return Table(
        "Dynamic plants: other biased meters", method, rows, ("Biased", "Window", *FIGURES)
    )


def second_plant(seeds: int) -> Table:
    rows = [
        row((", ".join(biases) or "none", 60), both_signs(tank_cascade(), biases, 60, seeds // 4))
        for biases in ({}, {"FI-1": -5.0}, {"LI-2": 5.0}, {"FI-3": 5.0, "LI-1": -5.0})
    ]
    method = (
        "The tank cascade, in the same way. Most of the error is the feed's: nothing can check its "
        "last reading until the next sample comes."
    )
    return Table(
        "Dynamic plants: tank levels and flows", method, rows, ("Biased", "Window", *FIGURES)
    )


def counterexample_and_changes(seeds: int) -> Table:
    truth = stirred_tanks()
    results = list(windows(truth, "hampel", PAPERS, 40, 5, max(seeds // 8, 2)))
    missed = np.mean(["cB2" not in accused(result) for result in results])
    drawn = np.mean([truth.errors(result)[3] for result in results])
    delays = []
    for seed in range(max(seeds // 16, 2)):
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
    return [part(8 if quick else 64) for part in parts]
