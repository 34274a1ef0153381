"""A plant's document as YAML that `yaml_text` reads back the same."""

from collections.abc import Iterator, Mapping

import yaml

from dr_pyomo.files.yaml_text import EMPTY

_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


def dump(document: Mapping[str, object]) -> str:
    """A section to a block, and each of its entries on one line."""
    return _emitted(document, 0)


def inline(value: object) -> str:
    """A list or mapping in brackets, on one line."""
    return _emitted(value, 2).strip()


def _emitted(value: object, depth: int) -> str:
    events = [
        yaml.StreamStartEvent(),
        yaml.DocumentStartEvent(),
        *_events(value, depth),
        yaml.DocumentEndEvent(),
        yaml.StreamEndEvent(),
    ]
    return str(yaml.emit(events, Dumper=_DUMPER, allow_unicode=True, width=2**30))


def _events(value: object, depth: int) -> Iterator[yaml.Event]:
    if isinstance(value, Mapping):
        yield yaml.MappingStartEvent(None, None, True, flow_style=depth > 1)
        for key, item in value.items():
            yield from _events(key, depth + 1)
            yield from _events(item, depth + 1)
        yield yaml.MappingEndEvent()
    elif isinstance(value, list | tuple):
        yield yaml.SequenceStartEvent(None, None, True, flow_style=depth > 1)
        for item in value:
            yield from _events(item, depth + 1)
        yield yaml.SequenceEndEvent()
    elif isinstance(value, str):
        special = value in EMPTY or value == "<<" or not value.isprintable()
        yield yaml.ScalarEvent(None, None, (True, True), value, style='"' if special else None)
    else:
        number = str(value).removesuffix(".0").replace("inf", ".inf")
        yield yaml.ScalarEvent(None, None, (True, True), number)
