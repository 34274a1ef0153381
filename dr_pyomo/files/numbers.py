"""Cells as names and numbers: decimal marks, thousands separators and a workbook's formats."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from dr_pyomo.arrays import Floats

UNCALCULATED = "#formula not calculated"
RECALCULATE = (
    "is a formula not calculated yet. Open the workbook in a spreadsheet, recalculate and save "
    "it, or type the value."
)


class Percent(float):
    """A fraction that a spreadsheet shows as a percentage."""


class Marked(float):
    """A number that a spreadsheet shows with a unit after it."""

    unit: str

    def __new__(cls, value: float, unit: str) -> Self:
        number = super().__new__(cls, value)
        number.unit = unit
        return number


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    grouped = (
        rf"[1-9]\d{{0,2}}([{group} '])\d{{3}}(?:\1\d{{3}})*|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    )
    return re.compile(rf"[-+]?(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?")


_GRAMMARS = {".": _grammar(r"\.", ","), ",": _grammar(",", r"\.")}
_PLAIN = str.maketrans("\u2212\u2013\xa0\u202f\u2009\u2019", "--   '")
_PLAIN |= str.maketrans("\uff0e\uff0c\uff0d", ".,-")
_NEGATIVE = re.compile(r"\((\d[\d., ']*)\)|(\d[\d., ']*)-")


def blank(cell: object) -> bool:
    return cell is None or (not cell.strip() if isinstance(cell, str) else cell != cell)


def label(cell: object) -> str:
    """A cell as a name. A spreadsheet holds the tag 101 as 101.0."""
    if isinstance(cell, str):
        text = cell.strip()
        return text[2:-1].strip() if text[:2] == '="' and text[-1] == '"' else text
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if blank(cell) else str(cell).strip()


def tidy(cell: str) -> str:
    text = label(cell).translate(_PLAIN).removeprefix("'")
    if text.endswith(("-", ")")) and (negative := _NEGATIVE.fullmatch(text)):
        return "-" + (negative[1] or negative[2])
    return text


def written(cell: str, decimal: str) -> float | None:
    """The number that a text spells with this decimal mark."""
    text = tidy(cell)
    if not _GRAMMARS[decimal].fullmatch(text):
        return None
    return float(re.sub("[ ',]" if decimal == "." else "[ '.]", "", text).replace(",", "."))


def numeric(cell: object) -> bool:
    if isinstance(cell, str):
        return any(written(cell, mark) is not None for mark in ".,")
    return isinstance(cell, int | float) and not blank(cell)


def decimal_evidence(cells: Iterable[object]) -> tuple[str | None, str | None]:
    """The mark that the cells prove, and a cell that would read either way."""
    votes, doubtful = {".": 0.0, ",": 0.0}, None
    for cell in cells:
        if not isinstance(cell, str) or ("." not in cell and "," not in cell):
            continue
        for part in cell.split("%"):
            marks = [mark for mark in votes if written(part, mark) is not None]
            if len(marks) == 1:
                # A spreadsheet keeps `0.5% + 4` as typed, whatever its own decimal mark.
                votes[marks[0]] += 1e-9 if "%" in cell else 1
            elif marks and doubtful is None and ("." in part or "," in part):
                doubtful = cell
        if max(votes.values()) > 50:
            break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None, doubtful


def plain_numbers(cells: Sequence[Any], decimal: str) -> Floats:
    """What `float` can safely read, with NaN for the cells that need a closer look."""
    try:
        joined = "\0".join(cells)
    except TypeError:
        if not set(map(type, cells)) <= {float, int, np.float64}:
            cells = [cell if type(cell) in (float, np.float64) else "nan" for cell in cells]
    else:
        if decimal == "," or "_" in joined:
            joined = joined.replace(".", "?").replace(",", ".") if decimal == "," else joined
            parts = joined.replace("_", "?").split("\0")
            cells = parts if len(parts) == len(cells) else ["nan"] * len(cells)
    found: list[float] = []
    rest = map(float, cells)
    while len(found) < len(cells):
        try:
            found.extend(rest)
        except (ValueError, OverflowError):
            found.append(math.nan)
    return np.array(found, float)
