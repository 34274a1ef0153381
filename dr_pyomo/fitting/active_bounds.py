"""Bounds as evidence. A bound that the readings break is a check on them, like an exact value."""

from contextlib import suppress

import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.diagnosis.classical import significant_biases
from dr_pyomo.diagnosis.period_evidence import PeriodEvidence
from dr_pyomo.diagnosis.tableau import Tableau
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.faults import Fault, Prior
from dr_pyomo.fitting.fitter import Fit, Fitter
from dr_pyomo.linear.system import Balanced, System
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem


def with_active_bounds(period: Period, variables: Ints, x: Floats) -> Period:
    """The period with an exact reading of each of some variables, at its value in `x`."""
    return period.plus([f"bound {k}" for k in variables], variables, x[variables])


def broken_bounds(problem: Problem, raw: System, balanced: Balanced, sds: float) -> Ints:
    """The variables that the raw readings put more than so many sds beyond a bound."""
    excess = np.abs(balanced.x - balanced.x.clip(problem.lower, problem.upper))
    if not excess.any():
        return np.zeros(0, np.intp)
    return np.flatnonzero(excess > sds * raw.sds + 1e-6 * raw.scale + 1e-12)


def robust_biases(fitter: Fitter, period: Period, prior: Prior, x: Floats) -> tuple[Fault, ...]:
    """The biases that a robust fit points to, or failing any, those that only a bound reveals.

    Beside other findings, a broken bound is more often the work of a leak or a lost movement,
    which no estimator can name. The result then has a note, and no further meter is accused.
    """

    def biases(read: Period) -> tuple[Fault, ...]:
        return significant_biases(fitter.evidence(read, prior.biases_only(), x), read.errors(x))

    if found := biases(period):
        return found
    bounded = _where_bounds_bind(fitter, period, x)
    return () if bounded is None else biases(bounded)


def least_faults(fitter: Fitter, period: Period, faults: tuple[Fault, ...]) -> Fit:
    """The fit with some faults. One that only a broken bound reveals fits alike at many sizes, and
    is given the least: that which brings the variable back to its bound."""
    fit, problem = fitter.fit(period, faults), fitter.problem
    raw, balanced = fitter.linear(problem, period, fit.x[: len(problem.names)])
    if len(broken := broken_bounds(problem, raw, balanced, 3)):
        bounded = with_active_bounds(period, broken, balanced.x.clip(problem.lower, problem.upper))
        with suppress(NotSolvedError):
            if (held := fitter.fit(bounded, faults)).chi2 < fit.chi2 + 1e-6:
                return held
    return fit


def evidence_for(
    fitter: Fitter, period: Period, prior: Prior, faults: tuple[Fault, ...], x: Floats, scale: float
) -> PeriodEvidence:
    """The evidence of the readings, and of the active bounds too if a fault rests on those."""
    evidence = fitter.evidence(period, prior, x, scale)
    if (bounded := _where_bounds_bind(fitter, period, x)) is None:
        return evidence
    tableau = Tableau(evidence, evidence.columns(faults))
    if len(tableau.chosen) == len(faults) and (tableau.worth > 4).all():
        return evidence
    return fitter.evidence(bounded, prior, x, scale)


def _where_bounds_bind(fitter: Fitter, period: Period, x: Floats) -> Period | None:
    """The period with each bound that the readings break and that is active at `x`, if any."""
    problem, x = fitter.problem, x[: len(fitter.problem.names)]
    raw, balanced = fitter.linear(problem, period, x)
    broken = broken_bounds(problem, raw, balanced, 3)
    if not len(broken):
        return None
    edge = balanced.x.clip(problem.lower, problem.upper)
    broken = broken[np.abs(x - edge)[broken] < 0.1 * raw.scale[broken]]
    return with_active_bounds(period, broken, edge) if len(broken) else None
