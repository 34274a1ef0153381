"""Flowsheet → Problem."""

import math
from collections.abc import Collection
from functools import cache

import numpy as np

from dr_pyomo.arrays import Entries, entries
from dr_pyomo.errors import InputError
from dr_pyomo.plant import values
from dr_pyomo.plant.checks import check
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.expressions import (
    Tree,
    minus,
    names_in,
    parse_expression,
    parse_relations,
    substitute,
)
from dr_pyomo.plant.flowsheet import refuse
from dr_pyomo.plant.records import Stream
from dr_pyomo.plant.variables import MATERIAL, Quantity, implied, stocks
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.terms import Term, Terms, addends


def compile_plant(plant: Contents, read: Collection[str] = ()) -> Problem:
    """Compile a plant. Stocks and definitions become variables if metered or named in `read`."""
    refuse(check(plant))
    defined = {name: parse_expression(text) for name, text in plant.definitions.items()}
    relations = [
        (f"equation {values.quoted(equation.name or equation.equation)}", tree, relation)
        for equation in plant.equations
        for tree, relation in parse_relations(equation.equation)
    ]
    metered = {*read, *(meter.measures for meter in plant.meters.values())}
    trees = [*defined.values(), *(tree for _, tree, _ in relations)]
    named = metered.union(*map(names_in, trees))
    gauged = list(dict.fromkeys(tank for name, tank in stocks(plant).items() if name in named))

    flows = len(plant.streams)
    quantities = _quantities(plant, gauged) + [Quantity(n, None) for n in defined if n in metered]
    shown = flows + len(quantities)
    if not shown:
        raise InputError("The plant has no streams or variables. Add some.")
    rows = [(f"the stock of {tank}", _stock_balance(tank)) for tank in gauged]
    rows += [(f"definition {n}", minus(n, tree)) for n, tree in defined.items() if n in metered]
    for label, tree, relation in relations:
        if relation == "=":
            rows.append((label, tree))
        else:
            sign = 1.0 if relation == "<=" else -1.0
            slack = flows + len(quantities)
            rows.append((label, ("+", tree, ("*", sign, slack))))
            quantities.append(Quantity(f"slack {slack - shown + 1} of {label}", None, 0))

    names = [*plant.streams, *(quantity.name for quantity in quantities)]
    limited: list[Stream | Quantity] = [*plant.streams.values(), *quantities]
    first = 0 if trees else flows  # only an expression looks a stream up by its name
    index = dict(zip(names[first:shown], range(first, shown), strict=True))

    @cache
    def meaning(name: str) -> Tree:
        if name in index:
            return index[name]
        return substitute(defined[name], meaning) if name in defined else plant.constants[name]

    labels = [f"node {node}" for node in plant.nodes] + [label for label, _ in rows]
    shape, rhs = (len(labels), len(names)), np.zeros(len(labels))
    triples, terms = [], []
    for row, (_, tree) in enumerate(rows, len(plant.nodes)):
        for factor, part in addends(substitute(tree, meaning)):
            if isinstance(part, float):
                rhs[row] -= factor * part
            elif isinstance(part, int):
                triples.append((row, part, factor))
            else:
                terms.append(Term(row, factor, part))
    derived = [name for name in defined if name not in metered]
    formulas = [Term(k, 1.0, meaning(name)) for k, name in enumerate(derived)]
    linear = _mass_balances(plant, index, shape)
    return Problem(
        plant=plant,
        names=names,
        kinds=[*[MATERIAL] * flows, *(quantity.kind for quantity in quantities)],
        shown=shown,
        lower=np.array([each.min for each in limited], float),
        upper=np.array([each.max for each in limited], float),
        start=np.array([math.nan if each.start is None else each.start for each in limited]),
        nodes=list(plant.nodes),
        labels=labels,
        linear=linear.plus(entries(triples, shape).merged()) if triples else linear,
        nonlinear=Terms(terms, shape),
        rhs=rhs,
        derived_names=derived,
        derived=Terms(formulas, (len(derived), len(names))),
    )


def _quantities(plant: Contents, gauged: list[str]) -> list[Quantity]:
    """The variables that follow the streams."""
    return [
        *implied(plant),
        *(
            Quantity(f"{tank}.{end}", MATERIAL, plant.nodes[tank].min, plant.nodes[tank].max)
            for tank in gauged
            for end in ("opening", "closing")
        ),
        *(Quantity(name, None, *variable) for name, variable in plant.variables.items()),
    ]


def _stock_balance(tank: str) -> Tree:
    return minus(f"{tank}.change", minus(f"{tank}.closing", f"{tank}.opening"))


def _mass_balances(plant: Contents, index: dict[str, int], shape: tuple[int, int]) -> Entries:
    """inflow − outflow − change. The streams are the first variables."""
    row: dict[str | None, int] = {node: k for k, node in enumerate(plant.nodes)}
    row[None] = -1
    streams, count = plant.streams.values(), len(plant.streams)
    ends = np.array([row[s.target] for s in streams] + [row[s.source] for s in streams], np.intp)
    flows = Entries(ends, np.tile(np.arange(count), 2), np.repeat([1.0, -1.0], count), shape)
    tanks = [name for name, node in plant.nodes.items() if node.type == "tank"]
    changes = [(row[tank], index[f"{tank}.change"], -1.0) for tank in tanks]
    return flows.where(ends >= 0).plus(entries(changes, shape))
