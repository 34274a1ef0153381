"""The best set of steps at given times, chosen jointly.

Two biases can pass for one that ends and another fault that follows it, and no change of a single
effect undoes that. So the times are kept, and what happened at them is chosen afresh.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.faults import Shape
from dr_pyomo.history.outliers import ratio
from dr_pyomo.history.pool import Pool
from dr_pyomo.history.scan import Effect, Penalties

_WIDTH, _BRANCHES = 40, 12


class _Set(NamedTuple):
    value: float  # penalties less savings
    chosen: tuple[int, ...]
    axes: Floats  # of the chosen columns, made orthonormal: their products with every column
    scores: Floats
    information: Floats


def best_steps(
    pool: Pool, errors: Floats, starts: list[int], most: int, penalties: Penalties, noise: float
) -> list[Effect]:
    """A beam search for up to `most` constant faults that go on from one of `starts` to the end."""
    count, faults = len(errors), np.flatnonzero(penalties.live)

    def onwards(values: Floats) -> Floats:
        return np.cumsum(np.add.reduceat(values[:, faults], starts)[::-1], axis=0)[::-1]

    @cache
    def crossed(fault: int) -> Floats:
        return onwards(pool.scores(pool.designs[pool.groups, :, faults[fault]]))

    def column(k: int) -> Floats:
        time, fault = divmod(k, len(faults))
        return crossed(fault)[np.maximum(np.arange(len(starts)), time)].ravel()

    prices = noise * penalties.table(faults, Shape.CONSTANT, np.array(starts), count).ravel()
    scores, whole = onwards(pool.scores(errors)).ravel(), onwards(pool.information).ravel()
    signed = np.tile(faults >= len(pool.tags), len(starts))
    best = _Set(0.0, (), np.zeros((0, len(whole))), scores, whole)
    beam = [best]
    for _ in range(most):
        options = {}
        for old in beam:
            possible = (old.information > 1e-7 * whole) & ~(signed & (old.scores < 0))
            values = old.value + prices - ratio(old.scores**2, old.information * possible)
            for k in np.argsort(np.where(possible, values, np.inf))[:_BRANCHES].tolist():
                if possible[k]:
                    options[frozenset((*old.chosen, k))] = values[k], old, k
        ranked = sorted(options.values(), key=lambda option: option[0])[:_WIDTH]
        beam = [_extended(old, k, column(k), value) for value, old, k in ranked]
        best = min([best, *beam], key=lambda each: each.value)
    chosen = list(best.chosen)
    gram = best.axes[:, chosen].T @ best.axes[:, chosen]
    return [
        Effect(
            int(faults[k % len(faults)]),
            Shape.CONSTANT,
            starts[k // len(faults)],
            count,
            size,
            noise,
        )
        for k, size in zip(chosen, np.linalg.solve(gram, scores[chosen]), strict=True)
    ]


def _extended(old: _Set, k: int, column: Floats, value: float) -> _Set:
    length = np.sqrt(old.information[k])
    axis = (column - old.axes[:, k] @ old.axes) / length
    scores, information = old.scores - axis * old.scores[k] / length, old.information - axis**2
    return _Set(value, (*old.chosen, k), np.vstack([old.axes, axis]), scores, information)
