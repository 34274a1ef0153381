"""Warnings about files that can be read, but perhaps mean something else."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.errors import listing
from dr_pyomo.files.readings.known import Context
from dr_pyomo.files.readings.period_table import PeriodTable
from dr_pyomo.plant.reading_rules import declare
from dr_pyomo.plant.readings import Readings
from dr_pyomo.plant.units import convertible, is_unit, per_time, spelt_alike

_MOMENTS = timedelta(minutes=10)
_LONG_RISE = 24  # periods in a row in which a real flow will hardly rise
_NAMED_UNIT = re.compile(r"(?i)(?:\bunits?\W+|\bin +|[(\[])([^\s,;)\]]+)|([^\s,;(\[]+/\w+)")
_MULTIPLE = re.compile(r"(?i)\bin (thousands|millions)\b|[x×] ?1[,. ]?000\b|'000\b")


def staggered(spread: PeriodTable, context: Context) -> None:
    """Tags that were not sampled together fall into periods that are not balanced together."""
    times: list[Any] = spread.times
    if len(times) < 2 or not isinstance(times[0], datetime):
        return
    own = context.known.needed(spread.tags)
    read = (~np.isnan(spread.parts[0]) | spread.void)[:, own]
    some, rounds = read.any(axis=1), int(read.sum(axis=0).max(initial=0))
    apart = np.flatnonzero(some[:-1] & some[1:] & ~(read[:-1] & read[1:]).any(axis=1))
    near = _MOMENTS if rounds < 2 else min(_MOMENTS, (times[-1] - times[0]) / (rounds - 1) / 10)
    close = (k for k in apart.tolist() if timedelta(0) < times[k + 1] - times[k] <= near)
    average = f"average the samples over periods with {declare('average', '1h')}"
    if (k := next(close, None)) is not None:
        context.warn(
            spread.source,
            f"{times[k]} and {times[k + 1]} have different tags, and are two periods that are not "
            "balanced together.",
            f"If they are one, round the times to agree, or {average}.",
        )
    elif len(apart) and 3 * rounds <= 2 * some.sum() and not context.known.plant.time_unit:
        text = "the tags have times of their own, and each time is a period with few readings."
        context.warn(spread.source, text, f"To balance them together, {average}.")


def like_counters(spread: PeriodTable, declared: Collection[int], context: Context) -> None:
    """Flows that only rise: for long, or across a rollover, or with rises that balance."""
    if len(spread.times) < 3:
        return
    found, rising = [], {}
    falls = (np.diff(spread.parts[0], axis=0) < 0).sum(axis=0)
    for k in np.flatnonzero(falls <= 1 + len(spread.times) // 50).tolist():
        name, values = spread.tags[k], spread.parts[0, :, k]
        if k in declared or not context.known.is_flow(name):
            continue
        read = values[~np.isnan(values)]
        steps = np.diff(read)
        up, down = steps[steps > 0], np.flatnonzero(steps < 0)
        if len(up) < 2 or 2 * len(up) < len(steps) or (read[down + 1] > 2 * up.max()).any():
            continue
        rising[context.known.variable(name)] = name, values
        if len(up) >= _LONG_RISE or (read[down] > 100 * up.max()).any() and read[down + 1].any():
            found.append(name)
    if found := list(dict.fromkeys(found + _balancing(rising, context))):
        context.warn(
            spread.source,
            f"{listing(found)} only rise{'s' * (len(found) == 1)}, as running counters do, but "
            "each reading was taken as its period's flow.",
            f"For counters, give {declare('counters', 'TAG[=ROLLOVER]')}.",
        )


def _balancing(rising: dict[str, tuple[str, Floats]], context: Context) -> list[str]:
    """The meters around nodes at which the rises balance, and the readings are far from it."""
    around = defaultdict(list)
    for name, stream in context.known.plant.streams.items() if rising else ():
        around[stream.target].append((name, 1.0))
        around[stream.source].append((name, -1.0))

    def imbalance(flows: Floats) -> float:
        flows = flows[:, ~np.isnan(flows).any(axis=0) & flows.any(axis=0)]
        shares = np.abs(flows.sum(axis=0)) / np.abs(flows).sum(axis=0)
        return float(np.median(shares)) if len(shares) else np.nan

    found = []
    for node, streams in around.items():
        if node and all(name in rising for name, _ in streams):
            flows = np.array([sign * rising[name][1] for name, sign in streams])
            if imbalance(flows) > max(0.02, 5 * imbalance(np.diff(flows))):
                found += [rising[name][0] for name, _ in streams]
    return found


def often_blank(spread: PeriodTable, context: Context) -> None:
    """A delivery is written down only when there is one."""
    known = context.known
    if len(spread.times) < 2 or per_time(known.plant.unit) or known.plant.time_unit:
        return
    blank = (np.isnan(spread.parts[0]) & ~spread.void).sum(axis=0)
    often = np.flatnonzero((3 * blank >= len(spread.times)) & (blank < len(spread.times)))
    names = (spread.tags[k] for k in often.tolist())
    if flows := [name for name in names if known.is_flow(name) and not context.blank_means(name)]:
        context.warn(
            spread.source,
            f"the many blanks of {listing(flows)} count as not read, so the balances fill them.",
            f"If a blank means that nothing moved, give {declare('blank', 'TAG=zero')}; if not, "
            "TAG=missing.",
        )


def unit_in_title(titles: Sequence[str], readings: Readings, context: Context) -> None:
    """A title such as `All flows in t/d` does not say which columns it covers."""
    known = context.known
    bare = [tag for tag in readings.tags if tag not in readings.units] if titles else []
    taken = {known.unit(tag) for tag in bare if known.needs(tag)} - {None}
    for title in titles if taken else ():
        units = [a or b for a, b in _NAMED_UNIT.findall(title[:3000])]
        odd = [
            unit
            for unit in (each.rstrip(".") for each in units)
            if is_unit(unit)
            and not any(spelt_alike(unit, str(other)) for other in taken)
            and (len(unit) > 1 or any(convertible(unit, str(other)) for other in taken))
        ]
        if odd := odd + [match[0] for match in _MULTIPLE.finditer(title[:300])]:
            context.warn(
                readings.source,
                f'a title or description mentions "{odd[0]}", which was not applied to any column.',
                "If the readings are in that unit, give it to each meter, or in a row under the "
                "headings.",
            )
