"""The methods by name, and running one over readings."""

import threading
from collections.abc import Iterator, Mapping
from dataclasses import fields
from importlib import import_module
from typing import Any

from dr_pyomo.errors import InputError, listing, suggest
from dr_pyomo.methods.fitting import Recent
from dr_pyomo.methods.method import Method
from dr_pyomo.methods.options import read_options
from dr_pyomo.models.estimator import Estimator
from dr_pyomo.models.losses import ESTIMATORS
from dr_pyomo.plant.flowsheet import Flowsheet, snapshot
from dr_pyomo.plant.readings import Readings
from dr_pyomo.problem.compiler import compile_plant
from dr_pyomo.problem.period import Period, periods_of
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.rates import has_rates, require_steady
from dr_pyomo.problem.tags import match_tags
from dr_pyomo.problem.units import with_converted_meters
from dr_pyomo.result import Result

DEFAULT, DYNAMIC_DEFAULT = "likelihood", "moving-horizon"

# Each is imported only when used, since most of them bring Pyomo.
METHODS = {
    "likelihood": "likelihood.Likelihood",
    "serial-elimination": "likelihood.SerialElimination",
    "wls": "wls.LeastSquares",
    "sv": "support_vector.SupportVector",
    "extended-sv": "support_vector.SupportVector",
    "hierarchical": "hierarchical.Hierarchical",
    **dict.fromkeys(ESTIMATORS, "robust.Robust"),
}
DYNAMIC_METHODS = {
    "moving-horizon": "dynamic.horizon.MovingHorizon",
    "invariant": "dynamic.invariant.Invariant",
    **dict.fromkeys(["wls", *ESTIMATORS], "dynamic.collocation.Collocation"),
}

_threads = threading.local()  # a solver object shared between threads corrupts memory


def run(
    plant: Flowsheet,
    readings: Readings,
    method: Any = None,
    solver: str | None = None,
    options: Mapping[str, object] | None = None,
) -> Iterator[Result]:
    """One result per period, or per position of the window if the plant is dynamic. Bad input is
    refused before the first is solved."""
    if is_dynamic(plant):
        from dr_pyomo.methods.dynamic.run import run_windows

        return run_windows(plant, readings, method, solver, options or {})
    prepared, periods = prepare(plant, readings, method, solver, options or {})
    return map(prepared, periods)


def is_dynamic(plant: Flowsheet) -> bool:
    """Whether the plant has a `der(x)`."""
    return has_rates(snapshot(plant).contents)


def prepare(
    plant: Flowsheet,
    readings: Readings,
    method: Any,
    solver: str | None,
    options: Mapping[str, object],
) -> tuple[Method, Iterator[Period]]:
    problem, readings = compiled(plant, readings)
    name, kind, settings = chosen(plant, method, options)
    if not isinstance(solver, str | None):
        raise InputError(f'The solver is {solver!r}. Give one name, such as "ipopt".')
    prepared = _remembered(plant).get(
        (problem, name, solver, settings), lambda: kind(name, problem, solver, settings)
    )
    return prepared, periods_of(problem, readings)


def compiled(plant: Flowsheet, readings: Readings) -> tuple[Problem, Readings]:
    """The plant's problem, and the readings under the plant's own tags."""
    contents = snapshot(plant).contents
    require_steady(contents)
    readings = match_tags(contents, readings)
    read = frozenset(readings.tags).difference(contents.meters)
    return _remembered(plant).get(
        read, lambda: compile_plant(with_converted_meters(contents), read)
    ), readings


def chosen(plant: Flowsheet, method: Any, options: Mapping[str, object]) -> tuple[Any, Any, Any]:
    """The method's name or estimator, its class and its options. The plant's own fill the gaps."""
    dynamic = is_dynamic(plant)
    name = method or plant.method or (DYNAMIC_DEFAULT if dynamic else DEFAULT)
    kind = method_class(name, dynamic)
    given = {**_plant_options(snapshot(plant).contents.options, kind, dynamic), **options}
    return name, kind, read_options(kind.Options, given, getattr(name, "name", name))


def method_class(name: Any, dynamic: bool = False) -> Any:
    if isinstance(name, Estimator) or callable(name):
        name = next(iter(ESTIMATORS))
    table = DYNAMIC_METHODS if dynamic else METHODS
    if not isinstance(name, str) or name not in METHODS | DYNAMIC_METHODS:
        fix = suggest(str(name), table, f"The methods are {listing(list(table), most=40)}.")
        raise InputError(f'There is no method "{name}". {fix}')
    if name not in table:
        raise InputError(
            f"The method {name} is for steady plants, and this one has der(...). "
            "Choose moving-horizon, invariant, wls or an estimator."
            if dynamic
            else f"The method {name} is for dynamic plants, and this one has no der(...). "
            "Choose another."
        )
    module, attribute = table[name].rsplit(".", 1)
    return getattr(import_module(f"dr_pyomo.methods.{module}"), attribute)


def _plant_options(options: Mapping[str, object], kind: Any, dynamic: bool) -> dict[str, object]:
    """The plant's own options, less those that only other methods have."""

    def names(method: Any) -> set[str]:
        return {entry.name for entry in fields(method.Options)}

    foreign = {key for key in options if key.replace("-", "_") not in names(kind)}
    others = (DYNAMIC_METHODS if dynamic else METHODS) if foreign else ()
    known = set().union(*(names(method_class(name, dynamic)) for name in others))
    return {
        key: value
        for key, value in options.items()
        if key not in foreign or key.replace("-", "_") not in known
    }


def _remembered(plant: Flowsheet) -> Recent:
    """What this thread has prepared for the plant, if that is the last one and is unchanged."""
    revision = snapshot(plant).revision
    if getattr(_threads, "revision", None) is not revision:
        _threads.revision, _threads.prepared = revision, Recent(16)
    return _threads.prepared
