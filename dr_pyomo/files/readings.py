"""Readings from a CSV, TSV or xlsx file, long or wide."""

from collections.abc import Collection
from dataclasses import replace
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

from dr_pyomo.errors import InputError, listing, refuse
from dr_pyomo.files.grids import Grid, read_grids
from dr_pyomo.files.headings import Known, fold, is_long, role, unit_apart
from dr_pyomo.files.layouts import find_header, table_in
from dr_pyomo.files.merged import unmerged
from dr_pyomo.files.numbers import blank, label, numeric
from dr_pyomo.files.tables import table_readings
from dr_pyomo.files.times import ORDERS, dated
from dr_pyomo.plant.readings import Readings


def read_readings(
    path: str | PathLike[str],
    *,
    known: Collection[str] = (),
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Readings:
    """The readings in a file, by period in order of time.

    `known` holds the plant's names. It helps to find the header, and what cannot be read under
    any other name is passed over. The other options settle what the file leaves open.
    """
    problems = []
    if decimal not in (None, ".", ","):
        problems.append(f'--decimal is "{decimal}". Give "." or ",".')
    if dates not in (None, *ORDERS):
        problems.append(f'--dates is "{dates}". Give {listing(ORDERS, last="or")}.')
    refuse(problems)
    names, name = Known(known), Path(path).name
    grid = _choose(read_grids(path, encoding), name, sheet, names)
    header = find_header(grid, names)
    if header is None:
        raise InputError(_headless(grid))
    table = table_in(_unmerged(grid, header, names) if grid.merged else grid, header)
    return replace(table_readings(table, names, decimal, dates), source=name)


def _unmerged(grid: Grid, header: int, known: Known) -> Grid:
    """A time, tag, sigma, unit or quality may be shared. A value may not: it could be a total."""
    headings = [label(cell) for cell in grid.rows[header]]
    if is_long(headings):
        values = {k for k, text in enumerate(headings) if role(text) == "value"}
    else:
        tags = {k: text for k, text in enumerate(headings) if text and not role(text)}
        values = {k for k, t in tags.items() if known.needs(t) or known.needs(unit_apart(t)[0])}

    def unclear(cell: Any, across: range, shared: bool) -> bool:
        spread = shared or any(headings[k] for k in across[1:])
        return spread and numeric(cell) and not values.isdisjoint(across)

    whole, faults = unmerged(grid, header, unclear)
    for down, across in grid.merged:
        under = (row[k] for row in islice(whole.rows, down.stop, None) for k in across[1:])
        if down[0] == header and across[0] in values and not all(map(blank, under)):
            faults[grid.lines[header]] = (
                f'the heading "{headings[across[0]][:60]}" is merged over several columns. '
                "Give each column its own."
            )
    refuse([f"{grid.place(line)}: {text}" for line, text in sorted(faults.items())])
    return whole


def _headless(grid: Grid) -> str:
    """Dates along a row, with no number among them, are the headings of a table on its side."""
    for row, line in zip(grid.rows[:20], grid.lines, strict=False):
        if any(map(dated, row[1:50])) and not (dated(row[0]) or any(map(numeric, row[:50]))):
            return (
                f"{grid.place(line)}: the times run across the columns. Transpose the table, so "
                "that it has a time column and then a column per tag."
            )
    return f"{grid.name} has no row of headings. Begin with tag,value or with time and the tags."


def _choose(grids: dict[str, Grid], name: str, sheet: str | None, known: Known) -> Grid:
    """The sheet asked for, the one named Readings, or the only one with readings."""
    if "" in grids:
        return grids[""]
    for title, grid in grids.items():
        if fold(title) == fold(sheet or "readings"):
            return grid
    titles = list(grids)
    if sheet is None and len(titles) > 1:
        titles = [title for title in titles if _has_readings(grids[title], known)] or titles
    if sheet is None and len(titles) == 1:
        return grids[titles[0]]
    fault = f'has no sheet "{sheet}"' if sheet else "has no one sheet of readings"
    choices = listing([f'"{title}"' for title in titles], last="or")
    raise InputError(f"{name} {fault}. Give --sheet {choices}.")


def _has_readings(grid: Grid, known: Known) -> bool:
    header = find_header(grid, known)
    if header is None:
        return False
    headings = [label(cell) for cell in grid.rows[header]]
    below = grid.rows[header + 1 : header + 50]
    named = is_long(headings) or any(map(known.needs, headings))
    return named and any(numeric(cell) for row in below for cell in row)
