"""Samples at any times as periods of one length.

A sample holds until the tag's next one, and a mean is weighted by that time. A stock is read off
at the period's end or beginning, a counter gives its rise, and tickets are added up.
"""

from collections.abc import Collection, Mapping

import numpy as np

from dr_pyomo.arrays import Bools, Floats, Ints
from dr_pyomo.errors import InputError, listing
from dr_pyomo.files.readings.cells import groups
from dr_pyomo.files.readings.clock_changes import clocks_go_back
from dr_pyomo.files.readings.counters import as_rates, rises
from dr_pyomo.files.readings.intervals import in_seconds, period_starts
from dr_pyomo.files.readings.known import Context
from dr_pyomo.files.readings.period_table import PeriodTable, add_up, empty_table
from dr_pyomo.files.readings.records import Records
from dr_pyomo.plant.reading_rules import PeriodLength, declare
from dr_pyomo.plant.units import per_time

_ENOUGH = 0.5  # the share of a period that usable samples must cover
_WHOLE = 0.9  # and the share below which that is pointed out


def averaged(
    records: Records,
    interval: PeriodLength,
    sums: Collection[int],
    rollovers: Mapping[int, float | None],
    context: Context,
) -> PeriodTable:
    """Each period has the time at which it begins."""
    known, clock = context.known, in_seconds(records.times, records)
    by_tag = _samples(records, clock)
    own = [each for each in by_tag if known.needs(records.tags[each[0]])] or by_tag
    if not own:
        raise InputError(f"{records.source} has no readings to average. Add some.")
    ends = np.concatenate([records.time[rows[[0, -1]]] for _, rows, _ in own])
    first, last = (records.times[ends[pick(clock[ends])]] for pick in (np.argmin, np.argmax))
    starts = period_starts(first, last, interval, records, context)
    edges, spread = in_seconds(starts, records), empty_table(records, starts[:-1])
    step = _usual_step([at[:10_000] for *_, at in own])
    begin, end = clock[ends].min(), clock[ends].max() + step
    sampled, partial = np.zeros((2, *spread.void.shape), bool)
    for tag, rows, moments in by_tag:
        name, parts = records.tags[tag], records.parts.take(rows, axis=1)
        sampled[:, tag] = np.diff(np.searchsorted(moments, edges)) > 0
        if known.needs(name):
            _caution_repeats(records, rows, moments, context)
        if tag in sums:
            period = np.searchsorted(edges, moments, "right") - 1
            within = (period >= 0) & (period < len(spread.times))
            add_up(spread, tag, period[within], parts[:, within])
            as_rates(spread, tag, np.diff(edges), context)
            partial[:, tag] = _share(edges, begin - 0.99 * step, end) < 1
            continue
        at, parts = _one_per_time(moments, parts)
        spread.parts[:, :, tag], covered = _means(at, parts, edges, end)
        if tag in rollovers:
            place = f"{records.source}: the counter {name}"
            spread.parts[0, :, tag] = _rise(at, parts[0], edges, rollovers[tag], place, context)
            as_rates(spread, tag, np.diff(edges), context)
        elif side := known.end(name):
            levels = _at_edges(at, parts[0], edges)
            spread.parts[0, :, tag] = levels[1:] if side == "closing" else levels[:-1]
        else:
            # A tag that was quiet at the start of the file, or a first assay, is not at fault.
            spread.parts[0, covered + _share(edges, begin, at[0]) < _ENOUGH, tag] = np.nan
            partial[:, tag] = covered < _WHOLE
        spread.void[:, tag] = np.isnan(spread.parts[0, :, tag])
    means = [records.tags[tag] for tag, *_ in own if tag not in sums and tag not in rollovers]
    _check_amounts(means, records.source, context)
    return _concluded(spread, sampled, partial, interval, context)


def _samples(records: Records, clock: Floats) -> list[tuple[int, Ints, Floats]]:
    """Each tag that has any, with its records that are not blank and their times."""
    given = records.void | ~np.isnan(records.parts[0])
    by_tag = ((tag, rows[given[rows]]) for tag, rows in groups(records.tag))
    return [(tag, *_in_order(rows, clock, records)) for tag, rows in by_tag if len(rows)]


def _share(edges: Floats, start: float, stop: float) -> Floats:
    """How much of each period lies between two times."""
    return np.diff(np.clip(edges, start, stop)) / np.diff(edges)


def _in_order(rows: Ints, clock: Floats, records: Records) -> tuple[Ints, Floats]:
    """Some records in order of time, and their times in seconds."""
    at = clock.take(records.time.take(rows))
    if (at[1:] >= at[:-1]).all():
        return rows, at
    order = np.argsort(at, kind="stable")
    return rows[order], at[order]


def _usual_step(samples: list[Floats]) -> float:
    """For how long the last sample of the file holds."""
    steps = np.concatenate([np.diff(at) for at in samples])
    return float(np.median(steps[steps > 0])) if steps.any() else np.inf


def _caution_repeats(records: Records, rows: Ints, at: Floats, context: Context) -> None:
    repeated = np.unique(records.time[rows[1:][at[1:] == at[:-1]]])
    if len(repeated) <= 7200 and (
        days := [k for k in repeated if clocks_go_back(records.times[k])]
    ):
        text = f"times repeat around {records.times[days[0]]}, and were taken as one hour."
        advice = f"If the clocks went back, give {declare('timezone', 'ZONE')}."
        if not any(text in remark for remark in context.remarks):
            context.warn(records.source, text, advice)


def _one_per_time(at: Floats, parts: Floats) -> tuple[Floats, Floats]:
    """The mean of the usable samples that share a time."""
    if (at[1:] > at[:-1]).all():
        return at, parts
    firsts = np.flatnonzero(np.diff(at, prepend=-np.inf))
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
    np.minimum(moments, end, out=moments)
    weights, unusable = np.zeros(values.shape), np.isnan(values) | np.isnan(values[0])
    np.subtract(moments[1:], moments[:-1], out=weights[:, :-1])
    values[unusable] = weights[unusable] = 0.0
    firsts = before + np.arange(len(edges))
    time = np.add.reduceat(weights, firsts, axis=1)[:, :-1]
    totals = np.add.reduceat(values * weights, firsts, axis=1)[:, :-1]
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


def _check_amounts(means: list[str], source: str, context: Context) -> None:
    """The mean of amounts is not the period's amount."""
    known, unit = context.known, context.known.plant.unit
    if zeros := [name for name in means if context.blank_means(name) == "zero"]:
        raise InputError(
            f"{source}: a blank of {listing(zeros)} is declared to be zero, while an average holds "
            f"each sample until the next. For amounts, give {declare('sums', 'TAG')}."
        )
    amounts = [name for name in means if known.is_flow(name) or known.is_change(name)]
    if amounts and unit and not per_time(unit) and "/" not in unit:
        context.warn(
            source,
            f"the plant's flows are amounts in {unit}, but the samples of {listing(amounts)} were "
            "averaged.",
            f"To add up a period's amounts instead, give {declare('sums', 'TAG')}.",
        )


def _concluded(
    spread: PeriodTable, sampled: Bools, partial: Bools, interval: PeriodLength, context: Context
) -> PeriodTable:
    """Without the periods that have nothing, and with a word on those that have too little."""
    context.note(f"Samples were averaged over periods of {interval.text}, each named by its start.")
    own = context.known.needed(spread.tags)
    own, read = own if own.any() else ~own, ~np.isnan(spread.parts[0])
    zeros = np.array([context.blank_means(tag) == "zero" for tag in spread.tags])
    kept = (sampled & own).any(axis=1) & (read & own).any(axis=1)
    kept |= (zeros | ~own).all()  # where only tickets are read, having none is a reading too
    if not kept.any():
        raise InputError(
            f"{spread.source}: its samples cover no half of a period of {interval.text}. Give "
            "--average a shorter one."
        )
    if count := int((~kept).sum()):
        periods = f"{count:,} period{'s' * (count > 1)}, from {spread.times[int(np.argmin(kept))]}"
        context.warn(spread.source, f"left out, for want of samples: {periods}.")
    for where, text in (
        (spread.void, "periods left unmeasured, as the usable samples do not cover them"),
        (read & partial, "periods whose value rests on only a part of them"),
        (read & ~sampled, "periods with no sample of their own, whose value was carried over"),
    ):
        counts = (where & own)[kept].sum(axis=0).tolist()
        if tags := [f"{tag} ({n:,})" for tag, n in zip(spread.tags, counts, strict=True) if n]:
            context.warn(spread.source, f"{text}: {listing(tags)}.")
    return spread.only(kept)
