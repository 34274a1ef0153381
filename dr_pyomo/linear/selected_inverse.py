"""The entries of a sparse matrix's inverse Z that lie on the pattern of its LDLᵀ factor.

Takahashi's recurrences give them from the last column back. With P the rows below the diagonal in
which column j of L has entries, and d the diagonal of D:

    Z[P, j] = −Z[P, P] L[P, j]          Z[j, j] = 1/d[j] − L[P, j]ᵀ Z[P, j]

A Python loop over the columns would be the slowest part of reconciling a large plant. But the
recurrences are a triangular system in the entries of Z, so a run of short columns takes one sparse
solve, and a supernode (adjacent columns that share a pattern) of long ones takes dense products.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import spsolve_triangular

from dr_pyomo.arrays import Floats, Ints, totals

_LONG_COLUMN = 48  # from this many entries in a column, dense arithmetic is faster
_MAX_PRODUCTS = 1_000_000  # the most products in one sparse solve, which limits the memory used


class SelectedInverse:
    """Those entries of Z, from the factors as qdldl gives them.

    `lower` is L without its unit diagonal, `pivots` is d and `order` is the fill-reducing
    permutation. The public methods use the matrix's original order.
    """

    def __init__(self, lower: Any, pivots: Floats, order: Ints) -> None:
        self._size = size = len(pivots)
        self._pivots, self._position = pivots, np.argsort(order)
        lower = sparse.csc_array(lower)
        lower.sort_indices()
        starts = lower.indptr.astype(np.intp)
        self._counts = np.diff(starts)
        # Each column is stored with its diagonal first.
        self._starts = starts + np.arange(size + 1)
        self._rows = np.insert(lower.indices.astype(np.intp), starts[:-1], np.arange(size))
        self._factor = np.insert(lower.data, starts[:-1], 1.0)
        self._columns = np.repeat(np.arange(size), self._counts + 1)
        self._keys = self._columns * size + self._rows
        self._values = np.zeros(len(self._keys))
        self._sweep()

    def diagonal(self) -> Floats:
        """Return the diagonal of Z."""
        return self._values[self._starts[self._position]]

    def quadratic_forms(self, columns: Any) -> Floats:
        """Return vᵀZv for each column v of a CSC matrix; NaN if it needs an entry not held."""
        counts = np.diff(columns.indptr).astype(np.intp)
        owner = np.repeat(np.arange(len(counts)), counts)
        first, second = _expand_ranges(columns.indptr[owner], counts[owner])
        a, b = (self._position[columns.indices[k]] for k in (first, second))
        at = np.minimum(self._find(a, b), len(self._keys) - 1)
        held = self._keys[at] == np.minimum(a, b) * self._size + np.maximum(a, b)
        terms = columns.data[first] * columns.data[second]
        return totals(owner[first], terms * np.where(held, self._values[at], np.nan), len(counts))

    def _find(self, a: Ints, b: Ints) -> Ints:
        """Return where each Z[a, b] is stored, or would be inserted if it is off the pattern."""
        return np.searchsorted(self._keys, np.minimum(a, b) * self._size + np.maximum(a, b))

    def _sweep(self) -> None:
        """Compute all the entries, block by block from the last column back."""
        counts, columns = self._counts, np.arange(self._size)
        parents = self._rows[np.minimum(self._starts[:-1] + 1, len(self._rows) - 1)]
        nested = (counts[:-1] == counts[1:] + 1) & (parents[:-1] == columns[1:])
        supernode_start = np.maximum.accumulate(np.where(np.append(False, nested), 0, columns))
        long = counts[supernode_start] >= _LONG_COLUMN
        last_long = np.maximum.accumulate(np.where(long, columns, -1))
        work = np.append(0, np.cumsum(counts * (counts + 1)))
        end = self._size
        while end:
            if long[end - 1]:
                begin = supernode_start[end - 1]
                self._dense_block(begin, end)
            else:
                begin = max(
                    last_long[end - 1] + 1, np.searchsorted(work, work[end] - _MAX_PRODUCTS)
                )
                self._sparse_run(begin, end)
            end = begin

    def _sparse_run(self, begin: int, end: int) -> None:
        """Compute columns `begin` to `end` − 1 of Z by one sparse triangular solve."""
        low, high = self._starts[begin], self._starts[end]
        owner = self._columns[low:high]
        # Entry (i, j) is coupled to Z[i, k] by L[k, j], for each k below the diagonal of j.
        entry, partner = _expand_ranges(self._starts[owner] + 1, self._counts[owner])
        source = self._find(self._rows[low + entry], self._rows[partner])
        weight, known = self._factor[partner], source >= high
        right = -totals(entry[known], weight[known] * self._values[source[known]], high - low)
        right[self._starts[begin:end] - low] += 1 / self._pivots[begin:end]
        starts = np.append(0, np.cumsum(np.bincount(entry[~known], minlength=high - low)))
        indices = (source[~known] - low).astype(np.int32), starts.astype(np.int32)
        coupling = sparse.csr_array((weight[~known], *indices), shape=(high - low,) * 2)
        coupling.has_canonical_format = True
        system = coupling + sparse.eye_array(high - low, format="csr")
        self._values[low:high] = spsolve_triangular(
            system, right, lower=False, unit_diagonal=True, overwrite_A=True
        )

    def _dense_block(self, begin: int, end: int) -> None:
        """Compute columns `begin` to `end` − 1 of Z, which form a supernode, by dense products."""
        low, high, width = self._starts[begin], self._starts[end], end - begin
        below = self._rows[self._starts[end - 1] + 1 : high]
        stored = np.triu(np.ones((width, width + len(below)), bool))
        factor = np.zeros(stored.shape)
        factor[stored] = self._factor[low:high]
        known = np.zeros((len(below),) * 2)
        i, k = np.triu_indices(len(below))
        known[i, k] = known[k, i] = self._values[self._find(below[i], below[k])]
        inverse = solve_triangular(factor[:, :width], np.eye(width), unit_diagonal=True)
        reduced = inverse @ factor[:, width:]
        side = -reduced @ known
        corner = inverse / self._pivots[begin:end] @ inverse.T - side @ reduced.T
        self._values[low:high] = np.hstack([corner, side])[stored]


def _expand_ranges(starts: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """Return every pair (k, starts[k] + n) with 0 ≤ n < counts[k], as two arrays."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + np.repeat(starts - np.cumsum(counts) + counts, counts)
