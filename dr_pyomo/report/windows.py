"""What `reconcile` shows a person of a dynamic plant's windows, beside their findings."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from dr_pyomo.errors import listing
from dr_pyomo.fitting.reconciliation import Reconciliation, values_of
from dr_pyomo.report.screen import Screen
from dr_pyomo.report.sentences import period_name
from dr_pyomo.report.terminal import show_variables

_MOST_TIMES = 3  # of more outliers than this, only the last is named


def show_windows(screen: Screen, results: Sequence[Reconciliation]) -> None:
    """The latest values, and each meter's outliers."""
    if not (solved := [result for result in results if result.solved]):
        return
    screen.line(f"Values at the last sample solved: {period_name(solved[-1].time, 0)}", "bold")
    show_variables(screen, values_of(solved[-1]))
    screen.line()
    if outliers := _outliers(solved):
        parts = [f"{tag} {_when(times)}" for tag, times in sorted(outliers.items())]
        screen.line(f"Outliers, left out: {'; '.join(parts)}.")


def _outliers(solved: list[Reconciliation]) -> dict[str, list[Any]]:
    """Those of windows that follow one another, so that a sample is judged about once."""
    found: dict[str, set[Any]] = defaultdict(set)
    for result in [*solved[:: solved[0].details["window"]["samples"]], solved[-1]]:
        for tag, times in result.details["outliers"].items():
            found[tag].update(datetime.fromisoformat(t) if isinstance(t, str) else t for t in times)
    return {tag: sorted(times) for tag, times in found.items()}


def _when(times: list[Any]) -> str:
    if len(times) <= _MOST_TIMES:
        return f"at {listing([str(time) for time in times])}"
    return f"{len(times)} times, last at {times[-1]}"
