"""Which meters are biased in a window, and from when until when.

First every suspect meter is given a bias, so that the outliers, and the moments at which a bias
begins or ends, show whichever meters are at fault. With those known the loss is quadratic in the
biases, and sets of them are cheap to compare.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.dynamic.window_fit import MIXTURE, Linear, Normal, Span, reweighted, robust

Spans = tuple[Span, ...]

CHANGE = 24.0  # the penalty for a bias's beginning or ending: a little under three outliers
RIVAL = 6.0  # 2 ln 20: a set that costs less than this much more is an alternative
TIE = 0.02  # costs that differ by less are equal but for rounding
SEEN = 1e-6  # the part of a bias that the plant must be unable to absorb, for it to show at all
_SHORTEST = 4  # readings; a shorter bias is a run of outliers
_MOST_CHANGES = 4
_BEAM = 30


class Screening(NamedTuple):
    weights: Floats  # near 0 for an outlier
    changes: Spans  # of each bias that begins or ends within the window


class Ranked(NamedTuple):
    cost: float  # the fall in χ², negated, plus the penalties
    spans: Spans
    spread: float = 0.0  # the largest sd of a bias in the set, in sigmas


def penalty(spans: Spans, length: int, each: float) -> float:
    moments = {(s.meter, at) for s in spans for at in (s.first, s.end) if 0 < at < length}
    return each * len(spans) + CHANGE * len(moments)


def gather(linear: Linear, suspects: Sequence[int]) -> Screening:
    whole = [Span(meter, 0, linear.length) for meter in suspects]
    changes: list[Span] = []
    left = robust(linear.design(whole), linear.residuals)[1]
    while len(changes) < _MOST_CHANGES:
        design = linear.design(whole + changes)
        trials = [
            _tried(linear, design, span) for span in _promising(linear, design, left, suspects)
        ]
        best = min(trials, key=lambda trial: trial[0], default=None)
        if best is None or best[0] >= MIXTURE.cost(left).sum():
            break
        changes.append(best[1])
        left = best[2]
    return Screening(MIXTURE.weight(left), tuple(changes))


def rank(
    linear: Linear, evidence: Screening, suspects: Sequence[int], each: float, most: int | None
) -> list[Ranked]:
    """Sets of at most `most` biases, the best first, by a beam search over sets of each size."""
    cuts = sorted({0, linear.length, *(at for span in evidence.changes for at in span[1:])})
    spans = [Span(meter, *ends) for meter in suspects for ends in combinations(cuts, 2)]
    information, scores, sizes = quadratic(linear, evidence.weights, spans)
    meter, first, end = np.array(spans, np.intp).reshape(-1, 3).T
    clash = (meter[:, None] == meter) & (first[:, None] < end) & (first < end[:, None])
    alone = np.array([penalty((span,), linear.length, each) for span in spans])
    ceiling = scores @ np.linalg.solve(information + np.diag(1e-9 * sizes + 1e-12), scores)

    found, level = [Ranked(0.0, ())], [np.zeros(0, np.intp)]
    while level and (count := len(level[0]) + 1) <= (len(spans) if most is None else most):
        if count * each - ceiling > min(found).cost + 2 * RIVAL:
            break
        costs: dict[tuple[int, ...], float] = {}
        for held in level:
            rows = information[held]
            through = np.linalg.solve(rows[:, held], np.column_stack([rows, scores[held]]))
            rest = information.diagonal() - (rows * through[:, :-1]).sum(axis=0)
            open_ = np.flatnonzero((rest > SEEN * sizes + 1e-12) & ~clash[held].any(axis=0))
            gains = (scores - through[:, -1] @ rows)[open_] ** 2 / rest[open_]
            gains += scores[held] @ through[:, -1]
            for k in np.argsort(alone[open_] - gains)[:_BEAM]:
                key = tuple(sorted([*held.tolist(), int(open_[k])]))
                chosen = tuple(spans[j] for j in key)
                costs[key] = penalty(chosen, linear.length, each) - gains[k]
        kept = sorted(costs, key=costs.__getitem__)[:_BEAM]
        level = [np.array(key) for key in kept]
        for key, held in zip(kept, level, strict=True):
            spread = np.linalg.inv(information[held][:, held]).diagonal().max() ** 0.5
            found.append(Ranked(float(costs[key]), tuple(spans[j] for j in key), spread))
    return sorted(found)


def quadratic(
    linear: Linear, weights: Floats, spans: Sequence[Span]
) -> tuple[Floats, Floats, Floats]:
    """The biases' information matrix and scores, and the information each would have if the
    plant's own unknowns absorbed none of it."""
    both = np.column_stack([linear.columns(spans), linear.residuals])
    left = both - linear.slopes @ Normal(linear.slopes, weights).fit(both)
    products = (left[:, :-1].T * weights) @ left
    return products[:, :-1], products[:, -1], weights @ both[:, :-1] ** 2


def _promising(
    linear: Linear, design: Floats, left: Floats, suspects: Sequence[int]
) -> Iterator[Span]:
    """The stretches of readings that lean most to one side, by a score test. Residuals are
    clipped, not dropped: those of a large bias all look like outliers so far."""
    normal = Normal(design, np.ones(len(left)))
    pull = left.clip(-2, 2)
    pull = pull - design @ normal.fit(pull)
    absorbed = normal.halved(design.T).T
    best: dict[int, list[tuple[float, Span]]] = {1: [], 2: []}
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
            entries.append((table.max(), _span(linear, meter, int(table.argmax()))))
    for count, entries in best.items():
        yield from (span for score, span in sorted(entries)[-2:] if score > 6 + 6 * count)


def _tried(linear: Linear, design: Floats, span: Span) -> tuple[float, Span, Floats]:
    """The cost with one more bias, after its ends have been moved to where they fit best."""
    step, left = robust(np.hstack([design, linear.columns([span])]), linear.residuals)
    own = np.flatnonzero(linear.meters == span.meter)
    without = (left + step[-1] * linear.columns([span])[:, 0])[own]
    gains = MIXTURE.cost(without) - MIXTURE.cost(without - step[-1] * linear.per_unit[own])
    moved = _span(linear, span.meter, int((_stretches(gains) - CHANGE * _ends(len(own))).argmax()))
    trials = [(span, left)]
    if moved != span:
        wider = np.hstack([design, linear.columns([moved])])
        trials.append((moved, reweighted(wider, linear.residuals, MIXTURE, step)[1]))
    return min(
        ((MIXTURE.cost(r).sum() + penalty((s,), linear.length, 0), s, r) for s, r in trials),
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


def _span(linear: Linear, meter: int, entry: int) -> Span:
    """From the flat index of a stretch of a meter's readings."""
    samples = [0, *linear.samples[linear.meters == meter][1:].tolist(), linear.length]
    a, b = divmod(entry, len(samples))
    return Span(meter, samples[a], samples[b])
