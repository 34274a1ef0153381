"""Starting points that need no help from the user."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dr_pyomo.analysis.system import System
from dr_pyomo.arrays import Floats
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem

T = TypeVar("T")
_RESTARTS = 4


def first_guess(problem: Problem, period: Period) -> Floats:
    """The readings; for the rest the user's starts, or what is typical of their kind, moved as
    little as it takes to close the linear balances."""
    x = period.place(_typical(problem, period))
    free = np.setdiff1d(np.arange(len(x)), period.variables)
    straight = ~problem.curved
    if len(free) and straight.any():
        # A guess counts as a reading so poor that any balance overrules it.
        size = np.where(x[free] == 0, np.abs(period.readings).max(initial=1), np.abs(x[free]))
        guessed = replace(
            period,
            tags=(*period.tags, *[""] * len(free)),
            variables=np.append(period.variables, free),
            readings=np.append(period.readings, x[free]),
            sigmas=np.append(period.sigmas, 10 * size),
        )
        matrix = problem.linear.where(straight[problem.linear.rows])
        try:
            closed = System(matrix, guessed).solve(guessed.readings, problem.rhs * straight, x).x
        except NotSolvedError:
            closed = x
        inside = (problem.lower < closed) & (closed < problem.upper)
        edge = np.clip(closed, problem.lower, problem.upper)
        x[free] = np.where(inside, closed, 0.9 * edge + 0.1 * x)[free]
    return np.clip(x, problem.lower, problem.upper)


def from_starts(
    problem: Problem, period: Period, start: Floats | None, solve: Callable[[Floats], T]
) -> T:
    """The first solve that succeeds: from `start`, the first guess, then scattered guesses."""
    failures = []
    for x in _starts(problem, period, start):
        try:
            return solve(x)
        except NotSolvedError as error:
            failures.append(error)
    raise failures[0]


def _starts(problem: Problem, period: Period, start: Floats | None) -> Iterator[Floats]:
    if start is not None:
        yield np.append(start, problem.resting[len(start) :])[: len(problem.names)]
    yield (guess := first_guess(problem, period))
    rng = np.random.default_rng(0)
    for attempt in range(1, _RESTARTS + 1):
        scattered = np.where(guess == 0, 1.0, guess) * np.exp(
            rng.normal(0, attempt / 2, len(guess))
        )
        moved = period.place(scattered)
        moved[period.variables] += period.sigmas * rng.normal(0, attempt, len(period.tags))
        yield np.clip(moved, problem.lower, problem.upper)


def _typical(problem: Problem, period: Period) -> Floats:
    """The user's start; else the median reading of the same kind; else 1, within the bounds."""
    kinds = np.array([kind or "" for kind in problem.kinds])
    x = np.ones(len(kinds))
    for kind in set(problem.kinds) - {None}:
        alike = period.readings[(kinds[period.variables] == kind) & (period.readings != 0)]
        if len(alike):
            x[kinds == kind] = np.median(alike)
    low, high = problem.lower, problem.upper
    with np.errstate(invalid="ignore"):
        beside = np.where(x <= low, low + 0.1 * (np.abs(low) + 1), high - 0.1 * (np.abs(high) + 1))
        inside = np.where(np.isfinite(high - low), (low + high) / 2, beside)
    x = np.where((low < x) & (x < high), x, inside)
    return np.where(np.isnan(problem.start), x, problem.start)
