"""Integrating a dynamic plant from many initial states at once.

casadi lists a step's arithmetic as a table of operations. One fixed loop, which numba compiles once
and keeps, then works down that table for a row of initial states at a time. No code is generated
from a plant.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import casadi
import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.dynamic.integrator import Integrator, Mesh
from dr_pyomo.dynamic.jit import LANES, add, compiled, divide, multiply, rows_of_lanes, subtract
from dr_pyomo.dynamic.stepping import function
from dr_pyomo.solvers.ipopt import LOCK

_OPERATIONS = (
    *("MUL", "ADD", "SUB", "DIV", "SQRT", "FMAX", "FMIN", "EXP", "LOG", "POW", "FABS", "SIGN"),
    *("SIN", "COS", "TAN", "TANH", "LE", "LT", "EQ", "IF_ELSE_ZERO", "INPUT", "OUTPUT"),
)
(
    _MUL, _ADD, _SUB, _DIV, _SQRT, _FMAX, _FMIN, _EXP, _LOG, _POW, _FABS, _SIGN, _SIN, _COS, _TAN,
    _TANH, _LE, _LT, _EQ, _IF, _INPUT, _OUTPUT,
) = range(len(_OPERATIONS))  # fmt: skip
_CODES = {getattr(casadi, f"OP_{name}"): code for code, name in enumerate(_OPERATIONS)}
_CODES |= {casadi.OP_SQ: _MUL, casadi.OP_TWICE: _ADD, casadi.OP_CONSTPOW: _POW}
_WITH_NUMBER = {casadi.OP_NEG: (_MUL, -1.0), casadi.OP_INV: (_DIV, 1.0), casadi.OP_NOT: (_EQ, 0.0)}


class _Tape(NamedTuple):
    rows: Any  # operation, register written, registers read
    registers: int
    shared: casadi.Function  # of the drivers: the numbers that are the same for every member


class SwarmIntegrator:
    """It follows a given mesh, and does not check its own accuracy."""

    def __init__(self, integrator: Integrator, columns: Ints) -> None:
        """`columns` are those of the trajectories that are wanted."""
        step, values, _ = integrator.stepper
        self._columns = len(columns)
        with LOCK:
            self._step = _tape(step, list(range(step.size1_out(0))))
            self._values = _tape(values, columns.tolist())

    def along(self, mesh: Mesh, drivers: Floats) -> Callable[[Floats], Floats]:
        """A function from members × points to columns × samples × members.

        Each call overwrites the answer of the last, as fresh memory would double its cost.
        """
        given = np.column_stack([mesh.durations, drivers[mesh.samples]])
        for_steps, for_values = _shared(self._step, given), _shared(self._values, drivers)
        firsts = mesh.firsts(len(drivers))
        work = [rows_of_lanes(tape.registers) for tape in (self._step, self._values)]

        @lru_cache(maxsize=16)
        def memory(members: int) -> Floats:
            return np.empty((self._columns, len(drivers), members))

        def trajectories(points: Floats) -> Floats:
            found = memory(len(points))
            tapes = self._step.rows, for_steps, self._values.rows, for_values
            _integrate(np.ascontiguousarray(points), *tapes, firsts, *work, found)
            return found

        return trajectories


def _tape(original: casadi.Function, wanted: list[int]) -> _Tape:
    point, given = original.sx_in()
    results = original.call([point, given])[0][wanted]
    symbols: list[Any] = []
    shared: list[Any] = []
    constants: list[float] = []
    if given.numel():
        results, symbols, shared = casadi.extract_parametric(
            results, given, {"extract_trivial": True}
        )
    varying = function("varying", [point, casadi.vertcat(casadi.SX(0, 1), *symbols)], [results])
    rows, owned = [], varying.sz_w()
    place: dict[int, int] = {}  # the register that holds each of casadi's own

    def constant(number: float) -> int:
        if number not in constants:
            constants.append(number)
        return owned + len(shared) + constants.index(number)

    for k in range(varying.n_instructions()):
        kind, read = varying.instruction_id(k), varying.instruction_input(k)
        target = varying.instruction_output(k)[-1]
        if kind == casadi.OP_OUTPUT:
            rows.append((_OUTPUT, target, place[read[0]], 0))
        elif kind == casadi.OP_CONST:
            place[target] = constant(varying.instruction_constant(k))
        elif kind == casadi.OP_INPUT and read[0]:
            place[target] = owned + read[1]
        else:
            if kind in _WITH_NUMBER:
                code, number = _WITH_NUMBER[kind]
                read = [constant(number), place[read[0]]]
            elif (code := _CODES[kind]) != _INPUT:
                read = [place[read[0]], place[read[-1]]]
            place[target] = target
            rows.append((code, target, read[0], read[1]))
    numbers = function("shared", [given], [casadi.vertcat(casadi.SX(0.0), *shared, *constants)])
    return _Tape(np.array(rows, np.uint32), owned + len(shared) + len(constants), numbers)


def _shared(tape: _Tape, given: Floats) -> Floats:
    if not given.size:
        return np.tile(tape.shared(np.zeros(given.shape[1])).full().T[:, 1:], (len(given), 1))
    return np.ascontiguousarray(tape.shared(given.T).full().T[:, 1:])


@compiled
def _integrate(
    points: Floats,
    step: Any,
    for_steps: Floats,
    values: Any,
    for_values: Floats,
    firsts: Ints,
    step_work: Floats,
    values_work: Floats,
    found: Floats,
) -> None:
    row = np.zeros((len(found), LANES))
    now, then = np.zeros((points.shape[1], LANES)), np.zeros((points.shape[1], LANES))
    for first in range(0, len(points), LANES):
        count, done = min(LANES, len(points) - first), 0
        for j in range(len(now)):
            for i in range(LANES):
                now[j, i] = points[first + min(i, count - 1), j]
        for sample in range(len(firsts)):
            while done < firsts[sample]:
                _play(step, now, for_steps[done], step_work, then)
                now, then, done = then, now, done + 1
            _play(values, now, for_values[sample], values_work, row)
            for j in range(len(row)):
                target = found[j, sample, first:]
                for i in range(count):
                    target[i] = row[j, i]


@compiled
def _play(tape: Any, point: Floats, shared: Floats, w: Floats, results: Floats) -> None:
    for k in range(len(shared)):  # these have the last registers
        register = len(w) - len(shared) + k
        if w[register, 0] != shared[k]:
            w[register] = shared[k]
    for k in range(len(tape)):
        code, to, a, b = tape[k, 0], tape[k, 1], tape[k, 2], tape[k, 3]
        if code < _ADD:  # tests for equality would become a table of jumps, which is slower
            multiply(w, to, a, b)
        elif code < _SUB:
            add(w, to, a, b)
        elif code < _DIV:
            subtract(w, to, a, b)
        elif code < _SQRT:
            divide(w, to, a, b)
        elif code == _INPUT:
            for i in range(LANES):
                w[to, i] = point[b, i]
        elif code == _OUTPUT:
            for i in range(LANES):
                results[to, i] = w[a, i]
        else:
            for i in range(LANES):
                w[to, i] = _operated(code, w[a, i], w[b, i])


@compiled
def _operated(code: int, x: float, y: float) -> Any:
    if code == _SQRT:
        return np.sqrt(x)
    if code == _FMAX:
        return np.fmax(x, y)
    if code == _FMIN:
        return np.fmin(x, y)
    if code == _EXP:
        return np.exp(x)
    if code == _LOG:
        return np.log(x)
    if code == _POW:
        return np.power(x, y)
    if code == _FABS:
        return abs(x)
    if code == _SIGN:
        return np.sign(x)
    if code == _SIN:
        return np.sin(x)
    if code == _COS:
        return np.cos(x)
    if code == _TAN:
        return np.tan(x)
    if code == _TANH:
        return np.tanh(x)
    if code == _IF:
        return y if x else 0.0
    return 1.0 * (x <= y if code == _LE else x < y if code == _LT else x == y)
