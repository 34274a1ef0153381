"""The values and the sizes of faults in a fit, with their sds given those faults."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import SAMPLE_KINDS, Fault, Kind, biased_tags
from dr_pyomo.fitting.reconciliation import Table
from dr_pyomo.linear.elimination import CANCELLED
from dr_pyomo.linear.system import System
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.samples import samples_of, with_samples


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


def table_values(problem: Problem, x: Floats) -> Floats:
    """The user's variables, and then the definitions."""
    if not problem.derived_names:
        return x[: problem.shown]
    return np.append(x[: problem.shown], problem.derived.values(x[: len(problem.names)]))


def variables_table(problem: Problem, x: Floats, raw: System, given: Spread) -> Table:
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


def findings_of(
    faulty: Problem, raw: Period, faults: Sequence[Fault], x: Floats, given: Spread | None = None
) -> tuple[Finding, ...]:
    """`faulty` is the problem with the faults' sizes. Without `given` there are no sds."""
    period, findings = with_samples(faulty, raw, faults), []
    for fault in faults:
        if fault.kind in SAMPLE_KINDS:
            findings.append(Finding(fault, _mean_error(faulty, raw, fault, x, given), unit="%"))
            continue
        if fault.kind is Kind.BIAS:
            meter = period.index[fault.where[0]]
            variable = period.variables[meter]
            sd = _bias_sd(period, meter, faults, given) if given else np.nan
        else:
            variable = faulty.index[str(fault)]
            sd = given.sds[variable] if given else np.nan
        unit = faulty.unit_of(period.variable_of(fault.meters[0]) if fault.meters else variable)
        known = float(sd) if np.isfinite(sd) else None
        findings.append(Finding(fault, fault_size(faulty, period, fault, x), known, unit))
    return tuple(findings)


def fault_size(faulty: Problem, period: Period, fault: Fault, x: Floats) -> float:
    if fault.kind is not Kind.BIAS:
        return float(x[faulty.index[str(fault)]])
    meter = period.index[fault.where[0]]
    return float(period.readings[meter] - x[period.variables[meter]])


def _mean_error(
    problem: Problem, period: Period, fault: Fault, x: Floats, given: Spread | None
) -> float:
    """The mean error of a sample's assays, in percent of their reconciled values."""
    meters = list(samples_of(problem, period)[fault.where[0]])
    readings, true = period.readings[meters], x[period.variables[meters]]
    if not readings.any():
        return -100.0
    known = true > 1e-6 * np.abs(readings)
    if given and (observed := known & np.isfinite(given.sds[period.variables[meters]])).any():
        known = observed
    return float(100 * np.mean(readings[known] / true[known] - 1)) if known.any() else 100.0


def _bias_sd(period: Period, meter: int, faults: Sequence[Fault], given: Spread) -> float:
    """The sd of reading − reconciled, where the reading has had no say in the reconciled."""
    variable, sigma = period.variables[meter], period.sigmas[meter]
    variance = sigma**2 + given.sds[variable] ** 2
    if (correlation := period.correlation()) is not None:
        biased = [period.index[tag] for tag in biased_tags(faults)]
        shared = np.delete(correlation.take_rows(np.array([meter])).dense()[0], biased)
        unit = np.zeros((given.width, 1))
        unit[variable] = 1
        variance -= 2 * sigma * shared @ given.influence(unit)[:, 0]
    return float(np.sqrt(variance))
