"""Cells as times: the usual spellings of dates, and plain numbers."""

import math
import numbers
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone
from itertools import pairwise
from typing import Any

from dr_pyomo.files.numbers import blank, label, written
from dr_pyomo.plant.readings import Time
from dr_pyomo.plant.values import quoted

ORDERS = ("dmy", "mdy", "ymd")

_MONTH_NAMES = (
    "january januar janvier enero", "february februar février febrero", "march märz mrz mars marzo",
    "april avril abril", "may mai mayo mei", "june juni juin junio", "july juli juillet julio",
    "august août agosto", "september septembre septiembre", "october oktober octobre octubre",
    "november novembre noviembre", "december dezember décembre diciembre",
)  # fmt: skip
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3}
_ZONES |= {"bst": 1, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6}
_ZONES |= {"pst": -8, "pdt": -7}
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:|$)|\d{8}T\d{4}")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_PACKED = re.compile(r"^(\d\d?)([a-z]{3})(\d\d)")
_DATE = re.compile(
    r"(\d{1,4}|[^\W\d]{3,10})(?:st|nd|rd|th)?([-/., ]{1,2})(\d{1,2}|[^\W\d]{3,10})"
    r"(?:st|nd|rd|th)?[-/., ]{1,2}(\d{4}|\d\d?)(?!\d)\.?[ ,t_:]*(.*)"
)
_CLOCK = re.compile(
    r"(\d\d?)(?:[:.h](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?|(?= ?[ap]))(?: ?([ap])\.?m\.?)?"
    r" ?([a-z]{1,4})? ?(?:([-+])(\d\d?):?(\d\d)?)?"
)
_MONTH = re.compile(r"(?:([^\W\d]{3,10})[-/. ']{1,2}|(\d\d?)[-/](?=\d{4}))(\d{4}|\d\d)")
_DIGITS = {"ymd": "%Y%m%d", "dmy": "%d%m%Y", "mdy": "%m%d%Y"}


def _text(cell: str) -> str:
    text = _WEEKDAY.sub("", " ".join(label(cell).lower().lstrip("'").split()))
    return _PACKED.sub(r"\1-\2-\3", text)


def dated(cell: object) -> bool:
    """Whether a cell has the look of a date."""
    if not isinstance(cell, str):
        return isinstance(cell, date)
    match = _DATE.fullmatch(_text(cell[:80]))
    if match is None:
        return bool(_ISO.match(cell))
    return all(part.isdigit() or part in _MONTHS for part in (match[1], match[3]))


def _on(day: datetime, clock: str) -> datetime:
    if not clock:
        return day
    if (match := _CLOCK.fullmatch(clock)) is None:
        raise ValueError
    hours, minutes, seconds, half, zone, sign, zone_hours, zone_minutes = match.groups()
    hour, minute, second = int(hours), int(minutes or 0), float((seconds or "0").replace(",", "."))
    if minute > 59 or second >= 60 or hour + (minute + second > 0) > 24 or (half and hour > 12):
        raise ValueError
    if half:
        hour = hour % 12 + 12 * (half == "p")
    moment = day + timedelta(hours=hour, minutes=minute, seconds=second)
    if sign:
        offset = timedelta(hours=int(zone_hours), minutes=int(zone_minutes or 0))
        return moment.replace(tzinfo=timezone(offset if sign == "+" else -offset))
    return moment.replace(tzinfo=timezone(timedelta(hours=_ZONES[zone]))) if zone else moment


def _spelled(cell: str, orders: Sequence[str]) -> dict[str, datetime]:
    """What a date would be in each order that can read it; under "" if it shows its own."""
    if (match := _DATE.fullmatch(_text(cell[:80]))) is None:
        return {}
    first, mark, second, third, clock = match.groups()
    own = None
    if not first.isdigit():
        own = "mdy"
    elif len(first) == 4:
        own = "ymd"
    elif not second.isdigit():
        own = "ymd" if tuple(orders) == ("ymd",) and len(third) < 4 else "dmy"
    elif mark.startswith(".") and len(third) == 4 and len(orders) > 1:
        orders = ["dmy"]
    found = {}
    for order in [own] if own else orders:
        parts = dict(zip(order, (first, second, third), strict=True))
        with suppress(ValueError, KeyError, OverflowError):
            found["" if own else order] = _on(_day(parts["y"], parts["m"], parts["d"]), clock)
    return found


def _day(year: str, month: str, day: str = "1") -> datetime:
    if len(year) not in (2, 4):
        raise ValueError
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    return datetime(century + int(year), _MONTHS.get(month) or int(month), int(day))


def _months(cells: Sequence[Any]) -> list[Time] | None:
    """A column of months, such as `Jan-26` or `03/2026`.

    `Jan-26, Jan-27` may as well be days, so a two-digit year must step by less than a year.
    """
    months, short = [], False
    for cell in cells:
        if not (match := isinstance(cell, str) and _MONTH.fullmatch(_text(cell[:80]))):
            return None
        try:
            months.append(_day(match[3], match[1] or match[2]))
        except ValueError:
            return None
        short |= len(match[3]) == 2
    if short and any(abs(b - a).days >= 365 for a, b in pairwise(months)):
        return None
    return list(months)


def _run_together(times: list[Time], order: str) -> list[Time] | None:
    """Dates written without marks, such as 20260301 or 202603010600, if every number is one."""
    moments: list[Time] = []
    for number in times:
        if not isinstance(number, int | float) or number % 1 or not 1e5 < number < 1e14:
            return None
        text = str(int(number))
        text = text.zfill(len(text) + len(text) % 2)  # as a number, 01032026 has lost its zero
        form = (_DIGITS[order] + "%H%M%S")[: len(text) - 2]
        try:
            moment = datetime.strptime(text, form)
        except ValueError:
            return None
        if not 1950 <= moment.year < 2100 or moment.strftime(form) != text:
            return None
        moments.append(moment)
    return moments


def _plain(cell: Any, decimal: str) -> Time:
    """A time that needs no date order."""
    if isinstance(cell, str):
        text = cell.strip()
        with suppress(ValueError):
            if _ISO.match(text):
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


def read_times(
    cells: Sequence[Any], decimal: str, dates: str | None
) -> tuple[list[Time], dict[int, str]]:
    """The time in each cell, and by position what is wrong."""
    times = [_plain(cell, decimal) for cell in cells]
    lengths = [isinstance(cell, timedelta) for cell in cells]
    if not any(lengths) and (whole := _months(cells) or _run_together(times, dates or "ymd")):
        return whole, {}
    options = {
        k: _spelled(cell, [dates] if dates else ORDERS)
        for k, cell in enumerate(cells)
        if times[k] is None and isinstance(cell, str)
    }
    order, rival = _order([found for found in options.values() if found and "" not in found])
    faults: dict[int, str] = {}
    for k, found in options.items():
        times[k] = found.get("") or found.get(order)
        if rival and not faults and found.get(order) != found.get(rival):
            faults[k] = (
                f"is {quoted(cells[k])}, which reads in more than one order, and no other date "
                f"settles it. Give --dates {order} or --dates {rival}."
            )
    kinds = ["a duration" if lengths[k] else _kind(moment) for k, moment in enumerate(times)]
    usual = max(sorted(set(kinds) - {""}), key=kinds.count, default="")
    for k, kind in enumerate(kinds):
        if not kind:
            faults[k] = (
                f"is {quoted(None if blank(cells[k]) else cells[k])}, which is not a date or a "
                "number. Write it like 2026-03-01 06:00"
                + (", or give its order with --dates." if dated(cells[k]) else ".")
            )
        elif kind != usual:
            faults[k] = f"is {quoted(cells[k])}, {kind}, unlike the others. Write all as {usual}."
    return times, faults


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
