"""A result's alternatives, checked against the true balances where those are nonlinear."""

from collections.abc import Iterator

from dr_pyomo.arrays import Floats
from dr_pyomo.diagnosis.alternatives import MOST, Rival, rivals
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.diagnosis.signatures import RIVAL, Evidence
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.fitting.fitter import Fit, Fitter
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Fault

_MOST_WORK = 5000  # alternatives × variables, up to which each gets a solve of its own


def plausible_rivals(
    fitter: Fitter, period: Period, evidence: Evidence, faults: tuple[Fault, ...], x: Floats
) -> dict[Fault, list[Rival]]:
    """On a nonlinear plant, a linearisation can be far out about a large fault's size, and so
    about whether the bounds allow it. A fit with the rival in the finding's place settles both."""
    found = rivals(evidence, faults)
    if not fitter.problem.nonlinear:
        return found
    wider = rivals(evidence.unbounded(), faults)
    if sum(map(len, wider.values())) * len(x) > _MOST_WORK or not wider:
        return found
    if (present := _fit(fitter, period, faults, x)) is None:
        return found
    for fault, listed in wider.items():
        bounded = {rival.finding[:2] for rival in found[fault]}
        rest = tuple(other for other in faults if other != fault)
        found[fault] = []
        for rival in listed:
            size = _true_size(fitter, period, rest, rival.finding, x, present.chi2 + RIVAL)
            if size is not None:
                found[fault].append(rival._replace(finding=rival.finding._replace(size=size)))
            elif rival.finding[:2] in bounded:  # a poor local solve is no proof against it
                found[fault].append(rival)
    return found


def _true_size(
    fitter: Fitter, period: Period, rest: tuple[Fault, ...], other: Finding, x: Floats, limit: float
) -> float | None:
    """None if no fit has a χ² within the limit, or if `other` is not a single fault."""
    if other.beside or other.replaces or (other.kind == "leak" and other.size < 0):
        return None
    for start in (x, None):
        fit = _fit(fitter, period, (*rest, Fault(other.kind, other.where)), start)
        if fit is not None and fit.chi2 < limit:
            if other.kind != "bias":
                return float(fit.x[-1])
            meter = period.index[other.where[0]]
            return float(period.readings[meter] - fit.x[period.variables[meter]])
    return None


def _fit(
    fitter: Fitter, period: Period, faults: tuple[Fault, ...], start: Floats | None
) -> Fit | None:
    try:
        return fitter.fit(period, faults, start)
    except NotSolvedError:
        return None


def with_alternatives(
    findings: tuple[Finding, ...], others: dict[Fault, list[Rival]], evidence: Evidence
) -> tuple[Finding, ...]:
    period, signatures = evidence.period, evidence.signatures
    owners = {signatures.candidate(Fault(f.kind, f.where), period): f for f in findings}

    def resized(finding: Finding, rival: Rival) -> Iterator[Finding]:
        """The other findings that the rival would change by more than their sd."""
        if rival.finding.replaces:
            return
        for candidate, change in rival.changes:
            if (other := owners.get(candidate, finding)) is not finding:
                step = change * (period.sigmas[candidate[0]] if other.kind == "bias" else 1.0)
                if abs(step) > (other.sd or 0.0):
                    yield other._replace(size=float(other.size + step), sd=None)

    def completed(finding: Finding) -> Finding:
        rest = others[Fault(finding.kind, finding.where)]
        listed = [r.finding._replace(resizes=tuple(resized(finding, r))) for r in rest[:MOST]]
        return finding._replace(alternatives=tuple(listed), more=len(rest) - len(listed))

    return tuple(map(completed, findings))
