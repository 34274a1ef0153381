"""Least squares within bounds, by pinning variables and solving directly."""

from dataclasses import replace

import numpy as np

from dr_pyomo.analysis.system import Balanced, System
from dr_pyomo.arrays import Bools, Floats
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem

_ROUNDS = 25


def outside(problem: Problem, x: Floats, system: System) -> tuple[Bools, Bools]:
    """The variables below and above their bounds by more than rounding."""
    below, above = x < problem.lower, x > problem.upper
    if below.any() or above.any():
        rounding = 1e-9 * system.scale
        return x < problem.lower - rounding, x > problem.upper + rounding
    return below, above


def within_bounds(problem: Problem, period: Period, below: Bools, above: Bools) -> Balanced | None:
    """The optimum of a linear problem, starting with these variables pinned to their bounds.

    Each round pins the variables that have crossed a bound and frees those that pull away from
    theirs. When there are neither, the optimality conditions hold. The rounds can cycle or pin
    too much, and the answer is then None.
    """
    count = len(period.tags)
    for _ in range(_ROUNDS):
        pins = np.flatnonzero(below | above)
        pinned = replace(
            period,
            tags=(*period.tags, *[""] * len(pins)),
            variables=np.append(period.variables, pins),
            readings=np.append(
                period.readings, np.where(below, problem.lower, problem.upper)[pins]
            ),
            sigmas=np.append(period.sigmas, np.zeros(len(pins))),
        )
        system = System(problem.linear, pinned)
        balanced = system.solve(pinned.readings, problem.rhs, problem.resting)
        if balanced.conflicts.any():
            return None
        prices = np.zeros(len(system.row_scale))
        prices[system.kept] = balanced.multipliers / system.row_scale[system.kept]
        columns, own = system.columns.transposed(), slice(count, count + len(pins))
        slopes = columns.times(prices)[own] * np.where(below[pins], 1, -1)
        size = columns.absolute().times(np.abs(prices) + 1 / system.row_scale)[own]
        freed = pins[(slopes < -1e-9 * size) & (problem.lower < problem.upper)[pins]]
        low, high = outside(problem, balanced.x, system)
        if not (len(freed) or low.any() or high.any()):
            return balanced
        below, above = below | low, above | high
        below[freed] = above[freed] = False
    return None
