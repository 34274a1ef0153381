"""Compiling the package's few inner loops with numba.

The loops work on a block of `LANES` points at a time, with one row of an array for each quantity
and one column, or lane, for each point. numba turns a loop along a row into vector instructions.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from dr_pyomo.arrays import Floats

# A small block stays in the processor's fastest cache. With 32 lanes, however, some versions of
# numba use no vector instructions, and the loops take three times as long.
LANES = 64
_CACHE_LINE = 64  # bytes


def compiled(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function on first use, and keep it on disk for later runs if that is possible."""
    try:
        return numba.njit(kernel, cache=True, error_model="numpy")
    except RuntimeError:
        return numba.njit(kernel, error_model="numpy")


def aligned_rows(count: int) -> Floats:
    """`count` rows of `LANES` zeros. Each starts on a cache line, which makes loops much faster."""
    memory = np.zeros((count + 1) * LANES)
    skipped = -memory.ctypes.data % _CACHE_LINE // memory.itemsize
    return memory[skipped : skipped + count * LANES].reshape(count, LANES)
