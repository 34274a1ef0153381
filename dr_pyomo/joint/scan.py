"""The stretches over which a site's scores add up to most. The sums only propose faults: they
take periods as independent, and the calibration errors as alike."""

from functools import lru_cache

import numpy as np

from dr_pyomo.arrays import Floats, Ints, ratio
from dr_pyomo.faults import Fault, Kind, Shape
from dr_pyomo.joint.calibration import Calibration
from dr_pyomo.joint.penalties import SHORTEST, Penalties


class Scan:
    """Running sums at some `sites`, from which the saving in χ² of any stretch follows."""

    def __init__(
        self, calibration: Calibration, mimicked: Floats, shape: Shape, sites: Ints, scores: Floats
    ) -> None:
        self._horizon = horizon = calibration.stack.horizon
        if shape is Shape.PROPORTIONAL:
            sites = sites[horizon.varying[sites]]
        self._shape, self.sites = shape, sites
        weights = horizon.running[:, sites] * 1.0
        if shape is Shape.PROPORTIONAL:
            weights *= horizon.values[:, sites]
        rates, own = calibration.rates[:, sites], calibration.profiles[:, sites]
        self._taken = ratio(mimicked[sites], (rates * own**2).sum(axis=0))
        parts = [scores[:, sites] * weights, rates * weights * own, rates * weights**2]
        if shape is Shape.DRIFT:
            time = horizon.clock[:, None] - horizon.clock[-1]
            parts += [*(part * time for part in parts), parts[2] * time**2]
        self._sums = [np.cumsum(np.vstack([np.zeros(len(sites)), p]), axis=0) for p in parts]

    def fit(self, starts: Ints, stops: Ints, among: slice = slice(None)) -> tuple[Floats, Floats]:
        """The saving at the stated sigmas, and the size, by stretch and site."""
        wholes = [whole[:, among] for whole in self._sums]
        score, shared, information, *moments = (whole[stops] - whole[starts] for whole in wholes)
        seen = information > 1e-9 * wholes[2][-1]  # the rest is rounding
        if moments:
            origin = self._horizon.clock[starts, None] - self._horizon.clock[-1] - 1
            score, shared = moments[0] - origin * score, moments[1] - origin * shared
            information = moments[3] - 2 * origin * moments[2] + origin**2 * information
        left = np.maximum(information - self._taken[among] * shared**2, 1e-6 * information)
        sizes = ratio(score, left * seen)
        return sizes * score, sizes

    def best(self, penalties: Penalties, noise: Floats, most: int) -> list[tuple[float, Fault]]:
        """For the few best sites, the best stretch, and its saving over its penalty as a bias."""
        if len(self._horizon) < SHORTEST or not len(self.sites):
            return []
        starts, stops = _stretches(len(self._horizon))
        limits = penalties.table(self._shape, starts, stops)[:, None]
        net = self.fit(starts, stops)[0] / noise[self.sites] - limits
        chosen = np.argsort(-net.max(axis=0), kind="stable")[:most]
        return [
            self._sharpened(k, int(starts[top]), int(stops[top]), penalties, noise[self.sites[k]])
            for k, top in zip(chosen.tolist(), net[:, chosen].argmax(axis=0), strict=True)
        ]

    def _sharpened(
        self, column: int, start: int, stop: int, penalties: Penalties, noise: float
    ) -> tuple[float, Fault]:
        """Move each end in turn to its best place."""
        among, count = slice(column, column + 1), len(self._horizon)
        for end in ("start", "stop", "start"):
            reach = 2 * (stop - start)
            starts, stops = np.broadcast_arrays(
                np.arange(max(start - reach, 0), stop - SHORTEST + 1) if end == "start" else start,
                np.arange(start + SHORTEST, min(stop + reach, count) + 1)
                if end == "stop"
                else stop,
            )
            savings, sizes = self.fit(starts, stops, among)
            limits = penalties.table(self._shape, starts, stops)
            top = int((savings[:, 0] / noise - limits).argmax())
            start, stop = int(starts[top]), int(stops[top])
        fault = signed(self._horizon.sites[self.sites[column]], sizes[top, 0])
        merit = savings[top, 0] / noise / limits[top]
        return float(merit), fault._replace(span=range(start, stop), shape=self._shape)


def signed(site: Fault, size: float) -> Fault:
    """A leak that is negative is a gain."""
    return site._replace(kind=Kind.GAIN) if site.kind is Kind.LEAK and size < 0 else site


@lru_cache(maxsize=8)
def _stretches(count: int) -> tuple[Ints, Ints]:
    """Enough stretches that any other is close to one of them."""
    found, length = {(0, count)}, SHORTEST
    while length < count:
        starts = [*range(0, count - length, max(length // 3, min(count // 200, length), 1))]
        found.update((start, start + length) for start in [*starts, count - length])
        length = length * 3 // 2
    starts_and_stops = np.array(sorted(found))
    return starts_and_stops[:, 0], starts_and_stops[:, 1]
