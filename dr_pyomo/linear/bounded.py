"""Weighted least squares on linear balances, with bounds on the variables.

This module states the problem in scaled, uncorrelated unknowns, and `boxed` solves it.
"""

import numpy as np

from dr_pyomo.arrays import Bools, Entries, Floats, Ints
from dr_pyomo.linear.boxed import BoxedLeastSquares
from dr_pyomo.linear.system import System
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem

_ROUNDING = 1e-9  # in sigmas: a value this near to a bound counts as on it
_OFF = 1e5  # a sigma this many times its variable's scale has no say, and would hide the bounds


def outside(problem: Problem, x: Floats, system: System) -> tuple[Bools, Bools]:
    """Return masks of the variables below and above their bounds by more than rounding error."""
    below, above = x < problem.lower, x > problem.upper
    if below.any() or above.any():
        rounding = _ROUNDING * system.scale
        return x < problem.lower - rounding, x > problem.upper + rounding
    return below, above


def within_bounds(
    problem: Problem, period: Period, system: System, below: Bools, above: Bools
) -> Floats | None:
    """Return the least-squares solution of a linear problem within its bounds.

    `below` and `above` mark the bounds that the unbounded solution violates, which are the first
    guess at the active set. The result is None if no optimum was found, which nearly always means
    that the bounds are infeasible.
    """
    if (off := system.poor & (period.sigmas > _OFF * system.scale[period.variables])).any():
        period = period.only(np.flatnonzero(~off))
        system = System(problem.linear, period)
    if (below | above)[system.scale == 0].any():
        return None
    values = np.append(period.readings, problem.resting[system.unmeasured])
    imbalance = system.imbalance(values, problem.rhs)
    matrix, weighted, correlated = _decorrelated(system, period)
    rhs = np.append(-imbalance[system.kept], np.zeros(len(correlated)))

    # The unknowns are the changes to `values`, divided by their scales (a meter's is its sigma).
    origin, movable = values[system.column_of], np.flatnonzero(system.scale)
    at = system.column_of[movable]
    scale = system.column_scale[at]
    lower, upper = np.full(len(weighted), -np.inf), np.full(len(weighted), np.inf)
    lower[at], upper[at] = (
        (end - origin)[movable] / scale for end in (problem.lower, problem.upper)
    )
    sides = np.zeros(len(weighted))
    sides[at] = (1.0 * above - below)[movable]
    boxed = BoxedLeastSquares(matrix, rhs, weighted, lower, upper)
    if not boxed.solve(sides):
        return None

    x = system.closed(values + boxed.v[: len(values)] * system.column_scale, problem.rhs)
    for bound in (problem.lower, problem.upper):
        x = np.where(np.abs(x - bound) <= _ROUNDING * system.scale, bound, x)
    return x.clip(problem.lower, problem.upper)


def _decorrelated(system: System, period: Period) -> tuple[Entries, Bools, Ints]:
    """Return the constraint matrix, a mask of its columns that enter χ², and the correlated meters.

    With R the correlation matrix, the errors of the correlated meters are written as e = R^½ z.
    Each such meter adds a row of that equation and a column for its z, which replaces its e in χ².
    """
    matrix = system.scaled.take_rows(system.kept)
    weighted = np.arange(matrix.shape[1]) < len(period.tags)
    root = period.correlation(0.5)
    if root is None:
        return matrix, weighted, np.zeros(0, np.intp)
    meters = np.unique(root.rows[root.rows != root.columns])
    size = len(meters)
    errors = Entries(np.arange(size), meters, -np.ones(size), (size, len(weighted)))
    weighted[meters] = False
    definitions = errors.beside(root.take_rows(meters).take_columns(meters))
    return matrix.above(definitions), np.append(weighted, np.ones(size, bool)), meters
