"""The flaws that would give steam properties in the wrong units."""

from collections.abc import Iterator

from dr_pyomo.number_format import format_number
from dr_pyomo.plant.calls import UNITS, atmosphere, to_if97
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.records import Flaw
from dr_pyomo.plant.units import SAME, STANDARD_ATMOSPHERE, conversion, convertible
from dr_pyomo.plant.variables import HEAT, heat_unit, implied, steam_variables

_NOT_MASSES = ("m3", "m3/s", "mol", "mol/s", "Nm3/s", "Sm3/s", "gal/s")


def check_steam(plant: Contents) -> Iterator[Flaw]:
    fluid = next((name for name, stream in plant.streams.items() if stream.fluid), None)
    needs: list[tuple[tuple[str, ...], str, str]] = []
    if fluid:
        needs += [(("streams", fluid), f"stream {fluid} has a fluid, which", q) for q in UNITS]
    if plant.atmosphere is not None:
        needs.append((("atmosphere",), "The plant's atmosphere", "p"))
    for path, subject, quantity in needs:
        try:
            to_if97(plant, quantity)
        except ValueError as error:
            yield Flaw(path, f"{subject} {error}")
            return
    if not 0.4 < atmosphere(plant) / STANDARD_ATMOSPHERE < 1.3:
        bar = format_number(atmosphere(plant) / 1e5)
        message = f"The plant's atmosphere is {bar} bar. Give it in the pressure_unit, as absolute."
        yield Flaw(("atmosphere",), message)
    if fluid and any(convertible(plant.unit or "", unit) for unit in _NOT_MASSES):
        message = f'stream {fluid} has a fluid, so flows must be masses, and not "{plant.unit}".'
        yield Flaw(("unit",), f"{message} Give the plant a unit such as kg/s.")
    units = {name: each.unit for name, each in steam_variables(plant).items()}
    if fluid:
        heat = heat_unit(plant)
        units |= {q.name: heat if q.kind == HEAT else q.unit for q in implied(plant)}
    for name, variable in plant.variables.items():
        own, unit = variable.unit, units.get(name)
        if own and unit and not (convertible(own, unit) and conversion(own, unit) == SAME):
            message = f'variable {name} is in "{own}", but the steam tables make it "{unit}".'
            yield Flaw(
                ("variables", name, "unit"), f"{message} Give that unit to its meter instead."
            )
