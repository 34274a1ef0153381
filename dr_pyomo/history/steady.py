"""Which periods the plant was steady in."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtri, fdtri

from dr_pyomo.arrays import Bools, Floats

_SPIKE = 4.0  # sds
_UNDERSTATED = 1.3  # times the sigma, beyond which the noise rests on its estimate alone
_EFFICIENCY = 0.3  # that estimate's degrees of freedom per sample


def steady_periods(readings: Floats, sigmas: Floats, window: int, alpha: float) -> Bools:
    """Per period, whether no meter, one per column, has a trend or excess scatter around it.

    A steady plant fails in about `alpha` of its periods. A period with too few readings around it
    is not steady.
    """
    count, meters = readings.shape
    window = min(window, count)
    moving, judged = np.zeros((2, count - window + 1), bool)
    chance = alpha / 2 / max(meters, 1)
    for series, sigma in zip(readings.T, sigmas.T, strict=True):
        if (read := np.flatnonzero(np.isfinite(series))).size < 3:
            continue
        noise, level = np.full(count, np.inf), np.zeros(count)
        estimate = _noise(series[read])
        noise[read] = np.maximum(sigma[read], estimate)
        estimated = estimate > _UNDERSTATED * np.median(sigma[read])
        limits = _limits(window, chance, len(read) if estimated else None)
        level[read] = _without_spikes(series[read], noise[read])
        weights, values = (sliding_window_view(each, window) for each in (noise**-2, level))
        enough = (sizes := np.count_nonzero(weights, axis=1)) >= 3
        weights, values = weights[enough], values[enough]
        values, times = (
            _centred(each, weights) for each in (values, np.arange(window, dtype=float))
        )
        trend = (weights * values * times).sum(axis=1) ** 2 / (weights * times**2).sum(axis=1)
        scatter = (weights * values**2).sum(axis=1)
        moving[enough] |= (trend > limits[1]) | (scatter > limits[sizes[enough] - 1])
        judged |= enough
    return (judged & ~moving)[np.clip(np.arange(count) - window // 2, 0, count - window)]


def _limits(window: int, chance: float, samples: int | None) -> Floats:
    """Of χ², by degrees of freedom; wider if the noise was estimated, from so many samples."""
    dofs = np.maximum(np.arange(window), 1)
    if samples is None:
        return chdtri(dofs, chance)
    return dofs * fdtri(dofs, max(_EFFICIENCY * samples, 3.0), 1 - chance)


def _noise(series: Floats) -> float:
    """From second differences, which neither a level nor a ramp enters."""
    usual = 1.4826 * np.median(np.abs(np.diff(series, 2))) / np.sqrt(6)
    return float(max(usual, 1e-9 * np.abs(series).max(), 1e-100))


def _without_spikes(series: Floats, noise: Floats) -> Floats:
    """A lone wild reading is a gross error, not a change of the process."""
    middle = np.median(sliding_window_view(np.pad(series, 1, mode="edge"), 3), axis=1)
    return np.where(np.abs(series - middle) > _SPIKE * noise, middle, series)


def _centred(values: Floats, weights: Floats) -> Floats:
    return values - ((weights * values).sum(axis=1) / weights.sum(axis=1))[:, None]
