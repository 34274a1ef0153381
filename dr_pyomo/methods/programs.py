"""Continuous Pyomo models, kept ready for the next period's readings."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.methods.failures import CLOSED, misfits, unsolved
from dr_pyomo.models import balances
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.scaling import scales, variable_scales
from dr_pyomo.solvers.elimination import dependencies
from dr_pyomo.solvers.session import Limits, Outcome, Session, attach


class Program:
    """A model of a problem under one set of meters, and the solver attached to it."""

    def __init__(self, problem: Problem, model: Any, solver: str, limits: Limits) -> None:
        self.problem, self.model = problem, model
        self._attach: Callable[[], Session] = lambda: attach(solver, model, limits)
        self._session: Session | None = None
        self._dropped: list[Any] = []

    def load(self, period: Period, start: Floats) -> None:
        load_model(self.problem, self.model, period, start)

    def solve(self, period: Period, start: Floats | None = None) -> tuple[Floats, Outcome]:
        """Solve from `start`, or from the model's values. Every row is checked afterwards."""
        if start is not None:
            balances.start_at(self.model, start)
        start = balances.values_of(self.model)
        if self._session is None:
            rows = balances.rows_of(self.model)
            implied = _implied_rows(self.problem, period, start)
            self._dropped = [rows[row] for row in implied if rows[row].active]
            for row in self._dropped:
                row.deactivate()
            self._session = self._attach()
        outcome = self._session.solve()
        x = balances.values_of(self.model)
        if (
            outcome.solved
            and (broken := np.flatnonzero(misfits(self.problem, period, x) > CLOSED)).size
        ):
            rows = balances.rows_of(self.model)
            dropped = set(map(id, self._dropped))
            if any(rows[row].active or id(rows[row]) in dropped for row in broken):
                outcome = Outcome("infeasible", message="The solver's answer does not balance")
        if not outcome.solved:
            raise unsolved(self.problem, period, outcome, x)
        return x, outcome


def load_model(problem: Problem, model: Any, period: Period, start: Floats) -> None:
    with np.errstate(all="ignore"):
        jacobian = problem.jacobian(start)
    scale = variable_scales(jacobian.where(np.isfinite(jacobian.values)), period)
    balances.load(model, period, scale)
    balances.start_at(model, start)


def _implied_rows(problem: Problem, period: Period, start: Floats) -> Collection[int]:
    """Rows that the others imply, which Ipopt cannot take.

    They are judged at a point in general position, so that a flow which happens to start at zero
    hides no row.
    """
    jitter = np.random.default_rng(0).uniform(0.01, 0.02, len(start))
    point = start + jitter * np.where(start == 0, 1.0, np.abs(start))
    point[period.variables[period.exact]] = period.readings[period.exact]
    with np.errstate(all="ignore"):
        matrix = problem.jacobian(point)
    matrix = matrix._replace(values=np.nan_to_num(matrix.values, nan=1.0, posinf=1.0, neginf=1.0))
    row_scale, scale = scales(matrix, variable_scales(matrix, period))
    scale[problem.lower == problem.upper] = 0
    scaled = matrix.values * scale[matrix.columns] / row_scale[matrix.rows]
    return dependencies(matrix._replace(values=scaled)).keys()
