"""Where the functions of a plant hold: the range of IF97, the ends of tables, and arithmetic."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.number_format import format_amount, format_number
from dr_pyomo.plant import if97
from dr_pyomo.plant.calls import UNITS, Call, to_if97
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.expressions import Tree, evaluate, leaves_of
from dr_pyomo.plant.functions import FLOATS, parameters_of
from dr_pyomo.problem.terms import NUMPY, addends

_NEAR_SATURATION = 2.0  # K, by which noise may put a saturated stream on the wrong side
_NEAR_DRY = 0.002
_ROUNDING = 1e-7
_WORDS = {"p": "pressure", "T": "temperature", "x": "dryness"}
_ARGUMENTS = {"sqrt": "square root", "log": "logarithm", "log10": "logarithm"}


class Use(NamedTuple):
    """A call over the problem's variables, and the place where it is made."""

    label: str
    call: Call

    @property
    def parameters(self) -> list[str]:
        return ["x"] if self.call.table else parameters_of(self.call.function)

    @property
    def variables(self) -> list[int]:
        leaves = leaves_of(("+", *self.call.arguments))
        return list(dict.fromkeys(leaf for leaf in leaves if isinstance(leaf, int)))

    def at(self, x: Floats) -> list[float]:
        return [value_of(argument, x) for argument in self.call.arguments]

    def direct(self, k: int) -> tuple[int, float, float] | None:
        """If argument k is factor·variable + offset, those three."""
        parts = list(addends(self.call.arguments[k]))
        varying = [(part, factor) for factor, part in parts if not isinstance(part, float)]
        if len(varying) != 1 or not isinstance(variable := varying[0][0], int):
            return None
        return (
            variable,
            varying[0][1],
            sum(f * part for f, part in parts if isinstance(part, float)),
        )


def value_of(tree: Tree, x: Floats) -> float:
    """NaN if it has none."""
    try:
        return float(evaluate(tree, lambda k: float(x[k]), FLOATS))
    except (ArithmeticError, ValueError):
        return math.nan


def steam_ranges(function: str, arguments: Sequence[float]) -> list[tuple[float, float]]:
    """The least and the most of each argument of a steam function, in IF97's units."""
    if function == "p_sat":
        return [(if97.T_LOW, if97.T_CRITICAL)]
    if function == "T_sat":
        return [(if97.P_LOW, if97.P_CRITICAL)]
    if function.endswith("wet"):
        return [(if97.P_LOW, if97.P_WET), (0.0, 1.0)]
    p, pressures = min(max(arguments[0], if97.P_LOW), if97.P_HIGH), (if97.P_LOW, if97.P_HIGH)
    phase = function.rpartition("_")[2]
    if phase in ("water", "pumped"):
        ends = if97.T_LOW, min(if97.T_sat(FLOATS, p), if97.T_WATER)
    else:
        ends = if97.coldest_steam(FLOATS, p), if97.T_HIGH
    if phase == "pumped":
        ends = if97.STEAM["s_water"](FLOATS, p, ends[0]), if97.STEAM["s_water"](FLOATS, p, ends[1])
    if phase == "expanded":
        least = ("s_wet", p, 0.0) if p <= if97.P_WET else ("s_steam", p, ends[0])
        ends = evaluate(least, float, FLOATS), if97.STEAM["s_steam"](FLOATS, p, ends[1])
    return [pressures, ends]


def beyond_range(plant: Contents, use: Use, x: Floats) -> str | None:
    """A sentence, if the call is outside its range at `x`."""
    call, arguments = use.call, use.at(x)
    if call.table:
        first, last = (plant.tables[call.table][k][0] for k in (0, -1))
        if not abs(arguments[0] - (first + last) / 2) > (0.5 + _ROUNDING) * (last - first):
            return None
        at, first_, last_ = map(format_number, (arguments[0], first, last))
        return (
            f"In {use.label}, {at} lies outside the range of the table {call.table}, {first_} to "
            f"{last_}. Its last segment was extended: add points to it."
        )

    def shown(parameter: str, value: float) -> str:
        if parameter not in UNITS:
            return format_number(value, 4)
        factor, offset = to_if97(plant, parameter)
        return format_amount(
            round((value - offset) / factor, 9), getattr(plant, UNITS[parameter][0]), 5
        )

    ranges = steam_ranges(call.function, arguments)
    for k, (parameter, value) in enumerate(zip(use.parameters, arguments, strict=True)):
        end = min(max(value, ranges[k][0]), ranges[k][1])
        saturation = parameter == "T" and if97.T_LOW < end < if97.T_WATER
        room = _NEAR_SATURATION if saturation else _NEAR_DRY * (parameter in "xs")
        if abs(value - end) > room + _ROUNDING * abs(end):
            at = f" at {shown('p', arguments[0])}" if k and parameter != "x" else ""
            return (
                f"In {use.label}, the {_WORDS.get(parameter, 'entropy')} {shown(parameter, value)} "
                f"lies outside the range of IAPWS-IF97 for {call.function}{at}, which "
                f"{'begins' if value < end else 'ends'} at {shown(parameter, end)}. Do not rely on "
                "what depends on it: check the meters, their units and the phase."
            )
    return None


def why_undefined(tree: Tree, x: Floats) -> str | None:
    """A clause on the innermost part that has no value at `x`, or whose value is mere rounding.

    A part is passed over if it has a variable that is NaN.
    """
    if not isinstance(tree, tuple):
        return None
    if inner := next(filter(None, (why_undefined(part, x) for part in tree[1:])), None):
        return inner
    name = tree[0]
    if name in ("+", "*", "max", "min", *if97.STEAM):
        return None
    operands = [value_of(part, x) for part in tree[1:]]
    if name == "/" and abs(operands[1]) <= _ROUNDING * _size(tree[2], x):
        hint = ". For a log-mean difference, use lmtd(a, b)" * ("'log'" in repr(tree[2]))
        return f"a divisor is zero, to within rounding{hint}"
    if math.isfinite(value_of((name, *operands), x)) or any(map(math.isnan, operands)):
        return None
    first, last = format_number(operands[0], 4), format_number(operands[-1], 4)
    if name in _ARGUMENTS:
        sign = "a negative argument" if operands[0] < 0 else "an argument of zero"
        return f"the {_ARGUMENTS[name]} has {sign} ({first})"
    if name == "lmtd":
        return (
            f"the logarithm in lmtd has a negative argument, or none, as the differences are "
            f"{first} and {last}: the temperatures cross or meet"
        )
    if name == "**":
        return f"{first} is raised to the power {last}"
    return f"{name} has no value at {first}"


def _size(tree: Tree, x: Floats) -> float:
    """How far the value would move, were each variable wrong by all of its own size."""
    size = 0.0
    for k in {leaf for leaf in leaves_of(tree) if isinstance(leaf, int)}:
        with np.errstate(all="ignore"):
            moved = evaluate(tree, lambda j, k=k: x[j] * (1 + 1e-30j * (j == k)), NUMPY)  # type: ignore[misc]
        size += abs(np.imag(moved)) * 1e30
    return float(np.nan_to_num(size))
