"""Readings spread over periods, while the last stage still works on them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from dr_pyomo.arrays import Bools, Floats, Ints
from dr_pyomo.errors import InputError, suggest
from dr_pyomo.files.grids import MAX_CELLS
from dr_pyomo.files.readings.known import Context, fold
from dr_pyomo.files.readings.records import Records
from dr_pyomo.plant.reading_rules import declare, flag
from dr_pyomo.plant.readings import Time


@dataclass(frozen=True, eq=False)
class PeriodTable:
    """`parts` is that of Records, with each part as periods by tags. Where `void`, a missing
    value is not a mere blank."""

    source: str
    tags: list[str]
    times: list[Time]
    parts: Floats
    void: Bools
    units: dict[str, str]
    durations: bool

    def only(self, periods: Bools) -> "PeriodTable":
        times = list(compress(self.times, periods))
        return replace(self, times=times, parts=self.parts[:, periods], void=self.void[periods])


def check_size(source: str, periods: int, tags: int) -> None:
    if periods * tags > MAX_CELLS:
        raise InputError(
            f"{source} has {periods:,} times and {tags:,} tags, more than {MAX_CELLS:,} in all. "
            f"Split it by date, or give longer periods with {declare('average', '1h')}."
        )


def empty_table(records: Records, times: list[Time]) -> PeriodTable:
    shape = len(times), len(records.tags)
    check_size(records.source, *shape)
    parts, void = np.full((len(records.parts), *shape), np.nan), np.zeros(shape, bool)
    units = dict(records.units)
    return PeriodTable(records.source, records.tags, times, parts, void, units, records.durations)


def declared_tags(
    key: str, names: Iterable[str], records: Records, context: Context
) -> dict[int, str]:
    """The names that a rule gives, by their position among the tags. One may be unread today."""
    found, known = {}, context.known
    for name in names:
        alike = [k for k, tag in enumerate(records.tags) if fold(tag) == fold(name)]
        if alike:
            found[min(alike, key=lambda k: records.tags[k] != name)] = name
        elif name not in known:
            fix = suggest(name, [*records.tags, *known.names], "Give the tag of a meter.")
            raise InputError(f'{flag(key)} names "{name}", which is not a tag. {fix}')
        elif known.meter_of(name) != known.spelling(name):
            meter = known.meter_of(name)
            raise InputError(f'{flag(key)} names "{name}". Give the tag of its meter, {meter}.')
    return found


def add_up(spread: PeriodTable, tag: int, period: Ints, parts: Floats) -> None:
    """A tag's total in each period that has a record. One of no use leaves the total unknown.

    The errors of the records are independent, so their own sigmas add in squares.
    """
    count = len(spread.times)
    some = np.bincount(period, minlength=count) > 0
    spread.parts[0, some, tag] = np.bincount(period, parts[0], count)[some]
    spread.void[:, tag] = some & np.isnan(spread.parts[0, :, tag])
    if len(parts) > 1:
        sigmas = np.nan_to_num(parts[1]) + np.nan_to_num(parts[2]) / 100 * np.abs(parts[0])
        sigmas[np.isnan(parts[1:]).all(axis=0)] = np.nan
        spread.parts[1, some, tag] = np.sqrt(np.bincount(period, sigmas**2, count))[some]
