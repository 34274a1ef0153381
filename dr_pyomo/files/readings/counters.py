"""Running counters as the amount, or the mean rate, of each period."""

import math
from collections.abc import Mapping
from datetime import datetime

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.errors import InputError
from dr_pyomo.files.readings.known import Context
from dr_pyomo.files.readings.period_table import PeriodTable
from dr_pyomo.number_format import format_number
from dr_pyomo.plant.units import per_time
from dr_pyomo.problem.stocks import consecutive, elapsed

_LEEWAY = 2  # times the largest other rise, for a fall to pass as a rollover that is not declared


def rises(counts: Floats, rollover: float | None, place: str, context: Context) -> Floats:
    """From each count to the next. A fall is a rollover if that fits, or else leaves NaN."""
    steps = np.diff(counts)
    usual = np.max(steps, initial=0.0, where=steps > 0)
    if rollover and (counts > rollover).any():
        highest = format_number(np.nanmax(counts), 15)
        raise InputError(f"{place} reads {highest}, above its rollover. Correct --counters.")
    lost, guessed = [], set()
    for k in np.flatnonzero(steps < 0).tolist():
        top = rollover or _next_limit(counts[k])
        # A counter that was set back, or only trembled, would seem to have made a huge step.
        fits = steps[k] + top <= (max(top / 2, usual) if rollover else _LEEWAY * usual)
        steps[k] = steps[k] + top if fits else math.nan
        if not fits:
            lost.append(k)
        elif not rollover:
            guessed.add(top)
    if guessed:
        text = f"it was taken to roll over at {format_number(min(guessed), 15)}."
        context.warn(place, text, "To be sure, give --counters TAG=ROLLOVER.")
    if lost:
        ends = " to ".join(format_number(count, 15) for count in counts[lost[0] : lost[0] + 2])
        context.warn(
            place,
            f"it falls from {ends}, and {len(lost):,} such step{'s' * (len(lost) > 1)} had to be "
            "left unmeasured.",
            "If it rolls over, give --counters TAG=ROLLOVER.",
        )
    return steps


def _next_limit(count: float) -> float:
    """The first limit of a display or of a register that lies above a count."""
    limits = [10.0**digits for digits in range(2, 31)] + [2.0**bits for bits in (15, 16, 31, 32)]
    return min((limit for limit in limits if limit > count), default=math.inf)


def as_rates(spread: PeriodTable, tag: int, lengths: Floats | None, context: Context) -> None:
    """Divide a tag's amounts by the periods' seconds, if its variable is a rate."""
    name = spread.tags[tag]
    rate = per_time(context.known.unit(name))
    if rate is None or context.known.end(name):
        return
    if lengths is None:
        raise InputError(
            f"{spread.source}: {name} gives amounts and the plant takes rates, so the length of a "
            "period is needed. Give the readings dates and times, or the plant a unit of amount."
        )
    spread.parts[:2, :, tag] *= rate[1] / lengths
    if (unit := spread.units.get(name)) and not per_time(unit):
        time = {1: "s", 60: "min", 3600: "h", 86400: "d", 604800: "week"}[int(rate[1])]
        spread.units[name] = f"{unit}/{time}"


def differenced(
    spread: PeriodTable, rollovers: Mapping[int, float | None], context: Context
) -> PeriodTable:
    """A period gets the rise up to its time, as it gets the stocks at its time."""
    timed = spread.durations or isinstance(spread.times[0], datetime)
    lengths = np.diff(elapsed(spread.times), prepend=np.nan)
    # The rise across a gap is not that of one period, as the other readings are.
    joined = consecutive(context.known.plant, spread.times)
    if (gaps := int((~joined[1:]).sum())) and len(rollovers) < len(spread.tags):
        text = f"the counters were left unmeasured after {gaps:,} gap{'s' * (gaps > 1)} in time."
        context.warn(spread.source, text)
    else:
        joined[1:] = True
    for tag, rollover in rollovers.items():
        counts, place = spread.parts[0, :, tag], f"{spread.source}: the counter {spread.tags[tag]}"
        steps = np.append(np.nan, rises(counts, rollover, place, context))
        spread.parts[0, :, tag] = np.where(joined & (lengths > 0), steps, np.nan)
        spread.void[:, tag] = True
        as_rates(spread, tag, np.where(lengths > 0, lengths, np.nan) if timed else None, context)
    context.note("Each counter gives its rise since the time before.")
    if not np.isnan(spread.parts[0, 0]).all():
        return spread
    if len(spread.times) == 1:
        raise InputError(f"{spread.source}: a counter needs two readings. Add the one before.")
    context.note(f"Left out: the first time, {spread.times[0]}, where the counters start.")
    return spread.only(np.arange(len(spread.times)) > 0)
