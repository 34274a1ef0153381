"""The nonlinear terms of a problem's rows, evaluated in bulk.

Terms of one shape, such as the flow × fraction of every component balance, are worked out
together, so the cost in Python grows with the number of shapes and not with the plant.
"""

import operator
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from dr_pyomo.arrays import Bools, Entries, Floats, Ints, entries
from dr_pyomo.plant.expressions import Tree, evaluate
from dr_pyomo.plant.functions import Arithmetic
from dr_pyomo.plant.if97 import STEAM, PowerSum


def _series(series: PowerSum, x: Any, y: Any) -> Any:
    return (np.power.outer(x, series.i) * np.power.outer(y, series.j)) @ series.n


# Comparisons look only at the real part, so that the complex step passes through them.
NUMPY = Arithmetic.of(
    np,
    abs=lambda x: x * np.where(np.real(x) < 0, -1.0, 1.0),
    max=lambda a, b: np.where(np.real(a) < np.real(b), b, a) + 0 * b,  # NaN stays NaN
    power=operator.pow,
    series=_series,
    if_at_most=lambda a, b, then, otherwise: np.where(np.real(a) <= np.real(b), then, otherwise),
)
_STEP = 1e-100
_MOVES = [sign * 2.0**power for power in range(-1, 40) for sign in (1, -1)]


class Term(NamedTuple):
    row: int
    factor: float
    tree: Tree


def addends(tree: Tree, factor: float = 1.0) -> Iterator[tuple[float, Tree]]:
    """A tree as a sum of (factor, part), each part a number, a variable or a nonlinear term."""
    match tree:
        case ("+", *parts):
            for part in parts:
                yield from addends(part, factor)
        case ("*", float(by), part) | ("*", part, float(by)):
            yield from addends(part, factor * by)
        case ("/", part, float(by)):
            yield from addends(part, factor / by)
        case ("**", part, float(power)) if power == 1:
            yield from addends(part, factor)
        case _ if factor:
            yield factor, tree


def _calls_steam(tree: Tree) -> bool:
    return isinstance(tree, tuple) and (tree[0] in STEAM or any(map(_calls_steam, tree[1:])))


class _Group(NamedTuple):
    shape: Tree  # its leaves are 0, 1, ... for variables and -1, -2, ... for numbers
    rows: Ints
    factors: Floats
    variables: Ints  # slots × terms
    numbers: Floats  # slots × terms
    steam: bool  # whether it calls a steam function, which costs much however few the terms

    def at(self, slots: Any) -> Any:
        def leaf(slot: int) -> Any:
            return slots[slot] if slot >= 0 else self.numbers[-1 - slot]

        with np.errstate(all="ignore"):
            return self.factors * evaluate(self.shape, leaf, NUMPY)

    def smooth(self, slots: Floats, steps: Floats) -> Bools:
        """Which terms have a value here, and a little way to either side in each variable."""
        nudges = np.eye(len(slots))[:, :, None] * 1e-3 * steps[self.variables]
        points = [slots, *(slots + nudges), *(slots - nudges)]
        return np.all([np.isfinite(self.at(point)) for point in points], axis=0)


class Terms:
    """Sums of terms by row. A value out of a function's domain comes out as NaN."""

    def __init__(self, terms: Sequence[Term], shape: tuple[int, int]) -> None:
        self.terms, self.shape = terms, shape
        alike = defaultdict(list)
        for term in terms:
            variables: dict[int, int] = {}
            numbers: list[float] = []
            pattern = _pattern(term.tree, variables, numbers)
            alike[repr(pattern)].append((pattern, term.row, term.factor, [*variables], numbers))
        self._groups = []
        for members in alike.values():
            patterns, rows, factors, slots, constants = zip(*members, strict=True)
            arrays = np.array(rows), np.array(factors), np.array(slots, np.intp).T
            steam = _calls_steam(patterns[0])
            self._groups.append(_Group(patterns[0], *arrays, np.array(constants).T, steam))

    def __bool__(self) -> bool:
        return bool(self.terms)

    @cached_property
    def parted(self) -> tuple["Terms", "Terms"]:
        """The terms that call a steam function, and the others."""
        if not any(group.steam for group in self._groups):
            return Terms([], self.shape), self
        steam, others = (
            [t for t in self.terms if _calls_steam(t.tree) == k] for k in (True, False)
        )
        return Terms(steam, self.shape), Terms(others, self.shape)

    def values(self, x: Floats) -> Floats:
        """Each row's sum. `x` may be a stack of points, with the variables on its last axis."""
        sums = np.zeros((*x.shape[:-1], self.shape[0]))
        for group in self._groups:
            parts = group.at([x[..., slot] for slot in group.variables])
            np.add.at(sums, (..., group.rows), parts)  # type: ignore[arg-type]
        return sums

    def jacobian(self, x: Floats) -> Entries:
        """Exact first derivatives, by the complex step. The coordinates never vary with `x`.

        For a stack of points, the values are stacked alike.
        """
        rows, columns, slopes = [], [], []
        for group in self._groups:
            slots = [x[..., slot] for slot in group.variables]
            # Complex arithmetic would find a slope even outside the domain.
            step = np.where(np.isfinite(group.at(slots)), _STEP, np.nan)
            if group.steam:  # all the steps at once, along a new first axis
                nudges = _STEP * 1j * np.eye(len(slots)).reshape(len(slots), -1, *[1] * x.ndim)
                stepped = list(group.at([a + b for a, b in zip(slots, nudges, strict=True)]))
            else:
                stepped = [
                    group.at([*slots[:k], slots[k] + _STEP * 1j, *slots[k + 1 :]])
                    for k in range(len(slots))
                ]
            rows += [group.rows] * len(slots)
            columns += list(group.variables)
            slopes += [np.imag(each) / step for each in stepped]
        if not rows:
            return entries([], self.shape)._replace(values=np.zeros((*x.shape[:-1], 0)))
        values = np.concatenate(slopes, axis=-1)
        return Entries(np.concatenate(rows), np.concatenate(columns), values, self.shape)

    def at_domain_edge(self, x: Floats, steps: Floats) -> Bools:
        """Which rows have a term with no value at `x`, or within a small part of a step of it."""
        rows = np.zeros(self.shape[0], bool)
        for group in self._groups:
            rows[group.rows[~group.smooth(x[group.variables], steps)]] = True
        return rows

    def into_domain(self, x: Floats, steps: Floats, lower: Floats, upper: Floats) -> Floats:
        """`x` with a variable of each term that has no value or slope moved until it has both.

        Moves are multiples of `steps`, the shortest first; a variable whose step is 0 stays.
        """
        x = x.copy()
        for group in self._groups:
            stuck = ~group.smooth(x[group.variables], steps)
            for length, k in product(_MOVES, range(len(group.variables))):
                if not stuck.any():
                    break
                slots, moved = x[group.variables], group.variables[k]
                slots[k] = np.clip(slots[k] + length * steps[moved], lower[moved], upper[moved])
                freed = stuck & group.smooth(slots, steps)
                x[moved[freed]] = slots[k][freed]
                stuck &= ~group.smooth(x[group.variables], steps)
        return x


def _pattern(tree: Tree, variables: dict[int, int], numbers: list[float]) -> Tree:
    match tree:
        case int():
            return variables.setdefault(tree, len(variables))
        case float():
            numbers.append(tree)
            return -len(numbers)
        case ("**", base, float(power)):  # a literal power keeps x**2 exact for negative x
            return ("**", _pattern(base, variables, numbers), power)
    assert isinstance(tree, tuple)
    return (tree[0], *(_pattern(operand, variables, numbers) for operand in tree[1:]))
