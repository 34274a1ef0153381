"""The ways in which a date and a time of day are spelt."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone
from itertools import pairwise
from typing import Any

from dr_pyomo.files.numbers import label
from dr_pyomo.plant.readings import Time

# English, German, French, Spanish, Italian, Portuguese, Dutch and the Scandinavian languages.
_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro desember",
)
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
_ZONES |= {"jst": 9, "sgt": 8, "aest": 10, "aedt": 11, "awst": 8, "sast": 2, "wet": 0, "west": 1}
ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:|$)|\d{8}T\d{4}")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_PACKED = re.compile(r"^(\d\d?)([a-z]{3})(\d\d)")
_COMPACT = re.compile(r"^((?:19|20)\d\d)(\d\d)(\d\d)(?= \d\d?:)")
_YEAR_LAST = re.compile(r"^([a-z]{3} \d\d?) (\d\d?:\d\d\S*(?: \S+)?) (\d{4})$")  # Java's and C's
_DATE = re.compile(
    r"(\d{1,4}|[^\W\d]{3,10})(?:st|nd|rd|th)?([-/., ]{1,2})(\d{1,2}|[^\W\d]{3,10})"
    r"(?:st|nd|rd|th)?[-/., ]{1,2}(\d{4}|\d\d?)(?!\d)\.?[ ,t_:]*(.*)"
)
_CLOCK = re.compile(
    r"(\d\d?)(?:[:.h](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?|(?= ?[ap])|h?$)(?: ?([ap])\.?m\.?)?"
    r" ?([a-z]{1,4})? ?(?:([-+])(\d\d?):?(\d\d)?)?"
)
_MONTH = re.compile(r"(?:([^\W\d]{3,10})[-/. ']{1,2}|(\d\d?)[-/](?=\d{4}))(\d{4}|\d\d)")
_YEARS_AHEAD = 10  # how far in the future a year of two digits may lie
_DIGITS = {"ymd": "%Y%m%d", "dmy": "%d%m%Y", "mdy": "%m%d%Y"}


def _text(cell: str) -> str:
    text = _WEEKDAY.sub("", " ".join(label(cell).lower().lstrip("'").split()))
    text = _YEAR_LAST.sub(r"\1 \3 \2", re.sub(r" ?(\([a-z ]+\)|\[[\w/]+\])$", "", text))
    return _COMPACT.sub(r"\1-\2-\3", _PACKED.sub(r"\1-\2-\3", text))


def dated(cell: object) -> bool:
    """Whether a cell has the look of a date."""
    if not isinstance(cell, str):
        return isinstance(cell, date)
    if len(cell) < 5:
        return False
    match = _DATE.fullmatch(_text(cell[:80]))
    if match is None:
        return bool(ISO.match(cell))
    return all(part.isdigit() or part in _MONTHS for part in (match[1], match[3]))


def at_time(day: datetime, clock: str) -> datetime:
    """A day at a time such as `6:00 pm` or `18:00+01:00`, in lower case; or ValueError."""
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
    if zone and zone not in _ZONES:
        raise ValueError
    return moment.replace(tzinfo=timezone(timedelta(hours=_ZONES[zone]))) if zone else moment


def spelled(cell: str, orders: Sequence[str]) -> dict[str, datetime]:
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
            found["" if own else order] = at_time(_day(parts["y"], parts["m"], parts["d"]), clock)
    return found


def _day(year: str, month: str, day: str = "1") -> datetime:
    if len(year) not in (2, 4):
        raise ValueError
    number = int(year) if len(year) == 4 else 2000 + int(year)
    if len(year) == 2 and number > date.today().year + _YEARS_AHEAD:
        number -= 100
    return datetime(number, _MONTHS.get(month) or int(month), int(day))


def months(cells: Sequence[Any]) -> list[Time] | None:
    """A column of months, such as `Jan-26` or `03/2026`.

    `Jan-26, Jan-27` may as well be days, so a two-digit year must step by less than a year.
    """
    found, short = [], False
    for cell in cells:
        if not (match := isinstance(cell, str) and _MONTH.fullmatch(_text(cell[:80]))):
            return None
        try:
            found.append(_day(match[3], match[1] or match[2]))
        except ValueError:
            return None
        short |= len(match[3]) == 2
    if short and any(abs(b - a).days >= 365 for a, b in pairwise(found)):
        return None
    return list(found)


def run_together(times: list[Time], order: str) -> list[Time] | None:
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
