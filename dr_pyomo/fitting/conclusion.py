"""From a method's solution to a Reconciliation: classes, sds, tests and findings."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.critical_values import ALPHA, chi2_limit
from dr_pyomo.diagnosis.alternatives import ambiguous, with_alternatives
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.diagnosis.period_evidence import PeriodEvidence
from dr_pyomo.diagnosis.ranking import Ranking, ranking_around
from dr_pyomo.errors import listing
from dr_pyomo.faults import Fault, Kind, Prior, biased_tags
from dr_pyomo.fitting.active_bounds import broken_bounds, evidence_for
from dr_pyomo.fitting.alternatives import checked_alternatives
from dr_pyomo.fitting.fitter import Fitter
from dr_pyomo.fitting.reconciliation import GlobalTest, Reconciliation, Table, Values
from dr_pyomo.fitting.remarks import remarks
from dr_pyomo.linear.elimination import CANCELLED
from dr_pyomo.linear.system import Balanced, System
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem
from dr_pyomo.status import Status

_FAR = 5  # sds, which chance does not reach even on a large plant
_ANYWHERE = np.zeros(0)  # the point at which to linearise a linear plant


class Spread(Protocol):
    """The uncertainty of the reconciled values. A System gives that of least squares."""

    @property
    def width(self) -> int: ...
    @property
    def null_vector(self) -> Floats: ...
    @property
    def sds(self) -> Floats: ...
    def influence(self, gradients: Floats) -> Floats: ...
    def variances(self, gradients: Floats) -> Floats: ...


class Solution(NamedTuple):
    """What a method finds in one period."""

    x: Floats  # the problem's variables, then the size of each of `faults` that is not a bias
    objective: float
    solver: str
    faults: tuple[Fault, ...] = ()
    status: Status = Status.OPTIMAL
    gap: float | None = None
    notes: tuple[str, ...] = ()
    ranking: Ranking[PeriodEvidence] | None = None  # if a search proposed the faults
    bounded: Period | None = None  # with the active bounds that reveal a fault, as exact values
    spread: Spread | None = None  # if the values do not scatter as least squares' would


def conclude(
    method: str,
    fitter: Fitter,
    period: Period,
    solution: Solution,
    prior: Prior,
    details: Mapping[str, Any],
) -> Reconciliation:
    """Classes and tests describe the raw readings; sds are those given the findings."""
    problem = fitter.problem
    x = solution.x[: len(problem.names)]
    raw, balanced = fitter.linear(problem, period, x)
    faulty, trusted = fitter.given(period, solution.faults)
    given: Spread = solution.spread or raw
    if solution.faults and solution.spread is None:
        given = fitter.linear(faulty, trusted, solution.x)[0]
    findings = _findings(faulty, period, solution, given)
    variables = _variables(problem, x, raw, given)
    if findings:
        ranking = _ranking(fitter, period, solution, prior)
        others = checked_alternatives(fitter, period, ranking, solution.faults, x)
        findings = with_alternatives(findings, ranking, others)
        marked = ambiguous(ranking, others, given.sds[: len(x)]) & (raw.null_vector == 0)
        variables.columns["ambiguous"][: problem.shown] |= marked[: problem.shown]
        if problem.derived_names:
            uses = problem.derived.jacobian(x).absolute().times(1.0 * marked)
            variables.columns["ambiguous"][problem.shown :] |= uses > 0
    test, test_notes = _global_test(problem, raw, balanced)
    notes = [*solution.notes, *_bound_notes(problem, x, raw, balanced), *test_notes]
    notes += _finding_notes(solution, trusted, raw.dof, len(balanced.conflicts))
    if balanced.conflicts.any():
        notes.append("Exact values do not balance, so the global test fails whatever its figure.")
    return Reconciliation(
        status=solution.status,
        method=method,
        solver=solution.solver,
        time=period.time,
        objective=float(solution.objective),
        gap=solution.gap,
        global_test=test,
        notes=(*notes, *remarks(problem, period, biased_tags(solution.faults))),
        details=details,
        values=Values(
            variables,
            _meters(problem, period, x, raw, balanced),
            _nodes(problem, x, raw, balanced),
            findings,
            x[: problem.shown] if problem.nonlinear else _ANYWHERE,
        ),
    )


def _ranking(
    fitter: Fitter, period: Period, solution: Solution, prior: Prior
) -> Ranking[PeriodEvidence]:
    """The sets of faults around the solution's own, however the method chose those."""
    if solution.bounded:
        evidence = fitter.evidence(solution.bounded, prior, solution.x)
    else:
        evidence = evidence_for(fitter, period, prior, solution.faults, solution.x)
    columns = evidence.columns(solution.faults)
    if solution.ranking and solution.ranking.evidence is evidence:
        return solution.ranking.led_by(columns)
    return ranking_around(evidence, columns)


def _global_test(problem: Problem, raw: System, balanced: Balanced) -> tuple[GlobalTest, list[str]]:
    """The test of the raw readings, and a note if only the bounds make it fail."""
    limit, notes = chi2_limit(raw.dof, ALPHA), []
    passed = not balanced.conflicts.any() and (not raw.dof or balanced.chi2 <= limit)
    if passed and len(broken := broken_bounds(problem, raw, balanced, _FAR)):
        passed, names = False, listing([problem.bound_label(k) for k in broken.tolist()])
        notes.append(f"The readings put {names} far beyond a bound, so the global test fails.")
    return GlobalTest(balanced.chi2, raw.dof, limit, passed), notes


def _finding_notes(solution: Solution, trusted: Period, dof: int, exact: int) -> Iterator[str]:
    """`dof` counts the checks on readings with a sigma, and `exact` those on exact values."""
    count = len(solution.faults)
    if count and len(moved := np.flatnonzero(np.abs(trusted.errors(solution.x)) > _FAR + 1)):
        yield (
            f"The findings leave a large adjustment of {listing([trusted.tags[k] for k in moved])} "
            "unexplained. Do not rely on the values there."
        )
    if count > dof + exact or count >= max(dof, 3):
        yield (
            "There are as many findings as checks, so nothing confirms them. First make sure of "
            "the flowsheet, its equations and the units."
        )


def _variables(problem: Problem, x: Floats, raw: System, given: Spread) -> Table:
    shown, names = slice(problem.shown), problem.names[: problem.shown]
    columns = {
        "value": np.where(raw.null_vector == 0, x, np.nan)[shown] + 0.0,
        "sd": given.sds[shown],
        "class": raw.classes[shown],
        "ambiguous": (raw.null_vector[shown] == 0) & (given.null_vector[shown] != 0),
    }
    if problem.derived_names:
        more = _derived(problem, x, raw, given)
        names = names + problem.derived_names
        columns = {key: np.append(column, more[key]) for key, column in columns.items()}
    return Table(names, columns)


def _derived(problem: Problem, x: Floats, raw: System, given: Spread) -> dict[str, Any]:
    """The definitions, with their sds by first-order propagation."""
    slopes = problem.derived.jacobian(x).finite()
    lost, unsure = (
        np.abs(slopes.times(null)) > CANCELLED * slopes.absolute().times(np.abs(null))
        for null in (raw.null_vector, given.null_vector)
    )
    gradients = slopes._replace(shape=(slopes.shape[0], given.width)).transposed()
    batches = np.array_split(np.arange(len(lost)), 1 + len(lost) * given.width // 2_000_000)
    variances = [given.variances(gradients.take_columns(batch).dense()) for batch in batches]
    values = problem.derived.values(x)
    return {
        "value": np.where(lost, np.nan, values),
        "sd": np.where(unsure | np.isnan(values), np.nan, np.sqrt(np.concatenate(variances))),
        "class": np.where(lost, "unobservable", "observable").astype(object),
        "ambiguous": unsure & ~lost,
    }


def _meters(problem: Problem, period: Period, x: Floats, raw: System, balanced: Balanced) -> Table:
    spread = np.sqrt(np.where(raw.information > 0, raw.information, np.nan))
    columns = {
        "reading": period.readings,
        "sigma": period.sigmas,
        "adjustment": x[period.variables] - period.readings,
        "test": np.abs(balanced.scores) / spread,
        "measures": problem.name_array[period.variables],
    }
    return Table(period.tags, columns)


def _nodes(problem: Problem, x: Floats, raw: System, balanced: Balanced) -> Table:
    nodes = slice(len(problem.nodes))
    imbalance, sds = balanced.imbalance[nodes], raw.imbalance_sds[nodes]
    after = problem.linear.times(x)[nodes]
    rounding = 1e-9 * problem.linear.absolute().times(np.abs(x))[nodes]
    columns = {
        "before": np.where(np.isnan(sds), np.nan, imbalance * raw.row_scale[nodes]),
        "after": np.where(np.abs(after) > rounding, after, 0.0),
        "test": np.abs(imbalance) / np.where(sds > 0, sds, np.nan),
    }
    if balanced.conflicts.any():  # exact values alone that do not balance fail beyond any limit
        scale = problem.linear.absolute().times(np.abs(balanced.x))[nodes]
        columns["test"][(sds == 0) & (np.abs(columns["before"]) > 1e-9 * scale)] = np.inf
    return Table(problem.nodes, columns)


def _findings(
    faulty: Problem, period: Period, solution: Solution, given: Spread
) -> tuple[Finding, ...]:
    findings = []
    for fault in solution.faults:
        if fault.kind is Kind.BIAS:
            meter = period.index[fault.where[0]]
            variable = period.variables[meter]
            size = period.readings[meter] - solution.x[variable]
            sd = _bias_sd(period, meter, solution, given)
        else:
            variable = faulty.index[str(fault)]
            size, sd = solution.x[variable], given.sds[variable]
        unit = faulty.unit_of(period.variable_of(fault.meters[0]) if fault.meters else variable)
        known = float(sd) if np.isfinite(sd) else None
        findings.append(Finding(fault, float(size), known, unit))
    return tuple(findings)


def _bias_sd(period: Period, meter: int, solution: Solution, given: Spread) -> float:
    """The sd of reading − reconciled, where the reading has had no say in the reconciled."""
    variable, sigma = period.variables[meter], period.sigmas[meter]
    variance = sigma**2 + given.sds[variable] ** 2
    if (correlation := period.correlation()) is not None:
        biased = [period.index[tag] for tag in biased_tags(solution.faults)]
        shared = np.delete(correlation.take_rows(np.array([meter])).dense()[0], biased)
        unit = np.zeros((given.width, 1))
        unit[variable] = 1
        variance -= 2 * sigma * shared @ given.influence(unit)[:, 0]
    return float(np.sqrt(variance))


def _bound_notes(problem: Problem, x: Floats, raw: System, balanced: Balanced) -> list[str]:
    """Name the variables that a bound holds back from where the readings would put them."""
    beyond = (balanced.x < problem.lower) | (balanced.x > problem.upper)
    if not beyond.any():
        return []
    near = 1e-4 * raw.scale
    held = (np.minimum(x - problem.lower, problem.upper - x) < near) & (raw.null_vector == 0)
    pressed = np.flatnonzero(beyond & held & (np.abs(x - balanced.x) > near))
    names = [problem.bound_label(k) for k in pressed.tolist()]
    if not names:
        return []
    return [f"Held at a bound: {listing(names)}. The sds and tests take no account of bounds."]
