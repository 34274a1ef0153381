"""Every variable that a plant has, whether declared or implied by its nodes and streams."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from dr_pyomo.plant.calls import steam_arguments
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.equipment import MACHINES, carried, carries_heat
from dr_pyomo.plant.units import SAME, conversion, convertible, is_gauge, per_time
from dr_pyomo.plant.values import UNKNOWN

MATERIAL, TEMPERATURE, HEAT, EXTENT = "material", "temperature", "heat", "extent"
PRESSURE, DRYNESS, ENTHALPY, EFFICIENCY = "pressure", "dryness", "enthalpy", "efficiency"
FRACTION = "fraction of "  # and the component's name
ENDS = ("opening", "closing")
_TIMES = {1.0: "s", 60.0: "min", 3600.0: "h", 86400.0: "d", 604800.0: "week"}
_HEAT_UNITS = {"kg/s": "kW", "t/s": "MW", "t/h": "MJ/h", "kg/h": "kJ/h", "t": "MJ", "kg": "kJ"}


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
    vacuum = _vacuum(plant)
    for name, stream in plant.streams.items():
        if stream.fluid:
            yield Quantity(f"{name}.p", PRESSURE, vacuum, unit=plant.pressure_unit)
        if carries_heat(plant, name):
            yield Quantity(f"{name}.T", TEMPERATURE, unit=plant.temperature_unit)
        if stream.fluid == "wet" and stream.dryness is None:
            # A bound at 0 or 1 would only hinder a saturated stream.
            yield Quantity(f"{name}.x", DRYNESS, -0.2, 1.2, unit="1")
        if stream.fluid:
            yield Quantity(f"{name}.h", ENTHALPY, unit="kJ/kg")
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
        if node.type in MACHINES:
            yield Quantity(f"{name}.power", HEAT)
        if node.efficiency == UNKNOWN:
            yield Quantity(f"{name}.efficiency", EFFICIENCY, unit="1")
        for reaction in node.reactions:
            low = -math.inf if reaction.reversible else 0.0
            yield Quantity(f"{name}.{reaction.name}", EXTENT, low)


def steam_variables(plant: Contents) -> dict[str, Quantity]:
    """The user's own variables and definitions that are given to steam functions."""
    kinds = {
        "p": Quantity("", PRESSURE, _vacuum(plant), unit=plant.pressure_unit),
        "T": Quantity("", TEMPERATURE, unit=plant.temperature_unit),
        "x": Quantity("", DRYNESS, unit="1"),
    }
    return {
        name: kinds[role]._replace(name=name)
        for name, role in steam_arguments(plant).items()
        if name in plant.variables or name in plant.definitions
    }


def _vacuum(plant: Contents) -> float:
    return -math.inf if plant.pressure_unit and is_gauge(plant.pressure_unit) else 0.0


def heat_unit(plant: Contents) -> str | None:
    """That of a flow times kJ/kg, where enthalpies are known to be in kJ/kg.

    They are with steam. With heat capacities alone they are taken to be if the flows are in kg/s,
    each cp has the size that it would in kJ/(kg K), and no meter reads in calories or Btu.
    """
    if not plant.unit or not any(convertible(plant.unit, mass) for mass in ("kg/s", "kg")):
        return None
    alike = (
        u for u in _HEAT_UNITS if convertible(plant.unit, u) and conversion(plant.unit, u) == SAME
    )
    rate = per_time(plant.unit)
    other = f"kJ {rate[0]}/kg/{_TIMES[rate[1]]}" if rate else f"kJ {plant.unit}/kg"
    unit = _HEAT_UNITS.get(next(alike, ""), other)
    if plant.pressure_unit:
        return unit
    cps = [stream.cp[0] for stream in plant.streams.values() if stream.cp]
    units = " ".join(meter.unit or "" for meter in plant.meters.values()).lower()
    degree = plant.temperature_unit or "K"
    kelvin = convertible(degree, "K") and conversion(degree, "K").factor == 1
    usual = cps and all(0.1 < cp < 20 for cp in cps) and "cal" not in units and "btu" not in units
    return unit if unit == "kW" and kelvin and usual else None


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
