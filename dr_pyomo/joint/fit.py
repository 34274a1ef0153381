"""The joint fit of a history: every period at once, given its faults and calibration errors."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dr_pyomo.arrays import Bools, Floats
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import Fault
from dr_pyomo.fitting.closure import CLOSED, misfits
from dr_pyomo.fitting.fitter import Fitter
from dr_pyomo.fitting.limits import stated_limits
from dr_pyomo.joint.lasting import Lasting
from dr_pyomo.joint.one_offs import rows_without
from dr_pyomo.joint.stacked import Stacked
from dr_pyomo.linear.bounded import outside, within_bounds
from dr_pyomo.linear.system import Balanced, System
from dr_pyomo.posterior.intervals import AMBIGUOUS
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem

_STEPS, _STILL = 30, 1e-5  # of Gauss-Newton; and a step that is nothing, in sigmas
_RIVALS = 4  # alternatives to a one-off fault


class Rival(NamedTuple):
    """How the stacked variables move under another explanation, and its probability by period.

    That of one-off faults is `local`: each period has an explanation of its own.
    """

    change: Floats
    probability: Floats
    local: bool


class Joint:
    """`x` solves the stacked problem within its bounds and limits. `field` holds the calibration
    errors, the faults that have one size, and the one-off flows. A period is `good` if it was
    solved by itself and its balances close here."""

    def __init__(self, lasting: Lasting) -> None:
        self.lasting, self.horizon, pool = lasting, lasting.horizon, lasting.pool
        self.stack = stack = pool.stack
        fixed, horizon = pool.field(pool.chosen), self.horizon
        for left in range(_STEPS if horizon.problem.nonlinear else 0, -1, -1):
            self.x, broken = self._bounded(stack, fixed)
            points = self.x[horizon.index]
            steps = np.abs(points - stack.horizon.points)
            room = _STILL * stack.system.scale[horizon.index] + 1e-11 * np.abs(points)
            if not left or not (steps > room)[horizon.solved].any():
                break
            stack = Stacked(replace(horizon, points=points), stack.free)
        sizes = self.x[len(horizon.stacked.names) :]
        self.field = fixed + horizon.field(stack.flows).times(sizes).reshape(fixed.shape)
        self._flow_sizes = dict(zip(stack.flows, sizes.tolist(), strict=True))
        self._flows: dict[int, list[Fault]] = {}
        for flow in stack.flows:
            self._flows.setdefault(flow.span.start, []).append(flow)
        self._rows = [rows_without(stack.horizon, f) for f in (self.field, lasting.lasting_field())]
        self.good: Bools = horizon.solved & ~broken[horizon.index].any(axis=1)
        if horizon.problem.nonlinear:
            for at in np.flatnonzero(self.good).tolist():
                open_ = misfits(self.problem_at(at), horizon.period(at), points[at]) > CLOSED
                self.good[at] = not open_.any()
        else:
            self.good[stack.conflicts] = False

    def problem_at(self, at: int, lasting_only: bool = False) -> Problem:
        """One period's problem, with its leaks and movements as known flows."""
        problem, rows = self.horizon.problem, self._rows[lasting_only][at]
        return replace(problem, rhs=problem.rhs - rows) if rows.any() else problem

    def in_period(self, fitter: Fitter, at: int, period: Period) -> tuple[System, Balanced]:
        """Least squares on one period alone, with its one-off flows free and the rest known."""
        flows, known = self._flows.get(at, []), self._rows[0][at]
        problem = fitter.given(period, [flow.in_one_period for flow in flows])[0]
        if known.any():
            problem = replace(problem, rhs=problem.rhs - known)
        return fitter.linear(
            problem, period, np.append(self.x[self.horizon.index[at]], np.zeros(len(flows)))
        )

    @cached_property
    def known(self) -> Bools:
        """Which of the stacked variables are determined."""
        return np.asarray(self.stack.system.null_vector == 0)

    def errors_of(self, fault: Fault) -> tuple[Floats, Floats]:
        """Of each reading in the span of a free fault, with its sd; NaN if nothing tells."""
        horizon, span = self.horizon, slice(fault.span.start, fault.span.stop)
        meter = horizon.parts(fault)[0][0]
        at = horizon.index[span, horizon.variables[meter]]
        errors = horizon.readings[span, meter] - self.field[span, meter] - self.x[at]
        sds = np.hypot(self.stack.system.sds[at], horizon.sigmas[span, meter])
        return np.where(self.known[at], errors, np.nan), sds

    def resized(self, finding: Finding) -> Finding:
        """A fault that was left free, at its mean size in this fit if that can be told."""
        if not finding.fault.meters:
            return finding._replace(size=self._flow_sizes[finding.fault])
        errors, sds = self.errors_of(finding.fault)
        if not (known := np.isfinite(errors)).any():
            return finding
        sd = np.sqrt((sds[known] ** 2).sum()) / known.sum()
        return finding._replace(size=float(errors[known].mean()), sd=float(sd))

    def shared_variances(self, functions: Any) -> Floats:
        """What the calibration errors and the faults' sizes add to the variance of some linear
        functions of the stacked variables, one to a row."""
        fields, root = self.lasting.pool.uncertainty()
        variances = np.zeros(functions.shape[0])
        for part in self.stack.batches(root.shape[1], "Uncertainty"):
            changes = self.stack.changes(fields @ root[:, part])
            variances += ((functions @ changes[: functions.shape[1]]) ** 2).sum(axis=1)
        return variances

    def rivals(self) -> Iterator[Rival]:
        """The other explanations that are at all probable."""
        lasting, count, width = self.lasting, len(self.horizon), len(self.horizon.stacked.names)
        findings = [*lasting.findings.values(), *lasting.loose.values(), *lasting.once.values()]
        local: list[tuple[Any, Floats]] = [(0, np.zeros(count)) for _ in range(_RIVALS)]
        whole = []
        for finding in findings:
            for rank, (difference, chance) in enumerate(self._differences(finding)):
                if finding.fault not in lasting.once:
                    whole.append((difference, np.full(count, chance), False))
                elif rank < _RIVALS:
                    local[rank] = local[rank][0] + difference, local[rank][1]
                    near = slice(max(finding.fault.span.start - 1, 0), finding.fault.span.stop + 1)
                    local[rank][1][near] = np.maximum(local[rank][1][near], chance)
        cases = [*whole, *((*each, True) for each in local if each[1].any())]
        plain = Stacked(self.horizon) if cases and lasting.loose else lasting.full
        for difference, chances, is_local in cases:
            yield Rival(plain.changes(difference.toarray())[:width, 0], chances, is_local)

    def _differences(self, finding: Finding) -> Iterator[tuple[Any, float]]:
        """For each alternative, and for there being no fault: its field less the finding's."""
        rest = 1 - sum(each.probability or 0.0 for each in (finding, *finding.alternatives))
        for other in finding.alternatives:
            if (chance := 0.5 if other.probability is None else other.probability) >= AMBIGUOUS:
                added = sum(map(self._field_of, (other, *other.beside)))
                yield added - sum(map(self._field_of, (finding, *other.replaces))), chance
        if finding.probability is not None and rest >= AMBIGUOUS:
            yield -self._field_of(finding), rest

    def _field_of(self, finding: Finding) -> Any:
        fault = finding.fault
        if fault in self.lasting.loose:
            profile = np.nan_to_num(self.errors_of(fault)[0])
        else:
            profile = finding.size * self.lasting.pool.profile(fault)
        return sparse.coo_array(self.horizon.field([fault], [profile]).csr()).tocsc()

    def _bounded(self, stack: Stacked, field: Floats) -> tuple[Floats, Bools]:
        """The solution, and the variables that it leaves beyond a bound or a limit."""
        (problem, period), system = stack.without(field), stack.system
        x, limited = (
            system.solve(period.readings, problem.rhs, problem.resting).x,
            self._limited(problem),
        )
        for each in (limited, problem)[: 1 + (limited is not problem)]:
            below, above = outside(each, x, system)
            if not (below.any() or above.any()):
                x = x.clip(each.lower, each.upper)
                break
            if (held := within_bounds(each, period, system, below, above)) is not None:
                x = held
                break
        return x, np.logical_or(*outside(limited, x, system))

    def _limited(self, problem: Problem) -> Problem:
        """With the bounds narrowed by the limits of the meters that have no fault."""
        horizon, pool, limits = self.horizon, self.lasting.pool, stated_limits(self.horizon.problem)
        if not limits:
            return problem
        held = self.stack.used & horizon.solved[:, None] & np.isin(horizon.tags, list(limits))
        for fault in (fault for fault in pool.chosen if fault.meters):
            held[fault.span.start : fault.span.stop, horizon.parts(fault)[0][0]] = False
        (when, meter), readings = np.nonzero(held), horizon.readings[held]
        amounts = np.array([limits.get(tag, (np.inf, 0.0)) for tag in horizon.tags])[meter]
        room = amounts[:, 0] + amounts[:, 1] / 100 * np.abs(readings)
        lower, upper = problem.lower.copy(), problem.upper.copy()
        np.maximum.at(lower, horizon.index[when, horizon.variables[meter]], readings - room)
        np.minimum.at(upper, horizon.index[when, horizon.variables[meter]], readings + room)
        return replace(problem, lower=lower, upper=upper)
