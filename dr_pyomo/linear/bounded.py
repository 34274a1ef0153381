"""Least squares within bounds."""

import numpy as np

from dr_pyomo.arrays import Bools, Entries, Floats, Ints
from dr_pyomo.linear.boxed import Boxed
from dr_pyomo.linear.system import Balanced, System
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem

_ROUNDING = 1e-9  # of a sigma


def outside(problem: Problem, x: Floats, system: System) -> tuple[Bools, Bools]:
    """The variables below and above their bounds by more than rounding."""
    below, above = x < problem.lower, x > problem.upper
    if below.any() or above.any():
        rounding = _ROUNDING * system.scale
        return x < problem.lower - rounding, x > problem.upper + rounding
    return below, above


def within_bounds(problem: Problem, period: Period, below: Bools, above: Bools) -> Balanced | None:
    """The optimum of a linear problem, given the variables that would cross their bounds.

    None if none was found, which nearly always means that the bounds cannot be met.
    """
    system, count = System(problem.linear, period), len(period.tags)
    if (below | above)[system.scale == 0].any():
        return None
    values = np.append(period.readings, problem.resting[system.free])
    imbalance = system.imbalance(values, problem.rhs)
    matrix, weighted, correlated = _independent(system, period)
    rhs = np.append(-imbalance[system.kept], np.zeros(len(correlated)))

    # The unknowns are the changes to `values`, in sigmas.
    origin, live = values[system.column_of], np.flatnonzero(system.scale)
    at, scale = system.column_of[live], system.scale[live]
    lower, upper = np.full(len(weighted), -np.inf), np.full(len(weighted), np.inf)
    lower[at], upper[at] = ((end - origin)[live] / scale for end in (problem.lower, problem.upper))
    sides = np.zeros(len(weighted))
    sides[at] = (1.0 * above - below)[live]
    boxed = Boxed(matrix, rhs, weighted, lower, upper)
    if not boxed.solve(sides):
        return None

    x = origin + boxed.v[system.column_of] * system.scale
    for bound in (problem.lower, problem.upper):
        x = np.where(np.abs(x - bound) <= _ROUNDING * system.scale, bound, x)
    scores, errors = -boxed.v[:count], boxed.v[weighted]
    if (precision := period.correlation(-1)) is not None:
        scores = precision.times(scores)
    multipliers, conflicts = boxed.multipliers[: len(system.kept)], np.zeros(len(system.implied))
    return Balanced(x, float(errors @ errors), multipliers, scores, imbalance, conflicts)


def _independent(system: System, period: Period) -> tuple[Entries, Bools, Ints]:
    """(rows, the columns that count towards χ², the correlated meters).

    Each correlated meter gets a row that makes its error a mix of new, independent ones.
    """
    matrix = system.scaled.take_rows(system.kept)
    weighted = np.arange(matrix.shape[1]) < len(period.tags)
    root = period.correlation(0.5)
    if root is None:
        return matrix, weighted, np.zeros(0, np.intp)
    meters = np.unique(root.rows[root.rows != root.columns])
    size = len(meters)
    own = Entries(np.arange(size), meters, -np.ones(size), (size, len(weighted)))
    weighted[meters] = False
    mixes = own.beside(root.take_rows(meters).take_columns(meters))
    return matrix.above(mixes), np.append(weighted, np.ones(size, bool)), meters
