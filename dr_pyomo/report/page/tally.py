"""The faults of many periods, each counted once."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.errors import listing
from dr_pyomo.faults import Fault
from dr_pyomo.fitting.reconciliation import values_of
from dr_pyomo.history.run import Run
from dr_pyomo.joint.events import Event
from dr_pyomo.report.findings import describe, fault_name
from dr_pyomo.report.page.parts import Entry, PageTable, Room, amount
from dr_pyomo.report.trends import has_trends, headlined, trend_sentences

OFTEN = 0.05  # a fault that is gross, or named in this share of the periods, is marked
MOST_MARKED = 12


class Tally(NamedTuple):
    finding: Finding  # of the median size, or as the whole history gives it
    periods: int  # that name it
    first: int
    last: int
    marked: bool = True
    trend: str | None = None  # "lasting", "recurring" or "once", if the history's summary tells it


def tally(results: Run) -> list[Tally]:
    """The faults that the whole history shows, then the other marked ones, then the rest."""
    events = [
        Event(period, finding)
        for period, result in enumerate(results)
        if result.solved
        for finding in values_of(result).findings
    ]
    faults, shown = [], []
    if has_trends(results):
        for each in results.across.persistent:
            own = sum(
                e.finding.fault == each.finding.fault.in_one_period and bool(each.sizes[e.period])
                for e in events
            )
            faults.append(Tally(each.finding, own, each.first, each.last, trend="lasting"))
        for finding, periods, *_ in results.across.recurring:
            faults.append(Tally(finding, len(periods), periods[0], periods[-1], trend="recurring"))
        events, shown = results.across.isolated, headlined(results)
    seen: dict[Fault, list[Event]] = defaultdict(list)
    for event in events:
        seen[event.finding.fault.in_one_period].append(event)
    others = [_counted(named, len(results), shown) for named in seen.values()]
    faults += sorted(others, key=lambda fault: (not fault.marked, -fault.periods))
    return faults[:MOST_MARKED] + [fault._replace(marked=False) for fault in faults[MOST_MARKED:]]


def _counted(named: list[Event], total: int, shown: list[Event]) -> Tally:
    findings = sorted((event.finding for event in named), key=lambda finding: finding.size)
    marked = any(event.gross for event in named) or len(named) >= OFTEN * total
    trend = "once" if any(event in shown for event in named) else None
    ends = named[0].period, named[-1].period
    return Tally(findings[len(findings) // 2], len(named), *ends, marked, trend)


def summary(results: Run, faults: Sequence[Tally], times: Sequence[str], noun: str) -> list[str]:
    """The history's own conclusions, and a sentence for each marked fault that they leave out."""
    lines = trend_sentences(results)
    for fault in faults:
        if fault.marked and not fault.trend:
            often = f"In {fault.periods} of {len(results)} {noun}s, typically"
            when = often if fault.periods > 1 else f"{times[fault.first]}:"
            lines.append(f"{when} {describe(fault.finding)}")
    return lines


def fault_grid(
    faults: Sequence[Tally], times: Sequence[str], room: Room, marked: bool
) -> PageTable:
    """The faults that are marked on the flowsheet, or the rest."""
    chosen = [(number, fault) for number, fault in enumerate(faults, 1) if fault.marked == marked]
    style = "suspect nowrap" if marked else "nowrap"
    rows = [
        [
            Entry(str(number), number, style),
            Entry(fault_name(fault.finding.fault, "").strip(), style=style),
            Entry(str(fault.periods), fault.periods),
            amount(fault.finding.size),
            Entry(times[fault.first], fault.first, "nowrap"),
            Entry(times[fault.last], fault.last, "nowrap"),
            Entry(listing([fault_name(f.fault) for f in fault.finding.alternatives], 3, "or")),
        ]
        for number, fault in chosen[: room.rows]
    ]
    header = ["No.", "Fault", "Times named", "Typical size", "First", "Last", "Could instead be"]
    return PageTable(
        header, {"No.", "Fault", "First", "Last", "Could instead be"}, rows, len(chosen)
    )
