"""What one more meter would do for a figure."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dr_pyomo import methods
from dr_pyomo.arrays import Floats
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.errors import InputError
from dr_pyomo.fitting.reconciliation import Reconciliation
from dr_pyomo.plant import values
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.readings import Readings
from dr_pyomo.plant.variables import ENTHALPY, FRACTION, HEAT, MATERIAL, PRESSURE
from dr_pyomo.problem.stocks import with_period
from dr_pyomo.problem.units import variable_units
from dr_pyomo.study.placement.choice import absolute_sigmas
from dr_pyomo.study.placement.requirements import hidden_changes
from dr_pyomo.study.propagation import Propagation, Restated, require_known, unobservable

_CLOSE = 1e-6
_IN_PROPORTION = (MATERIAL, FRACTION, PRESSURE, HEAT)


class Target(NamedTuple):
    """`base` is its sd with every present meter, and `additions` hold (variable, sigma, sd)."""

    name: str
    unit: str | None
    value: float
    sd: float
    shares: dict[str, float]
    base: float
    additions: list[tuple[str, float, float]]


class Advice(NamedTuple):
    result: Reconciliation
    findings: tuple[Finding, ...]
    periods: int
    targets: list[Target]
    imitated: bool  # whether the new meters are like the present ones


def advise(
    plant: Contents, readings: Readings, names: Sequence[str], candidates: Sequence[str]
) -> Advice:
    """For the latest period with the most readings. Each candidate is written NAME=SIGMA."""
    method, periods = methods.prepare(with_period(plant, readings), readings, None, None, {})
    problem = method.problem
    known = dict.fromkeys([*problem.names[: problem.shown], *problem.derived_names])
    amounts = dict(map(_candidate, candidates))
    require_known(names, known, "--target")
    require_known(list(amounts), known, "--candidate")
    result = method(max(reversed(list(periods)), key=lambda period: len(period.tags)))
    errors = Propagation(result, method.origin)
    restated, units = errors.restated, variable_units(plant)
    sigmas = absolute_sigmas(restated, amounts) if amounts else like_the_present(restated)
    table, targets = restated.values.variables, []
    for name, shares in zip(names, errors.shares(names).T.tolist(), strict=True):
        value, sd = (table.columns[key][table.index.index(name)] for key in ("value", "sd"))
        base, sds = sds_with_each(restated, name, sigmas)
        additions = list(zip(sigmas, sigmas.values(), sds.tolist(), strict=True))
        by_meter = dict(zip(errors.period.tags, shares, strict=True))
        unit = units.get(name, (None, None))[1]
        targets.append(
            Target(name, None if unit == "1" else unit, value, sd, by_meter, base, additions)
        )
    return Advice(result, restated.values.findings, len(readings), targets, not amounts)


def _candidate(text: str) -> tuple[str, values.Amount]:
    name, _, sigma = text.rpartition("=")
    with suppress(ValueError):
        if name and any(amount := values.amount(sigma.strip())):
            return name.strip(), amount
    raise InputError(f'--candidate "{text}" is not NAME=SIGMA. Write it like feed=0.5 or feed=1%.')


def like_the_present(restated: Restated) -> dict[str, float]:
    """By variable, the sigma of a meter like its best one, or else like the others of its kind.

    Flows, fractions, pressures and heats that have a value get the median percentage of their kind.
    A variable of a kind that nothing measures is left out, as no such meter may exist.
    """
    problem, period, meters = restated.problem, restated.period, restated.problem.plant.meters
    sizes = np.abs(restated.values.variables.columns["value"])
    own: dict[int, float] = {}
    alike = defaultdict(list)
    for k in period.adjustable.tolist():
        variable, reading, sigma = int(period.variables[k]), period.readings[k], period.sigmas[k]
        if period.tags[k] not in meters or meters[period.tags[k]].nominal != reading:
            own[variable] = min(own.get(variable, np.inf), sigma)
            alike[problem.kinds[variable]].append((sigma, sigma / max(abs(reading), sigma)))
    usual = {kind: np.median(pairs, axis=0) for kind, pairs in alike.items()}
    for variable, kind in enumerate(problem.kinds[: problem.shown]):
        if variable not in own and kind in usual and kind not in (None, ENTHALPY):
            sigma, share = usual[kind]
            relative = kind.startswith(_IN_PROPORTION) and sizes[variable] > _CLOSE * sigma
            own[variable] = share * sizes[variable] if relative else sigma
    return {problem.names[variable]: float(own[variable]) for variable in sorted(own)}


def sds_with_each(
    restated: Restated, target: str, sigmas: dict[str, float]
) -> tuple[float, Floats]:
    """The target's sd under least squares with every present meter, and with each new one alone.
    Infinity means that it is unobservable."""
    system, period = restated.given()
    figure = restated.gradients([target], system.width)
    rows = restated.gradients(list(sigmas), system.width)
    noise, lost = np.square(list(sigmas.values())), unobservable(rows, system.null_vector)
    influence = system.influence(figure.transposed().dense())[:, 0]
    variance = float(influence @ system.correlate(influence))
    if unobservable(figure, system.null_vector)[0]:
        # One meter is enough only if every hidden change moves it in proportion to the target.
        changes = hidden_changes(system, restated.problem.kinds, 1)
        ours, theirs = (figure.csr() @ changes)[0], rows.csr() @ changes
        ratios = np.divide(theirs @ ours, (theirs**2).sum(axis=1), np.zeros(len(lost)), where=lost)
        left = np.linalg.norm(ours - ratios[:, None] * theirs, axis=1)
        enough = np.flatnonzero(left < _CLOSE * np.linalg.norm(ours))
        rest = figure.dense() - ratios[enough, None] * rows.take_rows(enough).dense()
        sds = np.full(len(lost), np.inf)
        sds[enough] = np.sqrt(system.variances(rest.T) + ratios[enough] ** 2 * noise[enough])
        return np.inf, sds
    errors = system.correlate(influence) * period.sigmas
    shared = rows.times(system.solve(errors, np.zeros(system.height), np.zeros(system.width)).x)
    own = rows.times(system.sds) ** 2
    defined = np.flatnonzero([name not in restated.problem.index for name in sigmas])
    own[defined] = system.variances(rows.take_rows(defined).transposed().dense())
    gains = np.where(lost, 0.0, shared**2 / (own + noise))
    return float(np.sqrt(variance)), np.sqrt(np.maximum(variance - gains, 0))
