"""The cells of an xlsx workbook, with what calamine leaves out: errors, percents and merges."""

import io
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from dr_pyomo.errors import InputError
from dr_pyomo.files.numbers import Percent

_COLUMN = re.compile(rb"""r\s*=\s*["']([A-Za-z]+)\d+["'][^<>/]*>""")
_ROW = re.compile(rb"""r\s*=\s*["'][A-Za-z]*(\d+)["'][^<>/]*>""")
_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"([^<>/]*)>(.*?)</c>', re.DOTALL)
_STRING = re.compile(rb"<(?:\w+:)?si[ />]")
_SHARED = re.compile(rb"""t\s*=\s*["']s["'][^<>]*>\s*<(?:\w+:)?v>(\d+)""")
_UNSAVED = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")
_MERGE = re.compile(rb"""mergeCell\s+ref\s*=\s*["']([A-Z]+)(\d+):([A-Z]+)(\d+)["']""")


def sheet_rows(
    data: bytes, name: str, max_bytes: int, max_cells: int
) -> dict[str, tuple[list[Any], list[tuple[range, range]]]]:
    """The rows of each sheet, from A1, and the rows and columns of each merged cell."""
    from python_calamine import CalamineWorkbook

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = _unpacked(archive, name, max_bytes)
        sheets = _sheets(parts)
        if sum(map(_extent, sheets.values())) > max_cells:
            raise InputError(
                f"{name} spans more than {max_cells:,} cells. Delete stray cells far from the "
                "table, or split it by date."
            )
        if _text_size(parts, sheets.values(), 10 * max_bytes) > 10 * max_bytes:
            raise InputError(f"{name} holds more than {10 * max_bytes:,} bytes of text. Split it.")
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        percent = _percent_styles(parts)
        found = {}
        for sheet, xml in sheets.items():
            rows = _marked(book.get_sheet_by_name(sheet).to_python(False), xml, percent)
            found[sheet] = rows, _merged(xml, len(rows), len(rows[0]) if rows else 0)
        return found
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # a panic in calamine is not an Exception
        raise InputError(
            f"{name} is damaged, or is not an xlsx workbook. Save it again as xlsx or CSV."
        ) from None


def sheet_names(path: Path) -> list[str]:
    """Without reading any cell. A file that is missing or is no workbook has none."""
    try:
        with zipfile.ZipFile(path) as archive, archive.open("xl/workbook.xml") as stream:
            book = ElementTree.fromstring(stream.read(10_000_000))
    except Exception:  # damage shows as any of a dozen kinds
        return []
    return [sheet.get("name", "") for sheet in book.iterfind(".//{*}sheet")]


def _text_size(parts: dict[str, bytes], sheets: Iterable[bytes], enough: int) -> int:
    """The bytes of text in all cells, each of which gets its own copy of a shared string."""
    sizes = [len(text) for text in _STRING.split(parts.get("xl/sharedstrings.xml", b""))[1:]]
    cells = b"".join(sheets)
    if (most := max(sizes, default=0) * cells.count(b"<") // 4) <= enough:
        return most
    return sum(sizes[k] for k in map(int, _SHARED.findall(cells)) if k < len(sizes))


def _unpacked(archive: zipfile.ZipFile, name: str, max_bytes: int) -> dict[str, bytes]:
    members = archive.infolist()
    if len(members) > 10_000 or sum(member.file_size for member in members) > max_bytes:
        raise InputError(f"{name} unpacks to more than {max_bytes:,} bytes. Split it by date.")
    parts = {}
    for member in members:
        # A member that understates its size fails its checksum here.
        with archive.open(member) as stream:
            parts[member.filename.lower()] = stream.read(member.file_size + 1)
    return parts


def _sheets(parts: dict[str, bytes]) -> dict[str, bytes]:
    """The XML of each worksheet, by name."""
    links = ElementTree.fromstring(parts["xl/_rels/workbook.xml.rels"])
    targets = {
        link.get("Id"): "xl/" + link.attrib["Target"].lower().lstrip("/").removeprefix("xl/")
        for link in links
        if link.get("Type", "").endswith("/worksheet")
    }
    return {
        sheet.attrib["name"]: parts[targets[value]]
        for sheet in ElementTree.fromstring(parts["xl/workbook.xml"]).iterfind(".//{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id") and value in targets
    }


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**k for k, letter in enumerate(letters[:9].upper()[::-1]))


def _extent(xml: bytes) -> int:
    """The size of the rectangle that calamine would fill, however few cells are in it."""
    width = max(map(_column, set(_COLUMN.findall(xml))), default=1)
    return width * max(map(int, set(_ROW.findall(xml))), default=1)


def _percent_styles(parts: dict[str, bytes]) -> list[bytes]:
    """The attributes that give a cell a percent format."""
    styles = ElementTree.fromstring(parts.get("xl/styles.xml", b"<none/>"))
    formats = {"9", "10"} | {
        entry.attrib["numFmtId"]
        for entry in styles.iterfind("{*}numFmts/{*}numFmt")
        if "%" in re.sub(r'"[^"]*"|\\.', "", entry.get("formatCode", ""))
    }
    cells = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
    return [b's="%d"' % k for k, style in cells if style.get("numFmtId") in formats]


def _merged(xml: bytes, height: int, width: int) -> list[tuple[range, range]]:
    """As far as they lie within the rows."""
    spans = (
        (
            range(max(int(top) - 1, 0), min(int(bottom), height)),
            range(_column(left) - 1, min(_column(right), width)),
        )
        for left, top, right, bottom in _MERGE.findall(xml)
    )
    merged = [(down, across) for down, across in spans if down and across]
    if sum(len(down) * len(across) for down, across in merged) > height * width:
        raise ValueError("merged cells overlap")
    return merged


def _marked(rows: list[Any], xml: bytes, percent: list[bytes]) -> list[Any]:
    if not (percent or b't="e"' in xml or _UNSAVED.search(xml)):
        return rows
    styles = set(percent)
    for cell in _CELL.finditer(xml):
        letters, digits, attributes, body = cell.groups()
        row, column = int(digits) - 1, _column(letters) - 1
        value = rows[row][column] if row < len(rows) and column < len(rows[row]) else ""
        if b't="e"' in attributes:
            error = body.rpartition(b"<v>")[2].partition(b"<")[0].decode()
            _put(rows, row, column, error or "#N/A")
        elif value == "" and b't="str"' not in attributes and b"</f>" in body:
            _put(rows, row, column, "#formula not calculated")
        elif type(value) in (int, float) and styles.intersection(attributes.split()):
            rows[row][column] = Percent(value)
    width = max(map(len, rows), default=0)
    for cells in rows:
        cells.extend([""] * (width - len(cells)))
    return rows


def _put(rows: list[Any], row: int, column: int, text: str) -> None:
    """Calamine's rows end at the last cell that has a value."""
    rows += [[] for _ in range(row + 1 - len(rows))]
    rows[row] += [""] * (column + 1 - len(rows[row]))
    rows[row][column] = text
