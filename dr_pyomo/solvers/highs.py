"""Linear and mixed-integer programs on HiGHS.

A Pyomo model goes to highspy as one scaled matrix. HiGHS's tolerances are absolute, so without
the scaling a plant in kilograms would get another answer than the same plant in kilotonnes.
"""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np

from dr_pyomo.arrays import Bools, Entries, Floats, entries, maxima
from dr_pyomo.errors import InputError
from dr_pyomo.solvers.session import Limits, Outcome, bounds_of, scales_of, store

_STATUS = highspy.HighsModelStatus
_LARGEST_TIE_BREAK = 3000  # columns; HiGHS's QP solver is dense in what is free


class Program(NamedTuple):
    """min cost·x + constant, with row_bounds on matrix @ x and bounds on x."""

    matrix: Entries
    row_bounds: tuple[Floats, Floats]
    bounds: tuple[Floats, Floats]
    cost: Floats
    constant: float = 0.0
    integer: Bools | None = None


class Highs:
    def __init__(self, model: Any, limits: Limits) -> None:
        self._model, self._limits = model, limits

    def solve(self, evenly: Sequence[Any] = ()) -> Outcome:
        """Solve; where a linear program has many optima, take the one with the least sum of
        squares of the variables `evenly`, which depends on no name or order."""
        variables, program, origin, scale = _scaled_program(self._model)
        highs = _loaded(program)
        for option, value in (
            ("mip_rel_gap", self._limits.gap),
            ("mip_abs_gap", 1e-7),
            ("mip_feasibility_tolerance", 1e-8),
            ("time_limit", self._limits.seconds or np.inf),
        ):
            highs.setOptionValue(option, float(value))
        if program.integer is not None:
            given = [k for k in np.flatnonzero(program.integer) if variables[k].value is not None]
            if given:
                start = np.array([variables[k].value for k in given], float)
                highs.setSolution(len(given), np.array(given, np.int32), start)
        _run(highs)
        status, info = highs.getModelStatus(), highs.getInfo()
        if status not in (_STATUS.kOptimal, _STATUS.kModelEmpty) and (
            program.integer is None
            or info.primal_solution_status != highspy.kSolutionStatusFeasible
        ):
            hopeless = status in (_STATUS.kInfeasible, _STATUS.kUnboundedOrInfeasible)
            message = f"HiGHS stopped: {highs.modelStatusToString(status).lower()}"
            return Outcome("infeasible" if hopeless else "failed", message=message)
        objective, x = info.objective_function_value, np.array(highs.getSolution().col_value)
        gap = info.mip_gap if program.integer is not None and np.isfinite(info.mip_gap) else None
        if evenly and program.integer is None and len(x) <= _LARGEST_TIE_BREAK:
            chosen = set(map(id, evenly))
            squared = np.array([id(variable) in chosen for variable in variables])
            x = _most_even(highs, program, squared, origin / scale)
        values = origin + scale * x
        for side, bound in zip(program.bounds, bounds_of(variables), strict=True):
            values = np.where(np.abs(x - side) < 1e-9, bound, values)
        store(variables, values)
        proved = status in (_STATUS.kOptimal, _STATUS.kModelEmpty)
        return Outcome("optimal" if proved else "feasible", objective, gap)


def conflict(matrix: Entries, rhs: Floats, lower: Floats, upper: Floats) -> Floats | None:
    """If `matrix @ x = rhs` cannot hold within the bounds, weights on the rows that prove it."""
    height, width = matrix.shape
    rows = np.tile(np.arange(height), 2)
    slack = Entries(
        rows, np.arange(2 * height), np.repeat([1.0, -1.0], height), (height, 2 * height)
    )
    bounds = np.append(lower, np.zeros(2 * height)), np.append(upper, np.full(2 * height, np.inf))
    cost = np.append(np.zeros(width), np.ones(2 * height))
    highs = _loaded(Program(matrix.beside(slack), (rhs, rhs), bounds, cost))
    _run(highs)
    if highs.getModelStatus() != _STATUS.kOptimal or highs.getObjectiveValue() < 1e-6:
        return None
    duals = np.array(highs.getSolution().row_dual)
    return np.where(np.abs(duals) > 1e-9, duals, 0.0)


def _scaled_program(model: Any) -> tuple[list[Any], Program, Floats, Floats]:
    """The variables, and the program in (x − origin)/scale with rows of order one."""
    import pyomo.core as pyo
    from pyomo.repn.standard_repn import generate_standard_repn

    columns: dict[int, int] = {}
    variables: list[Any] = []
    triples, sides = [], []
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    for row, part in enumerate([*constraints, objective]):
        low, body, high = (
            (0, part.expr * int(part.sense), 0)
            if part is objective
            else part.to_bounded_expression(True)
        )
        form = generate_standard_repn(body, quadratic=False)
        if not form.is_linear():
            raise InputError(f"HiGHS cannot take {part.name}, which is not linear. Try scip.")
        for variable, value in zip(form.linear_vars, form.linear_coefs, strict=True):
            if columns.setdefault(id(variable), len(variables)) == len(variables):
                variables.append(variable)
            triples.append((row, columns[id(variable)], value))
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        sides.append((low - form.constant, high - form.constant))
    whole = entries(triples, (len(sides), len(variables)))
    integer = np.array([variable.is_integer() for variable in variables], bool)
    origin = np.where(integer, 0.0, [variable.value or 0.0 for variable in variables])
    scale = scales_of(model, variables)
    shifted = np.array(sides) - whole.times(origin)[:, None]
    whole = whole._replace(values=whole.values * scale[whole.columns])
    matrix = whole.take_rows(np.arange(len(constraints)))
    # A big-M must not set its row's scale, or the tolerance would let a fault through.
    size = maxima(matrix.rows, np.abs(matrix.values) * ~integer[matrix.columns], len(constraints))
    size[size == 0] = 1.0
    low, high = bounds_of(variables)
    program = Program(
        matrix._replace(values=matrix.values / size[matrix.rows]),
        (shifted[:-1, 0] / size, shifted[:-1, 1] / size),
        ((low - origin) / scale, (high - origin) / scale),
        whole.take_rows(np.array([len(constraints)])).dense()[0],
        -shifted[-1, 0],
        integer if integer.any() else None,
    )
    return variables, program, origin, scale


def _loaded(program: Program) -> highspy.Highs:
    highs, lp = highspy.Highs(), highspy.HighsLp()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    lp.num_row_, lp.num_col_ = program.matrix.shape
    lp.col_cost_, lp.offset_ = program.cost, program.constant
    lp.col_lower_, lp.col_upper_ = program.bounds
    lp.row_lower_, lp.row_upper_ = program.row_bounds
    matrix = program.matrix.csr().tocsc()
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    if program.integer is not None:
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        lp.integrality_ = [kinds[whole] for whole in program.integer.tolist()]
    highs.passModel(lp)
    return highs


def _run(highs: highspy.Highs) -> None:
    """Solve in another thread, so that this one still hears Ctrl-C."""
    stop, done = threading.Event(), threading.Event()

    def poll(event: Any) -> None:
        if stop.is_set():
            event.interrupt()

    def work() -> None:
        try:
            highs.run()
        finally:
            done.set()

    for callback in (highs.cbMipInterrupt, highs.cbSimplexInterrupt, highs.cbIpmInterrupt):
        callback.subscribe(poll)
    threading.Thread(target=work, daemon=True).start()
    try:
        while not done.wait(0.1):
            pass
    finally:
        stop.set()
        done.wait(5)


def _most_even(highs: highspy.Highs, program: Program, squared: Bools, offset: Floats) -> Floats:
    """The point of the optimal face with the least Σ (x + offset)², or else the vertex."""
    solution = highs.getSolution()
    x, activity = np.array(solution.col_value), np.array(solution.row_value)
    priced, binding = np.abs(solution.col_dual) > 1e-9, np.abs(solution.row_dual) > 1e-9
    face = program._replace(
        bounds=tuple(np.where(priced, x, side) for side in program.bounds),
        row_bounds=tuple(np.where(binding, activity, side) for side in program.row_bounds),
        cost=offset * squared,
    )
    quadratic, hessian = _loaded(face), highspy.HighsHessian()
    hessian.dim_, hessian.start_ = len(x), np.append(0, np.cumsum(squared))
    hessian.index_, hessian.value_ = np.flatnonzero(squared), np.ones(squared.sum())
    quadratic.passHessian(hessian)
    quadratic.setOptionValue("qp_iteration_limit", 10 * len(x))
    quadratic.setOptionValue("qp_regularization_value", 1e-12)
    _run(quadratic)
    if quadratic.getModelStatus() != _STATUS.kOptimal:
        return x
    return np.array(quadratic.getSolution().col_value)
