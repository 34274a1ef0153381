"""The bytes of a delimited file as text, and that text as rows."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import Any

from dr_pyomo.errors import InputError, warn

Row = Sequence[Any]
SPACES = " "  # the delimiter of a table whose columns are set apart by any number of them

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMERIC = re.compile(r"\s*[-+]?[.,]?\d[\d.,eE+\-\s']*")
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^\s()\[\]]+[)\]])?)')
_STAMP = re.compile(r"(?<!\S)(\d+[-/.]\w+[-/.]\d+ \d\d?:\d\d\S*(?: [AP]M)?)")


def as_utf8(data: bytes, name: str, encoding: str | None) -> bytes:
    if encoding is None and data.isascii() and b"\0" not in data and not data.endswith(b"\x1a"):
        return data
    return _decode(data, name, encoding).encode(errors="replace")


def _decode(data: bytes, name: str, encoding: str | None) -> str:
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


def delimiter_of(start: str) -> str:
    """The delimiter that sets numbers apart. The comma comes last, as numbers may hold it."""
    lines = [line for line in start.splitlines() if line.strip(",;|\t ")][:200]
    if _spaced(lines):
        return SPACES
    scores = {}
    for mark in "\t;|,":
        rows = [line.replace('"', "").split(mark) for line in lines if mark in line]
        numeric = sum(any(map(_NUMERIC.fullmatch, islice(row, 50))) for row in rows)
        scores[mark] = 10 * numeric + len(rows)
    best = max(scores.values())
    return next(mark for mark, score in scores.items() if score >= 0.6 * best) if best else ","


def _spaced(lines: list[str]) -> bool:
    """Rows of words with a number among them, under a row of words, and no other delimiter.

    A comma between digits may be a decimal mark, unless a row of headings has as many.
    """
    delimited = {line for line in lines if re.search(r"[\t;|]|,(?!\d)|(?<!\d),", line)}
    commas = {line.count(",") for line in delimited if ", " not in line} - {0}
    rows = [line.split() for line in lines if not (line in delimited or line.count(",") in commas)]
    rows = [row for row in rows if len(row) > 1]
    data = [any(map(_NUMERIC.fullmatch, row[:50])) for row in rows]
    return 2 * sum(data) >= len(lines) and not all(data)


def split(text: str, delimiter: str, name: str, first: int) -> tuple[list[Row], Sequence[int]]:
    """The rows of a text that begins at line `first`, and the line of each."""
    if delimiter == SPACES:
        spaced = _words(text.splitlines())
        return spaced, range(first, first + len(spaced))
    # The line that is added comes back as a row of its own unless a quote was left open.
    ending = "" if text.endswith(("\n", "\r")) else "\n"
    stream = io.StringIO(f"{text}{ending}end", newline="")
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    starts = [first]
    try:
        if '"' not in text:
            rows.extend(map(tuple, reader))
            return rows[:-1], range(first, first + len(rows) - 1)
        for row in reader:
            rows.append(tuple(row))
            starts.append(reader.line_num + first)
    except csv.Error:
        line = starts[-1] if '"' in text else reader.line_num + first - 1
        raise InputError(
            f"{name}:{line}: a cell is far too long. Look for a quote that is not closed."
        ) from None
    if rows.pop() != ("end",):
        raise InputError(f"{name}:{starts[-2]}: a quote is not closed. Close or remove it.")
    return rows, starts[: len(rows)]


def _words(lines: list[str]) -> list[Row]:
    """A date and its time are one cell or two, as the headings have it. So are two words that
    only one space parts, where wider gaps give the row its usual length."""

    def words(line: str) -> Row:
        return tuple(quoted or bare for quoted, bare in _WORD.findall(line))

    def gapped(line: str) -> Row:
        return tuple(re.split(r" {2,}", line.strip()))

    top = [line for line in lines[:200] if line.strip()]
    heads = [line for line in top if not any(map(_NUMERIC.fullmatch, line.split()))]
    widths = {len(cut(line)) for line in heads for cut in (words, gapped)}
    width = Counter(len(words(line)) for line in top).most_common(1)[0][0]
    if width not in widths and '"' not in "".join(top):
        lines = [_STAMP.sub(r'"\1"', line) for line in lines]
        width = Counter(len(words(line)) for line in lines[:200] if line).most_common(1)[0][0]
    rows = list(map(words, lines))
    return [
        gapped(line.replace('"', "")) if len(row) > width == len(gapped(line)) else row
        for row, line in zip(rows, lines, strict=True)
    ]
