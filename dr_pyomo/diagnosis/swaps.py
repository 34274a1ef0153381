"""What else could take the place of a chosen fault, or of two."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.diagnosis.beam import fits_limits
from dr_pyomo.diagnosis.signatures import RIVAL, SPANNED, Candidate
from dr_pyomo.diagnosis.tableau import Tableau

_ALL_PAIRS = 40  # nodes, up to which every movement is tried and not only those nearby


class Swap(NamedTuple):
    candidate: Candidate
    size: float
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
        self._allowed = np.isfinite(self.evidence.penalties) & signatures.visible
        self._worth, self._costs = tableau.worth, penalties_of(tableau)
        self._limits = self.evidence.limits(*tableau.ends)
        self._all_pairs = None
        if not signatures.paired or len(signatures.nodes) <= _ALL_PAIRS:
            first, second = signatures.pairs
            cross = np.zeros(0)
            if len(first):
                between = tableau.block(signatures.nodes)
                cross = between[first - signatures.meters, second - signatures.meters]
            self._all_pairs = first, second, cross

    def of(self, k: int, within: float = RIVAL, lookalikes: bool = True) -> Iterator[Swap]:
        """Swaps for fault k that cost less than `within`, cheapest first; with `lookalikes`, also
        those that have its very effect on the balances, whatever they cost."""
        tableau = self.tableau
        own, near = tableau.chosen[k], tableau.near(k)
        pairs = self._all_pairs or self._pairs_near(own, near, lookalikes)
        first, second, left, scores, raw, penalties = self._with_atoms(near, *pairs)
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
                yield Swap(candidate, sizes[j], costs[j], others, bool(spanned[j]))

    def mergers(self, within: float) -> list[Merger]:
        """Cheapest first. The two faults are taken as independent, as they are when far apart."""
        fault, node, size, variance, cost = self._open_ends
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
            ends = int(node[a]), int(node[b])
            mergers.append(Merger((int(fault[a]), int(fault[b])), ends, amounts[i, j], costs[i, j]))
        return sorted(mergers, key=lambda merger: merger.cost)

    def arrivals(self) -> Iterator[tuple[int, int, float, float]]:
        """(fault, node, size, cost) where material arriving at a node could stand for a fault.

        It would have come from one of the nodes too busy to show its loss. Each such movement is
        unlikely by itself, but on a site there are enough of them to count together.
        """
        fault, node, size, _, cost = self._open_ends
        unseen = np.sort(self.evidence.diagonal[self.signatures.nodes])
        with np.errstate(divide="ignore"):  # no node would show a loss of 0
            sources = np.searchsorted(unseen, 2 / size**2).clip(1)
        cost = cost + self.signatures.pair_penalty - 2 * np.log(sources)
        likely = np.flatnonzero((size < 0) & (cost < RIVAL) & (sources > 1))
        likely = likely[np.argsort(cost[likely], kind="stable")]
        for j in likely[np.unique(fault[likely], return_index=True)[1]].tolist():
            yield int(fault[j]), int(node[j]), size[j], cost[j]

    @cached_property
    def _open_ends(self) -> tuple[Ints, Ints, Floats, Floats, Floats]:
        """Each fault that one node's imbalance could stand for: its position, the node, the loss
        there and its variance, and the rise in χ² less the fault's penalty."""
        tableau = self.tableau
        singles = np.flatnonzero(
            (tableau.ends[1] == self.signatures.empty) & self.signatures.paired
        )
        nearby = [
            near[self.signatures.at_node(near)] for near in map(tableau.near, singles.tolist())
        ]
        fault, node = (
            np.repeat(singles, np.array([len(near) for near in nearby], np.intp)),
            np.concatenate([singles[:0], *nearby]),
        )
        shares, variance = tableau.shares[fault, node], tableau.covariance.diagonal()[fault]
        information = tableau.diagonal[node] + shares**2 / variance
        information[information <= SPANNED * self.evidence.diagonal[node]] = np.nan
        size = (tableau.scores[node] + shares * tableau.sizes[fault] / variance) / information
        misfit = self._worth[fault] - size**2 * information
        fits = misfit < 2 * RIVAL
        cost = misfit - self._costs[fault]
        return fault[fits], node[fits], size[fits], 1 / information[fits], cost[fits]

    def _pairs_near(
        self, own: Candidate, near: Ints, lookalikes: bool
    ) -> tuple[Ints, Ints, Floats]:
        """The movements that share an end with a fault, and each one's cross term."""
        signatures, biased = self.signatures, own[0] < self.signatures.meters
        anchors = signatures.anchors(own) if lookalikes or not biased else []
        nodes = near[signatures.at_node(near)] if biased else signatures.nodes
        cross = [self.tableau.column((anchor, signatures.empty))[nodes] for anchor in anchors]
        first, second = (
            np.repeat(np.array(anchors, np.intp), len(nodes)),
            np.tile(nodes, len(anchors)),
        )
        keep = first != second
        return first[keep], second[keep], np.ravel(cross)[keep]

    def _with_atoms(
        self, atoms: Ints, first: Ints, second: Ints, cross: Floats
    ) -> tuple[Ints, Ints, Floats, Floats, Floats, Floats]:
        tableau, signatures, atoms = self.tableau, self.signatures, atoms[self._allowed[atoms]]
        penalties = np.append(
            tableau.evidence.penalties[atoms], np.full(len(first), signatures.pair_penalty)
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
        second == signatures.empty, tableau.evidence.penalties[first], signatures.pair_penalty
    )
    at_node = (second == signatures.empty) & (first >= signatures.meters)
    unpaired = at_node & ((tableau.sizes < 0) | np.isinf(penalties))
    if np.isinf(open_end):
        open_end = signatures.pair_penalty + RIVAL if signatures.paired else 1e3
    return np.where(unpaired, open_end, penalties)
