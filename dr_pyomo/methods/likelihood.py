"""`likelihood`: choose the most probable faults, then reconcile with their sizes left free."""

from dr_pyomo.fitting.choice import Trial
from dr_pyomo.fitting.conclusion import Solution
from dr_pyomo.fitting.method import Method
from dr_pyomo.fitting.options import FaultOptions
from dr_pyomo.fitting.verdict import weigh
from dr_pyomo.problem.period import Period
from dr_pyomo.status import Status

_TOO_MANY = "There are too many faults to find them all: check the sigmas and the flowsheet."


class Likelihood(Method):
    Options = FaultOptions

    def solve(self, period: Period) -> Solution:
        verdict = weigh(self.fitter, self.prior, period)
        return solution_of(verdict.chosen)._replace(objective=verdict.least_cost, verdict=verdict)


def solution_of(best: Trial) -> Solution:
    return Solution(
        best.fit.x,
        best.cost,
        best.fit.solver,
        best.faults,
        status=Status.OPTIMAL if best.ranking.whole else Status.FEASIBLE,
        notes=() if best.ranking.complete else (_TOO_MANY,),
    )
