"""A DataFrame, from Python or from a Parquet file, as a table of cells."""

import io
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np

from dr_pyomo.errors import InputError, warn
from dr_pyomo.files.numbers import label, numeric
from dr_pyomo.files.readings.cells import INDEX, Column
from dr_pyomo.files.readings.dates import dated
from dr_pyomo.files.readings.headings import is_long, role
from dr_pyomo.files.readings.known import Known
from dr_pyomo.files.readings.tables import CellTable
from dr_pyomo.files.readings.vocabulary import Role
from dr_pyomo.plant.values import Amount

if TYPE_CHECKING:
    import pandas as pd


def parquet_frame(data: bytes, name: str) -> "pd.DataFrame":
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f"{name} is a Parquet file. To read those, run: pip install 'dr-pyomo[parquet]'"
        ) from None
    try:
        return pyarrow.parquet.read_table(io.BytesIO(data)).to_pandas()
    except (pyarrow.ArrowException, OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{name} is a Parquet file that is damaged, or too new for the installed pyarrow. "
            "Export it again, or run: pip install --upgrade pyarrow 'dr-pyomo[parquet]'"
        ) from None


def as_cell(cell: Any) -> Any:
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


def _column(series: "pd.Series") -> Column:
    import pandas as pd

    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "f":
        return Column.of(series.to_numpy(float))
    if series.dtype.kind == "M" or isinstance(series.dtype, pd.StringDtype | pd.CategoricalDtype):
        which, distinct = pd.factorize(series, use_na_sentinel=False)
        return Column(list(map(as_cell, distinct.tolist())), which.astype(INDEX))
    return Column.of(list(map(as_cell, series.tolist())))


def frame_table(frame: "pd.DataFrame", source: str, known: Known, timed: bool = False) -> CellTable:
    """`timed` says that the index holds the times, whatever it looks like."""
    if frame.columns.nlevels > 1:
        raise InputError("The DataFrame has several levels of columns. Keep one.")
    headings = [label(heading) for heading in frame.columns]
    columns, index = [_column(series) for _, series in frame.items()], frame.index
    for level in range(index.nlevels):
        column = _column(index.get_level_values(level).to_series())
        name = label(index.names[level])
        heading = "time" if timed else _index_role(name, column, headings, columns, known)
        if heading:
            headings.insert(0, heading)
            columns.insert(0, column if heading != "time" else _index_times(column))
    return CellTable(source, headings, columns, lambda k: f"{source}, row {index[k]}")


def _index_role(
    name: str, index: Column, headings: list[str], columns: list[Column], known: Known
) -> str | None:
    """What an index holds: the tags, the times, or nothing that is needed."""
    roles = {role(heading) for heading in headings if heading not in known or is_long(headings)}
    if role(name) in (Role.TAG, Role.TIME):
        leading = name == "time" and columns and any(map(dated, columns[0].sample[:5]))
        return None if leading or (role(name) in roles and role(name) == Role.TAG) else name
    timed = any(dated(cell) or isinstance(cell, timedelta) for cell in index.sample[:5])
    wide = any(heading in known for heading in headings)
    if Role.VALUE in roles and Role.TAG not in roles and not timed and not wide:
        return "tag"
    if columns and any(map(dated, columns[0].sample[:5])):
        return None
    if Role.TIME in roles or (Role.TAG in roles and (Role.VALUE in roles or not wide)):
        return "time" if timed and Role.TIME not in roles else None
    counted = index.cells == list(range(len(index)))
    return None if counted and any(any(map(dated, c.sample[:5])) for c in columns) else "time"


def _index_times(index: Column) -> Column:
    cells = index.cells
    if cells and all(isinstance(c, str) and not (dated(c) or numeric(c)) for c in cells):
        warn(f"The index holds no times, so its rows were taken as periods 1 to {len(index)}.")
        return Column.of(range(1, len(index) + 1))
    return index
