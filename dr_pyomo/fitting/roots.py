"""Other solutions of nonlinear equations, which fit the readings as well as the one found."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from dr_pyomo.errors import NotSolvedError
from dr_pyomo.faults import MARGIN
from dr_pyomo.fitting.choice import Trial
from dr_pyomo.fitting.fitter import Fitter
from dr_pyomo.problem.balances import EQUATION
from dr_pyomo.problem.period import Period

_MOST_VARIABLES = 100
_FACTORS = (-1.0, 0.2, 5.0)  # by which the unknowns are moved for another start
_SCATTERED = 10  # further starts, where a meter is set aside
_APART = 4.0  # sds


def other_roots(fitter: Fitter, period: Period, best: Trial) -> Iterator[Trial]:
    """Fits with the same faults, from starts that move what only the user's equations determine.

    A variable that was never measured and has a `start` stays there: that is how to pick a root.
    """
    own = fitter.problem
    curved = own.curved & (np.array(own.row_kinds) == EQUATION)
    if not curved.any() or own.shown > _MOST_VARIABLES:
        return
    problem, trusted = fitter.given(period, best.faults)
    # Steam balances are no more in doubt when typed than when declared.
    x, slopes = best.fit.x, own.nonlinear.parted[1].jacobian(best.fit.x[: len(own.names)])
    unknown = np.zeros(len(x), bool)
    unknown[slopes.columns[curved[slopes.rows]]] = True
    started = np.isfinite(problem.start)
    started[period.variables] = False
    unknown[trusted.variables] = False
    sds = fitter.linear(problem, trusted, x)[0].sds
    if not (unknown := unknown & ~started & np.isfinite(sds)).any():
        return
    found, tried = [x], [x]
    starts = [np.where(unknown, factor * x, x) for factor in _FACTORS]
    if unknown[period.variables].any():  # without its reading, nothing says which branch is meant
        scatter = 1 + 1.5 * np.random.default_rng(0).normal(size=(_SCATTERED, len(x)))
        starts += [trusted.place(row) for row in x * scatter]
    for moved in (np.where(unknown, period.place(x), x), *starts):
        start = moved.clip(problem.lower, problem.upper)
        if any(not (np.abs(start - other) > _APART * sds).any() for other in tried):
            continue
        tried.append(start)
        with suppress(NotSolvedError):
            fit = fitter.by_model(problem, trusted, start)
            apart = (np.abs(fit.x - other) > _APART * sds + 1e-4 * np.abs(x) for other in found)
            if fit.chi2 < best.fit.chi2 + MARGIN and all(each[unknown].any() for each in apart):
                found.append(fit.x)
                checks = fitter.checks(period, fit.x)
                yield best._replace(
                    fit=fit, cost=best.cost - best.fit.chi2 + fit.chi2, checks=checks
                )
