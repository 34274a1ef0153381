"""A joint fit as a result for each period."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from dr_pyomo.arrays import Floats, ratio
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.fitting.closure import require_closed
from dr_pyomo.fitting.conclusion import classical_tables
from dr_pyomo.fitting.estimates import variables_table
from dr_pyomo.fitting.fitter import Fitter
from dr_pyomo.fitting.plausibility import implausible
from dr_pyomo.fitting.reconciliation import Reconciliation, Table, Values, values_of
from dr_pyomo.history.persistent import Persistent
from dr_pyomo.joint.events import Event
from dr_pyomo.joint.fit import Joint
from dr_pyomo.joint.one_offs import period_without
from dr_pyomo.parallel import with_progress
from dr_pyomo.posterior.mixture import Z95
from dr_pyomo.problem.period import Period
from dr_pyomo.solvers.session import Limits
from dr_pyomo.status import Status

_NOTE = "Calibration errors and lasting faults are taken out, and the tests are of what is left."
_OPEN = (
    "In the joint fit this period's balances, bounds or limits cannot be met beside those of the "
    "others. Check its exact values and its stocks, or use its uncorrected result."
)


class Corrected:
    """Arrays have a row per period, and a column for each row of its table of variables."""

    def __init__(
        self, joint: Joint, lasting: Sequence[Persistent], events: Sequence[Event]
    ) -> None:
        self._joint, self._horizon, problem = joint, joint.horizon, joint.horizon.problem
        self._fitter, self._x = Fitter(problem, None, Limits()), joint.x[joint.horizon.index]
        self._findings: dict[int, list[Finding]] = defaultdict(list)
        for each in lasting:
            for at in np.flatnonzero(each.sizes).tolist():
                self._findings[at].append(_in_period(each.finding, at, each.sizes[at]))
        for event in events:
            self._findings[event.period].append(_in_period(event.finding, event.period))
        self._lasts = joint.lasting.lasting_field()
        stated = joint.lasting.stated.sigmas.sum(axis=0)
        factors = ratio(joint.horizon.sigmas.sum(axis=0), stated)[stated > 0]
        self._factor = float(np.median(factors)) if len(factors) else 1.0
        self._kept = joint.lasting.full.used
        tables, shape = joint.tables, (len(self._x), -1)
        self._shared = joint.shared_variances().reshape(shape)
        self._lowest, self._highest, self._mean = np.zeros((3, *self._shared.shape))
        for change, chances, _ in joint.rivals():
            shift = (tables @ change).reshape(shape)
            self._lowest = np.minimum(self._lowest, shift)
            self._highest = np.maximum(self._highest, shift)
            self._mean += chances[:, None] * shift

    def results(
        self, periods: Sequence[Period], own: Sequence[Reconciliation]
    ) -> Iterator[Reconciliation]:
        """`periods` and their `own` results are those of the uncorrected history."""
        both = enumerate(zip(periods, own, strict=True))
        return with_progress((self._result(at, *each) for at, each in both), len(own), "Corrected")

    def _result(self, at: int, period: Period, own: Reconciliation) -> Reconciliation:
        if not own.solved:
            return own
        try:
            if not self._joint.good[at]:
                raise NotSolvedError(_OPEN)
            return self._concluded(at, period, own)
        except NotSolvedError as error:
            return Reconciliation(
                Status.FAILED, own.method, own.solver, own.time, message=str(error)
            )

    def _concluded(self, at: int, period: Period, own: Reconciliation) -> Reconciliation:
        joint, horizon, x = self._joint, self._horizon, self._x[at]
        left = period_without(joint.lasting.stated, self._kept, self._lasts, at)
        fitted = period_without(horizon, joint.stack.used, joint.field, at)
        tested = joint.problem_at(at, lasting_only=True)
        raw, balanced = self._fitter.linear(tested, left, x)
        require_closed(joint.problem_at(at), left, x, raw)
        test, meters, nodes, notes = classical_tables(tested, left, x, raw, balanced)
        tests = dict(zip(left.tags, meters.columns["test"].tolist(), strict=True))
        columns = {
            **values_of(own).meters.columns,
            "adjustment": x[period.variables] - period.readings,
            "test": np.array([tests.get(tag, np.nan) for tag in period.tags]),
        }
        variables = self._variables(at, own, fitted)
        held = [
            k for tag, k in zip(left.tags, left.variables, strict=True) if tag not in period.index
        ]
        variables.columns["ambiguous"][[k for k in held if k < horizon.problem.shown]] = (
            True  # by a bound
        )
        notes += implausible(horizon.problem, left, x, variables)
        values = Values(
            variables,
            Table(period.tags, columns),
            nodes,
            tuple(finding.told_in(period.read_in) for finding in self._findings[at]),
            x[: horizon.problem.shown] if horizon.problem.nonlinear else np.zeros(0),
            sigma_factor=self._factor,
        )
        chi2 = horizon.period(at, joint.stack.used[at], joint.field[at, : len(horizon.tags)]).chi2(
            x
        )
        status = Status.OPTIMAL if joint.lasting.complete else Status.FEASIBLE
        return Reconciliation(
            status,
            own.method,
            "direct",
            own.time,
            chi2,
            None,
            test,
            None,
            (*notes, _NOTE),
            {},
            values,
        )

    def _variables(self, at: int, own: Reconciliation, fitted: Period) -> Table:
        joint, problem, before = self._joint, self._horizon.problem, values_of(own).variables
        places = self._horizon.index[at, : problem.shown]
        value = np.where(joint.known[places], joint.x[places], np.nan) + 0.0
        noise, free = joint.stack.system.sds[places], np.full(len(problem.derived_names), np.inf)
        if problem.derived_names:  # their noise is that of the period alone, which is never less
            given = joint.in_period(self._fitter, at, fitted)[0]
            raw = self._fitter.linear(problem, fitted, self._x[at])[0]
            more = variables_table(problem, self._x[at], raw, given).columns
            value = np.append(
                value, np.where(np.isnan(more["sd"]), np.nan, more["value"])[problem.shown :]
            )
            noise = np.append(noise, more["sd"][problem.shown :])
        known, lowest, highest = np.isfinite(value), self._lowest[at], self._highest[at]
        sd = np.where(known, np.sqrt(noise**2 + self._shared[at]), np.nan)
        reach = Z95 * sd
        ends = (
            np.append(problem.lower[: problem.shown], -free),
            np.append(problem.upper[: problem.shown], free),
        )
        unobservable = before.columns["class"] == "unobservable"
        moved = np.maximum(-lowest, highest) > reach + 1e-9 * np.abs(value)
        columns = {
            "value": value,
            "sd": sd,
            "class": np.where(known & unobservable, "observable", before.columns["class"]),
            "ambiguous": moved | ~(known | unobservable),
            "expected": (value + self._mean[at].clip(lowest, highest)).clip(*ends),
            "low_95": (value + lowest - reach).clip(*ends),
            "high_95": (value + highest + reach).clip(*ends),
        }
        return Table(before.index, columns)


def _in_period(finding: Finding, at: int, size: Floats | None = None) -> Finding:
    """As one period has it, with that size. An alternative that lies elsewhere is only counted."""
    factor = 1.0 if size is None or not finding.size else float(size) / finding.size

    def local(each: Finding) -> Finding:
        return each.throughout(local)._replace(
            fault=each.fault.in_one_period, size=each.size * factor
        )

    others = tuple(local(other) for other in finding.alternatives if at in other.fault.span)
    more = finding.more + len(finding.alternatives) - len(others)
    return local(finding)._replace(alternatives=others, more=more)
