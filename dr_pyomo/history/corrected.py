"""Solving a history again with its lasting faults taken out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import Fault, Kind, sized_faults
from dr_pyomo.fitting.method import Method
from dr_pyomo.fitting.reconciliation import Reconciliation, Table, values_of
from dr_pyomo.history.batch import Batch, Workers
from dr_pyomo.history.gauges import with_doubts
from dr_pyomo.history.persistent import Persistent
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.stocks import AFTER, BEFORE, carried_tags

_NOTE = "Lasting faults are taken out, and the tests are of what is left."


class Corrected(Batch):
    """A lasting bias comes off the readings. A lasting leak or movement is an exact flow."""

    def __init__(self, raw: Batch, lasting: Sequence[Persistent]) -> None:
        self._raw, self._lasting = raw, lasting
        self._flows = sized_faults(dict.fromkeys(f.finding.fault.in_one_period for f in lasting))
        method = _with_flows(lambda: raw.method, self._flows)
        super().__init__(raw.plant, raw.readings, raw.request, method)

    def maker(self) -> Callable[[], Method]:
        return partial(_with_flows, self._raw.maker(), self._flows)

    def periods(self) -> Iterator[Period]:
        return (self.amended(at, period) for at, period in enumerate(self._raw.periods()))

    def results(self, workers: Workers = None) -> Iterator[Reconciliation]:
        both = zip(super().results(workers), self._raw.periods(), strict=True)
        return (self._restored(at, period, result) for at, (result, period) in enumerate(both))

    def amended(self, at: int, period: Period) -> Period:
        """The period at a position, corrected."""
        readings, sigmas = period.readings.copy(), period.sigmas.copy()
        flows = np.zeros(len(self._flows))
        for each in self._lasting:
            fault = each.finding.fault.in_one_period
            if fault in self._flows:
                flows[self._flows.index(fault)] += _size(each, at, period)
                continue
            (gauge,) = fault.meters
            for tag, shift in ((gauge, 0), (gauge + BEFORE, -1), (gauge + AFTER, 1)):
                if size := _size(each, at + shift, period, tag):
                    meter = period.index[tag]
                    readings[meter] -= size
                    sigmas[meter] = np.hypot(sigmas[meter], each.finding.sd or 0.0)
        first, names = len(self._raw.method.problem.names), self.method.problem.names
        return replace(
            period,
            tags=(*period.tags, *names[first:]),
            variables=np.append(period.variables, np.arange(first, len(names))),
            readings=np.append(readings, flows),
            sigmas=np.append(sigmas, np.zeros(len(flows))),
        )

    def _restored(self, at: int, period: Period, result: Reconciliation) -> Reconciliation:
        """With the readings as they were made, and the lasting faults among the findings."""
        if not result.solved:
            return result
        values, problem = values_of(result), self._raw.method.problem
        meters = {key: column[: len(period.tags)] for key, column in values.meters.columns.items()}
        meters["adjustment"] = meters["adjustment"] + meters["reading"] - period.readings
        meters["reading"], meters["sigma"] = period.readings, period.sigmas
        sizes = [(each.finding, _size(each, at, period)) for each in self._lasting]
        lasting = [_resized(finding, size) for finding, size in sizes if size]
        nodes = {key: column.copy() for key, column in values.nodes.columns.items()}
        for finding in lasting:
            for node, sign in finding.fault.outflows.items():
                nodes["after"][problem.node_rows[node]] += sign * finding.size
        found = {f.fault: f for f in lasting}
        for own in values.findings:
            more = found[own.fault].size if own.fault in found else 0.0
            found[own.fault] = own._replace(size=own.size + more)
        # An alternative matters even where the meter that is blamed was not read.
        active = [_resized(f.finding, f.sizes[at]) for f in self._lasting if f.sizes[at]]
        doubtful = self._doubtful(period, active, values.variables)
        values = values._replace(
            variables=with_doubts(problem, values.variables, doubtful),
            meters=Table(period.tags, meters),
            nodes=Table(values.nodes.index, nodes),
            findings=tuple(found.values()),
        )
        return result._replace(values=values, notes=(*result.notes, *[_NOTE] * bool(lasting)))

    def _doubtful(self, period: Period, lasting: list[Finding], variables: Table) -> list[int]:
        """The variables that an alternative to a lasting fault would move by twice their sd."""
        pairs = [(finding, other) for finding in lasting for other in finding.alternatives]
        if not pairs:
            return []
        problem = self._raw.method.problem
        value, sd = (variables.columns[key][: problem.shown] for key in ("value", "sd"))
        x = problem.resting.copy()
        x[: problem.shown] = np.where(np.isfinite(value), value, x[: problem.shown])
        system = self._raw.method.fitter.linear(problem, period, x)[0]
        marked = np.zeros(problem.shown, bool)
        for pair in pairs:
            own, other = (_effect(problem, period, finding, x) for finding in pair)
            moved = system.solve(own[0] - other[0], own[1] - other[1], 0 * x).x[: problem.shown]
            marked |= np.abs(moved) > 2 * sd + 1e-4 * system.scale[: problem.shown]
        return [int(variable) for variable in np.flatnonzero(marked)]


def _with_flows(make: Callable[[], Method], flows: tuple[Fault, ...]) -> Method:
    method = make()
    if not flows:
        return method
    problem = method.problem.with_faults(flows)
    names = [*method.problem.names, *(f"lasting {flow}" for flow in flows)]
    return type(method)(method.name, replace(problem, names=names), method.solver, method.options)


def _size(fault: Persistent, at: int, period: Period, tag: str | None = None) -> float:
    """In one period. A meter or a plant that reads nothing is shut, and has no fault."""
    size = fault.sizes[at] if 0 <= at < len(fault.sizes) else 0.0
    if fault.finding.fault.kind is not Kind.BIAS:
        return max(float(size), 0.0) if period.readings[period.adjustable].any() else 0.0
    meter = period.index.get(tag or fault.finding.fault.where[0])
    if meter is None or not (size and period.readings[meter] and period.sigmas[meter]):
        return 0.0
    if fault.percent is not None:
        return float(period.readings[meter] * fault.percent / (100 + fault.percent))
    return float(size)


def _resized(finding: Finding, size: float) -> Finding:
    """A lasting fault as the finding of one period, in which it has that size."""
    others = [
        other._replace(size=other.size * size / finding.size) for other in finding.alternatives
    ]
    return finding._replace(
        fault=finding.fault.in_one_period, size=size, alternatives=tuple(others)
    )


def _effect(problem: Problem, period: Period, finding: Finding, x: Floats) -> tuple[Floats, Floats]:
    """What a fault adds to the readings, and to the rows."""
    readings, rows = np.zeros(len(period.tags)), np.zeros(len(problem.rhs))
    if finding.fault.kind is Kind.BIAS:
        tags = (finding.fault.where[0], *carried_tags(finding.fault.where[0]))
        readings[[period.index[tag] for tag in tags if tag in period.index]] = finding.size
    else:
        rows = problem.fault_columns([finding.fault], x).times(np.array([finding.size]))
    return readings, rows
