"""A column of cells as times: dates, durations or plain numbers."""

import math
import numbers
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone
from itertools import pairwise
from typing import Any, NamedTuple

from dr_pyomo.files.numbers import blank, written
from dr_pyomo.files.readings.dates import ISO, at_time, dated, months, run_together, spelled
from dr_pyomo.files.readings.known import Context
from dr_pyomo.plant.reading_rules import ORDERS, declare
from dr_pyomo.plant.readings import Time
from dr_pyomo.plant.units import seconds_of
from dr_pyomo.plant.values import quoted

_MANY = 500  # cells, from which on it pays to read each day and each time of day only once
_EPOCH, _DAY_ZERO = datetime(1970, 1, 1, tzinfo=UTC), datetime(1899, 12, 30)
_TICKS = {"seconds": 1, "milliseconds": 10**3, "microseconds": 10**6, "nanoseconds": 10**9}
_WORDS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}


class Times(NamedTuple):
    """The time in each cell, and by position what is wrong. Durations are in seconds."""

    times: list[Time]
    faults: dict[int, str]
    durations: bool = False


def read_times(cells: list[Any], unit: str, decimal: str, source: str, context: Context) -> Times:
    """`unit` is what the column's heading has in brackets."""
    if len(cells) > _MANY and (quick := _all_iso(cells) or _by_day(cells, decimal, context)):
        found = Times(quick, {})
    else:
        found = _one_by_one(cells, decimal, context)
    if found.faults or not found.times:
        return found
    if isinstance(found.times[0], datetime):
        _caution(cells, found.times, source, context)
        if unit.upper() in ("UTC", "GMT", "Z") and context.rules.timezone:
            return Times([each.replace(tzinfo=each.tzinfo or UTC) for each in found.times], {})  # type: ignore[union-attr]
        return found
    return found if found.durations else _from_numbers(found.times, unit, source, context)


def _all_iso(cells: list[Any]) -> list[Time] | None:
    with suppress(ValueError, TypeError):
        if ISO.match(cells[0]) and len(set(map(len, cells))) == 1:
            return _of_one_kind(list(map(datetime.fromisoformat, cells)))
    return None


def _by_day(cells: list[Any], decimal: str, context: Context) -> list[Time] | None:
    """Dates that a space parts from their times of day."""
    if set(map(type, cells)) != {str}:
        return None
    pairs = [cell.partition(" ") for cell in cells]
    days = list(dict.fromkeys(pair[0] for pair in pairs))
    if not all(map(dated, days)) or (read := _one_by_one(days, decimal, context)).faults:
        return None
    start: dict[str, Any] = dict(zip(days, read.times, strict=True))
    try:
        clocks = {text: at_time(_DAY_ZERO, text.lower()) for text in {pair[2] for pair in pairs}}
        since = {text: moment - _DAY_ZERO for text, moment in clocks.items()}
    except (ValueError, TypeError):  # a time with a zone cannot be taken from one without
        return None
    return _of_one_kind([start[day] + since[clock] for day, _, clock in pairs])


def _of_one_kind(moments: list[datetime]) -> list[Time] | None:
    return list(moments) if len({each.tzinfo is None for each in moments}) == 1 else None


def _plain(cell: Any, decimal: str) -> Time:
    """A time that needs no date order."""
    if isinstance(cell, str):
        text = cell.strip()
        with suppress(ValueError):
            if ISO.match(text):
                return datetime.fromisoformat(text)
            if re.fullmatch(r"\d{4}-\d\d", text):
                return datetime.fromisoformat(text + "-01")
        if (number := written(text, decimal)) is None or not math.isfinite(number):
            return None
        return int(number) if number.is_integer() and decimal not in text else number
    if isinstance(cell, datetime):
        # Fixed offsets, since two times in one zone compare equal across the repeated hour.
        offset = cell.utcoffset()
        zone = None if offset is None else timezone(offset)
        return datetime.combine(cell.date(), cell.time().replace(fold=0), zone)
    if isinstance(cell, date):
        return datetime.combine(cell, time())
    if isinstance(cell, timedelta):
        return cell.total_seconds()
    if isinstance(cell, bool) or not isinstance(cell, numbers.Real) or not math.isfinite(cell):
        return None
    return int(cell) if isinstance(cell, numbers.Integral) else float(cell)


def _one_by_one(cells: Sequence[Any], decimal: str, context: Context) -> Times:
    dates = context.rules.dates if context.rules.dates in ORDERS else None
    times = [_plain(cell, decimal) for cell in cells]
    lengths = [isinstance(cell, timedelta) for cell in cells]
    counted = any(lengths) or context.rules.dates in ("epoch", "excel")
    if not counted and (whole := months(cells) or run_together(times, dates or "ymd")):
        return Times(whole, {})
    options = {
        k: spelled(cell, [dates] if dates else ORDERS)
        for k, cell in enumerate(cells)
        if times[k] is None and isinstance(cell, str)
    }
    ordered = [found for found in options.values() if found and "" not in found]
    order, rival = _order(ordered)
    if ordered:
        context.note(f"The dates are in the order {_WORDS[order]}.")
    faults: dict[int, str] = {}
    for k, found in options.items():
        times[k] = found.get("") or found.get(order)
        if rival and not faults and found.get(order) != found.get(rival):
            faults[k] = (
                f"is {quoted(cells[k])}, which reads in more than one order, and no other date "
                f"settles it. Give --dates {order} or --dates {rival}."
            )
    kinds = ["a duration" if lengths[k] else _kind(moment) for k, moment in enumerate(times)]
    counts = Counter(kinds)
    usual = max(sorted(set(kinds) - {""}), key=counts.__getitem__, default="")
    for k, kind in enumerate(kinds):
        if not kind:
            other = isinstance(cells[k], str) and spelled(cells[k], ORDERS)
            faults[k] = (
                f"is {quoted(None if blank(cells[k]) else cells[k])}, which is not a date or a "
                "number. Write it like 2026-03-01 06:00"
                + (", or give its order with --dates." if other else ".")
            )
        elif kind != usual:
            faults[k] = f"is {quoted(cells[k])}, {kind}, unlike the others. Write all as {usual}."
    return Times(times, faults or _half_swapped(cells, times, options), any(lengths))


def _half_swapped(
    cells: Sequence[Any], times: list[Any], options: dict[int, dict[str, datetime]]
) -> dict[int, str]:
    """A spreadsheet that expects the other order turns some texts into the wrong dates, and
    leaves as text those that it cannot."""
    texts = [times[k] for k, found in options.items() if "" not in found]
    made = [k for k, cell in enumerate(cells) if isinstance(cell, date)]
    if not (texts and made) or any(times[k].day > 12 for k in made):
        return {}
    taken = [times[k] for k in made]
    swapped = [each.replace(month=each.day, day=each.month) for each in taken]
    if max(swapped + texts) - min(swapped + texts) >= max(taken + texts) - min(taken + texts):
        return {}
    k = next(k for k in made if times[k].day != times[k].month)
    return {
        k: f"is {times[k]:%d %B %Y}, while other dates are text: some seem to have day and month "
        "swapped by the spreadsheet. Import the file again with its dates as text."
    }


def _caution(cells: list[Any], times: list[Any], source: str, context: Context) -> None:
    oldest = min(range(min(len(times), _MANY)), key=times.__getitem__)
    year = times[oldest].year
    if isinstance(cells[oldest], str) and year < 1969 and str(year) not in cells[oldest]:
        text = f"{quoted(cells[oldest])} was taken to be in {year}."
        context.warn(source, text, "If it is not, write the year in four digits.")
    if isinstance(cells[0], date) and len({each.day for each in times}) == 1:
        days = sorted({each.date() for each in times})
        monthly = all(b.month - a.month == 1 and a.year == b.year for a, b in pairwise(days))
        if len(days) > 2 and 1 < days[0].day <= 12 and monthly:
            context.warn(
                source,
                f"every date is day {days[0].day} of a month.",
                "If they should be days of one month, the spreadsheet has swapped day and month: "
                "import the file again with its dates as text.",
            )


def _from_numbers(times: list[Any], unit: str, source: str, context: Context) -> Times:
    """Numbers stay as they are unless they count from a known day, or state a unit that matters."""
    known, rules = context.known, context.rules
    low, high = min(times), max(times)
    matters = known.needs_lengths or rules.average or rules.timezone or rules.counters
    own = seconds_of(known.plant.time_unit or "")
    for name, ticks in _TICKS.items():
        asked = rules.dates == "epoch" or ticks > 1 or (matters and own != 1)
        if asked and 6e8 * ticks <= low and high < 4.2e9 * ticks:  # 1989 to 2103
            context.note(f"The times are {name} since 1970, in UTC.")
            steps = (timedelta(microseconds=round(each * 10**6) // ticks) for each in times)
            return Times([_EPOCH + step for step in steps], {})
    days = low > 20_000 and high < 80_000
    if rules.dates == "excel" and days:
        context.note("The times are a spreadsheet's day numbers.")
        return Times([_DAY_ZERO + timedelta(seconds=round(86400 * each)) for each in times], {})
    if rules.dates in ("epoch", "excel"):
        return Times(
            times, {0: f"is {times[0]}, which is no {rules.dates} date. Leave out --dates."}
        )
    if (length := seconds_of(unit)) and matters and length != own:
        context.note(f"The times are durations in {unit}.")
        return Times([each * length for each in times], {}, True)
    if days and low > 36_000 and not (length or own == 1 or context.as_given):
        advice = f"If they are a spreadsheet's day numbers, give {declare('dates', 'excel')}."
        context.warn(source, "the times were taken as plain numbers.", advice)
    return Times(times, {})


def _kind(moment: Time) -> str:
    if isinstance(moment, datetime):
        return "a date with a UTC offset" if moment.tzinfo else "a date with no UTC offset"
    return "" if moment is None else "a number"


def _order(options: list[dict[str, datetime]]) -> tuple[str, str | None]:
    """The order that reads most dates, and another that would read them as well."""
    counts = {order: sum(order in found for found in options) for order in ORDERS}
    best = [order for order in ORDERS if counts[order] == max(counts.values())]

    def span(order: str) -> int:
        days = [found[order].toordinal() for found in options if order in found]
        return max(days, default=0) - min(days, default=0)

    # A two-digit year hardly ever comes first, unless that alone makes the dates close.
    if "ymd" in best[1:] and span("ymd") >= span(best[0]):
        best.remove("ymd")
    return best[0], best[1] if len(best) > 1 else None
