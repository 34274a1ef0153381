"""A figure of a dynamic plant's readings, outliers, trajectories and biased periods."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from io import BytesIO
from itertools import islice
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from dr_pyomo.errors import InputError, NotSolvedError, listing, suggest
from dr_pyomo.fitting.reconciliation import Reconciliation, values_of
from dr_pyomo.history.run import Run

_MOST_PANELS = 12
_LINE, _BIAS, _GREYS = "#0b5cad", "#e69f00", ("0.62", "#8fbf9f", "#c9a0c9")


class _Shown(Figure):
    """Jupyter draws a plain Figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        image = BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def trajectories(results: Run, variables: Sequence[str] | None = None) -> Figure:
    """A panel for each variable, by default each that has a meter which can be adjusted."""
    solved = [result for result in results if result.solved]
    if not solved:
        raise NotSolvedError("No window was solved, so there is nothing to draw.")
    samples = _samples(solved)
    names = _chosen(solved[0], samples, variables)
    figure = _Shown(figsize=(9, 0.9 + 1.8 * len(names)), layout="constrained")
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for panel, name in zip(panels, names, strict=True):
        tags = [tag for variable, tag in samples if variable == name]
        for k, tag in enumerate(tags):
            _draw_meter(panel, samples[name, tag], _GREYS[k % len(_GREYS)])
        _draw_values(panel, results, name)
        label = name if tags in ([], [name]) else f"{name} ({', '.join(tags)})"
        panel.set_ylabel(label, parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
        panel.margins(x=0.01)
    plant = results.plant
    if isinstance(solved[0].time, datetime):
        axis = panels[-1].xaxis
        axis.set_major_formatter(
            ConciseDateFormatter(axis.get_major_locator(), solved[0].time.tzinfo)
        )
    else:
        unit = f", {plant.time_unit}" if plant.time_unit else ""
        panels[-1].set_xlabel(f"time{unit}", parse_math=False)
    title = [plant.name] if plant.name else []
    figure.suptitle(", by ".join([*title, solved[0].method]), parse_math=False)
    keys = {k: h for p in panels for h, k in zip(*p.get_legend_handles_labels(), strict=True)}
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _samples(solved: list[Reconciliation]) -> dict[tuple[str, str], dict[Any, list[float]]]:
    """By (variable, tag) and time: the reading, and whether it is an outlier and is biased.

    A sample is judged by the window in whose middle it lies, which has seen both sides of it.
    """
    meters: dict[str, dict[Any, list[float]]] = defaultdict(dict)
    measures: dict[str, str] = {}
    for result in solved:
        values, details = values_of(result), result.details
        count = details["window"]["samples"]
        times, columns = values.earlier or ((), {})
        for tag, readings in columns.items():
            meters[tag] |= {t: [y, 0, 0] for t, y in zip(times, readings, strict=True)}
        measures |= zip(values.meters.index, values.meters.columns["measures"], strict=True)
        last = dict(zip(values.meters.index, values.meters.columns["reading"], strict=True))
        for tag in [*meters, *(tag for tag in last if tag not in meters)]:
            meters[tag][result.time] = [last.get(tag, np.nan), 0, 0]
            outliers = set(map(_time, details["outliers"].get(tag, ())))
            spans = [
                (_time(b["from"]), _time(b["until"]))
                for b in details["biases"]
                if b["meter"] == tag
            ]
            for time in islice(
                reversed(meters[tag]), count if values.earlier else (count + 1) // 2
            ):
                biased = any((a is None or a <= time) and (b is None or time < b) for a, b in spans)
                meters[tag][time][1:] = time in outliers, biased
    return {(name, tag): meters[tag] for tag, name in measures.items()}


def _time(written: Any) -> Any:
    return datetime.fromisoformat(written) if isinstance(written, str) else written


def _chosen(
    first: Reconciliation, samples: dict[Any, Any], variables: Sequence[str] | None
) -> list[str]:
    table = values_of(first).variables
    if not variables:
        exact = {
            n
            for n, kind in zip(table.index, table.columns["class"], strict=True)
            if kind == "exact"
        }
        return list(dict.fromkeys(name for name, _ in samples if name not in exact))[:_MOST_PANELS]
    measures = {tag: name for name, tag in samples if tag not in table.index}
    names = [measures.get(n, n) for n in ([variables] if isinstance(variables, str) else variables)]
    advice = f"The variables are {listing(list(table.index))}."
    if unknown := [name for name in names if name not in table.index]:
        raise InputError(
            f'There is no variable "{n}". {suggest(n, table.index, advice)}' for n in unknown
        )
    return names


def _draw_meter(panel: Axes, samples: dict[Any, Any], colour: str) -> None:
    times, (readings, outliers, biased) = np.array(list(samples)), np.array([*samples.values()]).T
    wild = outliers > 0
    panel.plot(times[~wild], readings[~wild], ".", color=colour, markersize=5, label="reading")
    if wild.any():
        panel.plot(times[wild], readings[wild], "x", color="black", markersize=4, label="outlier")
    edges = np.flatnonzero(np.diff(np.concatenate([[0], biased, [0]])))
    for first, end in edges.reshape(-1, 2):
        ends = times[first], times[min(end, len(times) - 1)]
        panel.axvspan(*ends, color=_BIAS, alpha=0.16, linewidth=0, label="meter biased")


def _draw_values(panel: Axes, results: Sequence[Reconciliation], name: str) -> None:
    """A window that was not solved leaves a gap."""
    times: Any = [result.time for result in results]
    rows = np.full((len(results), 3), np.nan)
    starts: Any = list(times)
    for k, result in enumerate(results):
        if result.solved:
            values = values_of(result)
            at = list(values.variables.index).index(name)
            rows[k] = [values.variables.columns[key][at] for key in ("value", "sd", "start")]
            starts[k] = _time(result.details["window"]["start"])
    value, sd, start = rows.T
    marker = "o" if len(results) < 5 else ""
    panel.plot(
        starts, start, "--", marker=marker, color="#c0392b", lw=1, label="value at a window's start"
    )
    panel.plot(times, value, marker=marker, color=_LINE, lw=1.4, label="value at a window's end")
    panel.fill_between(
        times, value - 2 * sd, value + 2 * sd, color=_LINE, alpha=0.2, lw=0, label="± 2 sd"
    )
