"""Timed readings sorted into periods, with the repeated autumn hour kept as two."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from dr_pyomo.arrays import Bools, Ints
from dr_pyomo.errors import warn
from dr_pyomo.plant.readings import Time

_HOUR = timedelta(hours=1)
_MOMENTS = timedelta(minutes=10)


def _clocks_go_back(moment: Time) -> bool:
    """The small hours of the Sundays on which Europe, North America and Australasia change."""
    if not isinstance(moment, datetime) or moment.tzinfo or moment.weekday() != 6:
        return False
    last_of_october = moment.month == 10 and moment.day >= 25
    return 1 <= moment.hour <= 3 and (last_of_october or moment.month in (4, 11) and moment.day < 8)


def sort_periods(
    times: Sequence[Any], which: Ints, series: Ints, source: str
) -> tuple[list[Time], Ints]:
    """The periods in order, and the period of each reading.

    Reading k was taken at `times[which[k]]` and belongs to `series[k]`, a tag or a column.
    """
    distinct = sorted(set(times))
    if len(distinct) == 1 and not _clocks_go_back(distinct[0]):
        return distinct, np.zeros(len(which), np.intp)
    position = {moment: k for k, moment in enumerate(distinct)}
    period = np.array([position[moment] for moment in times])[which]
    by_series = np.argsort(series, kind="stable")
    within = np.diff(series[by_series]) == 0
    newest_first = np.sign(np.diff(period[by_series])[within]).sum() < 0
    if any(map(_clocks_go_back, distinct)):
        distinct, period = _unfold(distinct, period, series, newest_first, source)
    steps = np.diff(period[by_series])[within]
    if (steps > 0).any() and (steps < 0).any():
        warn(f"{source}: the rows are not in order of time, and were sorted.")
    return distinct, period


def caution_staggered(times: Sequence[Any], read: Bools, source: str) -> None:
    """Warn if one round of readings was stamped moments apart, and so fell into several periods.

    `read` says which of the plant's tags each period has.
    """
    if len(times) < 2 or not isinstance(times[0], datetime):
        return
    some = read.sum(axis=1) > 0
    apart = np.flatnonzero(some[:-1] & some[1:] & ~(read[:-1] & read[1:]).any(axis=1))
    rounds = read.sum(axis=0).max(initial=0)
    near = _MOMENTS if rounds < 2 else min(_MOMENTS, (times[-1] - times[0]) / int(rounds - 1) / 10)
    for k in apart.tolist():
        if timedelta(0) < times[k + 1] - times[k] <= near:
            warn(
                f"{source}: {times[k]} and {times[k + 1]} have different tags, and are two periods "
                "that are not balanced together. If they are one, round the times to agree."
            )
            return


def _unfold(
    times: list[Any], period: Ints, series: Ints, newest_first: bool, source: str
) -> tuple[list[Time], Ints]:
    days = {moment.date() for moment in times if _clocks_go_back(moment)}
    rows = np.flatnonzero(np.array([moment.date() in days for moment in times])[period])
    seen: dict[int, set[int]] = defaultdict(set)
    again: dict[int, list[int]] = defaultdict(list)
    for row in rows[:: -1 if newest_first else 1].tolist():
        k, member = int(period[row]), int(series[row])
        if member in seen[k]:
            again[k].append(row)
        seen[k].add(member)
    repeated: dict[date, list[int]] = defaultdict(list)
    for k in sorted(again):
        if 2 * len(again[k]) > len(seen[k]):
            repeated[times[k].date()].append(k)
    keys = [(k, 0, k) for k in range(len(times))]
    period = period.copy()
    for day, hour in repeated.items():
        if _one_hour(times, hour):
            for k in hour:
                period[again[k]] = len(keys)
                keys.append((hour[-1], 1, k))
            warn(f"{source}: the clocks went back on {day}; the repeated hour is kept twice.")
    order = sorted(range(len(keys)), key=keys.__getitem__)
    unfolded = [times[k].replace(fold=fold) for _, fold, k in sorted(keys)]
    return unfolded, np.argsort(order)[period]


def _one_hour(times: list[Any], repeated: list[int]) -> bool:
    """Whether the repeats are those of a clock change, in data that is at least hourly."""
    first, last = times[repeated[0]], times[repeated[-1]]
    around = times[max(repeated[0] - 1, 0) : repeated[0] + 2]
    gaps = [abs(moment - first) for moment in around if moment != first]
    hourly = min(gaps, default=_HOUR) <= _HOUR
    return hourly and last - first < _HOUR and _clocks_go_back(first) and _clocks_go_back(last)
