"""The cells of an xlsx workbook, with the merges that calamine leaves out, and within limits."""

import io
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from dr_pyomo.errors import InputError
from dr_pyomo.files.sheet_marks import column_number, style_of, with_marks

# Only cells that hold something: one that is merely formatted ends in "/>".
_COLUMN = re.compile(rb"""r\s*=\s*["']([A-Za-z]+)\d+["'][^<>/]*>""")
_ROW = re.compile(rb"""r\s*=\s*["'][A-Za-z]*(\d+)["'][^<>/]*>(?=\s*<(?:\w+:)?(?:[vf]|is)\b)""")
_BARE_ROW = re.compile(rb"""<(?:\w+:)?row\b[^<>]*\sr\s*=\s*["'](\d+)[^<>/]*>\s*<(?:\w+:)?c\b""")
_VALUE = re.compile(rb"<(?:\w+:)?(?:v|is)>")
_STRING = re.compile(rb"<(?:\w+:)?si[ />]")
_SHARED = re.compile(rb"""t\s*=\s*["']s["'][^<>]*>\s*<(?:\w+:)?v>(\d+)""")
_MERGE = re.compile(rb"""mergeCell\s+ref\s*=\s*["']([A-Z]+)(\d+):([A-Z]+)(\d+)["']""")
_ROOMY = 2_000_000  # cells, beyond which a sheet that is all but empty is not filled in


class SheetCells(NamedTuple):
    """Rows from A1, the rows and columns of each merged cell, and why there are no rows."""

    rows: list[Any]
    merged: list[tuple[range, range]]
    refusal: str | None = None


def read_sheets(data: bytes, name: str, max_bytes: int, max_cells: int) -> dict[str, SheetCells]:
    from python_calamine import CalamineWorkbook

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = _unpacked(archive, name, max_bytes)
        sheets = _sheets(parts)
        extents = {title: _extent(xml) for title, xml in sheets.items()}
        if sum(size for size, stray in extents.values() if not stray) > max_cells:
            raise InputError(f"{name} spans more than {max_cells:,} cells. Split it by date.")
        if _text_size(parts, sheets.values(), 10 * max_bytes) > 10 * max_bytes:
            raise InputError(f"{name} holds more than {10 * max_bytes:,} bytes of text. Split it.")
        book, style = CalamineWorkbook.from_filelike(io.BytesIO(data)), style_of(parts)
        found = {}
        for title, xml in sheets.items():
            if stray := extents[title][1]:
                place = f'{name}, sheet "{title}"'
                found[title] = SheetCells(
                    [], [], f"{place}: {stray} is far from the table. Delete it."
                )
                continue
            rows = with_marks(book.get_sheet_by_name(title).to_python(False), xml, style)
            found[title] = SheetCells(rows, _merged(xml, len(rows), len(rows[0]) if rows else 0))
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


def _extent(xml: bytes) -> tuple[int, str | None]:
    """The size of the rectangle that calamine would fill, and the stray cell that makes it so."""
    right = max(
        (each.decode() for each in set(_COLUMN.findall(xml))), key=column_number, default=""
    )
    rows = set(_ROW.findall(xml)) if right else set(_BARE_ROW.findall(xml))
    width, height = column_number(right) or 1, max(map(int, rows), default=1)
    size = width * height * (1 if right else 10)
    if size <= _ROOMY or size < 100 * len(_VALUE.findall(xml)):
        return size, None
    far = rb"[A-Za-z]+%d" % height if height > 10 * len(rows) else right.encode() + rb"\d+"
    cell = re.search(rb"""r\s*=\s*["'](%b)["'][^<>/]*>""" % far, xml)
    return size, f"the cell {cell[1].decode()}" if cell else f"row {height}"


def _merged(xml: bytes, height: int, width: int) -> list[tuple[range, range]]:
    """As far as they lie within the rows."""
    spans = (
        (
            range(max(int(top) - 1, 0), min(int(bottom), height)),
            range(column_number(left.decode()) - 1, min(column_number(right.decode()), width)),
        )
        for left, top, right, bottom in _MERGE.findall(xml)
    )
    merged = [(down, across) for down, across in spans if down and across]
    if sum(len(down) * len(across) for down, across in merged) > height * width:
        raise ValueError("merged cells overlap")
    return merged
