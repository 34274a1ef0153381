"""Compiling the package's own few inner loops."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from dr_pyomo.arrays import Floats

LANES = 32  # points worked on at a time: so few keep the work in the processor's first cache


def compiled(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """It is compiled on first use, and kept on disk for later runs where that is possible."""
    try:
        return numba.njit(kernel, cache=True, error_model="numpy")
    except RuntimeError:
        return numba.njit(kernel, error_model="numpy")


def rows_of_lanes(count: int) -> Floats:
    """Zeros whose rows start on cache lines, which makes the loops over them much quicker."""
    memory = np.zeros((count + 1) * LANES)
    skipped = -memory.ctypes.data % 64 // memory.itemsize
    return memory[skipped : skipped + count * LANES].reshape(count, LANES)


def _on_rows(emit: Callable[..., None]) -> Any:
    """An operation f(array, i, j, k) for compiled code, on whole rows of `rows_of_lanes`.

    Each row is one of LLVM's vectors. A loop over so short a row takes several times as long.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        first = builder.bitcast(data, ir.VectorType(ir.DoubleType(), LANES).as_pointer())
        emit(builder, *(builder.gep(first, [index]) for index in arguments[1:]))
        return context.get_dummy_value()

    def typed(_: Any, array: Any, i: Any, j: Any, k: Any) -> Any:
        return numba.void(array, numba.intp, numba.intp, numba.intp), generate

    return intrinsic(typed)


def _arithmetic(instruction: str) -> Any:
    def emit(builder: Any, to: Any, *operands: Any) -> None:
        result = getattr(builder, instruction)(*(builder.load(row, align=8) for row in operands))
        builder.store(result, to, align=8)

    return _on_rows(emit)


def _ordering(builder: Any, low: Any, high: Any, _: Any) -> None:
    a, b = builder.load(low, align=8), builder.load(high, align=8)
    builder.store(builder.select(builder.fcmp_ordered("<", a, b), a, b), low, align=8)
    builder.store(builder.select(builder.fcmp_ordered(">", a, b), a, b), high, align=8)


# Row i becomes row j combined with row k.
multiply, add, subtract, divide = map(_arithmetic, ("fmul", "fadd", "fsub", "fdiv"))
order = _on_rows(_ordering)  # rows i and j become their minimum and their maximum
