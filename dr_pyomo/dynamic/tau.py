"""Maronna and Zamar's τ location and scale, and Conceição's tests that are built on them.

The τ location and scale are robust counterparts of the mean and the standard deviation. A value
more than `CUTOFF` scales from the location is an outlier. The same-sign test takes a series of
residuals as biased if all its other values have the same sign.

A population search needs these for thousands of series, so the loops are compiled, and each works
on a block of series at once.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.dynamic.jit import LANES, aligned_rows, compiled

C1, C2 = 4.5, 3.0  # the tuning constants of the location and of the scale
CUTOFF = 2.5
# The same-sign test needs this many readings. Fewer share a sign by chance over 1 time in 100.
FEWEST = 8
_CONSISTENCY = 0.924715392176  # makes the scale of normal errors equal to their sigma


class Summary(NamedTuple):
    """If most values of a series are equal, its location is that value and its scale is 0."""

    location: float
    scale: float
    reach: float  # a value further than this from the location is an outlier
    one_sided: bool  # whether the same-sign test finds a bias


class Summariser:
    """Summarises many series of `count` values each, and reuses its memory between calls.

    A deviation smaller than `resolution` is never taken for an outlier or a bias.
    """

    def __init__(self, count: int, resolution: float = 0.0) -> None:
        self._resolution = float(resolution)
        self._network = _median_network(count)
        self._work = aligned_rows(count), aligned_rows(count + 2), aligned_rows(8)

    def __call__(self, columns: Floats) -> Floats:
        """Given a column for each series, return a row for each field of a Summary."""
        summaries = np.empty((4, columns.shape[1]))
        _summarise_all(columns, self._network, *self._work, self._resolution, summaries)
        return summaries


def summary(series: Floats, resolution: float = 0.0) -> Summary:
    fields = Summariser(len(series), resolution)(np.array(series, float)[:, None].copy())
    location, scale, reach, one_sided = fields.ravel().tolist()
    return Summary(location, scale, reach, bool(one_sided))


def _merge_exchange(count: int) -> Iterator[tuple[int, int]]:
    """The pairs of positions that, put in order one after another, sort any `count` values.

    This is Batcher's merge exchange. Its comparisons do not depend on the values, so all the
    series of a block can be sorted together.
    """
    top = 1
    while 2 * top < count:
        top *= 2
    p = top
    while p:
        q, r, distance = top, 0, p
        while distance:
            yield from ((j, j + distance) for j in range(count - distance) if j & p == r)
            q, r, distance = q // 2, p, q - p
        p //= 2


class _MedianNetwork(NamedTuple):
    comparisons: Any  # a row each: the two rows compared, and the rows for their min and max
    middle: tuple[int, int]  # the rows that end up with the two middle values


@lru_cache(maxsize=64)
def _median_network(count: int) -> _MedianNetwork:
    """The comparisons that sort `count` rows, with the help of two spare rows after them.

    Each comparison writes to the spare rows, and the rows that it read become the spare ones.
    Writing in place would be compiled to conditional stores, which are slow on some processors.
    """
    row_of, spare = list(range(count)), (count, count + 1)
    comparisons = []
    for low, high in _merge_exchange(count):
        compared = row_of[low], row_of[high]
        comparisons.append((*compared, *spare))
        (row_of[low], row_of[high]), spare = spare, compared
    middle = (row_of[(count - 1) // 2], row_of[count // 2]) if count else spare
    return _MedianNetwork(np.array(comparisons, np.uint32).reshape(-1, 4), middle)


@compiled
def _summarise_all(
    columns: Floats,
    network: _MedianNetwork,
    block: Floats,
    work: Floats,
    statistics: Floats,
    resolution: float,
    summaries: Floats,
) -> None:
    """Fill `summaries`, taking `LANES` of the columns at a time."""
    for first in range(0, columns.shape[1], LANES):
        width = min(LANES, columns.shape[1] - first)
        for j in range(len(block)):
            source = columns[j, first:]
            for i in range(width):
                block[j, i] = source[i]
        statistics[:] = 0.0
        _summarise_block(block, network, work, resolution, statistics)
        for j in range(len(summaries)):
            for i in range(width):
                summaries[j, first + i] = statistics[j, i]


@compiled
def _summarise_block(
    x: Floats, network: _MedianNetwork, work: Floats, resolution: float, statistics: Floats
) -> None:
    """Write the fields of each column's Summary to the first four rows of `statistics`.

    Its other four rows hold intermediate results, and all must be zero at the start. `mad` is the
    median absolute deviation from the median.
    """
    count, width = x.shape
    location, scale, reach, one_sided = statistics[0], statistics[1], statistics[2], statistics[3]
    median, mad, inverse_mad, weights = statistics[4], statistics[5], statistics[6], statistics[7]
    for j in range(count):
        for i in range(width):
            work[j, i] = x[j, i]
    _medians(work, network, median)
    for j in range(count):
        for i in range(width):
            work[j, i] = abs(x[j, i] - median[i])
    _medians(work, network, mad)
    for i in range(width):
        inverse_mad[i] = 1 / mad[i] if mad[i] > 0 else 0.0
    for j in range(count):
        for i in range(width):
            z = (x[j, i] - median[i]) * inverse_mad[i]
            weight = max(C1**2 - z * z, 0.0) ** 2
            location[i] += weight * z
            weights[i] += weight
    for i in range(width):
        location[i] = median[i] + mad[i] * location[i] / weights[i]
    for j in range(count):
        for i in range(width):
            scale[i] += min(((x[j, i] - location[i]) * inverse_mad[i]) ** 2, C2**2)
    for i in range(width):
        scale[i] = mad[i] * np.sqrt(scale[i] / (count * _CONSISTENCY))
        reach[i] = max(CUTOFF * scale[i], resolution)
        one_sided[i] = (count >= FEWEST) & (abs(location[i]) > resolution)
    for j in range(count):
        for i in range(width):
            one_sided[i] *= (abs(x[j, i] - location[i]) > reach[i]) | (x[j, i] * location[i] > 0)


@compiled
def _medians(x: Floats, network: _MedianNetwork, medians: Floats) -> None:
    """Write the median of each column to `medians`. This overwrites `x`."""
    rows = network.comparisons
    for k in range(len(rows)):
        first, second, low, high = rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3]
        for i in range(LANES):
            a, b = x[first, i], x[second, i]
            x[low, i] = a if a < b else b
            x[high, i] = a if a > b else b
    for i in range(LANES):
        medians[i] = (x[network.middle[0], i] + x[network.middle[1], i]) / 2
