"""What the joint fit of a history costs, beside solving its periods."""

import time

import numpy as np

import dr_pyomo as dr
from benchmarks.days import days
from benchmarks.harness import Table, figure, in_fresh_process


def run(quick: bool) -> list[Table]:
    streams, year, long = (200, 40, 200) if quick else (1000, 365, 1000)
    rows = []
    for gauged in (False, True):
        (solving, across), peak = in_fresh_process(_seconds, streams, year, 5, gauged)
        name = f"{streams:,} streams for {year} days{', with stock gauges' * gauged}"
        rows += [
            figure(f"{name}: solving the periods", solving, "s"),
            figure(f"{name}: the joint fit, over that", across / solving, "times", at_most=5),
            figure(f"{name}: peak memory", peak, "MB", at_most=4000),
        ]
        if not gauged:
            large = solving, across
    faulty = _seconds(30, long, 30)
    for name, more, fewer in (
        (f"{streams:,} streams over {streams // 10}", large, _seconds(streams // 10, year, 5)),
        (f"{long:,} days over {long // 10}", _seconds(30, long, 3), _seconds(30, long // 10, 3)),
        ("30 lasting faults over 3", faulty, _seconds(30, long, 3)),
    ):
        rows += [
            figure(f"{name}: the whole history", sum(more) / sum(fewer), "times", at_most=15),
            figure(f"{name}: the joint fit alone", more[1] / fewer[1], "times", at_most=15),
        ]
    method = (
        "CPU time in one process, by the default method, on synthetic plants with calibration "
        "errors of one sigma and steps of two. The joint fit is the lasting faults, the totals, "
        "the calibration list and the corrected history. Days and faults are varied on 30 streams."
    )
    return [Table("The cost of the joint fit", method, rows)]


def _seconds(streams: int, count: int, faults: int, gauged: bool = False) -> tuple[float, float]:
    """For the periods, and for all that shows across them."""
    case, rng = days(streams, count, 0, 1.0, gauged), np.random.default_rng(0)
    for tag in rng.choice(list(case.plant.streams), faults):
        start = rng.integers(count)
        during = case.readings.index[start : start + rng.integers(count // 20, count // 3)]
        case.readings.loc[during, tag] += 2 * case.sigmas[tag].mean()
    begun = time.process_time()
    history = dr.reconcile_history(case.plant, case.readings, workers=1)
    solved = time.process_time()
    _ = history.persistent, history.totals, history.calibration, history.corrected()
    return solved - begun, time.process_time() - solved
