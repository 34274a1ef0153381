"""Maronna and Zamar's τ location and scale, and Conceição's tests that are built on them."""

from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Bools, Floats

C1, C2 = 4.5, 3.0
CUTOFF = 2.5  # scales from the location, beyond which a residual is an outlier
FEWEST = 8  # readings: fewer have the same sign by chance more than one time in 100
_CONSISTENCY = 0.924715392176  # makes the scale of normal errors their sigma


class Summary(NamedTuple):
    location: Floats
    scale: Floats
    inliers: Bools
    one_sided: Bools  # the same-sign test


def tau(x: Floats) -> tuple[Floats, Floats]:
    """(location, scale) along the last axis. If most values are equal, that value and 0."""
    middle = _median(x)
    centred = x - middle
    spread = _median(np.abs(centred))
    centred *= 1 / np.where(spread > 0, spread, np.inf)
    weights = np.maximum(C1**2 - np.square(centred), 0.0)
    weights *= weights
    shift = (np.vecdot(weights, centred) / weights.sum(axis=-1))[..., None]
    centred -= shift
    np.clip(centred, -C2, C2, out=centred)
    scale = np.sqrt(np.vecdot(centred, centred) / (x.shape[-1] * _CONSISTENCY))
    return (middle + shift * spread)[..., 0], spread[..., 0] * scale


def summary(residuals: Floats, resolution: Floats | float) -> Summary:
    """Along the last axis. Differences below `resolution` are rounding, and show nothing."""
    location, scale = tau(residuals)
    reach = np.maximum(CUTOFF * scale, resolution)
    inliers = np.abs(residuals - location[..., None]) <= reach[..., None]
    opposed = (residuals * np.sign(location)[..., None] <= 0) & inliers
    one_sided = ~opposed.any(axis=-1) & (np.abs(location) > resolution)
    return Summary(location, scale, inliers, one_sided & (residuals.shape[-1] >= FEWEST))


def _median(x: Floats) -> Floats:
    """numpy sorts short rows several times faster than it takes their medians."""
    ordered, count = np.sort(x, axis=-1), x.shape[-1]
    return (ordered[..., (count - 1) // 2, None] + ordered[..., count // 2, None]) / 2
