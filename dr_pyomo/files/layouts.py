"""Finding the table in a grid, and what each of its columns holds."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress, count, islice
from operator import itemgetter
from typing import Any

from dr_pyomo.errors import InputError, closest, listing, warn
from dr_pyomo.files.grids import MAX_CELLS, Grid, Row
from dr_pyomo.files.numbers import blank, label, numeric
from dr_pyomo.files.times import dated
from dr_pyomo.plant.units import is_unit, spelt_alike

Cells = Sequence[Any]

_HEADINGS = {
    "tag": "tag tagname tagid meter instrument point pointname variable stream name tags",
    "value": "value reading measured measurement measuredvalue val values",
    "sigma": "sigma sd std stdev stddev standarddeviation σ",
    "time": "time timestamp datetime date/time ts zeit zeitstempel date datum day period hour",
    "quality": "quality qualityflag flag status questionable isgood good valid isbad bad",
    "unit": "unit units uom engunits engineeringunits unitofmeasure",
    "note": "description descriptor comment comments note notes remark remarks",
}
_ROLES = {word: role for role, words in _HEADINGS.items() for word in words.split()}
_BRACKETS = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]*)[)\]]", re.DOTALL)
_COMPANION = re.compile(r"(.+?)[ ._:|]+(quality|status|flag|sigma)", re.IGNORECASE)
_UNIT = re.compile(
    r"(?!n/a$|i/o)[^\s#]{1,8} ?/ ?\w{1,5}|[%°].?|deg ?[cf]|[km]?(t|g|l|w|wh|j|pa|mol|m|m3|m³)"
    r"|k|c|bar[ag]?|psi[ag]?|lb|bbl|bpd|tph|gpm|ppm|tonnes?",
    re.IGNORECASE,
)
_SUMMARIES = {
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
}


def fold(name: str) -> str:
    return "".join(name.split()).casefold()


@dataclass
class Known:
    """The plant's names, matched whatever their case and spaces."""

    names: Collection[str]

    @cached_property
    def folded(self) -> set[str]:
        return set(map(fold, self.names))

    @cached_property
    def exact(self) -> set[str]:
        return set(self.names)

    def __contains__(self, name: str) -> bool:
        return fold(name) in self.folded

    def needs(self, name: str) -> bool:
        return not len(self.names) or name in self


@dataclass
class Table:
    """Columns under their headings. `place` words the position of a row for a message."""

    source: str
    headings: list[str]
    columns: list[Cells]
    place: Callable[[int], str]
    units: Sequence[str] = ()
    delimiter: str | None = ","


@dataclass
class Block:
    """A column of values with what belongs to it. `tags` is one tag, or a tag for each row."""

    tags: str | Cells
    values: Cells
    sigmas: Cells | None = None
    unit: str = ""
    units: Cells | None = None
    flags: list[tuple[str, Cells]] = field(default_factory=list)


def _unit_apart(heading: str) -> tuple[str, str]:
    match = _BRACKETS.fullmatch(heading[:300])
    return (match[1], match[2].strip()) if match else (heading, "")


def _looks_like_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text)) or is_unit(text)


def _word(heading: str) -> str:
    return re.sub(r"[-_.:#]", "", fold(_unit_apart(heading)[0]))


def role(heading: str) -> str | None:
    return _ROLES.get(_word(heading))


def is_long(headings: Sequence[str]) -> bool:
    return {"tag", "value"} <= set(map(role, headings))


def find_header(grid: Grid, known: Known) -> int | None:
    """The first row with the headings of a long table, or else the likeliest of a wide one."""
    best, found = (0, False, 0), None
    filled = (k for k, row in enumerate(grid.rows) if not all(map(blank, row)))
    data = 0
    for k in islice(filled, 200):
        names = [name for name in map(label, grid.rows[k]) if name]
        if is_long(names):
            return k
        matches = sum(name in known or _unit_apart(name)[0] in known for name in names)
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


def table_in(grid: Grid, header: int) -> Table:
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
    return Table(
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


def refuse(problems: list[str], most: int = 50) -> None:
    if problems:
        more = [f"There are {len(problems) - most:,} more problems."] * (len(problems) > most)
        raise InputError(problems[:most] + more)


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
        found = [cell for cell in bare if _looks_like_unit(cell) and not (long and cell == key)]
        if role(key) == "unit" or found:
            if long and key.strip("-") and role(key) != "unit" and "unit" in roles:
                return k, units
            if (score := (role(key) == "unit", len(found) + sum(map(is_unit, found)))) > best:
                best, units = score, [cell if cell.strip("-") else "" for cell in bare]
        elif long and key.strip("-"):
            return k, units
    return 0, []


def arrange(table: Table, known: Known) -> tuple[Cells | None, list[Block]]:
    """The time of each row, if there is one, and the columns of values."""
    if not table.columns or not len(table.columns[0]):
        raise InputError(f"{table.source} has no readings. Add rows under the headings.")
    long = is_long(table.headings)
    leading = [cell for cell in table.columns[0][:20] if isinstance(cell, str)]
    if not long and any(cell in known and not numeric(cell) for cell in leading):
        raise InputError(
            f"{table.source} has tags in its first column. Name its columns tag and value."
        )
    roles = [None if not long and name in known else role(name) for name in table.headings]
    clocks = [k for k, name in enumerate(roles) if name == "time"]
    if _leads_with_times(table, roles, known, bool(clocks)):
        clocks.insert(0, 0)
    rest = [k for k in range(len(roles)) if k not in clocks]
    blocks = [_long(table, rest)] if long else _wide(table, rest, known)
    return _joined(table, clocks), blocks


def _leads_with_times(table: Table, roles: list[str | None], known: Known, timed: bool) -> bool:
    heading, cells = table.headings[0], table.columns[0]
    if roles[0] or heading in known or _unit_apart(heading)[0] in known:
        return False
    if any(map(dated, cells[:20])):
        return True
    if timed:
        return False
    if is_long(table.headings):
        tags = table.columns[roles.index("tag")]
        return len(set(tags)) < len(tags) and len(set(cells)) < len(cells)
    try:
        steps = [float(b) - float(a) for a, b in zip(cells[:50], cells[1:51], strict=False)]
    except (TypeError, ValueError):
        return len(cells) > 1 or not heading
    steady = bool(steps) and (min(steps) > 0 or max(steps) < 0)
    return not heading or steady and (bool(len(known.names)) or set(steps) == {1.0})


def _joined(table: Table, clocks: list[int]) -> Cells | None:
    """One column of times, from one column or from a date and a time of day."""
    columns = [table.columns[k] for k in clocks if not all(map(blank, table.columns[k]))]
    if not columns or all(list(other) == list(columns[0]) for other in columns[1:]):
        return columns[0] if columns else None
    days = [column for column in columns if any(map(dated, column[:20]))]
    hours = [column for column in columns if ":" in str(column[0]) and not dated(column[0])]
    if len(days) == len(hours) == 1:
        return [
            f"{label(day).removesuffix(' 00:00:00')} {label(hour)}"
            for day, hour in zip(days[0], hours[0], strict=True)
        ]
    if len(days) == 1 and ":" in str(days[0][0]) + str(days[0][-1]):
        return days[0]
    names = listing([f'"{table.headings[k]}"' for k in clocks])
    raise InputError(f"{table.source}: the columns {names} all hold times. Keep one.")


def _unit(table: Table, k: int) -> str:
    return table.units[k] if table.units else ""


def _long(table: Table, rest: list[int]) -> Block:
    found: dict[str, int] = {}
    flags, ignored = [], []
    rank = {word: k for k, word in enumerate(_ROLES)}
    for k in sorted(rest, key=lambda k: rank.get(_word(table.headings[k]), len(rank))):
        heading, name = table.headings[k], role(table.headings[k])
        if name == "quality":
            flags.append((_word(heading), table.columns[k]))
        elif name and name not in found:
            found[name] = k
        elif name in ("value", "sigma") or name == "tag" == _word(heading):
            raise InputError(f"{table.source} has two {name} columns. Keep one.")
        elif not name and (heading or k) and not all(map(blank, table.columns[k])):
            meant = closest(heading, ["sigma", "quality", "time"])
            ignored.append(f'"{heading}"' + (f' (did you mean "{meant}"?)' if meant else ""))
    if ignored:
        warn(f"{table.source}: columns that were not used: {listing(ignored)}.")
    units = {
        name: _unit_apart(table.headings[k])[1] or _unit(table, k) for name, k in found.items()
    }
    cells = {name: table.columns[k] for name, k in found.items()}
    block = Block(cells["tag"], cells["value"], None, units["value"], cells.get("unit"), flags)
    if "sigma" in cells:
        _give_sigmas(block, cells["sigma"], units["sigma"], table.source)
    return block


def _give_sigmas(block: Block, cells: Cells, unit: str, source: str) -> None:
    """A column of sigmas is in the values' unit, or in percent of the values."""
    if unit == "%" != block.unit:
        bare = (str, int, float)
        cells = [f"{cell}%" if numeric(cell) and type(cell) in bare else cell for cell in cells]
    elif _looks_like_unit(unit):
        stated = {
            label(cell) or block.unit for cell in set([""] if block.units is None else block.units)
        }
        if not all(spelt_alike(unit, other) for other in stated):
            raise InputError(
                f'{source}: the sigmas are in "{unit}", but the values are not marked so. Give '
                "both in one unit, and mark both."
            )
    block.sigmas = cells


def _wide(table: Table, rest: list[int], known: Known) -> list[Block]:
    blocks: list[Block] = []
    by_name: dict[str, Block] = {}
    bases = set(map(fold, table.headings))
    companions = []
    shared = sum(_word(heading) == "quality" for heading in table.headings) == 1
    for k in rest:
        heading, cells = table.headings[k], table.columns[k]
        tag, unit = _unit_apart(heading)
        if heading in known or not (tag in known or _looks_like_unit(unit)):
            tag, unit = heading, ""
        match = _COMPANION.fullmatch(tag[:300])
        if not heading:
            if k and any(map(numeric, cells)):
                raise InputError(f"{table.source}: column {k + 1} has no heading. Give its tag.")
        elif heading not in known and match and (fold(match[1]) in bases or match[1] in known):
            companions.append((fold(match[1]), match[2].lower(), cells, unit or _unit(table, k)))
        elif heading not in known and _word(heading) == "quality" and (shared or blocks):
            companions.append(("" if shared else fold(str(blocks[-1].tags)), "quality", cells, ""))
        else:
            blocks.append(Block(tag, cells, unit=unit or _unit(table, k)))
            by_name[fold(tag)] = blocks[-1]
    for name, kind, cells, unit in companions:
        for block in [by_name[name]] if name in by_name else [] if name else blocks:
            if kind == "sigma":
                _give_sigmas(block, cells, unit, table.source)
            else:
                block.flags.append((kind, cells))
    return blocks
