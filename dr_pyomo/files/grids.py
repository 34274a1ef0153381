"""The bytes of a CSV, TSV or xlsx file as rows of cells, each row with its line number."""

import codecs
import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

from dr_pyomo.errors import InputError, warn

MAX_BYTES = 200_000_000
MAX_CELLS = 30_000_000

Row = Sequence[Any]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMERIC = re.compile(r"\s*[-+]?[.,]?\d[\d.,eE+\-\s']*")


@dataclass(frozen=True)
class Grid:
    """Rows that may differ in length; an empty cell is "". A sheet has no delimiter."""

    name: str
    rows: Sequence[Row]
    lines: Sequence[int]
    delimiter: str | None = None
    merged: Sequence[tuple[range, range]] = ()  # the rows and columns of each merged cell

    def place(self, line: int) -> str:
        return f"{self.name}:{line}" if self.delimiter else f"{self.name}, row {line}"


def read_grids(path: str | PathLike[str], encoding: str | None = None) -> dict[str, Grid]:
    """Every sheet of a workbook by name, or the one grid of a text file under ""."""
    file = Path(path)
    data = _contents(file)
    if data.startswith(b"PK\x03\x04"):
        from dr_pyomo.files.workbooks import sheet_rows

        sheets = sheet_rows(data, file.name, MAX_BYTES, MAX_CELLS)
        return {
            sheet: Grid(f'{file.name}, sheet "{sheet}"', rows, range(1, len(rows) + 1), None, spans)
            for sheet, (rows, spans) in sheets.items()
        }
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{file.name} is an old or password-protected workbook. Save it as plain xlsx or CSV."
        )
    return {"": _split(decode(data, file.name, encoding), file.name)}


def _contents(file: Path) -> bytes:
    try:
        with file.open("rb") as stream:
            data = b"" if (large := file.stat().st_size > MAX_BYTES) else stream.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {file}: {reason}. Check the path.") from None
    if large or len(data) > MAX_BYTES:
        raise InputError(f"{file.name} is larger than {MAX_BYTES:,} bytes. Split it by date.")
    return data


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Text by its byte-order mark, else by `encoding`, else as UTF-8, UTF-16 or a code page."""
    chosen = next((codec for mark, codec in _MARKS if data.startswith(mark)), encoding)
    if chosen is None and (start := data[:2000]).count(0) > len(start) / 5:
        chosen = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f'--encoding "{encoding}" is unknown. Try utf-8 or cp1252.') from None
    except ValueError:
        if chosen:
            raise InputError(
                f"{name} is not valid {chosen} text. Save it as UTF-8, or give its --encoding."
            ) from None
        text = _legacy(data, name)
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{name} is not text. Save it as CSV or xlsx, or give its --encoding.")
    return text.replace("\ufeff", "").replace("\u200b", "")


def _legacy(data: bytes, name: str) -> str:
    loose = data.decode("utf-8", "replace")
    if len(loose) - len(loose.encode("ascii", "ignore")) > 3 * loose.count("\ufffd"):
        line = loose.count("\n", 0, loose.index("\ufffd")) + 1
        raise InputError(
            f"{name}:{line}: a character is not UTF-8, as the rest of the file is. "
            "Type it again, or give --encoding."
        )
    # Western text has its accents singly or in pairs; other scripts come in runs.
    western = data.decode("cp1252", "replace")
    if "\ufffd" not in western and not re.search(rb"[\x80-\xff]{3}", data):
        return western
    from charset_normalizer import from_bytes

    sample = b"\n".join(line for line in data[:1_000_000].splitlines() if not line.isascii())
    best = from_bytes(sample[:50_000]).best()
    if best is None or best.encoding.startswith("utf"):
        raise InputError(f"{name} is in an unknown encoding. Save it as UTF-8, or give --encoding.")
    warn(f"{name} was read as {best.encoding}. If its names look wrong, give --encoding.")
    return data.decode(best.encoding, "replace")


def _delimiter(text: str) -> str:
    """The delimiter that sets numbers apart. The comma comes last, as numbers may hold it."""
    lines = [line for line in text[:200_000].splitlines() if line.strip(",;|\t ")][:200]
    scores = {}
    for mark in "\t;|,":
        rows = [line.replace('"', "").split(mark) for line in lines if mark in line]
        numeric = sum(any(map(_NUMERIC.fullmatch, islice(row, 50))) for row in rows)
        scores[mark] = 10 * numeric + len(rows)
    best = max(scores.values())
    return next(mark for mark, score in scores.items() if score >= 0.6 * best) if best else ","


def _split(text: str, name: str) -> Grid:
    declared = re.match(r'"?sep=([,;|\t])"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE)
    delimiter = declared[1] if declared else _delimiter(text)
    if declared:
        text = text[declared.end() :]
    if text.count(delimiter) + max(text.count("\n"), text.count("\r")) > MAX_CELLS:
        raise InputError(f"{name} has more than {MAX_CELLS:,} cells. Split it by date.")
    # The line that is added comes back as a row of its own unless a quote was left open.
    stream = io.StringIO(text + "\r\nend", newline="")
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    starts = [1]
    try:
        if '"' not in text:
            rows.extend(map(tuple, reader))
            return Grid(name, rows[:-1], range(1, len(rows)), delimiter)
        for row in reader:
            rows.append(tuple(row))
            starts.append(reader.line_num + 1)
    except csv.Error:
        line = starts[-1] if '"' in text else reader.line_num
        raise InputError(
            f"{name}:{line}: a cell is far too long. Look for a quote that is not closed."
        ) from None
    if rows.pop() != ("end",):
        raise InputError(f"{name}:{starts[-2]}: a quote is not closed. Close or remove it.")
    return Grid(name, rows, starts[: len(rows)], delimiter)
