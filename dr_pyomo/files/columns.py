"""What each column of a table holds: times, tags, values, or what belongs to the values."""

import re
from dataclasses import dataclass, field

from dr_pyomo.errors import InputError, closest, listing, warn
from dr_pyomo.files.headings import (
    Known,
    fold,
    is_long,
    keyword,
    looks_like_unit,
    preference,
    role,
    unit_apart,
)
from dr_pyomo.files.layouts import Cells, CellTable
from dr_pyomo.files.numbers import blank, label, numeric
from dr_pyomo.files.times import dated
from dr_pyomo.plant.units import spelt_alike

_COMPANION = re.compile(r"(.+?)[ ._:|]+(quality|status|flag|sigma)", re.IGNORECASE)


@dataclass
class Block:
    """A column of values with what belongs to it. `tags` is one tag, or a tag for each row."""

    tags: str | Cells
    values: Cells
    sigmas: Cells | None = None
    unit: str = ""
    units: Cells | None = None
    flags: list[tuple[str, Cells]] = field(default_factory=list)


def arrange(table: CellTable, known: Known) -> tuple[Cells | None, list[Block]]:
    """The time of each row, if there is one, and the columns of values."""
    if not table.columns or not len(table.columns[0]):
        raise InputError(f"{table.source} has no readings. Add rows under the headings.")
    long = is_long(table.headings)
    leading = [cell for cell in table.columns[0][:20] if isinstance(cell, str)]
    if not long and any(cell in known and not numeric(cell) for cell in leading):
        raise InputError(
            f"{table.source} has tags in its first column. Name its columns tag and value or, if "
            "its columns are periods, transpose it."
        )
    roles = [None if not long and name in known else role(name) for name in table.headings]
    clocks = [k for k, name in enumerate(roles) if name == "time"]
    if _leads_with_times(table, roles, known, bool(clocks)):
        clocks.insert(0, 0)
    rest = [k for k in range(len(roles)) if k not in clocks]
    blocks = [_long(table, rest)] if long else _wide(table, rest, known)
    return _joined(table, clocks), blocks


def _leads_with_times(table: CellTable, roles: list[str | None], known: Known, timed: bool) -> bool:
    heading, cells = table.headings[0], table.columns[0]
    if roles[0] or heading in known or unit_apart(heading)[0] in known:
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


def _joined(table: CellTable, clocks: list[int]) -> Cells | None:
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


def _unit(table: CellTable, k: int) -> str:
    return table.units[k] if table.units else ""


def _long(table: CellTable, rest: list[int]) -> Block:
    found: dict[str, int] = {}
    flags, ignored = [], []
    for k in sorted(rest, key=lambda k: preference(table.headings[k])):
        heading, name = table.headings[k], role(table.headings[k])
        if name == "quality":
            flags.append((keyword(heading), table.columns[k]))
        elif name and name not in found:
            found[name] = k
        elif name in ("value", "sigma") or name == "tag" == keyword(heading):
            raise InputError(f"{table.source} has two {name} columns. Keep one.")
        elif not name and (heading or k) and not all(map(blank, table.columns[k])):
            meant = closest(heading, ["sigma", "quality", "time"])
            ignored.append(f'"{heading}"' + (f' (did you mean "{meant}"?)' if meant else ""))
    if ignored:
        warn(f"{table.source}: columns that were not used: {listing(ignored)}.")
    units = {name: unit_apart(table.headings[k])[1] or _unit(table, k) for name, k in found.items()}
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
    elif looks_like_unit(unit):
        stated = {
            label(cell) or block.unit for cell in set([""] if block.units is None else block.units)
        }
        if not all(spelt_alike(unit, other) for other in stated):
            raise InputError(
                f'{source}: the sigmas are in "{unit}", but the values are not marked so. Give '
                "both in one unit, and mark both."
            )
    block.sigmas = cells


def _wide(table: CellTable, rest: list[int], known: Known) -> list[Block]:
    blocks: list[Block] = []
    by_name: dict[str, Block] = {}
    bases = set(map(fold, table.headings))
    companions = []
    shared = sum(keyword(heading) == "quality" for heading in table.headings) == 1
    for k in rest:
        heading, cells = table.headings[k], table.columns[k]
        tag, unit = unit_apart(heading)
        if heading in known or not (tag in known or looks_like_unit(unit)):
            tag, unit = heading, ""
        match = _COMPANION.fullmatch(tag[:300])
        if not heading:
            if k and any(map(numeric, cells)):
                raise InputError(f"{table.source}: column {k + 1} has no heading. Give its tag.")
        elif heading not in known and match and (fold(match[1]) in bases or match[1] in known):
            companions.append((fold(match[1]), match[2].lower(), cells, unit or _unit(table, k)))
        elif heading not in known and keyword(heading) == "quality" and (shared or blocks):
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
