"""The evidence of a window: which meters may be biased, and from when until when.

First every suspect meter is given a bias, so that the outliers, and the moments at which a bias
begins or ends, show whichever meters are at fault. With those known the loss is quadratic in the
biases, and each is a column for the search.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.diagnosis.evidence import Evidence, dense_evidence
from dr_pyomo.dynamic.window_fit import MIXTURE, Linear, Normal, reweighted, robust
from dr_pyomo.faults import CHANGE, Fault, change_penalty

Biases = tuple[Fault, ...]

TIE = 0.02  # costs that differ by less are equal but for rounding
SEEN = 1e-6  # the part of a bias that the plant must be unable to absorb, for it to show at all
_SHORTEST = 4  # readings; a shorter bias is a run of outliers
_MOST_CHANGES = 4


class Screening(NamedTuple):
    """What shows in a window when every suspect meter has a bias."""

    weights: Floats  # per reading; near 0 for an outlier
    changes: Biases = ()  # those that begin or end within the window


def screen(linear: Linear, suspects: Sequence[int]) -> Screening:
    """Find the outliers, and the moments at which a bias begins or ends."""
    whole = [linear.bias(meter) for meter in suspects]
    changes: list[Fault] = []
    left = robust(linear.design(whole), linear.residuals)[1]
    while len(changes) < _MOST_CHANGES:
        design = linear.design(whole + changes)
        trials = [
            _tried(linear, design, bias) for bias in _promising(linear, design, left, suspects)
        ]
        best = min(trials, key=lambda trial: trial[0], default=None)
        if best is None or best[0] >= MIXTURE.cost(left).sum():
            break
        changes.append(best[1])
        left = best[2]
    return Screening(MIXTURE.weight(left), tuple(changes))


def window_evidence(
    linear: Linear, screening: Screening, suspects: Sequence[int], penalty: float, most: int | None
) -> Evidence:
    """The evidence for a bias of each suspect, between any two moments at which something changed.

    Each bias costs `penalty`, and more for beginning or ending. Two on one meter cannot overlap,
    and where one takes over from the other they pay for that moment once.
    """
    moments = {at for bias in screening.changes for at in (bias.span.start, bias.span.stop)}
    cuts = sorted({0, linear.length, *moments})
    biases = [linear.bias(meter, *ends) for meter in suspects for ends in combinations(cuts, 2)]
    information, scores, sizes = gram_and_scores(linear, screening.weights, biases)
    penalties = np.array([penalty + change_penalty([bias], linear.length) for bias in biases])
    joint = None
    if len(cuts) > 2:
        meter, first, end = linear.extents(biases).T
        overlap = np.minimum(end[:, None], end) - np.maximum(first[:, None], first)
        joint = np.where(
            meter[:, None] == meter, np.select([overlap > 0, overlap == 0], [np.inf, -CHANGE]), 0.0
        )
        np.fill_diagonal(joint, 0.0)
    return dense_evidence(biases, information, scores, SEEN * sizes + 1e-12, penalties, joint, most)


def gram_and_scores(
    linear: Linear, weights: Floats, biases: Sequence[Fault]
) -> tuple[Floats, Floats, Floats]:
    """The biases' Gram matrix and scores, and the diagonal that the matrix would have if the
    plant's own unknowns could absorb no part of a bias."""
    both = np.column_stack([linear.columns(biases), linear.residuals])
    left = both - linear.slopes @ Normal(linear.slopes, weights).fit(both)
    products = (left[:, :-1].T * weights) @ left
    return products[:, :-1], products[:, -1], weights @ both[:, :-1] ** 2


def _promising(
    linear: Linear, design: Floats, left: Floats, suspects: Sequence[int]
) -> Iterator[Fault]:
    """The stretches of readings that lean most to one side, by a score test. Residuals are
    clipped, not dropped: those of a large bias all look like outliers so far."""
    normal = Normal(design, np.ones(len(left)))
    pull = left.clip(-2, 2)
    pull = pull - design @ normal.fit(pull)
    absorbed = normal.halved(design.T).T
    best: dict[int, list[tuple[float, int, int]]] = {1: [], 2: []}
    for meter in suspects:
        own = np.flatnonzero(linear.meters == meter)
        unit = linear.per_unit[own]
        sums = np.vstack([np.zeros(design.shape[1]), np.cumsum(absorbed[own] * unit[:, None], 0)])
        gram = sums @ sums.T
        sizes = _stretches(unit**2)
        rest = sizes - (gram.diagonal() + gram.diagonal()[:, None] - 2 * gram)
        scores = _stretches(pull[own] * unit) ** 2 / np.where(
            rest > SEEN * sizes + 1e-9, rest, np.inf
        )
        ends = _ends(len(own))
        for count, entries in best.items():
            table = np.where(ends == count, scores, 0.0)
            entries.append((table.max(), meter, int(table.argmax())))
    for count, entries in best.items():
        for score, meter, entry in sorted(entries)[-2:]:
            if score > 6 + 6 * count:
                yield _bias_on(linear, meter, entry)


def _tried(linear: Linear, design: Floats, bias: Fault) -> tuple[float, Fault, Floats]:
    """(cost, bias, residuals) with one more bias, whose ends are moved to where they fit best."""
    column, meter = linear.columns([bias]), linear.tags.index(bias.where[0])
    step, left = robust(np.hstack([design, column]), linear.residuals)
    own = np.flatnonzero(linear.meters == meter)
    without = (left + step[-1] * column[:, 0])[own]
    gains = MIXTURE.cost(without) - MIXTURE.cost(without - step[-1] * linear.per_unit[own])
    moved = _bias_on(linear, meter, int((_stretches(gains) - CHANGE * _ends(len(own))).argmax()))
    trials = [(bias, left)]
    if moved != bias:
        wider = np.hstack([design, linear.columns([moved])])
        trials.append((moved, reweighted(wider, linear.residuals, MIXTURE, step)[1]))
    return min(
        ((MIXTURE.cost(r).sum() + change_penalty([b], linear.length), b, r) for b, r in trials),
        key=lambda trial: trial[0],
    )


def _stretches(values: Floats) -> Floats:
    """The sum of values[a:b] at [a, b]."""
    sums = np.append(0.0, np.cumsum(values))
    return sums - sums[:, None]


def _ends(count: int) -> Floats:
    """How many ends of the stretch [a, b] lie within the window; infinite if it is not allowed."""
    a, b = np.ogrid[: count + 1, : count + 1]
    parts = np.broadcast_arrays(a, b - a, count - b)
    short = np.any([(part > 0) & (part < _SHORTEST) for part in parts], axis=0)
    ends = 1.0 * (a > 0) + (b < count)
    return np.where(short | (b <= a) | (ends == 0), np.inf, ends)


def _bias_on(linear: Linear, meter: int, entry: int) -> Fault:
    """The bias on a stretch of a meter's readings, given by its flat index in `_stretches`."""
    samples = [0, *linear.samples[linear.meters == meter][1:].tolist(), linear.length]
    a, b = divmod(entry, len(samples))
    return linear.bias(meter, samples[a], samples[b])
