"""What every steady method is: prepared once for a Problem, then called for each period."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from dr_pyomo.errors import InputError, NotSolvedError
from dr_pyomo.methods.conclusion import Solution, conclude
from dr_pyomo.methods.failures import require_consistent
from dr_pyomo.methods.fitting import Fitter
from dr_pyomo.methods.limits import Hold, stated_limits, within_limits
from dr_pyomo.methods.options import Options
from dr_pyomo.methods.population import require_searchable, search_named
from dr_pyomo.methods.remarks import with_remarks
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Fault, Problem
from dr_pyomo.result import Origin, Result
from dr_pyomo.solvers.session import Limits, installed


class Method:
    """A subclass names its `Options` and defines `solve`. One that a Pyomo model expresses also
    defines `build` and `solve_model`."""

    Options: ClassVar[type[Options]] = Options

    def __init__(self, name: str, problem: Problem, solver: str | None, options: Any) -> None:
        self.name, self.problem, self.options = name, problem, options
        self.solver = installed(solver)  # None leaves the choice to the method
        self.limits = Limits(seconds=options.time_limit, iterations=options.max_iterations)
        self.origin = Origin(problem.plant, vars(options))
        self.candidates = options.candidates(problem)
        self.search = search_named(solver)  # None unless the solver is a population search
        if self.search:
            require_searchable(name, problem, self.search, options)
        self.fitter = Fitter(problem, None if self.search else self.solver, self.limits)
        self._meter_limits = stated_limits(problem)

    def solve(self, period: Period) -> Solution:
        """Raises NotSolvedError if there is no solution."""
        raise NotImplementedError

    def hold(self, period: Period, found: Solution) -> Solution:
        """Solve again from `found`, with the same faults, within the period's limits.

        This is least squares: a method with another loss overrides it.
        """
        fit = self.fitter.fit(period, found.faults, found.x)
        before = self.fitter.given(period, found.faults)[1].chi2(found.x)
        objective = found.objective - before + fit.chi2
        return found._replace(x=fit.x, objective=objective, solver=fit.solver)

    def build(self, period: Period) -> Any:
        raise InputError(
            f"The method {self.name} is not a single Pyomo model. "
            "Choose wls, sv, extended-sv or an estimator."
        )

    def solve_model(self, model: Any, period: Period) -> Solution:
        """Solve a model from `build`, which a user may have changed."""
        raise NotImplementedError

    def __call__(self, period: Period, model: Any = None) -> Result:
        try:
            require_consistent(self.problem, period)
            if model is None:
                result = self._from_readings(period)
            else:
                result = self._from_model(period, model)
        except NotSolvedError as error:
            result = Result(error.status, self.name, self.solver, period.time, message=str(error))
        return replace(with_remarks(self.problem, period, result), _origin=self.origin)

    def again(self, period: Period, faults: Sequence[Fault], old: Result) -> Result:
        """Least squares with other faults, chosen on evidence from outside the period. If those
        cannot be fitted, `old` stands."""
        try:
            fit = self.fitter.fit(period, faults)
            found = Solution(fit.x, old.objective or 0.0, fit.solver, tuple(faults), old.status)
            found = self._limited(period, found._replace(gap=old.gap), partial(Method.hold, self))
            new = conclude(self.name, self.fitter, period, found, self.candidates)
        except NotSolvedError:
            return old
        return replace(with_remarks(self.problem, period, new), _origin=old._origin)

    def _from_readings(self, period: Period) -> Result:
        solution = self._limited(period, self.solve(period), self.hold)
        return conclude(self.name, self.fitter, period, solution, self.candidates)

    def _from_model(self, period: Period, model: Any) -> Result:
        from dr_pyomo.methods import user_model

        inactive, hold = user_model.inactive_rows(model), partial(self._hold_model, model)
        solution = self._limited(period, self.solve_model(model, period), hold)
        problem = user_model.with_added_rows(self.problem, period, model)
        problem, solution = user_model.with_rows_released(problem, solution, inactive)
        fitter = Fitter(problem, None, self.limits)
        return conclude(self.name, fitter, period, solution, self.candidates)

    def _limited(self, period: Period, found: Solution, hold: Hold) -> Solution:
        if not self._meter_limits:
            return found
        return within_limits(self.problem, period, self._meter_limits, found, hold)

    def _hold_model(self, model: Any, period: Period, found: Solution) -> Solution:
        from dr_pyomo.methods.programs import narrow_model

        narrow_model(self.problem, model, period)
        return self.solve_model(model, period)
