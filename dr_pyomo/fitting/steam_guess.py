"""Readings that no water or steam could give, and a first guess at its states."""

from collections import Counter
from dataclasses import replace
from functools import lru_cache

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.plant.calls import Call
from dr_pyomo.plant.functions import FLOATS
from dr_pyomo.plant.if97 import P_LOW, T_LOW, p_sat
from dr_pyomo.problem.domains import Use, steam_ranges, value_of
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem

_FAR = 20.0  # K outside its range, where a reading is no guide
_INSIDE = 10.0  # K inside its range, where a guess is put
_DRYNESS = 0.9
_FROZEN, _DEEP_VACUUM = T_LOW + 1, 0.002  # K; and MPa, below which steam may be nearly so cold


def credible(problem: Problem, period: Period) -> Period:
    """The period without the readings that no water or steam could give, such as a dead meter's."""
    period = period.without(dead_thermometers(problem, period))
    x, wrong = period.place(np.full(len(problem.names), np.nan)), []
    for use in _of_states(problem):
        arguments = use.at(x)
        known = [P_LOW if use.call.function.endswith("steam") else 100.0, *arguments[1:]]
        ranges = steam_ranges(use.call.function, arguments if arguments[0] > P_LOW else known)
        for k, parameter in enumerate(use.parameters):
            (low, high), value = ranges[k], arguments[k]
            far = not low - _FAR < value < high + _FAR
            if (direct := use.direct(k)) and {"p": value < low, "T": far}.get(parameter):
                wrong.append(direct[0])
    gone = np.isin(period.variables, wrong) & ~period.exact
    return period.only(np.flatnonzero(~gone)) if gone.any() else period


def dead_thermometers(problem: Problem, period: Period) -> list[str]:
    """Those on steam that read freezing or less. No other fault could make such a reading true."""
    if not problem.uses:
        return []
    x, dead = period.place(np.full(len(problem.names), np.nan)), np.zeros(len(period.tags), bool)
    for use in (*problem.uses, *_saturated(problem)):
        if use.call.function in ("h_steam", "s_steam") and (direct := use.direct(1)):
            (variable, factor, offset), p = direct, use.at(x)[0]
            if not p < _DEEP_VACUUM:
                dead |= (period.variables == variable) & (
                    factor * period.readings + offset < _FROZEN
                )
    return period.tags_where(dead & ~period.exact)


def with_states(problem: Problem, period: Period, x: Floats) -> Floats:
    """`x` with each state that has no reading or start inside its range, and enthalpies to suit."""
    x, free = x.copy(), np.isnan(problem.start)
    free[period.variables] = False

    def put(use: Use, k: int, value: float) -> None:
        if (direct := use.direct(k)) and free[direct[0]] and np.isfinite(value):
            x[direct[0]] = (value - direct[2]) / direct[1]

    for use in _saturated(problem):  # its temperature gives its pressure
        if not free[use.variables[-1]]:
            put(use, 0, p_sat(FLOATS, use.at(x)[1]))
    for use in _of_states(problem):
        for k, parameter in enumerate(use.parameters):
            arguments, function = use.at(x), use.call.function
            low, high = steam_ranges(function, arguments)[k]
            if parameter == "T":
                low, high = min(low + _INSIDE, high), max(high - _INSIDE, low)
            elif not k and use.parameters[-1] == "T" and not free[use.variables[-1:]].any():
                if function.endswith("water"):
                    low = min(p_sat(FLOATS, arguments[1] + _INSIDE), high)
                else:
                    high = min(max(p_sat(FLOATS, arguments[1] - _INSIDE), low), high)
            if not low <= arguments[k] <= high:
                put(use, k, _DRYNESS if parameter == "x" else min(max(arguments[k], low), high))
    for variable, tree in problem.states.items():
        if free[variable]:
            x[variable] = value_of(tree, x)
    return x


def with_tangents(problem: Problem, x: Floats) -> Problem:
    """The problem with each steam property as its tangent at `x`, which is enough for a guess."""
    steam, others = problem.nonlinear.parted
    slopes = steam.jacobian(x)
    rhs = problem.rhs + slopes.times(x) - steam.values(x)
    return replace(problem, linear=problem.linear.plus(slopes), nonlinear=others, rhs=rhs)


def _of_states(problem: Problem) -> list[Use]:
    return [use for use in problem.uses if not use.call.table and "s" not in use.parameters]


@lru_cache(maxsize=8)
def _saturated(problem: Problem) -> list[Use]:
    """Each row that says T = T_sat(p), as steam at that p and T."""
    found, linear = [], problem.linear
    counts = Counter(term.row for term in problem.nonlinear.terms)
    for row, factor, tree in problem.nonlinear.parted[0].terms:
        own = linear.where(linear.rows == row)
        if isinstance(tree, tuple) and tree[0] == "T_sat" and counts[row] == len(own.rows) == 1:
            scaled = ("*", float(-own.values[0] / factor), int(own.columns[0]))
            found.append(
                Use("", Call("h_steam", (tree[1], ("+", scaled, float(problem.rhs[row] / factor)))))
            )
    return found
