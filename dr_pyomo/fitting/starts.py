"""Starting points for the nonlinear solvers, found without help from the user."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeVar

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.fitting.steam_guess import credible, with_states, with_tangents
from dr_pyomo.linear.system import System
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem

T = TypeVar("T")
_RESTARTS = 4
_MAX_PARAMETERS = 30  # with more parameters than this, none is fitted, because the fit is dense
_POWERS_OF_TEN = 10.0 ** np.array(sorted(range(-12, 13), key=abs))  # those nearest to 1 first


def first_guess(problem: Problem, period: Period) -> Floats:
    """Return a point that nearly balances, with parameters that have no start fitted to it."""
    return _fit_parameters(problem, period, _balanced_guess(problem, period))


def _balanced_guess(problem: Problem, period: Period) -> Floats:
    """Return a point near the readings that nearly satisfies the balances.

    Unmeasured variables begin at their typical values, and move as little as is needed to satisfy
    the linear balances. `guess_streams` then deals with any component and energy balances.
    """
    if problem.uses:
        period = credible(problem, period)
    x = period.place(_typical(problem, period))
    unmeasured = np.setdiff1d(np.arange(len(x)), period.variables)
    is_linear = ~problem.curved
    if len(unmeasured) and is_linear.any():
        # Each guess is treated as a reading with a sigma so large that the balances override it.
        size = np.where(
            x[unmeasured] == 0, np.abs(period.readings).max(initial=1), np.abs(x[unmeasured])
        )
        guessed = period.plus([""] * len(unmeasured), unmeasured, x[unmeasured], 10 * size)
        matrix = problem.linear.where(is_linear[problem.linear.rows])
        try:
            balanced = System(matrix, guessed).solve(guessed.readings, problem.rhs * is_linear, x).x
        except NotSolvedError:
            balanced = x
        inside = (problem.lower < balanced) & (balanced < problem.upper)
        clipped = np.clip(balanced, problem.lower, problem.upper)
        x[unmeasured] = np.where(inside, balanced, 0.9 * clipped + 0.1 * x)[unmeasured]
    if problem.uses:
        x = with_states(problem, period, x)
    if not problem.mass_only:
        from dr_pyomo.fitting.streams_guess import guess_streams

        x = np.clip(x, problem.lower, problem.upper)
        x = guess_streams(with_tangents(problem, x) if problem.states else problem, period, x)
        x = with_states(problem, period, x) if problem.states else x
    return _into_domain(problem, period, x)


def from_starts(
    problem: Problem, period: Period, start: Floats | None, solve: Callable[[Floats], T]
) -> T:
    """Return the result of `solve` from the first starting point at which it succeeds.

    The order is `start`, the first guess, then random guesses. If all fail, the first error is
    raised.
    """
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
    # Start slightly off the readings: at a kink or a saddle point, Ipopt would find no descent
    # direction and stop.
    nudge = np.random.default_rng(0).uniform(1e-5, 1e-4, len(guess)) * _step_sizes(period, fitted)
    yield np.clip(fitted + nudge, problem.lower, problem.upper)
    if not np.array_equal(fitted, guess):
        yield guess
    rng = np.random.default_rng(0)
    for attempt in range(1, _RESTARTS + 1):
        # Each attempt scatters the magnitudes more widely. The last two also change signs, where
        # the bounds allow it.
        scattered = np.where(guess == 0, 1.0, guess) * np.exp(
            rng.normal(0, attempt / 2, len(guess))
        )
        if attempt > _RESTARTS - 2:
            flipped = (rng.random(len(guess)) < 0.5) | (attempt == _RESTARTS)
            allowed = (problem.lower < -scattered) & (-scattered < problem.upper)
            scattered[flipped & allowed] *= -1
        moved = period.place(scattered)
        moved[period.variables] += period.sigmas * rng.normal(0, attempt, len(period.tags))
        yield _into_domain(problem, period, moved)


def _fit_parameters(problem: Problem, period: Period, x: Floats) -> Floats:
    """Return `x` with its parameters fitted by least squares, and the other variables held.

    A parameter is a variable of the user's own that enters a nonlinear row and has no reading or
    start. Nothing indicates its magnitude, so unless it has two bounds, each power of ten is tried
    before the fit.
    """
    jacobian = problem.nonlinear.jacobian(x)
    unknown = np.zeros(len(x), bool)
    unknown[jacobian.columns] = True
    unknown &= np.isnan(problem.start) & np.array([kind is None for kind in problem.kinds])
    unknown &= problem.lower < problem.upper
    unknown[period.variables] = False
    if not 0 < unknown.sum() <= _MAX_PARAMETERS:
        return x
    from scipy.optimize import least_squares

    parameters, x = np.flatnonzero(unknown), x.copy()
    pattern = problem.linear.plus(jacobian)
    # Leave out rows with a slack or a fault's size, since that variable can absorb the residual.
    rows = np.setdiff1d(
        pattern.rows[unknown[pattern.columns]], pattern.rows[pattern.columns >= problem.shown]
    )
    sigmas = np.zeros(len(x))
    sigmas[period.variables] = period.sigmas

    def misfit(values: Floats) -> Floats:
        """Return each row's residual, relative to what the meters' errors could explain."""
        point = x.copy()
        point[parameters] = values
        noise = problem.jacobian(point).absolute().times(sigmas)[rows]
        return problem.residual(point)[rows] / np.where(noise > 0, noise, 1.0)

    def cost(values: Floats) -> float:
        return float(np.nan_to_num(np.sum(misfit(values) ** 2), nan=np.inf, posinf=np.inf))

    low, high = problem.lower[parameters], problem.upper[parameters]
    with np.errstate(all="ignore"):
        for k in np.flatnonzero(np.isinf(high - low)):
            trials = np.tile(x[parameters], (len(_POWERS_OF_TEN), 1))
            trials[:, k] = np.clip(trials[:, k] * _POWERS_OF_TEN, low[k], high[k])
            costs = np.array([cost(trial) for trial in trials])
            # Take the smallest change of magnitude whose cost is within 10% of the best.
            x[parameters] = trials[np.argmax(costs <= 1.1 * costs.min())]
        size = np.where(x[parameters] == 0, 1.0, np.abs(x[parameters]))
        with suppress(ValueError, np.linalg.LinAlgError):  # if a row is undefined, keep the guess
            bounds = low / size, high / size
            fit = least_squares(
                lambda z: misfit(z * size), x[parameters] / size, bounds=bounds, max_nfev=30
            )
            x[parameters] = fit.x * size
    return _into_domain(problem, period, x)


def _into_domain(problem: Problem, period: Period, x: Floats) -> Floats:
    """Return `x` moved within the bounds and the domain of every root, logarithm and divisor."""
    x = np.clip(x, problem.lower, problem.upper)
    if not problem.nonlinear:
        return x
    return problem.nonlinear.into_domain(x, _step_sizes(period, x), problem.lower, problem.upper)


def _step_sizes(period: Period, x: Floats) -> Floats:
    """Return a plausible step for each variable: its sigma if measured, else its magnitude."""
    steps = np.where(x == 0, 1.0, np.abs(x))
    steps[period.variables] = np.inf
    np.minimum.at(steps, period.variables, period.sigmas)
    return steps


def _typical(problem: Problem, period: Period) -> Floats:
    """Return a typical value for each variable.

    This is the user's start if there is one. Otherwise it is the median nonzero reading of the same
    kind, or else 1, moved strictly inside the bounds.
    """
    kinds = np.array([kind or "" for kind in problem.kinds])
    x = np.ones(len(kinds))
    for kind in set(problem.kinds) - {None}:
        same_kind = period.readings[(kinds[period.variables] == kind) & (period.readings != 0)]
        if len(same_kind):
            x[kinds == kind] = np.median(same_kind)
    low, high = problem.lower, problem.upper
    with np.errstate(invalid="ignore"):
        near_bound = np.where(
            x <= low, low + 0.1 * (np.abs(low) + 1), high - 0.1 * (np.abs(high) + 1)
        )
        inside = np.where(np.isfinite(high - low), (low + high) / 2, near_bound)
    x = np.where((low < x) & (x < high), x, inside)
    return np.where(np.isnan(problem.start), x, problem.start)
