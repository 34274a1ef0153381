"""The classical tests of the raw readings, as one table.

A result keeps no factorisation, so the likelihood ratios are worked out afresh from its plant and
its readings. A result that is never asked for its tests pays nothing for them.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from dr_pyomo.arrays import Floats
from dr_pyomo.critical_values import ALPHA, shared_limit
from dr_pyomo.diagnosis.classical import likelihood_ratios
from dr_pyomo.diagnosis.period_evidence import PeriodEvidence
from dr_pyomo.faults import Kind
from dr_pyomo.fitting.fitter import Fitter
from dr_pyomo.fitting.prior import prior_for
from dr_pyomo.fitting.reconciliation import GlobalTest, Origin, Reconciliation, Values, values_of
from dr_pyomo.plant.contents import Contents
from dr_pyomo.problem.compiler import compile_plant
from dr_pyomo.problem.period import Period
from dr_pyomo.solvers.session import Limits

_COLUMNS = ["test", "where", "statistic", "limit", "p_value", "passed", "size", "sd"]


def classical_tests(result: Reconciliation, origin: Origin | None) -> pd.DataFrame:
    values, test = values_of(result), result.global_test
    meters, nodes = values.meters, values.nodes
    rows = list(_global(test)) if test else []
    rows += _normal("measurement", meters.index, meters.columns["test"])
    if len(nodes.index):
        rows += _normal("nodal", nodes.index, nodes.columns["test"])
    if origin and values.point is not None:
        rows += _likelihood_ratios(*_evidence(origin.plant, values, values.point))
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


def _corrected(squares: Floats) -> Floats:
    """Šidák's bound on the chance that any of so many sound tests is as large as each."""
    with np.errstate(divide="ignore"):
        return -np.expm1(len(squares) * np.log1p(-chdtrc(1, squares)))


def _evidence(plant: Contents, values: Values, point: Floats) -> tuple[PeriodEvidence, Floats]:
    """What the readings say of each single fault, and what exact values leave unbalanced."""
    tags, columns = tuple(values.meters.index), values.meters.columns
    problem = compile_plant(plant, frozenset(tags).difference(plant.meters))
    variables = np.array([problem.index[name] for name in columns["measures"]], np.intp)
    period = Period(
        None, tags, variables, columns["reading"], columns["sigma"], tuple(plant.correlations)
    )
    x = problem.resting.copy()
    for name, value in zip(values.variables.index, point, strict=False):
        if name in problem.index:  # a model may have been given variables of its own
            x[problem.index[name]] = value
    fitter = Fitter(problem, None, Limits())
    evidence = fitter.evidence(period, prior_for(problem, (Kind.BIAS, Kind.LEAK)), x)
    return evidence, fitter.linear(problem, period, x)[1].conflicts
