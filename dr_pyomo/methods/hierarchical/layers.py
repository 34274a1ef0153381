"""A problem's rows in layers, and the smaller problem that each layer is reconciled by."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Bools, Entries, Floats, Ints
from dr_pyomo.errors import InputError, listing, suggest
from dr_pyomo.plant.expressions import Tree
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.terms import Term, Terms

NATURAL = ("mass", "component", "energy")


class Part(NamedTuple):
    """Some rows as a problem of their own, over all the variables."""

    problem: Problem
    moved: Bools  # the variables that it reconciles or estimates
    held: Ints  # the variables that it takes as exact

    def period(self, whole: Period, x: Floats) -> Period:
        """The meters of the moved variables, and then the held ones as exact readings."""
        tags = [f"{self.problem.names[k]} (held)" for k in self.held]
        return whole.only(self.meters(whole)).plus(tags, self.held, x[self.held])

    def meters(self, whole: Period) -> Ints:
        return np.flatnonzero(self.moved[whole.variables])


class Layers:
    """A parameter is estimated by the last layer that it enters. The layers before that have a
    stand-in for it: one more variable, which is held at the latest estimate."""

    def __init__(
        self, problem: Problem, order: Sequence[str] | None, parameters: Sequence[str]
    ) -> None:
        present, uses = _in_order(problem), _uses(problem)
        entered = [problem.names[k] for k in np.unique(uses.columns) if k < problem.shown]
        if problems := [*_order_problems(present, order), *_unknown(parameters, entered)]:
            raise InputError(problems)
        self.names = list(order or present)
        self.parameters = np.array([problem.index[name] for name in parameters], np.intp)
        self.stand_ins = len(problem.names) + np.arange(len(parameters))
        self._levels = _levels(problem, self.names, uses)
        self.problem = self._with_stand_ins(problem, uses)
        self._uses = _uses(self.problem)

    def layer(self, level: int, held: Bools) -> Part:
        """The rows up to this layer that still have something to move. So what an earlier layer
        has left undetermined is settled here, and still obeys that layer."""
        rows = (self._levels <= level) & (self._uses.times((~held).astype(float)) > 0)
        return self._part(rows, held, last=level == len(self.names) - 1)

    def opening(self) -> Part:
        """The rows that have no stand-in, from which the parameters are first estimated."""
        held = np.zeros(len(self.problem.names), bool)
        held[self.stand_ins] = True
        return self._part(self._uses.times(1.0 * held) == 0, held, last=False)

    def _part(self, chosen: Bools, held: Bools, last: bool) -> Part:
        whole, rows, position = self.problem, np.flatnonzero(chosen), np.cumsum(chosen) - 1
        used = self._uses.transposed().times(chosen.astype(float)) > 0
        terms = [
            t._replace(row=int(position[t.row])) for t in whole.nonlinear.terms if chosen[t.row]
        ]
        problem = replace(
            whole,
            nodes=[],
            labels=[whole.labels[row] for row in rows],
            row_kinds=[whole.row_kinds[row] for row in rows],
            row_layers=[whole.row_layers[row] for row in rows],
            places={},
            linear=whole.linear.take_rows(rows),
            nonlinear=Terms(terms, (len(rows), len(whole.names))),
            rhs=whole.rhs[rows],
        )
        return Part(problem, (used | last) & ~held, np.flatnonzero(used & held))

    def _with_stand_ins(self, problem: Problem, uses: Entries) -> Problem:
        last = np.zeros(len(problem.names), np.intp)
        np.maximum.at(last, uses.columns, self._levels[uses.rows])
        other = np.arange(len(problem.names))
        other[self.parameters] = self.stand_ins

        def renamed(tree: Tree, level: int) -> Tree:
            if isinstance(tree, tuple):
                return (tree[0], *(renamed(operand, level) for operand in tree[1:]))
            return int(other[tree]) if isinstance(tree, int) and level < last[tree] else tree

        rows, columns, values, _ = problem.linear
        columns = np.where(self._levels[rows] < last[columns], other[columns], columns)
        terms = [
            Term(row, factor, renamed(tree, self._levels[row]))
            for row, factor, tree in problem.nonlinear.terms
        ]
        like = np.append(np.arange(len(problem.names)), self.parameters)
        shape = (len(problem.rhs), len(like))
        return replace(
            problem,
            names=[
                *problem.names,
                *(f"the estimate of {problem.names[k]}" for k in self.parameters),
            ],
            kinds=[problem.kinds[k] for k in like],
            lower=problem.lower[like],
            upper=problem.upper[like],
            start=problem.start[like],
            linear=Entries(rows, columns, values, shape),
            nonlinear=Terms(terms, shape),
        )


def _uses(problem: Problem) -> Entries:
    """Positive where a variable enters a row, at any point."""
    with np.errstate(all="ignore"):
        pattern = problem.linear.plus(problem.nonlinear.jacobian(problem.resting))
    return pattern._replace(values=np.ones(len(pattern.rows)))


def _stated(problem: Problem) -> list[str | None]:
    """Each row's layer: the user's, or else the kind of balance that it is."""
    rows = zip(problem.row_layers, problem.row_kinds, strict=True)
    return [layer or (kind if kind in NATURAL else None) for layer, kind in rows]


def _in_order(problem: Problem) -> list[str]:
    """The layers as they first appear, but with the natural ones in their own order."""
    names = [name for name in dict.fromkeys(_stated(problem)) if name is not None]
    natural = (name for name in NATURAL if name in names)
    return [next(natural) if name in NATURAL else name for name in names] or ["all"]


def _levels(problem: Problem, names: list[str], uses: Entries) -> Ints:
    """Each row's place in the order. A row with no layer joins the first by which all of its
    variables have appeared; one that appears in no layer does not count."""
    levels = np.array([-1 if name is None else names.index(name) for name in _stated(problem)], int)
    given = uses.where(levels[uses.rows] >= 0)
    first = np.full(len(problem.names), len(names))
    np.minimum.at(first, given.columns, levels[given.rows])
    loose = uses.where((levels[uses.rows] < 0) & (first[uses.columns] < len(names)))
    np.maximum.at(levels, loose.rows, first[loose.columns])
    return np.where(levels < 0, len(names) - 1, levels)


def _order_problems(present: list[str], order: Sequence[str] | None) -> list[str]:
    if order is None or sorted(order) == sorted(present):
        return []
    return [
        f"The option layers has {listing(order) or 'no layer'}, but the plant has "
        f"{listing(present)}. Name each of those once, in the order to reconcile them."
    ]


def _unknown(parameters: Sequence[str], entered: list[str]) -> list[str]:
    return [
        f'The option parameters has "{name}", which is not a variable in any balance. '
        + suggest(name, entered, "Name a variable that is to be estimated.")
        for name in parameters
        if name not in entered
    ]
