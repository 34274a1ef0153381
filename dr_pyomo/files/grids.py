"""The first stage of reading: a file as rows of cells, each row with its line number."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dr_pyomo.errors import InputError
from dr_pyomo.files.text import SPACES, Row, as_utf8, delimiter_of, split

MAX_BYTES = 200_000_000  # of a workbook
MAX_CELLS = 30_000_000
MAX_TEXT_BYTES = 1_000_000_000
MAX_TEXT_CELLS = 60_000_000
LONG_TEXT = 4_000_000  # bytes, beyond which only the first rows are split at once
_FIRST_LINES = 1000


@dataclass(frozen=True)
class Rest:
    """What follows the first rows of a long text, as UTF-8 from `start`, which is on `line`."""

    data: bytes
    start: int
    line: int

    def pieces(self) -> Iterator[tuple[bytes, range]]:
        """Runs of whole rows, each with the numbers of its lines."""
        start, line = self.start, self.line
        while start < len(self.data):
            end = _row_end(self.data, start, start + LONG_TEXT)
            piece = self.data[start:end]
            lines = range(line, line + occurrences(piece, "\n") + (not piece.endswith(b"\n")))
            yield piece, lines
            start, line = end, lines.stop


def occurrences(data: bytes, character: str) -> int:
    """Several times faster than `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


@dataclass(frozen=True)
class Grid:
    """Rows that may differ in length; an empty cell is "". A sheet has no delimiter."""

    name: str
    rows: Sequence[Row]
    lines: Sequence[int]
    delimiter: str | None = None
    merged: Sequence[tuple[range, range]] = ()  # the rows and columns of each merged cell
    rest: Rest | None = None
    refusal: str | None = None  # why a sheet was not read, should it be needed

    def place(self, line: int) -> str:
        return f"{self.name}:{line}" if self.delimiter else f"{self.name}, row {line}"


def grids_in(data: bytes, name: str, encoding: str | None = None) -> dict[str, Grid]:
    """Every sheet of a workbook by name, or the one grid of a text file under ""."""
    if data.startswith(b"PK\x03\x04"):
        from dr_pyomo.files.workbooks import read_sheets

        return {
            title: Grid(
                f'{name}, sheet "{title}"',
                sheet.rows,
                range(1, len(sheet.rows) + 1),
                merged=sheet.merged,
                refusal=sheet.refusal,
            )
            for title, sheet in read_sheets(data, name, MAX_BYTES, MAX_CELLS).items()
        }
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{name} is an old or password-protected workbook. Save it as plain xlsx or CSV."
        )
    return {"": _text_grid(as_utf8(data, name, encoding), name)}


def file_bytes(path: str | PathLike[str]) -> bytes:
    """A file's contents, unpacked if it is compressed."""
    file = Path(path)
    try:
        with file.open("rb") as stream:
            data = _at_most(stream, file.name, file.stat().st_size)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {file}: {reason}. Check the path.") from None
    try:
        if (packed := _unpacker(data)) is None:
            return data
        with packed as stream:
            return _at_most(stream, file.name, 0)
    except InputError:
        raise
    except Exception:  # each packer has errors of its own
        raise InputError(f"{file.name} is damaged or cut short. Export it again.") from None


def _unpacker(data: bytes) -> Any:
    """Each module is imported only if needed, as some builds of Python lack one."""
    if data.startswith(b"\x1f\x8b"):
        import gzip

        return gzip.open(io.BytesIO(data))
    if re.match(rb"BZh\d1AY&SY", data):
        import bz2

        return bz2.open(io.BytesIO(data))
    if data.startswith(b"\xfd7zXZ"):
        import lzma

        return lzma.open(io.BytesIO(data))
    return None


def _at_most(stream: BinaryIO, name: str, size: int) -> bytes:
    """A pipe or a packed file does not know its size, and gives 0."""
    parts, total = list[bytes](), 0
    while max(size, total) <= MAX_TEXT_BYTES:
        if not (part := stream.read(max(size - total, 2**22))):
            return b"".join(parts)
        parts.append(part)
        total += len(part)
    raise InputError(f"{name} is larger than {MAX_TEXT_BYTES:,} bytes. Split it by date.")


def _text_grid(data: bytes, name: str) -> Grid:
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    declared = re.match(rb'"?sep=([,;|\t])"?[,;\t]*(?=[\r\n])', data, re.IGNORECASE)
    start = declared.end() if declared else 0
    delimiter = (
        declared[1].decode() if declared else delimiter_of(data[:200_000].decode(errors="ignore"))
    )
    end, rest = len(data), None
    if len(data) > LONG_TEXT and delimiter != SPACES:
        first = re.match(rb"(?:[^\n]*+\n){%d}" % _FIRST_LINES, data)
        if first and (end := _row_end(data, 0, first.end() - 1)) < len(data):
            rest = Rest(data, end, data.count(b"\n", 0, end) + 1)
    if data.count(delimiter.encode(), 0, end) + data.count(b"\n", 0, end) > MAX_TEXT_CELLS:
        raise InputError(f"{name} has more than {MAX_TEXT_CELLS:,} cells. Split it by date.")
    return Grid(name, *split(data[start:end].decode(), delimiter, name, 1), delimiter, rest=rest)


def _row_end(data: bytes, start: int, least: int) -> int:
    """The end of the first line from `least` on that is not within quotes."""
    plain = end = data.find(b"\n", least) + 1 or len(data)
    quotes = data.count(b'"', start, end) if data.find(b'"', start, end) >= 0 else 0
    for _ in range(_FIRST_LINES):
        if quotes % 2 == 0:
            return end
        start, end = end, data.find(b"\n", end) + 1 or len(data)
        quotes += data.count(b'"', start, end)
    return plain  # the odd quote is an inch mark, or is reported when the rows are split
