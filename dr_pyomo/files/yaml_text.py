"""YAML in which every scalar is text, so that `NO`, `1e3` and `010` mean what they say.

The document is built straight from the parser's events. That skips YAML's guessing of types,
sees repeated keys, never constructs an object, and is several times faster than `yaml.load`.
"""

import codecs
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import yaml
from yaml.reader import Reader

from dr_pyomo.files.yaml_tables import regular_sections

MAX_DEPTH = 20
MAX_ENTRIES = 2_000_000  # in one mapping or list, and so the most streams in a plant
ALIAS_ALLOWANCE = 1_000_000  # characters that aliases may repeat in any file,
ALIAS_FACTOR = 20  # and how many times the file's own length on top of that

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
EMPTY = frozenset(("", "~", "null"))
_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "map", "seq")}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BEFORE_COMMA = re.compile(r"(.*% *\+ *)?[-+]?\d[\d.]*")
_AFTER_COMMA = re.compile(r"\d[\d.eE+\-% ]*")
_SECTION = re.compile(r"^\w++:.*+\n(?: *+(?:#.*+)?\r?\n)*+( ++)\S", re.MULTILINE)
_TOP_LEVEL = re.compile(r"\n[^\s#]")
_MERGE = object()
_TOO_DEEP = f"This is nested more than {MAX_DEPTH} deep. Flatten it."


class Remark(NamedTuple):
    line: int
    message: str


class UnreadableError(ValueError):
    """The text cannot be read past a point. The arguments are the Remarks up to there."""


class Keyed(dict[str, Any]):
    """A mapping that knows the line of each key."""

    __slots__ = ("lines",)
    lines: dict[str, int]


class Listed(list[Any]):
    """A list that knows the line of each item."""

    __slots__ = ("lines",)
    lines: list[int]


def decode(data: bytes) -> tuple[str, Remark | None]:
    """A file's text, and a remark if its encoding had to be guessed."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding), None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    if encoding == "utf-8-sig" and not data.startswith(codecs.BOM_UTF8):
        text = data.decode("cp1252", errors="replace")
        if "\ufffd" not in text and "\0" not in text:
            seen = text.split("\n")[line - 1].strip()[:60]
            guess = f'This is not UTF-8, so it was read as Windows-1252: "{seen}".'
            return text, Remark(line, f"{guess} If that looks wrong, save the file as UTF-8.")
    raise UnreadableError(Remark(line, "This is not readable as text. Save it as YAML in UTF-8."))


def parse(text: str) -> tuple[Any, list[Remark]]:
    """The document as nested Keyed, Listed, text and None, and the faults met on the way."""
    if odd := Reader.NON_PRINTABLE.search(text):
        message = f"There is a control character (U+{ord(odd[0]):04X}) here. Remove it."
        raise UnreadableError(Remark(text.count("\n", 0, odd.start()) + 1, message))
    _check_length(text)
    most_repeated = ALIAS_ALLOWANCE + ALIAS_FACTOR * len(text)
    with suppress(UnreadableError):
        if found := _with_regular_sections(text, most_repeated):
            return found
    return _parsed(text, most_repeated)


def _with_regular_sections(text: str, most_repeated: int) -> tuple[Any, list[Remark]] | None:
    """The parser gets empty lines in their place, and shows whether each was a section at all."""
    sections = list(regular_sections(text))
    for start, end in (section.span for section in reversed(sections)):
        text = text[:start] + "\n" * text.count("\n", start, end) + text[end:]
    document, faults = _parsed(text, most_repeated) if sections else (None, [])
    if not isinstance(document, Keyed):
        return None
    for key, line, _, entries, lines in sections:
        if document.lines.get(key) != line or document[key] is not None:
            return None
        document[key] = Keyed(entries)
        document[key].lines = lines
    return document, faults


def _parsed(text: str, most_repeated: int) -> tuple[Any, list[Remark]]:
    builder = _Builder(most_repeated)
    try:
        return builder.build(iter(_LOADER(text).get_event, None)), builder.faults
    except yaml.MarkedYAMLError as error:
        raise UnreadableError(*builder.faults, _syntax_fault(error, text)) from None


def _check_length(text: str) -> None:
    """Refuse a section of too many lines at once. Parsing as far as the limit would be slow."""
    if text.count("\n") <= MAX_ENTRIES:
        return
    for section in islice(_SECTION.finditer(text), 20):
        start, indent = section.start(), "\n" + section[1]
        end = following.start() if (following := _TOP_LEVEL.search(text, start)) else len(text)
        others = sum(text.count(indent + mark, start, end) for mark in " #\r\n")
        if text.count(indent, start, end) - others > MAX_ENTRIES:
            raise UnreadableError(Remark(text.count("\n", 0, start) + 1, _too_many()))


def _too_many() -> str:
    return f"There are more than {MAX_ENTRIES:,} entries here. Split the plant up."


def line_of(document: Any, path: Iterable[str | int]) -> int:
    """The line of the deepest key of `path` that the document has."""
    line = 1
    for key in path:
        try:
            line, document = document.lines[key], document[key]
        except (AttributeError, LookupError, TypeError):
            break
    return line


class _Anchored(NamedTuple):
    value: Any
    size: int  # in characters, with the aliases inside it written out
    height: int


@dataclass(slots=True)
class _Open:
    """A mapping or list that has begun and not yet ended."""

    value: Any
    start: Any  # its event
    repeated: int  # the builder's count when it began
    height: int = 1
    key: Any = None  # the key that waits for its value
    line: int = 0
    merged: tuple[Keyed, ...] = ()


class _Builder:
    def __init__(self, most_repeated: int) -> None:
        self.faults: list[Remark] = []
        self._anchors: dict[str, _Anchored] = {}
        self._repeated = 0
        self._most_repeated = most_repeated
        documents = Listed()
        documents.lines = []
        self._open = [_Open(documents, None, 0)]

    def build(self, events: Iterable[Any]) -> Any:
        for event in events:
            kind = type(event)
            if kind is yaml.ScalarEvent:
                self._scalar(event)
            elif kind is yaml.MappingStartEvent:
                self._begin(event, Keyed(), {})
            elif kind is yaml.SequenceStartEvent:
                self._begin(event, Listed(), [])
            elif kind is yaml.MappingEndEvent or kind is yaml.SequenceEndEvent:
                self._end(event)
            elif kind is yaml.AliasEvent:
                self._alias(event)
        documents = self._open[0].value
        found = [pair for pair in zip(documents, documents.lines, strict=True) if pair[0]]
        if len(found) > 1:
            message = 'A second document begins here. Remove the "---", or give it its own file.'
            self.faults.append(Remark(found[1][1], message))
        return found[0][0] if found else None

    def _scalar(self, event: Any) -> None:
        value, top = event.value, self._open[-1]
        if event.tag:
            self._check_tag(event)
        elif not event.style:
            if top.key is None and type(top.value) is Keyed:
                value = _MERGE if value == "<<" else value
            elif value in EMPTY:
                value = None
        if event.anchor:
            self._anchors[event.anchor] = _Anchored(value, len(event.value) + 1, 0)
        self._add(value, event)

    def _begin(self, event: Any, value: Any, lines: object) -> None:
        if event.tag:
            self._check_tag(event)
        self._check_depth(event, 1)
        value.lines = lines
        self._open.append(_Open(value, event, self._repeated))

    def _end(self, event: Any) -> None:
        done = self._open.pop()
        for source in done.merged:
            for key, value in source.items():
                done.value.setdefault(key, value)
                done.value.lines.setdefault(key, source.lines[key])
        if done.start.anchor:
            written = event.end_mark.index - done.start.start_mark.index
            size = written + self._repeated - done.repeated
            self._anchors[done.start.anchor] = _Anchored(done.value, size, done.height)
        self._open[-1].height = max(self._open[-1].height, done.height + 1)
        self._add(done.value, done.start)

    def _alias(self, event: Any) -> None:
        known = self._anchors.get(event.anchor)
        if known is None or known.value is _MERGE:
            fix = f"Define &{event.anchor} above it, or put the text in quotes."
            raise self._stop(event, f"The alias *{event.anchor} refers to nothing. {fix}")
        self._repeated += known.size
        if self._repeated > self._most_repeated:
            most = f"{self._most_repeated:,} characters"
            raise self._stop(event, f"The aliases repeat more than {most}. Use fewer of them.")
        self._check_depth(event, known.height)
        self._open[-1].height = max(self._open[-1].height, known.height + 1)
        self._add(known.value, event)

    def _add(self, value: Any, event: Any) -> None:
        top = self._open[-1]
        into, key = top.value, top.key
        if key is not None:
            top.key = None
            if key is _MERGE:
                self._merge(top, value)
            elif value is None and top.start.flow_style and self._mend_comma(top, key):
                pass
            elif key in into:
                message = f'"{key}" is repeated: line {into.lines[key]} has it already.'
                self.faults.append(Remark(top.line, f"{message} Rename or remove one."))
            else:
                into[key], into.lines[key] = value, top.line
        elif len(into) >= MAX_ENTRIES:
            raise self._stop(event, _too_many())
        elif type(into) is Listed:
            into.append(value)
            into.lines.append(event.start_mark.line + 1)
        elif type(value) is str or value is _MERGE:
            top.key, top.line = value, event.start_mark.line + 1
        else:
            raise self._stop(event, "A name belongs here. Put it in quotes if it has brackets.")

    def _merge(self, top: _Open, value: Any) -> None:
        sources = value if isinstance(value, Listed) else [value]
        if top.merged:
            self.faults.append(Remark(top.line, '"<<" is repeated. Write <<: [*first, *second].'))
        elif all(isinstance(source, Keyed) for source in sources):
            top.merged = tuple(sources)
        else:
            self.faults.append(Remark(top.line, '"<<" merges mappings only. Write <<: *name.'))

    def _mend_comma(self, top: _Open, key: str) -> bool:
        """YAML reads `{sigma: 0,5}` as a sigma of 0 and a key 5 with no value."""
        name, before = next(reversed(top.value.items()), ("", None))
        numeric = isinstance(before, str) and _BEFORE_COMMA.fullmatch(before)
        if not (numeric and _AFTER_COMMA.fullmatch(key)):
            return False
        wrong = f'{name} is "{before},{key}", but a comma ends a value here.'
        fix = "Use a decimal point, not a decimal comma, and no thousands separator."
        self.faults.append(Remark(top.line, f"{wrong} {fix}"))
        top.value[name] = f"{before}".replace(".", "") + "." + key.replace(".", "")  # reported once
        return True

    def _check_tag(self, event: Any) -> None:
        if event.tag not in _TAGS:
            tag = event.tag.replace("tag:yaml.org,2002:", "!!")
            message = f'The YAML tag "{tag}" has no meaning here. Remove it, or put it in quotes.'
            self.faults.append(Remark(event.start_mark.line + 1, message))

    def _check_depth(self, event: Any, height: int) -> None:
        if len(self._open) - 1 + height > MAX_DEPTH:
            raise self._stop(event, _TOO_DEEP)

    def _stop(self, event: Any, message: str) -> UnreadableError:
        return UnreadableError(*self.faults, Remark(event.start_mark.line + 1, message))


def _syntax_fault(error: yaml.MarkedYAMLError, text: str) -> Remark:
    lines = text.splitlines() or [""]
    mark = error.problem_mark
    if error.context_mark and re.search("flow|quoted|simple key", error.context or ""):
        mark = error.context_mark  # where the unclosed thing began
    number = min(mark.line if mark else 0, len(lines) - 1)
    if "nesting depth" in str(error.problem):  # the scanner reads ahead, and has its own limit
        return Remark(number + 1, _TOO_DEEP)
    if re.match(r" *\t", lines[number]):
        fix = "Indent with spaces, not tabs."
    elif "\xa0" in "".join(lines[max(number - 1, 0) : number + 1]):
        fix = "Replace the non-breaking spaces here with ordinary ones."
    else:
        fix = "Check the indentation, colons and brackets, and put unusual text in quotes."
    return Remark(number + 1, f"This is not valid YAML ({error.problem}). {fix}")
