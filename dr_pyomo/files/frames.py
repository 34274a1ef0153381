"""Readings from Python objects, and back to a DataFrame."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from dr_pyomo.errors import InputError, listing, warn
from dr_pyomo.files.numbers import label
from dr_pyomo.files.readings import context_for, read_readings, table_readings
from dr_pyomo.files.readings.cells import Column
from dr_pyomo.files.readings.codes import SENTINEL
from dr_pyomo.files.readings.headings import is_long
from dr_pyomo.files.readings.known import Context, Known, fold
from dr_pyomo.files.readings.objects import as_cell, frame_table
from dr_pyomo.files.readings.tables import CellTable
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.reading_rules import ReadingRules
from dr_pyomo.plant.readings import Readings
from dr_pyomo.plant.values import Amount

if TYPE_CHECKING:
    import pandas as pd

# Applied twice, these would change the numbers twice, and a table may have been through them.
_FILES_ONLY = ("blank", "counters", "sums", "average", "coverage")


def as_readings(
    data: object, plant: Contents | None = None, *, known: Collection[str] = ()
) -> Readings:
    """Readings from a mapping, a Series, a long or wide DataFrame, or a path."""
    if isinstance(data, Readings):
        return data
    if isinstance(data, str | PathLike):
        return read_readings(data, plant, known=known)
    if isinstance(data, Mapping):
        plain = None if plant and "missing" in plant.readings else _plain(data)
        return plain or _mapping(data, _context(plant, known, {}))
    import pandas as pd

    if isinstance(data, pd.Series):
        readings = _series(data, _context(plant, known, data.attrs))
    elif isinstance(data, pd.DataFrame):
        readings = _as_loaded(data) or _frame(data, _context(plant, known, data.attrs))
    else:
        raise InputError(
            f"The readings are of type {type(data).__name__}. Give a mapping from tag to value, "
            "a Series, a DataFrame or a path."
        )
    units = data.attrs.get("units")
    stated = {**units, **readings.units} if isinstance(units, Mapping) else readings.units
    return replace(
        readings,
        source=str(data.attrs.get("source", readings.source)),
        units={tag: stated[tag] for tag in readings.tags if tag in stated},
    )


def _context(plant: Contents | None, known: Collection[str], attrs: Mapping[Any, Any]) -> Context:
    """A table that `load` gave has been read by the plant's rules already."""
    context = context_for(plant, known, {})
    if _is_loaded(attrs):
        return Context(context.known, in_memory=True, as_given=True)
    unset = {key: ReadingRules._field_defaults[key] for key in _FILES_ONLY}
    return Context(context.known, context.rules._replace(**unset), in_memory=True)


def _is_loaded(attrs: Mapping[Any, Any]) -> bool:
    return "source" in attrs and "units" in attrs


def _as_loaded(frame: "pd.DataFrame") -> Readings | None:
    """One period from `load`, which holds no more than a mapping does."""
    if not _is_loaded(frame.attrs) or list(frame.columns) != ["tag", "value"]:
        return None
    if frame.index.dtype.kind != "i" or any(frame.index.names) or frame["tag"].dtype.kind != "O":
        return None
    tags = frame["tag"].tolist()
    if set(map(type, tags)) != {str}:
        return None
    pairs = dict(zip(tags, frame["value"].tolist(), strict=True))
    return _plain(pairs) if len(pairs) == len(frame) else None


def _plain(data: Mapping[Any, Any]) -> Readings | None:
    """Names with floats, which need no conversion."""
    tags = tuple(data)
    if set(map(type, tags)) != {str} or not set(map(type, data.values())) <= {float, np.float64}:
        return None
    values = np.fromiter(data.values(), float, len(tags))
    if (np.abs(values) >= SENTINEL).any() or "" in data or tuple(map(str.strip, tags)) != tags:
        return None
    return Readings(tags, (None,), values[None, :])


def _mapping(data: Mapping[Any, Any], context: Context) -> Readings:
    """A tuple is a value and its sigma. Lists and arrays are the columns of a table."""
    lengths = {tag: len(item) for tag, item in data.items() if _is_column(item)}
    if not lengths:
        return _pairs(list(data), list(data.values()), context)
    first, length = next(iter(lengths.items()))
    if odd := [f'"{tag}"' for tag in data if lengths.get(tag) != length]:
        raise InputError(
            f'The readings have a list of {length} for "{first}", but not for {listing(odd)}. '
            "Give every tag a list with a value per period, or write (value, sigma) as a tuple."
        )
    import pandas as pd

    try:
        frame = pd.DataFrame(dict(data))
    except ValueError as error:
        raise InputError(f"The readings are not a table ({error}). Give flat lists.") from None
    return _frame(frame, context)


def _is_column(item: object) -> bool:
    return isinstance(item, list | range) or getattr(item, "ndim", 0) > 0


def _pairs(tags: list[Any], items: list[Any], context: Context) -> Readings:
    if not tags:
        return Readings((), (None,), np.empty((1, 0)))
    pairs = [item if isinstance(item, tuple) and len(item) == 2 else (item, None) for item in items]
    columns = [Column.of(tags), *(Column.of([as_cell(pair[k]) for pair in pairs]) for k in (0, 1))]
    table = CellTable("readings", ["tag", "value", "sigma"], columns, lambda k: f"entry {k + 1}")
    context.known.exact = set(map(label, tags))  # `t` and `T` are two keys of a mapping
    rules = context.rules._replace(columns={})
    return table_readings(table, replace(context, rules=rules, as_given=True))


def _series(series: "pd.Series", context: Context) -> Readings:
    if series.index.nlevels > 1:
        return _frame(series.to_frame("value"), context)
    if series.index.dtype.kind in "mM" and series.name is not None:
        return _frame(series.to_frame(), context)
    readings = _pairs([as_cell(tag) for tag in series.index], series.tolist(), context)
    if isinstance(series.name, datetime):
        return replace(readings, times=(series.name,))
    return readings


def _frame(frame: "pd.DataFrame", context: Context) -> Readings:
    declared = context.known.plant.readings
    if not context.as_given and (unused := [key for key in _FILES_ONLY if key in declared]):
        warn(
            f"The table was taken as it stands: the plant's rules for {listing(unused)} apply to "
            "files only. If it has not been through them, give the file's path instead."
        )
    wide = frame.attrs.get("layout") == "wide" and frame.index.name == "time"
    if wide and not context.known:
        context.known = Known(tuple(map(label, frame.columns)))
    table = frame_table(frame, "readings", context.known, wide)
    if is_long(table.headings) and not context.known:
        context.known.exact = set(frame.attrs.get("tags", ()))
    return table_readings(table, context)


def to_frame(readings: Readings) -> "pd.DataFrame":
    """Wide for a history with no sigmas, else long. `attrs` holds the source and the units."""
    import pandas as pd

    timed = readings.times != (None,)
    uncertain = readings.sigmas is not None or readings.percents is not None
    times = pd.Index(readings.times, name="time")
    if readings.durations:
        times = pd.to_timedelta(times, unit="s")
    if timed and not uncertain and not is_long(readings.tags):
        frame = pd.DataFrame(readings.values, index=times, columns=list(readings.tags), copy=True)
        frame.attrs["layout"] = "wide"
    else:
        columns: dict[str, Any] = {"time": times.repeat(len(readings.tags))} if timed else {}
        columns |= {"tag": list(readings.tags) * len(readings), "value": readings.values.flatten()}
        if uncertain:
            columns["sigma"] = _sigmas(readings)
        frame = pd.DataFrame(columns)
        if twins := _twins(readings.tags):
            frame.attrs["tags"] = twins
    frame.attrs |= {"source": readings.source, "units": dict(readings.units)}
    return frame


def _twins(tags: tuple[str, ...]) -> list[str]:
    """The tags that differ from another only in case or spaces."""
    counts = Counter(fold("\0".join(tags)).split("\0"))
    return [tag for tag in tags if counts[fold(tag)] > 1] if len(counts) < len(tags) else []


def _sigmas(readings: Readings) -> Any:
    """Numbers, with text such as `0.5% + 4.0` where there is a percentage."""
    nothing = np.full(readings.values.size, np.nan)
    sigmas = nothing if readings.sigmas is None else readings.sigmas.flatten()
    if readings.percents is None:
        return sigmas
    return [
        Amount(sigma if sigma > 0 else 0.0, percent).written() if percent > 0 else sigma
        for sigma, percent in zip(sigmas.tolist(), readings.percents.ravel().tolist(), strict=True)
    ]
