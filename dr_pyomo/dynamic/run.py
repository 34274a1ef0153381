"""Moving a window along a history."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dr_pyomo.dynamic.method import WindowMethod
from dr_pyomo.errors import InputError, listing, warn
from dr_pyomo.fitting.options import Choice
from dr_pyomo.fitting.reconciliation import Reconciliation
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.readings import Readings
from dr_pyomo.plant.records import Meter
from dr_pyomo.problem.compiler import compile_plant
from dr_pyomo.problem.dynamics import compile_dynamics
from dr_pyomo.problem.period import Period, periods_of
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.rates import too_short
from dr_pyomo.problem.tags import match_tags
from dr_pyomo.problem.units import with_converted_meters
from dr_pyomo.problem.window import Recorder, in_time_order, require_one_role


def run_windows(
    plant: Contents, readings: Readings, choice: Choice, solver: str | None
) -> tuple[WindowMethod, Iterator[Reconciliation]]:
    """The method, and its result at each position of the window. Bad input is refused before the
    first is solved."""
    if len(readings) < 2:
        raise too_short(readings)
    readings = in_time_order(match_tags(plant, readings), plant.time_unit)
    prepared = prepare(plant, readings, choice, solver)
    readings = _from_first_inputs(prepared, readings)
    length = prepared.options.window
    if len(readings) < length:
        warn(
            f"{readings.source} has {len(readings)} samples, fewer than the window of {length}, "
            "so they are taken as one shorter window."
        )
    return prepared, _windows(prepared, samples_of(prepared, readings), min(length, len(readings)))


def validate(plant: Contents, readings: Readings | None, choice: Choice) -> None:
    """Raise InputError for all that `run_windows` would refuse, and solve nothing."""
    if readings is not None:
        run_windows(plant, readings, choice, None)
        return
    tags = tuple(plant.meters)
    sigmas = [1.0 if meter.sigma is None else np.nan for meter in plant.meters.values()]
    made_up = Readings(tags, (0,), np.ones((1, len(tags))), np.array([sigmas]))
    prepare(plant, made_up, choice, None)


def prepare(
    plant: Contents,
    readings: Readings,
    choice: Choice,
    solver: str | None,
    awaited: bool = False,
) -> WindowMethod:
    """The method, for readings whose tags have been matched.

    A meter with no reading is left out, unless more readings are `awaited`.
    """
    name, kind, settings = choice
    read = frozenset(readings.tags).difference(plant.meters)
    problem = compile_plant(with_converted_meters(plant), read)
    periods = _periods(problem, readings, kind.NEEDS_SIGMAS)
    column = {tag: k for k, tag in enumerate(readings.tags)}
    sigmas = np.full(readings.values.shape, np.nan)
    for row, period in zip(sigmas, periods, strict=True):
        row[[column[tag] for tag in period.tags]] = period.sigmas
    require_one_role(readings.tags, sigmas)

    unread = np.isnan(sigmas).all(axis=0)
    meters = [plant.meters.get(tag) or Meter(tag) for tag in readings.tags]
    stated = np.array([meter.sigma is not None and not any(meter.sigma[:2]) for meter in meters])
    exact = np.where(unread, stated, (sigmas == 0).any(axis=0))
    used = np.flatnonzero(~unread | awaited)
    if exact[used].all():
        raise InputError(f"{readings.source} has nothing to adjust. Give readings with a sigma.")
    first = readings.values[np.isnan(readings.values).argmin(axis=0), np.arange(len(meters))]
    measured = np.array([problem.index[meter.measures] for meter in meters], np.intp)
    tags = [readings.tags[k] for k in used]
    dynamics = compile_dynamics(problem, tags, measured[used], exact[used], first[used])
    _warn_of_unused(plant)
    return kind(name, dynamics, solver, settings)


def samples_of(method: WindowMethod, readings: Readings) -> Iterator[Period]:
    """Each row of the readings, bound to the plant's variables."""
    return _periods(method.dynamics.problem, readings, method.NEEDS_SIGMAS)


def _periods(problem: Problem, readings: Readings, needs_sigmas: bool) -> Iterator[Period]:
    if not needs_sigmas:  # any sigma but 0 will do, to tell the meter from an input
        meters = problem.plant.meters
        lacking = np.array([tag not in meters or not meters[tag].sigma for tag in readings.tags])
        blank = np.full(readings.values.shape, np.nan)
        own = blank if readings.sigmas is None else readings.sigmas
        readings = replace(readings, sigmas=np.where(lacking & np.isnan(own), 1.0, own))
    return periods_of(problem, readings)


def _from_first_inputs(method: WindowMethod, readings: Readings) -> Readings:
    """Nothing can be integrated until every input has been read."""
    dynamics = method.dynamics
    inputs = [tag for tag, exact in zip(dynamics.tags, dynamics.exact, strict=True) if exact]
    firsts = {
        tag: int(np.isnan(readings.values[:, readings.tags.index(tag)]).argmin()) for tag in inputs
    }
    if late := [tag for tag in inputs if firsts[tag]]:
        start = max(firsts.values())
        warn(
            f"{readings.source}: the samples before {readings.times[start]} are left out, as "
            f"{listing(late)} had not been read by then."
        )
        return readings[start:]
    return readings


def _windows(
    method: WindowMethod, samples: Iterator[Period], length: int
) -> Iterator[Reconciliation]:
    recorder = Recorder(method.dynamics, length)
    for sample in samples:
        recorder.add(sample)
        if len(recorder) == length:
            yield method(recorder.window())


def _warn_of_unused(plant: Contents) -> None:
    """Say which parts of the plant only the steady methods use."""
    if limited := [tag for tag, meter in plant.meters.items() if meter.limit is not None]:
        warn(f"The dynamic methods take no account of the limit on {listing(limited)}.")
    if plant.correlations:
        warn("The dynamic methods take no account of correlations between meters.")
