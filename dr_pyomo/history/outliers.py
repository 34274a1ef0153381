"""Setting aside the gross errors of single periods, and measuring the noise that is left."""

from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Bools, Floats, Ints
from dr_pyomo.faults import Kind, Prior
from dr_pyomo.history.pool import Pool

_MOST = 30  # gross errors in one period
_MOST_FREE = 8
_BLOCK = 4  # periods
_WILD = 16.0  # times the stated variance
_SPANNED = 1e-8


class Cleaned(NamedTuple):
    """Residuals, with each period's own gross errors left free."""

    residuals: Floats
    scores: Floats
    information: Floats
    costs: Floats  # per period: χ², and the price of each gross error
    freed: list[tuple[Ints, Floats]]  # periods, and a unit vector for each
    upward: Floats  # per fault, in how many periods it was freed and positive
    downward: Floats

    def project(self, columns: Floats) -> Floats:
        """Columns by (effect, period, row), less what the gross errors can stand for."""
        columns = columns.copy()
        for rows, axes in self.freed:
            columns[:, rows] -= (columns[:, rows] * axes).sum(axis=2, keepdims=True) * axes
        return columns

    @property
    def habitual(self) -> Bools:
        """The faults that are often freed, and mostly in one direction."""
        chance = 3 * np.sqrt(self.upward + self.downward)
        return np.abs(self.upward - self.downward) > np.maximum(len(self.costs) / 10, chance)


def clean(pool: Pool, residuals: Floats, prices: Floats) -> Cleaned:
    """In every period at once, free the best fault for as long as it saves more than its price."""
    residuals, information = residuals.copy(), pool.information.copy()
    scores, paid = pool.scores(residuals), np.zeros(len(residuals))
    rows: Ints = np.arange(len(residuals))
    gains = _gains(scores, information, prices)
    freed: list[tuple[Ints, Floats]] = []
    counts = np.zeros((2, len(prices)))
    for _ in range(_MOST):
        best = gains.argmax(axis=1)
        worth = gains[np.arange(len(rows)), best] > 0
        if not worth.any():
            break
        rows, best = rows[worth], best[worth]
        axes = pool.designs[pool.groups[rows], :, best]
        for earlier, vectors in freed:
            own = vectors[np.searchsorted(earlier, rows)]
            axes -= (axes * own).sum(axis=1, keepdims=True) * own
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        freed.append((rows, axes))
        along, overlap = (residuals[rows] * axes).sum(axis=1)[:, None], pool.scores(axes, rows)
        residuals[rows] -= along * axes
        left = information[rows] - overlap**2
        alive = left > _SPANNED * pool.information[rows]
        information[rows], scores[rows] = left * alive, (scores[rows] - along * overlap) * alive
        paid[rows] += prices[best]
        np.add.at(counts, (1 * (along[:, 0] < 0), best), 1)
        gains = _gains(scores[rows], information[rows], prices)
    costs = paid + (residuals**2).sum(axis=1)
    return Cleaned(residuals, scores, information, costs, freed, counts[0], counts[1])


def _gains(scores: Floats, information: Floats, prices: Floats) -> Floats:
    """What costs nothing goes first."""
    gains = ratio(scores**2, information) - prices
    gains[:, prices == 0] = np.where(information[:, prices == 0] > 0, np.inf, 0)
    return gains


def stated_prices(pool: Pool) -> Floats:
    """What each fault must save to count as one period's gross error, if the sigmas are right."""
    penalties = Prior().penalties({Kind.BIAS: len(pool.tags)})
    return np.array([penalties[fault.kind] for fault in pool.faults])


def observed_prices(pool: Pool, residuals: Floats) -> Floats:
    """The same, raised where the usual scatter is well above what the sigmas say.

    A fault whose size jumps about in every period costs nothing instead, so that it is always
    left free and its neighbours can still be judged.
    """
    stated, free = stated_prices(pool), np.zeros(len(pool.faults), bool)
    offsets, scatter = _scatter(leaving_free(pool, residuals, free))
    best = scatter, free.copy()
    for _ in range(min(residuals.shape[1] // 2, _MOST_FREE)):
        if (top := scatter.max()) < _WILD:
            break
        near = np.flatnonzero(scatter > top / 2)
        shares = ratio(offsets[:, near], offsets[:, near].max(axis=1, keepdims=True)).mean(axis=0)
        free[near[np.argmax(shares - 1e-4 * stated[near])]] = True
        offsets, scatter = _scatter(leaving_free(pool, residuals, free))
        if scatter.any() and np.median(scatter[scatter > 0]) < top / 9:  # not just wrong sigmas
            best = scatter, free.copy()
    scatter, free = best
    return np.where(free, 0.0, stated * np.where(scatter > 2, scatter, 1.0))


def leaving_free(pool: Pool, residuals: Floats, free: Bools) -> Cleaned:
    """With some faults free in every period, and no others."""
    return clean(pool, residuals, np.where(free, 0.0, np.inf))


def _scatter(cleaned: Cleaned) -> tuple[Floats, Floats]:
    """Each test's squared distance from the median of its neighbours in time, and their usual size
    as a variance."""
    tests, length = standardised(cleaned.scores, cleaned.information), 9
    blocks = tests[: len(tests) // length * length].reshape(-1, length, tests.shape[1])
    offsets = ((blocks - np.median(blocks, axis=1, keepdims=True)) ** 2).reshape(-1, tests.shape[1])
    return offsets, 2.7 * np.median(offsets, axis=0)


def inflation(cleaned: Cleaned) -> Floats:
    """Per fault, the variance of a sum of its scores over what the sigmas say; at least 1.

    It is judged from differences, which a lasting fault does not enter: between periods, and
    between blocks of them, since a meter's error may linger.
    """
    count = len(cleaned.scores)
    single, _ = _difference_variance(cleaned, 1)
    factor = np.maximum(single, 1.0)
    for length in {max(2, count // 30), max(2, count // 300)}:
        mean, doubt = _difference_variance(cleaned, length)
        factor = np.maximum(factor, np.where(mean > 1 + 2 * doubt, mean * (1 + doubt), 1.0))
    # Blocks understate an error that outlasts them, so see which autoregression would fit.
    mean, doubt = _difference_variance(cleaned, _BLOCK)
    growth = ratio(mean, single)
    if growth.any():  # one fault's figure may be low by chance
        growth = np.maximum(growth, np.median(growth[growth > 0]))
    memory = np.interp(growth * (1 + doubt), *_growth_by_memory())
    lingering = single * (1 + memory) / (1 - memory) ** 2
    return np.maximum(factor, np.where(growth > 1 + 3 * doubt, lingering, 1.0))


def _difference_variance(cleaned: Cleaned, length: int) -> tuple[Floats, Floats]:
    """Half the variance of the change in a test from block to block, and its relative sd."""
    edges = np.arange(0, len(cleaned.scores), length)
    scores, information = (np.add.reduceat(x, edges) for x in (cleaned.scores, cleaned.information))
    seen = (information[1:] > 0) & (information[:-1] > 0)
    squares = np.diff(standardised(scores, information), axis=0) ** 2 / 2 * seen
    pairs = np.maximum(seen.sum(axis=0), 1)
    mean = squares.sum(axis=0) / pairs
    for _ in range(3):  # the few large ones are where a fault begins
        mean = np.minimum(squares, 8 * mean).sum(axis=0) / pairs
    return mean, np.sqrt(3 / pairs)


def _growth_by_memory() -> tuple[Floats, Floats]:
    """That variance for blocks over that for single periods, by a first-order autocorrelation."""
    memory, signs = np.linspace(0, 0.95, 40), np.repeat([1.0, -1.0], _BLOCK)
    lags = np.abs(np.subtract.outer(np.arange(2 * _BLOCK), np.arange(2 * _BLOCK)))
    return signs @ memory[:, None, None] ** lags @ signs / (2 * _BLOCK * (1 - memory)), memory


def standardised(scores: Floats, information: Floats) -> Floats:
    return ratio(scores, np.sqrt(information))


def ratio(top: Floats, bottom: Floats) -> Floats:
    """0 where there is nothing to divide by."""
    return top / np.where(bottom > 0, bottom, np.inf)
