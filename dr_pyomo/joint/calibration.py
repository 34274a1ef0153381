"""Each meter's calibration error: one number for the whole history, with a normal prior.

Its sd is the meter's `systematic`, or else κ times its sigma, where κ is learnt. The errors are
integrated out of all evidence. In the `basis` they are independent of each other whatever κ is, so
that takes only a weight for each.
"""

from functools import cached_property

import numpy as np

from dr_pyomo.arrays import Entries, Floats, ratio
from dr_pyomo.joint.stacked import Stacked

# The values of κ², and their prior: half of it on 0, and half spread evenly in log κ from 1/8 to 4.
SPREADS = np.append(0.0, np.geomspace(1 / 8, 4, 11) ** 2)
SPREAD_PRIOR = np.append(0.5, np.full(11, 0.5 / 11))


class Calibration:
    """`fields` has a column for each site that is `wanted`: a meter's calibration error, or a
    steady flow throughout. `rates` says what each period adds to the information on such a column,
    per unit squared. Unless it `learns`, only the errors that are stated count."""

    def __init__(self, stack: Stacked, learns: bool = True) -> None:
        horizon, count = stack.horizon, len(stack.horizon.tags)
        self.stack, self.noise = stack, 1.0
        self.profiles = np.hstack([horizon.calibration, horizon.running[:, count:]])
        fallible = horizon.calibration.any(axis=0)
        self._stated = np.flatnonzero(fallible & horizon.stated)
        self._learnt = np.flatnonzero(fallible & ~horizon.stated & learns)
        self.meters = np.append(self._stated, self._learnt)
        # A meter with no calibration error may still have a lasting fault.
        self.profiles[:, :count] += ~fallible * horizon.sigmas * horizon.running[:, :count]
        width = stack.shape[1]
        wanted = np.arange(width) if learns else self.meters
        places = np.flatnonzero(self.profiles * np.isin(np.arange(width), wanted))
        shape = (self.profiles.size, width)
        whole = Entries(places, places % width, self.profiles.ravel()[places], shape).csr().tocsc()
        self.fields = whole[:, self.meters]
        columns, by_site = (stack.columns @ whole).tocsc(), stack.columns.tocsc()
        self.columns = columns[:, self.meters]
        self._gram, products = np.zeros((len(self.meters), width)), np.zeros(stack.shape)
        for part in stack.batches(len(wanted), "Calibration"):
            sites = wanted[part]
            weighted = stack.weighted(columns[:, sites].toarray())
            self._gram[:, sites] = self.columns.T @ weighted
            own = by_site[:, (np.arange(len(horizon))[:, None] * width + sites).ravel()].tocoo()
            terms = own.data * weighted[own.row, own.col % len(sites)]
            products[:, sites] = np.bincount(own.col, terms, own.shape[1]).reshape(-1, len(sites))
        products *= stack.visible
        self.rates = np.maximum(ratio(products * self.profiles, self.profiles**2), 0)
        self._whole = (products * self.profiles).sum(axis=0)
        self.rescale(1.0)

    def rescale(self, noise: float) -> None:
        """Take the noise to have so many times its stated variance."""
        self.noise, first = noise, len(self._stated)
        gram = self._gram[:, self.meters] / noise
        own, axes = np.linalg.eigh(gram[:first, :first])
        cross = axes.T @ gram[:first, first:]
        through = cross / (1 + own.clip(0))[:, None]
        rest, others = np.linalg.eigh(gram[first:, first:] - cross.T @ through)
        self._strengths = np.append(own, rest).clip(0)
        self.basis = np.block([[axes.T, 0 * cross], [-(axes @ through @ others).T, others.T]])
        self._overlaps = self.basis @ self._gram / noise
        self.scores = self.overlaps(self.stack.raw.multipliers)

    def overlaps(self, weighted: Floats) -> Floats:
        """The products of the basis with some imbalances, given those times their precision."""
        return np.asarray(self.basis @ (self.columns.T @ weighted) / self.noise)

    def weights(self, spread: float) -> Floats:
        """The posterior variance along each axis of the basis, if κ² is `spread`."""
        prior = np.append(np.ones(len(self._stated)), np.full(len(self._learnt), spread))
        return prior / (1 + prior * self._strengths)

    def volume(self, spread: float) -> float:
        """What so wide a prior adds to −2 log of the likelihood."""
        return float(np.log1p(spread * self._strengths[len(self._stated) :]).sum())

    def mimicked(self, spread: float) -> Floats:
        """Per site, the share of the information on its column that calibration errors take."""
        return ratio(self.weights(spread) @ self._overlaps**2, self._whole / self.noise).clip(0, 1)

    @cached_property
    def gauges(self) -> np.ndarray:
        """The sites at which a constant error all but cancels, as on a tank's only gauge."""
        apart = (self.stack.information * self.profiles**2).sum(axis=0)
        gauges = (self._whole < 0.05 * apart) & self.stack.horizon.joined
        gauges[len(self.stack.horizon.tags) :] = False
        return np.asarray(gauges)
