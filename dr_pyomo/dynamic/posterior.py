"""A window's probabilities and intervals: a mixture over the sets of biases that fit it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dr_pyomo.arrays import Bools, Floats
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.dynamic.estimate import Estimate
from dr_pyomo.dynamic.shooting import Shooting, WindowFit
from dr_pyomo.dynamic.window_fit import MIXTURE, sds
from dr_pyomo.posterior.explanations import Explanation, explained
from dr_pyomo.posterior.intervals import AMBIGUOUS, Intervals
from dr_pyomo.posterior.mixture import Z95, mixture_interval

_MEDIAN = 0.6745  # of the size of a normal error
_TOLERATED = 1.2  # the most by which the usual outliers raise that median
_OUTLIER = 6.0  # the sd of one, in sigmas
_NEGLIGIBLE = 1e-3  # a set's probability


class WindowPosterior:
    """With `trust_sigmas`, the sigmas are as stated whatever the residuals say."""

    def __init__(self, estimate: Estimate, trust_sigmas: bool) -> None:
        self._estimate, self._trust_sigmas = estimate, trust_sigmas
        fits, extras = zip(*estimate.weighed, strict=True)
        self.factor = 1.0 if trust_sigmas else _sigma_factor(fits[int(np.argmin(extras))])
        weights = np.exp((min(extras) - np.array(extras)) / (2 * self.factor**2))
        self.weights: Floats = weights / weights.sum()

    def with_probabilities(self, findings: Sequence[Finding]) -> tuple[Finding, ...]:
        shooting = self._estimate.shooting
        explanations = [
            Explanation(weight, {f.fault: f for f in biases_at_end(shooting, fit).values()}, cost)
            for weight, (fit, _), cost in zip(
                self.weights.tolist(), self._estimate.weighed, self._misfits, strict=True
            )
        ]
        return tuple(explained(findings, explanations, 0.0))

    def intervals(self, values: Floats, stated: Floats, unchecked: Bools) -> Intervals:
        """At the window's end, for the variables that are shown. `values` and `stated` are the
        method's own values and sds. A set that does not determine a value has no say in it. An
        `unchecked` value rests on one reading, which may be an outlier like any other."""
        rows = np.flatnonzero(self.weights > _NEGLIGIBLE)
        ends = [self._at_end(self._estimate.weighed[row].fit) for row in rows.tolist()]
        means, widths = (np.column_stack(part) for part in zip(*ends, strict=True))
        missing = np.isnan(means + widths)
        means = np.where(missing, values[:, None], means)
        widths = np.where(missing, stated[:, None] * self.factor, widths)
        share, spreads = self._estimate.outliers.mean(), np.array([[1.0, _OUTLIER]])
        widths[unchecked] *= (
            mixture_interval(np.array([1 - share, share]), 0 * spreads, spreads)[1] / Z95
        )
        weights = self.weights[rows] / self.weights[rows].sum()
        low, high = np.full((2, len(values)), np.nan)
        known = np.isfinite(means + widths).all(axis=1)
        low[known], high[known] = mixture_interval(weights, means[known], widths[known])
        limit = 2 * self.factor * stated + 1e-9 * np.abs(values)
        moved = missing | (np.abs(means - values[:, None]) > limit[:, None])
        return Intervals(means @ weights, low, high, known & (moved @ weights >= AMBIGUOUS))

    @cached_property
    def _misfits(self) -> list[float]:
        """Each set's extra cost, or 0 where that is only rounding."""
        return [0.0 if each.equivalent else each.extra for each in self._estimate.weighed]

    def _at_end(self, fit: WindowFit) -> tuple[Floats, Floats]:
        shown = self._estimate.shooting.window.dynamics.shown
        gradients = np.pad(fit.point.slopes[-1, shown], [(0, 0), (0, len(fit.biases))])
        design, weights = fit.point.linear.design(fit.biases), MIXTURE.weight(fit.left())
        widening = max(self.factor, 1.0 if self._trust_sigmas else _inefficiency(fit))
        return fit.point.values[-1, shown], sds(design, weights, gradients) * widening


def biases_at_end(shooting: Shooting, fit: WindowFit) -> dict[int, Finding]:
    """The biases in force at the window's end, by meter."""
    dynamics = shooting.window.dynamics
    return {
        meter: Finding(
            bias.in_one_period,
            float(size * shooting.usual[meter]),
            unit=dynamics.problem.unit_of(dynamics.measured[meter]),
        )
        for bias, meter, size in zip(fit.biases, fit.meters, fit.sizes, strict=True)
        if bias.span.stop == len(shooting.window)
    }


def _inefficiency(fit: WindowFit) -> float:
    """How much more a robust fit scatters than least squares with its weights, by Huber's formula.
    The weights themselves depend on the noise."""
    left, step = fit.left(), 0.01
    below, pulls, above = (MIXTURE.weight(left + k) * (left + k) for k in (-step, 0.0, step))
    slope = np.mean(above - below) / (2 * step)
    ratio = np.mean(pulls**2) * np.mean(MIXTURE.weight(left)) / max(slope, 0.3) ** 2
    return float(np.sqrt(max(ratio, 1.0)))


def _sigma_factor(fit: WindowFit) -> float:
    """From the median residual, if that is too large for chance and for the usual outliers."""
    left = np.abs(fit.left())
    factor = float(np.median(left)) / _MEDIAN
    return factor if factor > _TOLERATED * (1 + 3.5 / np.sqrt(len(left))) else 1.0
