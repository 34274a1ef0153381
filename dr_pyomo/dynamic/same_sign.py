"""Biases by Conceição's same-sign test, for the methods that have no bias among their unknowns."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dr_pyomo.dynamic.bias_search import BiasSearch
from dr_pyomo.dynamic.estimate import Estimate
from dr_pyomo.dynamic.shooting import Point, Shooting, WindowFit
from dr_pyomo.dynamic.tau import summary
from dr_pyomo.errors import NotSolvedError

_ITERATIONS = 30


def with_biases(shooting: Shooting, point: Point, suspects: Sequence[int]) -> WindowFit:
    """A trajectory with a bias on each suspect whose residuals all lie on one side of it."""
    meters, sizes = shooting.window.observed[1], {}
    for meter in suspects:
        own = meters == meter
        found = summary(point.residuals[own] / point.linear.per_unit[own], 1.0)
        if found.one_sided:
            sizes[point.linear.bias(meter)] = found.location
    return WindowFit(point, tuple(sizes), np.array(list(sizes.values()), float))


def with_other_fits(estimate: Estimate, most: int | None = None) -> Estimate:
    """The estimate with its own biases weighed against every other set of at `most` so many."""
    shooting, (point, biases, *_) = estimate.shooting, estimate.fit
    search = BiasSearch(shooting, estimate.suspects, most=most)
    with suppress(NotSolvedError):
        search.best(biases, _ITERATIONS)
    own = search.fits.get(biases) or shooting.refit(point, biases, estimate.weights, _ITERATIONS)
    return replace(estimate, weighed=search.weighed(own))
