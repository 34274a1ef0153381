"""A large model solved one disturbed neighbourhood at a time.

A window is the balances nearest to a fault or to a large residual. In its core the indicators
are free; in a rim around that only the values are; the rest of the plant stays as it is. So each
window's answer is feasible for the whole model, and is taken only if it is better.
"""

import heapq
import time
from typing import Any

import numpy as np
import pyomo.core as pyo

from dr_pyomo.arrays import Bools, Floats, maxima, totals
from dr_pyomo.faults import Kind
from dr_pyomo.models.balances import variable_values, variables_of
from dr_pyomo.models.support_vector import faults_of, paired, size_of
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem
from dr_pyomo.solvers.incumbent import Incumbent
from dr_pyomo.solvers.session import Limits, Outcome
from dr_pyomo.status import Status

_CORE = 30  # indicators
_RIM = 80  # meters
_DISTURBED = 0.5  # the cost of a residual, in faults, that opens a window
_SWEEPS = 4


def search_windows(
    problem: Problem, period: Period, model: Any, limits: Limits, linearise: bool
) -> Outcome:
    """Improve on the model's indicators, and leave the answer in the model."""
    deadline = time.monotonic() + (limits.seconds or np.inf)
    incumbent = Incumbent(model, limits, linearise)
    outcome = incumbent.refit()
    if outcome.status == Status.INFEASIBLE:
        outcome = incumbent.repair()
    if not outcome.solved:
        return outcome
    windows = _Windows(problem, period, model, incumbent)
    for _ in range(_SWEEPS):
        changed = False
        for seed in windows.seeds():
            if time.monotonic() < deadline:
                changed |= windows.improve(seed)
        if not changed:
            break
    incumbent.store()
    return Outcome(Status.FEASIBLE, incumbent.objective)


class _Windows:
    """Which of the model's columns belong to which variable of the plant."""

    def __init__(self, problem: Problem, period: Period, model: Any, incumbent: Incumbent) -> None:
        self._incumbent, self._faults = incumbent, faults_of(model)
        self._seen: set[tuple[Any, ...]] = set()
        columns, names, width = incumbent.columns, list(model.faults), len(problem.names)
        self._values = columns(variables_of(model))
        self._slacks = np.array([columns([*part.values()]) for part in (model.above, model.below)])
        self._epsilon = columns([model.epsilon])
        self._present = columns([model.present[name] for name in names])
        self._magnitudes = columns([model.magnitude[name] for name in names])
        self._sizes = columns([size_of(model, fault) for fault in self._faults])
        self._measured = period.variables[period.adjustable]
        self._sigmas = period.sigmas[period.adjustable]
        self._weight = pyo.value(model.weight)
        self._owners, self._units = np.zeros(len(names), np.intp), np.ones(len(names))
        for k, fault in enumerate(self._faults):
            if fault.kind is Kind.BIAS:
                meter = period.index[fault.where[0]]
                self._owners[k], self._units[k] = period.variables[meter], period.sigmas[meter]
            else:
                self._owners[k] = problem.index[names[k]]
        self._indicators = np.bincount(self._owners, minlength=width).tolist()
        self._meters = np.bincount(self._measured, minlength=width).tolist()
        slopes = problem.jacobian(variable_values(model))
        self._slopes = slopes.where(slopes.values != 0).finite().absolute()
        self._in_row: list[list[int]] = [[] for _ in problem.rhs]
        self._rows_of: list[list[int]] = [[] for _ in range(width)]
        for row, variable in zip(*(part.tolist() for part in self._slopes[:2]), strict=True):
            self._in_row[row].append(variable)
            self._rows_of[variable].append(row)
        self._exact = set(period.variables[period.exact].tolist())

    def seeds(self) -> list[tuple[int, ...]]:
        """The variables at each fault, both ends of a movement together, and at each residual
        that costs a good part of a fault."""
        on = np.flatnonzero(self._incumbent.values(self._present) > 0.5)
        owners = {self._faults[k]: int(self._owners[k]) for k in on}
        sizes = dict(zip(owners, self._incumbent.values(self._sizes[on]).tolist(), strict=True))
        ends = {f.where[0]: owner for f, owner in owners.items() if f.kind is Kind.TRANSFER}
        seeds = [tuple(ends[node] for node in f.where) for f in paired(sizes) if f not in owners]
        joined = {owner for seed in seeds for owner in seed}
        seeds += [(owner,) for owner in owners.values() if owner not in joined]
        costs = self._weight * self._residuals()
        loud = np.flatnonzero(costs > _DISTURBED)
        return seeds + [(int(v),) for v in self._measured[loud[np.argsort(-costs[loud])]]]

    def improve(self, seed: tuple[int, ...]) -> bool:
        """Whether the window changed an indicator."""
        core, rim = np.zeros((2, len(self._values)), bool)
        for variable in seed:
            inner, outer = self._around(variable)
            core[inner], rim[outer] = True, True
        on = self._incumbent.values(self._present) > 0.5
        live = core[self._owners] | (rim[self._owners] & on)
        state = (seed, np.flatnonzero(live & on).tobytes())
        if state in self._seen:
            return False
        self._seen.add(state)
        rim[self._owners[~live & (self._sizes == self._values[self._owners])]] = False
        parts = self._values[rim], self._slacks[:, rim[self._measured]].ravel()
        free = np.concatenate([*parts, self._sizes[live], self._present[live]])
        free = np.union1d(free, self._magnitudes[live])
        caps = np.full(len(self._incumbent.x) + 1, np.inf)
        caps[self._magnitudes[live]] = self._reach(core, on)[live]
        free = free[free >= 0]
        if not self._incumbent.improve(free, caps[free]):
            return False
        on = self._incumbent.values(self._present) > 0.5
        self._seen.add((seed, np.flatnonzero(live & on).tobytes()))
        return True

    def _around(self, seed: int) -> tuple[list[int], list[int]]:
        """The core and the whole window. An unmeasured stream ties its two ends closely."""
        core: list[int] = []
        window: dict[int, None] = {}
        queue, opened, indicators, meters = [(0.0, seed)], set[int](), 0, 0
        while queue and meters < _RIM and len(window) < 10 * _RIM:
            distance, variable = heapq.heappop(queue)
            if variable in window:
                continue
            window[variable] = None
            meters += self._meters[variable]
            if indicators < _CORE:
                core.append(variable)
                indicators += self._indicators[variable]
            step = 1.0 if self._meters[variable] else 0.25
            for row in () if variable in self._exact else self._rows_of[variable]:
                if row not in opened:
                    opened.add(row)
                    for other in self._in_row[row]:
                        heapq.heappush(queue, (distance + step, other))
        return core, list(window)

    def _residuals(self) -> Floats:
        """Per meter, in sigmas beyond the tube."""
        return self._incumbent.values(self._slacks).sum(axis=0)

    def _reach(self, core: Bools, on: Bools) -> Floats:
        """Per fault, a big-M for this window alone: twice what is out of place in its core."""
        incumbent, slopes, width = self._incumbent, self._slopes, len(core)
        residuals = self._residuals() + incumbent.values(self._epsilon)
        moved = totals(self._measured, residuals * self._sigmas, width)
        sizes = np.abs(incumbent.values(self._sizes)) * on * self._units
        moved += totals(self._owners, sizes, width)
        rows = slopes.times(moved)
        own = maxima(slopes.columns, rows[slopes.rows] / slopes.values, width)
        return 2 * np.maximum(own, moved[core].sum())[self._owners] / self._units
