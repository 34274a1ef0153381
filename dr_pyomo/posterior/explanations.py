"""Reading weighted sets of faults as each finding's probability and alternatives."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import Fault, Kind

MOST = 20  # alternatives listed for a finding; the rest are counted
LISTED = 0.03  # the least probability of an alternative, unless it fits exactly as well
_FEW, _REMOTE = 3, 0.001  # so many alternatives are listed, down to this probability
_FEW_AT_TWO_ENDS = 4  # for a movement, whose alternatives have a fault at each end
_ABSORBED = 10.0  # see `_gathered`
SAME_FIT = 2e-3  # in χ²


class Explanation(NamedTuple):
    """A set of faults with its probability. Each finding's own `probability` is the chance that it
    is a fault and not a wrong sigma, given the set."""

    probability: float
    findings: Mapping[Fault, Finding]
    chi2: float


@dataclass
class _Rival:
    """How some explanations differ from the findings. `best` is the first that differs just so."""

    added: frozenset[Fault]
    removed: frozenset[Fault]
    best: Explanation
    probability: float
    weight: float  # its probability, and that of wrong sigmas in the place of its faults


def explained(
    findings: Sequence[Finding], explanations: Sequence[Explanation], chi2: float | None
) -> Iterator[Finding]:
    """Each finding with its probability and alternatives, given all the explanations that could
    take their place. `chi2` is that of the findings themselves, if it is known."""
    own = {finding.fault: finding for finding in findings}
    differences = [
        (frozenset(each.findings.keys() - own), frozenset(own.keys() - each.findings), each)
        for each in explanations
    ]
    differences.sort(key=lambda each: (len(each[0]) + len(each[1]), -each[2].probability))
    for fault, finding in own.items():
        holding = (each for each in explanations if fault in each.findings)
        chance = min(sum(e.probability * _chance(e, [fault]) for e in holding), 1.0)
        rivals = _gathered(each for each in differences if each[0] and fault in each[1])
        alike = [r for r in rivals if _fits_alike(r, chi2) and _is_plain_swap(r, own)]
        twins = {lead: replace(r, probability=0.0, weight=0.0) for r in alike for lead in r.added}
        leads = _by_lead(rivals, fault, own, dict(twins))
        few = _FEW_AT_TWO_ENDS if fault.kind is Kind.MOVEMENT else _FEW
        listed = _listed(leads, twins, chance, few)
        others = [_told(leads[lead], lead, finding, own, chi2) for lead in listed]
        yield with_alternatives(finding._replace(probability=chance), others)


def with_alternatives(finding: Finding, others: Iterable[Finding]) -> Finding:
    """The finding with the likeliest of some alternatives, and a count of the rest."""
    own = max(finding.probability or 0.0, 1e-20)
    others = (other._replace(likelihood=(other.probability or 0.0) / own) for other in others)
    ranked = sorted(others, key=lambda o: (-float(f"{o.probability:.4g}"), o.fault[:2]))
    return finding._replace(alternatives=tuple(ranked[:MOST]), more=len(ranked[MOST:]))


def _listed(
    leads: Mapping[Fault, _Rival], twins: Collection[Fault], chance: float, few: int
) -> list[Fault]:
    """The probable alternatives, and the `twins` that fit exactly as well unless they are movements
    far less probable than the finding. A short list is filled up with the next best."""

    def needed(lead: Fault) -> bool:
        rival, remote = leads[lead], lead.kind is Kind.MOVEMENT and chance > 20 * leads[lead].weight
        return rival.weight >= LISTED or (lead in twins and not remote)

    listed = [lead for lead in leads if needed(lead)]
    spare = [k for k in leads if not needed(k) and (k in twins or leads[k].weight >= _REMOTE)]
    spare.sort(key=lambda lead: (lead not in twins, -leads[lead].weight))
    if len(listed) >= few or not spare:
        return listed
    last = spare[: few - len(listed)][-1]  # whatever ties with it is listed too
    ties = (
        k
        for k in spare
        if (k in twins) == (last in twins)
        and math.isclose(leads[k].weight, leads[last].weight, rel_tol=0.01)
    )
    return list(dict.fromkeys([*listed, *spare[: few - len(listed)], *ties]))


def _fits_alike(rival: _Rival, chi2: float | None) -> bool:
    if chi2 is None or len(rival.added) != len(rival.removed) or not rival.best.probability:
        return False
    return abs(rival.best.chi2 - chi2) < SAME_FIT


def _chance(explanation: Explanation, faults: Iterable[Fault]) -> float:
    chance = 1.0
    for fault in faults:
        own = explanation.findings[fault].probability
        chance *= 1.0 if own is None else own
    return chance


def _gathered(
    differences: Iterable[tuple[frozenset[Fault], frozenset[Fault], Explanation]],
) -> list[_Rival]:
    """Take the smallest differences first. One that contains an earlier one counts towards it,
    unless it is _ABSORBED times as probable: what more it changes is then part of the story."""
    rivals: list[_Rival] = []
    for added, removed, each in differences:
        within = [
            rival
            for rival in rivals
            if rival.added <= added
            and rival.removed <= removed
            and each.probability < _ABSORBED * rival.best.probability
        ]
        if within:
            rival = max(within, key=lambda rival: rival.best.probability)
            rival.probability += each.probability * _chance(each, rival.added)
            rival.weight += each.probability
        else:
            chance = each.probability * _chance(each, added)
            rivals.append(_Rival(added, removed, each, chance, each.probability))
    return rivals


def _by_lead(
    rivals: Sequence[_Rival], fault: Fault, own: Mapping[Fault, Finding], leads: dict[Fault, _Rival]
) -> dict[Fault, _Rival]:
    """The rivals to one finding, added to `leads` by the fault under which they are listed.

    A rival's faults are dealt out among the findings that it replaces, by size, so that each
    is listed somewhere. One with a fault that is already under this finding adds to that entry.
    """
    for rival in sorted(
        rivals, key=lambda rival: (-float(f"{rival.weight:.4g}"), sorted(rival.added))
    ):
        added, removed = _by_size(rival.added, rival.best.findings), _by_size(rival.removed, own)
        dealt = added[removed.index(fault) % len(added) :: len(removed)]
        if listed := [each for each in added if each in leads]:
            dealt = [*listed, *(each for each in dealt if each not in leads)][: len(dealt)]
        for lead in dealt:
            entry = leads.setdefault(lead, replace(rival, probability=0.0, weight=0.0))
            entry.probability += rival.probability
            entry.weight += rival.weight
    return leads


def _by_size(faults: Iterable[Fault], findings: Mapping[Fault, Finding]) -> list[Fault]:
    return sorted(faults, key=lambda fault: (float(f"{abs(findings[fault].size):.6g}"), fault))


def _is_plain_swap(rival: _Rival, own: Mapping[Fault, Finding]) -> bool:
    return len(rival.added) == 1 and not _resized(rival, own)


def _resized(rival: _Rival, own: Mapping[Fault, Finding]) -> tuple[Finding, ...]:
    """The findings that it keeps but changes by more than their sd, at their new sizes."""
    theirs = rival.best.findings
    return tuple(
        kept._replace(size=theirs[fault].size, sd=None, probability=None)
        for fault, kept in own.items()
        if fault in theirs and abs(theirs[fault].size - kept.size) > (kept.sd or 0.0) > 0
    )


def _told(
    rival: _Rival, lead: Fault, finding: Finding, own: Mapping[Fault, Finding], chi2: float | None
) -> Finding:
    """A rival as an alternative to one finding."""
    theirs = rival.best.findings
    return theirs[lead]._replace(
        probability=rival.probability,
        equivalent=_fits_alike(rival, chi2),
        beside=tuple(theirs[f]._replace(probability=None) for f in sorted(rival.added - {lead})),
        replaces=tuple(own[fault] for fault in sorted(rival.removed - {finding.fault})),
        resizes=_resized(rival, own),
    )
