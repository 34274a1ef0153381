"""Rank and null spaces of a sparse matrix, by Gaussian elimination.

scipy has no sparse rank-revealing factorisation, and a dense one would not fit a whole site.
"""

import heapq
import random
from collections import defaultdict

import numpy as np

from dr_pyomo.arrays import Bools, Entries, Floats

# A sum this much smaller than its terms is zero. Rows that nearly dependent could not be solved
# for in any case, and a Jacobian is no more exact than the point at which it was taken.
CANCELLED = 1e-7
# Unmeasured columns must differ by more, because solving for them squares their condition.
ALIKE = 1e-5


class Elimination:
    """Pivots are taken in the sparsest column first; for a network this merges its nodes."""

    def __init__(self, matrix: Entries, cancelled: float = ALIKE) -> None:
        self.shape, self._cancelled = matrix.shape, cancelled
        self._rows: dict[int, dict[int, float]] = defaultdict(dict)
        self._columns: dict[int, set[int]] = defaultdict(set)
        self._pivots: list[tuple[int, int]] = []
        self._subtracted: dict[int, list[tuple[int, float]]] = defaultdict(list)
        coordinates = matrix.rows.tolist(), matrix.columns.tolist(), matrix.values.tolist()
        for row, column, value in zip(*coordinates, strict=True):
            if value:
                self._rows[row][column] = value
                self._columns[column].add(row)
        queue = sorted((len(rows), column) for column, rows in self._columns.items())
        while queue:
            count, column = heapq.heappop(queue)
            if len(self._columns[column]) > count:
                heapq.heappush(queue, (len(self._columns[column]), column))
            elif self._columns[column]:
                self._pivot(column)
        self.pivot_rows: Bools = np.zeros(self.shape[0], bool)
        self.pivot_columns: Bools = np.zeros(self.shape[1], bool)
        self.pivot_rows[[row for row, _ in self._pivots]] = True
        self.pivot_columns[[column for _, column in self._pivots]] = True

    def _pivot(self, column: int) -> None:
        rows, columns, cancelled = self._rows, self._columns, self._cancelled
        holders = sorted(columns[column])
        stable = holders
        if len(holders) > 2:  # with two rows, either pivot gives the same combination
            least = 0.1 * max(abs(rows[row][column]) for row in holders)
            stable = [row for row in holders if abs(rows[row][column]) >= least]
        chosen = min(stable, key=lambda row: len(rows[row]))
        pivot = rows[chosen]
        for other in pivot:
            columns[other].discard(chosen)
        for row in holders:
            if row != chosen:
                target, factor = rows[row], rows[row][column] / pivot[column]
                self._subtracted[row].append((len(self._pivots), factor))
                for other, value in pivot.items():
                    change = factor * value
                    new = target.get(other, 0.0) - change
                    if abs(new) > cancelled * abs(change):
                        target[other] = new
                        columns[other].add(row)
                    elif target.pop(other, None) is not None:
                        columns[other].discard(row)
        self._pivots.append((chosen, column))

    def left_null(self, weights: dict[int, float]) -> dict[int, float]:
        """The combination of rows that vanishes and gives these weights to non-pivot rows."""
        result = dict(weights)
        pending: dict[int, list[float]] = {}
        queue: list[int] = []

        def hand_on(row: int) -> None:
            for step, factor in self._subtracted.get(row, ()):
                if step not in pending:
                    pending[step] = []
                    heapq.heappush(queue, -step)
                pending[step].append(-factor * result[row])

        for row in weights.keys() & self._subtracted.keys():
            hand_on(row)
        while queue:
            step = -heapq.heappop(queue)
            if weight := _sum(pending[step]):
                result[self._pivots[step][0]] = weight
                hand_on(self._pivots[step][0])
        return result

    def any_left_null(self) -> Floats:
        """A left null vector in general position: it is zero only where all of them are."""
        free = np.flatnonzero(~self.pivot_rows).tolist()
        found = self.left_null(dict(zip(free, _generic(len(free)), strict=True)))
        vector = np.zeros(self.shape[0])
        vector[list(found)] = list(found.values())
        return vector

    def any_right_null(self) -> Floats:
        """A right null vector in general position."""
        if self.pivot_columns.all():
            return np.zeros(self.shape[1])
        vector = (np.array(_generic(self.shape[1])) * ~self.pivot_columns).tolist()
        for row, column in reversed(self._pivots):
            pivot = self._rows[row]
            if terms := [v * vector[c] for c, v in pivot.items() if vector[c]]:
                vector[column] = -_sum(terms) / pivot[column]
        return np.array(vector)


def dependencies(matrix: Entries) -> dict[int, dict[int, float]]:
    """For each row that the others imply, the combination of rows that shows it."""
    candidates = _unanchored(matrix)
    if not candidates.any():
        return {}
    elimination = Elimination(matrix.where(candidates[matrix.rows]), CANCELLED)
    implied = np.flatnonzero(candidates & ~elimination.pivot_rows).tolist()
    return {row: elimination.left_null({row: 1.0}) for row in implied}


def _unanchored(matrix: Entries) -> Bools:
    """The rows that may be dependent. One that alone holds some column is not, and once it is
    set aside others follow: in a network, every node with a path to the outside."""
    height, width = matrix.shape
    left = np.ones(height, bool)
    matrix = matrix.where(matrix.values != 0)
    while len(matrix.rows):
        count = np.bincount(matrix.columns, minlength=width)[matrix.columns]
        anchored = np.zeros(height, bool)
        anchored[matrix.rows[count == 1]] = True
        if not anchored.any():
            break
        if height > 200:  # follow the two-row columns in one sweep, not one ring at a time
            from scipy.sparse.csgraph import connected_components

            links = matrix.where(count == 2)
            ends = links.rows[np.argsort(links.columns, kind="stable")]
            graph = Entries(ends[::2], ends[1::2], np.ones(len(ends) // 2), (height, height))
            _, group = connected_components(graph.csr(), directed=False)
            anchored = np.isin(group, group[anchored])
        left &= ~anchored
        matrix = matrix.where(left[matrix.rows])
    return left


def _sum(terms: list[float]) -> float:
    total = sum(terms)
    return total if abs(total) > CANCELLED * max(map(abs, terms)) else 0.0


def _generic(count: int) -> list[float]:
    draw = random.Random(0).random
    return [1 + draw() for _ in range(count)]
