"""Figures over time as small SVG. Periods that share a pixel are drawn as their range."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from dr_pyomo.arrays import Floats
from dr_pyomo.number_format import format_number
from dr_pyomo.report.page.markup import FONT, MUTED, RULE, element

BUCKETS = 160
LEFT, TOP, HEIGHT, BELOW = 58, 8, 104, 22


class Series(NamedTuple):
    values: Floats  # one per period; NaN leaves a gap
    colour: str
    dots: bool = False  # single points, not a line


def line_chart(
    series: Sequence[Series],
    times: Sequence[str],
    *,
    width: int = 520,
    level: float | None = None,
    shaded: Sequence[tuple[int, int]] = (),
) -> Markup:
    """`level` is drawn dashed, and `shaded` holds first and last periods."""
    known = np.concatenate([each.values for each in series] + [np.array([level], float)])
    ticks = _ticks(known[np.isfinite(known)])
    step = (width - LEFT - 4) / len(times)

    def y(value: Floats | float) -> Floats:
        return np.asarray(TOP + HEIGHT * (ticks[-1] - value) / (ticks[-1] - ticks[0]))

    items = [
        element(
            "rect",
            x=LEFT + a * step,
            width=(b + 1 - a) * step,
            y=TOP,
            height=HEIGHT,
            fill="#fbe9e7",
        )
        for a, b in shaded
    ]
    digits = 1 + math.ceil(math.log10(np.abs(ticks).max() / (ticks[1] - ticks[0]) + 1))
    for tick in ticks:
        items.append(element("path", d=f"M{LEFT} {y(tick):.1f}H{width - 4}", stroke=RULE))
        label = format_number(tick, max(digits, 6))
        items.append(element("text", label, x=LEFT - 5, y=float(y(tick)) + 3.5, text_anchor="end"))
    for each in series:
        items += (_dots if each.dots else _trace)(y(each.values), step, each.colour)
    if level is not None:
        line = f"M{LEFT} {y(level):.1f}H{width - 4}"
        items.append(element("path", d=line, stroke="#1c2733", stroke_dasharray="4 3"))
    return _frame(items, times, width, TOP + HEIGHT)


def strip(kinds: Sequence[int], colours: Sequence[str], times: Sequence[str], width: int) -> Markup:
    """A column per bucket of periods, shared among their kinds. Even a rare kind is visible."""
    step, paths = (width - LEFT - 4) / len(times), [""] * len(colours)
    for bucket in np.array_split(np.arange(len(kinds)), min(len(kinds), BUCKETS)):
        counts = np.bincount([kinds[k] for k in bucket], minlength=len(colours))
        shares = np.where(counts > 0, np.maximum(counts / len(bucket), 0.08), 0)
        top, across = float(TOP), len(bucket) * step - min(1.0, step * len(bucket) / 8)
        for kind in np.flatnonzero(counts):
            height = 44 * shares[kind] / shares.sum()
            paths[kind] += (
                f"M{LEFT + bucket[0] * step:.1f} {top:.1f}h{across:.1f}v{height:.1f}h-{across:.1f}z"
            )
            top += height
    items = [element("path", d=d, fill=c) for d, c in zip(paths, colours, strict=True) if d]
    return _frame(items, times, width, TOP + 44)


def _frame(items: list[Markup], times: Sequence[str], width: int, bottom: int) -> Markup:
    step = (width - LEFT - 4) / len(times)
    labelled = np.unique(np.linspace(0, len(times) - 1, width // 170).round().astype(int)).tolist()
    for at in labelled:
        x, half = LEFT + (at + 0.5) * step, 3.0 * len(times[at])
        items.append(element("path", d=f"M{x:.1f} {bottom}v4", stroke=MUTED))
        place = {"x": min(max(x, half), width - half), "y": bottom + 16, "text_anchor": "middle"}
        items.append(element("text", times[at], **place))
    style = {"font_family": FONT, "font_size": 11, "fill": MUTED, "role": "img"}
    return element("svg", *items, viewBox=f"0 0 {width} {bottom + BELOW}", class_="chart", **style)


def _ticks(known: Floats) -> Floats:
    """A few round numbers that enclose the values."""
    low, high = (known.min(), known.max()) if len(known) else (0.0, 1.0)
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        low, high = low - (abs(low) / 100 or 1), high + (abs(high) / 100 or 1)
    power = 10.0 ** math.floor(math.log10((high - low) / 4))
    step = next(m * power for m in (1, 2, 5, 10, 20) if (high - low) / (m * power) <= 4)
    return step * np.arange(math.floor(low / step), math.ceil(high / step) + 1, dtype=float)


def _dots(heights: Floats, step: float, colour: str) -> Iterator[Markup]:
    """One dot for all the points that share a place."""
    known = np.flatnonzero(np.isfinite(heights))
    places = np.unique(np.c_[LEFT + step * (known + 0.5), heights[known]].round(), axis=0)
    if path := "".join(f"M{x:.0f} {y:.0f}h0" for x, y in places):
        yield element("path", d=path, stroke=colour, stroke_width=4, stroke_linecap="round")


def _trace(heights: Floats, step: float, colour: str) -> Iterator[Markup]:
    """The mean of each bucket as a line, over its whole range, so that no spike is lost."""
    starts = np.linspace(0, len(heights), min(len(heights), BUCKETS) + 1).astype(int)
    xs, known = LEFT + step * (starts[:-1] + starts[1:]) / 2, np.isfinite(heights)
    heights, starts = np.where(known, heights, np.nan), starts[:-1]
    counts = np.add.reduceat(known.astype(int), starts)
    means = np.add.reduceat(np.nan_to_num(heights), starts) / np.maximum(counts, 1)
    shown = np.flatnonzero(counts)
    if len(heights) > BUCKETS:
        lows, highs = np.fmin.reduceat(heights, starts), np.fmax.reduceat(heights, starts)
        bars = "".join(f"M{xs[k]:.1f} {lows[k]:.0f}V{highs[k]:.0f}" for k in shown)
        yield element(
            "path",
            d=bars,
            stroke=colour,
            opacity="0.3",
            stroke_width=float(step * len(heights) / BUCKETS),
        )
    points = [f"{xs[k]:.0f} {means[k]:.1f}" for k in shown]
    line = "".join(
        f"L{point}" if k and counts[k - 1] else f"M{point}h0"
        for k, point in zip(shown, points, strict=True)
    )
    paint = {
        "fill": "none",
        "stroke": colour,
        "stroke_linecap": "round",
        "stroke_linejoin": "round",
    }
    yield element("path", d=line, stroke_width=1.5, **paint)
    if len(heights) <= 40:
        yield element("path", d="".join(f"M{point}h0" for point in points), stroke_width=5, **paint)
