"""The charts of a history."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from dr_pyomo.arrays import Floats
from dr_pyomo.faults import Fault
from dr_pyomo.fitting.reconciliation import Reconciliation, values_of
from dr_pyomo.history.periods import stacked
from dr_pyomo.report import sentences
from dr_pyomo.report.findings import fault_name
from dr_pyomo.report.outcomes import PeriodOutcome
from dr_pyomo.report.page.charts import Series, line_chart, strip
from dr_pyomo.report.page.markup import AMBER, BLUE, INK, RED
from dr_pyomo.report.page.parts import Picture, Room
from dr_pyomo.report.page.tally import Tally

WIDE = 1070
COLOURS = {
    PeriodOutcome.UNSOLVED: INK,
    PeriodOutcome.FINDINGS: RED,
    PeriodOutcome.BROKEN: "#b0529a",
    PeriodOutcome.FAILING: AMBER,
    PeriodOutcome.UNPROVEN: "#8fb0d6",
    PeriodOutcome.UNCHECKED: "#aab3bf",
    PeriodOutcome.SOUND: "#a9d3b5",
}


class Charts(NamedTuple):
    faults: list[Picture]
    values: list[Picture]
    total: int  # of variables
    outliers: bool


def time_labels(results: Sequence[Reconciliation]) -> list[str]:
    """As short as will do for every period: a daily close has no hours."""
    times = [result.time for result in results]
    moments = [time for time in times if isinstance(time, datetime)]
    if len(moments) < len(times) or any(t.second or t.microsecond for t in moments):
        return [sentences.period_name(time, k) for k, time in enumerate(times, 1)]
    if any(t.hour or t.minute for t in moments):
        return [t.isoformat(" ", "minutes") for t in moments]
    return [t.date().isoformat() for t in moments]


class Timelines:
    def __init__(self, results: Sequence[Reconciliation], times: Sequence[str]) -> None:
        self._results, self._times = results, times
        self._tags, (self._readings, self._adjustments, sigmas, outliers) = stacked(
            results, "meters", "reading", "adjustment", "sigma", "outlier"
        )
        self._strain = np.nansum((self._adjustments / np.where(sigmas > 0, sigmas, np.nan)) ** 2, 0)
        self._outliers = np.where(outliers == 1, self._readings, np.nan)
        self.measures: dict[str, str] = {}
        for meters in (values_of(result).meters for result in results if result.solved):
            if len(self.measures) < len(self._tags):
                self.measures.update(zip(meters.index, meters.columns["measures"], strict=True))

    def outcomes(self, outcomes: Sequence[PeriodOutcome]) -> Markup:
        kinds = [list(COLOURS).index(outcome) for outcome in outcomes]
        return strip(kinds, list(COLOURS.values()), self._times, WIDE)

    def global_test(self) -> Markup | None:
        """The statistic over its limit, which the degrees of freedom may change."""
        tests = [result.global_test for result in self._results]
        ratios = np.array([t.statistic / t.limit if t and t.dof else np.nan for t in tests])
        if not np.isfinite(ratios).any():
            return None
        return line_chart([Series(ratios, BLUE)], self._times, width=WIDE, level=1.0)

    def variables(
        self, names: Sequence[str], values: Floats, faults: Sequence[Tally], room: Room
    ) -> Charts:
        """The marked faults, and then the variables whose meters were adjusted most."""
        place, strain = {name: k for k, name in enumerate(names)}, np.zeros(len(names))
        meters: dict[int, list[int]] = {}
        for meter, tag in enumerate(self._tags):
            meters.setdefault(at := place[self.measures[tag]], []).append(meter)
            strain[at] = max(strain[at], self._strain[meter])
        known = np.isfinite(values).sum(axis=0) > 0
        charts = []
        for at in np.lexsort([-strain, ~known])[: room.charts].tolist():
            if known[at]:
                own = meters.get(at, [])[:3]
                series = [Series(self._readings[:, k], "#98a2af") for k in own]
                series += [Series(self._outliers[:, k], RED, dots=True) for k in own]
                chart = line_chart([*series, Series(values[:, at], BLUE)], self._times)
                charts.append(Picture(chart, names[at]))
        marked = [self._fault(k, fault) for k, fault in enumerate(faults, 1) if fault.marked]
        return Charts(
            marked[: room.charts], charts, int(known.sum()), bool(np.isfinite(self._outliers).any())
        )

    def _fault(self, number: int, counted: Tally) -> Picture:
        fault = counted.finding.fault.in_one_period
        if fault.meters and (tag := fault.where[0]) in self._tags:
            sizes = -self._adjustments[:, self._tags.index(tag)]
            caption = f"{tag}: reading − reconciled"
        else:
            sizes = np.array([_size(result, fault) for result in self._results])
            caption = f"Size of {fault_name(fault, 'the')}, where a period names it"
        shaded = [(counted.first, counted.last)] if counted.trend == "lasting" else []
        chart = line_chart([Series(sizes, RED)], self._times, level=0.0, shaded=shaded)
        return Picture(chart, f"{number}. {caption}")


def _size(result: Reconciliation, fault: Fault) -> float:
    if not result.solved:
        return np.nan
    return sum(f.size for f in values_of(result).findings if f.fault == fault)
