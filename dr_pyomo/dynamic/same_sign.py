"""Biases by Conceição's same-sign test, for the methods that have no bias among their unknowns."""

from collections.abc import Sequence

import numpy as np

from dr_pyomo.diagnosis.search import search
from dr_pyomo.dynamic.bias_spans import TIE, Screening, window_evidence
from dr_pyomo.dynamic.estimate import Estimate, OtherFit
from dr_pyomo.dynamic.shooting import Point, Shooting, WindowFit
from dr_pyomo.dynamic.tau import summary
from dr_pyomo.dynamic.window_fit import MIXTURE
from dr_pyomo.faults import MARGIN

_MOST_OTHERS = 6


def with_biases(shooting: Shooting, point: Point, suspects: Sequence[int]) -> WindowFit:
    """A trajectory with a bias on each suspect whose residuals all lie on one side of it."""
    meters, sizes = shooting.window.observed[1], {}
    for meter in suspects:
        own = meters == meter
        found = summary(point.residuals[own] / point.linear.per_unit[own], 1.0)
        if found.one_sided:
            sizes[point.linear.bias(meter)] = found.location
    return WindowFit(point, tuple(sizes), np.array(list(sizes.values()), float))


def other_fits(estimate: Estimate) -> list[OtherFit]:
    """Other sets of no more meters that fit about as well, or better."""
    shooting, (point, biases, *_), weights = estimate.shooting, estimate.fit, estimate.weights
    if not biases:
        return []
    evidence = window_evidence(
        point.linear, Screening(weights), estimate.suspects, 0.0, len(biases)
    )
    ranking = search(evidence, margin=np.inf)
    sets = [each for each in map(ranking.faults, ranking.sets[:_MOST_OTHERS]) if each != biases]
    own, *fits = (shooting.refit(point, each, weights, 30) for each in (biases, *sets))
    extras = [fit.cost(MIXTURE) - own.cost(MIXTURE) for fit in fits]
    others = [
        OtherFit(fit, extra, abs(extra) < TIE) for fit, extra in zip(fits, extras, strict=True)
    ]
    return sorted((other for other in others if other.extra < MARGIN), key=lambda o: o.extra)
