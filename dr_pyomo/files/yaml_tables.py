"""The long, regular sections of a plant file, read without the YAML parser.

`save`, and most programs, write each node, stream and meter as one plain line. Splitting such lines
is ten times faster than parsing them. A section with any other line is left to the parser.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

FEWEST_LINES = 200

_WORD = r"(?!null\b)-?[\w.][\w.%+/-]{0,99}+(?: [\w.%+/][\w.%+/-]{0,99}+){0,5}+"
_FIELDS = rf"\{{(?:{_WORD}: {_WORD}(?:, {_WORD}: {_WORD})*+)?\}}"
_SECTION = re.compile(
    rf"^(\w+):\r?\n((?=( +)\S)(?:(?:\3{_WORD}: (?:{_FIELDS}|{_WORD})| *+(?:#[ -~]*+)?)\r?\n)++)"
    r"(?=\w|\Z)",
    re.MULTILINE | re.ASCII,
)


class Section(NamedTuple):
    """`span` is where its entries lie in the text, and `lines` has the line of each."""

    key: str
    line: int
    span: tuple[int, int]
    entries: dict[str, Any]
    lines: dict[str, int]


def regular_sections(text: str) -> Iterator[Section]:
    other_breaks = any(map(text.__contains__, "\x85\u2028\u2029"))
    if other_breaks or ("\r" in text and text.count("\r") != text.count("\r\n")):
        return
    for match in _SECTION.finditer(text):
        rows, line = match[2].splitlines(), text.count("\n", 0, match.start()) + 1
        if len(rows) >= FEWEST_LINES and (found := _entries(rows, line + 1)):
            yield Section(match[1], line, match.span(2), *found)


def _entries(rows: list[str], first: int) -> tuple[dict[str, Any], dict[str, int]] | None:
    """None if a name or a key is repeated, which the parser then reports."""
    entries: dict[str, Any] = {}
    lines = {}
    for line, row in enumerate(map(str.strip, rows), first):
        if not row or row[0] == "#":
            continue
        name, _, rest = row.partition(": ")
        if name in entries:
            return None
        entries[name], lines[name] = rest, line
        if rest[0] == "{":
            words = iter(rest[1:-1].replace(", ", ": ").split(": "))
            entries[name] = fields = dict(zip(words, words))  # noqa: B905
            if len(fields) != rest.count(":"):
                return None
    return (entries, lines) if entries else None
