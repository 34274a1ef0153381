"""A first guess at the flows, fractions and temperatures that nobody measures.

Flows follow from assays and temperatures, and those from flows, so neither can be guessed first.
A few Gauss-Newton steps find both, while a weak pull towards the plain guess keeps whatever the
readings leave open at a sensible size.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dr_pyomo.arrays import Bools, Floats
from dr_pyomo.plant.variables import EXTENT, HEAT, MATERIAL
from dr_pyomo.problem.balances import EQUATION
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem

_STEPS = 8
_SPREAD = 2.0  # the doubt in a guess: the sd of its logarithm, or of its relative error
_STRIDE = 4.0  # the factor by which a positive variable may fall in a step
_SETTLED = 0.02


def guess_streams(problem: Problem, period: Period, guess: Floats) -> Floats:
    """`guess` with better values for the variables that have no reading."""
    measured = np.zeros(len(guess), bool)
    measured[period.variables] = True
    sigmas = np.full(len(guess), np.inf)
    np.minimum.at(sigmas, period.variables, period.sigmas)
    flows = np.array([kind == MATERIAL for kind in problem.kinds])
    rows = ~problem.curved
    rows[: len(problem.row_kinds)] |= np.array(problem.row_kinds) != EQUATION
    # With the flows held, the balances are linear in the rest.
    doubt = np.where(measured, sigmas, 100 * _sizes(problem, guess))
    doubt[flows] = np.where(problem.lower < 0, doubt, 0.02 * np.abs(guess))[flows]
    x = _within(problem, guess, _nearest(problem, rows, guess, guess, doubt), 100.0)
    x = centre = np.where(measured | (flows & (problem.lower >= 0)), guess, x)
    positive = ~measured & (problem.lower >= 0) & (x > 0)
    for step in range(_STEPS):
        aim = centre.copy()
        aim[positive] = x[positive] * (1 + np.log(centre[positive] / x[positive]))
        doubt = np.where(measured, sigmas, _SPREAD * np.where(positive, x, _sizes(problem, x)))
        last, x = x, _within(problem, x, _nearest(problem, rows, x, aim, doubt), _STRIDE)
        if step < 2:
            x = np.where(measured, guess, x)
        if np.all((np.abs(x - last) <= _SETTLED * doubt)[~measured]):
            break
    return np.where(measured, guess, x) if np.isfinite(x).all() else guess


def _sizes(problem: Problem, x: Floats) -> Floats:
    """Each variable's size. That of a duty, an extent or a tank's change is not known
    beforehand, so it is taken from the terms beside it."""
    sizes = np.where(x == 0, 1.0, np.abs(x))
    open_ = np.array([kind in (HEAT, EXTENT, MATERIAL, None) for kind in problem.kinds])
    open_ &= (problem.lower < 0) | np.array([kind != MATERIAL for kind in problem.kinds])
    terms = problem.jacobian(x).absolute()
    terms = terms.where(np.isfinite(terms.values) & (terms.values > 0))
    beside = terms.times(np.abs(x) * ~open_)[terms.rows] / terms.values
    found = np.zeros(len(x))
    np.maximum.at(found, terms.columns, beside)
    return np.where(open_ & (found > 0), found, sizes)


def _nearest(problem: Problem, rows: Bools, x: Floats, aim: Floats, doubt: Floats) -> Floats:
    """The point nearest `aim`, in units of `doubt`, on the rows as linearised at `x`."""
    slopes = problem.jacobian(x).take_rows(np.flatnonzero(rows))
    gaps = problem.residual(x)[rows] + slopes.times(aim - x)
    matrix = slopes._replace(values=slopes.values * doubt[slopes.columns]).csr()
    norms = np.sqrt((matrix * matrix).sum(axis=1))
    weights = np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 0)
    matrix = sparse.diags_array(weights) @ matrix
    # The small diagonal lets rows repeat or contradict each other.
    normal = (matrix @ matrix.T + 1e-12 * sparse.eye_array(len(norms))).tocsc()
    factors = splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return aim - doubt * (matrix.T @ factors.solve(gaps * weights))


def _within(problem: Problem, old: Floats, new: Floats, stride: float) -> Floats:
    """`new`, but no nearer to a bound than a share of the room that `old` had."""
    low, high = problem.lower, problem.upper
    with np.errstate(invalid="ignore"):
        return np.fmin(np.fmax(new, low + (old - low) / stride), high - (high - old) / stride)
