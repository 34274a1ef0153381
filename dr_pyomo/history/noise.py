"""How much the balances really scatter. It is judged from the differences between periods, which
neither a calibration error nor a lasting fault enters."""

from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats, medians, ratio
from dr_pyomo.history.stack import Stack

_FEWEST, _FEWEST_BLOCKS = 9, 6  # differences
_NO_IDEA = 1e9  # the relative sd of a variance from fewer
_MEDIAN = 0.455  # of a squared normal error
_WILD = 16.0  # times the usual variance: not a wrong sigma, but a fault whose size keeps changing
_BLOCK = 4  # periods


class Scatter(NamedTuple):
    """Variances over those stated, and at least 1: of the whole plant, and at each site."""

    usual: float
    sites: Floats


def scatter(stack: Stack, scores: Floats) -> Scatter:
    """Of a single period's tests."""
    information = stack.information * stack.horizon.running
    seen = (information[1:] > 0) & (information[:-1] > 0)
    squares = np.diff(standardised(scores, information), axis=0) ** 2 / 2
    pairs = seen.sum(axis=0)
    if not (judged := pairs >= _FEWEST).any():
        return Scatter(1.0, np.ones(len(pairs)))
    sites, checks = medians(squares, seen) / _MEDIAN, stack.system.dof / len(scores)
    usual = float(np.median(sites[judged]))
    if usual > 4 and checks >= 2:  # on a small plant, one wild fault disturbs every test
        meters = slice(len(stack.horizon.tags))
        whole = (np.diff(scores[:, meters] * stack.horizon.sigmas, axis=0) ** 2 / 2).sum(axis=1)
        rest = np.median((whole - (squares * seen).max(axis=1))[seen.any(axis=1)]) / (checks - 1)
        calm = float(np.quantile(sites[judged], 0.2))
        usual = min(usual if calm > usual / 4 else calm, usual if rest > usual / 9 else rest)
    if usual < 1 + 8 / np.sqrt(np.median(pairs[judged]) * np.clip(checks, 1, 9)):
        usual = 1.0
    own = judged & (sites > usual * (1 + 8 / np.sqrt(pairs + 1))) & (sites < _WILD * usual)
    return Scatter(usual, np.where(own, sites, usual))


def lingering(scores: Floats, information: Floats) -> Scatter:
    """Of a sum of many periods' tests. That is more if a meter's error lingers, so blocks of
    periods are compared too."""
    count, (single, doubt) = len(scores), _differences(scores, information, 1)
    judged = doubt**2 <= 3 / _FEWEST
    if not judged.any():
        return Scatter(1.0, np.ones(len(single)))
    factor = np.maximum(single, 1.0)
    for length in {max(2, count // 30), max(2, count // 300)}:
        mean, doubt = _differences(scores, information, length)
        factor = np.maximum(factor, np.where(mean > 1 + 2 * doubt, mean * (1 + doubt), 1.0))
    # Blocks understate an error that outlasts them, so see which autoregression would fit.
    mean, doubt = _differences(scores, information, _BLOCK)
    growth = ratio(mean, single)
    growth = np.maximum(growth, np.median(growth[judged]))  # one site's may be low by chance
    memory = np.interp(growth * (1 + doubt), *_growth_by_memory())
    lasting = single * (1 + memory) / (1 - memory) ** 2
    factor = np.maximum(factor, np.where(growth > 1 + 3 * doubt, lasting, 1.0))
    usual = float(np.median(factor[judged]))
    return Scatter(usual if usual > 1.2 else 1.0, np.where(judged, factor, usual))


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
