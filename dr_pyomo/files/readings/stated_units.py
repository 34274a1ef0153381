"""One unit for each tag, from those that its heading, a column or its own cells state."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Ints
from dr_pyomo.files.numbers import label
from dr_pyomo.files.readings.cells import Column
from dr_pyomo.files.readings.known import Known
from dr_pyomo.files.readings.values import FRACTION, CellValues
from dr_pyomo.plant.units import SAME, conversion, spelt_alike


class UnitChange(NamedTuple):
    factor: float
    offset: float
    scales_sigmas: bool


class _Stated(NamedTuple):
    """The unit in a cell, and the one beside or above it."""

    inside: str
    outside: str

    @property
    def unit(self) -> str:
        """A cell shown as a percentage is a fraction, and leaves the tag's unit open."""
        return self.inside if self.inside not in ("", FRACTION) else self.outside


def in_one_unit(
    cells: CellValues,
    column: Column | None,
    heading: str,
    tag: Ints,
    tags: list[str],
    units: dict[str, str],
    known: Known,
) -> Iterator[tuple[Ints, UnitChange | str]]:
    """Enter each tag's unit in `units`. Give the rows that are in another, with how they change
    or why they cannot."""
    inside = list(dict.fromkeys(remark.unit for remark in cells.remarks))
    if column is None and len(inside) == 1 and not heading.strip("-"):
        return
    column = column and column.coded()
    outside = [_bare(label(cell)) or heading for cell in (column.cells if column else [""])]
    keys = tag.astype(np.int64) * len(outside) + (column.which if column else 0)
    keys *= len(inside)
    if cells.which is not None:
        keys += np.array([inside.index(remark.unit) for remark in cells.remarks])[cells.which]
    if column or len(inside) > 1:
        keys[np.isnan(cells.numbers)] = -1
    by_tag: dict[int, dict[int, _Stated]] = defaultdict(dict)
    starts = np.append(True, keys[1:] != keys[:-1])
    for key in np.unique(keys[starts & (keys >= 0)]).tolist():
        number, beside = divmod(key // len(inside), len(outside))
        unit = outside[beside] if outside[beside].strip("-") else ""
        by_tag[number][key] = _Stated(inside[key % len(inside)], unit)
    for number, stated in by_tag.items():
        name = tags[number]
        named = list(dict.fromkeys(each.unit for each in stated.values() if each.unit))
        if len(named) > 1 and (usual := known.unit(name)):
            named.sort(key=lambda unit: not spelt_alike(unit, usual))
            named = [own, *named] if (own := known.own_unit(name)) else named
        if named:
            units.setdefault(name, named[0])
        for key, each in stated.items():
            outcome = _change(each, units.get(name), named, stated, name, known)
            if outcome is not None:
                rows = np.flatnonzero(keys == key)
                if isinstance(outcome, UnitChange) or each.unit or cells.numbers[rows].any():
                    yield rows, outcome


def _bare(unit: str) -> str:
    return unit[1:-1] if unit[:1] + unit[-1:] in ("[]", "()") else unit


def _change(
    each: _Stated,
    target: str | None,
    named: list[str],
    stated: dict[int, _Stated],
    name: str,
    known: Known,
) -> UnitChange | str | None:
    if each.inside == FRACTION:
        given, target = FRACTION, target or known.unit(name)
    elif each.unit or not named:
        given = each.unit
    else:
        # A gap in a column of units goes with the rest. A bare cell may be in the plant's unit.
        in_cells = any(other.inside for other in stated.values())
        same = [*named, *[known.unit(name) or named[0]] * in_cells]
        if all(spelt_alike(unit, named[0]) for unit in same):
            return None
        return f'is missing here, and is "{named[-1]}" elsewhere. Give every reading its unit.'
    if not (given and target) or given == target:
        return None
    try:
        change = conversion(given, target)
    except ValueError as error:
        if given == FRACTION:
            return f'is "{target}", but its cell is formatted as a percentage. Correct one.'
        return f"changes, and {error} Use one unit for a tag."
    return None if change == SAME else UnitChange(*change, given != FRACTION)
