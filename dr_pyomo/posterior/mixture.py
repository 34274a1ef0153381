"""The 95% interval of a mixture of normal distributions."""

import numpy as np
from scipy.special import ndtr, ndtri

from dr_pyomo.arrays import Floats

TAIL = 0.025
Z95 = 1.959963984540054
_MOST_HALVINGS = 30


def mixture_interval(weights: Floats, means: Floats, sds: Floats) -> tuple[Floats, Floats]:
    """`means` and `sds` have a row for each quantity and a column for each of the `weights`."""
    if len(weights) == 1:
        return means[:, 0] - Z95 * sds[:, 0], means[:, 0] + Z95 * sds[:, 0]
    weights = weights / weights.sum()
    low, negated = np.split(
        _lower_end(weights, np.vstack([means, -means]), np.vstack([sds, sds])), 2
    )
    return low, -negated


def _lower_end(weights: Floats, means: Floats, sds: Floats) -> Floats:
    """By bisection, and then along the chord."""
    sds = np.maximum(sds, 1e-12 * np.abs(means).max(axis=1, keepdims=True) + 1e-300)

    def first_to_reach(mass: float) -> Floats:
        """The point at which some one component first has so much mass below it."""
        shares = (mass / np.maximum(weights, 1e-300)).clip(max=1.0)
        return (means + sds * ndtri(shares)).min(axis=1)

    def excess(points: Floats) -> Floats:
        return ndtr((points[:, None] - means) / sds) @ weights - TAIL

    low = np.maximum(first_to_reach(TAIL / len(weights)), (means - Z95 * sds).min(axis=1))
    high = np.minimum(first_to_reach(TAIL), (means - Z95 * sds).max(axis=1))
    # The ends may be many sds apart, where there is a gap between two explanations.
    widest = ((high - low) / sds.min(axis=1)).max(initial=1.0)
    for _ in range(int(np.clip(np.log2(max(widest, 1.0)) + 4, 3, _MOST_HALVINGS))):
        middle = (low + high) / 2
        below = excess(middle) < 0
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    under, over = excess(low), excess(high)
    return low + (high - low) * (-under / np.maximum(over - under, 1e-300)).clip(0, 1)
