"""Many periods' results put together: their tables as arrays, and their readings as one problem."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from dr_pyomo.arrays import Bools, Floats
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import SAMPLE_KINDS, Prior, bias
from dr_pyomo.fitting.active_bounds import broken_bounds, with_active_bounds
from dr_pyomo.fitting.fitter import tangents
from dr_pyomo.fitting.method import Method
from dr_pyomo.fitting.prior import prior_for
from dr_pyomo.fitting.reconciliation import Reconciliation, values_of
from dr_pyomo.fitting.screening import screened
from dr_pyomo.problem.horizon import Horizon, stack_periods
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.samples import with_samples

_FAR = 5.0  # sds beyond a bound


def stacked(
    results: Sequence[Reconciliation], table: str, *columns: str
) -> tuple[list[str], Floats]:
    """Every name in a table, and its figures by (column, period, name); NaN where absent.

    The fullest period sets the order of the names, so a gap in the first does not upset it.
    """
    tables = {k: getattr(values_of(r), table) for k, r in enumerate(results) if r.solved}
    orders = dict.fromkeys(tuple(each.index) for each in tables.values())
    fullest_first = sorted(orders, key=len, reverse=True)
    names = list(dict.fromkeys(name for order in fullest_first for name in order))
    place = {name: k for k, name in enumerate(names)}
    places = {order: np.array([place[name] for name in order], int) for order in orders}
    figures = np.full((len(columns), len(results), len(names)), np.nan)
    for period, each in tables.items():
        at = places[tuple(each.index)]
        for layer, column in zip(figures, columns, strict=True):
            layer[period, at] = each.columns.get(column, np.nan)
    return names, figures


def horizon_of(
    method: Method,
    periods: Sequence[Period],
    results: Sequence[Reconciliation],
    follows: Bools,
    carried: Callable[[int, str], bool],
) -> tuple[Horizon, list[tuple[int, Finding]]]:
    """Periods stacked, each without the readings that are `carried` from another of them. Bad
    samples and spikes are left out too, and are given by period."""
    problem, prior = method.problem, history_prior(method)
    kept, points, aside = [], list[Floats | None](), []
    for at, result in enumerate(results):
        period, x, found = periods[at], None, list[Finding]()
        if result.solved:
            period, x, found = _as_solved(method, period, result)
        out = screened(method.fitter, period, prior)
        if out.spikes and result.solved:
            x = method.fitter.fit(out.rest(period)).x
            for tag in (tag for tag in out.spikes if not carried(at, tag)):
                variable = period.variable_of(tag)
                size = float(period.readings[period.index[tag]] - x[variable])
                unit = problem.unit_of(variable)
                found.append(Finding(bias(tag), size, unit=unit, probability=1.0))
        period = out.rest(period)
        borrowed = [tag for tag in period.tags if carried(at, tag)] if follows.any() else []
        kept.append(period.without(borrowed))
        points.append(x)
        aside += [(at, finding) for finding in found]
    linearised = partial(tangents, problem)
    return stack_periods(problem, kept, points, follows, prior.routes, linearised), aside


def _as_solved(
    method: Method, period: Period, result: Reconciliation
) -> tuple[Period, Floats, list[Finding]]:
    """The period without its bad samples, its solution, and those samples.

    A bound that alone shows the readings to be wrong becomes an exact value, so that it is a check.
    """
    problem, values, test = method.problem, values_of(result), result.global_test
    shown = values.point if problem.nonlinear else values.variables.columns["value"]
    assert shown is not None and test is not None
    x, own = problem.resting.copy(), shown[: problem.shown]
    np.copyto(x[: problem.shown], own, where=np.isfinite(own))
    samples = [finding for finding in values.findings if finding.fault.kind in SAMPLE_KINDS]
    period = with_samples(problem, period, [finding.fault for finding in samples])
    if not test.passed and (not test.dof or test.statistic <= test.limit):
        raw, balanced = method.fitter.linear(problem, period, x)
        edge = balanced.x.clip(problem.lower, problem.upper)
        broken = broken_bounds(problem, raw, balanced, _FAR)
        period = with_active_bounds(period, np.setdiff1d(broken, period.variables), edge)
    return period, x, samples


def history_prior(method: Method) -> Prior:
    """The method's own, or the usual one if it names no faults."""
    prior = method.prior
    if prior.names_biases or prior.leaks or prior.routes != ():
        return prior
    return prior_for(method.problem, false_alarm=prior.false_alarm, trust_sigmas=prior.trust_sigmas)
