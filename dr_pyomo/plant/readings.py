"""Readings as a table of periods by tags, whatever form they came in."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import NamedTuple

from dr_pyomo.arrays import Floats

Time = datetime | float | int | None
OwnUnits = Mapping[str, tuple[float, str]]  # by tag: a unit's size in its variable's, and its name


class Account(NamedTuple):
    """How a file was read: each column's heading, role and unit, and sentences on the rest."""

    columns: tuple[tuple[str, str, str], ...]
    remarks: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Readings:
    """One row per period and one column per tag. NaN means that nothing was given.

    A reading may bring its own uncertainty: an absolute part in `sigmas`, a part in percent of
    the reading in `percents`, or both. Either is None when no reading has one. `units` holds the
    unit of each tag for which the source states one. Once `converted`, values and sigmas are in
    the units of the variables measured, whatever the meters' own, which `read_in` then holds. With
    `durations`, the times were given as lengths of time, and are in seconds.
    """

    tags: tuple[str, ...]
    times: tuple[Time, ...]
    values: Floats
    sigmas: Floats | None = None
    percents: Floats | None = None
    source: str = "readings"
    units: Mapping[str, str] = field(default_factory=dict)
    converted: bool = False
    durations: bool = False
    account: Account | None = None
    read_in: OwnUnits = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, periods: slice) -> "Readings":
        return replace(
            self,
            times=self.times[periods],
            values=self.values[periods],
            sigmas=None if self.sigmas is None else self.sigmas[periods],
            percents=None if self.percents is None else self.percents[periods],
        )
