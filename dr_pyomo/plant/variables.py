"""Every variable that a plant has, whether declared or implied by its nodes and streams."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.equipment import carried
from dr_pyomo.plant.units import per_time
from dr_pyomo.plant.values import UNKNOWN

MATERIAL, TEMPERATURE, HEAT, EXTENT = "material", "temperature", "heat", "extent"
FRACTION = "fraction of "  # and the component's name
ENDS = ("opening", "closing")


class Quantity(NamedTuple):
    """`kind` is shared by variables in one unit; a free variable's unit is not known."""

    name: str
    kind: str | None
    min: float = -math.inf
    max: float = math.inf
    start: float | None = None
    unit: str | None = None


def implied(plant: Contents) -> Iterator[Quantity]:
    """The variables that nodes and streams bring, besides the flows and the stocks."""
    for name, stream in plant.streams.items():
        if stream.cp is not None:
            yield Quantity(f"{name}.T", TEMPERATURE, unit=plant.temperature_unit)
        if plant.components:
            yield from (_fraction(plant, name, component) for component in carried(plant, name))
    for name, node in plant.nodes.items():
        if node.type == "tank":
            room = (node.max - node.min) / (plant.period or 1.0)
            yield Quantity(f"{name}.change", MATERIAL, -room, room)
            yield from (Quantity(f"{name}.change.{c}", MATERIAL) for c in plant.components)
        if node.duty == UNKNOWN or node.type == "exchanger":
            yield Quantity(f"{name}.duty", HEAT)
        if node.loss == UNKNOWN:
            yield Quantity(f"{name}.loss", HEAT)
        for reaction in node.reactions:
            low = -math.inf if reaction.reversible else 0.0
            yield Quantity(f"{name}.{reaction.name}", EXTENT, low)


def stocks(plant: Contents) -> dict[str, tuple[str, str | None]]:
    """The tank of each stock variable, and the component if it is a fraction of the stock.

    These join a problem only when something names them.
    """
    tanks = [name for name, node in plant.nodes.items() if node.type == "tank"]
    return {
        f"{tank}.{end}" + (f".{component}" if component else ""): (tank, component)
        for tank in tanks
        for component in (None, *plant.components)
        for end in ENDS
    }


def stock_unit(plant: Contents) -> str | None:
    """Where flows are rates over periods of a known length, stocks are amounts."""
    rate = per_time(plant.unit) if plant.period else None
    return rate[0] if rate else plant.unit


def stock_quantities(plant: Contents, tank: str, component: str | None) -> list[Quantity]:
    node = plant.nodes[tank]
    if component is None:
        limits = node.min, node.max, None
        return [Quantity(f"{tank}.{end}", MATERIAL, *limits, stock_unit(plant)) for end in ENDS]
    return [_fraction(plant, f"{tank}.{end}", component) for end in ENDS]


def readable(plant: Contents) -> dict[str, None]:
    """The tags that readings may have."""
    return dict.fromkeys(plant.meters) | measurable(plant)


def measurable(plant: Contents) -> dict[str, None]:
    """The names that a meter may measure, in order."""
    others = (quantity.name for quantity in implied(plant))
    return dict.fromkeys(
        [*plant.streams, *others, *stocks(plant), *plant.variables, *plant.definitions]
    )


def _fraction(plant: Contents, owner: str, component: str) -> Quantity:
    """Fractions that sum to one need no upper bound, which a pure stream would only sit on."""
    high = math.inf if plant.components_complete else 1.0
    return Quantity(f"{owner}.{component}", FRACTION + component, 0.0, high, unit="1")
