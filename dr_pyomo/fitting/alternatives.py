"""Checking a result's alternatives against the true balances and bounds.

The ranking rests on linear balances, and knows the bounds only of the variables that biased meters
measure. Where that is not the whole truth, a fit with the alternative in place settles it.
"""

from functools import cache

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.diagnosis.alternatives import (
    Alternative,
    Alternatives,
    alternatives,
    change_of_values,
)
from dr_pyomo.diagnosis.exchanges import FaultSet
from dr_pyomo.diagnosis.period_evidence import PeriodEvidence
from dr_pyomo.diagnosis.ranking import Ranking, ranking_around
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.faults import MARGIN, Fault, Kind
from dr_pyomo.fitting.fitter import Fit, Fitter
from dr_pyomo.problem.period import Period

_MOST_WORK = 5000  # alternatives × variables, up to which each gets a solve of its own


def checked_alternatives(
    fitter: Fitter,
    period: Period,
    ranking: Ranking[PeriodEvidence],
    faults: tuple[Fault, ...],
    x: Floats,
) -> Alternatives:
    """The alternatives to the `faults` that lead the ranking, whose fit is `x`."""
    found = alternatives(ranking)
    if fitter.problem.nonlinear:
        return _on_true_balances(fitter, period, ranking, found, faults, x)
    if not len(ranking.evidence.signatures.system.unmeasured) or _too_many(found, x):
        return found

    lower, upper = fitter.problem.lower, fitter.problem.upper
    present = cache(lambda: _cost_of_bounds(fitter, period, faults))

    def bounds_allow(other: FaultSet) -> bool:
        """An alternative may need an unmeasured stream to run backwards."""
        moved = x + change_of_values(ranking, [(1.0, other)])
        if ((lower <= moved) & (moved <= upper)).all() or _has_open_end(ranking, other):
            return True
        return _cost_of_bounds(fitter, period, ranking.faults(other)) <= present() + MARGIN

    return {
        column: [other for other in listed if bounds_allow(other.faults)]
        for column, listed in found.items()
    }


def _too_many(found: Alternatives, x: Floats) -> bool:
    return sum(map(len, found.values())) * len(x) > _MOST_WORK


def _has_open_end(ranking: Ranking[PeriodEvidence], faults: FaultSet) -> bool:
    """Such a set stands for many movements at once, so there is no one fit of it."""
    evidence = ranking.evidence
    return any(
        size < 0 and not evidence.is_pair(column) and evidence.is_end[column]
        for column, size in faults.added.items()
    )


def _cost_of_bounds(fitter: Fitter, period: Period, faults: tuple[Fault, ...]) -> float:
    """What the bounds add to the χ² of a linear plant with these faults."""
    fit = _fit(fitter, period, faults, None)
    return fit.chi2 - fitter.linear(*fitter.given(period, faults))[1].chi2 if fit else np.inf


def _on_true_balances(
    fitter: Fitter,
    period: Period,
    ranking: Ranking[PeriodEvidence],
    found: Alternatives,
    faults: tuple[Fault, ...],
    x: Floats,
) -> Alternatives:
    """A linearisation can be far out about a large fault's size, and so about whether the bounds
    allow it. So alternatives of any size are tried."""
    wider = alternatives(ranking_around(ranking.evidence.unbounded(), list(ranking.sizes)))
    if not wider or _too_many(wider, x):
        return found
    if (present := _fit(fitter, period, faults, x)) is None:
        return found
    owners, checked = dict(zip(ranking.evidence.columns(faults), faults, strict=True)), dict(found)
    for column, listed in wider.items():
        bounded = {other.finding.fault for other in found.get(column, ())}
        rest = tuple(fault for fault in faults if fault != owners[column])
        checked[column] = []
        for finding, faults_set in listed:
            size = None
            if finding.one_for_one and not _has_open_end(ranking, faults_set):
                size = _true_size(fitter, period, rest, finding.fault, x, present.chi2 + MARGIN)
            if size is not None:
                checked[column].append(Alternative(finding._replace(size=size), faults_set))
            elif finding.fault in bounded:  # a poor local solve is no proof against it
                checked[column].append(Alternative(finding, faults_set))
    return checked


def _true_size(
    fitter: Fitter, period: Period, rest: tuple[Fault, ...], fault: Fault, x: Floats, limit: float
) -> float | None:
    """The size of one more fault beside the `rest`. None if no fit has a χ² within the limit."""
    for start in (x, None):
        fit = _fit(fitter, period, (*rest, fault), start)
        if fit is not None and fit.chi2 < limit:
            if fault.kind is not Kind.BIAS:
                return float(fit.x[fitter.given(period, (*rest, fault))[0].index[str(fault)]])
            meter = period.index[fault.where[0]]
            return float(period.readings[meter] - fit.x[period.variables[meter]])
    return None


def _fit(
    fitter: Fitter, period: Period, faults: tuple[Fault, ...], start: Floats | None
) -> Fit | None:
    try:
        return fitter.fit(period, faults, start)
    except NotSolvedError:
        return None
