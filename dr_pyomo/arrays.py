"""Array types, and the coordinate form in which sparse matrices are passed around."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy import sparse

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]


class Entries(NamedTuple):
    """A matrix as coordinates; repeated ones add up.

    A scipy.sparse object costs more to create than a small plant costs to solve, so matrices
    stay in this form until something has to be factorised.
    """

    rows: Ints
    columns: Ints
    values: Floats
    shape: tuple[int, int]

    def times(self, x: Floats) -> Floats:
        return totals(self.rows, self.values * x[self.columns], self.shape[0])

    def transposed(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values, self.shape[::-1])

    def absolute(self) -> "Entries":
        return self._replace(values=np.abs(self.values))

    def where(self, keep: Bools) -> "Entries":
        """Some of the entries, in the same shape."""
        return Entries(self.rows[keep], self.columns[keep], self.values[keep], self.shape)

    def finite(self) -> "Entries":
        """Without the entries that have no value, such as the slope of a root at 0."""
        return self.where(np.isfinite(self.values))

    def scaled(self, row_scale: Floats, column_scale: Floats) -> "Entries":
        """With each column times its scale, and each row divided by its own."""
        return self._replace(values=self.values * column_scale[self.columns] / row_scale[self.rows])

    def take_columns(self, chosen: Ints) -> "Entries":
        position = np.full(self.shape[1], -1)
        position[chosen] = np.arange(len(chosen))
        columns = position[self.columns]
        keep = columns >= 0
        shape = (self.shape[0], len(chosen))
        return Entries(self.rows[keep], columns[keep], self.values[keep], shape)

    def take_rows(self, chosen: Ints) -> "Entries":
        return self.transposed().take_columns(chosen).transposed()

    def plus(self, other: "Entries") -> "Entries":
        """The sum of two matrices, the smaller padded with zeros."""
        return Entries(
            np.concatenate([self.rows, other.rows]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.values, other.values]),
            (max(self.shape[0], other.shape[0]), max(self.shape[1], other.shape[1])),
        )

    def beside(self, other: "Entries") -> "Entries":
        width = self.shape[1]
        shape = (other.shape[0], width + other.shape[1])
        return self.plus(other._replace(columns=other.columns + width, shape=shape))

    def above(self, other: "Entries") -> "Entries":
        return self.transposed().beside(other.transposed()).transposed()

    def merged(self, noise: float = 1e-12) -> "Entries":
        """Repeated coordinates added up, without the sums that cancel to within `noise`."""
        width = max(self.shape[1], 1)
        keys, group = np.unique(self.rows * width + self.columns, return_inverse=True)
        sums = totals(group, self.values, len(keys))
        keep = ~(np.abs(sums) <= noise * totals(group, np.abs(self.values), len(keys)))
        keep |= np.isinf(sums)
        return Entries(keys[keep] // width, keys[keep] % width, sums[keep], self.shape)

    def dense(self) -> Floats:
        height, width = self.shape
        flat = totals(self.rows * width + self.columns, self.values, height * width)
        return flat.reshape(self.shape)

    def csr(self) -> "sparse.csr_array":
        from scipy import sparse

        return sparse.csr_array((self.values, (self.rows, self.columns)), shape=self.shape)


def entries(triples: list[tuple[int, int, float]], shape: tuple[int, int]) -> Entries:
    table = np.array(triples, dtype=float).reshape(-1, 3)
    return Entries(table[:, 0].astype(np.intp), table[:, 1].astype(np.intp), table[:, 2], shape)


def totals(groups: Ints, values: Floats, count: int) -> Floats:
    """The sum of the values in each group."""
    return np.bincount(groups, values, count).astype(np.float64, copy=False)


def maxima(groups: Ints, values: Floats, count: int) -> Floats:
    """The largest value in each group, or 0."""
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return largest


def medians(table: Floats, known: Bools) -> Floats:
    """Of the known entries in each column, or 0 if it has none."""
    ordered, count = np.sort(np.where(known, table, np.inf), axis=0), known.sum(axis=0)
    if not len(table):
        return np.zeros(table.shape[1])
    columns = np.arange(table.shape[1])
    middle = ordered[(count - 1) // 2, columns] + ordered[count // 2, columns]
    return np.where(count > 0, middle / 2, 0.0)


def ratio(top: Floats, bottom: Floats) -> Floats:
    """0 where there is nothing to divide by."""
    return top / np.where(bottom > 0, bottom, np.inf)
