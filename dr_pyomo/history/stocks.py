"""A tank's stock at the end of one period is its stock at the start of the next."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import chain, pairwise

import numpy as np

from dr_pyomo.arrays import Bools, Floats
from dr_pyomo.errors import warn
from dr_pyomo.plant.readings import Time
from dr_pyomo.plant.variables import stocks
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem

_GAP = 1.5  # of the usual step; months of 28 and 31 days still follow each other


def with_stocks(
    problem: Problem, periods: Iterable[Period], times: Sequence[Time]
) -> Iterator[Period]:
    """The periods, each with the stocks that it lacks and that a neighbour has read.

    It is the reading that is carried, not the reconciled value, so periods stay independent work
    and a gauge's constant offset cancels.
    """
    ends = gauged(problem)
    if not ends or len(times) < 2:
        yield from periods
        return
    follows = [*consecutive(times).tolist(), False]
    before, backwards = None, [(closing, opening) for opening, closing in ends]
    for k, (period, after) in enumerate(pairwise(chain(periods, [None]))):
        assert period is not None
        filled = _borrow(problem, period, before, ends) if before and follows[k] else period
        yield _borrow(problem, filled, after, backwards) if after and follows[k + 1] else filled
        before = period


def gauged(problem: Problem) -> list[tuple[int, int]]:
    """The opening and closing variable of each stock, and of each fraction of one."""
    ends = defaultdict(list)
    for name, stock in stocks(problem.plant).items():
        if name in problem.index:
            ends[stock].append(problem.index[name])
    return [(pair[0], pair[1]) for pair in ends.values() if len(pair) == 2]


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


def elapsed(times: Sequence[Time]) -> Floats:
    """Seconds, or the file's own numbers, since the first period; positions if there are none."""
    if None in times:
        return np.arange(len(times), dtype=float)
    moments = np.array([_seconds(t) if isinstance(t, datetime) else t for t in times], float)
    return moments - moments[:1]


def _seconds(time: datetime) -> float:
    # Subtracting two times of one zone would go by the wall clock, and miss the repeated hour.
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()


def consecutive(times: Sequence[Time]) -> Bools:
    """Per period, whether it begins where the one before it ended."""
    steps = np.diff(elapsed(times))
    forward = steps[steps > 0]
    usual = np.quantile(forward, 0.25, method="lower") if len(forward) else 0.0
    return np.append(False, (steps >= 0) & (steps <= _GAP * usual))


def _borrow(
    problem: Problem, period: Period, neighbour: Period, pairs: list[tuple[int, int]]
) -> Period:
    """`period` with each missing first variable from the neighbour's best meter on the second."""
    own = set(period.variables.tolist())
    order = np.argsort(-neighbour.sigmas, kind="stable")
    best = dict(zip(neighbour.variables[order].tolist(), order.tolist(), strict=True))
    taken = {want: best[have] for want, have in pairs if want not in own and have in best}
    if not taken:
        return period
    meters = list(taken.values())
    return replace(
        period,
        tags=(*period.tags, *(problem.names[variable] for variable in taken)),
        variables=np.append(period.variables, list(taken)),
        readings=np.append(period.readings, neighbour.readings[meters]),
        sigmas=np.append(period.sigmas, neighbour.sigmas[meters]),
    )
