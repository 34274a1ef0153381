"""A study's table, for a terminal and as JSON."""

import json
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from dr_pyomo.number_format import format_number
from dr_pyomo.report.screen import Screen

if TYPE_CHECKING:
    import pandas as pd

_METRICS = ("SSE", "TER", "RER", "OP", "AVTI", "OPF")
_LEGEND = (
    "Each figure is followed by its standard error.",
    "SSE: squared error of the values. TER, RER: total and relative error removed (1 is all).",
    "OP: share of faults named. AVTI: false findings per trial. OPF: share of perfect trials.",
)


def show_study(screen: Screen, title: str, table: "pd.DataFrame") -> None:
    rows = [
        [
            row["method"],
            *(_with_error(row[name], row[f"{name}_se"]) for name in _METRICS),
            format_number(1000 * row["seconds"], like=0, decimals=1),
            str(row["failed"]),
        ]
        for row in _records(table)
    ]
    screen.line(title, "bold")
    screen.table(["method", *_METRICS, "ms/trial", "failed"], rows, words={"method"})
    screen.line()
    for line in _LEGEND:
        screen.line(line, "dim")


def study_lines(table: "pd.DataFrame") -> Iterator[str]:
    """One JSON object per method."""
    return (json.dumps(row, allow_nan=False) for row in _records(table))


def _records(table: "pd.DataFrame") -> list[dict[str, Any]]:
    return [
        {
            key: None if isinstance(x, float) and not math.isfinite(x) else x
            for key, x in row.items()
        }
        for row in table.reset_index().to_dict("records")
    ]


def _with_error(value: float | None, error: float | None) -> str:
    """Both to the second digit of the error."""
    if value is None or not error:
        return format_number(value, 4)
    return f"{format_number(value, 2, like=error)} ({format_number(error, 2, like=error)})"
