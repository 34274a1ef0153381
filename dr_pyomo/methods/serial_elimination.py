"""`serial-elimination`: the classical method."""

from dr_pyomo.arrays import Floats
from dr_pyomo.diagnosis.search import Found
from dr_pyomo.diagnosis.signatures import Evidence
from dr_pyomo.diagnosis.significance import serial_elimination
from dr_pyomo.methods.likelihood import Likelihood, _Trial
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Fault


class SerialElimination(Likelihood):
    def choose(self, evidence: Evidence, start: tuple[Fault, ...] = ()) -> Found:
        return Found(serial_elimination(evidence), True)

    def evidence(self, period: Period, x: Floats | None = None) -> Evidence:
        return self.fitter.evidence(period, self.candidates.biases_only(), x)

    def _neighbours(self, evidence: Evidence, best: _Trial) -> list[tuple[Fault, ...]]:
        return []
