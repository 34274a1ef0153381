"""How large each fault may be, from the readings."""

from collections.abc import Sequence

import numpy as np

from dr_pyomo.arrays import Floats, maxima
from dr_pyomo.faults import Fault, Kind
from dr_pyomo.fitting.fitter import Fitter, at_readings
from dr_pyomo.problem.period import Period


def big_ms(
    fitter: Fitter, period: Period, faults: Sequence[Fault], x: Floats
) -> dict[Fault, float]:
    """In sigmas for a bias; a nonlinear plant is linearised at `x`.

    No fault in a network need exceed the sum of the imbalances and of the distances to the
    bounds. Elsewhere a bias is sized by what would explain the readings alone.
    """
    system, balanced = fitter.linear(fitter.problem, period, x)
    problem, start = fitter.problem.linearised(x), at_readings(period, system, balanced)
    nodes = len(problem.nodes)
    imbalance = np.abs(problem.residual(start))
    excess = np.abs(start - start.clip(problem.lower, problem.upper))
    apart = np.abs(period.readings - x[period.variables])
    rows, columns, values, _ = problem.linear
    in_network = maxima(columns, (rows < nodes).astype(float), len(start)) > 0
    total = imbalance[:nodes].sum() + excess[in_network].sum()
    counted = in_network[period.variables] & ~system.poor
    total += apart[counted].sum()
    local = maxima(columns, imbalance[rows] / np.abs(values), len(start)) + excess
    reach = np.maximum(total * in_network, local)[period.variables] + apart
    alone = np.abs(balanced.scores) / np.where(system.information > 0, system.information, np.inf)
    noise = period.sigmas[counted].max(initial=0)
    if len(problem.rhs) > nodes:  # other rows can reveal a loss that no mass balance shows
        total = max(total, np.abs(x[in_network]).max(initial=0))

    def limit(fault: Fault) -> float:
        if fault.kind is not Kind.BIAS:
            return float(2 * total + 10 * noise or 1.0)
        meter = period.index[fault.where[0]]
        return float(2 * max(reach[meter] / period.sigmas[meter], alone[meter]) + 10)

    return {fault: limit(fault) for fault in faults}
