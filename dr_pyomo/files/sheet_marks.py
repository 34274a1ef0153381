"""What a sheet's XML says of its cells and calamine does not: errors, formulas and formats."""

import io
import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

from dr_pyomo.files.numbers import UNCALCULATED, Marked, Percent
from dr_pyomo.plant.units import is_unit

_PERCENT = object()
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[[^\]]*\]')
_NOTABLE = re.compile(rb"""<(?:\w+:)?f[\s/>]|t\s*=\s*["']e["']""")
_REFERENCE = re.compile(r"\$?([A-Za-z]+)\$?(\d+)")


class Style(NamedTuple):
    """Of a workbook: what each style that matters shows, and whether saved values are stale."""

    shown: dict[int, Any]
    stale: bool


def column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**k for k, letter in enumerate(letters[:9].upper()[::-1]))


def style_of(parts: dict[str, bytes]) -> Style:
    styles = ElementTree.fromstring(parts.get("xl/styles.xml", b"<none/>"))
    formats = {"9": _PERCENT, "10": _PERCENT} | {
        entry.attrib["numFmtId"]: _shown(entry.get("formatCode", ""))
        for entry in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    cells = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
    shown = {k: mark for k, style in cells if (mark := formats.get(style.get("numFmtId", "")))}
    book = ElementTree.fromstring(parts["xl/workbook.xml"])
    stale = any(each.get("fullCalcOnLoad") in ("1", "true") for each in book.iterfind("{*}calcPr"))
    return Style(shown, stale)


def _shown(code: str) -> object:
    """Whether a number format shows a percentage, or else the unit that it writes, if any."""
    positive = re.match(r'(?:"[^"]*"|\\.|[^;])*', code)
    code = positive[0] if positive else code
    bare = _LITERAL.sub("", code)
    if "%" in bare:
        return _PERCENT
    words = "".join(quoted or escaped for quoted, escaped in _LITERAL.findall(code)).strip()
    thousands = re.search(r"[0#?],+(?![0#?])", bare)  # the unit is then not that of the value
    return words if is_unit(words) and not thousands and words not in ("K", "k", "m") else None


def with_marks(rows: list[Any], xml: bytes, style: Style) -> list[Any]:
    """The rows with errors and uncalculated formulas as text, and formats on their numbers."""
    if not (style.shown or _NOTABLE.search(xml)):
        return rows
    for row, column, cell in _cells(xml):
        value = rows[row][column] if row < len(rows) and column < len(rows[row]) else ""
        inside = {child.tag.rpartition("}")[2]: child.text for child in cell}
        kind, saved = cell.get("t"), inside.get("v")
        if kind == "e":
            _put(rows, row, column, saved or "#N/A")
        elif "f" in inside and (
            # A program that cannot calculate saves nothing, or saves 0 and asks for a new run.
            (value == "" and (kind != "str" or "v" not in inside))
            or (style.stale and saved == "0" and kind != "b")
        ):
            _put(rows, row, column, UNCALCULATED)
        elif type(value) in (int, float) and (mark := style.shown.get(int(cell.get("s", 0)))):
            rows[row][column] = Percent(value) if mark is _PERCENT else Marked(float(value), mark)
    width = max(map(len, rows), default=0)
    for cells in rows:
        cells.extend([""] * (width - len(cells)))
    return rows


def _cells(xml: bytes) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """Each cell's row and column from 0. One that states neither follows the one before it."""
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(element.get("r", row + 1)), 0
        for cell in element:
            if place := _REFERENCE.fullmatch(cell.get("r", "")):
                row, column = int(place[2]), column_number(place[1])
            else:
                column += 1
            if len(cell):
                yield row - 1, column - 1, cell
        element.clear()


def _put(rows: list[Any], row: int, column: int, text: str) -> None:
    """Calamine's rows end at the last cell that has a value."""
    rows += [[] for _ in range(row + 1 - len(rows))]
    rows[row] += [""] * (column + 1 - len(rows[row]))
    rows[row][column] = text
