"""The saddle-point system of least squares with unmeasured variables.

    K = [S   U]        K⁻¹ = [W    G]
        [Uᵀ  0]              [Gᵀ  −C]

S is the covariance of the balances' residuals and U holds the unmeasured columns, both scaled
to order one. W is the precision of what no unmeasured variable can absorb, and C is the
covariance of the unmeasured variables.
"""

from functools import cached_property
from typing import Any, Protocol

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.errors import NotSolvedError

SINGULAR = (
    "The balances are too ill-conditioned to solve. Look for sigmas or coefficients that differ "
    "by a factor of a million or more; write 0 for an exact value, and leave out a mere guess."
)


class Saddle(Protocol):
    def solve(self, top: Floats, bottom: Floats) -> tuple[Floats, Floats]:
        """K⁻¹ times a vector, or times each column of a matrix, in its two parts."""

    def forms(self, columns: Any) -> Floats:
        """vᵀWv for each column v."""

    def free_variances(self) -> Floats:
        """The diagonal of C."""


class DenseSaddle:
    def __init__(self, covariance: Floats, free: Floats) -> None:
        self._rows = rows = len(covariance)
        matrix = np.zeros((rows + free.shape[1],) * 2)
        matrix[:rows, :rows], matrix[:rows, rows:], matrix[rows:, :rows] = covariance, free, free.T
        try:
            self._inverse = np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            raise NotSolvedError(SINGULAR) from None

    def solve(self, top: Floats, bottom: Floats) -> tuple[Floats, Floats]:
        both = self._inverse @ np.concatenate([top, bottom])
        return both[: self._rows], both[self._rows :]

    def forms(self, columns: Floats) -> Floats:
        return (self._inverse[: self._rows, : self._rows] @ columns * columns).sum(axis=0)

    def free_variances(self) -> Floats:
        return -self._inverse.diagonal()[self._rows :]


class SparseSaddle:
    """K is made quasi-definite, which any fill-reducing order can factorise without pivoting.

    H = S + UUᵀ is positive definite; putting it for S changes only C, by the identity. With D
    the row sums of |H|, so that H ≤ D, the change of variables λ = λ′ − D⁻¹U·u then makes the
    zero block negative definite. Both steps are exact: nothing is regularised.

    `needed` holds columns whose forms will be asked for, so that the factor's pattern has them.
    """

    def __init__(self, covariance: Any, free: Any, needed: Any) -> None:
        import qdldl
        from scipy import sparse

        self._free, self._rows = free, covariance.shape[0]
        matrix, self._shift = covariance, free
        if free.shape[1]:
            definite = covariance + free @ free.T
            self._shift = shift = sparse.diags_array(1 / abs(definite).sum(axis=1)) @ free
            coupling = free - definite @ shift
            corner = -(shift.T @ coupling) - free.T @ shift
            matrix = sparse.block_array([[definite, coupling], [None, corner]], format="csr")
        reach = abs(self._lifted(needed))
        upper = sparse.triu(matrix + 1e-60 * (reach @ reach.T), format="csc")
        try:
            self._factor = qdldl.Solver(sparse.csc_matrix(upper), upper=True)
        except (RuntimeError, ValueError):
            raise NotSolvedError(SINGULAR) from None

    def solve(self, top: Floats, bottom: Floats) -> tuple[Floats, Floats]:
        if not len(bottom):
            return self._each(top), bottom
        top = top + self._free @ bottom
        both = self._each(np.concatenate([top, bottom - self._shift.T @ top]))
        return both[: self._rows] - self._shift @ both[self._rows :], both[self._rows :]

    def forms(self, columns: Any) -> Floats:
        lifted = self._lifted(columns).tocsc()
        forms = self._selected.forms(lifted)
        for k in np.flatnonzero(np.isnan(forms)):
            column = lifted[:, [k]].toarray().ravel()
            forms[k] = column @ self._factor.solve(column)
        return forms

    def free_variances(self) -> Floats:
        return -self._selected.diagonal()[self._rows :] - 1

    def _each(self, right: Floats) -> Floats:
        if right.ndim == 1:
            return self._factor.solve(right)
        columns = [self._factor.solve(column) for column in np.ascontiguousarray(right.T)]
        return np.array(columns).reshape(right.shape[::-1]).T

    def _lifted(self, columns: Any) -> Any:
        from scipy import sparse

        if not self._free.shape[1]:
            return columns
        return sparse.vstack([columns, -(self._shift.T @ columns)], format="csr")

    @cached_property
    def _selected(self) -> Any:
        from dr_pyomo.linear.selected_inverse import SelectedInverse

        return SelectedInverse(*self._factor.factors())
