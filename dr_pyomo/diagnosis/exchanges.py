"""The sets of faults that are one exchange away from a fitted set.

A *swap* puts one column in the place of another. A *merger* puts a pair in the place of two faults,
one near each of its ends.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.diagnosis.evidence import SPANNED, size_allowed
from dr_pyomo.diagnosis.shortlist import every_pair
from dr_pyomo.diagnosis.tableau import Tableau
from dr_pyomo.faults import MARGIN

_ALL_PAIRS = 40  # ends, up to which every pair is tried and not only those nearby
_SAME_FIT = 0.5  # in χ²


class FaultSet(NamedTuple):
    """A set of faults, told by how it differs from the leading set.

    On a large plant two good sets share all but one or two of hundreds of faults.

    extra         the rise in χ² plus penalties
    removed       the leading set's columns that it lacks
    added         its other columns, with their sizes
    shifts        the change in the size of each column that it shares, unless that is negligible
    equivalent    whether it has the very same effect on the balances
    """

    extra: float
    removed: tuple[int, ...]
    added: dict[int, float]
    shifts: dict[int, float] = {}
    equivalent: bool = False


class Exchanges:
    """The exchanges that are open to a tableau as it stands. `k` is a position in its `chosen`."""

    def __init__(self, tableau: Tableau) -> None:
        self._tableau, self._evidence = tableau, tableau.evidence
        evidence = tableau.evidence
        self._candidates = np.isfinite(evidence.penalties) & evidence.visible
        self._worth, self._penalties = tableau.worth, tableau.penalties()
        self._limits = evidence.limits(*tableau.parts)
        self._sds = np.sqrt(tableau.covariance.diagonal())

    def swaps(self, k: int, within: float = MARGIN, lookalikes: bool = True) -> Iterator[FaultSet]:
        """Those for fault k that cost less than `within`, cheapest first. With `lookalikes`, also
        those that have its very effect on the balances, whatever they cost."""
        tableau, evidence = self._tableau, self._evidence
        own, near = tableau.chosen[k], tableau.near(k)
        singles = near[self._candidates[near]]
        a, b, cross = self._all_pairs or self._pairs_near(own, near, lookalikes)
        first, second = np.append(singles, a), np.append(np.full(len(singles), evidence.zero), b)
        penalties = np.append(evidence.penalties[singles], np.full(len(a), evidence.pair_penalty))
        if evidence.joint is not None:
            penalties += evidence.joint[np.delete(tableau.parts[0], k)][:, first].sum(axis=0)
        # What each candidate adds to the chosen faults, and what it would add without fault k.
        left = tableau.diagonal[first] + tableau.diagonal[second]
        left[len(singles) :] -= 2 * cross
        share, variance = tableau.shares[k][first] - tableau.shares[k][second], self._sds[k] ** 2
        information = left + share**2 / variance
        floor = evidence.floor[first] + evidence.floor[second]
        information[information <= floor] = np.nan
        scores = tableau.scores[first] - tableau.scores[second]
        sizes = (scores + share * tableau.sizes[k] / variance) / information
        raw = evidence.diagonal[first] + evidence.diagonal[second]
        misfit = self._worth[k] - sizes**2 * information
        # Two columns that are all but parallel still fit differently if the fault is large enough.
        spanned = left <= 100 * SPANNED * np.fmin(raw, information * 1e3)
        spanned &= np.abs(misfit) <= _SAME_FIT + SPANNED * self._worth[k]
        misfit[spanned] = 0.0
        costs = misfit + penalties - self._penalties[k]
        listed = np.flatnonzero((costs < within) | (lookalikes & (misfit == 0) & (costs < np.inf)))
        moved = tableau.covariance[k] / variance
        for j in listed[np.argsort(costs[listed], kind="stable")].tolist():
            column = int(evidence.difference(first[j], second[j]))
            if column == own:
                continue
            shares = tableau.shares[:, first[j]] - tableau.shares[:, second[j]]
            if costs[j] >= within and not self._is_lookalike(k, column, shares):
                continue
            shifts = -moved * tableau.sizes[k] - (shares - moved * share[j]) * sizes[j]
            if self._stays_allowed(k, column, sizes[j], 1 / information[j], shifts):
                added, rest = {column: float(sizes[j])}, self._notable(shifts, k)
                yield FaultSet(float(costs[j]), (own,), added, rest, bool(spanned[j]))

    def mergers(
        self,
        within: float,
        penalties: Floats | None = None,
        pair_penalty: float | None = None,
        caution: float = 0.0,
    ) -> list[FaultSet]:
        """Cheapest first. The two faults are taken as independent, as they are when far apart.

        The chosen faults' `penalties`, and that of a pair, are by default the evidence's own.
        A pair must save `caution` more to replace two faults of which neither is an end.
        """
        fault, end, size, variance, misfit = self._ends_for_faults
        cost = misfit - (self._penalties if penalties is None else penalties)[fault]
        out, into = np.flatnonzero(size > 0)[:, None], np.flatnonzero(size < 0)[None]
        spread = variance[out] + variance[into]
        costs = cost[out] + cost[into] + (size[out] + size[into]) ** 2 / spread
        costs += self._evidence.pair_penalty if pair_penalty is None else pair_penalty
        amounts = (size[out] * variance[into] - size[into] * variance[out]) / spread
        by_chance = ~self._evidence.is_end[self._tableau.parts[0][fault]]
        possible = costs + caution * (by_chance[out] & by_chance[into]) < within
        possible &= (fault[out] != fault[into]) & (end[out] != end[into])
        chosen, found = self._tableau.chosen, []
        for i, j in np.argwhere(possible).tolist():
            a, b = out[i, 0], into[0, j]
            pair = int(self._evidence.difference(*sorted((end[a], end[b]))))
            added = {pair: float(amounts[i, j] if end[a] < end[b] else -amounts[i, j])}
            found.append(FaultSet(float(costs[i, j]), (chosen[fault[a]], chosen[fault[b]]), added))
        return sorted(found, key=lambda merger: merger.extra)

    @cached_property
    def _ends_for_faults(self) -> tuple[Ints, Ints, Floats, Floats, Floats]:
        """Each end that could stand for a chosen fault: that fault's position, the end, its size
        and variance, and the rise in χ²."""
        tableau, evidence = self._tableau, self._evidence
        singles = np.flatnonzero((tableau.parts[1] == evidence.zero) & bool(len(evidence.ends)))
        nearby = [near[evidence.is_end[near]] for near in map(tableau.near, singles.tolist())]
        fault = np.repeat(singles, np.array([len(near) for near in nearby], np.intp))
        end = np.concatenate([singles[:0], *nearby])
        shares, variance = tableau.shares[fault, end], tableau.covariance.diagonal()[fault]
        information = tableau.diagonal[end] + shares**2 / variance
        information[information <= evidence.floor[end]] = np.nan
        size = (tableau.scores[end] + shares * tableau.sizes[fault] / variance) / information
        misfit = self._worth[fault] - size**2 * information
        fits = misfit < 2 * MARGIN
        return fault[fits], end[fits], size[fits], 1 / information[fits], misfit[fits]

    @cached_property
    def _all_pairs(self) -> tuple[Ints, Ints, Floats] | None:
        """Unless there are too many: the two ends of every pair, and their entry in the Gram
        matrix given the chosen faults."""
        ends = self._evidence.ends
        if len(ends) > _ALL_PAIRS:
            return None
        a, b = every_pair(len(ends))
        return ends[a], ends[b], self._tableau.block(ends)[a, b] if len(a) else np.zeros(0)

    def _pairs_near(self, own: int, near: Ints, lookalikes: bool) -> tuple[Ints, Ints, Floats]:
        """The same, for only the pairs that share an end with a fault."""
        evidence = self._evidence
        anchors, others = (
            [part for part in evidence.parts(own) if evidence.is_end[part]],
            evidence.ends,
        )
        if not anchors:
            anchor = evidence.anchor(own) if lookalikes else None
            anchors, others = [] if anchor is None else [anchor], near[evidence.is_end[near]]
        cross = np.ravel([self._tableau.gram_column(anchor)[others] for anchor in anchors])
        a, b = np.repeat(np.array(anchors, np.intp), len(others)), np.tile(others, len(anchors))
        keep = a != b
        return np.minimum(a, b)[keep], np.maximum(a, b)[keep], cross[keep]

    def _is_lookalike(self, k: int, column: int, shares: Floats) -> bool:
        """Whether it stands for fault k alone. A movement to wherever nothing is measured is no
        news beside a leak, and there would be one for every such place."""
        evidence = self._evidence
        if evidence.is_pair(column) and not evidence.visible[list(evidence.parts(column))].all():
            return False
        parts = np.abs(shares) / self._sds
        return bool(parts.sum() - parts[k] < 1e-4 * parts[k])

    def _stays_allowed(
        self, k: int, column: int, size: float, variance: float, shifts: Floats
    ) -> bool:
        """Whether the bounds allow the new fault, and every other that they allowed before."""
        tableau, evidence = self._tableau, self._evidence
        sizes, variances = tableau.sizes + shifts, tableau.covariance.diagonal().copy()
        low, high = self._limits[0].copy(), self._limits[1].copy()
        before = size_allowed(tableau.sizes, variances, low, high)
        sizes[k], variances[k], before[k] = size, variance, True
        low[k], high[k] = evidence.limits(*evidence.parts(column))
        return bool(size_allowed(sizes, variances, low, high)[before].all())

    def _notable(self, shifts: Floats, k: int) -> dict[int, float]:
        moved = np.flatnonzero(np.abs(shifts) > 1e-3 * self._sds).tolist()
        return {self._tableau.chosen[j]: float(shifts[j]) for j in moved if j != k}
