"""Maronna and Zamar's τ location and scale, and Conceição's tests that are built on them.

A search needs them for thousands of series, so the loops are compiled, and each works across all
the series at once.
"""

from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.dynamic.jit import LANES, compiled, order, rows_of_lanes

C1, C2 = 4.5, 3.0
CUTOFF = 2.5  # scales from the location, beyond which a residual is an outlier
FEWEST = 8  # readings: fewer have the same sign by chance more than one time in 100
_CONSISTENCY = 0.924715392176  # makes the scale of normal errors their sigma


class Summary(NamedTuple):
    """If most values of a series are equal, its location is that value and its scale is 0."""

    location: float
    scale: float
    reach: float  # of the inliers, from the location
    one_sided: bool  # the same-sign test


class Summariser:
    """For many series of `count` values. Differences below `resolution` show nothing."""

    def __init__(self, count: int, resolution: float = 0.0) -> None:
        self._resolution = float(resolution)
        self._work = rows_of_lanes(count), rows_of_lanes(count), rows_of_lanes(8)

    def __call__(self, columns: Floats) -> Floats:
        """A row for each field of a Summary, and a column for each series."""
        found = np.empty((4, columns.shape[1]))
        _in_blocks(columns, *self._work, self._resolution, found)
        return found


def summary(series: Floats, resolution: float = 0.0) -> Summary:
    found = Summariser(len(series), resolution)(np.array(series, float)[:, None].copy())
    location, scale, reach, one_sided = found.ravel().tolist()
    return Summary(location, scale, reach, bool(one_sided))


@compiled
def _in_blocks(
    columns: Floats, x: Floats, work: Floats, rows: Floats, resolution: float, found: Floats
) -> None:
    for first in range(0, columns.shape[1], LANES):
        width = min(LANES, columns.shape[1] - first)
        for j in range(len(x)):
            source = columns[j, first:]
            for i in range(width):
                x[j, i] = source[i]
        rows[:] = 0.0
        _summarise(x, work, resolution, rows)
        for j in range(len(found)):
            for i in range(width):
                found[j, first + i] = rows[j, i]


@compiled
def _summarise(x: Floats, work: Floats, resolution: float, rows: Floats) -> None:
    count, width = x.shape
    location, scale, reach, one_sided = rows[0], rows[1], rows[2], rows[3]
    middle, spread, inverse, total = rows[4], rows[5], rows[6], rows[7]
    for j in range(count):
        for i in range(width):
            work[j, i] = x[j, i]
    _medians(work, middle)
    for j in range(count):
        for i in range(width):
            work[j, i] = abs(x[j, i] - middle[i])
    _medians(work, spread)
    for i in range(width):
        inverse[i] = 1 / spread[i] if spread[i] > 0 else 0.0
    for j in range(count):
        for i in range(width):
            z = (x[j, i] - middle[i]) * inverse[i]
            weight = max(C1**2 - z * z, 0.0) ** 2
            location[i] += weight * z
            total[i] += weight
    for i in range(width):
        location[i] = middle[i] + spread[i] * location[i] / total[i]
    for j in range(count):
        for i in range(width):
            scale[i] += min(((x[j, i] - location[i]) * inverse[i]) ** 2, C2**2)
    for i in range(width):
        scale[i] = spread[i] * np.sqrt(scale[i] / (count * _CONSISTENCY))
        reach[i] = max(CUTOFF * scale[i], resolution)
        one_sided[i] = (count >= FEWEST) & (abs(location[i]) > resolution)
    for j in range(count):
        for i in range(width):
            one_sided[i] *= (abs(x[j, i] - location[i]) > reach[i]) | (x[j, i] * location[i] > 0)


@compiled
def _medians(x: Floats, medians: Floats) -> None:
    """Sorts each column by Batcher's merge exchange, whose comparisons are the same for all."""
    count, width = x.shape
    top = 1
    while 2 * top < count:
        top *= 2
    p = top
    while p:
        q, r, d = top, 0, p
        while d:
            for j in range(count - d):
                if j & p == r:
                    order(x, j, j + d, 0)
            q, r, d = q // 2, p, q - p
        p //= 2
    for i in range(width):
        medians[i] = (x[(count - 1) // 2, i] + x[count // 2, i]) / 2
