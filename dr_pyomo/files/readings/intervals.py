"""Where the periods of an average begin."""

import operator
from datetime import UTC, datetime, timedelta
from itertools import repeat
from typing import Any

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.errors import InputError
from dr_pyomo.files.readings.clock_changes import in_zone
from dr_pyomo.files.readings.known import Context
from dr_pyomo.files.readings.period_table import check_size
from dr_pyomo.files.readings.records import Records
from dr_pyomo.plant.reading_rules import PeriodLength, declare

_HOUR, _WEEK = 3600, 604800


def in_seconds(times: list[Any], records: Records) -> Floats:
    if records.durations:
        return np.array(times, float)
    if not isinstance(times[0], datetime):
        raise InputError(
            f"{records.source}: --average needs dates and times, and the file has none. Name "
            "their column with --columns HEADING=time, or give --dates epoch or excel."
        )
    zero = datetime(1970, 1, 1, tzinfo=UTC if times[0].tzinfo else None)
    spans = map(operator.sub, times, repeat(zero))
    return np.fromiter(map(timedelta.total_seconds, spans), float, len(times))


def period_starts(
    first: Any, last: Any, interval: PeriodLength, records: Records, context: Context
) -> Any:
    """When each period begins, and when the last one ends. Those longer than an hour keep to the
    clock on the wall when it changes."""
    seconds, span = interval.seconds, np.diff(in_seconds([first, last], records))[0]
    check_size(records.source, int(span / (seconds or _WEEK)), len(records.tags))
    if records.durations:
        if seconds is None:
            raise InputError(f"{records.source}: its times are durations, which have no months.")
        return (seconds * np.arange(first // seconds, last // seconds + 2)).tolist()
    zone = context.rules.timezone or first.tzinfo
    on_wall = seconds is None or seconds > _HOUR
    if on_wall and not context.rules.timezone and first.utcoffset() != last.utcoffset():
        advice = f"For periods that follow the local clock, give {declare('timezone', 'ZONE')}."
        context.warn(records.source, f"the periods all keep to {first.tzname()}.", advice)
    origin = datetime(first.year, first.month, first.day) + timedelta(seconds=interval.start)
    if seconds and seconds % _WEEK == 0:
        origin -= timedelta(days=origin.weekday())

    def start(k: int) -> datetime:
        if seconds is None:
            year, month = divmod(12 * origin.year + origin.month - 1 + k, 12)
            moment = origin.replace(year=year, month=month + 1, day=1)
        else:
            moment = origin if on_wall or not zone else in_zone(origin, zone)
            moment += timedelta(seconds=k * seconds)
        return in_zone(moment, zone) if zone else moment

    k = int((first - start(0)).total_seconds() // seconds) + 1 if seconds else 0
    while start(k) > first:
        k -= 1
    starts = [start(k)]
    while starts[-1] <= last:
        starts.append(start(k + len(starts)))
    return starts
