"""Finding the table in a grid: its header, its units and its rows of data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress, count, islice
from operator import itemgetter
from typing import Any

from dr_pyomo.errors import InputError, refuse, warn
from dr_pyomo.files.grids import MAX_CELLS, Grid, Row
from dr_pyomo.files.headings import Known, is_long, looks_like_unit, role, unit_apart
from dr_pyomo.files.numbers import blank, label, numeric
from dr_pyomo.files.times import dated
from dr_pyomo.plant.units import is_unit

Cells = Sequence[Any]

_SUMMARIES = (
    "total",
    "totals",
    "sum",
    "average",
    "avg",
    "mean",
    "min",
    "max",
    "minimum",
    "maximum",
)


@dataclass
class CellTable:
    """Columns under their headings. `place` words the position of a row for a message."""

    source: str
    headings: list[str]
    columns: list[Cells]
    place: Callable[[int], str]
    units: Sequence[str] = ()
    delimiter: str | None = ","


def find_header(grid: Grid, known: Known) -> int | None:
    """The first row with the headings of a long table, or else the likeliest of a wide one."""
    best, found = (0, False, 0), None
    filled = (k for k, row in enumerate(grid.rows) if not all(map(blank, row)))
    data = 0
    for k in islice(filled, 200):
        names = [name for name in map(label, grid.rows[k]) if name]
        if is_long(names):
            return k
        matches = sum(name in known or unit_apart(name)[0] in known for name in names)
        timed = any(role(name) == "time" for name in names[:3])
        if any(
            dated(name) or (numeric(name) and name not in known and not timed) for name in names
        ):
            data += 1
            if data > 20:
                break
        elif len(names) > 1 or matches:
            score = (matches, timed, len(names))
            if score > best and not (data and found is not None and score[:2] == best[:2]):
                best, found = score, k
    return found


def table_in(grid: Grid, header: int) -> CellTable:
    """The rows under the header, without empty rows, comments and repeats of the header."""
    headings = [label(cell) for cell in grid.rows[header]]
    while not headings[-1]:
        headings.pop()
    width, top = len(headings), grid.rows[header]
    rows, lines = list(grid.rows[header + 1 :]), grid.lines[header + 1 :]
    if width * len(rows) > MAX_CELLS:
        raise InputError(f"{grid.name} spans more than {MAX_CELLS:,} cells. Split it by date.")
    start, units = _subheadings(rows, headings)
    repeats = [top, *rows[:start]]
    del rows[:start]
    lines = _tidy_rows(grid, rows, lines[start:], headings, repeats)
    columns: list[Cells] = [list(map(itemgetter(k), rows)) for k in range(width)]
    return CellTable(
        grid.name, headings, columns, lambda k: grid.place(lines[k]), units, grid.delimiter
    )


def _tidy_rows(
    grid: Grid, rows: list[Row], lines: Sequence[int], headings: list[str], repeats: list[Row]
) -> Sequence[int]:
    """Drop from `rows` those that are not data and pad the short ones; give the lines left."""
    width, wide = len(headings), not is_long(headings)
    untagged = wide or role(headings[0]) != "tag"
    # Only rows of an odd length or with an odd first cell need a closer look.
    firsts = set(map(itemgetter(0), filter(None, rows)))
    odd = {cell for cell in firsts if isinstance(cell, str) and _odd(cell)}
    odd |= {row[0] for row in repeats if row} & firsts
    suspects = list(compress(count(), map(width.__ne__, map(len, rows))))
    if odd:
        suspects += [k for k, row in enumerate(rows) if row and row[0] in odd]
    last = next((k for k in range(len(rows))[::-1] if not all(map(blank, rows[k]))), -1)
    dropped, problems, short = set(), [], []
    for k in sorted({*suspects, last} - {-1}):
        row = rows[k]
        if all(map(blank, row)) or row in repeats or _comment(row):
            dropped.add(k)
        elif untagged and (_summary(label(row[0])) or k == last and width > 1 and _footer(row)):
            dropped.add(k)
            warn(f'{grid.place(lines[k])}: the row "{label(row[0])[:60]}" was left out.')
        elif not all(map(blank, row[width:])):
            problems.append(
                f"{grid.place(lines[k])}: there are more cells than the {width} headings. "
                "Add a heading, or put quotes around a number that holds a comma."
            )
        elif len(row) < width:
            rows[k] = (*row, *[""] * (width - len(row)))
            short.append(lines[k])
    refuse(problems)
    if wide and short:
        warn(f"{grid.place(short[0])}: the row ends early; its last tags were left unmeasured.")
    if not dropped:
        return lines
    kept = [k not in dropped for k in range(len(rows))]
    rows[:] = compress(rows, kept)
    return list(compress(lines, kept))


def _summary(text: str) -> bool:
    return text.lower().rstrip(":") in _SUMMARIES


def _footer(row: Row) -> bool:
    return " " in label(row[0]) and not dated(row[0]) and all(map(blank, row[1:]))


def _odd(cell: str) -> bool:
    text = cell.strip()
    return not text or text[0] == "#" or _summary(text)


def _comment(row: Row) -> bool:
    return label(row[0]).startswith("#") and not any(map(numeric, row[1:]))


def _subheadings(rows: list[Row], headings: list[str]) -> tuple[int, list[str]]:
    """How many rows of units and descriptions follow the header, and the units."""
    units: list[str] = []
    best = (False, 0)
    roles = [role(heading) for heading in headings]
    long = is_long(headings)
    for k, row in enumerate(rows[:20]):
        cells = [label(cell) for cell in row[: len(headings)]]
        cells += [""] * (len(headings) - len(cells))
        bare = [cell[1:-1] if cell[:1] + cell[-1:] in ("[]", "()") else cell for cell in cells]
        key = bare[roles.index("tag") if long else 0]
        if any(numeric(cell) or dated(cell) for cell in cells):
            return k, units
        found = [cell for cell in bare if looks_like_unit(cell) and not (long and cell == key)]
        if role(key) == "unit" or found:
            if long and key.strip("-") and role(key) != "unit" and "unit" in roles:
                return k, units
            if (score := (role(key) == "unit", len(found) + sum(map(is_unit, found)))) > best:
                best, units = score, [cell if cell.strip("-") else "" for cell in bare]
        elif long and key.strip("-"):
            return k, units
    return 0, []
