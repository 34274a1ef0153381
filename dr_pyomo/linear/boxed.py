"""Minimise Σ v² over the weighted entries of v, subject to A v = b and lower ≤ v ≤ upper.

This is the proximal method of multipliers, with Newton's method for the subproblems (Hermans,
Themelis and Patrinos, QPALM, 2022). Subject to A v = b, each subproblem minimises

    Σ w (v − c)² + Σ ρ dist(v + y/ρ, [lower, upper])²

where y holds the Lagrange multipliers of the bounds and ρ their large penalties. A weighted entry
has w = 1 and c = 0. Any other has a proximal term: w is small and c is the entry's previous value.
So every Newton step has a unique solution, even where active bounds are linearly dependent or an
entry is unobservable, and all steps share one sparsity pattern. y and c are updated until they stop
changing, which gives the exact optimum of the original problem.

An active set is held as `sides`: per entry, −1 for the lower bound, 1 for the upper, 0 for neither.
"""

from typing import Any

import numpy as np

from dr_pyomo.arrays import Bools, Entries, Floats

_PROXIMAL_WEIGHT = 1e-6  # the first w of an unweighted entry
_PENALTY, _MAX_PENALTY = 1e5, 1e13  # the first ρ and the largest
_TOLERANCE = 1e-10
_MAX_SUBPROBLEMS, _MAX_NEWTON_STEPS = 40, 200
_DENSE_ROWS = 80  # up to this many rows, dense arithmetic is used


class BoxedLeastSquares:
    """One such problem, with its iterate `v` and the Lagrange `multipliers` of A v = b.

    A must have full row rank, and its rows and columns must be scaled to order one.
    """

    def __init__(self, matrix: Entries, rhs: Floats, weighted: Bools, lower: Floats, upper: Floats):
        self._normal = _NormalEquations(matrix)
        self._rhs, self._lower, self._upper = rhs, lower, upper
        self._weighted = weighted
        # An unweighted entry with a small coefficient may have to move far to affect that row,
        # so its w and ρ are scaled by the square of its smallest coefficient.
        self._unit = np.ones(len(lower))
        unweighted = matrix.where(~weighted[matrix.columns])
        np.minimum.at(self._unit, unweighted.columns, np.abs(unweighted.values))
        self._weights = np.where(weighted, 1.0, _PROXIMAL_WEIGHT * self._unit**2)
        self._penalties = _PENALTY * self._unit**2
        self._bound_multipliers, self._centre = np.zeros(len(lower)), np.zeros(len(lower))
        self.v, self.multipliers = np.zeros(len(lower)), np.zeros(len(rhs))

    def solve(self, sides: Floats) -> bool:
        """Iterate from the active set `sides`, and return whether `v` has reached the optimum."""
        last_gap = last_move = np.full(len(sides), np.inf)
        for _ in range(_MAX_SUBPROBLEMS):
            if not self._solve_subproblem(sides):
                return False
            violation, centre = self._violation(self.v), np.where(self._weighted, 0.0, self.v)
            gap = np.abs(violation - self._bound_multipliers / self._penalties)
            move = np.abs(centre - self._centre)
            gap_open = gap > _TOLERANCE + 1e-14 * np.abs(self.v)
            moving = self._weights * move > _TOLERANCE * self._unit
            if not (gap_open.any() or moving.any()) and self._rows_hold():
                return True
            self._bound_multipliers = self._penalties * violation
            self._centre, sides = centre, np.sign(violation)
            # Where convergence is slow, raise the penalty or lower the proximal weight.
            slow = gap_open & (gap > 0.03 * last_gap)
            if (slow & (gap > 0.99 * last_gap) & (self._penalties >= _MAX_PENALTY)).any():
                return False
            self._penalties[slow] = np.minimum(100 * self._penalties[slow], _MAX_PENALTY)
            self._weights[moving & (move > 0.03 * last_move)] /= 100
            last_gap, last_move = gap, move
        return False

    def _rows_hold(self) -> bool:
        residual = np.abs(self._normal.matrix @ self.v - self._rhs)
        size = abs(self._normal.matrix) @ np.abs(self.v)
        return bool((residual <= 10 * _TOLERANCE + 1e-13 * size).all())

    def _violation(self, v: Floats, at: Any = slice(None)) -> Floats:
        """Return the signed distance of v + y/ρ outside the bounds, at the entries `at`."""
        shifted = v + self._bound_multipliers[at] / self._penalties[at]
        return shifted - np.minimum(np.maximum(shifted, self._lower[at]), self._upper[at])

    def _solve_subproblem(self, sides: Floats) -> bool:
        """Solve the subproblem for the present y and c, and return whether that succeeded.

        Full Newton steps are quick but may cycle. Once they stop reducing the number of changes to
        the active set, each step is shortened by a line search.
        """
        fewest, patience = len(sides) + 1, 3
        for _ in range(_MAX_NEWTON_STEPS):
            step, multiplier_step = self._newton_step(sides)
            if not np.isfinite(step).all():
                return False
            self.multipliers = self.multipliers + multiplier_step
            end = self.v + step
            changed = np.flatnonzero(np.sign(self._violation(end)) != sides)
            if (
                not len(changed)
                or np.abs(self._ignored_violation(end[changed], sides, changed)).max() < 1e-11
            ):
                self.v = end
                return True
            if patience:
                patience = 3 if len(changed) < fewest else patience - 1
                fewest = min(fewest, len(changed))
            else:
                end = self.v + self._step_length(step, sides, changed) * step
            self.v, sides = end, np.sign(self._violation(end))
        return False

    def _assumed_violation(self, v: Floats, sides: Floats, at: Any = slice(None)) -> Floats:
        """Return `_violation` as it would be if exactly the bounds in `sides` were active."""
        shifted = v + self._bound_multipliers[at] / self._penalties[at]
        bounds = np.where(sides < 0, self._lower[at], self._upper[at])
        return np.where(sides == 0, 0.0, shifted - bounds)

    def _ignored_violation(self, v: Floats, sides: Floats, at: Any) -> Floats:
        """Return the part of the violation that a step for the active set `sides` ignores."""
        return self._violation(v, at) - self._assumed_violation(v, sides[at], at)

    def _newton_step(self, sides: Floats) -> tuple[Floats, Floats]:
        """Return the Newton steps in `v` and in `multipliers` for the active set `sides`."""
        normal = self._normal
        inverse_hessian = 1 / (self._weights + self._penalties * np.abs(sides))
        gradient = self._weights * (self.v - self._centre) + normal.transposed @ self.multipliers
        gradient += self._penalties * self._assumed_violation(self.v, sides)
        multiplier_step = normal.solve(
            inverse_hessian, normal.matrix @ (self.v - inverse_hessian * gradient) - self._rhs
        )
        return -inverse_hessian * (gradient + normal.transposed @ multiplier_step), multiplier_step

    def _step_length(self, step: Floats, sides: Floats, at: Any) -> float:
        """Return the fraction of `step` that minimises the subproblem's objective, by bisection.

        `at` holds the entries whose bounds become active or inactive along the step.
        """
        curvature = (self._weights + self._penalties * np.abs(sides)) @ step**2
        penalised_step, low, high = (self._penalties * step)[at], 0.0, 1.0
        for _ in range(45):
            middle = (low + high) / 2
            ignored = self._ignored_violation(self.v[at] + middle * step[at], sides, at)
            extra_slope = penalised_step @ ignored
            low, high = (low, middle) if extra_slope > (1 - middle) * curvature else (middle, high)
        return high


class _NormalEquations:
    """Solves A D Aᵀ x = r for a series of diagonal matrices D, with one fill-reducing ordering.

    The product's diagonal is increased slightly, so that rounding leaves no zero pivot. Each Newton
    step starts from the true residuals, and so corrects the error that this causes.
    """

    def __init__(self, matrix: Entries) -> None:
        self._dense = matrix.shape[0] <= _DENSE_ROWS
        self.matrix: Any = matrix.dense() if self._dense else matrix.csr()
        self.transposed = self.matrix.T
        self._factor: Any = None
        self._diagonal = np.zeros(0)
        if not self._dense:
            self._find_pattern()

    def solve(self, diagonal: Floats, right: Floats) -> Floats:
        """Return x, or NaNs if the factorisation fails."""
        try:
            if self._dense:
                product = (self.matrix * diagonal) @ self.transposed
                product.flat[:: len(product) + 1] *= 1 + 1e-15
                return np.linalg.solve(product, right)
            if not np.array_equal(diagonal, self._diagonal):
                self._factorise(diagonal)
            return self._factor.solve(right)
        except (np.linalg.LinAlgError, RuntimeError, ValueError):
            return np.full(len(right), np.nan)

    def _factorise(self, diagonal: Floats) -> None:
        import qdldl

        self._diagonal, self._upper.data = diagonal, self._assembly @ diagonal
        if self._factor is None:
            self._factor = qdldl.Solver(self._upper, upper=True)
        else:
            self._factor.update(self._upper, upper=True)

    def _find_pattern(self) -> None:
        """Find the pattern of the upper triangle of A D Aᵀ, and the map from D to its values."""
        from scipy import sparse

        self._upper = sparse.csc_matrix(sparse.triu(abs(self.matrix) @ abs(self.transposed)))
        self._upper.sort_indices()
        rows, columns = self._upper.tocoo().coords
        raised = sparse.diags_array(1 + 1e-15 * (rows == columns))
        self._assembly = raised @ self.matrix[rows].multiply(self.matrix[columns])
