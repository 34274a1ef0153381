"""The third stage of reading: a record for each reading, with its tag, time, value and sigma."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from dr_pyomo.arrays import Bools, Floats, Ints
from dr_pyomo.errors import listing, refuse
from dr_pyomo.files.numbers import blank, label
from dr_pyomo.files.readings.cells import INDEX, Column
from dr_pyomo.files.readings.clocks import joined
from dr_pyomo.files.readings.known import Context
from dr_pyomo.files.readings.layout import Field, TableLayout
from dr_pyomo.files.readings.names import Names
from dr_pyomo.files.readings.series import ReadingLog, SeriesReader
from dr_pyomo.files.readings.tables import CellTable
from dr_pyomo.files.readings.times import read_times
from dr_pyomo.files.readings.values import decimal_mark
from dr_pyomo.files.readings.vocabulary import Role
from dr_pyomo.plant.reading_rules import declare
from dr_pyomo.plant.readings import Time


@dataclass(frozen=True, eq=False)
class Records:
    """Record k is of `tags[tag[k]]` at `times[time[k]]`, and comes from row k modulo `height`.

    `parts` has a row of values and, if any has a sigma, one of absolute parts and one of
    percentages. A value is NaN if its cell is blank, or if it is `void`: read, but of no use.
    `details` has the table's other columns by heading, such as a ticket's number and route.
    """

    source: str
    tags: list[str]
    times: list[Time]
    tag: Ints
    time: Ints
    parts: Floats
    void: Bools
    units: Mapping[str, str]
    details: Mapping[str, Column]
    height: int
    row_place: Callable[[int], str]
    wide: bool
    padded: bool  # each series has its own times, and a blank is no sample at all
    durations: bool = False

    def place(self, record: int) -> str:
        return self.row_place(record % self.height)


def read_records(table: CellTable, layout: TableLayout, context: Context) -> Records:
    """InputError lists every cell that cannot be read."""
    names, log = Names(table, layout, context), ReadingLog()
    clocks = {each.clock: None for each in layout.series}
    columns = {clock: joined(table, clock) for clock in clocks if clock}
    decimal = _decimal(table, layout, list(columns.values()), context)
    height, count = len(table), len(layout.series)
    tag, void = np.empty((count, height), INDEX), np.zeros((count, height), bool)
    parts = np.empty((1, count, height))
    for k, series in enumerate(layout.series):
        tag[k] = names.of(series, log.problems)
    for k, series in enumerate(layout.series):
        reader = SeriesReader(table, series, tag[k], names.tags, decimal, context, log)
        parts[0, k], void[k] = reader.read(), reader.void
        if reader.sigmas is not None:
            if len(parts) == 1:
                parts = np.concatenate([parts, np.full((2, count, height), np.nan)])
            parts[1:, k] = reader.sigmas
    given = void | ~np.isnan(parts[0])
    times, time, durations = _times(table, layout, columns, given, decimal, context, log)
    refuse([f"{table.place(row)}: {text}" for row, text in sorted(set(log.problems))])
    _report(log, table.source, context)
    unused = (each for each in layout.fields if each.role in (Role.UNKNOWN, Role.IGNORE))
    return Records(
        table.source,
        names.tags,
        times,
        tag.ravel(),
        time.ravel(),
        parts.reshape(len(parts), -1),
        void.ravel(),
        log.units,
        {each.heading: table.columns[each.index] for each in unused if each.heading},
        height,
        table.place,
        layout.tag is None,
        len(columns) > 1,
        durations,
    )


def _decimal(table: CellTable, layout: TableLayout, clocks: list[Column], context: Context) -> str:
    wanted = [each for each in layout.series if layout.tag or context.known.needs(each.values.name)]
    amounts = [table.columns[each.values.index] for each in wanted]
    others = [table.columns[each.sigma.index] for each in wanted if each.sigma]
    others += [Column(each.cells[:200], each.which[:200].clip(max=199)) for each in clocks]
    decimal = decimal_mark(table, amounts, others, context)
    if any(isinstance(cell, str) for each in amounts for cell in each.cells[:50]):
        context.note(f'The decimal mark is "{decimal}".')
    return decimal


def _times(
    table: CellTable,
    layout: TableLayout,
    columns: dict[tuple[Field, ...], Column],
    given: Bools,
    decimal: str,
    context: Context,
    log: ReadingLog,
) -> tuple[list[Time], Ints, bool]:
    """The distinct times, which of them each record has, and whether they are durations."""
    time = np.zeros(given.shape, INDEX)
    if not columns:
        if layout.tag or len(table) == 1:
            return [None], time, False
        text = f"there is no time column, so the rows were taken as periods 1 to {len(table)}."
        context.warn(table.source, text, f"To name one, give {declare('columns', 'HEADING=time')}.")
        time[:] = np.arange(len(table))
        return list(range(1, len(table) + 1)), time, False
    # All clocks are read as one, so that any of them may settle the order of day and month.
    column = next(iter(columns.values()))
    cells, starts = list(column.cells) if len(columns) > 1 else column.cells, [0]
    for each in list(columns.values())[1:]:
        starts.append(len(cells))
        cells += each.cells
    offsets = dict(zip(columns, starts, strict=True))
    for k, series in enumerate(layout.series):
        if series.clock:
            time[k] = columns[series.clock].which + offsets[series.clock]
    timeless = np.array([not series.clock for series in layout.series])
    if len(columns) > 1:  # a tag with fewer samples ends in blanks
        empty = np.array(list(map(blank, cells)))
        spare = (empty[time] | timeless[:, None]) & ~given
        time[spare] = time[~spare][0]
        used = np.bincount(time.ravel(), minlength=len(cells)) > 0
        cells = [cell for cell, wanted in zip(cells, used.tolist(), strict=True) if wanted]
        time = (np.cumsum(used) - 1).astype(INDEX)[time]
    for k in np.flatnonzero(timeless & given.any(axis=1)).tolist():
        text = f"{layout.series[k].values.title} has values but no times. Give each its time."
        log.problems.append((int(np.argmax(given[k])), text))
    if table.delimiter is None:
        cells = [int(c) if isinstance(c, float) and c.is_integer() else c for c in cells]
    read = read_times(cells, next(iter(columns))[0].unit, decimal, table.source, context)
    if read.faults:
        rows = Column(cells, time.ravel()).first_rows() % len(table)
        log.problems += [(int(rows[k]), f"the time {text}") for k, text in read.faults.items()]
    return read.times, time, read.durations


def _report(log: ReadingLog, source: str, context: Context) -> None:
    def opening(counts: Counter[str], tags: Mapping[str, None]) -> tuple[str, str]:
        words = listing([f'"{label(word)}" ({n:,})' for word, n in counts.most_common()])
        total = counts.total()
        return f"{total:,} reading{'s' * (total > 1)} of {listing(list(tags))}", words

    for (outcome, advice), (counts, tags) in log.tallies.items():
        readings, words = opening(counts, tags)
        hints = " ".join(log.hints.get(outcome, ()))
        context.warn(source, f"{readings} {outcome}: {words}.", f"{advice} {hints}".strip())
