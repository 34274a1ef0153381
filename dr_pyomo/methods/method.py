"""What every steady method is: prepared once for a Problem, then called for each period."""

from dataclasses import replace
from typing import Any, ClassVar

from dr_pyomo.errors import InputError, NotSolvedError
from dr_pyomo.methods.conclusion import Solution, conclude
from dr_pyomo.methods.failures import require_consistent
from dr_pyomo.methods.fitting import Fitter
from dr_pyomo.methods.options import Options
from dr_pyomo.methods.population import require_searchable, search_named
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem
from dr_pyomo.result import Origin, Result
from dr_pyomo.solvers.session import Limits, installed


class Method:
    """A subclass names its `Options` and defines `solve`. One that a Pyomo model expresses also
    defines `build` and `solve_model`."""

    Options: ClassVar[type[Options]] = Options

    def __init__(self, name: str, problem: Problem, solver: str | None, options: Any) -> None:
        self.name, self.problem, self.solver, self.options = name, problem, solver, options
        self.limits = Limits(seconds=options.time_limit, iterations=options.max_iterations)
        self.origin = Origin(problem.plant, vars(options))
        self.candidates = options.candidates(problem)
        self.search = search_named(solver)  # None unless the solver is a population search
        if self.search:
            require_searchable(name, problem, self.search, options)
        self.fitter = Fitter(problem, None if self.search else installed(solver), self.limits)

    def solve(self, period: Period) -> Solution:
        """Raises NotSolvedError if there is no solution."""
        raise NotImplementedError

    def build(self, period: Period) -> Any:
        raise InputError(
            f"The method {self.name} is not a single Pyomo model. "
            "Choose wls, sv, extended-sv or an estimator."
        )

    def solve_model(self, model: Any, period: Period) -> Solution:
        """Solve a model from `build`, which a user may have changed."""
        raise NotImplementedError

    def __call__(self, period: Period, model: Any = None) -> Result:
        return replace(self._result(period, model), _origin=self.origin)

    def _result(self, period: Period, model: Any) -> Result:
        try:
            require_consistent(self.problem, period)
            if model is None:
                return conclude(self.name, self.fitter, period, self.solve(period), self.candidates)
            from dr_pyomo.methods.extended import with_added_rows

            solution = self.solve_model(model, period)
            extended = with_added_rows(self.problem, period, model)
            fitter = Fitter(extended, None, self.limits)
            return conclude(self.name, fitter, period, solution, self.candidates)
        except NotSolvedError as error:
            return Result(error.status, self.name, self.solver, period.time, message=str(error))
