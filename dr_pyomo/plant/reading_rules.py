"""What a file of readings cannot say for itself: a plant's `readings:` section, or options.

Each converter raises ValueError with the rest of a sentence that begins with the rule's name.
"""

import re
from collections.abc import Callable, Mapping
from datetime import timedelta, timezone, tzinfo
from types import MappingProxyType
from typing import Any, NamedTuple

from dr_pyomo.errors import listing, refuse, suggest
from dr_pyomo.plant import values
from dr_pyomo.plant.units import seconds_of

ORDERS = ("dmy", "mdy", "ymd")
EVERY_FLOW = ""  # the key of what `blank` says without naming a tag
_NOTHING: Mapping[str, Any] = MappingProxyType({})
_INTERVAL = re.compile(r"(\d+\.?\d*)? ?([a-z]+)(?:,? from (\d\d?):([0-5]\d))?")
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d\d?)(?::?([0-5]\d))?", re.IGNORECASE)


class PeriodLength(NamedTuple):
    """The length of a period, None for a calendar month, and when the day's first one begins."""

    seconds: float | None
    start: float
    text: str


class ReadingRules(NamedTuple):
    decimal: str | None = None
    dates: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    columns: Mapping[str, str] = _NOTHING  # a heading, and the one to read it as
    good: tuple[str, ...] | None = None
    missing: tuple[str, ...] | None = None  # with "none", the usual codes are true readings
    blank: Mapping[str, str] = _NOTHING
    below_detection: str | None = None
    detection_limits: Mapping[str, float] = _NOTHING
    coverage: float | None = None
    counters: Mapping[str, float | None] = _NOTHING  # a tag, and where it rolls over
    sums: tuple[str, ...] = ()
    timezone: tzinfo | None = None
    average: PeriodLength | None = None


def flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def declare(key: str, example: str) -> str:
    """The two ways to state a rule, for a message."""
    return f'{flag(key)} {example} (or "{key}" under readings in the plant file)'


def _one_of(*choices: str) -> Callable[[object], str]:
    def convert(value: object) -> str:
        if (word := str(value).strip().lower()) not in choices:
            shown = [choice if choice.isalpha() else f'"{choice}"' for choice in choices]
            raise ValueError(f"is {values.quoted(value)}. Give {listing(shown, last='or')}.")
        return word

    return convert


def _items(value: object) -> tuple[str, ...]:
    items = [value] if isinstance(value, int | float) else values.items(value)
    if any(item is None or isinstance(item, Mapping | list) for item in items):
        raise ValueError("has an entry that is not a name or a code. Write it like [a, b].")
    return tuple(str(item).strip() for item in items)


def _pairs(value: object) -> dict[str, str]:
    """A mapping, or items written `name=value`. A name alone has the value ""."""
    if isinstance(value, Mapping):
        return {str(k).strip(): "" if v is None else str(v).strip() for k, v in value.items()}
    pairs = (item.rpartition("=") if "=" in item else (item, "", "") for item in _items(value))
    return {name.strip(): given.strip() for name, _, given in pairs}


def _positive(value: object) -> float:
    if (number := values.number(value)) <= 0:
        raise ValueError(f"is {values.quoted(value)}. Give a number above 0.")
    return number


def _columns(value: object) -> dict[str, str]:
    pairs = _pairs(value)
    if bare := [name for name, role in pairs.items() if not role]:
        raise ValueError(f'gives "{bare[0]}" no role. Give one, as in "{bare[0]}=tag".')
    return pairs


def _blank(value: object) -> dict[str, str]:
    meaning = _one_of("zero", "missing")
    pairs = _pairs(value).items()
    return {tag if said else EVERY_FLOW: meaning(said or tag) for tag, said in pairs}


def _coverage(value: object) -> float:
    text = str(value).strip()
    if not text.endswith("%"):
        factor = _positive(value)
    else:
        level = _positive(text[:-1])
        factor = coverage_factor(level) if 50 <= level < 100 else 100
    if not 0.5 < factor <= 6:
        raise ValueError(f"is {values.quoted(value)}. Give a factor such as 2, or a level: 95%.")
    return factor


def coverage_factor(percent: float) -> float:
    """The half-width, in sigmas, of an interval at that level. Tables round it to two decimals."""
    from statistics import NormalDist

    return round(NormalDist().inv_cdf(0.5 + percent / 200), 2)


def _timezone(value: object) -> tzinfo:
    from zoneinfo import ZoneInfo, available_timezones

    name = values.text(value)
    if (match := _OFFSET.fullmatch(name)) and int(match[2]) < 15:
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(offset if match[1] == "+" else -offset)
    try:
        return timezone(timedelta()) if name.upper() == "UTC" else ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        fix = suggest(name, available_timezones(), "Write it like Europe/Berlin, UTC or +01:00.")
        raise ValueError(f"is {values.quoted(name)}, which is not a time zone. {fix}") from None


def _interval(value: object) -> PeriodLength:
    text = f"{value.total_seconds():.0f} s" if isinstance(value, timedelta) else str(value).strip()
    if match := _INTERVAL.fullmatch(" ".join(text.lower().split())):
        count, start = float(match[1] or 1), 3600 * int(match[3] or 0) + 60 * int(match[4] or 0)
        if match[2] == "month" and count == 1 and start < 86400:
            return PeriodLength(None, start, text)
        if 1 <= (seconds := count * (seconds_of(match[2]) or 0)) <= 1e8 and start < 86400:
            return PeriodLength(seconds, start, text)
    fix = 'Write it like 15min, 1h, 1d, month or "8h from 06:00".'
    raise ValueError(f"is {values.quoted(value)}, which is not a length of time. {fix}")


_CONVERTERS: dict[str, Callable[[Any], object]] = {
    "decimal": _one_of(".", ","),
    "dates": _one_of(*ORDERS, "epoch", "excel"),
    "encoding": values.text,
    "sheet": values.text,
    "columns": _columns,
    "good": _items,
    "missing": _items,
    "blank": _blank,
    "below_detection": _one_of("half", "zero", "limit", "missing"),
    "detection_limits": lambda given: {k: _positive(v or None) for k, v in _pairs(given).items()},
    "coverage": _coverage,
    "counters": lambda given: {k: _positive(v) if v else None for k, v in _pairs(given).items()},
    "sums": _items,
    "timezone": _timezone,
    "average": _interval,
}


def section(value: object) -> dict[str, Any]:
    """A plant's section, checked, and as a file would give it back. A second argument of the
    ValueError is the key at fault."""

    def plain(item: object) -> object:
        if isinstance(item, Mapping):
            return {str(key): plain(part) for key, part in item.items()}
        if isinstance(item, list | tuple | set):
            return [plain(part) for part in item]
        if isinstance(item, timedelta):
            return _interval(item).text
        return "" if item is None else str(item)

    if not isinstance(value, Mapping):
        raise ValueError(f"is {values.quoted(value)}. Give a mapping, such as {{average: 1h}}.")
    given = {str(key): item for key, item in value.items() if item is not None}
    for key, item in given.items():
        if key not in _CONVERTERS:
            fix = suggest(key, _CONVERTERS, f"The keys are {listing(list(_CONVERTERS), most=20)}.")
            raise ValueError(f'have the unknown key "{key}". {fix}', key)
        try:
            _CONVERTERS[key](item)
        except ValueError as error:
            raise ValueError(f"have a fault: {key} {error}", key) from None
    return {key: plain(item) for key, item in given.items()}


def rules_from(declared: Mapping[str, Any], options: Mapping[str, Any] = _NOTHING) -> ReadingRules:
    """A plant's rules. An option that is not None takes the place of the plant's."""
    found, problems = dict[str, Any](), []
    for key, value in {**declared, **{k: v for k, v in options.items() if v is not None}}.items():
        try:
            found[key] = _CONVERTERS[key](value)
        except ValueError as error:
            problems.append(f"{flag(key)} {error}")
    refuse(problems)
    return ReadingRules(**found)
