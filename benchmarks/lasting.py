"""Lasting faults, totals and calibration errors, against the truth of synthetic histories."""

import numpy as np
import pandas as pd

import dr_pyomo as dr
from benchmarks.days import Days, days
from benchmarks.harness import Table, figure


def run(quick: bool) -> list[Table]:
    plants = range(3 if quick else 20)
    rows = [*_healthy(plants, 1.0), *_healthy(plants, 0.0), *_healthy(plants, 1.0, gauged=True)]
    rows += [*_steps(plants), *_steps(plants, gauged=True), *_offsets(plants)]
    method = (
        f"{len(plants)} synthetic plants of 100 streams a row, by the default method, with percent "
        "sigmas and flows that vary from day to day. Calibration errors have an sd of κ sigmas, "
        "and are not stated. A total's error and sd are given in the sum of its days' sigmas. A "
        "fault is named if it is a lasting finding or one of its alternatives."
    )
    return [Table("Lasting faults and totals", method, rows)]


def _healthy(plants: range, kappa: float, gauged: bool = False) -> list[tuple[str, ...]]:
    faults, parts = [], []
    for seed in plants:
        case = days(100, 30, seed, kappa, gauged)
        history, flows = _solved(case), list(case.plant.streams)
        totals, true = history.totals.loc[flows], case.truth[flows].sum()
        scale = case.sigmas[flows].sum()
        before, after = (each.values[flows].sum() - true for each in (history, history.corrected()))
        covered = (totals.low_95 <= true) & (true <= totals.high_95)
        parts.append(
            pd.DataFrame({"covered": covered, "sd": totals.sd, "before": before, "after": after})
            .div(scale, axis=0)
            .assign(covered=covered, seed=seed)
        )
        faults.append(len(history.persistent))
    table = pd.concat(parts)
    rms = (table[["before", "after"]] ** 2).groupby(table.seed).mean() ** 0.5
    name = f"30 healthy days, κ = {kappa:g}{', with stock gauges' * gauged}"
    return [
        figure(f"{name}: lasting faults a plant", np.mean(faults), at_most=0.5),
        figure(
            f"{name}: totals within their 95% interval",
            100 * table.covered.mean(),
            "%",
            at_least=90,
        ),
        figure(f"{name}: median sd of a total", table.sd.median(), at_most=0.9 if kappa else 0.2),
        figure(f"{name}: rms error of the totals, corrected", (rms.after**2).mean() ** 0.5),
        figure(
            f"{name}: that over the uncorrected, in the worst plant",
            (rms.after / rms.before).max(),
            "times",
            at_most=1.05,
        ),
    ]


def _steps(plants: range, gauged: bool = False) -> list[tuple[str, ...]]:
    named, first, false, covered = [], [], [], []
    for seed in plants:
        case, rng = days(100, 120, seed, 1.0, gauged), np.random.default_rng(seed + 1000)
        planted = {}
        for tag in rng.choice(_checked(case), 3, replace=False):
            length = rng.integers(30, 61)
            start = rng.integers(0, 121 - length)
            planted[tag] = range(start, start + length)
            size = rng.choice([-1, 1]) * rng.uniform(2, 4) * case.detection[tag]
            case.readings.loc[case.readings.index[start : start + length], tag] += size
        history, flows = _solved(case), list(case.plant.streams)
        hits = [_hits(row, planted) for row in history.persistent.itertuples()]
        named += [any(tag in each for each in hits) for tag in planted]
        first += [[tag] in history.persistent["where"].tolist() for tag in planted]
        false.append(sum(not each for each in hits))
        totals, true = history.totals.loc[flows], case.truth[flows].sum()
        covered += list((totals.low_95 <= true) & (true <= totals.high_95))
    name = "3 steps of 2 to 4 detection sds for 30 to 60 of 120 days, κ = 1"
    name += ", with stock gauges" * gauged
    return [
        figure(f"{name}: named", 100 * np.mean(named), "%", at_least=90),
        figure(f"{name}: as the first choice", 100 * np.mean(first), "%"),
        figure(f"{name}: false findings a plant", np.mean(false), at_most=0.5),
        figure(
            f"{name}: totals within their 95% interval", 100 * np.mean(covered), "%", at_least=90
        ),
    ]


def _offsets(plants: range) -> list[tuple[str, ...]]:
    named = []
    for seed in plants:
        case, rng = days(100, 30, seed, 1.0), np.random.default_rng(seed + 2000)
        tag = rng.choice(_checked(case))
        case.readings[tag] += 10 * case.detection[tag]
        found = _solved(case).persistent.itertuples()
        named.append(any(_hits(row, {tag: range(30)}) for row in found))
    name = "An offset of 10 detection sds throughout 30 days, κ = 1: named"
    return [figure(name, 100 * np.mean(named), "%", at_least=80)]


def _solved(case: Days) -> dr.History:
    return dr.reconcile_history(case.plant, case.readings, workers=1)


def _checked(case: Days) -> list[str]:
    """The streams whose largest planted fault is less than their flow, so that it can be read."""
    return [tag for tag in case.plant.streams if 4 * case.detection[tag] < case.truth[tag].min()]


def _hits(row, planted: dict[str, range]) -> set[str]:
    """The planted faults that a finding or its alternatives name, at a time when they held."""
    options = [{"kind": row.kind, "where": row.where}, *row.alternatives]
    tags = {each["where"][0] for each in options if each["kind"] == "bias"} & planted.keys()
    return {tag for tag in tags if planted[tag].start <= row.last and row.first < planted[tag].stop}
