"""A long text as columns, piece by piece, without a Python object for each of its cells."""

import io
import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import compress, islice, repeat
from typing import Any

import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.files.grids import Rest, occurrences
from dr_pyomo.files.numbers import plain_numbers
from dr_pyomo.files.readings.cells import INDEX, Column

Texts = np.ndarray[Any, np.dtype[np.bytes_]]  # UTF-8, padded to a multiple of 8 bytes
Part = Column | Texts
_WIDEST = 256  # bytes in a cell
_MOST_THREADS = 4
_MIX = np.uint64(0x9E3779B97F4A7C15)


def split_pieces(
    rest: Rest, delimiter: str, decimal: str, sizes: list[int]
) -> Iterator[tuple[bytes, range, list[Part]]]:
    """Each piece, its lines and, if every line is a whole row that is not empty, its columns.

    `sizes` has the bytes to allow each column of text at first, and 0 for one of numbers.
    """
    pieces, threads = rest.pieces(), min(os.cpu_count() or 1, _MOST_THREADS)
    with ThreadPoolExecutor(threads) as pool:  # pandas lets other threads run while it splits
        ahead: deque[tuple[bytes, range, Future[list[Part]]]] = deque()
        while True:
            for data, lines in islice(pieces, threads + 1 - len(ahead)):
                future = pool.submit(_regular, data, len(lines), delimiter, decimal, sizes)
                ahead.append((data, lines, future))
            if not ahead:
                return
            data, lines, future = ahead.popleft()
            if parts := future.result():
                sizes = [0 if isinstance(part, Column) else part.itemsize for part in parts]
            yield data, lines, parts


def _regular(
    data: bytes, height: int, delimiter: str, decimal: str, sizes: list[int]
) -> list[Part]:
    import pandas as pd

    surplus = occurrences(data, delimiter) - height * (len(sizes) - 1)
    if surplus < 0 or (surplus and b'"' not in data) or max(sizes) > _WIDEST:
        return []
    try:
        frame = pd.read_csv(
            io.BytesIO(data),
            sep=delimiter,
            header=None,
            dtype={k: f"S{size}" for k, size in enumerate(sizes) if size},
            decimal=decimal,
            keep_default_na=False,
            na_values={k: [""] for k, size in enumerate(sizes) if not size},
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        )
    except ValueError:
        return []
    if frame.shape != (height, len(sizes)):
        return []
    parts, empty = list[Part](), np.ones(height, bool)
    for k, series in frame.items():
        if sizes[k]:
            texts = np.ascontiguousarray(series.to_numpy(), f"S{sizes[k]}")
            if _letters(texts)[:, -1].any():  # a cell may have been cut short
                wider = [*sizes[:k], 2 * sizes[k], *sizes[k + 1 :]]
                return _regular(data, height, delimiter, decimal, wider)
            parts.append(texts)
            empty &= _letters(texts)[:, 0] == 0
        else:
            parts.append(_numbers(series, decimal))
            empty &= series.isna().to_numpy()
    return [] if empty.any() else parts


def size_for(cells: list[str]) -> int:
    return 8 * (max((len(cell.encode()) for cell in cells), default=0) // 8 + 1)


def wordy_cells(part: Part) -> list[str]:
    """The distinct cells that are not blank and do not begin with a digit."""
    if isinstance(part, Column):
        return part.cells
    first = _letters(part)[:, 0]
    return _distinct([part[(first > 0) & ((first < ord("0")) | (first > ord("9")))]])[0]


def is_blank(part: Part) -> bool:
    return not (part.sample if isinstance(part, Column) else _letters(part)[:, 0].any())


def _letters(texts: Texts) -> Any:
    return texts.view(np.uint8).reshape(len(texts), texts.itemsize)


def _numbers(series: Any, decimal: str) -> Column:
    """pandas gives text for a whole column if one cell is no number."""
    if series.dtype.kind in "fiu":
        return Column.of(series.to_numpy(float))
    cells = series.fillna("").astype(str).tolist()
    numbers = plain_numbers(cells, decimal)
    odd = np.flatnonzero(~np.isfinite(numbers))
    words, which = Column.of([cells[k] for k in odd.tolist()]), np.full(len(cells), -1, INDEX)
    which[odd], numbers[odd] = words.which, np.nan
    return Column(words.cells, which, numbers)


def _distinct(parts: list[Texts]) -> tuple[list[str], Ints]:
    """The distinct texts in order of appearance, and which of them each is.

    The parts are never joined: each fits in the processor's cache, and the whole does not.
    """
    import pandas as pd

    if not (parts := [part for part in parts if len(part)]):
        return [], np.zeros(0, INDEX)
    widest = f"S{max(part.itemsize for part in parts)}"
    parts = [part.astype(widest, copy=False) for part in parts]
    starts = np.cumsum([0, *map(len, parts)])
    spans, keys = list(map(slice, starts, starts[1:])), np.zeros(starts[-1], np.uint64)
    for part, span in zip(parts, spans, strict=True):
        own = keys[span]
        for column in _words(part).T:
            own *= _MIX
            own ^= own >> np.uint64(29)
            own += column
    which = pd.factorize(keys)[0].astype(INDEX)
    found, same = np.zeros(which.max() + 1, widest), True
    for part, span in zip(parts, spans, strict=True):
        found[which[span]] = part
    for part, span in zip(parts, spans, strict=True):
        same = same and np.array_equal(_words(found.take(which[span])), _words(part))
    if not same:  # one key, two texts
        found, which = np.unique(np.concatenate(parts), return_inverse=True)
    return b"\0".join(found.tolist()).decode().split("\0"), which


def _words(texts: Texts) -> Any:
    return texts.view(np.uint64).reshape(len(texts), -1)


class Stack:
    """The parts of one column, set end to end as they come."""

    def __init__(self) -> None:
        self._index: dict[str, int] = {}
        self._parts: list[tuple[Any, Floats | None]] = []  # texts, or codes and numbers

    def add(self, part: Part) -> None:
        if not isinstance(part, Column):
            self._parts.append((part, None))
            return
        codes = [self._index.setdefault(cell, len(self._index)) for cell in part.cells]
        which = np.array([*codes, -1], INDEX)[part.which] if codes else part.which
        self._parts.append((which, part.numbers))

    def whole(self) -> Column:
        """The stack is empty afterwards, to spare memory."""
        parts, self._parts, cells = self._parts, [], list(self._index)
        ends = np.cumsum([len(part) for part, _ in parts]).tolist()
        which, raw = np.empty(ends[-1], INDEX), np.zeros(ends[-1], bool)
        numbers = np.full(ends[-1], np.nan) if any(n is not None for _, n in parts) else None
        for (part, values), end in zip(parts, ends, strict=True):
            rows = slice(end - len(part), end)
            if part.dtype.kind == "S":
                raw[rows] = True
            else:
                which[rows] = part
            if numbers is not None and values is not None:
                numbers[rows] = values
        if texts := [part for part, _ in parts if part.dtype.kind == "S"]:
            others, codes = _distinct(texts)
            del parts, texts
            known = np.fromiter(map(self._index.get, others, repeat(-1)), INDEX, len(others))
            new = known < 0
            known[new] = len(cells) + np.arange(new.sum())
            which[raw] = known[codes]
            cells += compress(others, new.tolist())
        return Column(cells, which, numbers)
