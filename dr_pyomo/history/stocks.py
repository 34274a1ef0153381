"""Following each tank's stock from period to period, through those in which it was not read."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dr_pyomo.critical_values import shared_limit
from dr_pyomo.errors import warn
from dr_pyomo.fitting.reconciliation import Reconciliation, values_of
from dr_pyomo.number_format import format_amount
from dr_pyomo.plant.readings import Time
from dr_pyomo.plant.variables import MATERIAL
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.stocks import consecutive, gauge_of, gauged

_UNCHECKED = "{} is unchecked: a stock reading is missing, and the flows cannot stand in for it."


class _Held(NamedTuple):
    """What should be in a tank, going by a period's closing stock and the changes since."""

    stock: float
    variance: float
    periods: int = 1


class Follower:
    """Is called with every period's result in turn, and adds notes to it.

    Two periods that share a reading need no more checking. Without one, each estimates the stock
    from its own flows, and a loss in either shows only as a difference between the estimates.
    """

    def __init__(self, problem: Problem, times: Sequence[Time], false_alarm: float) -> None:
        self._problem, self._follows = problem, iter(consecutive(problem.plant, times))
        ends = [pair for pair in gauged(problem) if problem.kinds[pair[0]] == MATERIAL]
        self._ends = {problem.names[pair[1]].removesuffix(".closing"): pair for pair in ends}
        self._limit = shared_limit(false_alarm, len(ends))
        self._held: dict[str, _Held] = {}
        self._carried: set[str] = set()

    def __call__(self, result: Reconciliation) -> Reconciliation:
        before, self._held = self._held if next(self._follows) else {}, {}
        if not result.solved:
            return result
        values, problem = values_of(result), self._problem
        value, variance = values.variables.columns["value"], values.variables.columns["sd"] ** 2
        known, length = np.isfinite(value + variance), problem.plant.period or 1.0
        meters = zip(values.meters.index, values.meters.columns["measures"], strict=True)
        earlier, self._carried = self._carried, {v for tag, v in meters if gauge_of(tag) != tag}
        breaks, lost = [], []
        for tank, (opening, closing) in self._ends.items():
            held, change = before.get(tank), problem.index[f"{tank}.change"]
            shared = f"{tank}.opening" in self._carried or f"{tank}.closing" in earlier
            if held and known[opening] and not shared:
                breaks += self._compare(tank, held, value[opening], variance[opening])
            if known[closing]:
                self._held[tank] = _Held(value[closing], variance[closing])
            elif held and known[change]:
                stock, more = held.stock + length * value[change], length**2 * variance[change]
                self._held[tank] = _Held(stock, held.variance + more, held.periods + 1)
            if held and not known[change]:
                lost.append(tank)
        notes = [*map(_note, breaks), *(_UNCHECKED.format(tank) for tank in lost)]
        details = {**result.details, "breaks": breaks} if breaks else result.details
        return result._replace(notes=(*result.notes, *notes), details=details) if notes else result

    def _compare(
        self, tank: str, held: _Held, stock: float, variance: float
    ) -> list[dict[str, Any]]:
        loss, sd = float(held.stock - stock), float(np.sqrt(held.variance + variance))
        if loss**2 <= self._limit * sd**2 + (1e-9 * stock) ** 2:
            return []
        unit = self._problem.unit_of(self._ends[tank][0])
        return [{"tank": tank, "loss": loss, "sd": sd, "unit": unit, "periods": held.periods + 1}]


def _note(found: dict[str, Any]) -> str:
    size = format_amount(abs(found["loss"]), found["unit"], 4)
    sd = format_amount(found["sd"], found["unit"], 3)
    earlier = "one" if found["periods"] == 2 else found["periods"] - 1
    return (
        f"{found['tank']} opens with {size} {'less' if found['loss'] > 0 else 'more'} (sd {sd}) "
        f"than was left in it. A stock or a flow is wrong in this period or the {earlier} before."
    )


def caution(problem: Problem, tags: Sequence[str], times: Sequence[Time]) -> None:
    """Say where a change cannot be had from consecutive stocks."""
    meters = problem.plant.meters
    read = {problem.index.get(meters[tag].measures if tag in meters else tag) for tag in tags}
    if len(times) < 2 or not any((a in read) != (b in read) for a, b in gauged(problem)):
        return
    if len(gaps := np.flatnonzero(~consecutive(problem.plant, times))[1:]):
        more = f" and {len(gaps) - 1} more" if len(gaps) > 1 else ""
        kind = "a gap or an uneven step" if problem.plant.period else "a gap"
        warn(
            f"The times have {kind} before {times[gaps[0]]}{more}. Stocks are not carried across "
            "a gap, so the tanks' changes are estimated there, not measured."
        )
