"""Telling a dynamic plant from a steady one."""

from dr_pyomo.errors import InputError
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.expressions import has_rate, parse_expression, parse_relations
from dr_pyomo.plant.readings import Readings


def has_rates(plant: Contents) -> bool:
    """Whether an equation or a definition has a `der(x)`."""
    equations = [each.equation for each in plant.equations if "der" in each.equation]
    trees = [tree for text in equations for tree, _ in parse_relations(text)]
    trees += [parse_expression(text) for text in plant.definitions.values() if "der" in text]
    return any(map(has_rate, trees))


def require_steady(plant: Contents) -> None:
    if has_rates(plant):
        raise InputError(
            "The plant is dynamic, as it has der(...), and this works on steady plants only. "
            "Reconcile its history with dr-pyomo reconcile or reconcile_history, or put 0 for "
            "each der(...) to get its steady state."
        )


def too_short(readings: Readings) -> InputError:
    """The error for a dynamic plant that is given a single sample."""
    return InputError(
        f"{readings.source} holds one sample, but the plant is dynamic and needs a history. "
        "Give several samples with their times; in Python, call reconcile_history."
    )
