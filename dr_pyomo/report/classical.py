"""The classical tests of the raw readings, as one table.

The likelihood ratios and VDI 2048's test are worked out afresh from a result's plant and readings.
A result that is never asked for its tests pays nothing for them.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from dr_pyomo.arrays import Floats
from dr_pyomo.critical_values import ALPHA, shared_limit
from dr_pyomo.diagnosis.classical import likelihood_ratios, vdi2048
from dr_pyomo.diagnosis.period_evidence import PeriodEvidence
from dr_pyomo.faults import Kind
from dr_pyomo.fitting.prior import prior_for
from dr_pyomo.fitting.reconciliation import GlobalTest, Origin, Reconciliation, values_of
from dr_pyomo.problem.period import Period
from dr_pyomo.study.propagation import Restated

_COLUMNS = ["test", "where", "statistic", "limit", "p_value", "passed", "size", "sd"]
_VDI_LIMIT = 1.96


def classical_tests(result: Reconciliation, origin: Origin | None) -> pd.DataFrame:
    values, test = values_of(result), result.global_test
    meters, nodes = values.meters, values.nodes
    rows = list(_global(test)) if test else []
    rows += _normal("measurement", meters.index, meters.columns["test"])
    if len(nodes.index):
        rows += _normal("nodal", nodes.index, nodes.columns["test"])
    if origin and values.point is not None:
        raw = Restated(result, origin)
        system, balanced = raw.fitter.linear(raw.problem, raw.period, raw.x)
        prior = prior_for(raw.problem, (Kind.BIAS, Kind.LEAK))
        rows += _likelihood_ratios(
            raw.fitter.evidence(raw.period, prior, raw.x), balanced.conflicts
        )
        if system.dof:
            rows += _vdi2048(raw.period, vdi2048(raw.period, system, balanced))
    return pd.DataFrame(rows, columns=_COLUMNS).set_index(["test", "where"])


def _global(test: GlobalTest) -> Iterator[tuple[object, ...]]:
    if test.dof or not test.passed:
        impossible = not test.passed and test.statistic <= test.limit  # exact values conflict
        chance = 0.0 if impossible else chdtrc(test.dof, test.statistic)
        yield "global", "plant", test.statistic, test.limit, chance, test.passed, np.nan, np.nan


def _normal(test: str, names: Sequence[str], statistics: Floats) -> Iterator[tuple[object, ...]]:
    """A family of standard normal tests. NaN marks one that cannot be made."""
    made = np.flatnonzero(~np.isnan(statistics))
    limit = np.sqrt(shared_limit(ALPHA, len(made)))
    for k, chance in zip(made.tolist(), _corrected(statistics[made] ** 2), strict=True):
        yield test, names[k], statistics[k], limit, chance, statistics[k] <= limit, np.nan, np.nan


def _likelihood_ratios(evidence: PeriodEvidence, conflicts: Floats) -> Iterator[tuple[object, ...]]:
    """Biases and leaks are one family of tests."""
    tests = list(likelihood_ratios(evidence, conflicts))
    limit, chances = shared_limit(ALPHA, len(tests)), _corrected(np.array([t[1] for t in tests]))
    for (fault, ratio, size, sd), chance in zip(tests, chances, strict=True):
        yield f"glr-{fault.kind}", fault.where[0], ratio, limit, chance, ratio <= limit, size, sd


def _vdi2048(period: Period, statistics: Floats) -> Iterator[tuple[object, ...]]:
    for k in period.adjustable.tolist():
        z, chance = statistics[k], chdtrc(1, statistics[k] ** 2)
        yield "vdi2048", period.tags[k], z, _VDI_LIMIT, chance, z <= _VDI_LIMIT, np.nan, np.nan


def _corrected(squares: Floats) -> Floats:
    """Šidák's bound on the chance that any of so many sound tests is as large as each."""
    with np.errstate(divide="ignore"):
        return -np.expm1(len(squares) * np.log1p(-chdtrc(1, squares)))
