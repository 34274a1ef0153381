"""Minimise Σ v² over some entries of v, subject to A v = b and lower ≤ v ≤ upper.

This is the proximal method of multipliers, with Newton's method inside (Hermans, Themelis and
Patrinos, QPALM, 2022). A stiff spring holds each entry that has crossed a bound, and a slack one
ties each unweighted entry to where it last was. So every step has one solution, even where
bounds repeat each other or nothing determines an entry, and all steps share one sparsity
pattern. The springs are moved until they no longer stretch, which leaves the exact optimum.
"""

from typing import Any

import numpy as np

from dr_pyomo.arrays import Bools, Entries, Floats

_SLACK, _STIFF, _STIFFEST = 1e-6, 1e5, 1e13
_TOLERANCE = 1e-10
_MOVES, _STEPS = 40, 200
_DENSE_ROWS = 80


class Boxed:
    """A has independent rows, and its rows and columns are scaled to order one."""

    def __init__(self, matrix: Entries, rhs: Floats, weighted: Bools, lower: Floats, upper: Floats):
        self._normal = _Normal(matrix)
        self._rhs, self._lower, self._upper = rhs, lower, upper
        self._weighted = weighted
        # An unweighted entry may have to move far enough to matter in each of its rows.
        self._unit = np.ones(len(lower))
        free = matrix.where(~weighted[matrix.columns])
        np.minimum.at(self._unit, free.columns, np.abs(free.values))
        self._weights = np.where(weighted, 1.0, _SLACK * self._unit**2)
        self._stiffness = _STIFF * self._unit**2
        self._forces, self._anchor = np.zeros(len(lower)), np.zeros(len(lower))
        self.v, self.multipliers = np.zeros(len(lower)), np.zeros(len(rhs))

    def solve(self, sides: Floats) -> bool:
        """Whether `v` is now optimal. `sides` guesses which bounds bind: −1 lower, 1 upper."""
        stretched = moved = np.full(len(sides), np.inf)
        for _ in range(_MOVES):
            if not self._settle(sides):
                return False
            beyond, anchor = self._beyond(self.v), np.where(self._weighted, 0.0, self.v)
            stretch = np.abs(beyond - self._forces / self._stiffness)
            move = np.abs(anchor - self._anchor)
            taut = stretch > _TOLERANCE + 1e-14 * np.abs(self.v)
            dragging = self._weights * move > _TOLERANCE * self._unit
            if not (taut.any() or dragging.any()) and self._rows_hold():
                return True
            self._forces, self._anchor, sides = self._stiffness * beyond, anchor, np.sign(beyond)
            # Springs that settle slowly are made stiffer or slacker.
            stuck = taut & (stretch > 0.03 * stretched)
            if (stuck & (stretch > 0.99 * stretched) & (self._stiffness >= _STIFFEST)).any():
                return False
            self._stiffness[stuck] = np.minimum(100 * self._stiffness[stuck], _STIFFEST)
            self._weights[dragging & (move > 0.03 * moved)] /= 100
            stretched, moved = stretch, move
        return False

    def _rows_hold(self) -> bool:
        off = np.abs(self._normal.matrix @ self.v - self._rhs)
        size = abs(self._normal.matrix) @ np.abs(self.v)
        return bool((off <= 10 * _TOLERANCE + 1e-13 * size).all())

    def _beyond(self, v: Floats, at: Any = slice(None)) -> Floats:
        shifted = v + self._forces[at] / self._stiffness[at]
        return shifted - np.minimum(np.maximum(shifted, self._lower[at]), self._upper[at])

    def _settle(self, sides: Floats) -> bool:
        """Minimise with the springs where they are. Whole steps are quick but may cycle, so
        once they stop helping, each goes only as far as the objective falls."""
        fewest, patience = len(sides) + 1, 3
        for _ in range(_STEPS):
            step, prices = self._newton(sides)
            if not np.isfinite(step).all():
                return False
            self.multipliers = self.multipliers + prices
            end = self.v + step
            changed = np.flatnonzero(np.sign(self._beyond(end)) != sides)
            if not len(changed) or np.abs(self._missed(end[changed], sides, changed)).max() < 1e-11:
                self.v = end
                return True
            if patience:
                patience = 3 if len(changed) < fewest else patience - 1
                fewest = min(fewest, len(changed))
            else:
                end = self.v + self._length(step, sides, changed) * step
            self.v, sides = end, np.sign(self._beyond(end))
        return False

    def _stretched(self, v: Floats, sides: Floats, at: Any = slice(None)) -> Floats:
        """`_beyond`, if the springs on these sides were attached and no others."""
        shifted = v + self._forces[at] / self._stiffness[at]
        bounds = np.where(sides < 0, self._lower[at], self._upper[at])
        return np.where(sides == 0, 0.0, shifted - bounds)

    def _missed(self, v: Floats, sides: Floats, at: Any) -> Floats:
        """The stretch that a step planned for these sides takes no account of."""
        return self._beyond(v, at) - self._stretched(v, sides[at], at)

    def _newton(self, sides: Floats) -> tuple[Floats, Floats]:
        normal = self._normal
        give = 1 / (self._weights + self._stiffness * np.abs(sides))
        slope = self._weights * (self.v - self._anchor) + normal.transposed @ self.multipliers
        slope += self._stiffness * self._stretched(self.v, sides)
        prices = normal.solve(give, normal.matrix @ (self.v - give * slope) - self._rhs)
        return -give * (slope + normal.transposed @ prices), prices

    def _length(self, step: Floats, sides: Floats, at: Any) -> float:
        """The share of a step at which the objective is least. Springs change only `at`."""
        curvature = (self._weights + self._stiffness * np.abs(sides)) @ step**2
        pull, low, high = (self._stiffness * step)[at], 0.0, 1.0
        for _ in range(45):
            middle = (low + high) / 2
            extra = pull @ self._missed(self.v[at] + middle * step[at], sides, at)
            low, high = (low, middle) if extra > (1 - middle) * curvature else (middle, high)
        return high


class _Normal:
    """Solves A D Aᵀ for one diagonal D after another, ordering its rows only once.

    The diagonal is raised a little, so that rounding leaves no zero pivot. Each Newton step
    starts from true residuals, and so makes up for that.
    """

    def __init__(self, matrix: Entries) -> None:
        self._dense = matrix.shape[0] <= _DENSE_ROWS
        self.matrix: Any = matrix.dense() if self._dense else matrix.csr()
        self.transposed = self.matrix.T
        self._factor: Any = None
        self._diagonal = np.zeros(0)
        if not self._dense:
            self._lay_out()

    def solve(self, diagonal: Floats, right: Floats) -> Floats:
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

    def _lay_out(self) -> None:
        """The upper triangle's pattern, and its values as a linear map of the diagonal."""
        from scipy import sparse

        self._upper = sparse.csc_matrix(sparse.triu(abs(self.matrix) @ abs(self.transposed)))
        self._upper.sort_indices()
        rows, columns = self._upper.tocoo().coords
        raised = sparse.diags_array(1 + 1e-15 * (rows == columns))
        self._assembly = raised @ self.matrix[rows].multiply(self.matrix[columns])
