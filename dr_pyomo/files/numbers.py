"""Cells as numbers: decimal marks, thousands separators, status words and quality flags."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.number_format import format_number
from dr_pyomo.plant import values

SENTINEL = 1e30  # from here up, a number is a historian's mark for no reading, such as 3.4e38


class Percent(float):
    """A fraction that a spreadsheet shows as a percentage."""


class Column(NamedTuple):
    """Numbers with NaN for the rest, and by row the status words and what could not be read."""

    values: Floats
    words: dict[int, str]
    faults: dict[int, str]


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    grouped = (
        rf"[1-9]\d{{0,2}}([{group} '])\d{{3}}(?:\1\d{{3}})*|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    )
    return re.compile(rf"[-+]?(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?")


_GRAMMARS = {".": _grammar(r"\.", ","), ",": _grammar(",", r"\.")}
_PLAIN = str.maketrans("\u2212\u2013\xa0\u202f\u2009\u2019", "--   '")
_PLAIN |= str.maketrans("\uff0e\uff0c\uff0d", ".,-")
_NEGATIVE = re.compile(r"\((\d[\d., ']*)\)|(\d[\d., ']*)-")
_CODED = re.compile(
    r"\[-?\d+\]\s*[a-z]|#[a-z]|-?1[.,]#(ind|qnan)|(bad|err|error|fault|status|code)\b", re.I
)
_MISTYPED = re.compile(r"[-+]?([OoIl][OoIl.,]*|\.?inf(inity)?|∞)", re.I)
_GOOD = re.compile(r"good(?!.*(bad|no ?data)).*|g|ok|okay|valid|normal|true|yes|y|pass|gut|")


def blank(cell: object) -> bool:
    return cell is None or (not cell.strip() if isinstance(cell, str) else cell != cell)


def label(cell: object) -> str:
    """A cell as a name. A spreadsheet holds the tag 101 as 101.0."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    text = "" if blank(cell) else str(cell).strip()
    return text[2:-1].strip() if text.startswith('="') and text.endswith('"') else text


def _tidy(cell: str) -> str:
    text = label(cell).translate(_PLAIN).removeprefix("'")
    if text.endswith(("-", ")")) and (negative := _NEGATIVE.fullmatch(text)):
        return "-" + (negative[1] or negative[2])
    return text


def written(cell: str, decimal: str) -> float | None:
    """The number that a text spells with this decimal mark."""
    text = _tidy(cell)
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


def _status(text: str) -> bool:
    if _CODED.match(text):
        return True
    return not (any(map(str.isdigit, text)) or _MISTYPED.fullmatch(text) or "\n" in text)


def _quick(cells: Sequence[Any], decimal: str) -> Floats:
    """What `float` can safely read, with NaN for the cells that need a closer look."""
    if isinstance(cells, np.ndarray):
        return cells.astype(float)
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
    return np.array(found)


def read_numbers(cells: Sequence[Any], decimal: str) -> Column:
    column = Column(_quick(cells, decimal), {}, {})
    for row in np.flatnonzero(~np.isfinite(column.values)).tolist():
        cell = cells[row]
        column.values[row] = math.nan
        if blank(cell):
            continue
        number = written(cell, decimal) if isinstance(cell, str) else None
        if isinstance(cell, str) and number is None:
            if _status(cell.strip()):
                column.words[row] = cell.strip()[:60]
            else:
                column.faults[row] = _unreadable(cell, decimal)
            continue
        try:
            other = float(cell) if isinstance(cell, Decimal) else cell
            column.values[row] = values.number(other if number is None else number)
        except ValueError as error:
            column.faults[row] = str(error)
    for row in np.flatnonzero(np.abs(column.values) >= SENTINEL).tolist():
        column.words[row], column.values[row] = format_number(column.values[row], 3), math.nan
    return column


def _unreadable(cell: str, decimal: str) -> str:
    if numeric(cell):
        return (
            f'is {values.quoted(cell)}, but the decimal mark here is "{decimal}". '
            "Use one mark throughout, or give --decimal."
        )
    return f"is {values.quoted(cell)}, which is not a finite number. Write it like 12{decimal}5."


def read_sigmas(cells: Sequence[Any], decimal: str) -> tuple[Column, Floats]:
    """The absolute parts and the percentages. A part that is zero is NaN, unless both are."""
    column = Column(_quick(cells, decimal), {}, {})
    percents = np.full(len(cells), math.nan)
    seen: dict[str, values.Amount] = {}
    for row in np.flatnonzero(~(np.isfinite(column.values) & (column.values >= 0))).tolist():
        cell = cells[row]
        column.values[row] = math.nan
        if blank(cell):
            continue
        try:
            if (key := repr(cell) + type(cell).__name__) not in seen:
                seen[key] = _amount(cell, decimal)
        except ValueError as error:
            column.faults[row] = str(error)
            continue
        absolute, percent = seen[key]
        column.values[row] = absolute if absolute or not percent else math.nan
        percents[row] = percent or math.nan
    return column, percents


def _amount(cell: object, decimal: str) -> values.Amount:
    if isinstance(cell, Percent):
        return values.amount(f"{100 * cell:.15g}%")
    if not isinstance(cell, str):
        return values.amount(cell)
    parts = cell.split("%")
    for k, part in enumerate(parts):
        text = part.strip().removeprefix("+").strip()
        number = written(text, decimal)
        if number is None and len(parts) > 1:
            number = written(text, "," if decimal == "." else ".")
        if number is not None:
            parts[k] = ("+" if k and part.strip().startswith("+") else "") + repr(number)
        elif numeric(text):
            raise ValueError(_unreadable(text, decimal))
    return values.amount("%".join(parts))


def read_flags(cells: Sequence[Any], heading: str) -> tuple[dict[int, str], dict[int, str]]:
    """By row, the quality flags that are not good, and those that cannot be told."""
    texts = {cell: label(cell) for cell in set(cells)}
    words = {text.lower() for text in texts.values()}
    codes = {}
    for word in words:
        with suppress(ValueError):
            codes[word] = int(word, 16 if word.startswith("0x") else 10)
    if heading in ("questionable", "bad", "isbad"):
        good = words & {"", "0", "false", "no", "n"}
    else:
        good = {word for word in words if _GOOD.fullmatch(word)}
        good |= {word for word, code in codes.items() if 192 <= code <= 219 or code == 100}
        if heading in ("good", "isgood", "valid"):
            good.add("1")
        elif good <= {""} and (doubt := words & {"0", "1"}):
            fault = "which some historians use for good and some for bad. Write Good or Bad."
            row = next(k for k, cell in enumerate(cells) if texts[cell] in doubt)
            return {}, {row: f'is "{texts[cells[row]]}", {fault}'}
    bad = {cell: f"quality {text[:40]}" for cell, text in texts.items() if text.lower() not in good}
    return ({k: bad[cell] for k, cell in enumerate(cells) if cell in bad} if bad else {}), {}
