"""Faults that last, and faults that keep coming back."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtr

from dr_pyomo.arrays import Floats
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import MARGIN, Fault, Shape
from dr_pyomo.history.pool import Pool
from dr_pyomo.history.scan import profile
from dr_pyomo.history.search import Search

_START_LIMIT = 7.35  # in χ²: a 95% set for a change point (Siegmund, 1988)
_SOUND = 25  # in χ²
_MOST_ALTERNATIVES = 8


class Persistent(NamedTuple):
    """A lasting fault, whose span is in periods. It began between `earliest` and `latest`.

    The finding's size is a drift's in its last period, and otherwise the mean.
    """

    finding: Finding
    earliest: int
    latest: int
    from_start: bool
    ongoing: bool
    percent: float | None
    sizes: Floats  # in every period of the history

    @property
    def first(self) -> int:
        return self.finding.fault.span[0]

    @property
    def last(self) -> int:
        return self.finding.fault.span[-1]


class Recurring(NamedTuple):
    """The finding's size is the median of those in `periods`."""

    finding: Finding
    periods: tuple[int, ...]
    total: float
    members: tuple[Finding, ...]  # as those periods have it


def persistent(search: Search, periods: int) -> list[Persistent]:
    """The effects that a search has found, in the order in which they began.

    Effects that overlap on one fault mean nothing apart, so they are given as one.
    """
    effects = search.model.effects
    groups: list[list[int]] = []
    for k in sorted(range(len(effects)), key=lambda k: (effects[k].fault, effects[k].start)):
        before = [effects[j] for j in groups[-1]] if groups else []
        if any(e.fault == effects[k].fault and e.stop > effects[k].start for e in before):
            groups[-1].append(k)
        else:
            groups.append([k])
    return sorted(
        (_combined(search, group, periods) for group in groups), key=lambda each: each.first
    )


def _combined(search: Search, group: list[int], periods: int) -> Persistent:
    pool, model = search.pool, search.model
    effects = [model.effects[k] for k in group]
    lead, stop = effects[0], max(effect.stop for effect in effects)
    shape = lead.shape if len(group) == 1 else Shape.VARYING
    together = len({(e.start, e.stop) for e in effects}) == 1
    if together and any(e.shape == Shape.DRIFT for e in effects):
        shape = Shape.DRIFT
    profiles = np.array([profile(pool, effect)[lead.start : stop] for effect in effects])
    factors = (
        profiles[:, -1] if shape == Shape.DRIFT else profiles[:, profiles.any(axis=0)].mean(axis=1)
    )
    size = float(factors @ [effect.size for effect in effects])
    scale = np.sqrt(np.diag(model.gram))
    covariance = np.linalg.pinv(model.gram / np.outer(scale, scale)) / np.outer(scale, scale)
    sd = float(np.sqrt(factors @ covariance[np.ix_(group, group)] @ factors * lead.noise))
    main = max(group, key=lambda k: abs(model.effects[k].size) * scale[k])
    others = list(_alternatives(search, main, size / model.effects[main].size))
    listed, more = tuple(others[:_MOST_ALTERNATIVES]), len(others[_MOST_ALTERNATIVES:])
    finding = Finding(pool.faults[lead.fault], size, sd, pool.units[lead.fault], listed, more)
    # No stretch is shorter than a few periods, so its ends may hold some that are plainly sound.
    course = np.tensordot([effect.size for effect in effects], profiles, 1)
    parts = course[:, None] * pool.designs[pool.groups[lead.start : stop], :, lead.fault]
    savings = (parts * (parts + 2 * model.residuals[lead.start : stop])).sum(axis=1)
    inside = lead.start + np.flatnonzero(savings >= min(-_SOUND * lead.noise, savings.max()))
    rows = [inside[0], inside[-1], *_start_range(search, group[0], inside[0])]
    first, last, earliest, latest = pool.periods[rows].tolist()
    percent = float(100 * lead.size) if shape == Shape.PROPORTIONAL else None
    ends = bool(inside[0] == 0), bool(inside[-1] == len(pool.periods) - 1)
    held = np.arange(0 if ends[0] else first, periods if ends[1] else last + 1)
    sizes = np.zeros(periods)
    sizes[held] = np.interp(held, pool.periods[lead.start : stop], course)
    if (other := _other_gauge(pool, finding, lead.fault)) is not finding:
        finding, sizes, percent = other, -sizes, percent and -percent / (1 + percent / 100)
    fault = finding.fault._replace(span=range(first, last + 1), shape=shape)
    return Persistent(finding._replace(fault=fault), earliest, latest, *ends, percent, sizes)


def _other_gauge(pool: Pool, finding: Finding, meter: int) -> Finding:
    """Of two gauges on a tank, blame as a period does: the coarser, or else the higher."""
    gauges = {pool.faults[k]: k for k in pool.offsets}
    twins = [o for o in finding.alternatives if o.equivalent and o.fault in gauges]
    if meter not in pool.offsets or not twins:
        return finding
    sigmas = pool.sigmas[:, [meter, gauges[twins[0].fault]]]
    own, theirs = np.median(sigmas[sigmas.all(axis=1)], axis=0)
    if (own, finding.size) >= (theirs, twins[0].size):
        return finding
    mirror = twins[0]._replace(fault=finding.fault, size=finding.size)
    others = tuple(mirror if other is twins[0] else other for other in finding.alternatives)
    return finding._replace(fault=twins[0].fault, size=twins[0].size, alternatives=others)


def recurring(
    loose: Sequence[tuple[int, Finding]], periods: int, false_alarm: float, candidates: int
) -> list[Recurring]:
    """Of some findings, each with its period, those that are too frequent for chance."""
    # A period may name a neighbour of the usual fault: give it to the commonest that it lists.
    votes = Counter(finding.fault for _, finding in loose)
    groups: dict[Fault, dict[int, tuple[Finding, Finding]]] = defaultdict(dict)
    for period, finding in loose:
        options = [finding, *(other for other in finding.alternatives if other.one_for_one)]
        usual = max(options, key=lambda option: votes[option.fault])
        groups[usual.fault].setdefault(period, (usual, finding))
    found = [
        _summed(group)
        for group in groups.values()
        if _chance([finding for _, finding in group.values()], periods) * candidates < false_alarm
    ]
    return sorted(found, key=lambda each: -len(each.periods))


def _alternatives(search: Search, k: int, factor: float) -> Iterator[Finding]:
    """The faults that fit an effect's periods as well, or nearly so once penalties are counted."""
    pool: Pool = search.pool
    effect, (savings, sizes) = search.model.effects[k], search.swaps(k)
    own, faults = savings[effect.fault], np.flatnonzero(savings)
    penalties = search.penalties.table(faults, *effect[1:4]) - search.penalties.of(effect)
    worse = (own - savings[faults]) / effect.noise
    for at in np.argsort(worse + penalties, kind="stable"):
        fault, equal = faults[at], abs(worse[at]) < 1e-3 + 1e-9 * own
        if fault != effect.fault and (equal or worse[at] + max(penalties[at], 0) / 2 < MARGIN):
            yield Finding(
                pool.faults[fault],
                size=float(sizes[fault] * factor),
                unit=pool.units[fault],
                equivalent=bool(equal),
                likelihood=float(np.exp(-max(worse[at] + penalties[at], -50) / 2)),
            )


def _start_range(search: Search, k: int, start: int) -> tuple[int, int]:
    effect = search.model.effects[k]
    scan, starts = (
        search.scan_without(k, effect.shape, np.array([effect.fault])),
        np.arange(effect.stop),
    )
    savings = scan.fit(starts, np.full(effect.stop, effect.stop), slice(None))[0][:, 0]
    close = np.flatnonzero(savings >= savings.max() - _START_LIMIT * effect.noise)
    if start > effect.start:
        return start, start
    return min(close[0], start), max(close[-1], start)


def _chance(findings: list[Finding], periods: int) -> float:
    """How likely noise is to give one fault so many findings, of at least three, so large."""
    tests = np.sort([abs(f.size) / f.sd if f.sd else np.inf for f in findings])[::-1]
    chances = bdtrc(np.arange(len(tests)), periods, 2 * ndtr(-tests))[2:]
    return float(chances.min(initial=np.inf) * max(len(chances), 1))


def _summed(group: dict[int, tuple[Finding, Finding]]) -> Recurring:
    sizes: dict[Fault, list[Finding]] = defaultdict(list)
    for usual, finding in group.values():
        for other in (finding, *(other for other in finding.alternatives if other.one_for_one)):
            if other.fault != usual.fault:
                sizes[other.fault].append(other)
    others = [_typical(each) for each in sizes.values() if len(each) >= 0.75 * len(group)]
    own = [usual for usual, _ in group.values()]
    finding = _typical(own)._replace(alternatives=tuple(others))
    members = tuple(member for _, member in group.values())
    return Recurring(finding, tuple(group), sum(each.size for each in own), members)


def _typical(findings: list[Finding]) -> Finding:
    size, same = np.median([f.size for f in findings]), all(f.equivalent for f in findings)
    likelihood = float(np.median([f.likelihood for f in findings]))
    first = findings[0]
    typical = Finding(first.fault, float(size), None, first.unit, reads_in=first.reads_in)
    return typical._replace(equivalent=same, likelihood=likelihood)


def named(finding: Finding) -> set[Fault]:
    """The faults that a finding or its alternatives name."""
    return {each.fault.in_one_period for each in (finding, *finding.alternatives)}
