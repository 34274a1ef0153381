"""Scales that make every row and variable of order one, whatever the user's units."""

import numpy as np

from dr_pyomo.arrays import Entries, Floats, maxima
from dr_pyomo.plant.variables import MATERIAL
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem

_ROUNDS = 40
UNEVEN = 1e6  # the ratio between the terms of a scaled row, beyond which solving loses the smaller


def scales(matrix: Entries, known: Floats) -> tuple[Floats, Floats]:
    """(row scales, column scales), given some column scales: 0 if fixed, NaN if unknown.

    A row's scale is its largest term, and an unknown column takes the largest scale that does
    not raise any row's. So the sigmas of the meters spread to whatever they determine.
    """
    height, width = matrix.shape
    size, unknown = np.abs(matrix.values), np.isnan(known)
    columns = np.where(unknown, 0.0, known)
    rows = maxima(matrix.rows, size * columns[matrix.columns], height)
    for _ in range(_ROUNDS):
        if not unknown.any():
            break
        open_ = np.flatnonzero(unknown[matrix.columns] & (size > 0))
        row, column, value = matrix.rows[open_], matrix.columns[open_], size[open_]
        reached = rows[row] > 0
        if not reached.any():
            break
        inverse = maxima(column[reached], value[reached] / rows[row[reached]], width)
        found = inverse > 0
        columns[found], unknown[found] = 1 / inverse[found], False
        np.maximum.at(rows, row, value * columns[column])
    if unknown.any():
        others = columns[columns > 0]
        columns[unknown] = np.median(others) if len(others) else 1.0
        rows = maxima(matrix.rows, size * columns[matrix.columns], height)
    return np.where(rows > 0, rows, 1.0), columns


def unevenness(scaled: Entries) -> float:
    """The largest ratio between two terms of one row, once the rows and columns are scaled."""
    sizes = np.abs(scaled.values)
    return 1 / float(sizes.min(where=sizes > 0, initial=1.0))


def variable_scales(matrix: Entries, period: Period) -> Floats:
    """Roughly each variable's sigma, and 0 where it is exact."""
    known = np.full(matrix.shape[1], np.nan)
    np.fmin.at(known, period.variables, period.sigmas)
    return scales(matrix, known)[1]


def basis_flow(problem: Problem, period: Period, x: Floats) -> int | None:
    """The largest stream at `x`, if no reading, equation or bound sets the size of the flows."""
    if problem.mass_only or any(problem.kinds[k] == MATERIAL for k in period.variables.tolist()):
        return None
    flows = np.array([kind == MATERIAL for kind in problem.kinds])
    bounds = np.append(problem.lower[flows], problem.upper[flows])
    point = x * np.random.default_rng(0).uniform(0.9, 1.0, len(x))
    with np.errstate(all="ignore"):
        once, twice = (problem.residual(np.where(flows, k * point, point)) for k in (1, 2))
    free = np.isclose(twice, once, atol=0) | np.isclose(twice, 2 * once, atol=0)
    if not free.all() or bounds[np.isfinite(bounds)].any():
        return None
    return int(np.argmax(x[: len(problem.plant.streams)]))
