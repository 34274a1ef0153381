"""Naming biased meters by tests of significance."""

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.diagnosis.beam import SLACK
from dr_pyomo.diagnosis.signatures import Evidence
from dr_pyomo.diagnosis.tableau import Tableau
from dr_pyomo.problem.problem import Fault


def significant_biases(evidence: Evidence, residuals: Floats) -> tuple[Fault, ...]:
    """Of the meters that a robust fit has moved far, those that least squares confirms.

    They are taken in order of their residuals, so the estimator decides between meters that the
    balances cannot tell apart. Then the least significant goes, until all pass the test.
    """
    signatures = evidence.signatures
    limits = signatures.penalties[: signatures.meters]
    suspects = np.flatnonzero(residuals**2 > np.maximum(4, limits / 3))
    order = suspects[np.argsort(-np.abs(residuals[suspects]), kind="stable")]
    tableau = Tableau(evidence, [(meter, signatures.empty) for meter in order.tolist()])
    while tableau.chosen and (tableau.worth < limits[tableau.ends[0]]).any():
        tableau.drop(tableau.chosen[int(np.argmin(tableau.worth))])
    return tuple(map(signatures.fault, sorted(tableau.chosen)))


def serial_elimination(evidence: Evidence) -> tuple[Fault, ...]:
    """Set aside the meter with the largest measurement test, until none exceeds the limit."""
    signatures, tableau = evidence.signatures, Tableau(evidence)
    limits = np.where(np.isfinite(evidence.penalties), signatures.penalties, np.inf)
    while True:
        excess = tableau.gains() - limits
        worst = int(np.argmax(excess))
        if not excess[worst] > 0:
            return tuple(map(signatures.fault, sorted(tableau.chosen)))
        size, sd = tableau.scores[worst] / tableau.diagonal[worst], tableau.diagonal[worst] ** -0.5
        if evidence.low[worst] - SLACK * sd <= size <= evidence.high[worst] + SLACK * sd:
            tableau.add((worst, signatures.empty))
        limits[worst] = np.inf  # one whose removal would take its variable out of bounds stays
