"""The faults of many periods, each counted once."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from dr_pyomo.errors import listing
from dr_pyomo.report import sentences
from dr_pyomo.report.page.parts import Entry, Grid, Room, amount
from dr_pyomo.result import Finding, Result, values_of

OFTEN = 0.05  # a fault named in this share of the periods is marked on the flowsheet
MOST_MARKED = 12


class Tally(NamedTuple):
    finding: Finding  # with its median size, and every alternative that it ever had
    periods: int
    first: int
    last: int
    marked: bool
    lasting: bool = False  # the history as a whole shows it, from `first` to `last`


def across_periods(results: Sequence[Result]) -> list[str]:
    return []


def tally(results: Sequence[Result]) -> list[Tally]:
    """The most frequent first."""
    seen: dict[tuple[str, tuple[str, ...]], dict[int, Finding]] = defaultdict(dict)
    for period, result in enumerate(results):
        for finding in values_of(result).findings if result.solved else ():
            seen[finding.kind, finding.where][period] = finding
    ranked = sorted(seen.values(), key=len, reverse=True)
    return [
        Tally(
            _typical(list(by.values())),
            len(by),
            min(by),
            max(by),
            k < MOST_MARKED and len(by) >= OFTEN * len(results),
        )
        for k, by in enumerate(ranked)
    ]


def _typical(findings: list[Finding]) -> Finding:
    rivals = defaultdict(list)
    for finding in findings:
        for other in finding.alternatives:
            rivals[other.kind, other.where].append(other)
    ranked = sorted(rivals.values(), key=len, reverse=True)
    others = tuple(same[0]._replace(size=median(f.size for f in same)) for same in ranked)
    return findings[0]._replace(size=median(f.size for f in findings), alternatives=others)


def fault_grid(faults: Sequence[Tally], times: Sequence[str], room: Room, marked: bool) -> Grid:
    """The faults that are marked on the flowsheet, or the rest."""
    chosen = [(number, fault) for number, fault in enumerate(faults, 1) if fault.marked == marked]
    style = "suspect nowrap" if marked else "nowrap"
    rows = [
        [
            Entry(str(number), number, style),
            Entry(sentences.fault_name(fault.finding, "").strip(), style=style),
            Entry(str(fault.periods), fault.periods),
            amount(fault.finding.size),
            Entry(times[fault.first], fault.first, "nowrap"),
            Entry(times[fault.last], fault.last, "nowrap"),
            Entry(listing([sentences.fault_name(f) for f in fault.finding.alternatives], 3, "or")),
        ]
        for number, fault in chosen[: room.rows]
    ]
    header = ["No.", "Fault", "Named in periods", "Size", "First", "Last", "Could instead be"]
    return Grid(header, {"No.", "Fault", "First", "Last", "Could instead be"}, rows, len(chosen))
