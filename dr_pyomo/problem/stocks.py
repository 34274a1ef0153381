"""A tank's stock at the end of one period is its stock at the start of the next."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import chain, pairwise

import numpy as np

from dr_pyomo.arrays import Bools, Floats
from dr_pyomo.errors import InputError, warn
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.readings import Readings, Time
from dr_pyomo.plant.records import Meter
from dr_pyomo.plant.units import per_time
from dr_pyomo.plant.variables import stocks
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.sigmas import systematic_of

# What a gauge's tag ends with in the period that its reading is carried to.
BEFORE, AFTER = " (period before)", " (period after)"
_GAP = 1.5  # of the usual step; months of 28 and 31 days still follow each other
_UNEVEN, _FEW = 0.002, 0.2  # by how much of its length a period may differ, and what share do


def gauge_of(tag: str) -> str:
    """The meter that made a reading, whether carried or not."""
    return tag.removesuffix(BEFORE).removesuffix(AFTER)


def carried_tags(gauge: str) -> tuple[str, str]:
    return gauge + BEFORE, gauge + AFTER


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
    follows = [*consecutive(problem.plant, times).tolist(), False]
    before = None
    for k, (period, after) in enumerate(pairwise(chain(periods, [None]))):
        assert period is not None
        sides = before if follows[k] else None, after if follows[k + 1] else None
        yield between(problem.plant, ends, period, *sides)
        before = period


def between(
    plant: Contents,
    ends: list[tuple[int, int]],
    period: Period,
    before: Period | None,
    after: Period | None,
) -> Period:
    """A period with the stocks that it borrows from the two beside it. `ends` is from `gauged`."""
    for neighbour, pairs, ending in (before, ends, BEFORE), (after, [e[::-1] for e in ends], AFTER):
        if neighbour:
            period = _borrow(period, neighbour, pairs, ending)
    own = [tag for tag in period.tags if tag in plant.meters and plant.meters[tag].systematic]
    shared = [
        (gauge, tag, _calibration_share(plant.meters[gauge], period, (gauge, tag)))
        for gauge in own
        for tag in carried_tags(gauge)
        if tag in period.index
    ]
    return replace(period, correlated=(*period.correlated, *shared)) if shared else period


def _calibration_share(meter: Meter, period: Period, tags: tuple[str, str]) -> float:
    """The correlation of two readings of one gauge, whose calibration error is in both."""
    both = [period.index[tag] for tag in tags]
    shares = systematic_of([meter], period.readings[both]) / np.fmax(period.sigmas[both], 1e-300)
    return min(float(shares.prod()), 1 - 1e-6)


def gauged(problem: Problem) -> list[tuple[int, int]]:
    """The opening and closing variable of each stock, and of each fraction of one."""
    ends = defaultdict(list)
    for name, stock in stocks(problem.plant).items():
        if name in problem.index:
            ends[stock].append(problem.index[name])
    return [(pair[0], pair[1]) for pair in ends.values() if len(pair) == 2]


def elapsed(times: Sequence[Time]) -> Floats:
    """Seconds, or the file's own numbers, since the first period; positions if there are none."""
    if None in times:
        return np.arange(len(times), dtype=float)
    moments = np.array([_seconds(t) if isinstance(t, datetime) else t for t in times], float)
    return moments - moments[:1]


def _seconds(time: datetime) -> float:
    # Subtracting two times of one zone would go by the wall clock, and miss the repeated hour.
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()


def consecutive(plant: Contents, times: Sequence[Time]) -> Bools:
    """Per period, whether it begins where the one before it ended and, where flows are rates,
    whether the step between them has the periods' length."""
    steps = np.diff(elapsed(times))
    if plant.period and (rate := per_time(plant.unit)):
        return np.append(False, np.abs(steps / (plant.period * rate[1]) - 1) <= _UNEVEN)
    forward = steps[steps > 0]
    usual = np.quantile(forward, 0.25, method="lower") if len(forward) else 0.0
    return np.append(False, (steps >= 0) & (steps <= _GAP * usual))


def with_period(plant: Contents, readings: Readings) -> Contents:
    """The plant with the length of its periods, if its flows are rates and its stocks are read.

    Warns if the readings do not tell that length.
    """
    times = readings.times
    if not ((rate := per_time(plant.unit)) or "/" in (plant.unit or "")):
        return plant
    if not (known := stocks(plant)):
        return plant
    read = {*readings.tags, *(m.measures for m in plant.meters.values())}
    ends = Counter(stock for name, stock in known.items() if name in read)
    if not ends or (len(times) < 2 and 2 not in ends.values()):
        return plant
    steps = np.diff(elapsed(times))[consecutive(plant, times)[1:]]
    timed = readings.durations or all(isinstance(t, datetime) for t in times)
    if not (rate and timed and steps.any()):
        warn(
            f"The flows are in {plant.unit}, but a tank's change is closing minus opening "
            "stock. That balances only if each flow equals the amount moved in one period. If it "
            "does not, multiply each flow by the period's length and give the plant the stocks' "
            "unit" + (", or give several periods with dates and times." if rate else ".")
        )
        return plant
    usual = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    # A few odd periods can do without their carried stocks, but not without their own.
    if np.mean(np.abs(steps / usual - 1) > _UNEVEN) > (0 if 2 in ends.values() else _FEW):
        raise InputError(
            f"{readings.source}: the flows are rates in {plant.unit} and the periods differ in "
            "length, so a tank's stocks do not give its change. Multiply each flow by its "
            f"period's length, and give the plant the unit {rate[0]}."
        )
    return replace(plant, period=usual / rate[1])


def _borrow(period: Period, neighbour: Period, pairs: list[tuple[int, int]], ending: str) -> Period:
    """`period` with each missing first variable from the neighbour's meters on the second.

    Gauges that were read in both periods are preferred, since only their offsets cancel.
    """
    own, meters_on = set(period.variables.tolist()), defaultdict(list)
    for meter, variable in enumerate(neighbour.variables.tolist()):
        meters_on[variable].append(meter)
    taken: dict[int, int] = {}
    for want, have in pairs:
        if want not in own:
            common = [meter for meter in meters_on[have] if neighbour.tags[meter] in period.index]
            taken |= dict.fromkeys(common or meters_on[have], want)
    if not taken:
        return period
    meters = list(taken)
    tags = [neighbour.tags[meter] for meter in meters]
    alike = [(a + ending, b + ending, r) for a, b, r in neighbour.correlated if {a, b} <= {*tags}]
    return replace(
        period,
        tags=(*period.tags, *(tag + ending for tag in tags)),
        variables=np.append(period.variables, list(taken.values())),
        readings=np.append(period.readings, neighbour.readings[meters]),
        sigmas=np.append(period.sigmas, neighbour.sigmas[meters]),
        correlated=(*period.correlated, *alike),
    )
