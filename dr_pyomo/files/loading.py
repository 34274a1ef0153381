"""Reading a whole case: its plant, and then the readings that go with it."""

from os import PathLike

from dr_pyomo.errors import InputError, collected
from dr_pyomo.files.cases import locate
from dr_pyomo.files.plants import read_plant
from dr_pyomo.files.readings import read_readings
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.readings import Readings
from dr_pyomo.plant.variables import readable


def read_case(
    case: str | PathLike[str], readings: str | PathLike[str] | None = None, **spelling: str | None
) -> tuple[Contents, Readings | None]:
    """A case's plant and readings. One error holds the problems of both files."""
    files, plant, table = locate(case), Contents(), None
    problems: list[str] = []
    with collected(problems):
        plant = read_plant(files.plant)
    with collected(problems):
        if path := readings or files.readings:
            table = read_readings(path, known=readable(plant), **spelling)
    if problems:
        raise InputError(problems)
    return plant, table
