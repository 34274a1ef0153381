"""Readings from Python objects, and back to a DataFrame."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from dr_pyomo.errors import InputError, listing, warn
from dr_pyomo.files.headings import Known, fold, is_long, role
from dr_pyomo.files.layouts import Cells, CellTable
from dr_pyomo.files.numbers import SENTINEL, label, numeric
from dr_pyomo.files.readings import read_readings
from dr_pyomo.files.tables import table_readings
from dr_pyomo.files.times import dated
from dr_pyomo.plant.readings import Readings
from dr_pyomo.plant.values import Amount

if TYPE_CHECKING:
    import pandas as pd


def as_readings(data: object, *, known: Collection[str] = ()) -> Readings:
    """Readings from a mapping, a Series, a long or wide DataFrame, or a path."""
    if isinstance(data, Readings):
        return data
    if isinstance(data, str | PathLike):
        return read_readings(data, known=known)
    if isinstance(data, Mapping):
        return _plain(data) or _mapping(data, known)
    import pandas as pd

    if isinstance(data, pd.Series):
        readings = _series(data, known)
    elif isinstance(data, pd.DataFrame):
        readings = _frame(data, known)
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


def _plain(data: Mapping[Any, Any]) -> Readings | None:
    """Names with floats, which need no conversion."""
    tags = tuple(data)
    if set(map(type, tags)) != {str} or not set(map(type, data.values())) <= {float, np.float64}:
        return None
    values = np.fromiter(data.values(), float, len(tags))
    if (np.abs(values) >= SENTINEL).any() or "" in data or tuple(map(str.strip, tags)) != tags:
        return None
    return Readings(tags, (None,), values[None, :])


def _mapping(data: Mapping[Any, Any], known: Collection[str]) -> Readings:
    """A tuple is a value and its sigma. Lists and arrays are the columns of a table."""
    lengths = {tag: len(item) for tag, item in data.items() if _is_column(item)}
    if not lengths:
        return _pairs(list(data), list(data.values()), known)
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
    return _frame(frame, known)


def _is_column(item: object) -> bool:
    return isinstance(item, list | range) or getattr(item, "ndim", 0) > 0


def _pairs(tags: list[Any], items: list[Any], known: Collection[str]) -> Readings:
    if not tags:
        return Readings((), (None,), np.empty((1, 0)))
    pairs = [item if isinstance(item, tuple) and len(item) == 2 else (item, None) for item in items]
    columns: list[Cells] = [tags, *([_cell(pair[k]) for pair in pairs] for k in (0, 1))]
    table = CellTable("readings", ["tag", "value", "sigma"], columns, lambda k: f"entry {k + 1}")
    # The keys of a mapping are exact: `t` and `T` are two tags.
    names = Known(known)
    names.exact = set(map(label, tags))
    return table_readings(table, names)


def _cell(cell: Any) -> Any:
    """A cell that can be hashed and compared, with None for pandas' kinds of missing."""
    if type(cell) in (float, str, int) or isinstance(cell, Amount):
        return cell
    if type(cell).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(cell, np.timedelta64):
        return cell.astype("timedelta64[us]").item()
    if isinstance(cell, np.ndarray) and cell.ndim == 0:
        return cell.item()
    if isinstance(cell, datetime) and cell.tzinfo:
        return cell.isoformat()
    return cell if cell.__hash__ and not isinstance(cell, tuple) else (str(cell),)


def _cells(column: "pd.Series") -> Cells:
    import pandas as pd

    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "f":
        return column.to_numpy(float)  # type: ignore[return-value]
    if column.dtype.kind == "M":
        which, distinct = pd.factorize(column, use_na_sentinel=False)
        cells = [_cell(moment) for moment in distinct]
        return [cells[k] for k in which.tolist()]
    return [_cell(cell) for cell in column.tolist()]


def _series(series: "pd.Series", known: Collection[str]) -> Readings:
    if series.index.nlevels > 1:
        return _frame(series.to_frame("value"), known)
    if series.index.dtype.kind in "mM" and series.name is not None:
        return _frame(series.to_frame(), known)
    readings = _pairs([_cell(tag) for tag in series.index], series.tolist(), known)
    if isinstance(series.name, datetime):
        return replace(readings, times=(series.name,))
    return readings


def _frame(frame: "pd.DataFrame", known: Collection[str]) -> Readings:
    if frame.columns.nlevels > 1:
        raise InputError("The DataFrame has several levels of columns. Keep one.")
    headings = [label(heading) for heading in frame.columns]
    columns = [_cells(column) for _, column in frame.items()]
    index, names = frame.index, Known(known)
    wide = frame.attrs.get("layout") == "wide" and index.name == "time"
    if wide:
        names = Known(tuple(headings)) if not len(known) else names
    for level in range(index.nlevels):
        cells = _cells(index.get_level_values(level).to_series())
        heading = "time" if wide else _index_role(label(index.names[level]), cells, headings, names)
        leading = bool(columns) and any(map(dated, columns[0][:5]))
        if heading and not (heading == "time" and leading):
            headings.insert(0, heading)
            columns.insert(0, cells if heading != "time" else _index_times(cells))
    table = CellTable("readings", headings, columns, lambda k: f"readings, row {index[k]}")
    if is_long(headings) and not len(known):
        names.exact = set(frame.attrs.get("tags", ()))
    return table_readings(table, names)


def _index_role(name: str, cells: Cells, headings: list[str], known: Known) -> str | None:
    """What an index holds: the tags, the times, or nothing that is needed."""
    roles = {role(heading) for heading in headings if heading not in known or is_long(headings)}
    if role(name) in ("tag", "time"):
        return None if role(name) in roles and role(name) == "tag" else name
    timed = any(dated(cell) or isinstance(cell, timedelta) for cell in cells[:5])
    if "value" in roles and "tag" not in roles and not timed:
        return "tag"
    if "time" in roles or (headings and len(cells) and "tag" in roles and "value" in roles):
        return "time" if timed and "time" not in roles else None
    return "time"


def _index_times(cells: Cells) -> Cells:
    if len(cells) and all(isinstance(c, str) and not (dated(c) or numeric(c)) for c in cells):
        warn(f"The index holds no times, so its rows were taken as periods 1 to {len(cells)}.")
        return range(1, len(cells) + 1)
    return cells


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
    counts = Counter(map(fold, tags))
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
