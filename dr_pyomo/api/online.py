"""Reconciling a dynamic plant as its samples arrive."""

import math
from collections.abc import Mapping
from datetime import datetime, timedelta
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from dr_pyomo.api.flowsheet import Flowsheet
from dr_pyomo.api.result import Result, result_of
from dr_pyomo.errors import InputError
from dr_pyomo.methods import chosen, is_dynamic
from dr_pyomo.plant import values
from dr_pyomo.plant.builder import contents_of
from dr_pyomo.plant.readings import Readings, Time
from dr_pyomo.problem.tags import match_tags
from dr_pyomo.problem.window import Recorder, seconds_in

if TYPE_CHECKING:
    from dr_pyomo.dynamic.method import WindowMethod


class OnlineReconciler:
    """Give it one sample at a time, and get the plant's current state.

    It keeps one window of samples, so its memory does not grow. The arguments are those of
    `reconcile_history`, and once the window is full so are the results.
    """

    def __init__(
        self, plant: Flowsheet, method: Any = None, *, solver: str | None = None, **options: Any
    ) -> None:
        self._plant, self._solver = contents_of(plant), solver
        if not is_dynamic(self._plant):
            raise InputError("The plant has no der(...). Call reconcile for each period instead.")
        self._choice = chosen(self._plant, method, options)
        self._running: tuple[WindowMethod, Recorder] | None = None

    def update(
        self, time: float | datetime | timedelta | str, readings: Mapping[str, Any]
    ) -> Result:
        """Add the sample at `time`, a number, date or duration, and reconcile its window.

        `readings` maps each meter's tag to a value or to (value, sigma). A meter that is left
        out, None or NaN was not read. A sample that raises InputError is not kept.
        """
        from dr_pyomo.dynamic.run import prepare, samples_of

        contents = self._plant
        moment = _time(time, contents.time_unit)
        table = match_tags(contents, _table(list(contents.meters), moment, readings))
        if self._running is None:
            method = prepare(contents, table, self._choice, self._solver, awaited=True)
            recorder = Recorder(method.dynamics, method.options.window)
        else:
            method, recorder = self._running
        if new := [tag for tag in table.tags if tag not in method.dynamics.tags]:
            raise InputError(
                f"{new[0]} has no meter, and was not in the first sample. Add a meter."
            )
        recorder.add(next(samples_of(method, table)))
        self._running = method, recorder
        return result_of(method(recorder.window()), method.origin)


def _table(meters: list[str], time: Time, readings: Any) -> Readings:
    if not hasattr(readings, "items"):
        raise InputError(f"The readings are a {type(readings).__name__}. Map tags to values.")
    cells, problems = dict.fromkeys(meters, (math.nan, math.nan, math.nan)), []
    for tag, given in readings.items():
        value, sigma = given if isinstance(given, tuple) and len(given) == 2 else (given, None)
        try:
            parts = (math.nan, math.nan) if _blank(sigma) else values.amount(sigma)[:2]
            cells[str(tag)] = (math.nan if _blank(value) else values.number(value), *parts)
        except ValueError as error:
            problems.append(f"The reading of {tag} {error}")
    if problems:
        raise InputError(problems)
    numbers, sigmas, percents = np.array(list(cells.values())).reshape(-1, 1, 3).T
    return Readings(tuple(cells), (time,), numbers, sigmas, percents, "The sample")


def _blank(value: object) -> bool:
    return value is None or str(value) in ("nan", "<NA>")


def _time(time: Any, unit: str | None) -> Time:
    if isinstance(time, np.timedelta64):
        time = time.astype("timedelta64[us]").item()
    if isinstance(time, timedelta):
        return time.total_seconds() / seconds_in(unit, "durations")
    if isinstance(time, np.datetime64):
        time = time.astype("datetime64[us]").item()
    try:
        if isinstance(time, datetime | str):
            return datetime.fromisoformat(time if isinstance(time, str) else time.isoformat())
        return int(time) if isinstance(time, Integral) else values.number(time)
    except ValueError:
        raise InputError(f"The time is {time!r}. Give a number, or a date and time.") from None
