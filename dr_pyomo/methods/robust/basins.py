"""A search for the other local minima of a redescending loss, on linearised balances.

Each local minimum corresponds roughly to a set of meters that are treated as outliers. Each start
gives one such set almost no weight, and iteratively reweighted least squares then runs from all the
starts at once. It works in the reduced space: the whitened adjustments that satisfy the balances
are written as `origin + basis @ step`. Bounds are ignored.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, combinations

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.linear.system import System
from dr_pyomo.models.estimator import Estimator
from dr_pyomo.problem.period import Period

MOST_METERS = 80  # the search uses dense matrices with a row and a column for each meter
_STARTS = 200
_GRID = np.append(0, np.geomspace(1e-2, 1e9, 1200))  # residuals at which weights are tabulated


def basins(
    system: System, period: Period, errors: Floats, estimator: Estimator
) -> Iterator[tuple[float, Floats]]:
    """Yield (loss, adjustments in sigmas) for the minima found, lowest loss first.

    `errors` are any adjustments, in sigmas, that satisfy the balances.
    """
    adjustable, whitener = period.adjustable, period.correlation(-0.5)
    whiten = np.eye(len(errors)) if whitener is None else whitener.dense()
    constraints = system.B if system.is_dense else system.B.toarray()
    projector = system.correlate(constraints.T @ system.solve_saddle(constraints)[0])
    null_projector = whiten @ (np.eye(len(errors)) - projector)
    axes = np.linalg.svd(null_projector[np.ix_(adjustable, adjustable)])[0]
    basis = axes[:, : len(adjustable) - system.dof]
    origin = (whiten @ errors)[adjustable]
    weights = _starting_weights(len(adjustable), system.dof)
    for round_ in range(40):
        normal = basis.T * weights[:, None, :] @ basis
        steps = np.linalg.solve(normal, -(weights * origin @ basis)[..., None])[..., 0]
        residuals = origin + steps @ basis.T
        if round_ % 8 == 7:  # many starts have converged to the same point: keep one of each
            residuals = residuals[np.unique(residuals.round(1), axis=0, return_index=True)[1]]
        weights = np.interp(np.abs(residuals), _GRID, _weight_table(estimator))
    losses = estimator.rho(residuals).sum(axis=1)
    for k in np.argsort(losses):
        whitened = np.zeros(len(errors))
        whitened[adjustable] = residuals[k]
        yield float(losses[k]), np.asarray(np.linalg.solve(whiten, whitened), float)


@lru_cache(maxsize=32)
def _weight_table(estimator: Estimator) -> Floats:
    """Return the estimator's weights on `_GRID`, scaled to at most 1 and kept positive."""
    weights = estimator.weight(_GRID)
    return np.maximum(weights / weights.max(), 1e-10)


@lru_cache(maxsize=32)
def _starting_weights(count: int, dof: int) -> Floats:
    """Return the first weights: a row per start, near 0 for its outliers and 1 for other meters.

    The starts are all sets of up to `dof` meters if those are few. Otherwise they are each single
    meter and a random sample of the sets.
    """
    if sum(math.comb(count, size) for size in range(dof + 1)) <= 2 * _STARTS:
        sets = list(chain.from_iterable(combinations(range(count), k) for k in range(dof + 1)))
    else:
        rng = np.random.default_rng(0)
        sizes = rng.integers(1, dof + 1, _STARTS)
        sets = [(k,) for k in range(count)] + [tuple(rng.permutation(count)[:k]) for k in sizes]
    weights = np.ones((len(sets), count))
    for row, outliers in zip(weights, sets, strict=True):
        row[list(outliers)] = 1e-8
    return weights
