"""The functions that `import dr_pyomo` offers."""

import warnings
from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

from dr_pyomo import methods
from dr_pyomo.errors import DataWarning, InputError, collected
from dr_pyomo.files.frames import as_readings, to_frame
from dr_pyomo.plant.flowsheet import Flowsheet, snapshot
from dr_pyomo.plant.readings import Readings
from dr_pyomo.plant.variables import readable
from dr_pyomo.problem.stocks import with_period
from dr_pyomo.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from pyomo.core import ConcreteModel

    from dr_pyomo.methods.survey import Survey

Path = str | PathLike[str]


def load(
    case: Path,
    readings: Path | None = None,
    *,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> tuple[Flowsheet, "pd.DataFrame | None"]:
    """Read a case: a folder with `plant.yaml` and `readings.csv`, or a plant file.

    `readings` names another file of readings. They come back as a DataFrame, or None if the case
    has none. The other arguments settle what a file leaves ambiguous.
    """
    plant, table = read_case(
        case, readings, decimal=decimal, dates=dates, encoding=encoding, sheet=sheet
    )
    return plant, None if table is None else to_frame(table)


def reconcile(
    plant: Flowsheet,
    readings: Any,
    method: Any = None,
    *,
    solver: str | None = None,
    **options: Any,
) -> Result:
    """Balance one period.

    `readings` maps each tag to a value or to (value, sigma); a Series or DataFrame does too.
    Bad input raises InputError. A plant that cannot be solved gives a Result that says why.
    """
    return next(methods.run(plant, _one_period(plant, readings), method, solver, options))


def check(plant: Flowsheet, readings: Any = None) -> "Survey":
    """What the plant's meters can and cannot show. Bad input raises InputError."""
    from dr_pyomo.methods.survey import survey

    return survey(plant, None if readings is None else as_readings(readings, known=_known(plant)))


class _Origin(NamedTuple):
    """How a model was built. A clone of the model shares it."""

    plant: Flowsheet
    readings: Readings
    method: Any
    options: Mapping[str, Any]

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Origin":
        return self


def build_model(
    plant: Flowsheet, readings: Any, method: Any = None, **options: Any
) -> "ConcreteModel":
    """The method's Pyomo model, to inspect or extend and then give to `solve`.

    `model.x[name]` is a variable in the plant's own units. The method is the plant's own, if it
    names one, and otherwise `wls`.
    """
    table, method = _one_period(plant, readings), method or plant.method or "wls"
    prepared, periods = methods.prepare(plant, table, method, None, options)
    model = prepared.build(next(periods))
    model._dr_pyomo = _Origin(plant.copy(), table, method, options)
    return model


def solve(model: "ConcreteModel", *, solver: str | None = None) -> Result:
    """Solve a model from `build_model`, with whatever was added. The model is left as it was."""
    from dr_pyomo.methods.user_model import with_model_readings

    origin = getattr(model, "_dr_pyomo", None)
    if not isinstance(origin, _Origin):
        raise InputError("This model did not come from dr_pyomo.build_model. Build it there.")
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # given once already
        prepared, periods = methods.prepare(
            origin.plant, origin.readings, origin.method, solver, origin.options
        )
    period = with_model_readings(prepared.problem, next(periods), model)
    return prepared(period, model.clone())


def read_case(
    case: Path, readings: Path | None = None, **spelling: str | None
) -> tuple[Flowsheet, Readings | None]:
    """A case's plant and readings. One error holds the problems of both files."""
    from dr_pyomo.files.cases import locate
    from dr_pyomo.files.plants import read_plant
    from dr_pyomo.files.readings import read_readings

    files, plant, table = locate(case), Flowsheet(), None
    problems: list[str] = []
    with collected(problems):
        plant = read_plant(files.plant)
    with collected(problems):
        if path := readings or files.readings:
            table = read_readings(path, known=_known(plant), **spelling)
    if problems:
        raise InputError(problems)
    return plant, table


def _known(plant: Flowsheet) -> dict[str, None]:
    return readable(snapshot(plant).contents)


def _one_period(plant: Flowsheet, readings: Any) -> Readings:
    table = as_readings(readings, known=_known(plant))
    if len(table) != 1:
        raise InputError(
            f"{table.source} holds {len(table)} periods. Give one, or call reconcile_history."
        )
    with_period(plant, table)  # for its warning: one period has no length
    return table
