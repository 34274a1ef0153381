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
        self._of_tables: Floats | None = None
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
        stock = self.horizon.on_stock[self.horizon.parts(finding.fault)[0][0]]  # its errors add up
        sd = sds[known].mean() if stock else np.sqrt((sds[known] ** 2).sum()) / known.sum()
        return finding._replace(size=float(errors[known].mean()), sd=float(sd))

    @cached_property
    def tables(self) -> Any:
        """The slopes of every period's variables and definitions, by the stacked variables."""
        problem, index = self.horizon.problem, self.horizon.index
        shown, height = np.arange(problem.shown), problem.shown + len(problem.derived_names)
        starts = np.arange(len(index)) * height
        parts = [
            (
                np.ones(index[:, shown].size),
                (starts[:, None] + shown).ravel(),
                index[:, shown].ravel(),
            )
        ]
        for at in np.flatnonzero(self.good) if problem.derived_names else ():
            rows, columns, slopes, _ = problem.derived.jacobian(self.x[index[at]]).finite()
            parts.append((slopes, starts[at] + problem.shown + rows, index[at, columns]))
        slopes, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((slopes, (rows, columns)), (len(index) * height, index.max() + 1))

    def shared_variances(self, functions: Any = None) -> Floats:
        """What the calibration errors and the faults' sizes add to the variance of some linear
        functions of the stacked variables, one to a row; by default, of `tables`. Those come from
        the same solves as any others, so they are kept."""
        if functions is None and self._of_tables is not None:
            return self._of_tables
        (fields, root), tables = self.lasting.pool.uncertainty(), self.tables
        asked = tables[:0] if functions is None else functions
        own, others = np.zeros(tables.shape[0]), np.zeros(asked.shape[0])
        for part in self.stack.batches(root.shape[1], "Uncertainty"):
            changes = self.stack.changes(fields @ root[:, part])
            own += ((tables @ changes[: tables.shape[1]]) ** 2).sum(axis=1)
            others += ((asked @ changes[: asked.shape[1]]) ** 2).sum(axis=1)
        self._of_tables = own
        return own if functions is None else others

    def rivals(self) -> Iterator[Rival]:
        """The other explanations that are at all probable. Each one-off fault's first alternative
        is worked out together with all the others' first, and so on."""
        lasting, count, width = self.lasting, len(self.horizon), len(self.horizon.stacked.names)
        cases: list[tuple[list[Finding], Floats, bool]] = []
        for finding in (*lasting.findings.values(), *lasting.loose.values()):
            cases += [(parts, np.full(count, p), False) for parts, p in _differences(finding)]
        local = [(list[Finding](), np.zeros(count), True) for _ in range(_RIVALS)]
        for fault, finding in lasting.once.items():
            near = slice(max(fault.span.start - 1, 0), fault.span.stop + 1)
            for (parts, chances, _), (more, chance) in zip(
                local, _differences(finding), strict=False
            ):
                parts.extend(more)
                chances[near] = np.maximum(chances[near], chance)
        cases += [each for each in local if each[0]]
        plain = Stacked(self.horizon) if cases and lasting.loose else lasting.full
        for parts, chances, is_local in cases:
            fields = self.horizon.field([f.fault for f in parts], list(map(self._profile, parts)))
            change = plain.changes(fields.times(np.ones(len(parts)))[:, None])
            yield Rival(change[:width, 0], chances, is_local)

    def _profile(self, finding: Finding) -> Floats:
        """Its size in each period of its span."""
        if own := self.lasting.loose.get(finding.fault):
            sign = -1.0 if finding.size * own.size < 0 else 1.0
            return sign * np.nan_to_num(self.errors_of(finding.fault)[0])
        return finding.size * self.lasting.pool.profile(finding.fault)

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


def _differences(finding: Finding) -> Iterator[tuple[list[Finding], float]]:
    """Each probable alternative less the finding, and then no fault less it; with their chances."""

    def undone(*findings: Finding) -> list[Finding]:
        return [each._replace(size=-each.size) for each in findings]

    # Many unlikely alternatives may be likely together.
    chances = np.array([other.probability or 0.0 for other in finding.alternatives])
    least = AMBIGUOUS if chances[chances < AMBIGUOUS].sum() < AMBIGUOUS else AMBIGUOUS / 5
    for other in finding.alternatives:
        if (other.probability or 0.0) >= least:
            yield (
                [other, *other.beside, *undone(finding, *other.replaces)],
                other.probability or 0.0,
            )
    rest = 1 - sum(each.probability or 0.0 for each in (finding, *finding.alternatives))
    if rest >= AMBIGUOUS:
        yield undone(finding), rest
