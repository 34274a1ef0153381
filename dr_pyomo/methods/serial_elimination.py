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
from dr_pyomo.methods.likelihood import Faults, Likelihood, PeriodRanking
from dr_pyomo.problem.period import Period


class SerialElimination(Likelihood):
    def rank(self, evidence: PeriodEvidence, start: Sequence[Fault] = ()) -> PeriodRanking:
        return ranking_around(evidence, serial_elimination(evidence))

    def evidence(self, period: Period, x: Floats | None = None) -> PeriodEvidence:
        return self.fitter.evidence(period, self.prior.biases_only(), x)

    def runners_up(self, ranking: PeriodRanking) -> Sequence[FaultSet]:
        return ()

    def near_misses(self, evidence: PeriodEvidence, faults: Faults) -> list[Faults]:
        return []
