"""The one table of the functions that an equation may call.

Equations are evaluated in four arithmetics: plain floats, numpy arrays, Pyomo expressions and
casadi expressions. Each supplies the same few primitives, as an `Arithmetic`. A function is written
once in terms of those, so adding one takes a single entry in `FUNCTIONS`, such as

    "hypot": lambda m, a, b: m.sqrt(a * a + b * b),

The first parameter is the arithmetic. The others, of which there must be at least one, are the
arguments that the equation gives, and error messages show their names. A formula may use numbers,
`+ - * /` and the primitives. It must not use Python's `if`, `min` or `max` on an argument, which
may be an array or a symbol.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Arithmetic:
    """The primitive operations on one kind of value. Each also accepts plain floats.

    `if_at_most(a, b, then, otherwise)` is `then` where a <= b, and `otherwise` elsewhere. Both
    alternatives are always evaluated, so each must have a value even where it is not chosen.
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
    power: Callable[[Any, Any], Any]
    if_at_most: Callable[[Any, Any, Any, Any], Any]

    @classmethod
    def of(cls, library: Any, **own: Callable[..., Any]) -> "Arithmetic":
        """Take each primitive that is not given in `own` from the library, by its name."""
        names = cls.__dataclass_fields__.keys() - own.keys()
        return cls(**own, **{name: getattr(library, name) for name in names})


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
}

# Outside a function's domain, these raise ValueError or ArithmeticError.
FLOATS = Arithmetic.of(
    math,
    abs=math.fabs,
    power=math.pow,
    if_at_most=lambda a, b, then, otherwise: then if a <= b else otherwise,
)


def parameters_of(name: str) -> list[str]:
    """The names of the arguments that an equation must give to a function."""
    return list(inspect.signature(FUNCTIONS[name]).parameters)[1:]
