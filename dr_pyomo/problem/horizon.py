"""A history as one problem: the rows of a period, repeated, and joined by the stocks they share.

Arrays have a row per period. A *site* is where a fault can enter a period: each meter, then each
node, and then each route if a movement carries more than mass. A *field* has a size for every
period and site. Any set of faults and calibration errors is a field.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dr_pyomo.arrays import Bools, Entries, Floats, Ints, medians
from dr_pyomo.faults import Fault, Kind, Shape, Where, bias
from dr_pyomo.plant.readings import Time
from dr_pyomo.plant.records import Meter
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.sigmas import systematic_of
from dr_pyomo.problem.stocks import elapsed, gauge_of, gauged
from dr_pyomo.problem.terms import Terms

Tangents = Callable[[Period, Floats], tuple[Entries, Floats]]  # a period's rows, linearised

_NEAR = 4.0  # sigmas
_VARYING = 2.5  # sigmas, by which a reading usually differs from the meter's median
_LEAST_NOISE = 1e-2  # of a meter's `systematic`, so that one with no sigma is not taken as exact


@dataclass(frozen=True, eq=False)
class Horizon:
    """Per period and meter: `readings`, NaN if there is none; `sigmas`, of the noise alone;
    `values`, the latest estimates; and `calibration`, what one sd of the meter's calibration error
    adds to the reading. That sd is `stated` by the meter's `systematic`, or else is one sigma.

    A period that is not `solved` has no rows. One that `follows` opens with the stocks that the one
    before closed with. A nonlinear plant is linearised at `points`.
    """

    problem: Problem
    times: Sequence[Time]
    tags: tuple[str, ...]
    variables: Ints
    readings: Floats
    sigmas: Floats
    values: Floats
    calibration: Floats
    stated: Bools
    solved: Bools
    follows: Bools
    points: Floats
    routes: tuple[Where, ...]
    tangents: Tangents

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def read(self) -> Bools:
        return ~np.isnan(self.readings)

    @cached_property
    def joined(self) -> bool:
        """Whether any stock is carried from one period to the next."""
        return bool(self.follows.any() and gauged(self.problem))

    @cached_property
    def index(self) -> Ints:
        """Per period, the number that each of its variables has in the stacked problem."""
        numbers = np.arange(len(self) * len(self.problem.names)).reshape(len(self), -1)
        later, own = np.flatnonzero(self.follows), np.ones(numbers.size, bool)
        for opening, closing in gauged(self.problem):
            own[numbers[later, opening]] = False
            numbers[later, opening] = numbers[later - 1, closing]
        return (np.cumsum(own) - 1)[numbers]

    @cached_property
    def stacked(self) -> Problem:
        """Period after period, each with the rows of `problem`."""
        problem, height, width = self.problem, len(self.problem.rhs), self.index.max() + 1
        periods, rhs = np.flatnonzero(self.solved), np.zeros((len(self), height))
        blocks, rhs[periods] = [problem.linear] * len(periods), problem.rhs
        for k, at in enumerate(periods.tolist() if problem.nonlinear else ()):
            blocks[k], rhs[at] = self.tangents(self.period(at), self.points[at])
        rows, columns, values, when = _joined(blocks, periods)
        shape = (rhs.size, int(width))
        owner = np.empty(width, np.intp)
        owner[self.index.ravel()] = np.arange(self.index.size)
        period, variable = np.divmod(owner, len(problem.names))
        names = zip(problem.name_array[variable], period.tolist(), strict=True)
        return Problem(
            plant=problem.plant,
            names=[f"{name}[{at}]" for name, at in names],
            kinds=np.array(problem.kinds, object)[variable].tolist(),
            shown=shape[1],
            lower=problem.lower[variable],
            upper=problem.upper[variable],
            start=self.points[period, variable],
            nodes=[],
            labels=problem.labels * len(self),
            row_kinds=problem.row_kinds * len(self),
            row_layers=problem.row_layers * len(self),
            places={},
            linear=Entries(when * height + rows, self.index[when, columns], values, shape),
            nonlinear=Terms([], shape),
            rhs=rhs.ravel(),
            derived_names=[],
            derived=Terms([], (0, shape[1])),
        )

    def with_sigmas(self, sigmas: Floats) -> "Horizon":
        """It shares all that has been worked out, none of which they change."""
        other = copy(self)
        other.__dict__["sigmas"] = sigmas
        return other

    def period(self, at: int, used: Bools | None = None, offsets: Floats | float = 0.0) -> Period:
        """One period's own readings, or those that are `used`, less some `offsets`."""
        meters = np.flatnonzero(self.read[at] if used is None else used)
        pairs = tuple(self.problem.plant.correlations)
        readings = self.readings[at] - offsets
        whole = Period(self.times[at], self.tags, self.variables, readings, self.sigmas[at], pairs)
        return whole if len(meters) == len(self.tags) else whole.only(meters)

    def stacked_period(self, used: Bools) -> Period:
        """The readings that are `used`, bound to the stacked problem. Each is tagged by number."""
        when, meter = np.nonzero(used)
        number, position = np.cumsum(used).reshape(used.shape) - 1, self._positions
        pairs = [
            (str(first), str(second), correlation)
            for a, b, correlation in self.problem.plant.correlations
            if bias(a) in position and bias(b) in position
            for both in [[position[bias(a)], position[bias(b)]]]
            for first, second in number[:, both][used[:, both].all(axis=1)].tolist()
        ]
        tags, variables = tuple(map(str, range(len(when)))), self.index[when, self.variables[meter]]
        return Period(None, tags, variables, self.readings[used], self.sigmas[used], tuple(pairs))

    @cached_property
    def sites(self) -> tuple[Fault, ...]:
        leaks = (Fault(Kind.LEAK, (node,)) for node in self.problem.nodes)
        return (*map(bias, self.tags), *leaks, *(Fault(Kind.MOVEMENT, r) for r in self.routes))

    @cached_property
    def outflows(self) -> Entries:
        """What a unit of a field adds to the stacked rows, at the sites that are not meters."""
        problem, flows = self.problem, self.sites[len(self.tags) :]
        periods, faulty = np.flatnonzero(self.solved), problem.with_faults(flows)
        sizes = len(problem.names) + np.arange(len(flows))

        def block(x: Floats) -> Entries:
            return faulty.jacobian(np.append(x, 0.0 * sizes)).finite().take_columns(sizes)

        if problem.mass_only:
            blocks = [block(problem.resting + 1)] * len(periods)
        else:
            blocks = [block(self.points[at]) for at in periods]
        rows, columns, values, when = _joined(blocks, periods)
        height, width = len(problem.rhs), len(self.sites)
        shape = (len(self) * height, len(self) * width)
        return Entries(when * height + rows, when * width + len(self.tags) + columns, values, shape)

    @cached_property
    def running(self) -> Bools:
        """Per period and site, whether a lasting fault shows. It does not on what is shut."""
        live = self.read & (self.sigmas > 0)
        meters = live & ((self.readings != 0) | (self.problem.lower[self.variables] < 0))
        plant = self.solved & (live & (self.readings != 0)).any(axis=1)
        flows = np.repeat(plant[:, None], len(self.sites) - len(self.tags), axis=1)
        return np.hstack([meters, flows])

    @cached_property
    def on_stock(self) -> Bools:
        """Per meter, whether it reads a tank's stock or a fraction of one."""
        return np.isin(self.variables, gauged(self.problem))

    @cached_property
    def runs(self) -> Floats:
        """Per period and meter, how many equal readings in a row a gauge's is one of; else 1."""
        return _run_lengths(self.readings, self.on_stock)

    @cached_property
    def varying(self) -> Bools:
        """Per site, whether its readings move enough to tell a percentage error from a constant."""
        count, varying = len(self.tags), np.zeros(len(self.sites), bool)
        running = self.running[:, :count]
        spread = medians(np.abs(self.readings - medians(self.readings, running)), running)
        varying[:count] = spread > _VARYING * medians(self.sigmas, running)
        return varying

    @cached_property
    def clock(self) -> Floats:
        """The time of each period, in usual steps."""
        steps = np.diff(elapsed(self.times))
        usual = np.median(steps[steps > 0]) if (steps > 0).any() else 1.0
        return np.append(0, np.cumsum(np.where(steps > 0, steps / usual, 1.0)))

    def parts(self, fault: Fault) -> list[tuple[int, float]]:
        """The sites that a fault enters, each with its sign. Empty if the horizon lacks one."""
        position = self._positions
        if fault.in_one_period in position:
            return [(position[fault.in_one_period], 1.0)]
        parts = [(bias(tag), sign) for tag, sign in fault.offsets.items()]
        parts += [(Fault(Kind.LEAK, (node,)), sign) for node, sign in fault.outflows.items()]
        known = all(site in position for site, _ in parts)
        return [(position[site], sign) for site, sign in parts] if known else []

    def profile(self, fault: Fault) -> Floats:
        """What multiplies a fault's size in each period of its span."""
        span, site = slice(fault.span.start, fault.span.stop), self.parts(fault)[0][0]
        if len(fault.span) == 1:
            return np.ones(1)
        running = self.running[span, site]
        if fault.shape is Shape.DRIFT:
            return running * (self.clock[span] - self.clock[span.start] + 1)
        proportional = fault.shape is Shape.PROPORTIONAL
        return np.where(running, self.values[span, site] if proportional else 1.0, 0.0)

    def field(self, faults: Sequence[Fault], profiles: Sequence[Floats] | None = None) -> Entries:
        """A column for each fault: the flattened field of one unit of it."""
        width, blocks = len(self.sites), []
        for k, fault in enumerate(faults):
            profile = self.profile(fault) if profiles is None else profiles[k]
            starts = np.arange(fault.span.start, fault.span.stop) * width
            blocks += [
                (starts + site, 0 * starts + k, s * profile) for site, s in self.parts(fault)
            ]
        empty = np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0)
        rows, columns, values = map(np.concatenate, zip(empty, *blocks, strict=True))
        return Entries(rows, columns, values, (len(self) * width, len(faults)))

    def unit_of(self, fault: Fault) -> str | None:
        if not fault.meters:
            return self.problem.plant.unit
        return self.problem.unit_of(self.variables[self.parts(fault)[0][0]])

    @cached_property
    def _positions(self) -> dict[Fault, int]:
        return {site: k for k, site in enumerate(self.sites)}


def stack_periods(
    problem: Problem,
    periods: Sequence[Period],
    points: Sequence[Floats | None],
    follows: Bools,
    routes: Sequence[Where] | None,
    tangents: Tangents,
) -> Horizon:
    """`points` holds each period's own solution, or None if it has none."""
    orders = {period.tags: period.variables.tolist() for period in periods}
    measured: dict[str, int] = {}
    for order in sorted(orders, key=len, reverse=True):
        measured |= zip(order, orders[order], strict=True)
    tags, variables = tuple(measured), np.array(list(measured.values()), np.intp)
    position = {tag: k for k, tag in enumerate(tags)}
    places = {order: np.array([position[tag] for tag in order], np.intp) for order in orders}
    readings, sigmas = np.full((2, len(periods), len(tags)), np.nan)
    for at, period in enumerate(periods):
        place = places[period.tags]
        readings[at, place], sigmas[at, place] = period.readings, period.sigmas
    solved = np.array([x is not None for x in points])
    ends = gauged(problem)
    readings[np.ix_(~solved, ~np.isin(variables, ends))] = np.nan
    for opening, closing in ends:  # a stock that is copied from the period before is no news
        own, theirs = np.flatnonzero(variables == opening), variables == closing
        copied = (readings[1:, own, None] == readings[:-1, None, theirs]).any(axis=2)
        readings[1:, own] = np.where(copied & follows[1:, None], np.nan, readings[1:, own])
    stacked = np.array([problem.resting if x is None else x for x in points])
    values = np.where(solved[:, None], stacked[:, variables], np.nan_to_num(readings))

    meters = [problem.plant.meters.get(gauge_of(tag)) or Meter(tag) for tag in tags]
    # A value far from its reading rests on a period's own finding, which may be a mere echo.
    reach = _NEAR * np.nan_to_num(sigmas)
    values = np.where(reach > 0, values.clip(readings - reach, readings + reach), values)
    values = np.nan_to_num(values)
    at_readings, at_values = (systematic_of(meters, each) for each in (readings, values))
    noise = np.sqrt(np.maximum(sigmas**2 - np.nan_to_num(at_readings) ** 2, 0))
    noise = np.nan_to_num(np.fmax(noise, _LEAST_NOISE * at_readings))
    slopes = _slopes(noise, readings)
    moved = noise + slopes * (np.abs(values) - np.abs(np.nan_to_num(readings)))
    noise = moved.clip(noise / 3, 3 * noise)
    stated = np.array([meter.systematic is not None for meter in meters], bool)
    slopes[stated] = [meter.systematic.percent / 100 for meter in meters if meter.systematic]
    # A meter that reads a percentage high does so in either direction of flow.
    reversed_ = values * medians(values, ~np.isnan(readings)) < 0
    calibration = np.where(stated, at_values, noise) - 2 * slopes * np.abs(values) * reversed_
    noise *= np.sqrt(_run_lengths(readings, np.isin(variables, ends)))
    horizon = Horizon(
        problem,
        [period.time for period in periods],
        tags,
        variables,
        readings,
        noise,
        values,
        calibration,
        stated,
        solved,
        follows,
        stacked,
        () if problem.mass_only else tuple(routes or ()),
        tangents,
    )
    return replace(horizon, calibration=calibration * horizon.running[:, : len(tags)])


def _run_lengths(readings: Floats, gauges: Bools) -> Floats:
    """An idle tank's gauge repeats its reading, error and all. So many readings count as one."""
    lengths = np.ones(readings.shape)
    for gauge in np.flatnonzero(gauges):
        read = np.flatnonzero(~np.isnan(readings[:, gauge]))
        runs = np.cumsum(np.diff(readings[read, gauge], prepend=np.nan) != 0)
        lengths[read, gauge] = np.bincount(runs)[runs]
    return lengths


def _slopes(sigmas: Floats, readings: Floats) -> Floats:
    """Per meter, how its sigma rises with its reading: the percentage in it, or 0.

    That percentage is then taken of the reconciled value. Otherwise a low reading would have more
    weight than a high one, and over a year that looks like a bias.
    """
    read = (sigmas > 0) & (np.abs(readings) > 0)
    count = np.maximum(read.sum(axis=0), 1)
    size, sigma = (np.where(read, each, 0.0) for each in (np.abs(readings), sigmas))
    level = (size**2).sum(axis=0)
    size, sigma = (read * (each - each.sum(axis=0) / count) for each in (size, sigma))
    spread, shared, own = (
        (a * b).sum(axis=0) for a, b in ((size,) * 2, (size, sigma), (sigma,) * 2)
    )
    linear = (shared > 0.99 * np.sqrt(spread * own)) & (spread > 1e-20 * level)
    return np.where(linear, shared / np.where(linear, spread, 1.0), 0.0)


def _joined(blocks: Sequence[Entries], periods: Ints) -> tuple[Ints, Ints, Floats, Ints]:
    """The rows, columns and values of some periods' blocks, and the period of each entry."""
    empty = Entries(periods[:0], periods[:0], np.zeros(0), (0, 0))
    rows, columns, values = (np.concatenate([b[k] for b in (empty, *blocks)]) for k in range(3))
    return rows, columns, values, np.repeat(periods, [len(block.rows) for block in blocks])
