"""Balances recombined, so that sigmas of very different sizes can be solved together.

Two nodes joined by a meter with a huge sigma have nearly the same row, once that is scaled. What
they say of their other meters is all in the sum of the two, and least squares would lose it to
rounding. So each row in turn keeps its largest term, its *pivot*, which is eliminated from the
rest. An unmeasured variable counts as larger than any meter. In a flow network the new rows are
the balances around ever larger groups of nodes, joined first by the poorest meters.
"""

import heapq
from typing import Any

import numpy as np

from dr_pyomo.arrays import Entries, Floats, Ints, entries
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.linear.elimination import RowOperations
from dr_pyomo.linear.saddle import SINGULAR

_CANCELLED = 1e-10
_LOST = 1e6  # times a value: the terms whose sum has too few digits
_ROOM = 2_000_000  # entries of a dense array


class Grading:
    """The new `rows`, which are `mixing` times the old ones, and the column of each one's pivot.

    `matrix` has independent rows and is not scaled. Its first columns are meters with `sigmas`, and
    those in `unmeasured` are independent. No row holds the pivot of an earlier one.
    """

    def __init__(self, matrix: Entries, row_scale: Floats, sigmas: Floats, unmeasured: Ints):
        height, width = matrix.shape
        each, self._sigmas = np.arange(height), sigmas
        both = matrix.beside(Entries(each, each, np.ones(height), (height, height)))
        # Powers of two round nothing, so a network's rows stay exact.
        even = both.scaled(2.0 ** np.frexp(row_scale)[1], np.ones(both.shape[1]))
        work = RowOperations(even, _CANCELLED)
        work.eliminate(unmeasured.tolist())
        _eliminate_meters(work, sigmas.tolist())
        self.pivots: Ints = np.array([column for _, column in work.pivots], np.intp)
        self._ordered = ordered = [work.rows[row] for row, _ in work.pivots]
        if len(ordered) < height or not np.isin(unmeasured, self.pivots).all():
            raise NotSolvedError(SINGULAR)
        triples = [(k, *entry) for k, row in enumerate(ordered) for entry in row.items()]
        both = entries(triples, both.shape)
        self.rows = both.take_columns(np.arange(width))
        self.mixing = both.take_columns(width + each)
        self._rows = self.rows.csr()
        self._triangle = self._rows[:, self.pivots]

    def mixed(self, columns: Entries) -> Entries:
        """Further columns of the old rows, as the new rows have them."""
        mixing, given = self.mixing.csr(), columns.csr()
        product = mixing @ given
        product = product.multiply(abs(product) > _CANCELLED * (abs(mixing) @ abs(given))).tocoo()
        rows, at = (part.astype(np.intp) for part in product.coords)
        return Entries(rows, at, product.data, product.shape)

    def spreads(self, checked: bool) -> Floats:
        """Per column, the largest move that the other columns of its row could force on a pivot.

        A meter keeps its sigma, unless it is `checked` and that move is smaller. It is 0 for what
        is exact or undetermined.
        """
        count, (height, width) = len(self._sigmas), self.rows.shape
        spread = self._sigmas.tolist() + [0.0] * (width + height - count)
        for pivot, row in zip(self.pivots[::-1].tolist(), self._ordered[::-1], strict=True):
            if checked or pivot >= count:
                terms = (abs(value) * spread[k] for k, value in row.items() if k != pivot)
                forced = max(terms) / abs(row[pivot])
                spread[pivot] = forced if pivot >= count else min(forced, spread[pivot])
        return np.array(spread[:width])

    def closed(self, values: Floats, rhs: Floats) -> Floats:
        """The values with each pivot worked out from the others, so that the new rows equal `rhs`.

        A huge reading less a huge adjustment has no digits left. Nor has a small pivot that is the
        difference of two large ones, so that is rewritten first. Each column is a case of its own.
        """
        given, pivots, triangle = values.copy(), self.pivots, self._triangle
        given[pivots] = 0
        found = _substituted(triangle, rhs - self._rows @ given, lower=False)
        summing = -abs(triangle)
        summing.setdiag(abs(triangle.diagonal()))
        terms = _substituted(summing, abs(rhs) + abs(self._rows) @ abs(given), lower=False)
        lost = np.unique(np.nonzero(terms > _LOST * abs(found))[0])
        for batch in np.array_split(lost, 1 + len(lost) * len(given) // _ROOM) if len(lost) else ():
            each = np.zeros((len(given), len(batch)))
            each[pivots[batch], np.arange(len(batch))] = 1
            slopes, shares = self.without_pivots(each)
            found[batch] = slopes.T @ given + shares.T @ rhs
        given[pivots] = found
        return given

    def without_pivots(self, gradients: Floats) -> tuple[Floats, Floats]:
        """Linear functions of balanced values, one per column, rewritten in the other variables;
        and the multiple of each row that this takes off them."""
        shares = _substituted(self._triangle.T.tocsr(), gradients[self.pivots], lower=True)
        left = gradients - self._rows.T @ shares
        size = np.abs(gradients) + abs(self._rows.T) @ np.abs(shares)
        return np.where(np.abs(left) > _CANCELLED * size, left, 0.0), shares


def _eliminate_meters(work: RowOperations, sigmas: list[float]) -> None:
    """The shortest row goes first, which keeps the others short."""
    done = {row for row, _ in work.pivots}
    queue = sorted((len(terms), row) for row, terms in work.rows.items() if row not in done)
    while queue:
        length, row = heapq.heappop(queue)
        if len(terms := work.rows[row]) > length:
            heapq.heappush(queue, (len(terms), row))
            continue
        sizes = {k: abs(value) * sigmas[k] for k, value in terms.items() if k < len(sigmas)}
        if any(sizes.values()):
            work.pivot(row, max(sizes, key=sizes.__getitem__))


def _substituted(triangle: Any, right: Floats, lower: bool) -> Floats:
    from scipy.sparse.linalg import spsolve_triangular

    triangle = triangle.copy()  # older SciPy takes 32-bit indices only
    triangle.indices = triangle.indices.astype(np.int32)
    triangle.indptr = triangle.indptr.astype(np.int32)
    return np.asarray(spsolve_triangular(triangle, right, lower=lower))
