"""Each meter's sigma, from how much the balances scatter.

The covariance of a period's whitened imbalances is Σ θ m mᵀ, with m a meter's column and θ its
variance over the stated one. θ is fitted by restricted maximum likelihood, on the periods that
have no gross error under the current θ.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtri, gammainc, ndtri

from dr_pyomo.arrays import Bools, Floats, Ints, medians, ratio, totals
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.fitting.fitter import Fitter
from dr_pyomo.joint.fit import Joint
from dr_pyomo.joint.noise import standardised
from dr_pyomo.joint.one_offs import period_without
from dr_pyomo.linear.saddle import quiet_arithmetic
from dr_pyomo.problem.stocks import gauge_of
from dr_pyomo.solvers.session import Limits

FEWEST, _FEWEST_LISTED = 30, 10  # periods
_ALPHA = 0.002  # the share of sound periods that is set aside, by each of two tests
_LEAST = 1e-3  # of θ, so that the covariance can be inverted
_MOST_ENTRIES = 20_000_000
MOST_METERS = int((_MOST_ENTRIES / FEWEST) ** 0.5)


class Sigma(NamedTuple):
    """`estimate`, `low` and `high`, a 95% interval, are NaN if the balances cannot show them."""

    meter: str
    stated: float
    estimate: float
    low: float
    high: float
    differs: bool
    confused_with: tuple[str, ...]


def estimate_sigmas(joint: Joint, false_alarm: float) -> list[Sigma]:
    """Correlated meters keep their stated sigmas. A long history is sampled evenly."""
    horizon = joint.lasting.stated
    tags, running = horizon.tags, horizon.running[:, : len(horizon.tags)]
    periods = np.flatnonzero(joint.good & running.any(axis=1))
    if len(periods) < _FEWEST_LISTED:
        return []
    thetas, sds = np.full((2, len(tags)), np.nan)
    confused: list[Ints] = [periods[:0]] * len(tags)
    if len(periods) >= FEWEST and len(tags) <= MOST_METERS:
        most = max(_MOST_ENTRIES // max(len(tags), 100) ** 2, FEWEST)
        periods = periods[np.unique(np.linspace(0, len(periods) - 1, most).astype(np.intp))]
        with suppress(NotSolvedError), quiet_arithmetic():  # then the balances cannot show them
            columns, residuals = _whitened(joint, periods)
            noisy = (residuals**2).sum(axis=1) > 1e-12  # no meter reads without noise
            fixed = {tag for pair in horizon.problem.plant.correlations for tag in pair[:2]}
            if noisy.sum() >= FEWEST:
                columns = columns[noisy] * [tag not in fixed for tag in tags]
                thetas, sds, confused = _components(columns, residuals[noisy])
    limit = -ndtri(false_alarm / 2 / max(np.isfinite(sds).sum(), 1))
    stated = medians(horizon.sigmas / np.sqrt(horizon.runs), running).tolist()
    return [
        _sigma(tag, stated[k], thetas[k], sds[k], limit, [tags[j] for j in confused[k]])
        for k, tag in enumerate(tags)
        if running[:, k].any()
    ]


def _whitened(joint: Joint, periods: Ints) -> tuple[Floats, Floats]:
    """Each period's columns and imbalances, without the faults and the calibration errors.

    Neither a shut stream's zero nor an idle gauge's repeats have any noise to judge by.
    """
    horizon, fitter = joint.lasting.stated, Fitter(joint.horizon.problem, None, Limits())
    used = joint.stack.used & (horizon.runs == 1)
    horizon = horizon.with_sigmas(horizon.sigmas * horizon.running[:, : len(horizon.tags)])
    position, parts, roots = {tag: k for k, tag in enumerate(horizon.tags)}, [], {}
    for at in periods.tolist():
        period = period_without(horizon, used, joint.field, at)
        system, balanced = joint.in_period(fitter, at, period)
        if system not in roots:
            scales, axes = np.linalg.eigh(system.solve_saddle(np.eye(len(system.kept)))[0])
            top = slice(len(scales) - system.dof, None)
            root = (axes[:, top] * np.sqrt(np.abs(scales[top]))).T
            own, columns = (
                (system.B.T @ root.T).T * system.redundant,
                np.zeros((len(root), len(position))),
            )
            # A gauge's two readings are taken as one, along the longer of their columns.
            lengths, meters = (own**2).sum(axis=0), [position[gauge_of(tag)] for tag in period.tags]
            order = np.argsort(lengths, kind="stable")
            whole = totals(np.array(meters, np.intp), lengths, len(position))[meters]
            columns[:, np.array(meters, np.intp)[order]] = (own * np.sqrt(ratio(whole, lengths)))[
                :, order
            ]
            roots = {system: (root, columns)}
        root, columns = roots[system]
        parts.append((columns, root @ balanced.imbalance[system.kept]))
    height = max(1, *(len(part[1]) for part in parts))
    columns, residuals = (
        np.zeros((len(parts), height, len(position))),
        np.zeros((len(parts), height)),
    )
    for k, (own, left) in enumerate(parts):
        columns[k, : len(left)], residuals[k, : len(left)] = own, left
    return columns, residuals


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
