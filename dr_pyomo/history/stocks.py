"""Following each tank's stock from period to period, through those in which it was not read."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dr_pyomo.analysis.statistics import shared_limit
from dr_pyomo.errors import warn
from dr_pyomo.plant.readings import Time
from dr_pyomo.plant.variables import MATERIAL
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.stocks import consecutive, gauge_of, gauged
from dr_pyomo.result import Finding, Result, values_of


class Break(NamedTuple):
    """A stock that does not follow from the one before. The leak is negative for a gain."""

    finding: Finding
    first: int
    last: int


class Follower:
    """Is given every period's result in turn.

    Two periods that share a reading need no more checking. Without one, each estimates the stock
    from its own flows, and a loss in either shows only as a difference between the estimates.
    """

    def __init__(self, problem: Problem, times: Sequence[Time], false_alarm: float) -> None:
        self._problem, self._follows, self._at = problem, consecutive(times), -1
        self._ends = [pair for pair in gauged(problem) if problem.kinds[pair[0]] == MATERIAL]
        self._tanks = [problem.names[end].removesuffix(".closing") for _, end in self._ends]
        self._limit = shared_limit(false_alarm, len(self._ends))
        self._held: dict[str, tuple[float, float, int]] = {}  # stock, variance, and since when
        self._shared: set[int] = set()

    def breaks(self, result: Result) -> list[Break]:
        self._at += 1
        if not (result.solved and self._follows[self._at]):
            self._held = {}
        if not result.solved:
            return []
        values, names, found = values_of(result), self._problem.names, []
        value, variance = values.variables.columns["value"], values.variables.columns["sd"] ** 2
        known = np.isfinite(value + variance)
        meters = list(zip(values.meters.index, values.meters.columns["measures"], strict=True))
        carried = {name for tag, name in meters if gauge_of(tag) != tag}
        for tank, (opening, closing) in zip(self._tanks, self._ends, strict=True):
            held, change = self._held.pop(tank, None), self._problem.index[f"{tank}.change"]
            shared = names[opening] in carried or closing in self._shared
            if held and known[opening] and not shared:
                loss, spread = held[0] - value[opening], held[1] + variance[opening]
                if loss**2 > self._limit * spread + (1e-9 * held[0]) ** 2:
                    unit = self._problem.unit_of(opening)
                    leak = Finding("leak", (tank,), float(loss), float(np.sqrt(spread)), unit)
                    found.append(Break(leak, held[2], self._at))
            if known[closing]:
                self._held[tank] = value[closing], variance[closing], self._at
            elif held and known[change]:
                self._held[tank] = held[0] + value[change], held[1] + variance[change], held[2]
        self._shared = {closing for _, closing in self._ends if names[closing] in carried}
        return found


def with_breaks(follower: Follower, results: Iterable[Result]) -> Iterator[Result]:
    """The results, with a note on the period that ends each break."""
    for result in results:
        notes = [_note(each) for each in follower.breaks(result)]
        yield replace(result, notes=(*result.notes, *notes)) if notes else result


def _note(each: Break) -> str:
    leak, count = each.finding, each.last - each.first
    size, sd = (
        f"{float(f'{abs(x or 0):.{digits}g}'):.12g} {leak.unit or ''}".rstrip()
        for x, digits in ((leak.size, 4), (leak.sd, 3))
    )
    earlier = "the one" if count == 1 else f"the {count}"
    return (
        f"{leak.where[0]} opens with {size} {'less' if leak.size > 0 else 'more'} (sd {sd}) than "
        f"was left in it. A stock or a flow is wrong in this period or {earlier} before."
    )


def caution(problem: Problem, tags: Sequence[str], times: Sequence[Time]) -> None:
    """Say where a change cannot be had from consecutive stocks, or may be in the wrong unit."""
    meters = problem.plant.meters
    read = {problem.index.get(meters[tag].measures if tag in meters else tag) for tag in tags}
    if len(times) < 2 or not any((a in read) != (b in read) for a, b in gauged(problem)):
        return
    if len(gaps := np.flatnonzero(~consecutive(times))[1:]):
        more = f" and {len(gaps) - 1} more" if len(gaps) > 1 else ""
        warn(
            f"The times have a gap before {times[gaps[0]]}{more}. Stocks are not carried across "
            "a gap, so the tanks' changes are estimated there, not measured."
        )
    if "/" in (problem.plant.unit or ""):
        warn(
            f"The flows are in {problem.plant.unit}, but a tank's change is closing minus opening "
            "stock. That balances only if each flow equals the amount moved in one period."
        )
