"""Merged cells under a sheet's headings, whose value a workbook keeps in the first cell alone."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from dr_pyomo.files.grids import Grid
from dr_pyomo.files.numbers import blank


def unmerged(
    grid: Grid, header: int, unclear: Callable[[Any, range, bool], bool]
) -> tuple[Grid, dict[int, str]]:
    """The grid with a merged value in each row that it spans, and by line what is wrong.

    `unclear` judges a value from the columns that it spans, and whether several rows share it.
    A row that has nothing of its own is only the lower part of a tall one, and stays empty.
    """
    merged = [(down, across) for down, across in grid.merged if down[0] > header]
    if not merged:
        return grid, {}
    rows, faults = [list(row) for row in grid.rows], {}
    for down, across in merged:
        value = grid.rows[down[0]][across[0]]
        for row in down:
            rows[row][across.start : across.stop] = [""] * len(across)
        rows[down[0]][across[0]] = value
    used = [not all(map(blank, row)) for row in rows]
    for down, across in merged:
        value, sharing = rows[down[0]][across[0]], [row for row in down[1:] if used[row]]
        if not blank(value) and unclear(value, across, bool(sharing)):
            faults[grid.lines[down[0]]] = (
                "merged cells leave it open what their value belongs to. Unmerge them, and give "
                "each cell its own value or none."
            )
        for row in sharing:
            rows[row][across[0]] = value
    return replace(grid, rows=rows, merged=()), faults
