"""Matching the tags of readings to a plant's meters."""

from dataclasses import replace

import numpy as np

from dr_pyomo.errors import InputError, closest, listing, warn
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.reading_rules import declare
from dr_pyomo.plant.readings import Readings
from dr_pyomo.plant.units import is_unit, per_time
from dr_pyomo.plant.variables import measurable, stocks
from dr_pyomo.problem.nominals import with_nominals
from dr_pyomo.problem.units import converted, refuse_percentages, with_converted_meters


def match_tags(plant: Contents, readings: Readings) -> Readings:
    """The readings in the plant's own spellings and units, without the tags that it lacks."""
    readings = converted(plant, _renamed(plant, readings))
    readings = with_nominals(with_converted_meters(plant), readings)
    refuse_percentages(plant, readings)
    _caution_unknown_unit(plant, readings)
    return readings


def _caution_unknown_unit(plant: Contents, readings: Readings) -> None:
    """Were it a rate, a tank's stocks would be set against it as if it were an amount."""
    if not plant.unit or "/" in plant.unit or is_unit(plant.unit) or per_time(plant.unit):
        return
    read = (plant.meters[tag].measures if tag in plant.meters else tag for tag in readings.tags)
    if not stocks(plant).keys().isdisjoint(read):
        warn(
            f'The plant\'s unit "{plant.unit}" is not known, and was taken as an amount, '
            "like a tank's stock. If it is a rate, write it with its time, as in t/d."
        )


def _renamed(plant: Contents, readings: Readings) -> Readings:
    if readings.tags == tuple(plant.meters):
        return readings
    tags = list(readings.tags)
    if any(tag not in plant.meters for tag in tags):
        tags = _spellings(plant, readings)
    if len(tags) - tags.count("") < len(plant.meters) or not plant.meters.keys() <= set(tags):
        present = {*tags, *(tag for tag, m in plant.meters.items() if m.nominal is not None)}
        if absent := [tag for tag in plant.meters if tag not in present]:
            warn(f"{readings.source} has no reading of {listing(absent)}: taken as unmeasured.")
    if tags == list(readings.tags):
        return readings
    keep = np.flatnonzero([bool(tag) for tag in tags])
    renamed = dict(zip(readings.tags, tags, strict=True))
    return replace(
        readings,
        tags=tuple(tag for tag in tags if tag),
        values=readings.values[:, keep],
        sigmas=None if readings.sigmas is None else readings.sigmas[:, keep],
        percents=None if readings.percents is None else readings.percents[:, keep],
        units={renamed[tag]: unit for tag, unit in readings.units.items() if renamed.get(tag)},
    )


def _spellings(plant: Contents, readings: Readings) -> list[str]:
    """For each tag the plant's name for it, or "" if there is none."""
    known = dict.fromkeys(plant.meters) | measurable(plant)
    loose: dict[str, str] = {}
    if any(tag not in known for tag in readings.tags):
        for name in known:
            loose[_folded(name)] = "" if _folded(name) in loose else name
    tags = [tag if tag in known else loose.get(_folded(tag), "") for tag in readings.tags]
    first: dict[str, str] = {}
    for given, tag in zip(readings.tags, tags, strict=True):
        if tag and first.setdefault(tag, given) != given:
            both = f'"{first[tag]}" and "{given}"'
            raise InputError(f"{readings.source}: {both} are both readings of {tag}. Keep one.")
    if extra := [given for given, tag in zip(readings.tags, tags, strict=True) if not tag]:
        unread = [name for name in known if name not in first]
        guesses = [closest(tag, unread) for tag in extra[:20]] + [None] * (len(extra) - 20)
        named = [f'{t} (did you mean "{g}"?)' if g else t for t, g in zip(extra, guesses)]  # noqa: B905
        if not first:
            raise InputError(
                f"{readings.source}: none of its tags is in the plant. It has {listing(named)}; "
                f"the plant has {listing(list(plant.meters or known))}. Rename one or the other."
            )
        warn(
            f"{readings.source}: ignored, as not in the plant: {listing(named, most=20)}. If a "
            f"column is a meter's value or quality, give {declare('columns', 'HEADING=ROLE')}."
        )
    return tags


def _folded(name: str) -> str:
    return "".join(name.split()).casefold()
