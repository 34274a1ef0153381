"""Each value's expectation and 95% interval, from the sets of every cluster.

Given a set of faults the values are normal, so each cluster makes them a mixture of normals. The
clusters are independent, and what each does to an end of an interval is added up.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr

from dr_pyomo.arrays import Bools, Floats
from dr_pyomo.diagnosis.tableau import Tableau
from dr_pyomo.posterior.cluster import Cluster
from dr_pyomo.posterior.mixture import Z95, mixture_interval
from dr_pyomo.posterior.neighbourhoods import HINT
from dr_pyomo.posterior.noise import NOISY_SHARES, Noise
from dr_pyomo.posterior.rates import SIZE_SHARES, SIZES

COLUMNS = ("expected", "low_95", "high_95")
AMBIGUOUS = 0.05  # the probability of being more than two sds out
_EXPOSED, _SHARE = 1.5, 0.5  # the meters that a typical value rests on, and each one's share of it
_CHECKED = 0.4  # the share of a meter's error that its test typically shows
_LEFT_OUT = 0.002  # the probability of the unlikeliest sets, which are not mixed in
_MOST_SETS = 150
_MOVED = 0.03  # sds; a value that no set moves by more is left alone


class Intervals(NamedTuple):
    """An entry for each variable, and then for each definition."""

    expected: Floats
    low: Floats
    high: Floats
    ambiguous: Bools

    def within(self, lower: Floats, upper: Floats) -> dict[str, Floats]:
        """As columns, with nothing past a bound, and no expectation without an interval."""
        figures = (np.where(np.isfinite(self.low), f.clip(lower, upper), np.nan) for f in self[:3])
        return dict(zip(COLUMNS, figures, strict=True))


def classical(values: Floats, sds: Floats, z: float = Z95) -> Intervals:
    return Intervals(values.copy(), values - z * sds, values + z * sds, np.zeros(len(values), bool))


def undisturbed_width(noise: Noise) -> float:
    """The half-width of an interval, in sds, where no fault is suspected.

    A meter may still have a wrong sigma, or a bias that its test does not show. This allows for
    that in a typical value.
    """
    count = len(noise.weights)
    added = np.hstack([noise.noisy, np.tile(SIZES**2, (count, 1))])
    noisy = NOISY_SHARES * noise.noisy[:, :1].clip(max=1.0)
    shares = _EXPOSED * np.hstack([noisy, np.outer(noise.bias_rates, SIZE_SHARES)])
    shares *= chdtr(1, HINT / (1 + _CHECKED * added))
    shares = np.column_stack([np.maximum(1 - shares.sum(axis=1), 0.1), shares])
    weights = noise.weights[:, None] * shares / shares.sum(axis=1, keepdims=True)
    sds = noise.scales[:, None] * np.sqrt(1 + np.column_stack([np.zeros(count), added]) * _SHARE)
    sds = sds.reshape(1, -1)
    return float(mixture_interval(weights.ravel(), 0 * sds, sds)[1][0])


def posterior_intervals(
    leader: Tableau,
    clusters: Iterable[Cluster],
    noise: Noise,
    values: Floats,
    sds: Floats,
    tabulated: Callable[[Floats], Floats],
) -> Intervals:
    """`values` and `sds` are those of least squares given each cluster's choice. `tabulated`
    turns changes of the variables into changes of those values."""
    plain = undisturbed_width(noise)
    expected, low, high, ambiguous = classical(values, sds, plain)
    tails = plain / (Z95 * np.sqrt(noise.variance))
    least = (
        _MOVED * sds
        + 1e-9 * np.abs(values)
        + 1e-9 * np.max(sds, where=sds > 0, initial=0) * (sds == 0)
    )
    for cluster in clusters:
        rows = _worth_mixing(cluster)
        at, means, variances = _outcomes(leader, cluster, rows, sds, least, tabulated)
        if not len(at):
            continue
        weights, own = cluster.weights[rows] / cluster.weights[rows].sum(), sds[at]
        scales = noise.scales**2 @ cluster.joint[:, rows] / cluster.weights[rows]
        widths = np.sqrt(variances * scales) * tails
        below, above = mixture_interval(weights, means, widths)
        usual = plain * own
        expected[at] += means @ weights
        low[at] += below + usual
        high[at] += above - usual
        moved = np.abs(means) > 2 * noise.factor * own[:, None] + 1e-9 * np.abs(values[at, None])
        ambiguous[at] |= moved @ weights >= AMBIGUOUS
    room = 0.1 * sds  # several clusters may each narrow the same interval
    return Intervals(
        expected, np.minimum(low, expected - room), np.maximum(high, expected + room), ambiguous
    )


def mixed(
    main: Intervals, values: Floats, sds: Floats, others: Sequence[tuple[float, Floats, Floats]]
) -> Intervals:
    """Some intervals, together with other fits that each have a probability, values and sds.

    `values` and `sds` are those that go with `main`. Where a fit has no value, `main` stands in
    for it, and the value counts as moved.
    """
    weights = np.array([weight for weight, _, _ in others])
    weights = np.append(1 - weights.sum(), weights)
    centre, width = (main.low + main.high) / 2, (main.high - main.low) / (2 * Z95)
    means = np.column_stack([centre, *(other[1] for other in others)])
    widths = np.column_stack([width, *(other[2] for other in others)])
    missing = ~np.isfinite(means + widths)
    means, widths = (
        np.where(missing, centre[:, None], means),
        np.where(missing, width[:, None], widths),
    )
    low, high = main.low.copy(), main.high.copy()
    at = np.flatnonzero(np.isfinite(centre))
    low[at], high[at] = mixture_interval(weights, means[at], widths[at])
    moved = np.abs(means - values[:, None]) > 2 * sds[:, None] + 1e-6 * np.abs(values[:, None])
    ambiguous = main.ambiguous | ((moved | missing)[:, 1:] @ weights[1:] >= AMBIGUOUS)
    expected = np.where(missing, main.expected[:, None], means)[:, 1:] @ weights[1:]
    return Intervals(expected + weights[0] * main.expected, low, high, ambiguous)


def _worth_mixing(cluster: Cluster) -> np.ndarray:
    order = np.argsort(-cluster.weights, kind="stable")
    count = np.searchsorted(np.cumsum(cluster.weights[order]), 1 - _LEFT_OUT) + 1
    order = order[: min(count, _MOST_SETS)]
    return order[cluster.weights[order] > 0]


def _outcomes(
    leader: Tableau,
    cluster: Cluster,
    rows: np.ndarray,
    sds: Floats,
    least: Floats,
    tabulated: Callable[[Floats], Floats],
) -> tuple[np.ndarray, Floats, Floats]:
    """The values that a cluster may move by more than `least`. For each of those and each set, the
    mean less that given the cluster's choice, and the variance if the sigmas are as stated."""
    candidates, fits, choice = cluster.candidates, cluster.fits, cluster.choice
    members = fits.members[rows]
    # A size's prior acts as a reading of zero, with the variance that shrinks it as much.
    shrinkage = cluster.shrinkage[rows].clip(1e-6, 1.0)
    grams, each = candidates.grams(members), np.arange(members.shape[1])
    grams[:, each, each] += (1 / shrinkage - 1) / fits.variances[rows]
    covariance = np.concatenate([np.linalg.inv(grams), fits.covariance[[choice]]])
    members = np.vstack([members, fits.members[choice]])
    sizes = (covariance @ candidates.scores[members][..., None])[..., 0]

    used, places = np.unique(members, return_inverse=True)
    places = places.reshape(members.shape)
    effects = candidates.evidence.effects(leader, candidates.released, candidates.columns[used])
    effects = tabulated(effects)
    reach = np.zeros(len(used))
    np.maximum.at(reach, places, np.abs(sizes) + np.sqrt(covariance[:, each, each].clip(0)))
    at = np.flatnonzero(np.abs(effects) @ reach > least)
    effects = effects[at].T[places]  # by set, member and value
    means = (sizes[:, None] @ effects)[:, 0]
    variances = (effects * (covariance @ effects)).sum(axis=1)
    means = (means[:-1] - means[-1]).T
    variances = (np.maximum(sds[at] ** 2 - variances[-1], 0) + variances[:-1].clip(0)).T
    if choice in cluster.checked:
        for k, row in enumerate(rows.tolist()):
            if row != choice and row in cluster.checked:
                moved = (cluster.checked[row].values - cluster.checked[choice].values)[at]
                linear = (fits.sizes[row] @ effects[k]) - (fits.sizes[choice] @ effects[-1])
                means[:, k] += np.nan_to_num(moved - linear)
    return at, means, variances
