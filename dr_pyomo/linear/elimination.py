"""The rank and null spaces of a sparse matrix, by Gaussian elimination.

scipy has no sparse rank-revealing factorisation, and a dense one is too large for a whole site.

A generic null vector is a random combination of a basis of the null space. It is zero only in the
entries where every null vector is zero, so one vector shows the support of the whole space.
"""

import heapq
import random
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from dr_pyomo.arrays import Bools, Entries, Floats

# A sum this much smaller than its terms counts as zero. Rows so close to being dependent could not
# be solved in any case, and a Jacobian is no more exact than the point at which it was taken.
CANCELLED = 1e-7
# The same tolerance for the columns of unmeasured variables. It is wider because solving for those
# variables squares the condition number of their columns.
COLLINEAR = 1e-5


class RowOperations:
    """A matrix by `rows`, and the (row, column) of each of the `pivots` taken so far.

    An entry becomes zero when it falls to the fraction `cancelled` of what was subtracted from it.
    """

    def __init__(self, matrix: Entries, cancelled: float) -> None:
        self.shape, self._cancelled = matrix.shape, cancelled
        self.rows: dict[int, dict[int, float]] = defaultdict(dict)
        self._columns: dict[int, set[int]] = defaultdict(set)
        self.pivots: list[tuple[int, int]] = []
        self._subtracted: dict[int, list[tuple[int, float]]] = defaultdict(list)
        coordinates = matrix.rows.tolist(), matrix.columns.tolist(), matrix.values.tolist()
        for row, column, value in zip(*coordinates, strict=True):
            if value:
                self.rows[row][column] = value
                self._columns[column].add(row)

    def eliminate(self, columns: Iterable[int]) -> None:
        """The sparsest column goes first, which in a flow network amounts to merging nodes."""
        queue = sorted((len(self._columns[column]), column) for column in columns)
        while queue:
            count, column = heapq.heappop(queue)
            if len(self._columns[column]) > count:
                heapq.heappush(queue, (len(self._columns[column]), column))
            elif self._columns[column]:
                self.pivot(self._pivot_row(column), column)

    def pivot(self, chosen: int, column: int) -> None:
        """Eliminate a column from the rows that have no pivot yet, by subtracting one of them."""
        rows, columns, cancelled = self.rows, self._columns, self._cancelled
        pivot = rows[chosen]
        for other in pivot:
            columns[other].discard(chosen)
        for row in sorted(columns[column]):
            target, factor = rows[row], rows[row][column] / pivot[column]
            self._subtracted[row].append((len(self.pivots), factor))
            for other, value in pivot.items():
                change = factor * value
                new = target.get(other, 0.0) - change
                if abs(new) > cancelled * abs(change):
                    target[other] = new
                    columns[other].add(row)
                elif target.pop(other, None) is not None:
                    columns[other].discard(row)
        self.pivots.append((chosen, column))

    def _pivot_row(self, column: int) -> int:
        """The shortest row that gives a stable pivot."""
        rows, stable = self.rows, sorted(self._columns[column])
        if len(stable) > 2:  # with two rows, either pivot gives the same combination
            least = 0.1 * max(abs(rows[row][column]) for row in stable)
            stable = [row for row in stable if abs(rows[row][column]) >= least]
        return min(stable, key=lambda row: len(rows[row]))


class Elimination(RowOperations):
    """The elimination of a whole matrix. `pivot_rows` and `pivot_columns` mark a basis of each."""

    def __init__(self, matrix: Entries, cancelled: float = COLLINEAR) -> None:
        super().__init__(matrix, cancelled)
        self.eliminate(self._columns)
        self.pivot_rows: Bools = np.zeros(self.shape[0], bool)
        self.pivot_columns: Bools = np.zeros(self.shape[1], bool)
        self.pivot_rows[[row for row, _ in self.pivots]] = True
        self.pivot_columns[[column for _, column in self.pivots]] = True

    def left_null(self, weights: dict[int, float]) -> dict[int, float]:
        """Return the left null vector that has these weights on the non-pivot rows, by row."""
        result = dict(weights)
        pending: dict[int, list[float]] = {}
        queue: list[int] = []

        def propagate(row: int) -> None:
            for step, factor in self._subtracted.get(row, ()):
                if step not in pending:
                    pending[step] = []
                    heapq.heappush(queue, -step)
                pending[step].append(-factor * result[row])

        for row in weights.keys() & self._subtracted.keys():
            propagate(row)
        while queue:
            step = -heapq.heappop(queue)
            if weight := _sum_or_zero(pending[step]):
                result[self.pivots[step][0]] = weight
                propagate(self.pivots[step][0])
        return result

    def any_left_null(self) -> Floats:
        """Return a generic left null vector."""
        non_pivots = np.flatnonzero(~self.pivot_rows).tolist()
        found = self.left_null(dict(zip(non_pivots, _random_weights(len(non_pivots)), strict=True)))
        vector = np.zeros(self.shape[0])
        vector[list(found)] = list(found.values())
        return vector

    def any_right_null(self) -> Floats:
        """Return a generic right null vector."""
        if self.pivot_columns.all():
            return np.zeros(self.shape[1])
        vector = (np.array(_random_weights(self.shape[1])) * ~self.pivot_columns).tolist()
        for row, column in reversed(self.pivots):
            pivot = self.rows[row]
            if terms := [v * vector[c] for c, v in pivot.items() if vector[c]]:
                vector[column] = -_sum_or_zero(terms) / pivot[column]
        return np.array(vector)


def dependencies(matrix: Entries) -> dict[int, dict[int, float]]:
    """Return the rows that the others imply, each with a left null vector that proves it.

    The vector maps rows to their weights, and the implied row has weight 1.
    """
    candidates = _possibly_dependent(matrix)
    if not candidates.any():
        return {}
    elimination = Elimination(matrix.where(candidates[matrix.rows]), CANCELLED)
    implied = np.flatnonzero(candidates & ~elimination.pivot_rows).tolist()
    return {row: elimination.left_null({row: 1.0}) for row in implied}


def _possibly_dependent(matrix: Entries) -> Bools:
    """Return a mask of the rows that may take part in a linear dependency.

    A row with the only entry of some column cannot. Removing it may leave other such rows, and so
    on. In a flow network, this removes every node that has a path to the outside.
    """
    height, width = matrix.shape
    remaining = np.ones(height, bool)
    matrix = matrix.where(matrix.values != 0)
    while len(matrix.rows):
        count = np.bincount(matrix.columns, minlength=width)[matrix.columns]
        independent = np.zeros(height, bool)
        independent[matrix.rows[count == 1]] = True
        if not independent.any():
            break
        if height > 200:
            # Rows linked by a column with two entries are removed together, which saves passes.
            from scipy.sparse.csgraph import connected_components

            links = matrix.where(count == 2)
            ends = links.rows[np.argsort(links.columns, kind="stable")]
            graph = Entries(ends[::2], ends[1::2], np.ones(len(ends) // 2), (height, height))
            _, group = connected_components(graph.csr(), directed=False)
            independent = np.isin(group, group[independent])
        remaining &= ~independent
        matrix = matrix.where(remaining[matrix.rows])
    return remaining


def _sum_or_zero(terms: list[float]) -> float:
    """Return the sum, or exactly 0 if the terms cancel."""
    total = sum(terms)
    return total if abs(total) > CANCELLED * max(map(abs, terms)) else 0.0


def _random_weights(count: int) -> list[float]:
    """Return random weights between 1 and 2, the same at every call."""
    draw = random.Random(0).random
    return [1 + draw() for _ in range(count)]
