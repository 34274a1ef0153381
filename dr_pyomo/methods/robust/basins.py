"""Other basins of a redescending loss, found by reweighted least squares from many starts at once.

A local optimum is, roughly, a choice of meters to disbelieve. Each start makes such a choice.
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

MOST_METERS = 80  # the work is dense in them
_STARTS = 200
_GRID = np.append(0, np.geomspace(1e-2, 1e9, 1200))


def basins(
    system: System, period: Period, errors: Floats, estimator: Estimator
) -> Iterator[tuple[float, Floats]]:
    """(loss, adjustments in sigmas), best first. `errors` are any adjustments that balance."""
    live, whitener = period.adjustable, period.correlation(-0.5)
    whiten = np.eye(len(errors)) if whitener is None else whitener.dense()
    constraints = system.B if system.small else system.B.toarray()
    fixed = system.correlate(constraints.T @ system.project(constraints)[0])
    movable = whiten @ (np.eye(len(errors)) - fixed)
    axes = np.linalg.svd(movable[np.ix_(live, live)])[0]
    basis = axes[:, : len(live) - system.dof]
    origin = (whiten @ errors)[live]
    weights = _distrust(len(live), system.dof)
    for round_ in range(40):
        normal = basis.T * weights[:, None, :] @ basis
        steps = np.linalg.solve(normal, -(weights * origin @ basis)[..., None])[..., 0]
        residuals = origin + steps @ basis.T
        if round_ % 8 == 7:  # most starts have met by now
            residuals = residuals[np.unique(residuals.round(1), axis=0, return_index=True)[1]]
        weights = np.interp(np.abs(residuals), _GRID, _weights(estimator))
    losses = estimator.rho(residuals).sum(axis=1)
    for k in np.argsort(losses):
        white = np.zeros(len(errors))
        white[live] = residuals[k]
        yield float(losses[k]), np.asarray(np.linalg.solve(whiten, white), float)


@lru_cache(maxsize=32)
def _weights(estimator: Estimator) -> Floats:
    weights = estimator.weight(_GRID)
    return np.maximum(weights / weights.max(), 1e-10)


@lru_cache(maxsize=32)
def _distrust(count: int, dof: int) -> Floats:
    """Starting weights: every set of up to `dof` meters if those are few, else a sample."""
    if sum(math.comb(count, size) for size in range(dof + 1)) <= 2 * _STARTS:
        sets = list(chain.from_iterable(combinations(range(count), k) for k in range(dof + 1)))
    else:
        rng = np.random.default_rng(0)
        sizes = rng.integers(1, dof + 1, _STARTS)
        sets = [(k,) for k in range(count)] + [tuple(rng.permutation(count)[:k]) for k in sizes]
    weights = np.ones((len(sets), count))
    for row, distrusted in zip(weights, sets, strict=True):
        row[list(distrusted)] = 1e-8
    return weights
