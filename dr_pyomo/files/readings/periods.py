"""The last stage of reading: records as a table of periods by tags."""

from dataclasses import replace
from itertools import compress

import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.errors import listing, refuse
from dr_pyomo.files.numbers import label
from dr_pyomo.files.readings import cautions
from dr_pyomo.files.readings.averages import averaged
from dr_pyomo.files.readings.clock_changes import localised, sort_periods
from dr_pyomo.files.readings.counters import differenced
from dr_pyomo.files.readings.known import Context
from dr_pyomo.files.readings.period_table import PeriodTable, add_up, declared_tags, empty_table
from dr_pyomo.files.readings.records import Records
from dr_pyomo.number_format import format_number
from dr_pyomo.plant.reading_rules import EVERY_FLOW, declare
from dr_pyomo.plant.readings import Readings

_MOST_CLASHES = 1000


def to_periods(records: Records, context: Context) -> Readings:
    rules = context.rules
    if rules.timezone:
        records = localised(records, rules.timezone)
        context.note(f"The times are in the zone {rules.timezone}.")
    sums = declared_tags("sums", rules.sums, records, context)
    counters = declared_tags("counters", rules.counters, records, context)
    rollovers = {tag: rules.counters[name] for tag, name in counters.items()}
    if rules.average:
        spread = averaged(records, rules.average, sums, rollovers, context)
    else:
        spread = _aligned(records, sums, context)
        cautions.staggered(spread, context)
        if rollovers:
            spread = differenced(spread, rollovers, context)
    if not context.as_given:
        cautions.like_counters(spread, {*sums, *rollovers}, context)
    if not context.in_memory:
        cautions.often_blank(spread, context)
    spread = _with_zeros(spread, context)
    values, *others = spread.parts
    sigmas, percents = [None if np.isnan(part).all() else part for part in others] or [None, None]
    return Readings(
        tuple(spread.tags),
        tuple(spread.times),
        values,
        sigmas,
        percents,
        records.source,
        spread.units,
        durations=records.durations,
    )


def _aligned(records: Records, sums: dict[int, str], context: Context) -> PeriodTable:
    """A period for each time. A reading may be repeated, but not contradicted."""
    tag, values = records.tag, records.parts[0]
    given = ~np.isnan(values)
    # Only the order of a tag's own samples shows the repeated hour, and tickets have no order.
    single = ~np.isin(tag, list(sums))
    series = np.arange(len(tag)) // records.height if records.wide else tag
    present = given | records.void
    ordered = single & present if records.padded else single
    series = np.where(ordered, series, -1 - np.arange(len(tag)))
    times, period = sort_periods(records.times, records.time, series, records.source)
    del series  # each of these arrays is as large as the table
    own = context.known.needed(records.tags)[tag]
    if not records.wide and own.any() and not own.all():
        kept = np.bincount(period[own], minlength=len(times)) > 0  # not those of foreign tags alone
        present &= kept[period]
        times, period = list(compress(times, kept)), np.maximum(np.cumsum(kept) - 1, 0)[period]
    spread = empty_table(records, times)
    slots, parts = period * len(records.tags) + tag, spread.parts.reshape(len(spread.parts), -1)
    spread.void.ravel()[slots[present & records.void]] = True
    rows = np.flatnonzero(present & given & single)
    first = np.full(parts.shape[1], len(tag))
    np.minimum.at(first, slots[rows], rows)
    original = first[slots[rows]]
    parts[:, slots[rows]] = records.parts[:, original]
    again = (rows != original) & own[rows]
    _check_repeats(records, rows[again], original[again], context)
    for number in sums:
        rows = np.flatnonzero(present & (tag == number))
        add_up(spread, number, period[rows], records.parts[:, rows])
    return spread


def _check_repeats(records: Records, later: Ints, earlier: Ints, context: Context) -> None:
    here, there = records.parts[:, later], records.parts[:, earlier]
    same = ((here == there) | (np.isnan(here) & np.isnan(there))).all(axis=0)
    clashes = sorted(np.flatnonzero(~same).tolist(), key=lambda k: later[k] % records.height)
    problems = [_clash(records, later[k], earlier[k]) for k in clashes[:_MOST_CLASHES]]
    if problems:
        length = declare("average", "1h")
        problems.insert(
            min(len(problems), 49),
            f"{records.source}: for the mean of a period's samples, give its length, as in "
            f"{length}. To add up tickets, give --sums TAG.",
        )
    refuse(problems)
    if not len(later):
        return
    context.note(f"Left out: {len(later):,} repeat{'s' * (len(later) > 1)} of a reading.")
    rows, firsts = later % records.height, earlier % records.height
    for heading, column in records.details.items():
        which = column.coded().which
        if len(differing := np.flatnonzero(which[rows] != which[firsts])):
            k, names = differing[0], np.unique(records.tag[later[differing]])
            context.warn(
                records.place(later[k]),
                f"rows of {listing([records.tags[each] for each in names])} with the same time and "
                f'value count as one, although they differ in "{heading}" '
                f"({label(column[firsts[k]])[:40]} and {label(column[rows[k]])[:40]}).",
                f"If each is an amount of its own, add them up with {declare('sums', 'TAG')}.",
            )
            return


def _clash(records: Records, later: int, earlier: int) -> str:
    here, there = records.parts[0, later], records.parts[0, earlier]
    other = format_number(there, 15) if here != there else "has another sigma"
    where = records.place(earlier).rpartition(", ")[2]  # without the sheet
    return (
        f'{records.place(later)}: the value of "{records.tags[records.tag[later]][:60]}" is '
        f"{format_number(here, 15)}, but {other} for the same period at {where}. Keep one."
    )


def _with_zeros(spread: PeriodTable, context: Context) -> PeriodTable:
    """Where a blank means that nothing moved. A reading of no use stays unmeasured."""
    known, rule = context.known, context.rules.blank
    if not rule:
        return spread
    said = {known.spelling(tag): meaning for tag, meaning in rule.items() if tag != EVERY_FLOW}
    if unknown := [tag for tag in said if not known.needs(tag)]:
        refuse(
            [f'--blank names "{tag}", which is not in the plant. Correct it.' for tag in unknown]
        )
    names = list(map(known.spelling, spread.tags))
    absent = [tag for tag, meaning in said.items() if meaning == "zero" and tag not in names]
    parts: Floats = np.pad(spread.parts, ((0, 0), (0, 0), (0, len(absent))), constant_values=np.nan)
    void = np.pad(spread.void, ((0, 0), (0, len(absent))))
    zero = [context.blank_means(tag) == "zero" for tag in names + absent]
    filled = np.isnan(parts[0]) & ~void & zero
    parts[0][filled] = 0.0
    tags = spread.tags + absent
    if filled.any():
        changed = listing(list(compress(tags, filled.any(axis=0))))
        context.note(f"Blanks taken as zero: {filled.sum():,}, of {changed}.")
    return replace(spread, tags=tags, parts=parts, void=void)
