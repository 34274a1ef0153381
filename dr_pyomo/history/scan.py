"""The stretch of periods over which a fault's scores add up to most, and what that must exceed."""

from collections import Counter
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.faults import Kind, Prior, Shape
from dr_pyomo.history.outliers import ratio
from dr_pyomo.history.pool import Pool

SHORTEST = 5  # periods
# Each shape's share of the false-alarm rate.
SHAPES = {Shape.CONSTANT: 0.8, Shape.DRIFT: 0.1, Shape.PROPORTIONAL: 0.1}


class Effect(NamedTuple):
    """A fault in the pool's rows from `start` up to `stop`: `size` times its shape."""

    fault: int
    shape: Shape
    start: int
    stop: int
    size: float = 0.0
    noise: float = 1.0  # the inflation of its variance


def profile(pool: Pool, effect: Effect) -> Floats:
    """Per period, what multiplies the size."""
    values, inside = np.zeros(len(pool.periods)), slice(effect.start, effect.stop)
    if effect.shape == Shape.DRIFT:
        values[inside] = pool.clock[inside] - pool.clock[effect.start] + 1
    else:
        values[inside] = pool.values[inside, effect.fault] if effect.shape != Shape.CONSTANT else 1
    return values


class Penalties:
    """The χ² that an effect must save. The false-alarm rate is shared among kinds, faults and
    shapes, and then among stretches, by the tail of the maximum of a scan (Siegmund, 1985)."""

    def __init__(self, pool: Pool, prior: Prior) -> None:
        self._count, self._kinds = len(pool.periods), [fault.kind for fault in pool.faults]
        self.live = pool.allowed & pool.information.any(axis=0)
        counts = Counter(kind for kind, live in zip(self._kinds, self.live, strict=True) if live)
        self._rates, rate = {}, np.inf
        for kind, shared in prior.rates(counts).items():
            if counts[kind]:  # a rarer kind of fault never costs less than a commoner one
                self._rates[kind] = rate = min(shared / counts[kind], rate / 2)

    def of(self, effect: Effect) -> float:
        return float(self.table(np.array([effect.fault]), *effect[1:4])[0])

    def table(self, faults: Ints, shape: Shape, starts: Ints | int, stops: Ints | int) -> Floats:
        """By stretch, if there are several, and by fault."""
        count, lengths = self._count, np.asarray(stops - starts)
        scales = np.log(count / SHORTEST) + 1
        one_end = min(20 * scales, 2 * count) / 0.4
        two_ends = np.minimum(200, lengths**2) * count / lengths * scales / 0.2
        ends = (np.asarray(starts) > 0) * 1 + (np.asarray(stops) < count)
        tests, which = np.unique(np.choose(ends, [2.5, one_end, two_ends]), return_inverse=True)
        kinds = list(self._rates)
        rates = np.array(list(self._rates.values())) * SHAPES[shape]
        limits = chdtri(1, rates / tests[:, None])[which.reshape(lengths.shape)]
        return limits[..., [kinds.index(self._kinds[fault]) for fault in faults.tolist()]]


class Scan:
    """Running sums of some faults' scores, from which any stretch's saving in χ² follows."""

    def __init__(
        self, pool: Pool, shape: Shape, faults: Ints, scores: Floats, information: Floats
    ) -> None:
        if shape == Shape.PROPORTIONAL:
            faults = faults[faults < len(pool.tags)]
        self._shape, self.faults, self._clock = shape, faults, pool.clock
        self._signed = np.array([pool.faults[k].kind is not Kind.BIAS for k in faults], bool)
        scores, information = scores[:, faults], information[:, faults]
        if shape == Shape.PROPORTIONAL:
            values = pool.values[:, faults]
            scores, information = scores * values, information * values**2
        parts, time = [scores, information], pool.clock[:, None] - pool.clock[-1]
        if shape == Shape.DRIFT:
            parts += [scores * time, information * time, information * time**2]
        self._sums = [np.cumsum(np.vstack([np.zeros(len(faults)), p]), axis=0) for p in parts]

    def fit(self, starts: Ints, stops: Ints, among: Ints | slice) -> tuple[Floats, Floats]:
        """The saving and the size, by stretch and fault. A leak or movement is never negative."""
        wholes = [whole[:, among] for whole in self._sums]
        score, information, *moments = (whole[stops] - whole[starts] for whole in wholes)
        information *= information > 1e-9 * wholes[1][-1]  # the rest is rounding
        if moments:
            origin = self._clock[starts, None] - self._clock[-1] - 1
            score = moments[0] - origin * score
            ramp = moments[2] - 2 * origin * moments[1] + origin**2 * information
            information = ramp * (information > 0) * (ramp > 1e-12 * wholes[4][-1])
        sizes = ratio(np.where(self._signed[among] & (score < 0), 0, score), information)
        return sizes * score, sizes

    def best(
        self, penalties: Penalties, noise: Floats, most: int, least: float = -np.inf
    ) -> list[tuple[float, Effect]]:
        """For the few best faults, the best stretch and its saving less its penalty."""
        starts, stops = _stretches(len(self._clock))
        net = self.fit(starts, stops, slice(None))[0] / noise[self.faults]
        net -= penalties.table(self.faults, self._shape, starts, stops)
        peaks = net.max(axis=0)
        chosen = np.argsort(-peaks, kind="stable")[: min(most, (peaks > least).sum())]
        tops = net[:, chosen].argmax(axis=0)
        return [
            self._sharpened(k, starts[top], stops[top], penalties, noise[self.faults[k]])
            for k, top in zip(chosen.tolist(), tops, strict=True)
        ]

    def _sharpened(
        self, column: int, start: int, stop: int, penalties: Penalties, noise: float
    ) -> tuple[float, Effect]:
        """Move each end in turn to its best place."""
        among, count = slice(column, column + 1), len(self._clock)
        for end in ("start", "stop", "start"):
            starts, stops = np.broadcast_arrays(
                np.arange(stop - SHORTEST + 1) if end == "start" else start,
                np.arange(start + SHORTEST, count + 1) if end == "stop" else stop,
            )
            savings, sizes = self.fit(starts, stops, among)
            net = savings / noise - penalties.table(self.faults[among], self._shape, starts, stops)
            top = int(net.argmax())
            start, stop = int(starts[top]), int(stops[top])
        fault = int(self.faults[column])
        return net[top, 0], Effect(fault, self._shape, start, stop, sizes[top, 0], noise)


@cache
def _stretches(count: int) -> tuple[Ints, Ints]:
    """Enough stretches that any other is close to one of them."""
    found, length = {(0, count)}, SHORTEST
    while length < count:
        starts = [*range(0, count - length, max(length // 3, min(count // 200, length), 1))]
        found.update((start, start + length) for start in [*starts, count - length])
        length = length * 3 // 2
    starts_and_stops = np.array(sorted(found))
    return starts_and_stops[:, 0], starts_and_stops[:, 1]
