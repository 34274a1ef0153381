"""What else could take the place of a chosen fault, or of two."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dr_pyomo.analysis.beam import fits_limits
from dr_pyomo.analysis.signatures import RIVAL, SPANNED, Candidate
from dr_pyomo.analysis.tableau import Tableau
from dr_pyomo.arrays import Floats, Ints

_ALL_PAIRS = 40  # nodes, up to which every movement is tried and not only those nearby


class Swap(NamedTuple):
    candidate: Candidate
    size: float
    variance: float
    misfit: float  # the rise in χ²
    cost: float  # the rise in χ² plus penalties
    others: Floats  # the sizes of the chosen faults after the swap
    equivalent: bool


class Merger(NamedTuple):
    """Two chosen faults, by position, that one movement between two nodes could replace."""

    faults: tuple[int, int]
    candidate: Candidate
    size: float
    cost: float


class Swaps:
    """The swaps open to a tableau as it stands."""

    def __init__(self, tableau: Tableau) -> None:
        self.tableau, self.evidence = tableau, tableau.evidence
        self.signatures = signatures = tableau.evidence.signatures
        self._atoms = np.flatnonzero(np.isfinite(signatures.penalties) & signatures.visible)
        self._worth, self._costs = tableau.worth, penalties_of(tableau)
        self._limits = self.evidence.limits(*tableau.ends)
        self._everything = None
        if not signatures.paired or len(signatures.nodes) <= _ALL_PAIRS:
            first, second = signatures.pairs
            cross = np.zeros(0)
            if len(first):
                between = tableau.columns(signatures.nodes, signatures.nodes)
                cross = between[first - signatures.meters, second - signatures.meters]
            self._everything = self._with_atoms(first, second, cross)

    def of(self, k: int, within: float = RIVAL, lookalikes: bool = True) -> Iterator[Swap]:
        """Swaps for fault k that cost less than `within`, cheapest first; with `lookalikes`, also
        those that have its very effect on the balances, whatever they cost."""
        tableau, signatures = self.tableau, self.signatures
        own = tableau.chosen[k]
        first, second, left, scores, raw, penalties = self._everything or self._nearby(
            own, lookalikes
        )
        share = tableau.shares[k][first] - tableau.shares[k][second]
        variance = tableau.covariance[k, k]
        information = left + share**2 / variance
        information[information <= SPANNED * raw] = np.nan
        sizes = (scores + share * tableau.sizes[k] / variance) / information
        spanned = left <= 100 * SPANNED * np.fmin(raw, information * 1e3)
        misfit = np.where(spanned, 0 * sizes, self._worth[k] - sizes**2 * information)
        costs = misfit + penalties - self._costs[k]
        listed = np.flatnonzero((costs < within) | (lookalikes & (misfit == 0)))
        moved = tableau.covariance[k] / variance
        for j in listed[np.argsort(costs[listed], kind="stable")].tolist():
            candidate = int(first[j]), int(second[j])
            if candidate in (own, own[::-1]):
                continue
            shares = tableau.shares[:, first[j]] - tableau.shares[:, second[j]]
            if costs[j] >= within and not self._is_lookalike(k, candidate, shares):
                continue
            others = (
                tableau.sizes - moved * tableau.sizes[k] - (shares - moved * share[j]) * sizes[j]
            )
            if self._can_hold(k, candidate, sizes[j], 1 / information[j], others):
                yield Swap(
                    candidate,
                    sizes[j],
                    1 / information[j],
                    misfit[j],
                    costs[j],
                    others,
                    bool(spanned[j]),
                )

    def mergers(self, within: float) -> list[Merger]:
        """Cheapest first. The two faults are taken as independent, as they are when far apart."""
        tableau, nodes = self.tableau, self.signatures.nodes
        singles = np.flatnonzero(tableau.ends[1] == self.signatures.empty)
        if not self.signatures.paired or len(singles) < 2:
            return []
        shares = tableau.shares[np.ix_(singles, nodes)]
        variances = tableau.covariance.diagonal()[singles, None]
        information = tableau.diagonal[nodes] + shares**2 / variances
        information[information <= SPANNED * self.evidence.diagonal[nodes]] = np.nan
        sizes = (
            tableau.scores[nodes] + shares * tableau.sizes[singles, None] / variances
        ) / information
        misfits = self._worth[singles, None] - sizes**2 * information
        row, node = np.nonzero(misfits < 2 * RIVAL)
        fault, size = singles[row], sizes[row, node]
        cost, variance = misfits[row, node] - self._costs[fault], 1 / information[row, node]
        out, into = np.flatnonzero(size > 0)[:, None], np.flatnonzero(size < 0)[None]
        spread = variance[out] + variance[into]
        costs = cost[out] + cost[into] + (size[out] + size[into]) ** 2 / spread
        costs += self.signatures.pair_penalty
        amounts = (size[out] * variance[into] - size[into] * variance[out]) / spread
        found = np.argwhere(
            (costs < within) & (fault[out] != fault[into]) & (node[out] != node[into])
        )
        mergers = []
        for i, j in found.tolist():
            a, b = out[i, 0], into[0, j]
            ends = int(nodes[node[a]]), int(nodes[node[b]])
            mergers.append(Merger((int(fault[a]), int(fault[b])), ends, amounts[i, j], costs[i, j]))
        return sorted(mergers, key=lambda merger: merger.cost)

    def _nearby(
        self, own: Candidate, lookalikes: bool
    ) -> tuple[Ints, Ints, Floats, Floats, Floats, Floats]:
        """Every atom, and the movements that share an end with a fault."""
        signatures = self.signatures
        anchors = signatures.anchors(own) if lookalikes or own[0] >= signatures.meters else []
        if not anchors:
            return self._with_atoms(*np.zeros((2, 0), np.intp), np.zeros(0))
        cross = self.tableau.columns(
            np.array(anchors), slice(signatures.nodes[0], signatures.nodes[-1] + 1)
        )
        first = np.repeat(anchors, len(signatures.nodes))
        second = np.tile(signatures.nodes, len(anchors))
        keep = first != second
        return self._with_atoms(first[keep], second[keep], cross.T.ravel()[keep])

    def _with_atoms(
        self, first: Ints, second: Ints, cross: Floats
    ) -> tuple[Ints, Ints, Floats, Floats, Floats, Floats]:
        tableau, signatures, atoms = self.tableau, self.signatures, self._atoms
        penalties = np.append(
            signatures.penalties[atoms], np.full(len(first), signatures.pair_penalty)
        )
        first, second = (
            np.append(atoms, first),
            np.append(np.full(len(atoms), signatures.empty), second),
        )
        left = tableau.diagonal[first] + tableau.diagonal[second]
        left[len(atoms) :] -= 2 * cross
        raw = self.evidence.diagonal[first] + self.evidence.diagonal[second]
        return first, second, left, tableau.scores[first] - tableau.scores[second], raw, penalties

    def _is_lookalike(self, k: int, candidate: Candidate, shares: Floats) -> bool:
        """Whether it stands for fault k alone. A movement to wherever nothing is measured is no
        news beside a leak, and there would be one for every such place."""
        signatures = self.signatures
        if candidate[1] != signatures.empty and not signatures.visible[list(candidate)].all():
            return False
        parts = np.abs(shares) / np.sqrt(self.tableau.covariance.diagonal())
        return bool(parts.sum() - parts[k] < 1e-4 * parts[k])

    def _can_hold(
        self, k: int, candidate: Candidate, size: float, variance: float, others: Floats
    ) -> bool:
        sizes, variances = others.copy(), self.tableau.covariance.diagonal().copy()
        low, high = self._limits[0].copy(), self._limits[1].copy()
        held = fits_limits(self.tableau.sizes, variances, low, high)
        sizes[k], variances[k], held[k] = size, variance, True
        low[k], high[k] = self.evidence.limits(*map(np.asarray, candidate))
        return bool(fits_limits(sizes, variances, low, high)[held].all())


def penalties_of(tableau: Tableau, open_end: float = np.inf) -> Floats:
    """Of each chosen fault. A node's imbalance that cannot be a leak costs `open_end`."""
    signatures, (first, second) = tableau.evidence.signatures, tableau.ends
    penalties = np.where(
        second == signatures.empty, signatures.penalties[first], signatures.pair_penalty
    )
    at_node = (second == signatures.empty) & (first >= signatures.meters)
    unpaired = at_node & ((tableau.sizes < 0) | np.isinf(penalties))
    if np.isinf(open_end):
        open_end = signatures.pair_penalty + RIVAL if signatures.paired else 1e3
    return np.where(unpaired, open_end, penalties)
