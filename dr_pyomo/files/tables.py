"""A table of cells as Readings: the one route for files and for Python objects."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import chain, compress
from typing import Any

import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.errors import InputError, listing, refuse, warn
from dr_pyomo.files import numbers
from dr_pyomo.files.columns import Block, arrange
from dr_pyomo.files.grids import MAX_CELLS
from dr_pyomo.files.headings import Known, fold
from dr_pyomo.files.layouts import Cells, CellTable
from dr_pyomo.files.periods import caution_staggered, sort_periods
from dr_pyomo.files.times import read_times
from dr_pyomo.number_format import format_number
from dr_pyomo.plant.readings import Readings, Time


def _factorize(cells: Cells) -> tuple[list[Any], Ints]:
    """The distinct cells in order of appearance, and which of them each cell is."""
    cells = cells.tolist() if isinstance(cells, np.ndarray) else cells
    index = {cell: k for k, cell in enumerate(dict.fromkeys(cells))}
    return list(index), np.fromiter(map(index.__getitem__, cells), np.intp, len(cells))


@dataclass
class _Reader:
    table: CellTable
    known: Known
    decimal: str = "."
    tags: list[str] = field(default_factory=list)
    index: dict[str, int] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    problems: list[tuple[int, str]] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    affected: dict[str, None] = field(default_factory=dict)

    def fault(self, row: int, tag: int, what: str, text: str) -> None:
        """Note a problem, unless its tag is none of the plant's."""
        if self.known.needs(self.tags[tag]):
            self.problems.append((row, f'the {what} of "{self.tags[tag][:60]}" {text}'))

    def check(self) -> None:
        refuse([f"{self.table.place(row)}: {text}" for row, text in sorted(self.problems)])

    def tag(self, name: str) -> int:
        """Spellings that differ in case or spaces are one tag, unless the plant has both."""
        number = self.index.setdefault(fold(name), len(self.tags))
        if number < len(self.tags) and self.tags[number] != name and name in self.known.exact:
            if self.tags[number] in self.known.exact:
                number = self.index.setdefault(" " + name, len(self.tags))
            else:
                self.tags[number] = name
        if number == len(self.tags):
            self.tags.append(name)
        return number

    def tags_of(self, block: Block) -> Ints:
        if isinstance(block.tags, str):
            name = block.tags
            number = self.index.setdefault(" " + name, len(self.tags))
            self.tags += [name] * (number == len(self.tags))
            return np.full(len(block.values), number)
        cells, which = _factorize(block.tags)
        names = list(map(numbers.label, cells))
        wrong = [not name or "\n" in name for name in names]
        for row in np.flatnonzero(np.array(wrong)[which]).tolist():
            self.problems.append((row, "the tag is empty or runs over lines. Give one tag."))
        return np.array(list(map(self.tag, names)))[which]

    def read(self, block: Block, tags: Ints, parts: Floats) -> None:
        """Fill `parts` with a row of values and, if there are any, of sigmas and percentages."""
        values, words, faults = numbers.read_numbers(block.values, self.decimal)
        for heading, cells in block.flags:
            flagged, unclear = numbers.read_flags(cells, heading)
            words = flagged | words
            for row, text in unclear.items():
                self.problems.append((row, f"the quality {text}"))
        values[list(words)] = np.nan
        for row, text in faults.items():
            if row not in words:
                self.fault(row, tags[row], "value", text)
        for row, word in words.items():
            if self.known.needs(name := self.tags[tags[row]]):
                self.skipped[word] += 1
                self.affected[name] = None
        parts[0] = values
        if block.sigmas is not None:
            sigmas, parts[2] = numbers.read_sigmas(block.sigmas, self.decimal)
            parts[1] = sigmas.values
            for row, text in sigmas.faults.items():
                if not np.isnan(values[row]):
                    self.fault(row, tags[row], "sigma", text)

    def note_units(self, block: Block, tags: Ints, values: Floats) -> None:
        if block.units is not None:
            cells, which = _factorize(block.units)
            used = np.flatnonzero(~np.isnan(values))
            rows = used[np.unique((tags * len(cells) + which)[used], return_index=True)[1]]
            stated = [(row, numbers.label(cells[which[row]]) or block.unit) for row in sorted(rows)]
        elif block.unit:
            stated = [(row, block.unit) for row in np.unique(tags, return_index=True)[1]]
        else:
            return
        for row, unit in stated:
            if unit.strip("-"):
                first = self.units.setdefault(self.tags[tags[row]], unit)
                if first != unit:
                    text = f'is "{unit}", but was "{first}" before. Use one unit for a tag.'
                    self.fault(row, tags[row], "unit", text)

    def times(self, cells: Cells, dates: str | None) -> tuple[list[Time], Ints]:
        distinct, which = _factorize(cells)
        if self.table.delimiter is None:
            distinct = [int(c) if isinstance(c, float) and c.is_integer() else c for c in distinct]
        times, faults = read_times(distinct, self.decimal, dates)
        if faults:
            rows = np.unique(which, return_index=True)[1]
            self.problems += [(rows[k], f"the time {text}") for k, text in faults.items()]
        return times, which

    def own_periods(
        self, times: list[Time], period: Ints, tags: Ints, parts: Floats
    ) -> tuple[list[Time], Ints]:
        """Without the times that only foreign tags have. Their readings in `parts` are erased."""
        own = np.array(list(map(self.known.needs, self.tags)))[tags]
        if own.all() or not own.any():
            return times, period
        kept = np.bincount(period[own], minlength=len(times)) > 0
        parts[:, ~kept[period]] = np.nan
        return list(compress(times, kept)), np.maximum(np.cumsum(kept) - 1, 0)[period]

    def spread(self, parts: Floats, period: Ints, tags: Ints, count: int) -> Floats:
        """The readings as periods by tags. A reading may be repeated but not contradicted."""
        width, height = len(self.tags), len(self.table.columns[0])
        if count * width > MAX_CELLS:
            raise InputError(
                f"{self.table.source} has {count:,} times and {width:,} tags, more than "
                f"{MAX_CELLS:,} in all. Export every tag at the same times, or split it by date."
            )
        given = np.flatnonzero(~np.isnan(parts[0]))
        slots = (period * width + tags)[given]
        first = np.full(count * width, len(tags))
        np.minimum.at(first, slots, given)
        used = [0] + [k for k in range(1, len(parts)) if not np.isnan(parts[k]).all()]
        result = np.full((used[-1] + 1, count * width), np.nan)
        original = first[slots]
        del first
        for k in used:
            result[k, slots] = parts[k, original]
        for later, earlier in zip(
            given[given != original], original[given != original], strict=True
        ):
            if not np.array_equal(parts[:, later], parts[:, earlier], equal_nan=True):
                here, there = parts[0, later], parts[0, earlier]
                other = f"{format_number(there, 15)}" if here != there else "has another sigma"
                where = self.table.place(earlier % height).rpartition(", ")[2]  # without the sheet
                own = format_number(here, 15)
                text = f"is {own}, but {other} for the same period at {where}. Keep one."
                self.fault(later % height, tags[later], "value", text)
        return result.reshape(-1, count, width)


def _has_comma(cells: Cells) -> bool:
    try:
        return "," in "".join(cells)
    except TypeError:
        return any("," in cell for cell in cells if isinstance(cell, str))


def _decimal(table: CellTable, blocks: list[Block], times: Cells | None, known: Known) -> str:
    """The decimal mark, from the cells or else from the delimiter."""
    needed = [b for b in blocks if not isinstance(b.tags, str) or known.needs(b.tags)]
    columns = [cells for block in needed for cells in (block.values, block.sigmas)]
    columns.append(None if times is None else times[:200])
    texts = [cells for cells in columns if isinstance(cells, list)]

    if table.delimiter == "," and not any(map(_has_comma, texts)):
        return "."
    mark, doubtful = numbers.decimal_evidence(chain.from_iterable(texts))
    if mark or doubtful is None:
        return mark or "."
    row = next(column.index(doubtful) for column in texts if doubtful in column)
    mark = "," if "," in doubtful else "."
    if table.delimiter == ";":
        plain = mark == ","
    else:
        # Were the point a thousands separator, some small number would be written without it.
        amounts = [cell for block in needed for cell in block.values if isinstance(cell, str)]
        plain = mark == "." and not any(cell.strip().isdigit() for cell in amounts)
    if not plain:
        raise InputError(
            f'{table.place(row)}: the "{mark}" in "{doubtful}" may be a decimal or a thousands '
            "separator, and no other number settles it. Give --decimal . or --decimal ,"
        )
    warn(
        f'{table.place(row)}: "{mark}" was taken as the decimal mark. If it is not, give --decimal.'
    )
    return mark


def _part(spread: Floats, k: int) -> Floats | None:
    return spread[k] if k < len(spread) and not np.isnan(spread[k]).all() else None


def table_readings(
    table: CellTable, known: Known, decimal: str | None = None, dates: str | None = None
) -> Readings:
    time_cells, blocks = arrange(table, known)
    if not blocks:
        raise InputError(f"{table.source} has no column of values. Add one for each tag.")
    reader = _Reader(table, known, decimal or _decimal(table, blocks, time_cells, known))
    height, wide = len(table.columns[0]), isinstance(blocks[0].tags, str)
    times: Sequence[Time] = [None]
    which = np.zeros(height, np.intp)
    if time_cells is not None:
        times, which = reader.times(time_cells, dates)
    elif wide and height > 1:
        times, which = range(1, height + 1), np.arange(height)
        warn(f"{table.source} has no time column, so its rows were taken as periods 1 to {height}.")
    timeless = bool(reader.problems)
    tags = np.array([reader.tags_of(block) for block in blocks])
    uncertain = any(block.sigmas is not None for block in blocks)
    parts = np.full((3 if uncertain else 1, *tags.shape), np.nan)
    for k, block in enumerate(blocks):
        reader.read(block, tags[k], parts[:, k])
    for block, own, values in zip(blocks, tags, parts[0], strict=True):
        reader.note_units(block, own, values)
    if timeless:
        reader.check()
    series = np.repeat(np.arange(len(blocks)), height) if wide else tags[0]
    times, period = sort_periods(times, np.tile(which, len(blocks)), series, table.source)
    del series  # each of these arrays is as large as the table
    if not wide:
        times, period = reader.own_periods(times, period, tags[0], parts[:, 0])
    spread = reader.spread(parts.reshape(len(parts), -1), period, tags.ravel(), len(times))
    reader.check()
    if count := reader.skipped.total():
        words = listing([f'"{word}" ({n})' for word, n in reader.skipped.most_common()])
        warn(
            f"{table.source}: {count:,} reading{'s' * (count > 1)} of "
            f"{listing(list(reader.affected))} left unmeasured: {words}."
        )
    if len(times) > 1:
        own = np.array([known.needs(tag) for tag in reader.tags], bool)
        caution_staggered(times, ~np.isnan(spread[0]) & own, table.source)
    sigmas, percents = _part(spread, 1), _part(spread, 2)
    durations = time_cells is not None and isinstance(time_cells[0], timedelta)
    return Readings(
        tuple(reader.tags),
        tuple(times),
        spread[0],
        sigmas,
        percents,
        table.source,
        reader.units,
        durations=durations,
    )
