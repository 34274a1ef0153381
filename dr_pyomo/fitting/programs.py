"""Continuous Pyomo models, kept ready for the next period's readings."""

from typing import Any

import numpy as np
import pyomo.core as pyo

from dr_pyomo.arrays import Bools, Entries, Floats
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.fitting.failures import (
    CLOSED,
    heated_by_idle_flow,
    misfits,
    require_running,
    unsolved,
)
from dr_pyomo.linear.elimination import dependencies
from dr_pyomo.models import balances
from dr_pyomo.plant.variables import TEMPERATURE
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.scaling import idle_flows, scales, scales_at, variable_scales
from dr_pyomo.solvers.choice import attach
from dr_pyomo.solvers.session import Limits, Outcome, Session, scales_of
from dr_pyomo.status import Status

Implied = dict[int, dict[int, float]]  # per row, the combination of rows that shows it

_SWAPS = 6  # tries at another choice of the rows to leave out
_RESCALINGS = 3
_SHUTTINGS = 3
_NEAR = 10.0  # in the objective: a solve that stopped further off had not merely stalled
_STALE = 100.0  # the factor by which a scale may be off before the solve is repeated


class Program:
    """A model of a problem under one set of meters, and the solver attached to it.

    Ipopt cannot take rows that the others imply, so those are left out and checked afterwards.
    """

    def __init__(self, problem: Problem, model: Any, solver: str, limits: Limits) -> None:
        self.problem, self.model = problem, model
        self._solver, self._limits = solver, limits
        self._rows = balances.rows_of(model)
        self._wanted = np.array([row.active for row in self._rows], bool)
        self._session: Session | None = None
        self._dropped: set[int] = set()
        self._implied: dict[bytes, Implied] = {}

    def load(self, period: Period, start: Floats) -> None:
        load_model(self.problem, self.model, period, start)

    def solve(self, period: Period, start: Floats | None = None) -> tuple[Floats, Outcome]:
        """Solve from `start`, or from the model's values. Every row is checked afterwards."""
        if start is not None:
            balances.start_at(self.model, start)
        start = balances.variable_values(self.model)
        x, outcome = self._solve(period, start)
        if heated_by_idle_flow(self.problem, period, x):
            x, outcome = self._without_idle_heat(period, x)
        require_running(self.problem, period, start, x)
        return x, outcome

    def _solve(self, period: Period, start: Floats) -> tuple[Floats, Outcome]:
        implied = self._implied_rows(period, start)
        x, outcome, broken = self._attempt(period, set(implied))
        stuck = self.problem.nonlinear and (broken or not outcome.solved)
        if stuck and (found := self._with_idle_flows_shut(period, x, self._objective() + _NEAR)):
            return found
        if self.problem.nonlinear and not broken:
            x, outcome = self._without_hidden_repeats(period, x, outcome, implied)
        if outcome.solved and broken:
            if found := self._with_rows_restored(period, start, implied, broken):
                return found
            status = Status.INFEASIBLE if broken <= implied.keys() else Status.FAILED
            outcome = Outcome(status, message="No point was found where every row holds")
        if not outcome.solved:
            against = {other for row in broken for other in implied.get(row, ())}
            raise unsolved(self.problem, period, outcome, x, against)
        return x, outcome

    def _attempt(self, period: Period, dropped: set[int]) -> tuple[Floats, Outcome, set[int]]:
        """Solve without some rows. Also gives the rows that the answer breaks."""
        if self._session is None or dropped != self._dropped:
            self._session = None
            for row in dropped | self._dropped:
                (self._rows[row].deactivate if row in dropped else self._rows[row].activate)()
            self._dropped = dropped
            self._session = attach(self._solver, self.model, self._limits)
        outcome = self._session.solve()
        x = balances.variable_values(self.model)
        broken = self._broken(period, x)
        for _ in range(_RESCALINGS):
            # Rows are scaled afresh at each solve, which may close one that was left open.
            if not (outcome.solved and (self._rescaled(period, x) or broken - dropped)):
                break
            again = self._session.solve()
            if not again.solved:  # the new scales are the worse ones, as at a singular point
                balances.start_at(self.model, x)
                break
            outcome, x = again, balances.variable_values(self.model)
            broken = self._broken(period, x)
        return x, outcome, broken

    def _broken(self, period: Period, x: Floats) -> set[int]:
        open_ = self._wanted & (misfits(self.problem, period, x) > CLOSED)
        return set(np.flatnonzero(open_).tolist())

    def _rescaled(self, period: Period, x: Floats) -> bool:
        """Take the scales at `x`, if those of a distant start have made the tolerances wrong."""
        if not self.problem.nonlinear:
            return False
        scale = scales_at(self.problem, period, x)
        # Equipment's variables start well, and the scales of those that nothing determines wander.
        unsure = np.array([kind is None for kind in self.problem.kinds]) | self.problem.mass_only
        ratio = scale / scales_of(self.model, balances.variables_of(self.model))
        ratio = ratio[unsure & (scale > 0)]
        stale = bool(np.any((ratio > _STALE) | (ratio < 1 / _STALE)))
        if stale:
            balances.set_scales(self.model, scale)
        return stale

    def _without_hidden_repeats(
        self, period: Period, x: Floats, outcome: Outcome, implied: Implied
    ) -> tuple[Floats, Outcome]:
        """Some rows repeat others only where they hold, as log y = 2 log x does y = x². Ipopt then
        takes any feasible point for the optimum, so see if leaving them out gives a better one."""
        repeats = self._dependent(period, x, jitter=False)
        if len(repeats) <= len(implied):
            return x, outcome
        slopes = self.problem.nonlinear.jacobian(x)
        idle = set(slopes.rows[idle_flows(self.problem, period, x)[slopes.columns]].tolist())
        if all(idle & rows.keys() for row, rows in repeats.items() if row not in implied):
            return x, outcome
        other, again, broken = self._attempt(period, set(repeats))
        worse = outcome.solved and again.objective > outcome.objective + 1e-6
        if broken or worse or not again.solved:
            balances.start_at(self.model, x)
            return x, outcome
        self._implied = dict.fromkeys(self._implied, repeats)
        return other, again

    def _with_idle_flows_shut(
        self, period: Period, x: Floats, most: float
    ) -> tuple[Floats, Outcome] | None:
        """As flows tend to zero their balances come to repeat each other, and Ipopt stalls just
        short of the answer. Fix those flows at zero, and leave out the rows that then repeat.
        The answer counts if its objective is below `most`."""
        variables, stalled, shut = balances.variables_of(self.model), x, []
        try:
            for _ in range(_SHUTTINGS):
                idle = (variables[k] for k in np.flatnonzero(idle_flows(self.problem, period, x)))
                if not (more := [flow for flow in idle if flow.lb == 0 and not flow.fixed]):
                    break
                shut += more
                for flow in more:
                    flow.fix(0.0)
                x, self._session = balances.variable_values(self.model), None
                balances.set_scales(self.model, scales_at(self.problem, period, x))
                repeats = self._dependent(period, x, jitter=True)
                x, outcome, broken = self._attempt(period, set(repeats))
                if outcome.solved and not broken and outcome.objective < most:
                    return x, outcome
        finally:
            for flow in shut:
                flow.unfix()
                self._session = None
        balances.start_at(self.model, stalled)
        return None

    def _without_idle_heat(self, period: Period, x: Floats) -> tuple[Floats, Outcome]:
        """Solve again with the idle flows shut, from ordinary temperatures."""
        heats = np.array([kind == TEMPERATURE for kind in self.problem.kinds])
        read = period.readings[heats[period.variables]]
        x = np.where(heats, np.median(read) if len(read) else 0.0, x)
        balances.start_at(self.model, x.clip(self.problem.lower, self.problem.upper))
        if not (found := self._with_idle_flows_shut(period, x, np.inf)):
            raise NotSolvedError(
                "An energy balance closes only if a stream with no flow carries heat. Check "
                "the flows that read zero, and give unmeasured temperatures a min and max."
            )
        return found

    def _objective(self) -> float:
        (objective,) = self.model.component_data_objects(pyo.Objective, active=True)
        try:
            return float(pyo.value(objective))
        except (ArithmeticError, ValueError, TypeError):
            return np.nan

    def _with_rows_restored(
        self, period: Period, start: Floats, implied: Implied, broken: set[int]
    ) -> tuple[Floats, Outcome] | None:
        """A row may be implied near the start only, as x = −2 is by x² = 4. Put each broken one
        back, and leave out instead another of those that seemed to imply it."""
        choices = {row: [row, *sorted(set(group) - {row})] for row, group in implied.items()}
        for _ in range(_SWAPS):
            wrong = [rows for rows in choices.values() if rows and rows[0] in broken]
            if not wrong:
                break
            for rows in wrong:
                del rows[0]
            balances.start_at(self.model, start)
            x, outcome, broken = self._attempt(period, {r[0] for r in choices.values() if r})
            if outcome.solved and not broken:
                return x, outcome
            if not outcome.solved:
                broken = {rows[0] for rows in wrong if rows}
        return None

    def _implied_rows(self, period: Period, start: Floats) -> Implied:
        """Found once, but again when exact values that may switch a nonlinear row off change."""
        key = period.readings[period.exact].tobytes() if self.problem.nonlinear else b""
        if period.limits:  # a limit of 0 fixes a variable
            key += np.equal(*period.bounds(self.problem)).tobytes()
        if key not in self._implied:
            self._implied = {key: self._dependent(period, start, jitter=True)}
        return self._implied[key]

    def _dependent(self, period: Period, x: Floats, jitter: bool) -> Implied:
        """With `jitter`, at a point in general position, so that a flow which happens to start
        at zero hides no row."""
        fixed = np.array([v.fixed for v in balances.variables_of(self.model)], bool)
        fixed |= np.equal(*period.bounds(self.problem))
        if jitter:
            shares = np.random.default_rng(0).uniform(0.01, 0.02, len(x)) * ~fixed
            x = x + shares * np.where(x == 0, 1.0, np.abs(x))
        matrix = _free_slopes(self.problem, period, x, fixed)
        found = dependencies(matrix.where(self._wanted[matrix.rows]))
        return {row: found[row] for row in found if self._wanted[row]}


def load_model(problem: Problem, model: Any, period: Period, start: Floats) -> None:
    balances.load(model, period, scales_at(problem, period, start))
    if period.limits or model.limited:
        lower, upper = period.bounds(problem)
        balances.set_bounds(model, lower, upper)
        model.limited, start = bool(period.limits), start.clip(lower, upper)
    balances.start_at(model, start)


def narrow_model(problem: Problem, model: Any, period: Period) -> None:
    """Add the period's limits to whatever bounds a user has given the model."""
    lower, upper = period.bounds(problem)
    variables = balances.variables_of(model)
    for k in period.variables[np.isfinite(period.leeway)]:
        low, high = variables[k].bounds
        variables[k].lower = float(lower[k] if low is None else max(low, lower[k]))
        variables[k].upper = float(upper[k] if high is None else min(high, upper[k]))
        if variables[k].lower > variables[k].upper or (
            variables[k].fixed and not lower[k] <= variables[k].value <= upper[k]
        ):
            message = f"The model holds {problem.names[k]} outside them. Widen one or the other."
            raise NotSolvedError(message, Status.INFEASIBLE)


def _free_slopes(problem: Problem, period: Period, point: Floats, fixed: Bools) -> Entries:
    """The scaled Jacobian, without the columns of fixed variables."""
    with np.errstate(all="ignore"):
        matrix = problem.jacobian(point)
    matrix = matrix.where(~fixed[matrix.columns])
    matrix = matrix._replace(values=np.nan_to_num(matrix.values, nan=1.0, posinf=1.0, neginf=1.0))
    return matrix.scaled(*scales(matrix, variable_scales(matrix, period)))
