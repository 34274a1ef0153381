"""Reading a whole case: its plant, and then the readings that go with it."""

from os import PathLike
from typing import Any

from dr_pyomo.errors import InputError, collected
from dr_pyomo.files.cases import locate
from dr_pyomo.files.plants import collector_paused, read_plant
from dr_pyomo.files.readings import read_readings
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.readings import Readings


def read_case(
    case: str | PathLike[str], readings: str | PathLike[str] | None = None, **options: Any
) -> tuple[Contents, Readings | None]:
    """A case's plant and readings. One error holds the problems of both files.

    `options` are rules for reading, which go before the plant's own.
    """
    files, plant, table = locate(case), Contents(), None
    problems: list[str] = []
    with collector_paused():
        with collected(problems):
            plant = read_plant(files.plant)
        with collected(problems):
            if path := readings or files.readings:
                table = read_readings(path, plant, **options)
    if problems:
        raise InputError(problems)
    return plant, table
