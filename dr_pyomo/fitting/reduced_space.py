"""The reduced space of a plant: a box of coordinates, each point of which gives a balanced plant.

The variables are split into independent ones, which a population search chooses, and dependent
ones, which are solved for from the balances. An independent variable with the coordinate u lies 3
sinh(u) sigmas from its reading. The map is linear for ordinary errors and logarithmic for gross
ones, so the box can be very wide at little cost. An unmeasured variable has its scale in place of a
sigma, and its value at a balanced base point in place of a reading.
"""

import numpy as np
from scipy import linalg

from dr_pyomo.arrays import Bools, Entries, Floats, Ints
from dr_pyomo.errors import NotSolvedError, listing
from dr_pyomo.fitting.failures import linear_conflict, unsolved
from dr_pyomo.fitting.starts import from_starts
from dr_pyomo.models.estimator import Loss
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.scaling import scales, variable_scales
from dr_pyomo.solvers.session import Outcome
from dr_pyomo.status import Status

_LINEAR_RANGE = 3.0  # in sigmas: where the map turns from linear to logarithmic
_TARGET, _ACCEPTABLE = 1e-14, 1e-10  # for a row's residual, relative to its terms
_NEGLIGIBLE = 1e-9  # a scaled derivative or distance this small is rounding error
_STEPS = 20
_LOOSE, _HELD = 1e3, 1e-4  # sd factors of unmeasured and of held variables; a meter's is 1
_MAX_ENTRIES = 4_000_000  # the most Jacobian entries that are held in memory at once


class ReducedSpace:
    """The map between coordinates and variables. `lower` and `upper` are the corners of the box.

    At the coordinates 0, every independent variable that is measured is at its reading, or at the
    nearest bound.
    """

    def __init__(self, problem: Problem, period: Period, loss: Loss) -> None:
        self.problem, self.period = problem, period
        with np.errstate(all="ignore"):
            self._base, active_bounds = from_starts(
                problem, period, None, lambda x: _balanced_point(problem, period, loss, x)
            )
            jacobian, self._row_scale, self._scale = _jacobian_and_scales(
                problem, period, self._base
            )
        scaled = jacobian.dense() * self._scale / self._row_scale[:, None]
        measured = np.isin(np.arange(len(active_bounds)), period.variables)
        movable = self._scale > 0
        # The dependent variables are chosen from the unmeasured ones first, and from those with an
        # active bound last. An independent variable's bound is a face of the box, which a search
        # follows far better than a constraint.
        tiers = [
            movable & tier
            for tier in (~measured & ~active_bounds, measured & ~active_bounds, active_bounds)
        ]
        # Prefer a suspect meter as a dependent variable. Its true value is far from its reading,
        # where only a very narrow range of its coordinate would fit.
        preference = np.minimum(_variance_factors(period, loss, self._base), 1e5)
        self._dependent = dependent = _basis_columns(scaled * preference, tiers)
        self._rows = linalg.qr(scaled[:, dependent].T, pivoting=True)[-1][: len(dependent)]
        self._inverse = np.linalg.inv(scaled[np.ix_(self._rows, dependent)])

        independent = np.setdiff1d(np.flatnonzero(movable), dependent)
        response = np.abs(self._inverse @ scaled[np.ix_(self._rows, independent)])
        bounded = np.isfinite(problem.lower) | np.isfinite(problem.upper)
        # An unmeasured variable that affects no meter and no bounded variable needs no coordinate.
        matters = (response[(measured | bounded)[dependent]] > _NEGLIGIBLE).any(axis=0)
        matters |= measured[independent]
        self._independent = independent[matters]
        self._tangent = self._inverse @ scaled[np.ix_(self._rows, self._independent)]
        at_readings = period.place(self._base).clip(problem.lower, problem.upper)
        self._origin = at_readings[self._independent]

        half_widths = self._half_widths(measured) * self._scale[self._independent]
        lower, upper = problem.lower[self._independent], problem.upper[self._independent]
        self.lower = self._to_coordinates(np.maximum(lower, self._origin - half_widths))
        self.upper = self._to_coordinates(np.minimum(upper, self._origin + half_widths))
        self._linear = problem.linear.csr()
        self._magnitudes = abs(self._linear)
        size = jacobian.absolute().times(np.abs(self._base) + self._scale) + np.abs(problem.rhs)
        self._size = np.maximum(size, 1e-300)

    def coordinates(self, x: Floats) -> Floats:
        """Return the coordinates of each row of `x`."""
        return self._to_coordinates(x[:, self._independent])

    def points(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """Return the variables and the constraint violation for each row of `coordinates`.

        The violation is the total distance outside the bounds, in sigmas, plus 1 or more if the
        balances could not be solved.
        """
        independent, dependent, scale = self._independent, self._dependent, self._scale
        x = np.tile(self._base, (len(coordinates), 1))
        x[:, independent] = self._origin + _LINEAR_RANGE * np.sinh(coordinates) * scale[independent]
        moves = (x[:, independent] - self._base[independent]) / scale[independent]
        x[:, dependent] -= moves @ self._tangent.T * scale[dependent]
        misfit = self._solve_dependent(x)
        violation = self._bound_violations(x).sum(axis=1)
        return x, violation + np.where(misfit <= _ACCEPTABLE, 0.0, 1 + misfit)

    def failure(self, solver: str, x: Floats) -> NotSolvedError:
        """Return the error that explains why a search whose best point is `x` has no answer."""
        if error := linear_conflict(self.problem, self.period):
            return error
        with np.errstate(all="ignore"):
            outside = self._dependent[self._bound_violations(x[None])[0] > 0]
            rows = np.flatnonzero(~(self._misfits(x[None])[1][0] <= _ACCEPTABLE))
        broken = [self.problem.labels[row] for row in rows]
        for k in outside.tolist():
            label = self.problem.bound_label(k)
            broken.append(f"the bounds of {label}" if k < self.problem.shown else label)
        return NotSolvedError(
            f"The search {solver} found no point that balances within the bounds. Its best breaks "
            f"{listing(broken) or 'a bound'}. Check the equations, bounds and exact values, raise "
            "population or iterations, or leave the solver out."
        )

    def _to_coordinates(self, values: Floats) -> Floats:
        """Return the coordinates for these values of the independent variables."""
        scale = self._scale[self._independent]
        return np.arcsinh((values - self._origin) / (_LINEAR_RANGE * scale))

    def _half_widths(self, measured: Bools) -> Floats:
        """Return how far the box extends from its origin in each independent variable, in sigmas.

        This is ten times the move with which that variable alone could account for all the
        adjustments at the base point. For an unmeasured variable, it is also at least ten times the
        scaled magnitude of each dependent variable that it affects, so that it can cancel them.
        """
        period, dependent = self.period, self._dependent
        adjustments = (self._base[period.variables] - period.readings)[period.adjustable]
        adjustment_norm = np.linalg.norm(adjustments / period.sigmas[period.adjustable])
        slopes = np.abs(self._tangent)
        sensitivity = slopes[measured[dependent]].max(axis=0, initial=0)
        sensitivity = np.where(sensitivity > _NEGLIGIBLE, np.minimum(sensitivity, 1), 1.0)
        widths = 10 * (1 + adjustment_norm) / sensitivity
        sizes = np.abs(self._base[dependent, None]) / self._scale[dependent, None]
        largest_affected = (sizes * (slopes > _NEGLIGIBLE)).max(axis=0, initial=0)
        return np.where(
            measured[self._independent], widths, np.maximum(widths, 10 * largest_affected)
        )

    def _bound_violations(self, x: Floats) -> Floats:
        """Return how far each dependent variable of each point is outside its bounds, in sigmas."""
        dependent, problem = self._dependent, self.problem
        values = x[:, dependent]
        excess = np.maximum(problem.lower[dependent] - values, values - problem.upper[dependent])
        rounding = _TARGET * np.abs(self._base[dependent])
        return np.maximum((excess - rounding) / self._scale[dependent] - _ACCEPTABLE, 0.0)

    def _misfits(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the rows' residuals at each point, and their sizes relative to the rows' terms."""
        residual = (self._linear @ x.T).T - self.problem.rhs + self.problem.nonlinear.values(x)
        return residual, np.abs(residual) / (self._size + (self._magnitudes @ np.abs(x).T).T)

    def _solve_dependent(self, x: Floats) -> Floats:
        """Solve for the dependent variables in place, and return each point's worst misfit.

        The steps use the base point's Jacobian for as long as they converge quickly, and then each
        point's own.
        """
        residual, misfits = self._misfits(x)
        worst = misfits.max(axis=1, initial=0)
        for own_jacobian in (False, True) if self.problem.nonlinear else (False,):
            pending = np.flatnonzero(worst > (_ACCEPTABLE / 100 if own_jacobian else _TARGET))
            for step in range(_STEPS):
                if not len(pending):
                    break
                trial = x[pending]
                scaled_residual = (residual[pending] / self._row_scale)[:, self._rows]
                moves = (
                    self._newton_steps(trial, scaled_residual)
                    if own_jacobian
                    else scaled_residual @ self._inverse.T
                )
                trial[:, self._dependent] -= moves * self._scale[self._dependent]
                trial_residual, misfits = self._misfits(trial)
                after = misfits.max(axis=1)
                accepted = after < worst[pending] * _accepted_ratio(own_jacobian, step)
                pending = pending[accepted]
                x[pending], worst[pending] = trial[accepted], after[accepted]
                residual[pending] = trial_residual[accepted]
                pending = pending[worst[pending] > _TARGET]
        return worst

    def _newton_steps(self, x: Floats, scaled_residual: Floats) -> Floats:
        """Return the scaled Newton steps to subtract, each from the Jacobian at its own point."""
        count, rows, dependent = len(self._rows), self._rows, self._dependent
        if len(x) > 1 and len(x) * count**2 > _MAX_ENTRIES:
            halves = zip(np.array_split(x, 2), np.array_split(scaled_residual, 2), strict=True)
            return np.vstack([self._newton_steps(*half) for half in halves])
        jacobian = self.problem.nonlinear.jacobian(x)
        numbered = jacobian._replace(values=np.arange(len(jacobian.rows), dtype=float))
        i, j, used, _ = numbered.take_rows(rows).take_columns(dependent)
        linear = self.problem.linear.take_rows(rows).take_columns(dependent).dense()
        stack = np.tile(linear, (len(x), 1, 1))
        np.add.at(stack.transpose(1, 2, 0), (i, j), jacobian.values.T[used.astype(np.intp)])
        stack *= self._scale[dependent] / self._row_scale[rows, None]
        stack[~np.isfinite(stack)] = 0
        try:
            return np.linalg.solve(stack, scaled_residual[..., None])[..., 0].astype(float)
        except np.linalg.LinAlgError:
            return (np.linalg.pinv(stack) @ scaled_residual[..., None])[..., 0]


def _accepted_ratio(own_jacobian: bool, step: int) -> float:
    """Return the ratio of new misfit to old below which a step is accepted.

    The first Newton steps may have any, since they can overshoot and still converge.
    """
    if not own_jacobian:
        return 0.2
    return np.inf if step < 3 else 1.0


def _jacobian_and_scales(
    problem: Problem, period: Period, x: Floats
) -> tuple[Entries, Floats, Floats]:
    """Return the Jacobian, the row scales and the variable scales, which are 0 where fixed."""
    jacobian = problem.jacobian(x).finite()
    scale = np.where(problem.lower == problem.upper, 0.0, variable_scales(jacobian, period))
    return jacobian, *scales(jacobian, scale)


def _variance_factors(period: Period, loss: Loss, x: Floats) -> Floats:
    """Return, per variable, the factor on its variance that makes a square match the loss at `x`.

    It is 1 for a quadratic loss. It is capped at the factor for the absolute value, which is the
    most robust loss that is still convex.
    """
    meters = period.adjustable
    variables = period.variables[meters]
    sizes = np.maximum(np.abs(x[variables] - period.readings[meters]) / period.sigmas[meters], 1)
    zero, one = loss(np.array([0.0, 1.0]))
    with np.errstate(all="ignore"):
        factors = sizes**2 * (one - zero) / (loss(sizes) - zero)
    per_variable = np.full(len(x), np.inf)
    np.minimum.at(per_variable, variables, np.fmax(np.fmin(factors, sizes), 1))
    return np.where(np.isfinite(per_variable), per_variable, 1.0)


def _balanced_point(
    problem: Problem, period: Period, loss: Loss, guess: Floats
) -> tuple[Floats, Bools]:
    """Return a balanced point near the guess, and a mask of the variables with an active bound.

    The projection onto the balances is reweighted until it roughly follows the loss, so that a
    gross error is not spread over the other meters.
    """
    measured = np.isin(np.arange(len(guess)), period.variables)
    sd_factors = np.where(measured, 1.0, _LOOSE)
    x, closed = _projected(problem, period, guess, sd_factors)
    if not closed:
        stopped = Outcome(Status.FAILED, message="The search found no balanced point to begin from")
        raise unsolved(problem, period, stopped, x)
    for _ in range(_STEPS):
        meter_factors = np.sqrt(_variance_factors(period, loss, x))
        updated = np.where(measured, meter_factors, _LOOSE * meter_factors.max())
        if np.allclose(updated, sd_factors, rtol=0.01):
            break
        moved, closed = _projected(problem, period, guess, updated)
        if not closed:
            break
        x, sd_factors = moved, updated
    return _held_within_bounds(problem, period, x, sd_factors)


def _held_within_bounds(
    problem: Problem, period: Period, x: Floats, sd_factors: Floats
) -> tuple[Floats, Bools]:
    """Return `x` rebalanced with variables held at the bounds they violate, and a mask of those.

    The worst violations are dealt with first.
    """
    active_bounds = np.zeros(len(x), bool)
    for _ in range(_STEPS):
        scale = _jacobian_and_scales(problem, period, x)[2]
        inside = x.clip(problem.lower, problem.upper)
        excess = np.where(active_bounds | (scale == 0), 0.0, np.abs(x - inside) / scale)
        if excess.max() <= _NEGLIGIBLE:
            break
        active_bounds |= excess > excess.max() / 2
        held = np.where(active_bounds, inside, x)
        moved, closed = _projected(
            problem, period, held, np.where(active_bounds, _HELD, sd_factors)
        )
        x = moved if closed else x
    return x, active_bounds


def _projected(
    problem: Problem, period: Period, x: Floats, sd_factors: Floats
) -> tuple[Floats, bool]:
    """Return `x` projected onto the balances, and whether they then hold.

    Each step is a damped Newton step of least norm, with each variable measured in units of its
    scale times its entry in `sd_factors`.
    """
    for _ in range(5 * _STEPS):
        jacobian, row_scale, scale = _jacobian_and_scales(problem, period, x)
        residual = problem.residual(x)
        size = jacobian.absolute().times(np.abs(x) + scale) + np.abs(problem.rhs)
        if not np.isfinite(residual).all() or (np.abs(residual) <= _TARGET * size).all():
            break
        matrix = jacobian.dense() * scale * sd_factors / row_scale[:, None]
        scaled_residual = residual / row_scale
        step = np.linalg.lstsq(matrix, scaled_residual, rcond=1e-13)[0] * scale * sd_factors
        trials = (x - step * 0.5**k for k in range(_STEPS))
        limit = np.linalg.norm(scaled_residual) * (1 - 1e-7)
        better = (t for t in trials if np.linalg.norm(problem.residual(t) / row_scale) < limit)
        if (moved := next(better, None)) is None:
            break
        x = moved
    return x, bool((np.abs(problem.residual(x)) <= _ACCEPTABLE * size).all())


def _basis_columns(matrix: Floats, tiers: list[Bools]) -> Ints:
    """Return a well-conditioned basis of the columns, with as many as possible from early tiers."""
    chosen = []
    for tier in tiers:
        columns = np.flatnonzero(tier)
        axes, triangle, order = linalg.qr(matrix[:, columns], mode="economic", pivoting=True)
        rank = np.count_nonzero(np.abs(np.diag(triangle)) > _NEGLIGIBLE)
        chosen.append(columns[order[:rank]])
        matrix = matrix - axes[:, :rank] @ (axes[:, :rank].T @ matrix)
    return np.concatenate(chosen)
