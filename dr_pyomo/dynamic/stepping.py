"""One step of a dynamic plant through time, as casadi expressions.

The equations are put in block triangular form and solved for the rates one block at a time. The
step is RODAS3 (Sandu et al.), a Rosenbrock method of order 3 that is stable however stiff the plant
is and needs no iteration. A step is therefore a fixed sequence of arithmetic, with no loop or
branch, which can be differentiated or run for many points at once.
"""

from typing import Any, NamedTuple

import casadi
import numpy as np

from dr_pyomo.arrays import Ints
from dr_pyomo.plant.expressions import Tree, evaluate
from dr_pyomo.plant.functions import Arithmetic
from dr_pyomo.problem.dynamics import Dynamics

# Newton's method gets more iterations at the start of a step, where a driver may have jumped, than
# at the stages within it.
_ITERATIONS_AT_START, _ITERATIONS_PER_STAGE = 8, 3


def _root_argument(x: Any) -> Any:
    """The root of a negative number is taken as 0, so that a tank may drain until it is empty."""
    return casadi.fmax(x, 1e-100)


def _power(base: Any, exponent: Any) -> Any:
    is_root = isinstance(exponent, float) and exponent > 0 and exponent % 1
    return (_root_argument(base) if is_root else base) ** exponent


CASADI = Arithmetic.of(
    casadi,
    abs=casadi.fabs,
    max=casadi.fmax,
    sqrt=lambda x: casadi.sqrt(_root_argument(x)),
    power=_power,
    if_at_most=lambda a, b, then, otherwise: casadi.if_else(a <= b, then, otherwise),
)


class Stepper(NamedTuple):
    """The casadi functions that advance a plant by one step and evaluate it at a point.

    A point holds the states, followed by a guess at each unknown that needs Newton's method.
    `guessed` lists those unknowns, numbered like the leaves of `Dynamics.rows`.
    """

    step: casadi.Function  # (point, [duration, drivers]) -> (next point, error of each state)
    values: casadi.Function  # (point, drivers) -> every variable and definition
    guessed: Ints


def stepper(dynamics: Dynamics) -> Stepper:
    """Build the functions for a plant. The `k1` to `k4` below are the stages of RODAS3."""
    solve, guessed = _equation_solver(dynamics)
    x, guess, drivers = solve.sx_in()
    duration = casadi.SX.sym("duration")

    def solved(at: Any, latest: Any, iterations: int) -> Any:
        for _ in range(iterations if len(guessed) else 1):
            rates, values, latest = solve(at, latest, drivers)
        return rates, values, latest

    rates, values, converged = solved(x, guess, _ITERATIONS_AT_START)
    jacobian = casadi.Function(
        "jacobian", solve.sx_in(), [casadi.jacobian(solved(x, guess, 1)[0], x)]
    )
    half = 0.5 * duration
    factors = _lu_factors(casadi.SX.eye(x.shape[0]) - half * jacobian(x, converged, drivers))
    k1 = _lu_solve(factors, half * rates)
    k2 = _lu_solve(factors, half * rates + 2 * k1)
    rates, _, latest = solved(x + 2 * k1, converged, _ITERATIONS_PER_STAGE)
    k3 = _lu_solve(factors, half * rates + 0.5 * (k1 - k2))
    second_order = x + 2 * k1 + k3
    rates, _, latest = solved(second_order, latest, _ITERATIONS_PER_STAGE)
    k4 = _lu_solve(factors, half * rates + 0.5 * (k1 - k2) - 4 / 3 * k3)

    # A step that is long compared with a growing mode could jump over a time at which a state is
    # infinite. The pivots show such a step, and an error of NaN has it split.
    pivots = casadi.vertcat(*(row[k] for k, row in enumerate(factors)))
    error = k4 * casadi.if_else(casadi.fabs(pivots - 1) <= 1, 1, np.nan)
    if len(guessed):  # the values are NaN wherever Newton's method has not converged
        change = casadi.fabs(solved(x, converged, 1)[2] - converged)
        problem, unbounded = dynamics.problem, np.full(x.shape[0], np.inf)
        lower, upper = np.append(problem.lower, -unbounded), np.append(problem.upper, unbounded)
        to_bound = casadi.fmin(converged - lower[guessed], upper[guessed] - converged)
        allowed = casadi.fmin(1e-6 * (casadi.fabs(converged) + casadi.fabs(guess)), 0.9 * to_bound)
        values *= casadi.if_else(casadi.mmin(change <= allowed), 1, np.nan)
    point, parameters = casadi.vertcat(x, guess), casadi.vertcat(duration, drivers)
    return Stepper(
        dense_function(
            "step", [point, parameters], [casadi.vertcat(second_order + k4, latest), error]
        ),
        dense_function("values", [point, drivers], [values]),
        guessed,
    )


def dense_function(name: str, arguments: list[Any], results: list[Any]) -> casadi.Function:
    """A casadi function with dense results, which computes each common subexpression once."""
    return casadi.Function(name, arguments, [casadi.densify(r) for r in results], {"cse": True})


def _equation_solver(dynamics: Dynamics) -> tuple[casadi.Function, Ints]:
    """A function (states, guess, drivers) -> (rates, values, better guess), and what is guessed.

    A block that is linear in its own unknowns is solved exactly. Any other gets one iteration of
    Newton's method from the guess.
    """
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
        residuals, at = rows[row_order[row_ends[block] : row_ends[block + 1]]], chosen(own)
        jacobian = casadi.jacobian(residuals, at)
        if casadi.depends_on(jacobian, at):
            guessed += own
            solution = at - casadi.solve(jacobian, residuals)
            for j, k in enumerate(own):
                if k < count:
                    solution[j] = _kept_within_bounds(
                        solution[j], leaves[k], problem.lower[k], problem.upper[k]
                    )
        else:
            solution = -casadi.solve(
                jacobian, casadi.substitute(residuals, at, casadi.SX.zeros(len(own)))
            )
        known[own] = casadi.substitute(solution, symbols, known)
    values = casadi.vertcat(
        known[:count], casadi.substitute(stacked(dynamics.derived), symbols, known)
    )
    arguments = [chosen(dynamics.states), chosen(guessed), chosen(dynamics.drivers)]
    better = casadi.vertcat(casadi.SX(0, 1), *(known[k] for k in guessed))
    solve = dense_function("solve", arguments, [known[count:], values, better])
    return solve, np.array(guessed, np.intp)


def _kept_within_bounds(solution: Any, guess: Any, lower: float, upper: float) -> Any:
    """Stop a Newton step 95% of the way to a bound, so that it keeps to the root within bounds."""
    if np.isfinite(lower):
        solution = casadi.fmax(solution, lower + (guess - lower) / 20)
    if np.isfinite(upper):
        solution = casadi.fmin(solution, upper + (guess - upper) / 20)
    return solution


def _with_reciprocals(tree: Tree) -> Tree:
    """Turn each division by a number into a multiplication, which is several times quicker."""
    match tree:
        case ("/", part, float(by)):
            return ("*", 1 / by, _with_reciprocals(part))
        case tuple():
            return (tree[0], *map(_with_reciprocals, tree[1:]))
    return tree


def _lu_factors(matrix: Any) -> list[dict[int, Any]]:
    """The LU factors, as a mapping from column to entry for each row, with each pivot inverted.

    Rows are never exchanged, which is safe for a matrix near the identity or near an M-matrix.
    For any other, the step's error comes out large, and the step is shortened.
    """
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


def _lu_solve(factors: list[dict[int, Any]], right_side: Any) -> Any:
    """Solve L U x = right_side by forward and back substitution."""
    x = casadi.vertsplit(right_side)
    for k, row in enumerate(factors):
        x[k] = x[k] - sum(entry * x[j] for j, entry in row.items() if j < k)
    for k, row in reversed(list(enumerate(factors))):
        x[k] = (x[k] - sum(entry * x[j] for j, entry in row.items() if j > k)) * row[k]
    return casadi.vertcat(*x)
