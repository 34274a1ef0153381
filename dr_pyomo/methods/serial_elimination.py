"""`serial-elimination`: the classical method, which sets aside one meter after another.

It is fitted like `likelihood`, but never takes back a choice in favour of another set.
"""

from collections.abc import Sequence

from dr_pyomo.arrays import Floats
from dr_pyomo.diagnosis.classical import serial_elimination
from dr_pyomo.diagnosis.exchanges import FaultSet
from dr_pyomo.diagnosis.period_evidence import PeriodEvidence
from dr_pyomo.diagnosis.ranking import ranking_around
from dr_pyomo.faults import Fault
from dr_pyomo.fitting.choice import Chooser, Faults, PeriodRanking
from dr_pyomo.fitting.conclusion import Solution
from dr_pyomo.fitting.method import Method
from dr_pyomo.fitting.options import FaultOptions
from dr_pyomo.methods.likelihood import solution_of
from dr_pyomo.problem.period import Period


class SerialElimination(Method):
    Options = FaultOptions

    def solve(self, period: Period) -> Solution:
        return solution_of(_OneByOne(self.fitter, self.prior).best(period))


class _OneByOne(Chooser):
    def rank(self, evidence: PeriodEvidence, start: Sequence[Fault] = ()) -> PeriodRanking:
        return ranking_around(evidence, serial_elimination(evidence))

    def evidence(self, period: Period, x: Floats | None = None) -> PeriodEvidence:
        return self.fitter.evidence(period, self.prior.biases_only(), x)

    def runners_up(self, ranking: PeriodRanking) -> Sequence[FaultSet]:
        return ()

    def near_misses(self, evidence: PeriodEvidence, faults: Faults) -> list[Faults]:
        return []
