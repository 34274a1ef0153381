"""A horizon's least squares, factorised once, and what the readings say of any field."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dr_pyomo.arrays import Entries, Floats, Ints, ratio
from dr_pyomo.faults import Fault
from dr_pyomo.linear.system import System
from dr_pyomo.parallel import with_progress
from dr_pyomo.problem.horizon import Horizon
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem

_BATCH = 3_000_000  # entries of the fields that are worked on together


class Stacked:
    """The `free` faults may have any size in each of their periods. So a meter's readings there are
    not `used`, and each period of the others is one of the `flows`, with a variable of its own.

    `columns` holds what a unit at each period and site adds to the imbalances, and `exact` what it
    adds to the sums that exact values must satisfy by themselves.
    """

    def __init__(self, horizon: Horizon, free: Collection[Fault] = ()) -> None:
        self.horizon, self.free, self.used = horizon, frozenset(free), horizon.read.copy()
        self.shape = len(horizon), len(horizon.sites)
        self.flows: list[Fault] = []
        for fault in free:
            if fault.meters:
                self.used[fault.span.start : fault.span.stop, horizon.parts(fault)[0][0]] = False
            else:
                self.flows += [fault._replace(span=range(at, at + 1)) for at in fault.span]
        self.problem: Problem = self._with_flows()
        self.period: Period = horizon.stacked_period(self.used)
        self.system = system = System(self.problem.linear, self.period)
        when, meter = np.nonzero(self.used)
        self._places = when * self.shape[1] + meter
        meters, flows = (
            system.columns.take_columns(np.arange(len(when))),
            system.in_all_rows(horizon.outflows),
        )
        shape = (meters.shape[0], flows.shape[1])
        both = meters._replace(columns=self._places[meters.columns], shape=shape)
        both = both.plus(flows._replace(values=-flows.values))
        self._all = both._replace(values=both.values / system.row_scale[both.rows])
        self.columns = self._all.take_rows(system.kept).csr()
        lost = flows._replace(values=-flows.values / system.row_scale[flows.rows])
        self._lost = lost.take_rows(system.kept).csr()
        self.exact = system.row_dependencies.csr() @ self._all.csr()
        self.raw = system.solve(self.period.readings, self.problem.rhs, self.problem.resting)
        self.imbalance = self.raw.imbalance[system.kept]

    def weighted(self, imbalances: Floats) -> Floats:
        """Imbalances, one case to a column, times their precision."""
        return self._solved(imbalances)[0]

    def scores(self, field: Floats, raw: float = 1.0) -> Floats:
        """By period and site, in `raw` times the readings' imbalances less those of a field."""
        left = raw * self.imbalance - self.columns @ field.ravel()
        return np.asarray(self.columns.T @ self.weighted(left)).reshape(self.shape)

    @cached_property
    def information(self) -> Floats:
        """The variance of each score. It is left at 0 for a leak that carries more than mass."""
        horizon, found = self.horizon, np.zeros(self.shape)
        found.ravel()[self._places] = ratio(self.system.information, self.period.sigmas**2)
        if horizon.problem.mass_only and len(self.system.kept):
            leaks = np.arange(found.size).reshape(self.shape)[:, len(horizon.tags) :].ravel()
            columns = self.columns.tocsc()[:, leaks]
            columns = columns.toarray() if self.system.is_dense else columns
            found.ravel()[leaks] = np.maximum(self.system.saddle.quadratic_forms(columns), 0)
        return found * self.visible

    @cached_property
    def visible(self) -> Any:
        return self.system.is_detectable(self._all).reshape(self.shape)

    @cached_property
    def conflicts(self) -> Ints:
        """The periods whose exact values do not balance."""
        sums = self.system.row_dependencies
        rows, height = sums.columns[self.raw.conflicts[sums.rows] != 0], len(self.problem.rhs)
        further = np.flatnonzero(np.isin(self.system.columns.rows, rows[rows >= height]))
        own = rows[rows < height] // max(len(self.horizon.problem.rhs), 1)
        return np.union1d(own, self._places[self.system.columns.columns[further]] // self.shape[1])

    def changes(self, fields: Floats) -> Floats:
        """How the variables move if each of some flattened fields is taken out of the readings."""
        offsets = ratio(fields[self._places], self.period.sigmas[:, None])
        return self.system.changes(
            offsets, self._lost @ fields, *self._solved(self.columns @ fields)
        )

    def without(self, field: Floats) -> tuple[Problem, Period]:
        """The problem and its readings with a field taken out."""
        rhs = self.problem.rhs - self.horizon.outflows.times(field.ravel())
        readings = self.period.readings - field.ravel()[self._places]
        return replace(self.problem, rhs=rhs), replace(self.period, readings=readings)

    def errors(self, field: Floats) -> Floats:
        """Per period and meter, what least squares takes off the reading beyond a field."""
        problem, period = self.without(field)
        x, horizon = (
            self.system.solve(period.readings, problem.rhs, problem.resting).x,
            self.horizon,
        )
        values = x[horizon.index[:, horizon.variables]]
        return horizon.readings - field[:, : len(horizon.tags)] - values

    def batches(self, count: int, label: str = "") -> Iterator[slice]:
        """So many cases, a few at a time. With a label, long work has a progress bar."""
        step = max(_BATCH // max(self.columns.shape[1], 1), 1)
        parts = [slice(start, min(start + step, count)) for start in range(0, count, step)]
        shown = label and len(parts) > 3
        return with_progress((part for part in parts), len(parts), label) if shown else iter(parts)

    def _with_flows(self) -> Problem:
        problem = self.horizon.stacked
        if not self.flows:
            return problem
        first = len(problem.names)
        added = sparse.coo_array(self.horizon.outflows.csr() @ self.horizon.field(self.flows).csr())
        problem = problem.with_free_variables([f"{f}[{f.span.start}]" for f in self.flows])
        rows, columns = added.row.astype(np.intp), first + added.col.astype(np.intp)
        linear = problem.linear.plus(Entries(rows, columns, added.data, problem.linear.shape))
        problem.lower[first:] = 0.0
        return replace(problem, linear=linear)

    def _solved(self, imbalances: Floats) -> tuple[Floats, Floats]:
        return self.system.solve_saddle(imbalances, refine=self._needs_refining)

    @cached_property
    def _needs_refining(self) -> bool:
        """Whether refinement changes the solve of a random imbalance by enough to matter."""
        probe = np.random.default_rng(0).normal(size=len(self.imbalance))
        refined = self.system.solve_saddle(probe)[0]
        error = self.system.solve_saddle(probe, refine=False)[0] - refined
        return not np.abs(error).max(initial=0) <= 1e-10
