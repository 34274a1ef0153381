"""What the readings say of the sigmas, and of how common biases are.

All meters may scatter more than stated, by one *scale*. Each may also differ from the rest by a
factor of its own, whose logarithm has the sd *spread*. Both are weighed on a grid, together with
the rate of biases.

Errors too small to raise a suspicion add to the noise. So each point of the grid has a *background*
variance, which is the one that it predicts for the meters that are not suspects. Its likelihood is
that of normal errors with this variance, with the suspects' sizes integrated out, corrected for the
tails of each meter's error as if no other meter had any.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.diagnosis.period_evidence import PeriodEvidence
from dr_pyomo.diagnosis.tableau import Tableau
from dr_pyomo.faults import Kind
from dr_pyomo.number_format import format_number
from dr_pyomo.posterior.neighbourhoods import HINT, with_hints, without_faint
from dr_pyomo.posterior.rates import FIRMNESS, SIZE_SHARES, SIZES, Rates

_SCALES, _AS_STATED = 2 ** (np.arange(17) / 8), 0.8
_SPREADS, _SPREAD_SHARES = np.array([0.0, 0.5, 0.8]), np.array([0.72, 0.16, 0.12])
_RATES = 0.3 / 2.0 ** np.arange(10)  # of biases, per meter
# Five-point Gauss-Hermite quadrature, for the logarithm of one meter's own factor.
_NODES = np.array([-2.856970, -1.355626, 0.0, 1.355626, 2.856970])
_NODE_SHARES = np.array([0.011257, 0.222076, 0.533334, 0.222076, 0.011257])
# In telling a bias from a poor meter the widest counts for more: real errors have heavier tails.
NOISY_SHARES = _NODE_SHARES[-2:] * [1, 4]

_DOUBTED = 0.05  # the stated sigmas stand until their probability is below this
_WORTH_TELLING = 1.15  # a factor on the sigmas
_CAUTIOUS = 0.9  # the quantile of the quieter meters' scale by which faults are judged
_NEGLIGIBLE = 0.005  # a scenario's probability
_HOPELESS = 6.5  # in log probability, behind the best point
_QUIET_BANDS, _NOISY_BANDS = (1, 0), (2, 3, 4)  # the background's variance is about 2 to this power
_BATCH = 500  # meters, which bounds the memory


class _Grid(NamedTuple):
    """An entry for each point. A meter's error is a mixture of normals, with a row of `variances`
    in units of scale², and of `shares`: first five for a sound meter, then those of a bias."""

    scales: Floats
    spreads: Floats
    rates: Floats
    log_prior: Floats
    variances: Floats
    shares: Floats


def _grid() -> _Grid:
    larger = np.exp(-2 * np.log(_SCALES[1:]) ** 2)
    scale_shares = np.append(_AS_STATED, (1 - _AS_STATED) * larger / larger.sum())
    i, j, k = np.indices((len(_SCALES), len(_SPREADS), len(_RATES))).reshape(3, -1)
    spreads, rates = _SPREADS[j], _RATES[k]
    gamma = FIRMNESS * (np.log(rates) - rates / Kind.BIAS.definition.rate)
    biased = np.broadcast_to(1 + SIZES**2, (len(i), len(SIZES)))
    return _Grid(
        _SCALES[i],
        spreads,
        rates,
        np.log(scale_shares[i] * _SPREAD_SHARES[j]) + gamma,
        np.hstack([np.exp(2 * spreads[:, None] * _NODES), biased]),
        np.hstack([np.outer(1 - rates, _NODE_SHARES), np.outer(rates, SIZE_SHARES)]),
    )


_GRID = _grid()
_STATED = (_GRID.scales == 1) & (_GRID.spreads == 0)


class Noise(NamedTuple):
    """The posterior, gathered into a few scenarios. Each array has an entry for each.

    scales      the background's sd, in stated sigmas
    noisy       what a meter's own factor may add to that variance, with NOISY_SHARES
    bias_rates  per meter

    The rest are 1 unless the readings reject the stated sigmas. Each compares the true with those.

    scale       that of the quieter meters, beside which a fault must stand out
    factor      the root mean square over all meters
    scatter     the typical factor between one meter's and the others'
    """

    weights: Floats
    scales: Floats
    noisy: Floats
    bias_rates: Floats
    scale: float
    factor: float
    scatter: float

    @property
    def variance(self) -> float:
        """The background's, on average."""
        return float(self.weights @ self.scales**2)


def weigh_noise(leader: Tableau, chi2: float, certain: bool) -> Noise:
    """`leader` holds the faults that are plain to see, and `chi2` is what those leave. With
    `certain`, the sigmas are as stated.

    The quieter a point's background, the more suspects it has. So the points are taken in bands:
    the quiet ones with more suspects than the leader's faults, and the noisy ones with fewer.
    """
    evidence = leader.evidence
    assert isinstance(evidence, PeriodEvidence)
    information = leader.diagonal[: evidence.signatures.meters].clip(0, 1)
    typical = (information @ information + 1) / (information.sum() + 2)  # a half, if none is left
    background = _backgrounds(max(round(float(typical), 1), 0.1))
    bands = np.log2(_GRID.scales**2 * background).round().clip(max=_NOISY_BANDS[-1])
    logs, rates = np.full(len(bands), -np.inf), Rates(leader)
    possible = _STATED if certain else np.ones(len(bands), bool)
    for steps, adjusted in ((_QUIET_BANDS, with_hints), (_NOISY_BANDS, without_faint)):
        for suspects, own in _by_band(leader, steps, adjusted):
            if not len(points := np.flatnonzero(possible & np.isin(bands, own))):
                continue
            left = max(chi2 - (leader.chi2 - suspects.chi2), 0.0)
            best = logs.max()
            logs[points] = _log_posterior(suspects, rates, left, points, background[points], best)
            if logs[points].max() < best - _HOPELESS:
                break
    points = np.flatnonzero(logs > logs.max() - _HOPELESS)
    weights = np.exp(logs[points] - logs.max())
    return _gathered(weights / weights.sum(), points, background[points])


def _by_band(
    leader: Tableau, bands: Sequence[int], adjusted: Callable[[Tableau, float], Tableau]
) -> Iterator[tuple[Tableau, list[int]]]:
    """The suspects of each band in turn. Bands that have the same suspects come together."""
    suspects, own = adjusted(leader, 2.0 ** bands[0]), [bands[0]]
    for band in bands[1:]:
        if (other := adjusted(suspects, 2.0**band)) is not suspects:
            yield suspects, own
            suspects, own = other, []
        own.append(band)
    yield suspects, own


def scatter_note(factor: float, scatter: float = 1.0) -> str:
    """What to tell a user whose readings reject the stated sigmas."""
    text = f"The readings scatter about {format_number(factor, 2)} times as much as the sigmas say"
    if scatter > 1:
        text += (
            f", and single sigmas seem off by a factor of {format_number(scatter, 2)} either way"
        )
    return f"{text}. Review the sigmas. The intervals allow for this, but the sds do not."


def _log_posterior(
    suspects: Tableau, rates: Rates, chi2: float, points: Ints, background: Floats, best: float
) -> Floats:
    """At some points, up to a constant that is the same for any suspects. `best` is the highest
    found so far."""
    evidence = suspects.evidence
    assert isinstance(evidence, PeriodEvidence)
    meters = slice(evidence.signatures.meters)
    spanned = suspects.diagonal[meters] <= 1e3 * evidence.floor[meters]
    others = np.flatnonzero(~spanned & evidence.visible[meters])
    variances = _GRID.scales[points] ** 2 * background
    dof = max(evidence.signatures.system.dof - len(suspects.chosen), 0)
    logs = _GRID.log_prior[points] - (dof * np.log(variances) + bool(dof) * chi2 / variances) / 2
    if suspects.chosen:
        copies = _stand_ins(suspects, max(chi2 / max(dof, 1), 1.0))
        logs += _of_suspects(suspects, rates, copies, points, background)
    # The other meters' tails are a small correction, which cannot save a point that is far behind.
    logs[
        logs < max(logs.max(), best - 0.3 * len(others)) - _HOPELESS - 0.06 * len(others)
    ] = -np.inf
    near = np.isfinite(logs)
    for batch in np.array_split(others, 1 + len(others) // _BATCH) if near.any() else ():
        logs[near] += _of_others(suspects, batch, points[near], background[near])
    return logs


@lru_cache(maxsize=16)
def _backgrounds(information: float) -> Floats:
    """For each point, in units of scale²: the variance of normal errors whose tests, below the
    level of a hint, would have the same mean square as the point's own. `information` is the share
    of a meter's error that its test shows."""
    count = len(_SPREADS) * len(_RATES)
    variances, shares = _GRID.variances[:count], _GRID.shares[:count]
    normal = chdtr(3, HINT) / chdtr(1, HINT)
    low, high = np.ones(count), np.full(count, 20.0)
    for _ in range(16):
        middle = np.sqrt(low * high)
        tests = 1 + (variances / middle[:, None] - 1) * information
        squares = (shares * tests * chdtr(3, HINT / tests)).sum(axis=1)
        wider = squares > normal * (shares * chdtr(1, HINT / tests)).sum(axis=1)
        low, high = np.where(wider, middle, low), np.where(wider, high, middle)
    return np.tile(low, len(_SCALES))


def _of_others(suspects: Tableau, meters: Ints, points: Ints, background: Floats) -> Floats:
    """The log of how much likelier their tails make some meters' tests, at some points."""
    information = suspects.diagonal[meters].clip(max=1 - 1e-9)
    half = suspects.gains(meters) / (2 * _GRID.scales[points] ** 2 * background)[:, None]
    widths = 1 + (_GRID.variances[points] / background[:, None] - 1)[..., None] * information
    terms = np.exp(np.minimum(half[:, None] * (1 - 1 / widths), 300.0)) / np.sqrt(widths)
    ratios = (_GRID.shares[points][:, None] @ terms)[:, 0]
    if not (accusable := np.isfinite(suspects.evidence.penalties[meters])).all():
        ratios = np.where(accusable, ratios, _NODE_SHARES @ terms[:, : len(_NODES)])
    return np.log(ratios + 1e-300).sum(axis=1)


def _of_suspects(
    suspects: Tableau, rates: Rates, copies: Floats, points: Ints, background: Floats
) -> Floats:
    """The log density of the imbalances along the suspects' columns, at some points."""
    prior = rates.of(np.array(suspects.chosen))
    scales, background = _GRID.scales[points, None], background[:, None]
    logs = np.full(len(points), np.log(suspects.covariance.diagonal()).sum() / 2)
    for batch in np.array_split(np.arange(len(copies)), 1 + len(copies) // _BATCH):
        sizes, on_meter = suspects.sizes[batch], prior.on_meter[batch]
        squares, own = (sizes / scales) ** 2, suspects.covariance.diagonal()[batch] * background
        absent = _density(squares, own[..., None])[..., 0]
        added = on_meter[:, None] * (
            _GRID.variances[points, None, : len(_NODES)] - background[..., None]
        )
        widths = np.maximum(own[..., None] + added, 1e-3 * own[..., None])
        sound = _density(squares, widths) @ _NODE_SHARES
        widths, shares = prior.take(batch).of_sizes(sizes)
        faulty = (_density(squares, own[..., None] + widths) * shares).sum(axis=-1)
        chances = np.where(on_meter, _GRID.rates[points, None], 1.0) * prior.chances[batch].clip(
            1e-6
        )
        gain = (1 - chances) * sound + chances * faulty - absent
        whole = absent + np.maximum(gain, gain * copies[batch])
        logs += np.log(whole / scales + 1e-300).sum(axis=1)
    return logs


def _density(squares: Floats, variances: Floats) -> Floats:
    return np.exp(-squares[..., None] / (2 * variances)) / np.sqrt(variances)


def _stand_ins(suspects: Tableau, variance: float) -> Floats:
    """For each suspect, how many meters' errors could take its place, each counted by how well it
    would fit. That is at least 1."""
    evidence = suspects.evidence
    assert isinstance(evidence, PeriodEvidence)
    counts, own = np.ones(len(suspects.chosen)), suspects.covariance.diagonal()
    for k, size in enumerate(suspects.sizes.tolist()):
        near = suspects.near(k)
        near = near[(near < evidence.signatures.meters) & evidence.visible[near]]
        shares = suspects.shares[k, near]
        information = np.maximum(suspects.diagonal[near], 0) + shares**2 / own[k]
        gains = (suspects.scores[near] + shares * size / own[k]) ** 2 / information
        misfits = (size**2 / own[k] - gains) / variance
        counts[k] = max(np.exp(-misfits.clip(0) / 2).sum(), 1.0)
    return counts


def _gathered(weights: Floats, points: Ints, background: Floats) -> Noise:
    """Three scenarios: the sigmas as stated, and the quieter and the noisier half of the rest."""
    scales, spreads, stated = _GRID.scales[points], _GRID.spreads[points], _STATED[points]
    variances, rest = scales**2 * background, weights * ~stated
    order, quieter = np.argsort(variances, kind="stable"), np.zeros(len(weights))
    quieter[order] = np.diff(np.minimum(np.cumsum(rest[order]), rest.sum() / 2), prepend=0.0)
    parts = np.array([weights - rest, quieter, rest - quieter])
    parts = parts[parts.sum(axis=1) > _NEGLIGIBLE]
    totals = parts.sum(axis=1)
    parts /= totals[:, None]
    noisy = _GRID.variances[points, len(_NODES) - 2 : len(_NODES)] / background[:, None] - 1
    scale = factor = scatter = 1.0
    if weights[stated].sum() < _DOUBTED:
        scale = _telling(scales * np.exp(_NODES[1] * spreads), weights, _CAUTIOUS)
        factor = _telling(scales * np.exp(spreads**2), weights)
        scatter = _telling(np.exp(spreads), weights)
    return Noise(
        totals / totals.sum(),
        np.sqrt(parts @ variances),
        parts @ noisy.clip(0),
        parts @ _GRID.rates[points],
        scale,
        factor,
        scatter,
    )


def _telling(factors: Floats, weights: Floats, share: float = 0.5) -> float:
    """A quantile of some factors, or 1 if that is too near 1 to matter."""
    order = np.argsort(factors, kind="stable")
    factor = float(factors[order[np.searchsorted(np.cumsum(weights[order]), share)]])
    return factor if factor > _WORTH_TELLING else 1.0
