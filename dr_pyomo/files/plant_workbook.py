"""Writing a plant's document as the workbook that `plant_sheets` reads."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dr_pyomo.errors import InputError, listing
from dr_pyomo.files import yaml_writing
from dr_pyomo.files.atomic import replacing
from dr_pyomo.files.plant_sheets import RULE, SHEETS, section_of
from dr_pyomo.files.workbooks import sheet_names

_ALWAYS = ("plant", "nodes", "streams", "meters")


def write_workbook(document: Mapping[str, Any], path: Path) -> None:
    from xlsxwriter import Workbook

    if others := [f'"{title}"' for title in sheet_names(path) if not section_of(title)]:
        raise InputError(f"{path}: saving would lose its sheets {listing(others)}. Use a new name.")
    settings = {key: value for key, value in document.items() if key not in SHEETS}
    settings |= {RULE + key: value for key, value in settings.pop("readings", {}).items()}
    with (
        replacing(path) as temporary,
        temporary.open("wb") as file,
        Workbook(file, {"in_memory": True}) as book,
    ):
        bold = book.add_format({"bold": True})
        for section in SHEETS:
            entries = settings if section == "plant" else document.get(section, {})
            if entries or section in _ALWAYS:
                _write(book.add_worksheet(section.title()), _table(section, entries), bold, path)


def _table(section: str, entries: Any) -> list[list[Any]]:
    """The headings and rows of a sheet. A column is left out if nothing is in it."""
    key, columns = SHEETS[section]
    bare = next(iter(columns))
    if section == "correlations":
        return [[key, *columns], *entries]
    if "value" in columns:
        return [[key, "value"], *map(list, entries.items())]
    if section == "equations":
        rows = [entry if isinstance(entry, Mapping) else {key: entry} for entry in entries]
    else:
        rows = [
            {key: name, **(entry if isinstance(entry, Mapping) else {bare: entry})}
            for name, entry in entries.items()
        ]
    used = {field for row in rows for field in row} or {key, *columns}
    headings = [field for field in dict.fromkeys([key, *columns, *used]) if field in used]
    return [headings, *([row.get(field) for field in headings] for row in rows)]


def _write(sheet: Any, table: list[list[Any]], bold: Any, path: Path) -> None:
    for k, row in enumerate(table):
        for column, value in enumerate(row):
            cell = _cell(value)
            write = sheet.write_string if isinstance(cell, str) else sheet.write_number
            if cell != "" and write(k, column, cell, None if k else bold):
                raise InputError(
                    f'{path}: row {k + 1} of "{sheet.name}" is more than a sheet can hold. '
                    "Save the plant as YAML."
                )
    sheet.freeze_panes(1, 0)
    sheet.autofit()


def _cell(value: object) -> str | float:
    """A number that a cell's 16 digits would change is written as text."""
    if isinstance(value, Mapping | list | tuple):
        return yaml_writing.inline(value)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return value if math.isfinite(value) and float(f"{value:.16g}") == value else repr(value)
    return "" if value is None else str(value)
