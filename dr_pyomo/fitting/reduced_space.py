"""A plant's degrees of freedom as a box, whose every point stands for a balanced plant.

Some variables are chosen freely and the balances give the rest. A free variable's coordinate u
puts it 3 sinh(u) sigmas from its reading: even steps among ordinary errors, and steps in
proportion among gross ones, so that the box can be very wide at little cost.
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

_KNEE = 3.0  # sigmas
_AIM, _CLOSED = 1e-14, 1e-10  # of a row, relative to its terms: what is sought, and accepted
_NOTHING = 1e-9  # a scaled slope that is only rounding
_STEPS = 20
_LOOSE, _HELD = 1e3, 1e-4  # how readily unmeasured and held variables move, beside a meter's 1
_STACK = 4_000_000  # entries of the Jacobians that are held at once


class ReducedSpace:
    """`lower` and `upper` are the box. At 0, every free meter is at its reading."""

    def __init__(self, problem: Problem, period: Period, loss: Loss) -> None:
        self.problem, self.period = problem, period
        with np.errstate(all="ignore"):
            self._base, pressed = from_starts(
                problem, period, None, lambda x: _balanced_point(problem, period, loss, x)
            )
            jacobian, self._row_scale, self._scale = _slopes(problem, period, self._base)
        scaled = jacobian.dense() * self._scale / self._row_scale[:, None]
        measured, movable = np.isin(np.arange(len(pressed)), period.variables), self._scale > 0
        # The bound of a free variable is a wall of the box, which a search follows far better.
        tiers = [movable & tier for tier in (~measured & ~pressed, measured & ~pressed, pressed)]
        # A suspect meter is better dependent: its true value would be a needle in the box.
        suspicion = np.minimum(_doubts(period, loss, self._base), 1e5)
        self._dependent = dependent = _independent_columns(scaled * suspicion, tiers)
        self._rows = linalg.qr(scaled[:, dependent].T, pivoting=True)[-1][: len(dependent)]
        self._inverse = np.linalg.inv(scaled[np.ix_(self._rows, dependent)])

        free = np.setdiff1d(np.flatnonzero(movable), dependent)
        response = np.abs(self._inverse @ scaled[np.ix_(self._rows, free)])
        bounded = np.isfinite(problem.lower) | np.isfinite(problem.upper)
        matters = (response[(measured | bounded)[dependent]] > _NOTHING).any(axis=0)
        matters |= measured[free]
        self._free = free[matters]
        self._tangent = self._inverse @ scaled[np.ix_(self._rows, self._free)]
        self._origin = period.place(self._base).clip(problem.lower, problem.upper)[self._free]

        reach = self._reach(measured) * self._scale[self._free]
        self.lower = self._warp(np.maximum(problem.lower[self._free], self._origin - reach))
        self.upper = self._warp(np.minimum(problem.upper[self._free], self._origin + reach))
        self._linear = problem.linear.csr()
        self._magnitudes = abs(self._linear)
        size = jacobian.absolute().times(np.abs(self._base) + self._scale) + np.abs(problem.rhs)
        self._size = np.maximum(size, 1e-300)

    def coordinates(self, x: Floats) -> Floats:
        return self._warp(x[:, self._free])

    def points(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """Each member's variables, and its violation: how many sigmas it lies beyond the bounds,
        plus 1 or more if it could not be balanced."""
        free, dependent, scale = self._free, self._dependent, self._scale
        x = np.tile(self._base, (len(coordinates), 1))
        x[:, free] = self._origin + _KNEE * np.sinh(coordinates) * scale[free]
        moves = (x[:, free] - self._base[free]) / scale[free]
        x[:, dependent] -= moves @ self._tangent.T * scale[dependent]
        misfit = self._close(x)
        beyond = self._beyond(x).sum(axis=1)
        return x, beyond + np.where(misfit <= _CLOSED, 0.0, 1 + misfit)

    def failure(self, solver: str, x: Floats) -> NotSolvedError:
        """Why a search whose best member is `x` has no answer."""
        if error := linear_conflict(self.problem, self.period):
            return error
        with np.errstate(all="ignore"):
            outside = self._dependent[self._beyond(x[None])[0] > 0]
            rows = np.flatnonzero(~(self._misfits(x[None])[1][0] <= _CLOSED))
        broken = [self.problem.labels[row] for row in rows]
        for k in outside.tolist():
            label = self.problem.bound_label(k)
            broken.append(f"the bounds of {label}" if k < self.problem.shown else label)
        return NotSolvedError(
            f"The search {solver} found no point that balances within the bounds. Its best breaks "
            f"{listing(broken) or 'a bound'}. Check the equations, bounds and exact values, raise "
            "population or iterations, or leave the solver out."
        )

    def _warp(self, values: Floats) -> Floats:
        return np.arcsinh((values - self._origin) / (_KNEE * self._scale[self._free]))

    def _reach(self, measured: Bools) -> Floats:
        """In sigmas, ten times the move with which each free variable could answer alone for all
        that the readings are out by, or an unmeasured one could undo the flows that it shifts."""
        period, dependent = self.period, self._dependent
        adjustments = (self._base[period.variables] - period.readings)[period.adjustable]
        misfit = np.linalg.norm(adjustments / period.sigmas[period.adjustable])
        slopes = np.abs(self._tangent)
        grip = slopes[measured[dependent]].max(axis=0, initial=0)
        reach = 10 * (1 + misfit) / np.where(grip > _NOTHING, np.minimum(grip, 1), 1.0)
        sizes = np.abs(self._base[dependent, None]) / self._scale[dependent, None]
        undone = (sizes * (slopes > _NOTHING)).max(axis=0, initial=0)
        return np.where(measured[self._free], reach, np.maximum(reach, 10 * undone))

    def _beyond(self, x: Floats) -> Floats:
        dependent, problem = self._dependent, self.problem
        values = x[:, dependent]
        excess = np.maximum(problem.lower[dependent] - values, values - problem.upper[dependent])
        rounding = _AIM * np.abs(self._base[dependent])
        return np.maximum((excess - rounding) / self._scale[dependent] - _CLOSED, 0.0)

    def _misfits(self, x: Floats) -> tuple[Floats, Floats]:
        """The rows' residuals, and the same relative to their terms."""
        residual = (self._linear @ x.T).T - self.problem.rhs + self.problem.nonlinear.values(x)
        return residual, np.abs(residual) / (self._size + (self._magnitudes @ np.abs(x).T).T)

    def _close(self, x: Floats) -> Floats:
        """Move each point's dependent variables onto the balances; its worst misfit after that.

        The base point's Jacobian serves while it gains quickly, and then each point's own.
        """
        residual, misfits = self._misfits(x)
        worst = misfits.max(axis=1, initial=0)
        for own in (False, True) if self.problem.nonlinear else (False,):
            active = np.flatnonzero(worst > (_CLOSED / 100 if own else _AIM))
            for step in range(_STEPS):
                if not len(active):
                    break
                trial = x[active]
                gaps = (residual[active] / self._row_scale)[:, self._rows]
                moves = self._newton(trial, gaps) if own else gaps @ self._inverse.T
                trial[:, self._dependent] -= moves * self._scale[self._dependent]
                left, misfits = self._misfits(trial)
                after = misfits.max(axis=1)
                kept = after < worst[active] * _allowed_share(own, step)
                active = active[kept]
                x[active], residual[active], worst[active] = trial[kept], left[kept], after[kept]
                active = active[worst[active] > _AIM]
        return worst

    def _newton(self, x: Floats, gaps: Floats) -> Floats:
        count, rows, dependent = len(self._rows), self._rows, self._dependent
        if len(x) > 1 and len(x) * count**2 > _STACK:
            halves = zip(np.array_split(x, 2), np.array_split(gaps, 2), strict=True)
            return np.vstack([self._newton(*half) for half in halves])
        slopes = self.problem.nonlinear.jacobian(x)
        numbered = slopes._replace(values=np.arange(len(slopes.rows), dtype=float))
        i, j, used, _ = numbered.take_rows(rows).take_columns(dependent)
        straight = self.problem.linear.take_rows(rows).take_columns(dependent).dense()
        stack = np.tile(straight, (len(x), 1, 1))
        np.add.at(stack.transpose(1, 2, 0), (i, j), slopes.values.T[used.astype(np.intp)])
        stack *= self._scale[dependent] / self._row_scale[rows, None]
        stack[~np.isfinite(stack)] = 0
        try:
            return np.linalg.solve(stack, gaps[..., None])[..., 0].astype(float)
        except np.linalg.LinAlgError:
            return (np.linalg.pinv(stack) @ gaps[..., None])[..., 0]


def _allowed_share(own_jacobian: bool, step: int) -> float:
    """How much of its misfit a step may leave. Newton's first may overshoot and still converge."""
    if not own_jacobian:
        return 0.2
    return np.inf if step < 3 else 1.0


def _slopes(problem: Problem, period: Period, x: Floats) -> tuple[Entries, Floats, Floats]:
    """(Jacobian, row scales, variable scales), where a variable that cannot move has scale 0."""
    jacobian = problem.jacobian(x).finite()
    scale = np.where(problem.lower == problem.upper, 0.0, variable_scales(jacobian, period))
    return jacobian, *scales(jacobian, scale)


def _doubts(period: Period, loss: Loss, x: Floats) -> Floats:
    """Per variable, the factor on its variance with which least squares would follow the loss at
    `x`. It is 1 for a square, and at most that of the absolute value, which is still convex."""
    meters = period.adjustable
    variables = period.variables[meters]
    sizes = np.maximum(np.abs(x[variables] - period.readings[meters]) / period.sigmas[meters], 1)
    zero, one = loss(np.array([0.0, 1.0]))
    with np.errstate(all="ignore"):
        factors = sizes**2 * (one - zero) / (loss(sizes) - zero)
    doubts = np.full(len(x), np.inf)
    np.minimum.at(doubts, variables, np.fmax(np.fmin(factors, sizes), 1))
    return np.where(np.isfinite(doubts), doubts, 1.0)


def _balanced_point(
    problem: Problem, period: Period, loss: Loss, guess: Floats
) -> tuple[Floats, Bools]:
    """A balanced point near the guess, and the variables that had to be held at a bound."""
    measured = np.isin(np.arange(len(guess)), period.variables)
    weights = np.where(measured, 1.0, _LOOSE)
    x, closed = _projected(problem, period, guess, weights)
    if not closed:
        stopped = Outcome(Status.FAILED, message="The search found no balanced point to begin from")
        raise unsolved(problem, period, stopped, x)
    for _ in range(_STEPS):
        sigmas = np.sqrt(_doubts(period, loss, x))
        following = np.where(measured, sigmas, _LOOSE * sigmas.max())
        if np.allclose(following, weights, rtol=0.01):
            break
        moved, closed = _projected(problem, period, guess, following)
        if not closed:
            break
        x, weights = moved, following
    return _held_within_bounds(problem, period, x, weights)


def _held_within_bounds(
    problem: Problem, period: Period, x: Floats, weights: Floats
) -> tuple[Floats, Bools]:
    pressed = np.zeros(len(x), bool)
    for _ in range(_STEPS):
        scale, inside = _slopes(problem, period, x)[2], x.clip(problem.lower, problem.upper)
        excess = np.where(pressed | (scale == 0), 0.0, np.abs(x - inside) / scale)
        if excess.max() <= _NOTHING:
            break
        pressed |= excess > excess.max() / 2
        held = np.where(pressed, inside, x)
        moved, closed = _projected(problem, period, held, np.where(pressed, _HELD, weights))
        x = moved if closed else x
    return x, pressed


def _projected(problem: Problem, period: Period, x: Floats, weights: Floats) -> tuple[Floats, bool]:
    """Damped Newton steps of least weighted length, and whether they closed the balances."""
    for _ in range(5 * _STEPS):
        jacobian, row_scale, scale = _slopes(problem, period, x)
        residual = problem.residual(x)
        size = jacobian.absolute().times(np.abs(x) + scale) + np.abs(problem.rhs)
        if not np.isfinite(residual).all() or (np.abs(residual) <= _AIM * size).all():
            break
        matrix, gaps = jacobian.dense() * scale * weights / row_scale[:, None], residual / row_scale
        step = np.linalg.lstsq(matrix, gaps, rcond=1e-13)[0] * scale * weights
        trials = (x - step * 0.5**k for k in range(_STEPS))
        limit = np.linalg.norm(gaps) * (1 - 1e-7)
        better = (t for t in trials if np.linalg.norm(problem.residual(t) / row_scale) < limit)
        if (moved := next(better, None)) is None:
            break
        x = moved
    return x, bool((np.abs(problem.residual(x)) <= _CLOSED * size).all())


def _independent_columns(matrix: Floats, tiers: list[Bools]) -> Ints:
    """Well-conditioned columns that span the rest, with as many as may be from earlier tiers."""
    chosen = []
    for tier in tiers:
        columns = np.flatnonzero(tier)
        axes, triangle, order = linalg.qr(matrix[:, columns], mode="economic", pivoting=True)
        rank = np.count_nonzero(np.abs(np.diag(triangle)) > _NOTHING)
        chosen.append(columns[order[:rank]])
        matrix = matrix - axes[:, :rank] @ (axes[:, :rank].T @ matrix)
    return np.concatenate(chosen)
