"""A first guess at the pressures, temperatures and enthalpies of water and steam."""

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.plant.if97 import P_LOW, T_LOW
from dr_pyomo.problem.domains import steam_ranges, value_of
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem

_FAR = 20.0  # K outside its range, where a reading is no guide
_INSIDE = 10.0  # K inside its range, where a guess is put
_DRYNESS = 0.9


def credible(problem: Problem, period: Period) -> Period:
    """The period without the readings that no water or steam could give, such as a dead meter's."""
    x, wrong = period.place(np.full(len(problem.names), np.nan)), []
    for use in (use for use in problem.uses if not use.call.table):
        arguments = use.at(x)
        known = [P_LOW if use.call.function.endswith("steam") else 100.0, *arguments[1:]]
        ranges = steam_ranges(use.call.function, arguments if arguments[0] > P_LOW else known)
        for k, parameter in enumerate(use.parameters):
            (low, high), value = ranges[k], arguments[k]
            far = not low - _FAR < value < high + _FAR or (value <= T_LOW < low - 1e-6)
            if (direct := use.direct(k)) and {"p": value < low, "T": far}.get(parameter):
                wrong.append(direct[0])
    gone = np.isin(period.variables, wrong) & ~period.exact
    return period.only(np.flatnonzero(~gone)) if gone.any() else period


def with_states(problem: Problem, period: Period, x: Floats) -> Floats:
    """`x` with each state that has no reading or start inside its range, and enthalpies to suit."""
    x, free = x.copy(), np.isnan(problem.start)
    free[period.variables] = False
    for use in (use for use in problem.uses if not use.call.table):
        for k, parameter in enumerate(use.parameters):
            if (direct := use.direct(k)) and free[direct[0]] and parameter != "s":
                (variable, factor, offset), arguments = direct, use.at(x)
                low, high = steam_ranges(use.call.function, arguments)[k]
                if parameter == "T":
                    low, high = min(low + _INSIDE, high), max(high - _INSIDE, low)
                inside = low <= arguments[k] <= high
                value = _DRYNESS if parameter == "x" else min(max(arguments[k], low), high)
                x[variable] = x[variable] if inside else (value - offset) / factor
    for variable, tree in problem.states.items():
        if free[variable]:
            x[variable] = value_of(tree, x)
    return x
