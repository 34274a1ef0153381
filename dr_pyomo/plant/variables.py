"""Every variable that a plant has, whether declared or implied by its nodes and streams."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from dr_pyomo.plant.contents import Contents

MATERIAL = "material"


class Quantity(NamedTuple):
    """`kind` is shared by variables in one unit; a free variable's unit is not known."""

    name: str
    kind: str | None
    min: float = -math.inf
    max: float = math.inf
    start: float | None = None


def implied(plant: Contents) -> Iterator[Quantity]:
    """The variables that nodes and streams bring, besides the flows."""
    for name, node in plant.nodes.items():
        if node.type == "tank":
            room = node.max - node.min
            yield Quantity(f"{name}.change", MATERIAL, -room, room)


def stocks(plant: Contents) -> dict[str, str]:
    """The tank of each stock variable. These join a problem only when something names them."""
    tanks = [name for name, node in plant.nodes.items() if node.type == "tank"]
    return {f"{tank}.{end}": tank for tank in tanks for end in ("opening", "closing")}


def readable(plant: Contents) -> dict[str, None]:
    """The tags that readings may have."""
    return dict.fromkeys(plant.meters) | measurable(plant)


def measurable(plant: Contents) -> dict[str, None]:
    """The names that a meter may measure, in order."""
    others = (quantity.name for quantity in implied(plant))
    return dict.fromkeys(
        [*plant.streams, *others, *stocks(plant), *plant.variables, *plant.definitions]
    )
