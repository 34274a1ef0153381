"""One step of a dynamic plant through time, as casadi expressions.

The equations are solved for the rates block by block, and the step is RODAS3 (Sandu et al.): a
Rosenbrock method of order 3, which is stable however stiff the plant and needs no iteration. So a
step is one straight run of arithmetic, which can be differentiated, or run for many points at once.
"""

from typing import Any, NamedTuple

import casadi
import numpy as np

from dr_pyomo.arrays import Ints
from dr_pyomo.plant.expressions import Tree, evaluate
from dr_pyomo.plant.functions import Arithmetic
from dr_pyomo.problem.dynamics import Dynamics

_SETTLE, _FOLLOW = 8, 3  # Newton's iterations after a driver has jumped, and within a step


def _root_argument(x: Any) -> Any:
    """The root of a negative number is taken as 0, so that a tank may drain until it is empty."""
    return casadi.fmax(x, 1e-100)


def _power(base: Any, exponent: Any) -> Any:
    is_root = isinstance(exponent, float) and exponent > 0 and exponent % 1
    return (_root_argument(base) if is_root else base) ** exponent


CASADI = Arithmetic.of(
    casadi,
    abs=casadi.fabs,
    sqrt=lambda x: casadi.sqrt(_root_argument(x)),
    power=_power,
    if_at_most=lambda a, b, then, otherwise: casadi.if_else(a <= b, then, otherwise),
)


class Stepper(NamedTuple):
    """A `point` is the states, then a guess at each unknown that takes iteration to find: those
    at `guessed`, numbered like the leaves of the rows."""

    step: casadi.Function  # (point, [duration, drivers]) -> (next point, error of each state)
    values: casadi.Function  # (point, drivers) -> every variable and definition
    guessed: Ints


def stepper(dynamics: Dynamics) -> Stepper:
    solve, guessed = _solution(dynamics)
    x, guess, drivers = solve.sx_in()
    duration = casadi.SX.sym("duration")

    def solved(at: Any, near: Any, rounds: int) -> Any:
        for _ in range(rounds if len(guessed) else 1):
            rates, values, near = solve(at, near, drivers)
        return rates, values, near

    rates, values, settled = solved(x, guess, _SETTLE)
    slopes = casadi.Function("slopes", solve.sx_in(), [casadi.jacobian(solved(x, guess, 1)[0], x)])
    half = 0.5 * duration
    factors = _factorised(casadi.SX.eye(x.shape[0]) - half * slopes(x, settled, drivers))
    k1 = _divided(factors, half * rates)
    k2 = _divided(factors, half * rates + 2 * k1)
    rates, _, near = solved(x + 2 * k1, settled, _FOLLOW)
    k3 = _divided(factors, half * rates + 0.5 * (k1 - k2))
    rough = x + 2 * k1 + k3
    rates, _, near = solved(rough, near, _FOLLOW)
    k4 = _divided(factors, half * rates + 0.5 * (k1 - k2) - 4 / 3 * k3)

    # A step that is long for a growing mode could leap over a point where the state is infinite.
    pivots = casadi.vertcat(*(row[k] for k, row in enumerate(factors)))
    error = k4 * casadi.if_else(casadi.fabs(pivots - 1) <= 1, 1, np.nan)
    if len(guessed):  # where Newton's method has not converged there is no value
        change = casadi.fabs(solved(x, settled, 1)[2] - settled)
        problem, spare = dynamics.problem, np.full(x.shape[0], np.inf)
        lower, upper = np.append(problem.lower, -spare), np.append(problem.upper, spare)
        room = casadi.fmin(settled - lower[guessed], upper[guessed] - settled)
        allowed = casadi.fmin(1e-6 * (casadi.fabs(settled) + casadi.fabs(guess)), 0.9 * room)
        values *= casadi.if_else(casadi.mmin(change <= allowed), 1, np.nan)
    point, given = casadi.vertcat(x, guess), casadi.vertcat(duration, drivers)
    return Stepper(
        function("step", [point, given], [casadi.vertcat(rough + k4, near), error]),
        function("values", [point, drivers], [values]),
        guessed,
    )


def function(name: str, arguments: list[Any], results: list[Any]) -> casadi.Function:
    return casadi.Function(name, arguments, [casadi.densify(r) for r in results], {"cse": True})


def _solution(dynamics: Dynamics) -> tuple[casadi.Function, Ints]:
    """(states, guess, drivers) -> (rates, values, better guess). A block that is linear in its
    own unknowns is solved outright, and any other by one step of Newton's method."""
    problem, count = dynamics.problem, len(dynamics.problem.names)
    symbols = casadi.SX.sym("v", count + len(dynamics.states))
    leaves = casadi.vertsplit(symbols)

    def stacked(trees: list[Tree]) -> Any:
        parts = (evaluate(_with_reciprocals(tree), leaves.__getitem__, CASADI) for tree in trees)
        return casadi.vertcat(casadi.SX(0, 1), *parts)

    def chosen(indices: Any) -> Any:
        return casadi.vertcat(casadi.SX(0, 1), *(leaves[k] for k in indices))

    rows, known = stacked(dynamics.rows), casadi.SX(symbols)
    unknowns = np.append(dynamics.algebraic, np.arange(count, len(leaves)))
    pattern = casadi.jacobian(rows, chosen(unknowns)).sparsity()
    blocks, row_order, column_order, row_ends, column_ends, *_ = pattern.btf()
    guessed: list[int] = []
    for block in range(blocks):
        own = unknowns[column_order[column_ends[block] : column_ends[block + 1]]].tolist()
        misfit, at = rows[row_order[row_ends[block] : row_ends[block + 1]]], chosen(own)
        slopes = casadi.jacobian(misfit, at)
        if casadi.depends_on(slopes, at):
            guessed += own
            found = at - casadi.solve(slopes, misfit)
            for j, k in enumerate(own):
                if k < count:
                    found[j] = _within(found[j], leaves[k], problem.lower[k], problem.upper[k])
        else:
            found = -casadi.solve(slopes, casadi.substitute(misfit, at, casadi.SX.zeros(len(own))))
        known[own] = casadi.substitute(found, symbols, known)
    values = casadi.vertcat(
        known[:count], casadi.substitute(stacked(dynamics.derived), symbols, known)
    )
    arguments = [chosen(dynamics.states), chosen(guessed), chosen(dynamics.drivers)]
    better = casadi.vertcat(casadi.SX(0, 1), *(known[k] for k in guessed))
    solve = function("solve", arguments, [known[count:], values, better])
    return solve, np.array(guessed, np.intp)


def _within(found: Any, guess: Any, lower: float, upper: float) -> Any:
    """A Newton step goes most of the way to a bound at most, and so keeps to the right root."""
    if np.isfinite(lower):
        found = casadi.fmax(found, lower + (guess - lower) / 20)
    if np.isfinite(upper):
        found = casadi.fmin(found, upper + (guess - upper) / 20)
    return found


def _with_reciprocals(tree: Tree) -> Tree:
    """Turn each division by a number into a multiplication, which is several times quicker."""
    match tree:
        case ("/", part, float(by)):
            return ("*", 1 / by, _with_reciprocals(part))
        case tuple():
            return (tree[0], *map(_with_reciprocals, tree[1:]))
    return tree


def _factorised(matrix: Any) -> list[dict[int, Any]]:
    """L and U by rows, with each pivot inverted. The matrix is near enough to the identity, or to
    an M-matrix, to need no pivoting; otherwise the step's error is large, and it is shortened."""
    rows: list[dict[int, Any]] = [{} for _ in range(matrix.shape[0])]
    for i, j, entry in zip(*matrix.sparsity().get_triplet(), matrix.nonzeros(), strict=True):
        rows[i][j] = casadi.SX(entry)
    for k, pivot in enumerate(rows):
        pivot[k] = 1 / pivot[k]
        for row in rows[k + 1 :]:
            if k in row:
                row[k] = row[k] * pivot[k]
                for j in (j for j in pivot if j > k):
                    row[j] = row.get(j, 0) - row[k] * pivot[j]
    return rows


def _divided(factors: list[dict[int, Any]], side: Any) -> Any:
    x = casadi.vertsplit(side)
    for k, row in enumerate(factors):
        x[k] = x[k] - sum(entry * x[j] for j, entry in row.items() if j < k)
    for k, row in reversed(list(enumerate(factors))):
        x[k] = (x[k] - sum(entry * x[j] for j, entry in row.items() if j > k)) * row[k]
    return casadi.vertcat(*x)
