"""The one table of the functions that an equation may call.

Equations are evaluated in four arithmetics: plain floats, numpy arrays, Pyomo expressions and
casadi expressions. Each supplies the same few primitives, as an `Arithmetic`. A function is written
once in terms of those, so adding one takes a single entry in `FUNCTIONS`, such as

    "hypot": lambda m, a, b: m.sqrt(a * a + b * b),

The first parameter is the arithmetic. The others, of which there must be at least one, are the
arguments that the equation gives, and error messages show their names. A formula may use numbers,
`+ - * /` and the primitives. It must not use Python's `if`, `min` or `max` on an argument, which
may be an array or a symbol.

The functions in `LONG` are too long to write out in a Pyomo model, whose tools go through a shared
part once for each use. There each stays a single call, which a solver's bridge writes out.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from dr_pyomo.plant.if97 import STEAM, PowerSum


def summed(series: PowerSum, x: Any, y: Any) -> Any:
    """A series term by term, with each power worked out once."""
    xs, ys = ({k: z**k for k in set(ks.tolist())} for z, ks in ((x, series.i), (y, series.j)))
    return sum(xs[i] * sum(n * ys[j] for k, j, n in series.terms if k == i) for i in sorted(xs))


@dataclass(frozen=True)
class Arithmetic:
    """The primitive operations on one kind of value. Each also accepts plain floats.

    `if_at_most(a, b, then, otherwise)` is `then` where a <= b, and `otherwise` elsewhere. Both
    alternatives are always evaluated, so each must have a value even where it is not chosen.
    `call(name, *arguments)`, if there is one, stands in for the functions in `LONG`.
    """

    exp: Callable[[Any], Any]
    log: Callable[[Any], Any]
    log10: Callable[[Any], Any]
    sqrt: Callable[[Any], Any]
    abs: Callable[[Any], Any]
    sin: Callable[[Any], Any]
    cos: Callable[[Any], Any]
    tan: Callable[[Any], Any]
    tanh: Callable[[Any], Any]
    asin: Callable[[Any], Any]
    acos: Callable[[Any], Any]
    atan: Callable[[Any], Any]
    max: Callable[[Any, Any], Any]
    power: Callable[[Any, Any], Any]
    if_at_most: Callable[[Any, Any, Any, Any], Any]
    series: Callable[[PowerSum, Any, Any], Any] = summed
    call: Callable[..., Any] | None = None

    @classmethod
    def of(cls, library: Any, **own: Callable[..., Any]) -> "Arithmetic":
        """Take each primitive that is not given in `own` from the library, by its name."""
        names = cls.__dataclass_fields__.keys() - {"series", "call", *own}
        return cls(**own, **{name: getattr(library, name) for name in names})


def _log_mean(m: Arithmetic, a: Any, b: Any) -> Any:
    """(a − b)/log(a/b). Where that nears 0/0, a series takes its place."""
    square = m.power((a - b) / (a + b), 2.0)
    near = (a + b) / 2 / (1 + square * (1 / 3 + square * (1 / 5 + square / 7)))
    far = (a - b) / m.log(m.if_at_most(square, 1e-4, 2.0, a / b))
    return m.if_at_most(square, 1e-4, near, far)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": lambda m, x: m.exp(x),
    "log": lambda m, x: m.log(x),
    "log10": lambda m, x: m.log10(x),
    "sqrt": lambda m, x: m.sqrt(x),
    "abs": lambda m, x: m.abs(x),
    "sin": lambda m, x: m.sin(x),
    "cos": lambda m, x: m.cos(x),
    "tan": lambda m, x: m.tan(x),
    "tanh": lambda m, x: m.tanh(x),
    "asin": lambda m, x: m.asin(x),
    "acos": lambda m, x: m.acos(x),
    "atan": lambda m, x: m.atan(x),
    "min": lambda m, a, b: -m.max(-a, -b),
    "max": lambda m, a, b: m.max(a, b),
    "lmtd": _log_mean,
    **STEAM,
}
LONG = frozenset({"lmtd", *STEAM})

# Outside a function's domain, these raise ValueError or ArithmeticError.
FLOATS = Arithmetic.of(
    math,
    abs=math.fabs,
    max=max,
    power=math.pow,
    series=lambda series, x, y: float((x**series.i * y**series.j) @ series.n),
    if_at_most=lambda a, b, then, otherwise: then if a <= b else otherwise,
)


_signature = cache(inspect.signature)


def parameters_of(name: str) -> list[str]:
    """The names of the arguments that an equation must give to a function."""
    return list(_signature(FUNCTIONS[name]).parameters)[1:]
