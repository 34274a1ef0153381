"""Times in their order, where clocks go back and an hour comes twice."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import cache
from typing import Any

import numpy as np

from dr_pyomo.arrays import Ints
from dr_pyomo.errors import InputError, warn
from dr_pyomo.files.readings.cells import groups
from dr_pyomo.files.readings.records import Records
from dr_pyomo.plant.readings import Time

_HOUR = timedelta(hours=1)
_fixed = cache(timezone)


def in_zone(moment: datetime, zone: tzinfo) -> datetime:
    """With a fixed offset, since two times in one zone compare equal across the repeated hour."""
    local = moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)
    return local.replace(tzinfo=_fixed(local.utcoffset() or timedelta()), fold=0)


def localised(records: Records, zone: tzinfo) -> Records:
    """Times with no offset are the zone's own, and the others are moved into it."""
    times: list[Any] = records.times
    if not isinstance(times[0], datetime):
        return records
    local = [in_zone(moment, zone) for moment in times]
    second = {}
    for k, moment in enumerate(times):
        if not moment.tzinfo and zone.utcoffset(moment.replace(fold=1)) != local[k].utcoffset():
            if local[k].astimezone(UTC).astimezone(zone).replace(tzinfo=None) != moment:
                raise InputError(
                    f"{records.place(int(np.argmax(records.time == k)))}: the clocks of {zone} "
                    f"skipped {moment}. If the file keeps standard time all year, give --timezone "
                    "as an offset, such as +01:00."
                )
            second[k] = len(local)
            local.append(in_zone(moment.replace(fold=1), zone))
    time = records.time.copy() if second else records.time
    twice = np.flatnonzero(np.isin(time, list(second))) if second else time[:0]
    for tag, members in groups(records.tag[twice]):
        own = records.time[records.tag == tag]
        step = -1 if times[own[0]] > times[own[-1]] else 1
        latest: dict[date, datetime] = {}
        for record in twice[members][::step].tolist():
            moment = times[time[record]]
            if moment.date() in latest and moment <= latest[moment.date()]:
                time[record], moment = second[time[record]], datetime.max
            latest[times[records.time[record]].date()] = moment
    used = np.bincount(time, minlength=len(local)) > 0
    kept = [moment for moment, wanted in zip(local, used.tolist(), strict=True) if wanted]
    return replace(records, times=list(kept), time=(np.cumsum(used) - 1).astype(time.dtype)[time])


def clocks_go_back(moment: Time) -> bool:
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
    if len(distinct) == 1 and not clocks_go_back(distinct[0]):
        return distinct, np.zeros(len(which), np.intp)
    position = {moment: k for k, moment in enumerate(distinct)}
    period = np.array([position[moment] for moment in times])[which]
    by_series = np.argsort(series, kind="stable")
    within = np.diff(series[by_series]) == 0
    newest_first = np.sign(np.diff(period[by_series])[within]).sum() < 0
    if any(map(clocks_go_back, distinct)):
        distinct, period = _unfold(distinct, period, series, newest_first, source)
    steps = np.diff(period[by_series])[within]
    if (steps > 0).any() and (steps < 0).any():
        warn(f"{source}: the rows are not in order of time, and were sorted.")
    return distinct, period


def _unfold(
    times: list[Any], period: Ints, series: Ints, newest_first: bool, source: str
) -> tuple[list[Time], Ints]:
    days = {moment.date() for moment in times if clocks_go_back(moment)}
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
    return hourly and last - first < _HOUR and clocks_go_back(first) and clocks_go_back(last)
