"""Starting points that need no help from the user."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeVar

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.linear.system import System
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem

T = TypeVar("T")
_RESTARTS = 4
_MOST_FITTED = 30  # parameters; the fit is dense
_DECADES = 10.0 ** np.array(sorted(range(-12, 13), key=abs))


def first_guess(problem: Problem, period: Period) -> Floats:
    """`_balanced_guess`, with the parameters that have no start fitted to the readings."""
    return _fit_parameters(problem, period, _balanced_guess(problem, period))


def _balanced_guess(problem: Problem, period: Period) -> Floats:
    """The readings; for the rest the user's starts, or what is typical of their kind, moved as
    little as it takes to close the linear balances."""
    x = period.place(_typical(problem, period))
    free = np.setdiff1d(np.arange(len(x)), period.variables)
    straight = ~problem.curved
    if len(free) and straight.any():
        # A guess counts as a reading so poor that any balance overrules it.
        size = np.where(x[free] == 0, np.abs(period.readings).max(initial=1), np.abs(x[free]))
        guessed = period.plus([""] * len(free), free, x[free], 10 * size)
        matrix = problem.linear.where(straight[problem.linear.rows])
        try:
            closed = System(matrix, guessed).solve(guessed.readings, problem.rhs * straight, x).x
        except NotSolvedError:
            closed = x
        inside = (problem.lower < closed) & (closed < problem.upper)
        edge = np.clip(closed, problem.lower, problem.upper)
        x[free] = np.where(inside, closed, 0.9 * edge + 0.1 * x)[free]
    if not problem.mass_only:
        from dr_pyomo.fitting.streams_guess import guess_streams

        x = guess_streams(problem, period, np.clip(x, problem.lower, problem.upper))
    return _defined(problem, period, x)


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
    guess = _balanced_guess(problem, period)
    fitted = _fit_parameters(problem, period, guess)
    # Slightly off the readings: at a corner or a saddle, Ipopt would see no way down and stay.
    nudge = np.random.default_rng(0).uniform(1e-5, 1e-4, len(guess)) * _steps(period, fitted)
    yield np.clip(fitted + nudge, problem.lower, problem.upper)
    if not np.array_equal(fitted, guess):
        yield guess
    rng = np.random.default_rng(0)
    for attempt in range(1, _RESTARTS + 1):
        # Ever further in size; the last ones also try the other sign, where the bounds allow it.
        scattered = np.where(guess == 0, 1.0, guess) * np.exp(
            rng.normal(0, attempt / 2, len(guess))
        )
        if attempt > _RESTARTS - 2:
            flipped = (rng.random(len(guess)) < 0.5) | (attempt == _RESTARTS)
            allowed = (problem.lower < -scattered) & (-scattered < problem.upper)
            scattered[flipped & allowed] *= -1
        moved = period.place(scattered)
        moved[period.variables] += period.sigmas * rng.normal(0, attempt, len(period.tags))
        yield _defined(problem, period, moved)


def _fit_parameters(problem: Problem, period: Period, x: Floats) -> Floats:
    """Nothing tells the size of a free variable with no reading or start, so try each power of
    ten, and then close the rows as well as those variables alone can."""
    slopes = problem.nonlinear.jacobian(x)
    unknown = np.zeros(len(x), bool)
    unknown[slopes.columns] = True
    unknown &= np.isnan(problem.start) & np.array([kind is None for kind in problem.kinds])
    unknown &= problem.lower < problem.upper
    unknown[period.variables] = False
    if not 0 < unknown.sum() <= _MOST_FITTED:
        return x
    from scipy.optimize import least_squares

    free, x = np.flatnonzero(unknown), x.copy()
    entered = problem.linear.plus(slopes)
    # A row with a slack in it is an inequality, which need not close.
    rows = np.setdiff1d(
        entered.rows[unknown[entered.columns]], entered.rows[entered.columns >= problem.shown]
    )
    sigmas = np.zeros(len(x))
    sigmas[period.variables] = period.sigmas

    def misfit(values: Floats) -> Floats:
        """Each row's residual, in units of what the meters' errors could explain."""
        point = x.copy()
        point[free] = values
        noise = problem.jacobian(point).absolute().times(sigmas)[rows]
        return problem.residual(point)[rows] / np.where(noise > 0, noise, 1.0)

    def cost(values: Floats) -> float:
        return float(np.nan_to_num(np.sum(misfit(values) ** 2), nan=np.inf, posinf=np.inf))

    low, high = problem.lower[free], problem.upper[free]
    with np.errstate(all="ignore"):
        for k in np.flatnonzero(np.isinf(high - low)):
            trials = np.tile(x[free], (len(_DECADES), 1))
            trials[:, k] = np.clip(trials[:, k] * _DECADES, low[k], high[k])
            costs = np.array([cost(trial) for trial in trials])
            x[free] = trials[np.argmax(costs <= 1.1 * costs.min())]  # no further than pays
        size = np.where(x[free] == 0, 1.0, np.abs(x[free]))
        with suppress(ValueError, np.linalg.LinAlgError):  # a row without a value: keep the guess
            bounds = low / size, high / size
            fit = least_squares(
                lambda z: misfit(z * size), x[free] / size, bounds=bounds, max_nfev=30
            )
            x[free] = fit.x * size
    return _defined(problem, period, x)


def _defined(problem: Problem, period: Period, x: Floats) -> Floats:
    """The point within the bounds, moved into the domain of every root, logarithm and divisor."""
    x = np.clip(x, problem.lower, problem.upper)
    if not problem.nonlinear:
        return x
    return problem.nonlinear.into_domain(x, _steps(period, x), problem.lower, problem.upper)


def _steps(period: Period, x: Floats) -> Floats:
    """A plausible move in each variable: its sigma, or else its own size."""
    steps = np.where(x == 0, 1.0, np.abs(x))
    steps[period.variables] = np.inf
    np.minimum.at(steps, period.variables, period.sigmas)
    return steps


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
