"""`wls`: weighted least squares. It tests the readings but names no fault."""

from typing import Any

from dr_pyomo.methods.conclusion import Solution
from dr_pyomo.methods.method import Method
from dr_pyomo.problem.period import Period


class LeastSquares(Method):
    def solve(self, period: Period) -> Solution:
        return Solution(*self.fitter.fit(period))

    def build(self, period: Period) -> Any:
        from dr_pyomo.methods.programs import load_model
        from dr_pyomo.methods.starts import first_guess
        from dr_pyomo.models.least_squares import least_squares_model

        model = least_squares_model(self.problem, period)
        load_model(self.problem, model, period, first_guess(self.problem, period))
        return model

    def solve_model(self, model: Any, period: Period) -> Solution:
        from dr_pyomo.methods.programs import Program

        solver = self.solver or "ipopt"
        x, outcome = Program(self.problem, model, solver, self.limits).solve(period)
        return Solution(x, outcome.objective, solver, status=outcome.status)
