"""A history's totals and calibration errors, as the terminal and the page show them."""

from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Ints
from dr_pyomo.fitting.reconciliation import Table
from dr_pyomo.history.run import Run
from dr_pyomo.number_format import format_number
from dr_pyomo.report.sentences import counted

_SHOWN = 2.0  # sds, from which a calibration error is worth a look


class Listing(NamedTuple):
    """Some of `total` rows, as text. The `doubtful` ones depend on which explanation is true."""

    caption: str
    header: list[str]
    rows: list[list[str]]
    total: int
    doubtful: list[bool]


def totals_listing(history: Run, most: int) -> Listing | None:
    """Of too many flows, the ambiguous ones and then the largest, in the plant's order."""
    table = history.across.totals if history.batch and len(history) > 1 else None
    if not table or not len(table.index):
        return None
    value, doubtful = table.columns["value"], table.columns["ambiguous"]
    chosen = np.sort(np.lexsort([-np.nan_to_num(np.abs(value)), ~doubtful])[:most])
    rows = [
        [table.index[k], *_figures(table, k, ("value", "sd", "low_95", "high_95"))] for k in chosen
    ]
    unit, periods = table.columns["unit"][0], counted(int(table.columns["periods"][0]), "period")
    caption = f"Totals of {periods}{f', in {unit}' if unit else ''}, from the joint fit"
    header = ["Flow", "Total", "sd", "95% from", "to"]
    return Listing(caption, header, rows, len(value), doubtful[chosen].tolist())


def calibration_listing(history: Run, most: int) -> Listing | None:
    """The meters whose error is beyond doubt come first, and only those that show at all."""
    table = history.across.calibration if history.batch and len(history) > 1 else None
    if not table or not len(table.index):
        return None
    columns = table.columns
    chosen: Ints = np.flatnonzero(np.abs(columns["error"]) > _SHOWN * columns["sd"])
    rows = [
        [
            table.index[k],
            *_figures(table, k, ("error", "sd")),
            columns["unit"][k] or "",
            f"{columns['percent'][k]:+.2f}" if np.isfinite(columns["percent"][k]) else "",
            "lasting fault" if columns["lasting"][k] else "",
        ]
        for k in chosen[:most]
    ]
    meters = counted(len(table.index), "meter")
    caption = f"Calibration: {len(chosen) or 'none'} of {meters} off by more than 2 sds"
    header = ["Meter", "Reads high by", "sd", "Unit", "%", "Note"]
    return Listing(caption, header, rows, len(chosen), [False] * len(rows))


def _figures(table: Table, row: int, keys: tuple[str, ...]) -> list[str]:
    """To the second digit of the sd."""
    sd, figures = table.columns["sd"][row], [table.columns[key][row] for key in keys]
    if not np.isfinite(figures[0]):
        return ["unobservable", *[""] * (len(keys) - 1)]
    scale = max(map(abs, figures))
    if sd <= 1e-9 * scale or not 1e-6 < scale < 1e12:
        return [format_number(0.0 if abs(each) < 1e-9 * scale else each) for each in figures]
    decimals = int(np.clip(1 - np.floor(np.log10(sd)), 0, 9))
    return [f"{round(each, decimals) + 0.0:.{decimals}f}" for each in figures]
