"""The methods of a study, each with its own options."""

import re
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from dr_pyomo.errors import InputError
from dr_pyomo.methods import method_class


class Entrant(NamedTuple):
    method: Any
    solver: Any
    options: dict[str, Any]


def read_entrants(given: Any, common: Mapping[str, Any]) -> dict[str, Entrant]:
    """The methods by label. Each of the `common` options goes to the methods that have it."""
    if isinstance(given, Mapping):
        listed = [(str(label), item) for label, item in given.items()]
    else:
        several = isinstance(given, list | tuple) and not _is_pair(given)
        listed = [("", item) for item in (given if several else [given])]
    used: set[str] = set()
    entrants = {}
    problems = [] if listed else ["There is no method to study. Name one."]
    for own_label, item in listed:
        try:
            method, options = _method_and_options(item)
            has = {
                "solver",
                *(entry.name.lower() for entry in fields(method_class(method).Options)),
            }
        except InputError as error:
            problems += error.problems
            continue
        label = own_label or _label(method, options)
        if label in entrants:
            problems.append(f'The method "{label}" is given twice. Keep one.')
        inherited = {key: value for key, value in common.items() if _folded(key) in has}
        used |= inherited.keys()
        own = set(map(_folded, options))
        options |= {key: value for key, value in inherited.items() if _folded(key) not in own}
        entrants[label] = Entrant(method, options.pop("solver", None), options)
    if entrants and not problems:
        problems += [
            f'No method in this study has the option "{key}". Check its spelling, or remove it.'
            for key in common
            if key not in used
        ]
    if problems:
        raise InputError(problems)
    return entrants


def _is_pair(item: Any) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2 and isinstance(item[1], Mapping)


def _method_and_options(item: Any) -> tuple[Any, dict[str, Any]]:
    """From a method, a pair of it and its options, or text such as `cauchy c=2`."""
    if _is_pair(item):
        return item[0], dict(item[1])
    if isinstance(item, list | tuple | Mapping) and not hasattr(item, "_fields"):
        raise InputError(f'{item!r} is not a method. Write it like "sv" or ("sv", {{"C": 0.1}}).')
    if not isinstance(item, str):
        return item, {}
    name, *settings = re.split(r"\s+(?=[\w-]+=)", item.strip())
    return name, dict(setting.split("=", 1) for setting in settings)


def _label(method: Any, options: Mapping[str, Any]) -> str:
    name = getattr(method, "name", None) or getattr(method, "__name__", method)
    return " ".join([str(name), *(f"{key}={value}" for key, value in options.items())])


def _folded(key: str) -> str:
    return key.lower().replace("-", "_")
