"""Cells as readings: numbers, with any unit, flag or detection limit written beside them."""

import math
import re
from decimal import Decimal
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.errors import InputError
from dr_pyomo.files import numbers
from dr_pyomo.files.numbers import Marked, Percent, blank, numeric, tidy, written
from dr_pyomo.files.readings.cells import INDEX, Column
from dr_pyomo.files.readings.headings import looks_like_unit
from dr_pyomo.files.readings.known import Context
from dr_pyomo.files.readings.tables import CellTable
from dr_pyomo.files.readings.vocabulary import NOT_DETECTED, USABLE_FLAGS
from dr_pyomo.plant import values
from dr_pyomo.plant.reading_rules import declare

FRACTION = "1"  # the unit of a cell that a spreadsheet shows as a percentage
_NUMBER = r"[-+]?[.,]?\d(?:[\d.,']| (?=\d{3}(?!\d)))*(?:[eE][-+]?\d+)?"
_DRESSED = re.compile(rf"([<>≤≥]=?)? *({_NUMBER})(?: *(?:±|\+/?-) *({_NUMBER} ?%?))?( *)(\D.*|)")
_FLAG = re.compile(r"\(?([A-Za-z]{1,2}|\*+)\)?")
_UNIT_LETTERS = "tTlLgKCFWm"
_CODED = re.compile(
    r"\[-?\d+\]\s*[a-z]|#[a-z]|-?1[.,]#(ind|qnan)|(bad|err|error|fault|status|code)\b", re.I
)
_MISTYPED = re.compile(r"[-+]?([OoIl][OoIl.,]*|\.?inf(inity)?|∞)", re.I)


class CellRemark(NamedTuple):
    """What a cell says besides its number."""

    unit: str = ""
    word: str = ""  # a status that stands in place of a reading
    flag: str = ""  # one that qualifies a usable reading
    below: bool = False  # the number, if there is one, is a detection limit
    sigma: str = ""
    fault: str = ""


class CellValues(NamedTuple):
    """By row, the number or NaN, and which of the remarks it has. Remark 0 says nothing."""

    numbers: Floats
    remarks: list[CellRemark]
    which: Ints | None


def read_values(column: Column, decimal: str, context: Context) -> CellValues:
    found = np.append(numbers.plain_numbers(column.cells, decimal), math.nan)
    remarks, codes = {CellRemark(): 0}, np.zeros(len(found), INDEX)
    for k in np.flatnonzero(~np.isfinite(found[:-1])).tolist():
        found[k], remark = _reading(column.cells[k], decimal, context)
        codes[k] = remarks.setdefault(remark, len(remarks))
    which = codes[column.which] if len(remarks) > 1 else None
    if column.numbers is None:
        result = found[column.which]
    else:
        result, rows = column.numbers.copy(), np.flatnonzero(column.which >= 0)
        result[rows] = found[column.which[rows]]
        if (endless := np.isinf(result)).any():
            which = np.zeros(len(result), INDEX) if which is None else which
            remark = CellRemark(fault=_unreadable("inf", decimal))
            result[endless], which[endless] = math.nan, remarks.setdefault(remark, len(remarks))
    return CellValues(result, list(remarks), which)


def _reading(cell: Any, decimal: str, context: Context) -> tuple[float, CellRemark]:
    if blank(cell):
        return math.nan, CellRemark()
    if isinstance(cell, Percent | Marked):
        return float(cell), CellRemark(getattr(cell, "unit", FRACTION))
    number = written(cell, decimal) if isinstance(cell, str) else None
    if isinstance(cell, str) and number is None:
        return _text(cell.strip(), decimal, context)
    try:
        other = float(cell) if isinstance(cell, Decimal) else cell
        return values.number(other if number is None else number), CellRemark()
    except ValueError as error:
        return math.nan, CellRemark(fault=str(error))


def _text(text: str, decimal: str, context: Context) -> tuple[float, CellRemark]:
    if text == numbers.UNCALCULATED:
        return math.nan, CellRemark(fault=numbers.RECALCULATE)
    if re.sub(r"[\W_]", "", text).lower() in NOT_DETECTED:
        return math.nan, CellRemark(word=text, below=True)
    worded = not (any(map(str.isdigit, text)) or _MISTYPED.fullmatch(text) or "\n" in text)
    if worded or _CODED.match(text) or text in (context.rules.missing or ()):
        return math.nan, CellRemark(word=text[:60])
    unreadable = math.nan, CellRemark(fault=_unreadable(text, decimal))
    if not (match := _DRESSED.fullmatch(tidy(text[:100]))):
        return unreadable
    sign, digits, spread, gap, after = match.groups()
    if (number := written(digits, decimal)) is None or not math.isfinite(number):
        return math.nan, CellRemark(fault=_unreadable(digits if numeric(digits) else text, decimal))
    if not gap and after in ("O", "o", "I", "l"):
        return unreadable
    if (remark := _after(after.strip(), context)) is None:
        return unreadable
    if spread and not context.rules.coverage:
        fix = f"Give {declare('coverage', 'FACTOR')}: 1 for a standard deviation, or 95%."
        return math.nan, CellRemark(
            fault=f"is {values.quoted(text)}, with no coverage factor. {fix}"
        )
    if sign and sign[0] in ">≥":
        return math.nan, CellRemark(word=text[:60])
    return number, remark._replace(below=bool(sign), sigma=spread or "")


def _after(text: str, context: Context) -> CellRemark | None:
    """A unit, a flag, or a unit and then a flag."""
    good = context.rules.good
    bare = text[1:-1] if text[:1] + text[-1:] in ("[]", "()") else text
    flag = _FLAG.fullmatch(bare)
    lone = len(bare) == 1 and bare not in _UNIT_LETTERS and flag
    if text[:1] in ("/", "-", ":", ".", ","):
        return None
    if not text or (looks_like_unit(bare) and not lone and bare not in (good or ())):
        return CellRemark(bare)
    if flag:
        usable = set(bare) <= USABLE_FLAGS or bare in (good or ())
        return CellRemark(flag=bare) if usable else CellRemark(word=f"flag {bare}")
    unit, _, last = text.rpartition(" ")
    rest = _after(last, context) if looks_like_unit(unit) else None
    return rest._replace(unit=unit) if rest and not rest.unit else None


def _unreadable(cell: str, decimal: str) -> str:
    if numeric(cell) and written(cell, decimal) is None:
        return (
            f'is {values.quoted(cell)}, but the decimal mark here is "{decimal}". '
            "Use one mark throughout, or give --decimal."
        )
    return f"is {values.quoted(cell)}, which is not a finite number. Write it like 12{decimal}5."


def read_sigmas(
    column: Column, decimal: str, percent: bool
) -> tuple[Floats, Floats, dict[int, str]]:
    """By row the absolute parts and the percentages, and by cell what could not be read.

    A part that is zero is NaN, unless both are. With `percent`, a bare number is a percentage.
    """
    column = column.coded()
    absolute = numbers.plain_numbers(column.cells, decimal)
    odd = ~(np.isfinite(absolute) & (absolute >= 0))
    percents, faults = np.full(len(absolute), math.nan), {}
    if percent:
        odd[:] = True
    for k in np.flatnonzero(odd).tolist():
        absolute[k], cell = math.nan, column.cells[k]
        try:
            if not blank(cell):
                absolute[k], percents[k] = sigma_parts(cell, decimal, percent)
        except ValueError as error:
            faults[k] = str(error)
    return absolute[column.which], percents[column.which], faults


def sigma_parts(cell: object, decimal: str, percent: bool = False) -> tuple[float, float]:
    amount = _amount(cell, decimal)
    if percent and not amount.percent:
        amount = values.Amount(0.0, amount.absolute)
    absolute = amount.absolute if amount.absolute or not amount.percent else math.nan
    return absolute, amount.percent or math.nan


def _amount(cell: object, decimal: str) -> values.Amount:
    if isinstance(cell, Percent):
        return values.amount(f"{100 * cell:.15g}%")
    if isinstance(cell, Marked) and cell.unit == "%":
        return values.amount(f"{float(cell)!r}%")
    if not isinstance(cell, str):
        return values.amount(cell)
    if cell == numbers.UNCALCULATED:
        raise ValueError(numbers.RECALCULATE)
    parts = cell.strip().removeprefix("±").removeprefix("+/-").split("%")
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


def decimal_mark(
    table: CellTable, amounts: list[Column], others: list[Column], context: Context
) -> str:
    """From the cells of the values, and of sigmas and times, or else from the delimiter."""
    if mark := context.rules.decimal or table.decimal:
        return mark
    columns = amounts + others
    if table.delimiter == "," and not any(_has_comma(each.cells) for each in columns):
        return "."
    mark, doubtful = numbers.decimal_evidence(map(_digits, chain(*(c.cells for c in columns))))
    if mark or doubtful is None:
        return mark or "."
    row = min(
        int(each.first_rows()[found.index(doubtful)])
        for each in columns
        if doubtful in (found := list(map(_digits, each.cells)))
    )
    mark = "," if "," in doubtful else "."
    if table.delimiter == ";":
        plain = mark == ","
    else:
        # Were the point a thousands separator, some small number would be written without it.
        cells = (_digits(cell) for each in amounts for cell in each.cells if isinstance(cell, str))
        plain = mark == "." and not any(cell.strip().isdigit() for cell in cells)
    if not plain:
        raise InputError(
            f'{table.place(row)}: the "{mark}" in "{doubtful}" may be a decimal or a thousands '
            "separator, and no other number settles it. Give --decimal . or --decimal ,"
        )
    context.warn(
        table.place(row),
        f'"{mark}" was taken as the decimal mark.',
        "If it is not, give --decimal.",
    )
    return mark


def _digits(cell: Any) -> Any:
    """A cell without the unit, flag or sign around its number. A percentage may be a sigma."""
    if not isinstance(cell, str) or "%" in cell or cell[-1:].isdigit() and cell[0] not in "<>":
        return cell
    match = _DRESSED.fullmatch(tidy(cell[:100]))
    return match[2] if match and not re.match(r"[-/:]", match[5]) else cell


def _has_comma(cells: list[Any]) -> bool:
    try:
        return "," in "".join(cells)
    except TypeError:
        return any("," in cell for cell in cells if isinstance(cell, str))
