"""Scales that make every row and variable of order one, whatever the user's units."""

import numpy as np

from dr_pyomo.arrays import Entries, Floats, maxima
from dr_pyomo.problem.period import Period

_ROUNDS = 40


def scales(matrix: Entries, known: Floats) -> tuple[Floats, Floats]:
    """(row scales, column scales), given some column scales: 0 if fixed, NaN if unknown.

    A row's scale is its largest term, and an unknown column takes the largest scale that does
    not raise any row's. So the sigmas of the meters spread to whatever they determine.
    """
    height, width = matrix.shape
    size, columns = np.abs(matrix.values), known.copy()
    rows = maxima(matrix.rows, size * np.nan_to_num(columns)[matrix.columns], height)
    open_ = matrix.absolute().where(np.isnan(columns)[matrix.columns])
    for _ in range(_ROUNDS):
        reached = (rows[open_.rows] > 0) & np.isnan(columns)[open_.columns] & (open_.values > 0)
        if not reached.any():
            break
        step = open_.where(reached)
        inverse = maxima(step.columns, step.values / rows[step.rows], width)
        columns[inverse > 0] = 1 / inverse[inverse > 0]
        terms = open_.values * np.nan_to_num(columns)[open_.columns]
        rows = np.maximum(rows, maxima(open_.rows, terms, height))
    if (unreached := np.isnan(columns)).any():
        others = columns[columns > 0]
        columns[unreached] = np.median(others) if len(others) else 1.0
        rows = maxima(matrix.rows, size * columns[matrix.columns], height)
    return np.where(rows > 0, rows, 1.0), columns


def variable_scales(matrix: Entries, period: Period) -> Floats:
    """Roughly each variable's sigma, and 0 where it is exact."""
    known = np.full(matrix.shape[1], np.nan)
    np.fmin.at(known, period.variables, period.sigmas)
    return scales(matrix, known)[1]
