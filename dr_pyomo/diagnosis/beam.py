"""The best subset of a few hundred candidate faults, by beam search.

Greedy selection fails when two faults together mimic a third. The beam keeps the best partial
sets of each size and extends them all at once; on a small plant that is every set worth having.
"""

from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Bools, Floats, Ints
from dr_pyomo.diagnosis.signatures import SPANNED

_WORK = 6000  # partial sets × candidates, per size
_PATIENCE = 2  # sizes without an improvement
SLACK = 3.0  # sds by which a bias's estimate may take its variable past a bound


class Pool(NamedTuple):
    """Candidates as pairs of positions in `gram`, each with a penalty and limits on its size.
    `scale` is each atom's diagonal entry before any fault was fitted."""

    gram: Floats
    scores: Floats
    scale: Floats
    first: Ints
    second: Ints
    penalties: Floats
    low: Floats
    high: Floats


def fits_limits(size: Floats, variance: Floats, low: Floats, high: Floats) -> Bools:
    """A loss must be positive. A bias is given some room, which the bounded fit then takes up."""
    room = np.where(low == 0, 0.0, SLACK * np.sqrt(np.abs(variance)))
    return (size >= low - room) & (size <= high + room)


def best_subset(pool: Pool, chi2: float) -> tuple[list[int], float]:
    """The candidates that minimise χ² plus penalties, and that minimum."""
    gram, first, second = pool.gram, pool.first, pool.second
    best, least, count = np.zeros(0, np.intp), chi2, len(first)
    if not count:
        return [], chi2
    width, cheapest = int(np.clip(_WORK // count, 16, 500)), pool.penalties.min()
    floor = SPANNED * (pool.scale[first] + pool.scale[second])
    # One row per partial set: its members, their orthonormal columns, and what it leaves.
    members, basis = np.zeros((1, 0), np.intp), np.zeros((1, 0, len(gram)))
    values, paid, scores = np.array([chi2]), np.zeros(1), pool.scores[None]
    diagonal = (gram[first, first] + gram[second, second] - 2 * gram[first, second])[None]
    waited = 0
    while waited < _PATIENCE and paid.min() + cheapest < least:
        own = np.where(diagonal > floor, diagonal, np.nan)
        sizes = (scores[:, first] - scores[:, second]) / own
        extended = values[:, None] + pool.penalties - sizes**2 * own
        extended[~(paid[:, None] + pool.penalties < least)] = np.nan
        flat = extended.ravel()
        top = (
            np.argpartition(flat, 4 * width)[: 4 * width]
            if len(flat) > 4 * width + 1
            else np.arange(len(flat))
        )
        parent, new = np.divmod(top[~np.isnan(flat[top])], count)
        if not len(new):
            break
        # Sets of one value are one set in another order, or equivalent: keep one that can hold.
        size, variance = sizes[parent, new], 1 / own[parent, new]
        key = extended[parent, new] + 1e-3 * ~fits_limits(
            size, variance, pool.low[new], pool.high[new]
        )
        order = np.argsort(key, kind="stable")
        distinct = np.append(True, np.diff(key[order]) > 1e-7 + 1e-12 * chi2)
        keep = order[distinct][:width]
        parent, new, size, root = parent[keep], new[keep], size[keep], variance[keep] ** -0.5

        rows, a, b = np.arange(len(new)), first[new], second[new]
        basis = basis[parent]
        overlap = basis[rows, :, a] - basis[rows, :, b]
        column = (gram[a] - gram[b] - (overlap[:, None] @ basis)[:, 0]) / root[:, None]
        basis = np.concatenate([basis, column[:, None]], axis=1)
        members = np.column_stack([members[parent], new])
        values, paid = extended[parent, new], paid[parent] + pool.penalties[new]
        scores = scores[parent] - column * (size * root)[:, None]
        diagonal = diagonal[parent] - (column[:, first] - column[:, second]) ** 2

        waited += 1
        for row in np.flatnonzero(values < least - 1e-6):
            if _can_hold(pool, members[row], basis[row]):
                best, least, waited = members[row], float(values[row]), 0
                break
        if values[0] < least:  # still gaining, though not yet by a set that can hold
            waited = 0
    return best.tolist(), least


def _can_hold(pool: Pool, members: Ints, basis: Floats) -> bool:
    first, second = pool.first[members], pool.second[members]
    inverse = np.linalg.inv(np.triu(basis[:, first] - basis[:, second]))
    covariance = inverse @ inverse.T
    sizes = covariance @ (pool.scores[first] - pool.scores[second])
    return bool(
        fits_limits(sizes, covariance.diagonal(), pool.low[members], pool.high[members]).all()
    )
