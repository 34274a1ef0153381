"""The cheapest set that has no shortfall, by cutting planes.

The program knows only the cuts found so far, so its optimum is a bound. Each set that it proposes
is checked. One that falls short gives more cuts, and is mended into a set that will do.
"""

import time
from typing import NamedTuple, Protocol

import numpy as np
import pyomo.core as pyo

from dr_pyomo.arrays import Bools, Floats
from dr_pyomo.models.placement import add_cut, placement_model
from dr_pyomo.solvers.highs import Highs
from dr_pyomo.solvers.session import Limits
from dr_pyomo.study.placement.requirements import Cut

_RELAXED_ROUNDS, _PATIENCE = 100, 4
_NEGLIGIBLE = 1e-3  # a sum of weights, whose meters are then taken as bought
_NODES = 200  # of a search tree, while it still proposes sets that fall short


class Needs(Protocol):
    def cuts_at(self, q: Floats) -> list[Cut]:
        """Empty if the set q will do, as the set of all candidates must."""

    def tangents(self, q: Floats) -> list[Cut]:
        """Further cuts, which are often deeper."""


class Cheapest(NamedTuple):
    chosen: Bools
    bound: float  # no set that will do costs less


def cheapest(costs: Floats, needs: Needs, gap: float, seconds: float) -> Cheapest:
    """The search ends at the relative `gap`, or after so many seconds."""
    deadline = time.monotonic() + seconds
    unit = float(np.median(costs[costs > 0])) if costs.any() else 1.0
    search, bounds = _Search(costs / unit, needs), list[float]()
    search.mend(np.zeros(len(costs), bool))
    while len(bounds) < _RELAXED_ROUNDS and not search.closed(gap) and time.monotonic() < deadline:
        bounds.append(search.bound)
        stalled = len(bounds) > _PATIENCE and bounds[-1] < 1.001 * bounds[-_PATIENCE]
        if stalled or not search.relax():
            break
    if bounds and not search.closed(gap):
        for share in (0.2, 0.5):
            search.mend(search.centre > share)
    nodes = _NODES
    while not search.closed(gap) and (left := deadline - time.monotonic()) > 0 and nodes < 1e9:
        if not search.propose(Limits(seconds=left, gap=gap / 2), nodes):
            nodes *= 8
    return Cheapest(search.best, min(search.bound, search.cost) * unit)


class _Search:
    def __init__(self, costs: Floats, needs: Needs) -> None:
        self._costs, self._needs, self._model = costs, needs, placement_model(costs)
        self._added: set[bytes] = set()
        self.centre = np.ones(len(costs))  # near the relaxed program's optimum
        self.best, self.cost, self.bound = np.ones(len(costs), bool), np.inf, 0.0

    def closed(self, gap: float) -> bool:
        return self.cost - self.bound <= max(gap, 1e-7) * self.cost

    def relax(self) -> bool:
        """Solve with meters bought in part, and cut that point off. False if no cut does.

        Cuts on the way to it from the earlier points keep the next one from swinging far away.
        """
        self._model.buy.domain = pyo.UnitInterval
        outcome = Highs(self._model, Limits()).solve()
        self._model.buy.domain = pyo.Binary
        if not outcome.solved:
            return False
        q, self.bound = self._values().clip(0, 1), max(self.bound, outcome.objective)
        self.centre = (self.centre + q) / 2
        cuts = [*self._needs.cuts_at(q), *self._needs.tangents(self.centre)]
        cuts += self._needs.tangents(q)
        return any([self._add(cut.weights, cut.least) for cut in cuts])  # noqa: C419

    def propose(self, limits: Limits, nodes: int) -> bool:
        """Solve from the best set, and learn from the answer. False if it teaches nothing."""
        for variable, value in zip(self._model.buy.values(), self.best.tolist(), strict=True):
            variable.set_value(int(value))
        outcome = Highs(self._model, limits).solve(nodes=nodes)
        if not outcome.solved:
            return False
        if outcome.gap is not None:
            self.bound = max(self.bound, outcome.objective * (1 - outcome.gap))
        known, cost = len(self._added), self.cost
        self.mend(self._values() > 0.5)
        return len(self._added) > known or self.cost < cost

    def mend(self, chosen: Bools) -> None:
        """Add what best closes the shortfalls for its cost, then drop what can be spared."""
        chosen, costs = chosen.copy(), self._costs
        cuts = self._learn(chosen)
        while cuts:
            help_ = sum(_beyond(cut, chosen) for cut in cuts) + 1e-12
            chosen[np.argmax(np.where(chosen, -1, help_ / (costs + 1e-9)))] = True
            cuts = self._needs.cuts_at(chosen.astype(float))
        for k in sorted(np.flatnonzero(chosen).tolist(), key=lambda k: -costs[k]):
            chosen[k] = False
            chosen[k] = bool(self._learn(chosen))
        if costs @ chosen < self.cost:
            self.best, self.cost = chosen, float(costs @ chosen)

    def _learn(self, chosen: Bools) -> list[Cut]:
        """The cuts at a set. Those that could matter to a cheaper set than the best are added."""
        cuts = self._needs.cuts_at(q := chosen.astype(float))
        if cuts and self._costs @ chosen < self.cost:
            for cut in (*cuts, *self._needs.tangents(q)):
                self._add(cut.weights, cut.least)
                if cut.least == 1:
                    self._add(_beyond(cut, chosen), 1.0)
        return cuts

    def _add(self, weights: Floats, least: float) -> bool:
        small = weights < _NEGLIGIBLE / len(weights)
        weights, least = np.where(small, 0.0, weights), least - float(weights[small].sum())
        key = np.append(weights, least).round(9).tobytes()
        if new := key not in self._added and bool(weights.any()):
            self._added.add(key)
            add_cut(self._model, weights, least)
        return new

    def _values(self) -> Floats:
        return np.array([variable.value or 0.0 for variable in self._model.buy.values()], float)


def _beyond(cut: Cut, chosen: Bools) -> Floats:
    """The share that each other candidate would make up of what a set lacks. These sum to 1 or more
    over any set that will do, and to 0 over this one, however narrowly it fails."""
    lacking = max(cut.least - float(cut.weights @ chosen), 1e-300)
    return np.where(chosen, 0.0, np.minimum(cut.weights, lacking) / lacking)
