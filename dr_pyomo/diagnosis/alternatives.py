"""Reading a ranking as each finding's alternatives, and the values that depend on which is true."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Bools, Floats
from dr_pyomo.diagnosis.exchanges import FaultSet
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.diagnosis.period_evidence import PeriodEvidence
from dr_pyomo.diagnosis.ranking import Ranking

MOST = 20  # alternatives listed for a finding; the rest are counted


class Alternative(NamedTuple):
    """A ranked set, and how it is told under one of the findings that it does without."""

    finding: Finding
    faults: FaultSet


Alternatives = Mapping[int, list[Alternative]]  # by the leader's column, the likeliest first


def alternatives(ranking: Ranking[PeriodEvidence]) -> Alternatives:
    """Each set that is one exchange away from the leader, under each finding that it removes.

    A fault is listed once under a finding: in the place of that finding alone if it can be, and
    otherwise in its likeliest set. It may come again as one half of a split.
    """
    evidence = ranking.evidence
    found: dict[int, dict[tuple[int, int], Alternative]] = defaultdict(dict)
    near = [each for each in ranking.sets if each.one_exchange]
    for faults in sorted(near, key=lambda each: len(each.removed)):
        for removed in faults.removed:
            if not evidence.is_pair(removed) and evidence.penalties[removed] == 0:
                continue  # nothing else could explain a reading so far beyond a bound
            for added in faults.added:
                other = Alternative(_told(ranking, faults, removed, added), faults)
                found[removed].setdefault((added, len(faults.added)), other)
    return {
        column: sorted(listed.values(), key=_likeliest_first) for column, listed in found.items()
    }


def with_alternatives(
    findings: tuple[Finding, ...], ranking: Ranking[PeriodEvidence], found: Alternatives
) -> tuple[Finding, ...]:
    """The findings, each with its likeliest alternatives and a count of the rest."""
    evidence = ranking.evidence
    columns = evidence.columns(finding.fault for finding in findings)
    places = {column: place for place, column in enumerate(columns)}

    def resized(faults: FaultSet) -> Iterator[Finding]:
        """The other findings that a set would change by more than their sd."""
        for column in sorted(faults.shifts, key=places.__getitem__):
            other = findings[places[column]]
            step = faults.shifts[column] * evidence.scale(column, ranking.sizes[column])
            if abs(step) > (other.sd or 0.0):
                yield other._replace(size=other.size + step, sd=None)

    def completed(column: int, finding: Finding) -> Finding:
        others = found.get(column, [])
        listed = [told._replace(resizes=tuple(resized(faults))) for told, faults in others[:MOST]]
        return finding._replace(alternatives=tuple(listed), more=len(others) - len(listed))

    return tuple(map(completed, columns, findings))


def ambiguous(ranking: Ranking[PeriodEvidence], found: Alternatives, sds: Floats) -> Bools:
    """The variables that some listed alternative would move by more than twice their sd."""
    system = ranking.evidence.signatures.system
    marked = np.zeros(system.width, bool)
    rng = np.random.default_rng(0) if len(ranking.sizes) > 1 else None
    lists = [found[column] for column in ranking.sizes if found.get(column)]
    # One solve serves the n-th alternative of every finding, weighted so that none cancel.
    for rank in range(min(MOST, max(map(len, lists), default=0))):
        weighted = []
        for listed in lists:
            weight = 1.0 if rng is None else rng.uniform(1, 1.5)
            weighted += [(weight, other.faults) for other in listed[rank : rank + 1]]
        marked |= np.abs(change_of_values(ranking, weighted)) > 2 * sds + 1e-4 * system.scale
    return marked & (system.scale > 0)


def change_of_values(
    ranking: Ranking[PeriodEvidence], weighted: list[tuple[float, FaultSet]]
) -> Floats:
    """How the reconciled values change from the leader to some sets, as a weighted sum."""
    evidence = ranking.evidence
    stored = np.zeros(len(evidence.scores))
    for weight, faults in weighted:
        gone = {column: -ranking.sizes[column] for column in faults.removed}
        for column, change in (faults.shifts | gone | faults.added).items():
            first, second = evidence.parts(column)
            stored[first] += weight * change
            stored[second] -= weight * change
    return evidence.signatures.effect(stored)


def _told(ranking: Ranking[PeriodEvidence], faults: FaultSet, removed: int, added: int) -> Finding:
    """A set as the fault `added`, in the place of the finding `removed`."""
    evidence = ranking.evidence
    beside = (evidence.finding(*each) for each in faults.added.items() if each[0] != added)
    replaces = (evidence.finding(c, ranking.sizes[c]) for c in faults.removed if c != removed)
    return evidence.finding(added, faults.added[added])._replace(
        equivalent=faults.equivalent,
        likelihood=float(np.exp(-min(max(faults.extra, -100), 100) / 2)),
        beside=next(beside, None),
        replaces=next(replaces, None),
    )


def _likeliest_first(alternative: Alternative) -> tuple[float, object]:
    return -round(alternative.finding.likelihood, 6), alternative.finding.fault[:2]
