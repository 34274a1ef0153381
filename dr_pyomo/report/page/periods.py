"""What the page says about many periods."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.fitting.reconciliation import Reconciliation, values_of
from dr_pyomo.history.periods import stacked
from dr_pyomo.history.run import Run
from dr_pyomo.number_format import format_number
from dr_pyomo.plant.contents import Contents
from dr_pyomo.report import sheets
from dr_pyomo.report.outcomes import PeriodOutcome, common_notes, outcome, period_noun
from dr_pyomo.report.page import parts
from dr_pyomo.report.page.parts import Entry, PageTable, Room, Tile, amount
from dr_pyomo.report.page.period import interval, tone
from dr_pyomo.report.page.scenes import Site
from dr_pyomo.report.page.tally import OFTEN, fault_grid, summary, tally
from dr_pyomo.report.page.timelines import COLOURS, Timelines, time_labels
from dr_pyomo.report.totals import Listing, calibration_listing, totals_listing
from dr_pyomo.report.trends import period_sentences
from dr_pyomo.status import Status


def periods_view(results: Run, plant: Contents, room: Room) -> dict[str, Any]:
    times, outcomes = time_labels(results), [outcome(result) for result in results]
    names, (values, doubts) = stacked(results, "variables", "value", "ambiguous")
    faults = tally(results)
    marked = {number: f.finding for number, f in enumerate(faults, 1) if f.marked}
    figures = {
        name: format_number(mean, 4, like=mean) + "*" * doubtful if np.isfinite(mean) else "?"
        for name, mean, doubtful in zip(
            names, _mean(values), ((doubts == 1).mean(0) >= OFTEN).tolist(), strict=True
        )
    }
    timelines, counts = Timelines(results, times), Counter(outcomes)
    noun = period_noun(results)
    return {
        "when": f"{times[0]} to {times[-1]}",
        "tiles": list(_tiles(counts, noun)),
        "noun": noun,
        "counts": [
            (name, counts[name], colour) for name, colour in COLOURS.items() if counts[name]
        ],
        "trends": summary(results, faults, times, noun),
        "listings": [
            (each.caption, _listed(each))
            for each in (
                totals_listing(results, room.rows),
                calibration_listing(results, room.rows),
            )
            if each
        ],
        "notes": common_notes(results),
        "unproven": sum(result.status == Status.FEASIBLE for result in results),
        "faults": fault_grid(faults, times, room, marked=True),
        "rare": fault_grid(faults, times, room, marked=False),
        "pictures": parts.pictures(Site(plant, figures, timelines.measures), marked, None, room),
        "strip": timelines.outcomes(outcomes),
        "test_chart": timelines.global_test(),
        "charts": timelines.variables(names, values, faults, room),
        "balances": _balances(results, room),
        "variables": _variables(names, values, results[-1], doubts == 1, room),
        "attention": _attention(results, outcomes, times, room),
    }


def _listed(listing: Listing) -> PageTable:
    def entry(text: str, style: str) -> Entry:
        try:
            return Entry(text, float(text), style)
        except ValueError:
            return Entry(text, style="unobservable" * (text == "unobservable"))

    rows = [
        [Entry(name), entry(first, "ambiguous" * doubtful), *(entry(text, "") for text in rest)]
        for (name, first, *rest), doubtful in zip(listing.rows, listing.doubtful, strict=True)
    ]
    return PageTable(listing.header, {listing.header[0], "Unit", "Note"}, rows, listing.total)


def _mean(figures: Floats) -> Floats:
    """Of each column, over the periods that have a figure."""
    known = np.isfinite(figures).sum(axis=0)
    return np.asarray(np.nansum(figures, axis=0) / np.where(known, known, np.nan))


def _tiles(counts: Counter[PeriodOutcome], noun: str) -> Iterator[Tile]:
    yield Tile(str(counts.total()), f"{noun}s")
    for each in reversed(PeriodOutcome):
        if counts[each]:
            yield Tile(str(counts[each]), each, tone(each))


def _balances(results: Run, room: Room) -> PageTable:
    nodes, (before, after) = stacked(results, "nodes", "before", "after")
    solved = [values_of(result) for result in results if result.solved]
    found = parts.unrecorded(nodes, [f for values in solved for f in values.findings])
    spread = {"RMS before": np.sqrt(_mean(before**2))}
    found /= max(len(solved), 1)
    return parts.balance_grid(nodes, _mean(before), _mean(after), found, spread, room)


def _variables(
    names: list[str], values: Floats, latest: Reconciliation, doubts: Any, room: Room
) -> PageTable:
    means, known, doubtful = _mean(values), np.isfinite(values).sum(axis=0), doubts.sum(axis=0)
    lows, highs, rows = np.fmin.reduce(values), np.fmax.reduce(values), []
    latest_rows = sheets.variable_rows(values_of(latest)) if latest.solved else ()
    ends = {row[0]: row[3:5] for row in latest_rows}
    for at in room.choose([doubtful, np.abs(means)]):
        last, scale = values[-1, at], parts.largest(lows[at], highs[at])
        low, high = ends.get(names[at], (None, None))
        often = doubtful[at] >= OFTEN * len(values)
        mark = "ambiguous" if often else "" if known[at] else "unobservable"
        gaps = len(values) - known[at]
        rows.append(
            [
                Entry(names[at]),
                amount(means[at], scale, f"value {mark}"),
                amount(lows[at], scale),
                amount(highs[at], scale),
                amount(last, scale, "ambiguous" if doubts[-1, at] else ""),
                interval(low, high, scale),
                Entry(str(gaps), gaps, "unobservable" if gaps else ""),
                Entry(str(doubtful[at]), doubtful[at], "ambiguous" if doubtful[at] else ""),
            ]
        )
    header = ["Variable", "Mean", "Least", "Most", "Last period", "Its 95% interval"]
    return PageTable([*header, "No value in", "Ambiguous in"], {"Variable"}, rows, len(names))


def _attention(
    results: Run, outcomes: list[PeriodOutcome], times: list[str], room: Room
) -> PageTable:
    """Of too many, the unsolved are kept first, then those with findings, then the latest."""
    order = list(PeriodOutcome)
    wanted = [k for k, each in enumerate(outcomes) if each != PeriodOutcome.SOUND]
    kept = sorted(wanted, key=lambda k: (order.index(outcomes[k]), -k))[: room.rows // 10]
    rows = []
    for at in sorted(kept):
        result = results[at]
        said = [*period_sentences(results, at), *filter(None, [result.message])]
        rows.append(
            [
                Entry(times[at], at, "nowrap"),
                Entry(outcomes[at], style="nowrap"),
                Entry("\n".join(said)),
            ]
        )
    header = ["Period", "Outcome", "What was found"]
    return PageTable(header, set(header), rows, len(wanted))
