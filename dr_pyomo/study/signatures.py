"""What each fault does to the balances, worked out apart from the methods that a study judges."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from dr_pyomo.arrays import Floats, Ints, entries, maxima
from dr_pyomo.faults import Fault
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem

_NOTHING = 1e-8  # of a column of length 1


class ReferenceSignatures:
    """The balances linearised at `x`, with the unmeasured variables projected out.

    A variable with several meters is projected out too, and each of them gets a row.
    """

    def __init__(self, problem: Problem, period: Period, x: Floats, sigmas: Floats) -> None:
        self._problem, self._period = problem, period
        counts = np.bincount(period.variables, minlength=len(x))
        shared = np.flatnonzero(counts[period.variables] > 1).tolist()
        self._own_rows = {meter: len(problem.rhs) + k for k, meter in enumerate(shared)}
        triples = [(k, period.variables[meter], 1.0) for k, meter in enumerate(shared)]
        slopes = problem.jacobian(x)
        slopes = slopes.where(np.isfinite(slopes.values))
        matrix = slopes.above(entries(triples, (len(shared), len(x))))
        spread = np.abs(matrix.values) * sigmas[matrix.columns]
        scale = maxima(matrix.rows, spread, matrix.shape[0])
        self._scale = np.where(scale > 0, scale, scale.max(initial=0) or 1.0)
        self._matrix = matrix._replace(values=matrix.values / self._scale[matrix.rows])
        self._free = np.flatnonzero(counts != 1)

    def felt(self, fault: Fault) -> bool:
        return bool(np.linalg.norm(self._column(fault)) > _NOTHING)

    def equivalent(self, planted: Collection[Fault], found: Collection[Fault]) -> bool:
        """Whether no more faults than were planted span just the same imbalances."""
        if not 0 < len(found) <= len(planted) or not all(map(self.felt, planted)):
            return False
        first, second = ([self._column(fault) for fault in side] for side in (planted, found))
        ranks = {np.linalg.matrix_rank(s, _NOTHING) for s in (first, second, first + second)}  # type: ignore[arg-type]
        return len(ranks) == 1

    @cached_property
    def _hidden(self) -> tuple[Ints, Floats]:
        """The rows that free variables enter, and an orthonormal basis of what they can hide."""
        from scipy.linalg import orth

        free = self._matrix.take_columns(self._free)
        rows = np.unique(free.rows)
        block = free.take_rows(rows).dense()
        lengths = np.linalg.norm(block, axis=0)
        return rows, orth(block[:, lengths > 0] / lengths[lengths > 0], rcond=1e-11)

    def _column(self, fault: Fault) -> Floats:
        column = np.zeros(len(self._scale))
        for node, outflow in fault.outflows.items():
            row = self._problem.node_rows[node]
            column[row] = outflow / self._scale[row]
        for tag, offset in fault.offsets.items():
            if (meter := self._period.index[tag]) in self._own_rows:
                column[self._own_rows[meter]] -= offset / self._scale[self._own_rows[meter]]
            else:
                measured = self._matrix.take_columns(self._period.variables[[meter]])
                column += offset * measured.dense()[:, 0]
        column /= np.linalg.norm(column) or 1.0
        rows, basis = self._hidden
        column[rows] -= basis @ (basis.T @ column[rows])
        return column
