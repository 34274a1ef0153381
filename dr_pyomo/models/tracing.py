"""An estimator's numpy loss as a function of Pyomo expressions.

The loss is called once on a stand-in that records each operation. The record is then replayed
for every meter, which costs little more than writing the Pyomo expression by hand.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import Expr_if

from dr_pyomo.errors import InputError
from dr_pyomo.models.estimator import Estimator

_PYOMO: dict[Any, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.negative: operator.neg,
    np.less: operator.le,
    np.less_equal: operator.le,
    np.greater: operator.ge,
    np.greater_equal: operator.ge,
    np.square: lambda x: x**2,
    np.log1p: lambda x: pyo.log(1 + x),
    np.expm1: lambda x: pyo.exp(x) - 1,
    # Not Pyomo's abs, whose slope of 0 at 0 would hide a smooth loss's curvature there.
    np.absolute: lambda x: Expr_if(x <= 0, -x, x),
    np.minimum: lambda x, y: Expr_if(x <= y, x, y),
    np.maximum: lambda x, y: Expr_if(x <= y, y, x),
    np.where: Expr_if,
    np.arctan: pyo.atan,
    **{
        getattr(np, name): getattr(pyo, name)
        for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "cosh")
    },
}


class _Trace(np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, steps: list[Any]) -> None:
        self.steps, self.number = steps, len(steps)

    def __array_ufunc__(self, function: Any, _: str, *operands: Any, **keywords: Any) -> "_Trace":
        if function not in _PYOMO:
            raise TypeError(f"numpy's {function.__name__} has no Pyomo form")
        used = [o.number if isinstance(o, _Trace) else float(o) for o in operands]
        self.steps.append((_PYOMO[function], used))
        return _Trace(self.steps)

    def __array_function__(self, function: Any, _: Any, operands: Any, keywords: Any) -> "_Trace":
        return self.__array_ufunc__(function, "", *operands)

    def __bool__(self) -> bool:
        raise TypeError("it branches on the residual with if, min or max")


def pyomo_loss(estimator: Estimator) -> Callable[[Any], Any]:
    steps: list[Any] = []
    try:
        last = estimator.loss(_Trace(steps), **estimator.constants)
        if not isinstance(last, _Trace):
            raise TypeError("it does not depend on the residual")
    except (TypeError, AttributeError) as error:
        raise InputError(
            f"The loss of {estimator.name} cannot go into a Pyomo model: {error}. Write it as a "
            "function of r with arithmetic and numpy's exp, log, sqrt, abs, minimum and where."
        ) from None

    def loss(residual: Any) -> Any:
        values = [residual]
        for function, used in steps:
            values.append(function(*[values[k] if type(k) is int else k for k in used]))
        return values[last.number]

    return loss
