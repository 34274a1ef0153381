"""Integrating a dynamic plant from many initial states at once, for a population search.

casadi lists the arithmetic of a step as a table of instructions, here called a tape. One fixed
loop, which numba compiles once and keeps, runs the tape for a block of members of the population
at a time. No code is generated from a plant.

The instructions read and write registers, each of which is a row with one value per member. The
operations below are casadi's, so a function that is written with the primitives of
`plant.functions` needs nothing here.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import casadi
import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.dynamic.integrator import Integrator, Mesh, step_parameters
from dr_pyomo.dynamic.jit import LANES, aligned_rows, compiled
from dr_pyomo.dynamic.stepping import dense_function
from dr_pyomo.solvers.ipopt import LOCK

_OPERATIONS = (
    *("MUL", "ADD", "SUB", "DIV", "SQRT", "FMAX", "FMIN", "EXP", "LOG", "POW", "FABS", "SIGN"),
    *("SIN", "COS", "TAN", "TANH", "ASIN", "ACOS", "ATAN"),
    *("LE", "LT", "EQ", "IF_ELSE_ZERO", "INPUT", "OUTPUT"),
)
(
    _MUL, _ADD, _SUB, _DIV, _SQRT, _FMAX, _FMIN, _EXP, _LOG, _POW, _FABS, _SIGN, _SIN, _COS, _TAN,
    _TANH, _ASIN, _ACOS, _ATAN, _LE, _LT, _EQ, _IF, _INPUT, _OUTPUT,
) = range(len(_OPERATIONS))  # fmt: skip
_CODES = {getattr(casadi, f"OP_{name}"): code for code, name in enumerate(_OPERATIONS)}
_CODES |= {casadi.OP_SQ: _MUL, casadi.OP_TWICE: _ADD, casadi.OP_CONSTPOW: _POW}
# These operations on x are run as -1 * x, 1 / x and 0 == x.
_AS_BINARY = {casadi.OP_NEG: (_MUL, -1.0), casadi.OP_INV: (_DIV, 1.0), casadi.OP_NOT: (_EQ, 0.0)}


class _Tape(NamedTuple):
    """A casadi function of a point and some parameters, as instructions for `_run_tape`.

    Constants, and whatever depends only on the parameters, are the same for every member. They
    are worked out beforehand by `shared`, and are loaded into the last registers.
    """

    instructions: Any  # a row each: the operation, the register written and the two read
    registers: int  # how many are needed
    shared: casadi.Function  # parameters -> a 0, so that it is never empty, then the shared values


class SwarmIntegrator:
    """Integrates a whole population on a given mesh. It does not check its own accuracy."""

    def __init__(self, integrator: Integrator, columns: Ints) -> None:
        """`columns` says which columns of `Trajectory.values` are wanted."""
        step, values, _ = integrator.stepper
        self._columns = len(columns)
        with LOCK:
            self._step = _tape(step, list(range(step.size1_out(0))))
            self._values = _tape(values, columns.tolist())

    def along(self, mesh: Mesh, drivers: Floats) -> Callable[[Floats], Floats]:
        """A function from starting points, a row per member, to columns × samples × members.

        A call may overwrite the array that an earlier one returned, because allocating a new
        array would double its cost.
        """
        step_shared = _shared_values(self._step, step_parameters(mesh, drivers))
        values_shared = _shared_values(self._values, drivers)
        tapes = self._step.instructions, step_shared, self._values.instructions, values_shared
        steps_before = mesh.steps_before(len(drivers))
        registers = [aligned_rows(tape.registers) for tape in (self._step, self._values)]

        @lru_cache(maxsize=16)
        def memory(members: int) -> Floats:
            return np.empty((self._columns, len(drivers), members))

        def trajectories(points: Floats) -> Floats:
            results = memory(len(points))
            _integrate(np.ascontiguousarray(points), *tapes, steps_before, *registers, results)
            return results

        return trajectories


def _tape(original: casadi.Function, wanted: list[int]) -> _Tape:
    """The tape that computes the `wanted` entries of a function's first result."""
    point, parameters = original.sx_in()
    results = original.call([point, parameters])[0][wanted]
    symbols: list[Any] = []
    shared: list[Any] = []
    constants: list[float] = []
    if parameters.numel():
        results, symbols, shared = casadi.extract_parametric(
            results, parameters, {"extract_trivial": True}
        )
    arguments = [point, casadi.vertcat(casadi.SX(0, 1), *symbols)]
    varying = dense_function("varying", arguments, [results])
    instructions, first_shared = [], varying.sz_w() + 1
    # casadi keeps intermediate results in numbered slots. Each slot has a register to be written
    # to, but while its value is a shared one, it is read from that value's register instead.
    *write_to, spare = range(first_shared)
    read_from: dict[int, int] = {}

    def constant(number: float) -> int:
        if number not in constants:
            constants.append(number)
        return first_shared + len(shared) + constants.index(number)

    for k in range(varying.n_instructions()):
        kind, operands = varying.instruction_id(k), varying.instruction_input(k)
        slot = varying.instruction_output(k)[-1]
        if kind == casadi.OP_OUTPUT:
            instructions.append((_OUTPUT, slot, read_from[operands[0]], 0))
        elif kind == casadi.OP_CONST:
            read_from[slot] = constant(varying.instruction_constant(k))
        elif kind == casadi.OP_INPUT and operands[0]:  # an entry of the second argument
            read_from[slot] = first_shared + operands[1]
        else:
            if kind in _AS_BINARY:
                code, number = _AS_BINARY[kind]
                operands = [constant(number), read_from[operands[0]]]
            elif (code := _CODES[kind]) != _INPUT:
                operands = [read_from[operands[0]], read_from[operands[-1]]]
            # A loop that writes to a row that it also reads runs without vector instructions,
            # and takes three times as long. Such a result goes to the spare register.
            if code != _INPUT and write_to[slot] in operands:
                write_to[slot], spare = spare, write_to[slot]
            read_from[slot] = write_to[slot]
            instructions.append((code, write_to[slot], operands[0], operands[1]))
    values = casadi.vertcat(casadi.SX(0.0), *shared, *constants)
    return _Tape(
        np.array(instructions, np.uint32),
        first_shared + len(shared) + len(constants),
        dense_function("shared", [parameters], [values]),
    )


def _shared_values(tape: _Tape, parameters: Floats) -> Floats:
    """A row of the tape's shared values for each row of parameters."""
    if not parameters.size:
        row = tape.shared(np.zeros(parameters.shape[1])).full().T[:, 1:]
        return np.tile(row, (len(parameters), 1))
    return np.ascontiguousarray(tape.shared(parameters.T).full().T[:, 1:])


@compiled
def _integrate(
    points: Floats,
    step_tape: Any,
    step_shared: Floats,
    values_tape: Any,
    values_shared: Floats,
    steps_before: Ints,
    step_registers: Floats,
    values_registers: Floats,
    results: Floats,
) -> None:
    """Fill `results`, taking `LANES` members at a time. The last member pads the last block."""
    values = np.zeros((len(results), LANES))
    current, following = np.zeros((points.shape[1], LANES)), np.zeros((points.shape[1], LANES))
    for first in range(0, len(points), LANES):
        count, step = min(LANES, len(points) - first), 0
        for j in range(len(current)):
            for i in range(LANES):
                current[j, i] = points[first + min(i, count - 1), j]
        for sample in range(len(steps_before)):
            while step < steps_before[sample]:
                _run_tape(step_tape, current, step_shared[step], step_registers, following)
                current, following, step = following, current, step + 1
            _run_tape(values_tape, current, values_shared[sample], values_registers, values)
            for j in range(len(values)):
                target = results[j, sample, first:]
                for i in range(count):
                    target[i] = values[j, i]


@compiled
def _run_tape(tape: Any, point: Floats, shared: Floats, registers: Floats, results: Floats) -> None:
    """Carry out each instruction for a block of members."""
    for k in range(len(shared)):
        register = len(registers) - len(shared) + k
        if registers[register, 0] != shared[k]:
            registers[register] = shared[k]
    for k in range(len(tape)):
        code, to, a, b = tape[k, 0], tape[k, 1], tape[k, 2], tape[k, 3]
        if code < _ADD:  # tests with == would be compiled to a jump table, which is slower
            for i in range(LANES):
                registers[to, i] = registers[a, i] * registers[b, i]
        elif code < _SUB:
            for i in range(LANES):
                registers[to, i] = registers[a, i] + registers[b, i]
        elif code < _DIV:
            for i in range(LANES):
                registers[to, i] = registers[a, i] - registers[b, i]
        elif code < _SQRT:
            for i in range(LANES):
                registers[to, i] = registers[a, i] / registers[b, i]
        elif code == _INPUT:
            for i in range(LANES):
                registers[to, i] = point[b, i]
        elif code == _OUTPUT:
            for i in range(LANES):
                results[to, i] = registers[a, i]
        else:
            for i in range(LANES):
                registers[to, i] = _other_operation(code, registers[a, i], registers[b, i])


@compiled
def _other_operation(code: int, x: float, y: float) -> Any:
    """Any operation but + - * /. One that takes a single operand ignores `y`."""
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
    if code == _ASIN:
        return np.arcsin(x)
    if code == _ACOS:
        return np.arccos(x)
    if code == _ATAN:
        return np.arctan(x)
    if code == _IF:
        return y if x else 0.0
    return 1.0 * (x <= y if code == _LE else x < y if code == _LT else x == y)
