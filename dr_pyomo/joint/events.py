"""The faults of single periods, and those among them that keep coming back."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtr

from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import Fault

_GROSS = 6.0  # sds, which chance does not produce
AGREE = 3.0  # sds


class Event(NamedTuple):
    """The finding's span is its period. `shared` is a stock reading that two periods use."""

    period: int
    finding: Finding
    shared: bool = False

    @property
    def sds(self) -> float:
        return abs(self.finding.size) / self.finding.sd if self.finding.sd else np.inf

    @property
    def gross(self) -> bool:
        return self.sds > _GROSS


class Recurring(NamedTuple):
    """The finding's size is the median of those of the `events`."""

    finding: Finding
    periods: tuple[int, ...]
    total: float
    events: tuple[Event, ...]


def recurring(
    events: Sequence[Event], periods: int, false_alarm: float, candidates: int
) -> list[Recurring]:
    """The faults that are too frequent for chance."""
    # A period may name a neighbour of the usual fault: give it to the commonest that it lists.
    votes = Counter(event.finding.fault.in_one_period for event in events)
    groups: dict[Fault, dict[int, tuple[Finding, Event]]] = defaultdict(dict)
    for event in events:
        usual = max(options(event.finding), key=lambda each: votes[each.fault.in_one_period])
        groups[usual.fault.in_one_period].setdefault(event.period, (usual, event))
    found = []
    for fault, group in groups.items():
        own, members = zip(*group.values(), strict=True)
        if _chance(members, periods) * candidates < false_alarm:
            finding = typical([event.finding for event in members], fault)
            found.append(Recurring(finding, tuple(group), sum(each.size for each in own), members))
    return sorted(found, key=lambda each: -len(each.periods))


def typical(findings: Sequence[Finding], fault: Fault) -> Finding:
    """A fault as many periods have it, with the alternatives that most of them list."""
    listed: dict[Fault, list[Finding]] = defaultdict(list)
    for finding in findings:
        for option in options(finding):
            listed[option.fault.in_one_period].append(option)

    def usual(own: list[Finding]) -> Finding:
        size, odds = np.median([(each.size, each.likelihood) for each in own], axis=0).tolist()
        same = all(each.equivalent for each in own)
        named = own[0].fault._replace(span=fault.span, shape=fault.shape)
        return Finding(named, size, None, own[0].unit, equivalent=same, likelihood=odds)

    own = usual(listed.pop(fault.in_one_period))
    others = [usual(each) for each in listed.values() if len(each) >= 0.75 * len(findings)]
    others = [other._replace(likelihood=other.likelihood / own.likelihood) for other in others]
    return own._replace(alternatives=tuple(others), equivalent=False, likelihood=1.0)


def agree(one: Finding, other: Finding) -> bool:
    """Whether two sizes could be the same."""
    return bool(abs(one.size - other.size) <= AGREE * np.hypot(one.sd or 0, other.sd or 0))


def options(finding: Finding) -> list[Finding]:
    """The finding, and the single faults that could stand in its place in the same period."""
    span = finding.fault.span
    return [finding, *(o for o in finding.alternatives if o.one_for_one and o.fault.span == span)]


def _chance(events: Sequence[Event], periods: int) -> float:
    """How likely noise is to give one fault so many findings, of at least three, so large."""
    tests = np.sort([event.sds for event in events])[::-1]
    chances = bdtrc(np.arange(len(tests)), periods, 2 * ndtr(-tests))[2:]
    return float(chances.min(initial=np.inf) * max(len(chances), 1))
