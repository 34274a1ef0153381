"""The true values of a study, which always balance, and the meters that read them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dr_pyomo import methods
from dr_pyomo.arrays import Floats
from dr_pyomo.errors import InputError, NotSolvedError, listing, suggest
from dr_pyomo.faults import Fault, Kind
from dr_pyomo.files.frames import as_readings
from dr_pyomo.fitting.fitter import Fitter
from dr_pyomo.fitting.reconciliation import values_of
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.readings import Readings
from dr_pyomo.plant.variables import measurable, readable
from dr_pyomo.problem.period import Period, periods_of
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.scaling import variable_scales
from dr_pyomo.problem.units import converted
from dr_pyomo.solvers.session import Limits

_ROUNDING = 0.1  # how many sigmas a given true value may move so that the balances close
_GIVE = 0.02  # of an unmeasured value: what stands for its sigma


class Truth(NamedTuple):
    """`readings` is one period without error, with each sigma as an absolute figure.

    `lost` holds the flows that the plant no longer shows: the values balance only with them.
    """

    plant: Contents
    readings: Readings
    values: dict[str, float]
    lost: dict[Fault, float]

    def compiled(self) -> tuple[Problem, Period]:
        problem, readings = methods.compiled(self.plant, self.readings)
        return problem, next(periods_of(problem, readings))


class Balancer:
    """Moves true values as little as it can, in sigmas, to balance with leaks and movements."""

    def __init__(self, problem: Problem, period: Period, values: Mapping[str, float]) -> None:
        names = tuple(name for name in problem.names if name in values)
        variables = np.array([problem.index[name] for name in names], np.intp)
        self.x = x = problem.resting.copy()
        x[variables] = [values[name] for name in names]
        slopes = problem.jacobian(x)
        scales = variable_scales(slopes.where(np.isfinite(slopes.values)), period)
        self.sigmas = replace(period, readings=period.sigmas).place(
            np.maximum(_GIVE * np.abs(x), scales)
        )
        self._anchors = Period(None, names, variables, x[variables], self.sigmas[variables])
        self._fitter = Fitter(problem, None, Limits())

    def __call__(self, flows: Mapping[Fault, float]) -> Floats:
        anchors, count = self._anchors, len(self.x)
        period = Period(
            None,
            (*anchors.tags, *map(str, flows)),
            np.append(anchors.variables, count + np.arange(len(flows))),
            np.append(anchors.readings, list(flows.values())),
            np.append(anchors.sigmas, np.zeros(len(flows))),
        )
        return self._fitter.fit(period, tuple(flows)).x[:count]


def known_truth(plant: Contents, truth: Any, readings: Any) -> Truth:
    """The given values, or else the first period of `readings` reconciled by least squares."""
    known = readable(plant)
    given = None if truth is None else as_readings(truth, known=known)
    if given is not None and given.units:  # true values are of variables, whatever meters read in
        bare = {tag: meter._replace(unit=None, sigma=None) for tag, meter in plant.meters.items()}
        given = converted(replace(plant, meters=bare), given)
    if readings is not None:
        meters = methods.compiled(plant, as_readings(readings, plant)[:1])[1]
    elif given is not None:
        meters = _meters_of(plant, given, known)
    else:
        raise InputError("A study needs true values, or readings to reconcile. Give either.")
    meters = _with_every_meter(plant, meters)
    values = _reconciled(plant, meters) if given is None else _stated(plant, given)
    problem = methods.compiled(plant, meters)[0]
    exact = _without_error(plant, meters, values)
    period = next(periods_of(problem, exact))
    if not len(period.adjustable):
        raise InputError("No meter of this plant can err, so there is nothing to study. Add one.")
    values = _closed(problem, period, values, "the readings" if given is None else given.source)
    sigmas = dict(zip(period.tags, period.sigmas, strict=True))
    fixed = np.array([[sigmas.get(tag, np.nan) for tag in exact.tags]])
    exact = replace(_without_error(plant, meters, values), sigmas=fixed, percents=None)
    return Truth(plant, exact, values, {})


def without_streams(truth: Truth, names: tuple[str, ...]) -> Truth:
    """The plant as somebody would draw it who did not know of these streams or their meters."""
    if not names:
        return truth
    problems, lost = [], dict(truth.lost)
    for name in names:
        source, target = truth.plant.streams[name][:2]
        if source is None or not truth.values[name] > 0:
            why = "comes from outside" if source is None else "carries nothing"
            problems.append(f'The movement "{name}" {why}. Choose a flow that leaves a node.')
        else:
            fault = (
                Fault(Kind.MOVEMENT, (source, target)) if target else Fault(Kind.LEAK, (source,))
            )
            lost[fault] = lost.get(fault, 0.0) + truth.values[name]
    if problems:
        raise InputError(problems)
    plant, table = truth.plant.copy(), truth.readings
    keep = [k for k, tag in enumerate(table.tags) if _measured(plant, tag) not in names]
    tags = tuple(table.tags[k] for k in keep)
    plant.streams = {name: s for name, s in plant.streams.items() if name not in names}
    plant.meters = {tag: m for tag, m in plant.meters.items() if m.measures not in names}
    plant.correlations = [row for row in plant.correlations if {*row[:2]} <= {*tags}]
    sigmas = np.asarray(table.sigmas)[:, keep]
    table = replace(table, tags=tags, values=table.values[:, keep], sigmas=sigmas)
    try:
        methods.compiled(plant, table)
    except InputError as error:
        opening = f"The plant cannot do without {listing(names)}. Lose another stream, since:"
        raise InputError([opening, *error.problems]) from None
    return Truth(plant, table, truth.values, lost)


def _measured(plant: Contents, tag: str) -> str:
    return plant.meters[tag].measures if tag in plant.meters else tag


def _meters_of(plant: Contents, given: Readings, known: Mapping[str, None]) -> Readings:
    """The plant's meters, and each true value that brings a sigma of its own."""
    sigmas, percents = (
        dict(zip(given.tags, part[0], strict=True)) if part is not None else {}
        for part in (given.sigmas, given.percents)
    )
    own = [tag for part in (sigmas, percents) for tag in part if not np.isnan(part[tag])]
    tags = tuple(dict.fromkeys([*plant.meters, *(tag for tag in own if tag in known)]))
    rows = [np.array([[part.get(tag, np.nan) for tag in tags]]) for part in (sigmas, percents)]
    return Readings(
        tags, (None,), np.ones((1, len(tags))), rows[0], rows[1], given.source, converted=True
    )


def _with_every_meter(plant: Contents, table: Readings) -> Readings:
    """An empty column for each meter that is not read, so that nothing warns of it again."""
    read = set(table.tags)
    absent = tuple(tag for tag in plant.meters if tag not in read)
    empty = np.full((1, len(absent)), np.nan)
    values, sigmas, percents = (
        np.hstack([np.full(table.values.shape, np.nan) if part is None else part, empty])
        for part in (table.values, table.sigmas, table.percents)
    )
    return replace(
        table,
        tags=table.tags + absent,
        times=(None,),
        values=values,
        sigmas=sigmas,
        percents=percents,
    )


def _reconciled(plant: Contents, readings: Readings) -> dict[str, float]:
    wls, periods = methods.prepare(plant, readings, "wls", None, {})
    table = values_of(wls(next(periods))).variables
    pairs = zip(table.index, table.columns["value"].tolist(), strict=True)
    return {name: value for name, value in pairs if not np.isnan(value)}


def _stated(plant: Contents, given: Readings) -> dict[str, float]:
    if len(given) != 1:
        raise InputError(f"{given.source} holds {len(given)} periods of true values. Give one.")
    names = measurable(plant)
    if unknown := [tag for tag in given.tags if tag not in names and tag not in plant.meters]:
        raise InputError(
            f'{given.source}: the true value "{tag}" is not of a variable in the plant. '
            + suggest(tag, names, "Remove it.")
            for tag in unknown[:50]
        )
    pairs = zip(given.tags, given.values[0].tolist(), strict=True)
    return {t if t in names else _measured(plant, t): v for t, v in pairs if not np.isnan(v)}


def _without_error(plant: Contents, meters: Readings, values: Mapping[str, float]) -> Readings:
    names = [_measured(plant, tag) for tag in meters.tags]
    read = ~np.isnan(meters.values[0])
    if lacking := [n for n, wanted in zip(names, read, strict=True) if wanted and n not in values]:
        raise InputError(
            f"There is no true value for {listing(lacking)}. Give one for all that is measured."
        )
    return replace(meters, values=np.where(read, [[values.get(n, np.nan) for n in names]], np.nan))


def _closed(
    problem: Problem, period: Period, values: Mapping[str, float], source: str
) -> dict[str, float]:
    """The values without their rounding, and with those that were left out."""
    balancer, opening = Balancer(problem, period, values), f"The true values ({source}) do not"
    try:
        x = balancer({})
    except NotSolvedError as error:
        raise InputError(f"{opening} balance. Correct them. {error}") from None
    far = np.abs(x - balancer.x) > _ROUNDING * balancer.sigmas + 1e-9 * np.abs(x)
    if moved := [problem.names[k] for k in np.flatnonzero(far) if problem.names[k] in values]:
        raise InputError(
            f"{opening} balance within their bounds: {listing(moved)} would have to change. "
            "Correct them, or give them as readings to be reconciled."
        )
    return dict(zip(problem.names[: problem.shown], x.tolist(), strict=False))
