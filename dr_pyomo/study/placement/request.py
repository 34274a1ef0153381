"""A user's candidates and requirements, checked."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from dr_pyomo.errors import collected, refuse, suggest
from dr_pyomo.faults import Fault, Kind, bias
from dr_pyomo.plant import values
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.equipment import junction_names
from dr_pyomo.plant.variables import measurable
from dr_pyomo.study.propagation import require_known


class Request(NamedTuple):
    sigmas: dict[str, values.Amount]  # by candidate
    costs: list[float]
    limits: dict[str, float]  # infinite if the figure need only be observable
    survive: list[str]
    distinguish: list[tuple[Fault, Fault]]


def read_request(
    plant: Contents, tags: Collection[str], candidates: Any, require: Any, survive: Any, pairs: Any
) -> Request:
    """`tags` are the meters that are read. One InputError holds every problem."""
    request, known = Request({}, [], {}, [], []), measurable(plant)
    problems: list[str] = []
    for name, given in _entries(candidates, "candidates", '{"F1": (0.5, 1000)}', problems):
        try:
            sigma, cost = values.items(given)
            request.sigmas[name] = values.amount(sigma)
            request.costs.append(values.number(cost))
            if not any(request.sigmas[name]) or request.costs[-1] < 0:
                raise ValueError
        except ValueError:
            problems.append(
                f"The candidate {name} is {given!r}. Give a sigma above 0 and a cost of 0 or more, "
                'like (0.5, 1000) or ("1%", 1000).'
            )
    for name, given in _entries(require, "require", '{"F1": 0.2}', problems):
        try:
            request.limits[name] = values.bound(given)
        except ValueError:
            request.limits[name] = math.nan
        if not request.limits[name] > 0:
            problems.append(f"The sd required of {name} is {given!r}. Give a number above 0.")
    request.survive.extend(_listed(survive))
    for asker, names in (
        ("candidates", request.sigmas),
        ("require", request.limits),
        ("survive", request.survive),
    ):
        with collected(problems):
            require_known(list(names), known, asker)
    for pair in _listed(pairs):
        try:
            if len(both := _listed(pair)) != 2:
                raise ValueError(f'has {pair!r}. Give pairs of faults, like [("FI-1", "FI-2")].')
            first, second = (_fault(plant, tags, each) for each in both)
            if first == second:
                raise ValueError(f"has {first} twice in one pair. Name two faults.")
            request.distinguish.append((first, second))
        except ValueError as error:
            problems.append(f"distinguish {error}")
    refuse(problems)
    return request


def _entries(given: Any, name: str, example: str, problems: list[str]) -> list[tuple[Any, Any]]:
    if hasattr(given, "itertuples"):  # a DataFrame, such as an earlier answer
        named = given[["sigma", "cost"]] if {"sigma", "cost"} <= set(given.columns) else given
        given = {row[0]: row[1:] for row in named.itertuples()}
    if given is not None and not hasattr(given, "items"):
        problems.append(f"{name} is a {type(given).__name__}. Give a mapping, like {example}.")
    return list(dict(given.items()).items()) if hasattr(given, "items") else []


def _listed(given: Any) -> list[Any]:
    several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    return list(given) if several else [] if given is None else [given]


def _fault(plant: Contents, tags: Collection[str], given: Any) -> Fault:
    """A meter's tag for its bias, a node for its leak, or "A->B" for a movement. The kind may come
    first, as in "leak A", where a meter and a node share a name."""
    text, nodes = str(given).strip(), junction_names(plant)
    kind, _, name = text.partition(" ")
    if text in tags or text in nodes or kind not in (Kind.BIAS, Kind.LEAK, Kind.MOVEMENT):
        kind, name = "", text
    ends = tuple(part.strip() for part in name.split("->"))
    if kind in ("", Kind.BIAS) and name in tags:
        if not kind and name in nodes:
            raise ValueError(f'has "{name}", a meter and a node. Put "bias" or "leak" before it.')
        return bias(name)
    if kind in ("", Kind.LEAK) and name in nodes:
        return Fault(Kind.LEAK, (name,))
    if kind in ("", Kind.MOVEMENT) and len(ends) == len(set(ends) & set(nodes)) == 2:
        return Fault(Kind.MOVEMENT, ends)
    fix = suggest(name, [*tags, *nodes], 'Name a meter that is read, a node, or "A->B".')
    raise ValueError(f'has "{text}", which is not a fault. {fix}')
