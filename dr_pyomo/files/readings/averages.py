"""Samples at any times as periods of one length.

A sample holds until the tag's next one, and a mean is weighted by that time. A stock is read off
at the period's end or beginning, a counter gives its rise, and tickets are added up.
"""

import operator
from collections import Counter
from collections.abc import Collection, Mapping
from datetime import UTC, datetime, timedelta
from itertools import repeat
from typing import Any

import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.errors import InputError, listing
from dr_pyomo.files.readings.cells import groups
from dr_pyomo.files.readings.clock_changes import clocks_go_back, in_zone
from dr_pyomo.files.readings.counters import as_rates, rises
from dr_pyomo.files.readings.known import Context
from dr_pyomo.files.readings.records import Records
from dr_pyomo.files.readings.spread import Spread, add_up, check_size, empty_spread
from dr_pyomo.plant.reading_rules import Interval, declare
from dr_pyomo.plant.units import per_time

_ENOUGH = 0.5  # the share of a period that usable samples must cover
_HOUR, _DAY, _WEEK = 3600, 86400, 604800


def averaged(
    records: Records,
    interval: Interval,
    sums: Collection[int],
    rollovers: Mapping[int, float | None],
    context: Context,
) -> Spread:
    """Each period has the time at which it begins."""
    known, clock = context.known, _seconds(records.times, records)
    sampled = records.void | ~np.isnan(records.parts[0])
    by_tag = [(tag, rows[sampled[rows]]) for tag, rows in groups(records.tag)]
    by_tag = [
        (tag, _in_order(rows, clock[records.time[rows]])) for tag, rows in by_tag if len(rows)
    ]
    own = [rows for tag, rows in by_tag if known.needs(records.tags[tag])]
    if not (own := own or [rows for _, rows in by_tag]):
        raise InputError(f"{records.source} has no readings to average. Add some.")
    ends = np.concatenate([records.time[rows[[0, -1]]] for rows in own])
    first, last = (records.times[ends[pick(clock[ends])]] for pick in (np.argmin, np.argmax))
    starts = _starts(first, last, interval, records, context)
    edges, spread = _seconds(starts, records), empty_spread(records, starts[:-1])
    end = clock[ends].max() + _usual_step([clock[records.time[rows[:10_000]]] for rows in own])
    lacks: dict[str, Counter[str]] = {"thin": Counter(), "held": Counter()}
    inhabited = np.zeros(len(spread.times), bool)
    for tag, rows in by_tag:
        name, at, parts = records.tags[tag], clock[records.time[rows]], records.parts[:, rows]
        inside = np.diff(np.searchsorted(at, edges)) > 0
        if known.needs(name):
            inhabited |= inside
            _caution_repeats(records, rows, at, context)
        if tag in sums:
            period = np.searchsorted(edges, at, "right") - 1
            within = (period >= 0) & (period < len(spread.times))
            add_up(spread, tag, period[within], parts[:, within])
            as_rates(spread, tag, np.diff(edges), context)
            continue
        at, parts = _one_per_time(at, parts)
        spread.parts[:, :, tag], covered = _means(at, parts, edges, end)
        if tag in rollovers:
            place = f"{records.source}: the counter {name}"
            spread.parts[0, :, tag] = _rise(at, parts[0], edges, rollovers[tag], place, context)
            as_rates(spread, tag, np.diff(edges), context)
        elif side := known.end(name):
            levels = _at_edges(at, parts[0], edges)
            spread.parts[0, :, tag] = levels[1:] if side == "closing" else levels[:-1]
        elif known.needs(name) and _blank_is_zero(name, context):
            raise InputError(
                f"{records.source}: a blank of {name} is declared to be zero, while an average "
                f"holds each sample until the next. For an amount, give {declare('sums', 'TAG')}."
            )
        else:
            spread.parts[0, covered < _ENOUGH, tag] = np.nan
            lacks["held"][name] = int((~inside & (covered >= _ENOUGH)).sum())
        spread.void[:, tag] = np.isnan(spread.parts[0, :, tag])
    means = [tag for tag, _ in by_tag if tag not in sums and tag not in rollovers]
    return _concluded(spread, inhabited, lacks["held"], means, interval, context)


def _blank_is_zero(name: str, context: Context) -> bool:
    said = {context.known.spelling(tag): meaning for tag, meaning in context.rules.blank.items()}
    usual = said.get("") if context.known.is_flow(name) else None
    return said.get(context.known.spelling(name), usual) == "zero"


def _in_order(rows: Ints, at: Floats) -> Ints:
    return rows if (np.diff(at) >= 0).all() else rows[np.argsort(at, kind="stable")]


def _seconds(times: list[Any], records: Records) -> Floats:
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


def _starts(first: Any, last: Any, interval: Interval, records: Records, context: Context) -> Any:
    """When each period begins, and when the last one ends. Those longer than an hour keep to the
    clock on the wall when it changes."""
    seconds, span = interval.seconds, np.diff(_seconds([first, last], records))[0]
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


def _usual_step(samples: list[Floats]) -> float:
    """For how long the last sample of the file holds."""
    steps = np.concatenate([np.diff(at) for at in samples])
    return float(np.median(steps[steps > 0])) if steps.any() else np.inf


def _caution_repeats(records: Records, rows: Ints, at: Floats, context: Context) -> None:
    repeated = np.unique(records.time[rows[1:][np.diff(at) == 0]])
    if len(repeated) <= 7200 and (
        days := [k for k in repeated if clocks_go_back(records.times[k])]
    ):
        text = f"times repeat around {records.times[days[0]]}, and were taken as one hour."
        advice = f"If the clocks went back, give {declare('timezone', 'ZONE')}."
        if not any(text in remark for remark in context.remarks):
            context.warn(records.source, text, advice)


def _one_per_time(at: Floats, parts: Floats) -> tuple[Floats, Floats]:
    """The mean of the usable samples that share a time."""
    firsts = np.flatnonzero(np.diff(at, prepend=-np.inf))
    if len(firsts) == len(at):
        return at, parts
    usable = ~np.isnan(parts) & ~np.isnan(parts[0])
    totals = np.add.reduceat(np.where(usable, parts, 0.0), firsts, axis=1)
    with np.errstate(invalid="ignore"):
        return at[firsts], totals / np.add.reduceat(usable.astype(float), firsts, axis=1)


def _means(at: Floats, parts: Floats, edges: Floats, end: float) -> tuple[Floats, Floats]:
    """Each part's mean in each period, and the share of the period that has a value.

    Each period is summed alone, so that a spike costs its neighbours no digits.
    """
    before = np.searchsorted(at, edges, "right")
    held = np.where(before > 0, parts[:, before - 1], np.nan)
    values, moments = np.insert(parts, before, held, axis=1), np.insert(at, before, edges)
    lengths = np.diff(np.minimum(moments, end), append=min(moments[-1], end))
    weights = np.where(np.isnan(values) | np.isnan(values[0]), 0.0, lengths)
    firsts = before + np.arange(len(edges))
    time = np.add.reduceat(weights, firsts, axis=1)[:, :-1]
    totals = np.add.reduceat(np.nan_to_num(values) * weights, firsts, axis=1)[:, :-1]
    with np.errstate(invalid="ignore"):
        return totals / time, time[0] / np.diff(edges)


def _at_edges(at: Floats, values: Floats, edges: Floats) -> Floats:
    """On the line between the usable samples around each edge, if these are near enough."""
    at, values = at[~np.isnan(values)], values[~np.isnan(values)]
    if not len(at):
        return np.full(len(edges), np.nan)
    around = np.concatenate([[-np.inf], at, [np.inf]])
    gap = around[np.searchsorted(at, edges) + 1] - around[np.searchsorted(at, edges, "right")]
    return np.where(gap <= np.diff(edges).max(), np.interp(edges, at, values), np.nan)


def _rise(
    at: Floats, counts: Floats, edges: Floats, rollover: float | None, place: str, context: Context
) -> Floats:
    at, counts = at[~np.isnan(counts)], counts[~np.isnan(counts)]
    steps = np.append(0.0, rises(counts, rollover, place, context))[: len(at)]
    amounts, lost = (
        np.diff(_at_edges(at, np.cumsum(each), edges))
        for each in (np.nan_to_num(steps), np.isnan(steps).astype(float))
    )
    return np.where(lost > 0, np.nan, amounts)


def _concluded(
    spread: Spread,
    inhabited: Any,
    held: Counter[str],
    means: list[int],
    interval: Interval,
    context: Context,
) -> Spread:
    known, source = context.known, spread.source
    context.note(f"Samples were averaged over periods of {interval.text}, each named by its start.")
    own = known.needed(spread.tags)
    read = (~np.isnan(spread.parts[0][:, own if own.any() else ~own])).any(axis=1)
    zeros = not means and "zero" in context.rules.blank.values()  # no ticket is news too
    kept = (inhabited & read) | zeros if own.any() else read
    if not kept.any():
        raise InputError(
            f"{source}: its samples cover no half of a period of {interval.text}. Give --average "
            "a shorter one."
        )
    if count := int((~kept).sum()):
        periods = f"{count:,} period{'s' * (count > 1)}, from {spread.times[int(np.argmin(kept))]}"
        context.warn(source, f"left out, for want of samples: {periods}.")
    spread = spread.only(kept)
    thin = Counter(dict(zip(spread.tags, (spread.void.sum(axis=0) * own).tolist(), strict=True)))
    held = Counter({name: n - int((~inhabited).sum()) for name, n in held.items() if name in known})
    for counts, text in (
        (+thin, "periods left unmeasured, as the usable samples do not cover them"),
        (+held, "periods with no sample of their own, in which the one before was held"),
    ):
        if counts:
            context.warn(source, f"{text}: {listing([f'{t} ({n:,})' for t, n in counts.items()])}.")
    names = (spread.tags[tag] for tag in means)
    amounts = [name for name in names if known.is_flow(name) or known.is_change(name)]
    unit = known.plant.unit
    if amounts and unit and not per_time(unit) and "/" not in unit:
        context.warn(
            source,
            f"the plant's flows are amounts in {unit}, but {listing(amounts)} were averaged.",
            f"To add up a period's amounts instead, give {declare('sums', 'TAG')}.",
        )
    return spread
