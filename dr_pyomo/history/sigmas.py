"""Each meter's sigma, from how much the balances scatter.

The covariance of a period's whitened imbalances is Σ θ m mᵀ, with m a meter's column and θ its
variance over the stated one. θ is fitted by restricted maximum likelihood, on the periods that
have no gross error under the current θ.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtri, gammainc, ndtri

from dr_pyomo.arrays import Bools, Floats, Ints
from dr_pyomo.history.outliers import Cleaned, ratio, standardised
from dr_pyomo.history.pool import Pool
from dr_pyomo.problem.stocks import gauge_of

FEWEST = 30  # periods
_ALPHA = 0.002  # the share of sound periods that is set aside, by each of two tests
_LEAST = 1e-3  # of θ, so that the covariance can be inverted
_MOST_ENTRIES = 20_000_000


class Sigma(NamedTuple):
    """`estimate`, `low` and `high`, a 95% interval, are NaN if the balances cannot show them."""

    meter: str
    stated: float
    estimate: float
    low: float
    high: float
    differs: bool
    confused_with: tuple[str, ...]


def estimate_sigmas(
    pool: Pool, cleaned: Cleaned, fixed: Collection[str], false_alarm: float
) -> list[Sigma]:
    """`fixed` meters keep their stated sigmas."""
    residuals = cleaned.residuals
    # A lone gauge's carried reading is its twin. Those of several gauges are fitted by themselves.
    apart = {pool.tags[k] for carried in pool.offsets.values() for k in carried}
    twins = {t: gauge_of(t) for t in pool.tags if t != gauge_of(t) in pool.tags and t not in apart}
    tags = [tag for tag in pool.tags if tag not in twins]
    rows = np.flatnonzero((residuals**2).sum(axis=1) > 1e-12)  # no meter reads without noise
    rows = rows[:: 1 + len(rows) * max(len(pool.tags), residuals.shape[1]) ** 2 // _MOST_ENTRIES]
    position = {tag: k for k, tag in enumerate(pool.tags)}
    meters = np.array([position[tag] for tag in tags], np.intp)
    stated = [float(np.median(column[column > 0])) for column in pool.sigmas.T[meters]]
    thetas, sds = np.full((2, len(tags)), np.nan)
    confused: list[Ints] = [meters[:0]] * len(tags)
    if len(rows) >= FEWEST and tags:
        columns = pool.designs[pool.groups[rows], :, : len(pool.tags)]
        for gauge, carried in pool.offsets.items():
            columns[:, :, gauge] -= columns[:, :, carried].sum(axis=2)
        columns *= pool.sigmas[rows, None, :]
        for periods, axes in cleaned.freed:
            _, here, there = np.intersect1d(rows, periods, return_indices=True)
            columns[here] -= axes[there, :, None] * (axes[there, None, :] @ columns[here])
        columns *= np.abs(columns).max(axis=1, keepdims=True) > 1e-7
        for twin, tag in twins.items():  # their columns are parallel
            one, other = columns[:, :, position[tag]], columns[:, :, position[twin]]
            longer = ratio((other**2).sum(axis=1), (one**2).sum(axis=1))
            one *= np.sqrt(1 + longer)[:, None]
        columns = columns[:, :, meters] * [gauge_of(tag) not in fixed for tag in tags]
        thetas, sds, confused = _components(columns, residuals[rows])
    limit = -ndtri(false_alarm / 2 / max(np.isfinite(sds).sum(), 1))
    return [
        _sigma(tag, stated[k], thetas[k], sds[k], limit, [tags[j] for j in confused[k]])
        for k, tag in enumerate(tags)
        if tag == gauge_of(tag)
    ]


def _sigma(
    tag: str, stated: float, theta: float, sd: float, limit: float, others: Sequence[str]
) -> Sigma:
    def end(z: float) -> float:
        return stated * float(np.sqrt(np.maximum(theta + z * sd, 0)))

    # The sd grows with θ, so a low θ is less sure than its own sd says.
    differs = theta > 1.5**2 and theta - limit * sd > 1
    differs |= theta < 1.5**-2 and theta + limit * sd / max(theta, 0.1) ** 0.5 < 1
    return Sigma(tag, stated, end(0), end(-1.96), end(1.96), bool(differs), tuple(others))


def _components(columns: Floats, residuals: Floats) -> tuple[Floats, Floats, list[Ints]]:
    """θ and its sd per meter, and the meters whose variances can stand in for its own."""
    thetas = _rough(columns, residuals)
    dof = np.maximum(np.count_nonzero(residuals, axis=1), 1)
    limits, identity = chdtri(dof, _ALPHA), np.eye(columns.shape[1])
    kept_share = gammainc(dof / 2 + 1, limits / 2).mean() / (1 - _ALPHA)  # of χ², by trimming
    across = columns.transpose(0, 2, 1)
    for _ in range(25):
        inverse = np.linalg.inv(identity + (columns * (thetas - 1)) @ across)
        weighted = (inverse @ residuals[:, :, None])[:, :, 0]
        gram = across @ inverse @ columns
        scores, variances = np.einsum("trm,tr->tm", columns, weighted), np.einsum("tmm->tm", gram)
        largest = (standardised(scores, variances) ** 2).max(axis=1)
        kept = ((weighted * residuals).sum(axis=1) < limits) & (
            largest < chdtri(1, _ALPHA / len(thetas))
        )
        fisher = np.einsum("t,tab,tab->ab", 1.0 * kept, gram, gram) / 2
        slope = (scores[kept] ** 2 / kept_share - variances[kept]).sum(axis=0) / 2
        step = _bounded_step(fisher, slope, thetas)
        thetas = thetas + step
        if step @ fisher @ step < 0.05:
            break
    sds, confused = _precision(fisher)
    if kept.sum() < max(FEWEST * 2 / 3, len(kept) / 3):
        sds[:] = np.nan
    return np.where(np.isnan(sds), np.nan, thetas), sds, confused


def _rough(columns: Floats, residuals: Floats) -> Floats:
    """A start that gross errors cannot spoil: θ to match the median size of each meter's test."""
    lengths = np.linalg.norm(columns, axis=1)
    axes = ratio(columns, lengths[:, None, :])
    tests, seen = np.einsum("trm,tr->tm", axes, residuals), lengths > 0
    medians = [np.median(t[s] ** 2) if s.any() else 0.455 for t, s in zip(tests.T, seen.T)]  # noqa: B905
    scatter = np.maximum(np.array(medians) / 0.455, _LEAST)
    shares = ((axes.transpose(0, 2, 1) @ columns) ** 2).sum(axis=0)
    shares = ratio(shares, seen.sum(axis=0)[:, None] * scatter[:, None]) * np.sqrt(len(tests) / 5)
    misses = (1 - 1 / scatter) * np.sqrt(len(tests) / 5)
    ones = np.ones(len(scatter))
    return np.maximum(ones + _bounded_step(shares.T @ shares, shares.T @ misses, ones), 0.1)


def _bounded_step(fisher: Floats, slope: Floats, thetas: Floats) -> Floats:
    """Newton's step, keeping θ positive. What the data leave open moves as little as it can."""
    scale = np.sqrt(np.where(np.diag(fisher) > 0, np.diag(fisher), 1.0))
    root = np.linalg.cholesky(fisher / np.outer(scale, scale) + 1e-6 * np.eye(len(scale)))
    floor = np.maximum(thetas / 10, _LEAST) - thetas
    target = np.linalg.solve(root, slope / scale) - root.T @ (floor * scale)
    return floor + nnls(root.T, target, maxiter=50 * len(scale))[0] / scale


def _precision(fisher: Floats) -> tuple[Floats, list[Ints]]:
    scale = np.sqrt(np.diag(fisher))
    seen: Bools = scale > 0
    scale[~seen] = 1
    values, axes = np.linalg.eigh(fisher / np.outer(scale, scale))
    flat = values < 1e-8
    open_ = np.abs(axes[:, flat] @ axes[:, flat].T) > 1e-5
    sds = np.sqrt((axes[:, ~flat] ** 2 / values[~flat]).sum(axis=1)) / scale
    sds[np.diag(open_) | ~seen] = np.nan
    np.fill_diagonal(open_, False)
    return sds, [np.flatnonzero(row) for row in open_]
