"""Which faults a history may have, and the χ² that each must save."""

from functools import lru_cache

import numpy as np
from scipy.special import chdtri

from dr_pyomo.arrays import Bools, Floats, Ints
from dr_pyomo.faults import Fault, Kind, Prior, Shape
from dr_pyomo.joint.stacked import Stacked

SHORTEST = 5  # periods, for a fault of a flow meter or a leak to be looked for as a lasting one
SHAPES = {Shape.CONSTANT: 0.8, Shape.DRIFT: 0.1, Shape.PROPORTIONAL: 0.1}  # shares of false alarms
_GAIN = 2.0  # what a gain costs more than a leak
_COINCIDENCE = 4.0  # what two one-off faults cost more than a gauge's error of that same size


class Penalties:
    """A one-off fault costs its `price`, as in a single period. For a lasting bias the
    false-alarm rate is shared among meters and shapes, and then among stretches, by the tail of the
    maximum of a scan (Siegmund, 1985). Other kinds cost as much more as they do in one period."""

    def __init__(self, stack: Stacked, prior: Prior) -> None:
        horizon, self.prior, self._count = stack.horizon, prior, len(stack.horizon)
        self._leaks, self._routes = set(prior.leaks), set(prior.routes or ())
        allowed = np.array([self.allows(site) for site in horizon.sites], bool)
        self.allowed: Bools = allowed & stack.visible.any(axis=0)
        self.allowed[: len(horizon.tags)] &= (horizon.sigmas > 0).any(axis=0)
        nodes, paired = len(horizon.problem.nodes), prior.routes is None
        counts = {
            Kind.BIAS: int(self.allowed[: len(horizon.tags)].sum()),
            Kind.LEAK: len(prior.leaks),
            Kind.MOVEMENT: nodes * (nodes - 1) // 2 if paired else len(self._routes),
        }
        self.price = prior.penalties(counts, Kind.MOVEMENT if paired else None)
        self.price[Kind.GAIN] = self.price[Kind.LEAK] + _GAIN
        self._rate = prior.rates(counts)[Kind.BIAS] / max(counts[Kind.BIAS], 1)

    def allows(self, fault: Fault) -> bool:
        if fault.meters:
            return self.prior.may_be_biased(fault.where[0])
        if fault.kind is Kind.MOVEMENT:
            return self.prior.routes is None or fault.where in self._routes
        return fault.where[0] in self._leaks

    def of(self, fault: Fault, gauge: bool = False) -> float:
        """A `gauge` that is wrong for a stretch upsets only the periods at its two ends."""
        start, stop = fault.span.start, fault.span.stop
        if stop - start == 1:
            return self.price[fault.kind]
        lasting = _limit(self._rate * SHAPES[fault.shape], self._count, start, stop)
        if gauge and start > 0 and stop < self._count:
            price = self.price[Kind.BIAS]
            return min(lasting, max(2 * price - _COINCIDENCE, price + 1))
        return lasting + self.price[fault.kind] - self.price[Kind.BIAS]

    def table(self, shape: Shape, starts: Ints, stops: Ints) -> Floats:
        """Of a lasting bias, by stretch."""
        tests, which = np.unique(_tests(self._count, starts, stops), return_inverse=True)
        return np.asarray(chdtri(1, self._rate * SHAPES[shape] / tests)[which])


@lru_cache(maxsize=4096)
def _limit(rate: float, count: int, start: int, stop: int) -> float:
    return float(chdtri(1, rate / _tests(count, np.array(start), np.array(stop))))


def _tests(count: int, starts: Ints, stops: Ints) -> Floats:
    """The number of independent tests that stretches with such ends amount to, over their share."""
    lengths, scales = stops - starts, np.log(max(count / SHORTEST, 1)) + 1
    one_end = min(20 * scales, 2 * count) / 0.4
    two_ends = np.minimum(200, lengths**2) * count / lengths * scales / 0.2
    return np.asarray(np.choose((starts > 0) * 1 + (stops < count), [2.5, one_end, two_ends]))
