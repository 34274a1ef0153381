"""Biases by Conceição's same-sign test, for the methods that have no bias among their unknowns."""

from collections.abc import Sequence

import numpy as np

from dr_pyomo.dynamic.bias_spans import RIVAL, TIE, Screening, rank
from dr_pyomo.dynamic.estimate import Estimate, OtherFit
from dr_pyomo.dynamic.shooting import Point, Shooting, WindowFit
from dr_pyomo.dynamic.tau import summary
from dr_pyomo.dynamic.window_fit import MIXTURE, Span

_MOST_RIVALS = 6


def with_biases(shooting: Shooting, point: Point, suspects: Sequence[int]) -> WindowFit:
    meters, sizes = shooting.window.observed[1], {}
    for meter in suspects:
        own = meters == meter
        found = summary(point.residuals[own] / point.linear.per_unit[own], 1.0)
        if found.one_sided:
            sizes[Span(meter, 0, len(shooting.window))] = found.location
    return WindowFit(point, tuple(sizes), np.array(list(sizes.values()), float))


def rivals_of(estimate: Estimate) -> list[OtherFit]:
    """Other sets of no more meters that fit about as well, or better."""
    shooting, (point, spans, *_), weights = estimate.shooting, estimate.fit, estimate.weights
    if not spans:
        return []
    ranked = rank(point.linear, Screening(weights, ()), estimate.suspects, 0.0, len(spans))
    others = [entry.spans for entry in ranked[:_MOST_RIVALS] if entry.spans != spans]
    own, *fits = (shooting.refit(point, each, weights, 30) for each in (spans, *others))
    extras = [fit.cost(MIXTURE) - own.cost(MIXTURE) for fit in fits]
    rivals = [
        OtherFit(fit, extra, abs(extra) < TIE) for fit, extra in zip(fits, extras, strict=True)
    ]
    return sorted((rival for rival in rivals if rival.extra < RIVAL), key=lambda r: r.extra)
