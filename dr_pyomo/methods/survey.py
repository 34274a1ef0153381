"""What a plant's meters can and cannot show, before any fault is looked for."""

from typing import NamedTuple

import numpy as np

from dr_pyomo.methods import compiled
from dr_pyomo.methods.fitting import Fitter
from dr_pyomo.plant.flowsheet import Flowsheet
from dr_pyomo.plant.readings import Readings
from dr_pyomo.problem.period import periods_of
from dr_pyomo.result import Table
from dr_pyomo.solvers.session import Limits


class Survey(NamedTuple):
    variables: Table  # class
    meters: Table  # sigma, detectable, confused_with
    dof: int
    notes: tuple[str, ...]


def survey(plant: Flowsheet, readings: Readings | None) -> Survey:
    if readings is None:
        readings = Readings(tuple(plant.meters), (None,), np.ones((1, len(plant.meters))))
    problem, readings = compiled(plant, readings)
    period = next(periods_of(problem, readings))
    fitter = Fitter(problem, None, Limits())
    system, _ = fitter.linear(problem, period, fitter.fit(period).x if problem.nonlinear else None)
    with np.errstate(all="ignore"):
        detectable = 4 * period.sigmas / np.sqrt(system.information)
    meters = {
        "sigma": period.sigmas,
        "detectable": detectable,
        "confused_with": [()] * len(period.tags),
    }
    variables = Table(problem.names[: problem.shown], {"class": system.classes[: problem.shown]})
    return Survey(variables, Table(period.tags, meters), system.dof, ())
