"""A column of cells, in which each distinct cell is kept, and so read, only once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.files.numbers import blank, label, numeric

INDEX: Any = np.int32  # a long table has many arrays of these


@dataclass(frozen=True, eq=False)
class Column:
    """Row k holds `cells[which[k]]`, or `numbers[k]` where `which[k]` is −1."""

    cells: list[Any]
    which: Ints
    numbers: Floats | None = None

    @classmethod
    def of(cls, cells: Sequence[Any] | Floats) -> "Column":
        if isinstance(cells, np.ndarray):
            return cls([], np.broadcast_to(INDEX(-1), cells.shape), cells)
        keys: Sequence[Any] = cells
        if not set(map(type, cells)) <= {str}:  # 1, 1.0, True and 100% are equal to Python
            keys = [(type(cell), getattr(cell, "unit", ""), cell) for cell in cells]
        distinct = dict(zip(keys, cells, strict=True))
        if len(distinct) == len(cells):
            return cls(list(cells), np.arange(len(cells), dtype=INDEX))
        index = dict(zip(distinct, range(len(distinct)), strict=True))
        which = np.fromiter(map(index.__getitem__, keys), INDEX, len(cells))
        return cls(list(distinct.values()), which)

    def __len__(self) -> int:
        return len(self.which)

    def __getitem__(self, row: int) -> Any:
        if self.numbers is not None and self.which[row] < 0:
            return float(self.numbers[row])
        return self.cells[self.which[row]]

    @cached_property
    def sample(self) -> list[Any]:
        """The first rows that are not blank, or failing those some other cells that are not."""
        first = [cell for row in range(min(len(self), 50)) if not blank(cell := self[row])]
        if first or len(self) <= 50:
            return first
        numbers = np.zeros(0) if self.numbers is None else self.numbers
        numbers = numbers[~np.isnan(numbers)][:50]
        return [*map(float, numbers), *(cell for cell in self.cells[:50] if not blank(cell))]

    @property
    def labels(self) -> list[str]:
        """Some of the distinct cells, as names."""
        return [name for name in map(label, self.cells[:200]) if name]

    @cached_property
    def has_numbers(self) -> bool:
        return any(map(numeric, self.sample)) or any(map(numeric, self.cells[:1000]))

    def coded(self) -> "Column":
        """The same column with its numbers among its cells."""
        if self.numbers is None:
            return self
        rows = self.which < 0
        numbers, inverse = np.unique(self.numbers[rows], return_inverse=True)
        which = self.which.copy()
        which[rows] = inverse + len(self.cells)
        return Column([*self.cells, *numbers.tolist()], which)

    def first_rows(self) -> Ints:
        """The first row of each cell."""
        first = np.full(len(self.cells) + 1, len(self))
        np.minimum.at(first, self.which, np.arange(len(self)))
        return first[:-1]


def paired(first: Column, second: Column) -> Column:
    """A column of the pairs of cells in each row."""
    first, second = first.coded(), second.coded()
    width = len(second.cells)
    keys, which = np.unique(
        first.which.astype(np.int64) * width + second.which, return_inverse=True
    )
    pairs = [(first.cells[key // width], second.cells[key % width]) for key in keys.tolist()]
    return Column(pairs, which.astype(INDEX))


def groups(keys: Ints) -> Iterator[tuple[int, Ints]]:
    """Each key, none of them negative, with its positions in order."""
    if not len(keys):
        return
    if (keys[1:] >= keys[:-1]).all():
        ends = (np.flatnonzero(keys[1:] != keys[:-1]) + 1).tolist()
        for start, end in pairwise([0, *ends, len(keys)]):
            yield int(keys[start]), np.arange(start, end)
        return
    small = keys.astype(np.min_scalar_type(int(keys.max())))  # which numpy sorts in one pass
    order, counts = np.argsort(small, kind="stable"), np.bincount(small)
    present = np.flatnonzero(counts)
    yield from zip(present.tolist(), np.split(order, np.cumsum(counts[present])[:-1]), strict=True)
