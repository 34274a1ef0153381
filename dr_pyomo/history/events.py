"""The periods' own findings that no lasting fault explains, each told once."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import Fault, bias
from dr_pyomo.fitting.reconciliation import Reconciliation, values_of
from dr_pyomo.history.gauges import agree
from dr_pyomo.history.persistent import Persistent, named
from dr_pyomo.history.search import Search
from dr_pyomo.problem.stocks import AFTER, BEFORE, gauge_of

GROSS = 6.0  # sds, which chance does not produce
_REAL = 3.5  # sds


class Event(NamedTuple):
    """`paired` is a stock reading that the other period which uses it accuses too."""

    period: int
    finding: Finding
    paired: bool = False

    @property
    def sds(self) -> float:
        return abs(self.finding.size) / self.finding.sd if self.finding.sd else np.inf

    @property
    def gross(self) -> bool:
        return self.sds > GROSS


def unexplained(
    results: Sequence[Reconciliation], lasting: Sequence[Persistent], search: Search | None
) -> list[Event]:
    """A period that misses a lasting fault lays it on a neighbour. Such an echo is known by
    vanishing once the lasting faults are taken out."""
    rows = (
        dict(zip(search.pool.periods.tolist(), range(len(results)), strict=False)) if search else {}
    )
    columns = {fault: k for k, fault in enumerate(search.pool.faults)} if search else {}
    events = []
    for at, result in enumerate(results):
        findings = values_of(result).findings if result.solved else ()
        active = [each for each in lasting if each.sizes[at] or each.earliest <= at <= each.last]
        names = set().union(*(named(each.finding) for each in active)) if findings else set()
        left = {}
        if search and active and findings and at in rows:
            left = dict(_remaining(search, rows[at], columns, findings))
        for finding in findings:
            alike, test = bool(names & named(finding)), left.get(finding.fault)
            if (not alike) if test is None else test > (GROSS if alike else _REAL):
                events.append(Event(at, finding))
    return events


def _remaining(
    search: Search, row: int, columns: dict[Fault, int], findings: Sequence[Finding]
) -> Iterator[tuple[tuple[object, ...], float]]:
    """Each finding's size in sds, fitted jointly to what the lasting faults leave."""
    known = [finding for finding in findings if finding.fault in columns]
    chosen = [columns[finding.fault] for finding in known]
    chosen += {k for gauge in chosen for k in search.pool.offsets.get(gauge, ())} - set(chosen)
    design = search.pool.designs[search.pool.groups[row]][:, chosen]
    lengths = np.linalg.norm(design, axis=0)
    inverse = np.linalg.pinv(design / np.where(lengths > 0, lengths, 1), 1e-8)
    sizes, sds = inverse @ search.model.residuals[row], np.linalg.norm(inverse, axis=1)
    for finding, size, sd, length in zip(known, sizes, sds, lengths, strict=False):
        if length > 0:
            yield finding.fault, float(np.sign(finding.size) * size / sd)


def paired(events: list[Event]) -> list[Event]:
    """The two findings of one stock reading as one, in the period that it was made in."""
    kept = {(event.period, event.finding.fault): event for event in events}
    for at, finding, _ in events:
        tag = finding.fault.where[0]
        if finding.fault.meters and (shift := tag.endswith(AFTER) - tag.endswith(BEFORE)):
            key = at + shift, bias(gauge_of(tag))
            if key in kept and agree(kept[key].finding, finding):
                kept[key] = kept[key]._replace(paired=True)
                del kept[at, finding.fault]
    return list(kept.values())
