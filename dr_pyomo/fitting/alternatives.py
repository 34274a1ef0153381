"""Checking a result's alternatives against the true balances and bounds.

The ranking rests on linear balances, and knows the bounds only of the variables that biased meters
measure. Where that is not the whole truth, a fit with the alternative in place settles it.
"""

from dataclasses import replace

from dr_pyomo.arrays import Floats
from dr_pyomo.diagnosis.alternatives import Alternative, Alternatives, alternatives
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.diagnosis.period_evidence import PeriodEvidence
from dr_pyomo.diagnosis.ranking import Ranking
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
    """Those of the `faults` that lead the ranking, whose fit is `x`.

    On a nonlinear plant, a linearisation can be far out about a large fault's size, and so about
    whether the bounds allow it. So alternatives of any size are tried on the true balances.
    """
    found = alternatives(ranking)
    if not fitter.problem.nonlinear:
        return found
    wider = alternatives(replace(ranking, evidence=ranking.evidence.unbounded()))
    if sum(map(len, wider.values())) * len(x) > _MOST_WORK or not wider:
        return found
    if (present := _fit(fitter, period, faults, x)) is None:
        return found
    owners, checked = dict(zip(ranking.evidence.columns(faults), faults, strict=True)), dict(found)
    for column, listed in wider.items():
        bounded = {other.finding.fault for other in found.get(column, ())}
        rest = tuple(fault for fault in faults if fault != owners[column])
        checked[column] = []
        for finding, faults_set in listed:
            size = _true_size(fitter, period, rest, finding, x, present.chi2 + MARGIN)
            if size is not None:
                checked[column].append(Alternative(finding._replace(size=size), faults_set))
            elif finding.fault in bounded:  # a poor local solve is no proof against it
                checked[column].append(Alternative(finding, faults_set))
    return checked


def _true_size(
    fitter: Fitter, period: Period, rest: tuple[Fault, ...], other: Finding, x: Floats, limit: float
) -> float | None:
    """None if no fit has a χ² within the limit, or if `other` is not one that can be fitted."""
    fault = other.fault
    if not other.one_for_one or (other.size < 0 and not fault.kind.definition.either_sign):
        return None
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
