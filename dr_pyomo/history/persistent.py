"""Lasting faults as users get them: one to a place and a stretch, with sizes in its own unit."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import Fault, Kind, Shape
from dr_pyomo.joint.events import Event
from dr_pyomo.joint.fit import Joint
from dr_pyomo.joint.pool import Pool
from dr_pyomo.joint.proposals import released
from dr_pyomo.joint.scan import Scan

_START_LIMIT = 7.35  # in χ²: a 95% set for a change point (Siegmund, 1988)


class Persistent(NamedTuple):
    """A lasting fault, whose span is in periods. It began between `earliest` and `latest`.

    The finding's size is a drift's in its last period, and otherwise the mean.
    """

    finding: Finding
    earliest: int
    latest: int
    percent: float | None
    sizes: Floats  # in every period of the history

    @property
    def first(self) -> int:
        return self.finding.fault.span[0]

    @property
    def last(self) -> int:
        return self.finding.fault.span[-1]

    @property
    def ongoing(self) -> bool:
        return self.last == len(self.sizes) - 1


def is_lasting(finding: Finding) -> bool:
    """A gain beyond all chance counts even in one period, since only a history can show it."""
    gain = finding.fault.kind is Kind.GAIN and Event(0, finding).gross
    return len(finding.fault.span) > 1 or gain


def persistent(joint: Joint) -> list[Persistent]:
    """In the order in which they began."""
    lasting, count = joint.lasting, len(joint.horizon)
    found = [Persistent(f, 0, 0, None, np.full(count, f.size)) for f in lasting.clocks]
    for fault, finding in lasting.loose.items():
        sizes, others = np.zeros(count), _sized(lasting.pool, finding).alternatives
        sizes[fault.span.start : fault.span.stop] = np.nan_to_num(joint.errors_of(fault)[0])
        told = joint.resized(finding)._replace(alternatives=others)
        found.append(Persistent(told, fault.span[0], fault.span[0], None, sizes))
    pool, groups = lasting.pool, list[list[Fault]]()
    faults = [fault for fault, finding in lasting.findings.items() if is_lasting(finding)]
    for fault in sorted(faults, key=lambda f: (f[:2], f.span.start)):
        before = groups[-1] if groups else []
        if any(f[:2] == fault[:2] and f.span.stop > fault.span.start for f in before):
            before.append(fault)
        else:
            groups.append([fault])
    scores = pool.stack.scores(pool.field(pool.chosen))
    for members, span in (piece for group in groups for piece in _pieces(group)):
        piece = _combined(pool, scores, [lasting.findings[f] for f in members], span)
        if len(members) == 1 or abs(piece.finding.size) > 2 * (piece.finding.sd or 0.0):
            found.append(piece)  # or else the steps cancel there
    return sorted(found, key=lambda each: (each.first, each.finding.fault[:2]))


def _pieces(group: list[Fault]) -> Iterator[tuple[list[Fault], range]]:
    """Faults that overlap at one place mean nothing apart. Steps become stretches that do not
    overlap, and any other mixture becomes one fault."""
    ends = sorted({end for fault in group for end in (fault.span.start, fault.span.stop)})
    if len(group) > 1 and {f.shape for f in group} in ({Shape.CONSTANT}, {Shape.PROPORTIONAL}):
        for start, stop in pairwise(ends):
            yield [fault for fault in group if start in fault.span], range(start, stop)
    else:
        yield group, range(ends[0], ends[-1])


def _combined(pool: Pool, scores: Floats, members: list[Finding], span: range) -> Persistent:
    faults, lead = [each.fault for each in members], members[-1]
    shapes, profiles = {f.shape for f in faults}, np.zeros((len(faults), len(pool.horizon)))
    shape = lead.fault.shape if len(shapes) == 1 else Shape.VARYING
    if Shape.DRIFT in shapes and len(faults) > 1:
        shape = Shape.DRIFT if all(f.span.stop == span.stop for f in faults) else Shape.VARYING
    for profile, fault in zip(profiles, faults, strict=True):
        profile[fault.span.start : fault.span.stop] = pool.profile(fault)
    profiles[:, : span.start] = profiles[:, span.stop :] = 0
    factors, amounts = _factors(profiles, shape), np.array([each.size for each in members])
    sds = factors * [each.sd or 0.0 for each in members]
    finding = _sized(pool, lead)._replace(
        fault=lead.fault._replace(span=span, shape=shape),
        size=float(factors @ amounts),
        sd=float(np.sqrt(abs(sds @ pool.correlation(faults) @ sds))),
    )
    percent = float(100 * amounts.sum()) if shape is Shape.PROPORTIONAL else None
    starting = [fault for fault in faults if fault.span.start == span.start]
    ends = _start_range(pool, scores, starting[0]) if starting else (span.start, span.start)
    return Persistent(finding, *ends, percent, amounts @ profiles)


def _factors(profiles: Floats, shape: Shape) -> Floats:
    """What turns each one's size into that which is reported."""
    shown = profiles[:, profiles.any(axis=0)]
    if not shown.size:
        return np.ones(len(profiles))
    return shown[:, -1] if shape is Shape.DRIFT else shown.mean(axis=1)


def _sized(pool: Pool, finding: Finding) -> Finding:
    """A finding and its alternatives at their reported sizes."""
    fault = finding.fault
    factor = (
        1.0 if fault.kind is Kind.FROZEN else _factors(pool.profile(fault)[None], fault.shape)[0]
    )
    return finding.throughout(partial(_sized, pool))._replace(size=float(finding.size * factor))


def _start_range(pool: Pool, scores: Floats, fault: Fault) -> tuple[int, int]:
    (site, _), *other_end = pool.horizon.parts(fault)
    start, stop, calibration = fault.span.start, fault.span.stop, pool.calibration
    if pool.gauges[site] or stop - start < 2:
        return start, start
    given, mimicked = released(pool, scores, fault)[0], calibration.mimicked(pool.spread)
    sites = np.array([site, *(end for end, _ in other_end)])
    scan = Scan(calibration, mimicked, fault.shape, sites, given)
    savings = scan.fit(np.arange(stop), np.full(stop, stop))[0].max(axis=1, initial=0)
    noise = max(pool.lasting[site], calibration.noise)
    # The scan has no say on periods that were left out, but the search has had.
    close = np.flatnonzero(savings >= min(savings.max(), savings[start]) - _START_LIMIT * noise)
    return int(close[0]), int(close[-1])
