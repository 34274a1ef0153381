"""The classical tests of one fault at a time, and the ways of naming biases that rest on them."""

from collections.abc import Iterator

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.diagnosis.evidence import SLACK
from dr_pyomo.diagnosis.period_evidence import PeriodEvidence
from dr_pyomo.diagnosis.tableau import Tableau
from dr_pyomo.faults import Fault
from dr_pyomo.linear.system import Balanced, System
from dr_pyomo.problem.period import Period


def vdi2048(period: Period, system: System, balanced: Balanced) -> Floats:
    """Per meter, |adjustment| / √max(variance of the adjustment, σ²/10), under least squares.

    The floor keeps a meter that the others hardly check from failing on a tiny adjustment.
    """
    left = system.sds[period.variables] / np.where(period.exact, 1.0, period.sigmas)
    return np.abs(period.errors(balanced.x)) / np.sqrt(np.maximum(1 - left**2, 0.1))


def likelihood_ratios(
    evidence: PeriodEvidence, conflicts: Floats
) -> Iterator[tuple[Fault, float, float, float]]:
    """(fault, generalised likelihood ratio, size, sd) for each stored fault that can be tested.

    `conflicts` is what exact values leave unbalanced.
    """
    signatures, period = evidence.signatures, evidence.period
    made = np.flatnonzero(evidence.visible & (evidence.diagonal > 0))
    made = made[~np.isin(made, np.flatnonzero(period.exact))]
    units = np.append(period.sigmas, np.ones(signatures.zero - signatures.meters))[made]
    scores, information = evidence.scores[made], evidence.diagonal[made]
    sizes, sds = units * scores / information, units / np.sqrt(information)
    ratios = scores**2 / information
    if len(signatures.system.implied):  # exact values fix these: such a leak is there or is not
        fixed = abs(signatures.exact).sum(axis=0)[made] > 0
        off = abs(signatures.exact).T @ np.abs(conflicts) > 0
        ratios[fixed], sds[fixed] = np.where(off[made][fixed], np.inf, 0.0), 0.0
        sizes[fixed & ~off[made]] = 0.0
    return zip(map(evidence.fault, made.tolist()), ratios, sizes, sds, strict=True)


def significant_biases(evidence: PeriodEvidence, residuals: Floats) -> tuple[Fault, ...]:
    """Of the meters that a robust fit has moved far, those that least squares confirms.

    They are taken in order of their residuals, so the estimator decides between meters that the
    balances cannot tell apart. Then the least significant goes, until all pass the test.
    """
    limits = evidence.signatures.penalties[: evidence.signatures.meters]
    suspects = np.flatnonzero(residuals**2 > np.maximum(4, limits / 3))
    order = suspects[np.argsort(-np.abs(residuals[suspects]), kind="stable")]
    tableau = Tableau(evidence, order.tolist())
    while tableau.chosen and (tableau.worth < limits[tableau.chosen]).any():
        tableau.drop(tableau.chosen[int(np.argmin(tableau.worth))])
    return tuple(map(evidence.fault, sorted(tableau.chosen)))


def serial_elimination(evidence: PeriodEvidence) -> list[int]:
    """Set aside the meter with the largest measurement test, until none exceeds the limit.

    Returns the columns of their biases.
    """
    tableau = Tableau(evidence)
    limits = np.where(np.isfinite(evidence.penalties), evidence.signatures.penalties, np.inf)
    while True:
        excess = tableau.gains() - limits
        worst = int(np.argmax(excess))
        if not excess[worst] > 0:
            return sorted(tableau.chosen)
        size, sd = tableau.scores[worst] / tableau.diagonal[worst], tableau.diagonal[worst] ** -0.5
        if evidence.low[worst] - SLACK * sd <= size <= evidence.high[worst] + SLACK * sd:
            tableau.add(worst)
        limits[worst] = np.inf  # one whose removal would take its variable out of bounds stays
