"""Which columns give the time of each series, and those columns joined into one."""

import re
from itertools import groupby, pairwise
from typing import Any

from dr_pyomo.errors import InputError, listing
from dr_pyomo.files.numbers import blank, label, numeric
from dr_pyomo.files.readings.cells import Column, paired
from dr_pyomo.files.readings.dates import dated
from dr_pyomo.files.readings.headings import halves, keyword, role, tag_and_unit, unit_apart
from dr_pyomo.files.readings.known import Context, Known
from dr_pyomo.files.readings.layout import Field, TableLayout
from dr_pyomo.files.readings.tables import CellTable
from dr_pyomo.files.readings.vocabulary import Role
from dr_pyomo.plant.reading_rules import declare

_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_HOURS = ("hour", "hourending", "he", "hr", "hora", "heure", "stunde")
_MILITARY = re.compile(r"^([01]\d|2[0-4])([0-5]\d)$")
_SAMPLED = re.compile(r"sampl|collect|taken", re.IGNORECASE)


def find_times(table: CellTable, fields: list[Field], tag: Field | None, context: Context) -> None:
    """Settle which of the fields have the role of a time."""
    known = context.known
    declared = [each for each in fields if each.declared and each.role == Role.TIME]
    for each in fields:
        if each.role == Role.TIME and declared and not each.declared:
            each.role = Role.IGNORE
    free = [f for f in fields if f.role == Role.UNKNOWN and not (f.declared or _wanted(f, known))]
    dates = [each for each in free if any(map(dated, table.columns[each.index].sample[:20]))]
    words = {keyword(each.name) for each in fields}
    if not declared:
        for each in free:
            word = keyword(each.name)
            in_parts = word in _CALENDAR and {"year", "month"} <= words
            own = each in dates and _is_a_tags_own(table, each, known)
            if in_parts or (own and tag is None) or (each in dates and each.index == 0):
                each.role = Role.TIME
    clocks = [each for each in fields if each.role == Role.TIME]
    if not (declared or any(any(map(dated, table.columns[f.index].sample[:20])) for f in clocks)):
        repeats = tag is None or len(table.columns[tag.index].coded().cells) < len(table)
        if dates and repeats and (not clocks or _are_clocks(table, clocks)):
            min(dates, key=lambda each: not _SAMPLED.search(each.name)).role = Role.TIME
        elif not clocks and fields[0] in free and _counts_periods(table, fields[0], tag, known):
            fields[0].role = Role.TIME
    for each in fields:
        if each.role == Role.TIME:
            each.unit = unit_apart(each.name)[1] or each.unit


def _wanted(each: Field, known: Known) -> bool:
    return tag_and_unit(each.name, known)[0] in known


def _is_a_tags_own(table: CellTable, each: Field, known: Known) -> bool:
    """Dates under `FI101 Time` or `Time.1`, or under no heading and just before some values."""
    if not each.name:
        return any(column.has_numbers for column in table.columns[each.index + 1 : each.index + 2])
    pairs = (pair[::step] for pair in halves(each.name) for step in (1, -1))
    return any(role(a) == Role.TIME and (b.isdigit() or known.needs(b)) for a, b in pairs)


def _are_clocks(table: CellTable, fields: list[Field]) -> bool:
    """Whether the columns hold only times of day, which need a date."""
    return all(keyword(f.name) in _HOURS or _is_clock(table.columns[f.index]) for f in fields)


def _is_clock(column: Column) -> bool:
    military = all(isinstance(cell, str) and _MILITARY.fullmatch(cell) for cell in column.sample)
    military &= any(str(cell)[0] == "0" for cell in column.sample)  # or they may be years
    return any((military or ":" in str(cell)) and not dated(cell) for cell in column.sample[:1])


def _counts_periods(table: CellTable, first: Field, tag: Field | None, known: Known) -> bool:
    """Whether a first column that holds no dates stands for the periods all the same."""
    column = table.columns[first.index]
    if first.index:
        return False
    if tag is not None:
        repeated = (
            len(each.coded().cells) < len(table) for each in (column, table.columns[tag.index])
        )
        return all(repeated)
    try:
        steps = [b - a for a, b in pairwise(map(float, column.sample))]
    except (TypeError, ValueError):
        return len(column) > 1 or not first.name
    steady = bool(steps) and (min(steps) > 0 or max(steps) < 0)
    return not first.name or (steady and (bool(known) or set(steps) == {1.0}))


def assign_clocks(table: CellTable, layout: TableLayout) -> None:
    """Where times and values take turns, each series has its own. Otherwise all share."""
    chosen = [f for f in layout.fields if f.role in (Role.TIME, Role.VALUE)]
    runs = [tuple(run) for _, run in groupby(chosen, key=lambda each: each.role)]
    clocks = [run for run in runs if run[0].role == Role.TIME]
    # A date here and an hour there are one clock, and not two.
    kinds = {tuple(keyword(f.name) for f in run if role(f.name) == Role.TIME) for run in clocks}
    samples = ([cell for f in run for cell in table.columns[f.index].sample[:1]] for run in clocks)
    alike = len(kinds - {()}) < 2 and len({any(map(dated, some)) for some in samples if some}) < 2
    if layout.tag is None and len(clocks) > 1 and len(runs) == 2 * len(clocks) and alike:
        step = 1 if runs[0] is clocks[0] else -1
        pairs = [runs[k : k + 2][::step] for k in range(0, len(runs), 2)]
        own = {values: clock for clock, run in pairs for values in run}
        for series in layout.series:
            series.clock = _needed(table, own[series.values])
        return
    shared = _needed(table, tuple(each for run in clocks for each in run))
    for series in layout.series:
        series.clock = shared


def _needed(table: CellTable, fields: tuple[Field, ...]) -> tuple[Field, ...]:
    """One column of times, a date and a time of day, or a year, a month and so on."""
    columns = {
        each: table.columns[each.index] for each in fields if table.columns[each.index].sample
    }
    kept = list(columns)
    days = [each for each in kept if any(map(dated, columns[each].sample[:20]))]
    days = days or [each for each in kept if keyword(each.name) in ("date", "datum", "fecha")]
    hours = [each for each in kept if each not in days and _is_clock(columns[each])]
    parts = {keyword(each.name): each for each in kept}
    if len(kept) < 2 or all(_same(columns[kept[0]], columns[each]) for each in kept[1:]):
        kept = kept[:1]
    elif len(days) == len(hours) == 1:
        kept = [*days, *hours]
    elif len(days) == 1 and any(
        ":" in label(cell).removesuffix(" 00:00:00") for cell in columns[days[0]].sample
    ):
        kept = days
    elif len(days) == 1 and len(kept) == 2 and (hour := parts.keys() & _HOURS):
        kept = [*days, parts[hour.pop()]]
    elif not days and len(kept) == len(parts) and parts.keys() == set(_CALENDAR[: len(kept)]):
        kept = [parts[word] for word in _CALENDAR[: len(kept)]]
    elif len(days) == 1 and len(columns[days[0]].cells) == len(table):
        kept = days
    else:
        names = listing([each.title for each in kept])
        raise InputError(
            f"{table.source}: the columns {names} all hold times. Keep one, or give "
            f"{declare('columns', 'HEADING=time')}."
        )
    for each in fields:
        each.role = Role.TIME if each in kept else Role.IGNORE
    return tuple(kept)


def _same(first: Column, second: Column) -> bool:
    return all(a == b for a, b in paired(first, second).cells)


def joined(table: CellTable, clock: tuple[Field, ...]) -> Column:
    """The time of each row, in one cell. Hour 24 of a day is the midnight that ends it."""
    column = table.columns[clock[0].index].coded()
    in_parts = keyword(clock[0].name) == "year"
    for k, each in enumerate(clock[1:]):
        pairs = paired(column, table.columns[each.index])
        if in_parts:
            cells = [f"{label(a)}{'-- ::'[k]}{label(b).zfill(2)}" for a, b in pairs.cells]
        else:
            cells = [_on_day(*pair) for pair in pairs.cells]
        column = Column(cells, pairs.which)
    return column


def _on_day(day: Any, clock: Any) -> str:
    hour = _MILITARY.sub(r"\1:\2", label(clock))
    hour += ":00" * numeric(hour)
    return "" if blank(day) else f"{label(day).removesuffix(' 00:00:00')} {hour}".rstrip()
