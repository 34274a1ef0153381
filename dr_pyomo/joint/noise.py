"""How much the balances really scatter. It is judged from the differences between periods, which
neither a calibration error nor a lasting fault enters."""

import numpy as np

from dr_pyomo.arrays import Floats, medians, ratio
from dr_pyomo.joint.stacked import Stacked

_FEWEST, _FEWEST_BLOCKS = 9, 12  # differences
_NO_IDEA = 1e9  # the relative sd of a variance from fewer
_MEDIAN = 0.455  # of a squared normal error
_WRONG, _MOST = 2.25, 100.0  # times the plant's variance: the least and most for a meter of its own
_ROUNDS, _CLOSE = 6, 0.2  # of fitting the variances, and a change in their logs that is none
_BLOCK = 4  # periods


def usual_scatter(stack: Stacked, field: Floats) -> float:
    """How many times its present variance the whole plant has, given a field. A figure that could
    be chance is given as 1."""
    scores = stack.scores(field)
    sites, pairs, squares = _scatter(stack, scores)
    if not (judged := pairs >= _FEWEST).any():
        return 1.0
    usual, checks = float(np.median(sites[judged])), stack.system.dof / len(scores)
    if usual > 4 and checks >= 2:  # on a small plant, one wild fault disturbs every test
        whole = (np.diff(scores[:, : len(pairs)] * stack.horizon.sigmas, axis=0) ** 2).sum(
            axis=1
        ) / 2
        rest = np.median((whole - squares.max(axis=1))[squares.any(axis=1)]) / (checks - 1)
        calm = float(np.quantile(sites[judged], 0.2))
        usual = min(usual if calm > usual / 4 else calm, usual if rest > usual / 9 else rest)
    doubt = 8 / np.sqrt(np.median(pairs[judged]) * np.clip(checks, 1, 9))
    return usual if not 1 / (1 + doubt) < usual < 1 + doubt else 1.0


def with_true_sigmas(stack: Stacked, stated: Floats, field: Floats) -> Stacked:
    """With the sigmas of the whole plant, and then of single meters, as large as the scatter shows
    them to be. None is less than stated. The stack is the same if none has to change much."""
    for _ in range(_ROUNDS):
        horizon = stack.horizon
        now = ratio(horizon.sigmas.sum(axis=0), stated.sum(axis=0)).clip(1) ** 2
        usual = max(float(np.min(now, initial=np.inf, where=stated.any(axis=0))), 1.0)
        if not np.isfinite(usual):
            break
        sites, pairs, _ = _scatter(stack, stack.scores(field))
        overall = max(usual * usual_scatter(stack, field), 1.0)
        own, limit = now * sites, np.maximum(1 + 12 / np.sqrt(pairs + 1), _WRONG)
        noisy = (pairs >= _FEWEST) & (own > overall * np.where(now > 1.01 * usual, _WRONG, limit))
        wanted = np.where(noisy, np.minimum(own, _MOST * overall), overall)
        if (np.abs(np.log(wanted / now)) < _CLOSE)[stated.any(axis=0)].all():
            break
        stack = Stacked(horizon.with_sigmas(stated * np.sqrt(wanted)), stack.free)
    return stack


def _scatter(stack: Stacked, scores: Floats) -> tuple[Floats, Floats, Floats]:
    """Per meter, the variance of its test, from so many of these squared differences."""
    horizon, meters = stack.horizon, slice(len(stack.horizon.tags))
    information = (stack.information * horizon.running)[:, meters] * (horizon.runs == 1)
    seen = (information[1:] > 0) & (information[:-1] > 0)
    squares = np.diff(standardised(scores[:, meters], information), axis=0) ** 2 / 2 * seen
    if horizon.joined:  # a gauge's tests in two periods may have a correlation of −1/2
        squares[:, horizon.on_stock] /= 1.5
    return medians(squares, seen) / _MEDIAN, seen.sum(axis=0), squares


def lingering(scores: Floats, information: Floats) -> tuple[float, Floats]:
    """How many times its variance a sum of many periods' tests has: usually, and at each site. That
    is more if a meter's error lingers, so blocks of periods are compared too."""
    count, (single, doubt) = len(scores), _differences(scores, information, 1)
    judged = doubt**2 <= 3 / _FEWEST
    if not judged.any():
        return 1.0, np.ones(len(single))
    factor = np.where(single > 1 + 2 * doubt, single, 1.0)
    for length in {max(2, count // 30), max(2, count // 300)}:
        mean, doubt = _differences(scores, information, length)
        factor = np.maximum(factor, np.where(mean > 1 + 2 * doubt, mean * (1 + doubt), 1.0))
    # Blocks understate an error that outlasts them, so see which autoregression would fit.
    mean, doubt = _differences(scores, information, _BLOCK)
    growth = ratio(mean, single)
    growth = np.maximum(growth, np.median(growth[judged]))  # one site's may be low by chance
    memory = np.interp(growth * (1 + doubt), *_growth_by_memory())
    lasting = single * (1 + memory) / (1 - memory) ** 2
    factor = np.maximum(
        factor, np.where((growth > 1 + 3 * doubt) & (mean > 1 + doubt), lasting, 1.0)
    )
    usual = float(np.median(factor[judged]))
    return usual if usual > 1.2 else 1.0, np.where(judged, factor, usual)


def standardised(scores: Floats, information: Floats) -> Floats:
    return ratio(scores, np.sqrt(information))


def _differences(scores: Floats, information: Floats, length: int) -> tuple[Floats, Floats]:
    """Half the variance of the change in a test from block to block, and its relative sd."""
    edges = np.arange(0, len(scores), length)
    scores, information = (np.add.reduceat(x, edges) for x in (scores, information))
    seen = (information[1:] > 0) & (information[:-1] > 0)
    squares = np.diff(standardised(scores, information), axis=0) ** 2 / 2 * seen
    pairs = np.maximum(seen.sum(axis=0), 1)
    mean = medians(squares, seen) / _MEDIAN
    for _ in range(3):  # the few large ones are where a fault begins
        mean = np.minimum(squares, 8 * mean).sum(axis=0) / pairs
    return mean, np.where(pairs >= _FEWEST_BLOCKS, np.sqrt(3 / pairs), _NO_IDEA)


def _growth_by_memory() -> tuple[Floats, Floats]:
    """That variance for blocks over that for single periods, by a first-order autocorrelation."""
    memory, signs = np.linspace(0, 0.95, 40), np.repeat([1.0, -1.0], _BLOCK)
    lags = np.abs(np.subtract.outer(np.arange(2 * _BLOCK), np.arange(2 * _BLOCK)))
    return signs @ memory[:, None, None] ** lags @ signs / (2 * _BLOCK * (1 - memory)), memory
