"""Robust fits of a window's readings to a plant that has been linearised along a trajectory."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.faults import Fault, bias

OUTLIER = 3.0  # sigmas, beyond which a reading is more likely an outlier than not
_ODDS = np.exp(-(OUTLIER**2) / 2)
_RIDGE, _RELATIVE_RIDGE = 1e-9, 1e-11  # these fix what the readings leave open, and no more


class Loss(NamedTuple):
    """A loss on residuals in sigmas. The cost is r² near 0, so its sum is on the scale of χ²."""

    cost: Callable[[Floats], Floats]
    weight: Callable[[Floats], Floats]


def _bell(r: Floats) -> Floats:
    return np.exp(-np.minimum(r * r, 1000) / 2)


# −2 log likelihood, where a reading is either normal or an outlier that could be anywhere.
MIXTURE = Loss(
    lambda r: -2 * np.log((_bell(r) + _ODDS) / (1 + _ODDS)),
    lambda r: _bell(r) / (_bell(r) + _ODDS),
)
# This has one minimum, from which the mixture's is sought.
CONVEX = Loss(lambda r: 2 * np.hypot(1, r) - 2, lambda r: 1 / np.hypot(1, r))


class Linear(NamedTuple):
    """The plant linearised along a trajectory, with a row for each adjustable reading.

    A step d of the unknowns leaves the residuals `residuals − slopes @ d`, in sigmas.
    """

    slopes: Floats
    residuals: Floats
    samples: Ints  # the sample of each reading
    meters: Ints  # its meter, as a position in `tags`
    per_unit: Floats  # what a bias of its meter's usual sigma adds to each residual
    length: int  # of the window
    tags: Sequence[str]

    def bias(self, meter: int, first: int = 0, end: int | None = None) -> Fault:
        """A bias on the samples from `first` up to but not including `end`; by default, on all."""
        return bias(self.tags[meter], range(first, self.length if end is None else end))

    def extents(self, biases: Sequence[Fault]) -> Ints:
        """A row for each bias: its meter, its first sample, and the sample after its last."""
        rows = [(self.tags.index(b.where[0]), b.span.start, b.span.stop) for b in biases]
        return np.array(rows, np.intp).reshape(-1, 3)

    def columns(self, biases: Sequence[Fault]) -> Floats:
        """What one usual sigma of each bias adds to the residuals."""
        meter, first, end = self.extents(biases).T
        samples = self.samples[:, None]
        inside = (self.meters[:, None] == meter) & (first <= samples) & (samples < end)
        return inside * self.per_unit[:, None]

    def design(self, biases: Sequence[Fault]) -> Floats:
        """The columns of the unknowns, and then of the biases."""
        return np.hstack([self.slopes, self.columns(biases)])


class Normal:
    """The normal equations of a weighted least squares, factorised."""

    def __init__(self, design: Floats, weights: Floats, ridge: float = 1.0, damping: float = 0.0):
        self._roots = np.sqrt(weights)
        self._scaled = design.T * self._roots
        matrix = self._scaled @ self._scaled.T
        diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
        diagonal += ridge * (_RELATIVE_RIDGE * diagonal + _RIDGE) + damping
        self._factor = lapack.dpotrf(matrix, lower=True, overwrite_a=True)[0]

    def solve(self, sides: Floats) -> Floats:
        return lapack.dpotrs(self._factor, sides, lower=True)[0]

    def fit(self, targets: Floats) -> Floats:
        return self.solve(self._scaled @ (targets.T * self._roots).T)

    def halved(self, sides: Floats) -> Floats:
        """Columns whose inner products are the covariances of those of `sides`."""
        return lapack.dtrtrs(self._factor, sides, lower=True)[0] if sides.size else sides

    def variances(self, gradients: Floats) -> Floats:
        """Of the function of the unknowns that each row gives."""
        return (self.halved(gradients.T) ** 2).sum(axis=0)


def reweighted(
    design: Floats, targets: Floats, loss: Loss, start: Floats | None = None
) -> tuple[Floats, Floats]:
    """The step to a minimum of the loss, and the residuals there."""
    step = np.zeros(design.shape[1]) if start is None else start
    left = targets - design @ step
    for _ in range(30):
        step = step + Normal(design, loss.weight(left)).fit(left)
        before, left = left, targets - design @ step
        if np.abs(left - before).max(initial=0) < 0.02:
            break
    return step, left


def robust(design: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """The same for the mixture's loss, started from the minimum of the convex one."""
    return reweighted(design, targets, MIXTURE, reweighted(design, targets, CONVEX)[0])


def sds(design: Floats, weights: Floats, gradients: Floats) -> Floats:
    """The sd of each function of the unknowns whose gradient is a row of `gradients`.

    It is NaN if the readings do not determine it, so that its variance depends on the ridge.
    """
    usable = np.asarray(np.isfinite(gradients).all(axis=1))
    gradients = np.where(usable[:, None], gradients, 0.0)
    slight, firm = (Normal(design, weights, ridge).variances(gradients) for ridge in (1, 10))
    return np.where(usable & (slight <= 1.5 * firm), np.sqrt(slight), np.nan)
