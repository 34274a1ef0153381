"""The functions on one period: `reconcile`, `check`, `build_model` and `solve`."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from dr_pyomo import methods
from dr_pyomo.api.flowsheet import Flowsheet
from dr_pyomo.api.result import Result, result_of
from dr_pyomo.errors import DataWarning, InputError
from dr_pyomo.files.frames import as_readings
from dr_pyomo.plant.builder import contents_of
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.readings import Readings
from dr_pyomo.problem.rates import too_short
from dr_pyomo.problem.stocks import with_period

if TYPE_CHECKING:
    from pyomo.core import ConcreteModel

    from dr_pyomo.study.survey import Survey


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
    contents = contents_of(plant)
    table = _one_period(contents, readings)
    if methods.is_dynamic(contents):
        raise too_short(table)
    prepared, periods = methods.prepare(contents, table, method, solver, options)
    return result_of(prepared(next(periods)), prepared.origin)


def check(plant: Flowsheet, readings: Any = None) -> "Survey":
    """What the plant's meters can and cannot show. Bad input raises InputError."""
    from dr_pyomo.study.survey import survey

    contents = contents_of(plant)
    table = None if readings is None else as_readings(readings, contents)
    return survey(contents, table)


class _Recipe(NamedTuple):
    """How a model was built. A clone of the model shares it."""

    plant: Contents
    readings: Readings
    method: Any
    options: Mapping[str, Any]

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Recipe":
        return self


def build_model(
    plant: Flowsheet, readings: Any, method: Any = None, **options: Any
) -> "ConcreteModel":
    """The method's Pyomo model, to inspect or extend and then give to `solve`.

    `model.x[name]` is a variable in the plant's own units. The method is the plant's own, if it
    names one, and otherwise `wls`.
    """
    contents = contents_of(plant)
    table, method = _one_period(contents, readings), method or plant.method or "wls"
    prepared, periods = methods.prepare(contents, table, method, None, options)
    model = prepared.build(next(periods))
    model._dr_pyomo = _Recipe(contents, table, method, options)
    return model


def solve(model: "ConcreteModel", *, solver: str | None = None) -> Result:
    """Solve a model from `build_model`, with whatever was added. The model is left as it was."""
    from dr_pyomo.fitting.user_model import with_model_readings

    recipe = getattr(model, "_dr_pyomo", None)
    if not isinstance(recipe, _Recipe):
        raise InputError("This model did not come from dr_pyomo.build_model. Build it there.")
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # given once already
        prepared, periods = methods.prepare(
            recipe.plant, recipe.readings, recipe.method, solver, recipe.options
        )
    period = with_model_readings(prepared.problem, next(periods), model)
    return result_of(prepared(period, model.clone()), prepared.origin)


def _one_period(plant: Contents, readings: Any) -> Readings:
    table = as_readings(readings, plant)
    if len(table) != 1:
        raise InputError(
            f"{table.source} holds {len(table)} periods. Give one, or call reconcile_history."
        )
    with_period(plant, table)  # for its warning: one period has no length
    return table
