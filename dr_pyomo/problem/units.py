"""Meters and readings in the units of the variables that they measure."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dr_pyomo.errors import InputError, listing, warn
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.expressions import Tree, parse_expression
from dr_pyomo.plant.readings import Readings
from dr_pyomo.plant.records import Meter
from dr_pyomo.plant.units import SAME, Conversion, conversion, convertible, per_time
from dr_pyomo.plant.values import Amount
from dr_pyomo.plant.variables import (
    FRACTION,
    MATERIAL,
    TEMPERATURE,
    implied,
    stock_quantities,
    stocks,
)

_NO_PERCENT = "a percentage of it would change with the scale. Give an absolute figure."
_NO_PERIOD = (
    '"{}" is an amount and the flows are in "{}", so the length of a period is needed. Give '
    "several periods with their dates and times, or give the flows as amounts per period."
)
_CONCENTRATION = "kg/l"
_NO_DENSITY = (
    '"{}" is a concentration, which needs flows by volume and components that are not complete. '
    'Give the plant a unit such as m3/h, or give the assays by mass, in "%" or ppm.'
)


def with_converted_meters(plant: Contents) -> Contents:
    """The plant with each meter's sds, limit and nominal value in its variable's unit."""
    own = _own_units(plant)
    if not own:
        return plant

    def scaled(amount: Amount | None, factor: float) -> Amount | None:
        return amount and amount._replace(absolute=amount.absolute * factor)

    meters = {tag: meter._replace(unit=None) for tag, meter in plant.meters.items()}
    for tag, (factor, offset) in _conversions(plant, own, "").items():
        sigma, limit, nominal = meters[tag].sigma, meters[tag].limit, meters[tag].nominal
        systematic = meters[tag].systematic
        if offset and any(amount and amount.percent for amount in (sigma, limit, systematic)):
            raise InputError(f'meter {tag} reads in "{own[tag]}", and {_NO_PERCENT}')
        meters[tag] = meters[tag]._replace(
            sigma=scaled(sigma, factor),
            limit=scaled(limit, factor),
            systematic=scaled(systematic, factor),
            nominal=None if nominal is None else nominal * factor + offset,
        )
    return replace(plant, meters=meters)


def converted(plant: Contents, readings: Readings) -> Readings:
    """Readings, under the plant's own tags, in their variables' units. Done once only."""
    own = {} if readings.converted else _own_units(plant)
    if readings.converted or not (own or readings.units):
        return readings
    _refuse_contradictions(own, readings)
    changes = _conversions(plant, own, "")
    changes |= _conversions(plant, {**readings.units, **own}, f"{readings.source}: ")
    factors, offsets = np.array([changes.get(tag, SAME) for tag in readings.tags]).reshape(-1, 2).T
    relative = readings.percents is not None and (readings.percents > 0).any(axis=0)
    if shifted := [readings.tags[k] for k in np.flatnonzero(relative * offsets)]:
        opening = f"{readings.source}: {listing(shifted)} has a percent sigma"
        raise InputError(f"{opening} and is a temperature, so {_NO_PERCENT}")
    _check_plant_sigmas(plant, readings, {t: c for t, c in changes.items() if t not in own})
    return replace(
        readings,
        values=readings.values * factors + offsets,
        sigmas=None if readings.sigmas is None else readings.sigmas * factors,
        units={},
        converted=True,
        read_in={
            tag: (c.factor, own.get(tag) or readings.units[tag]) for tag, c in changes.items()
        },
    )


def refuse_percentages(plant: Contents, readings: Readings) -> None:
    """Assays typed in percent would all be held at 1, and come back as biases."""
    if not plant.components:
        return
    variables, given = variable_units(plant), (~np.isnan(readings.values)).sum(axis=0)
    large = np.flatnonzero(2 * (readings.values > 1.5).sum(axis=0) > given)
    names = {tag: plant.meters.get(tag, Meter(tag)).measures for tag in readings.tags}
    tags = [readings.tags[k] for k in large]
    if tags := [tag for tag in tags if variables.get(names[tag], (None, None))[1] == "1"]:
        raise InputError(
            f"{readings.source}: the readings of {listing(tags)} are above 1, which a mass "
            'fraction cannot be. Give the meter its unit, such as unit: "%" or unit: g/t.'
        )


def _own_units(plant: Contents) -> dict[str, str]:
    return {tag: meter.unit for tag, meter in plant.meters.items() if meter.unit}


def _refuse_contradictions(own: Mapping[str, str], readings: Readings) -> None:
    problems = [
        f'{readings.source}: {tag} is in "{unit}", but the plant says that this meter reads in '
        f'"{own[tag]}". Correct one.'
        for tag, unit in readings.units.items()
        if tag in own and not _alike(unit, own[tag])
    ]
    if problems:
        raise InputError(problems)


def _factor(given: str, wanted: str | None) -> Conversion | None:
    try:
        return conversion(given, wanted) if wanted else None
    except ValueError:
        return None


def _alike(first: str, second: str) -> bool:
    return _factor(first, second) == SAME


def _check_plant_sigmas(
    plant: Contents, readings: Readings, tags: Mapping[str, Conversion]
) -> None:
    """Where only the file gives a unit, the plant's figures may have been meant in either."""
    doubtful = []
    for k, tag in enumerate(readings.tags):
        if tag in tags and tag in plant.meters:
            parts = [
                part[:, k] for part in (readings.sigmas, readings.percents) if part is not None
            ]
            used = (np.isnan(parts).all(axis=0) & ~np.isnan(readings.values[:, k])).any()
            meter = plant.meters[tag]
            amounts = (meter.sigma if used else None, meter.limit, meter.systematic)
            if any(amount and (amount.absolute or tags[tag].offset) for amount in amounts):
                doubtful.append(f"{tag} ({readings.units[tag]})")
    if doubtful:
        warn(
            f"{readings.source}: {listing(doubtful)} converted, but the plant's sigmas are taken "
            "to be in the plant's own units. If they are in the file's, give each meter its unit."
        )


def _conversions(plant: Contents, stated: Mapping[str, str], source: str) -> dict[str, Conversion]:
    """For each tag whose stated unit is not its variable's. One error holds every problem."""
    variables, changes = variable_units(plant), {}
    failures: dict[str, list[str]] = defaultdict(list)
    undeclared: dict[str, dict[str, str]] = defaultdict(dict)
    by_volume: dict[str | None, str] = {}
    by_mass: dict[str | None, str] = {}
    for tag in dict.fromkeys([*plant.meters, *stated] if stated else []):
        name = plant.meters.get(tag, Meter(tag)).measures
        kind, wanted = variables.get(name, (None, None))
        if wanted is None:
            if tag in stated or not source:  # a gap in a file's row of units says nothing
                undeclared[_holder(kind, name)].setdefault(stated.get(tag, ""), tag)
            if tag in stated and _factor(stated[tag], plant.unit) not in (None, SAME):
                fix = f"Give {_holder(kind, name)}, the one that the equations take it in."
                failures[f'"{stated[tag]}" is not the plant\'s, and {name} has none. {fix}'].append(
                    tag
                )
        elif tag in stated:
            if (kind or "").startswith(FRACTION) and _is_concentration(stated[tag]):
                if not _takes_concentrations(plant):
                    failures[_NO_DENSITY.format(stated[tag])].append(tag)
                    continue
                wanted = _CONCENTRATION
                by_volume[kind] = tag
            elif (kind or "").startswith(FRACTION):
                by_mass[kind] = tag
            try:
                if (change := conversion(stated[tag], wanted)) != SAME:
                    changes[tag] = change
            except ValueError as error:
                amount = name in stocks(plant) and per_time(wanted) and not per_time(stated[tag])
                failures[_NO_PERIOD.format(stated[tag], wanted) if amount else str(error)].append(
                    tag
                )
    problems = [f"{source}{listing(tags)}: the unit {why}" for why, tags in failures.items()]
    for holder, units in undeclared.items():
        if len(units) > 1 and ("" in units or not all(_alike(u, min(units)) for u in units)):
            said = [f'{tag} is in "{u}"' if u else f"{tag} has none" for u, tag in units.items()]
            problems.append(f"{source}the units differ: {listing(said)}. Give {holder}.")
    if problems:
        raise InputError(problems)
    for kind in by_volume.keys() & by_mass.keys():
        warn(
            f"{by_volume[kind]} is a concentration and {by_mass[kind]} a share by mass, so a litre "
            "was taken to weigh 1 kg. If it does not, give both in one unit."
        )
    return changes


def _is_concentration(unit: str) -> bool:
    return "/" in unit and convertible(unit, _CONCENTRATION)


def _takes_concentrations(plant: Contents) -> bool:
    """A volume times a concentration is a mass, so the components balance as fractions do."""
    amount = (per_time(plant.unit) or [plant.unit])[0]
    volume = any(convertible(str(amount), unit) for unit in ("l", "USgal", "Ml", "MUSgal"))
    return volume and not plant.components_complete


def _holder(kind: str | None, name: str) -> str:
    """Where the unit that variables of one kind share would be declared."""
    holders = {MATERIAL: "the plant a unit", TEMPERATURE: "the plant a temperature_unit"}
    return holders.get(kind or "", f"the variable {name} a unit")


def variable_units(plant: Contents) -> dict[str, tuple[str | None, str | None]]:
    """(kind, unit) by name."""
    quantities = list(implied(plant))
    for stock in dict.fromkeys(stocks(plant).values()):
        quantities += stock_quantities(plant, *stock)
    kinds = {quantity.name: quantity.kind for quantity in quantities}
    kinds |= dict.fromkeys(plant.streams, MATERIAL)
    for name, text in plant.definitions.items():
        if _is_sum_of_flows(parse_expression(text), kinds):
            kinds[name] = MATERIAL
    fixed = {MATERIAL: plant.unit, TEMPERATURE: plant.temperature_unit}
    units = {name: variable.unit for name, variable in plant.variables.items()}
    units |= {name: fixed[kind] for name, kind in kinds.items() if kind in fixed}
    units |= {quantity.name: quantity.unit for quantity in quantities if quantity.unit}
    return {name: (kinds.get(name), units.get(name)) for name in [*kinds, *units]}


def _is_sum_of_flows(tree: Tree, kinds: Mapping[str, str | None]) -> bool:
    if not isinstance(tree, tuple):
        return isinstance(tree, str) and kinds.get(tree) == MATERIAL
    if tree[:2] == ("*", -1.0) or tree[0] == "+":
        return all(_is_sum_of_flows(part, kinds) for part in tree[1 + (tree[0] == "*") :])
    return False
