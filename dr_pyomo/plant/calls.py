"""Calls whose meaning depends on the plant: steam properties in its units, and its tables."""

from collections.abc import Mapping
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from dr_pyomo.errors import suggest
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.expressions import Tree, parse_expression, parse_relations
from dr_pyomo.plant.functions import parameters_of
from dr_pyomo.plant.if97 import STEAM
from dr_pyomo.plant.records import Equation
from dr_pyomo.plant.units import STANDARD_ATMOSPHERE, Conversion, conversion, is_gauge

# By the name of an argument, or the first letter of a function's: the plant's key, IF97's unit and
# an example.
UNITS = {"p": ("pressure_unit", "MPa", "bar"), "T": ("temperature_unit", "K", "degC")}


class Call(NamedTuple):
    """A call that holds only over a range. A steam function's arguments are in IF97's units."""

    function: str
    arguments: tuple[Tree, ...]
    table: str = ""


def atmosphere(plant: Contents) -> float:
    """In Pa."""
    if plant.atmosphere is None or not plant.pressure_unit:
        return STANDARD_ATMOSPHERE
    return plant.atmosphere * conversion(plant.pressure_unit, "Pa", 0.0).factor


def to_if97(plant: Contents, quantity: str) -> Conversion:
    """For "p" or "T". ValueError has the rest of a sentence about what needs it."""
    key, wanted, example = UNITS[quantity]
    if not (unit := getattr(plant, key)):
        raise ValueError(f"needs the plant's {key}. Give it one, such as {key}: {example}.")
    try:
        return conversion(unit, wanted, atmosphere(plant) if is_gauge(unit) else None)
    except ValueError:
        message = f'needs a {key} that is known, and "{unit}" is not. Give one such as {example}.'
        raise ValueError(message) from None


def written_out(plant: Contents, tree: Tree, calls: list[Call] | None = None) -> Tree:
    """The tree with units converted around each steam function, and each look-up as a sum.

    Those calls are added to `calls`. ValueError says what the plant lacks for one.
    """
    if not isinstance(tree, tuple):
        return tree
    name, *operands = tree[0], *(written_out(plant, part, calls) for part in tree[1:])
    calls = [] if calls is None else calls
    if name == "lookup":
        calls.append(Call(name, (operands[1],), str(operands[0])))
        return _interpolated(plant, str(operands[0]), operands[1])
    if name not in STEAM:
        return (name, *operands)
    for k, parameter in enumerate(parameters_of(name)):
        if parameter in UNITS:
            operands[k] = _converted(operands[k], *to_if97(plant, parameter))
    calls.append(Call(name, tuple(operands)))
    if name[0] not in UNITS:
        return (name, *operands)
    factor, offset = to_if97(plant, name[0])
    return _converted((name, *operands), 1 / factor, -offset / factor)


def steam_arguments(plant: Contents) -> Mapping[str, str]:
    """The names that equations give to steam functions as they are, each with "p", "T" or "x"."""
    if not plant.pressure_unit:
        return {}
    return _arguments_in(tuple(plant.definitions.values()), tuple(plant.equations))


@lru_cache(maxsize=4)
def _arguments_in(definitions: tuple[str, ...], equations: tuple[Equation, ...]) -> dict[str, str]:
    trees = [*map(parse_expression, definitions)]
    trees += [tree for each in equations for tree, _ in parse_relations(each.equation)]
    found: dict[str, str] = {}
    while trees:
        if isinstance(tree := trees.pop(), tuple):
            trees += tree[1:]
            pairs = zip(tree[1:], parameters_of(tree[0]) if tree[0] in STEAM else (), strict=False)
            found |= {part: role for part, role in pairs if isinstance(part, str) and role != "s"}
    return found


def _converted(tree: Tree, factor: float, offset: float) -> Tree:
    tree = tree if factor == 1 else ("*", factor, tree)
    return ("+", tree, offset) if offset else tree


def _interpolated(plant: Contents, table: str, x: Tree) -> Tree:
    """The first segment's line, plus a ramp for each change of slope."""
    if table not in plant.tables:
        fix = suggest(table, plant.tables, "Declare it under tables.")
        raise ValueError(f'looks up "{table}", which is not a table. {fix}')
    points = plant.tables[table]
    slopes = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in pairwise(points)]
    ramps = [
        ("*", after - before, ("max", ("+", x, -point[0]), 0.0))
        for point, (before, after) in zip(points[1:], pairwise(slopes), strict=False)
        if after != before
    ]
    return ("+", points[0][1], ("*", slopes[0], ("+", x, -points[0][0])), *ramps)
