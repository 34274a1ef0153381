"""The best sets among a few hundred columns, by beam search.

Greedy selection fails when two faults together mimic a third. The beam instead keeps the best sets
of each size, and extends them all at once by every candidate.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Bools, Floats, Ints
from dr_pyomo.diagnosis.evidence import size_allowed
from dr_pyomo.diagnosis.tableau import Tableau

_WORK = 6000  # sets × candidates, for each size of set
_NARROWEST, _WIDEST = 16, 500  # sets
_PATIENCE = 2  # sizes of set without an improvement


class Subset(NamedTuple):
    """Some columns with their fitted sizes. The cost is χ² plus their penalties."""

    cost: float
    sizes: dict[int, float]


class Shortlist(NamedTuple):
    """The candidates of one beam search, given whichever faults stay as they are.

    `gram` and `scores` are of some stored columns. Each candidate is the one at `first` less the
    one at `second`, and the remaining arrays have an entry per candidate.
    """

    chi2: float
    gram: Floats
    scores: Floats
    columns: Ints
    first: Ints
    second: Ints
    floor: Floats
    penalties: Floats
    low: Floats
    high: Floats
    joint: Floats | None
    most: float


def shortlist(
    tableau: Tableau,
    released: list[int],
    stored: Ints,
    open_end: float = np.inf,
    pairs: bool = True,
) -> Shortlist:
    """Some stored columns and the pairs among them, to take the place of the `released` faults.

    `stored` is in rising order. If `open_end` is finite, an end may also stand alone at that cost.
    """
    evidence = tableau.evidence
    stored, zero = np.append(stored, evidence.zero), len(stored)
    singles = np.flatnonzero(np.isfinite(evidence.penalties[stored]))
    ends = np.flatnonzero(evidence.is_end[stored])
    alone = ends if np.isfinite(open_end) else ends[:0]
    a, b = every_pair(len(ends) if pairs else 0)
    first = np.concatenate([singles, alone, ends[a]])
    second = np.concatenate([np.full(len(singles) + len(alone), zero), ends[b]])
    others = np.repeat([open_end, evidence.pair_penalty], [len(alone), len(a)])
    penalties = np.append(evidence.penalties[stored[singles]], others)
    plus, minus = stored[first], stored[second]
    low, high = evidence.limits(plus, minus)
    low[len(singles) :] = -np.inf
    kept = np.delete(tableau.parts[0], released) if tableau.chosen else stored[:0]
    joint = evidence.joint
    if joint is not None:
        penalties, joint = penalties + joint[kept][:, plus].sum(axis=0), joint[plus][:, plus]
    gram, scores, chi2 = tableau.without(released, stored)
    columns, floor = evidence.difference(plus, minus), evidence.floor[plus] + evidence.floor[minus]
    most = np.inf if evidence.most is None else evidence.most - len(kept)
    return Shortlist(
        chi2, gram, scores, columns, first, second, floor, penalties, low, high, joint, most
    )


@lru_cache(maxsize=64)
def every_pair(count: int) -> tuple[Ints, Ints]:
    """The lower and the higher position of each pair among so many things."""
    lower, higher = np.triu_indices(count, 1)
    return lower, higher


class Beam:
    """One search of a shortlist.

    `found` holds the sets that cost at most `margin` more than the best and whose sizes the bounds
    allow, the cheapest first. `exhaustive` says that no set was passed over for want of room.
    `effort` multiplies the number of sets that are kept of each size.
    """

    def __init__(self, listed: Shortlist, margin: float = 0.0, effort: float = 1.0) -> None:
        self._listed, self._margin = listed, margin
        count, gram, first, second = len(listed.columns), listed.gram, listed.first, listed.second
        self._width = int(effort * np.clip(_WORK // max(count, 1), _NARROWEST, _WIDEST))
        self.found, self.exhaustive = [Subset(listed.chi2, {})], True
        self._least = listed.chi2
        # A row for each set in the beam: its members, their columns made orthonormal, its cost, the
        # penalties in that, and the scores and the diagonal of the Gram matrix that it leaves.
        self._members, self._basis = np.zeros((1, 0), np.intp), np.zeros((1, 0, len(gram)))
        self._costs, self._paid = np.array([listed.chi2]), np.zeros(1)
        self._scores = listed.scores[None]
        self._diagonal = (gram[first, first] + gram[second, second] - 2 * gram[first, second])[None]
        waited = 0
        while count and waited < _PATIENCE and self._members.shape[1] < listed.most:
            before = self._least
            if not self._extend():
                break
            self._collect()
            # The beam may still be gaining, though not yet by a set that the bounds allow.
            waited = 0 if self._costs[0] < before - 1e-6 else waited + 1
        near = [each for each in self.found if each.cost <= self._least + margin + 1e-6]
        self.found = sorted(near, key=lambda each: each.cost > self._least + 1e-6 and each.cost)

    def _extend(self) -> bool:
        """Replace the beam by the best sets that have one more fault. False if there are none."""
        listed = self._listed
        gram, first, second = listed.gram, listed.first, listed.second
        paid = self._paid[:, None] + listed.penalties
        if listed.joint is not None:
            paid = paid + listed.joint[self._members].sum(axis=1)
        # χ² is never negative, so penalties alone can rule a set out.
        affordable = paid < self._least + self._margin
        if not affordable.any():
            return False
        own = np.where(affordable & (self._diagonal > listed.floor), self._diagonal, np.nan)
        sizes = (self._scores[:, first] - self._scores[:, second]) / own
        costs = (self._costs - self._paid)[:, None] + paid - sizes**2 * own
        flat, room = costs.ravel(), 4 * self._width
        top = np.argpartition(flat, room)[:room] if len(flat) > room + 1 else np.arange(len(flat))
        parent, new = np.divmod(top[~np.isnan(flat[top])], len(first))
        if not len(new):
            return False
        size, variance = sizes[parent, new], 1 / own[parent, new]
        allowed = size_allowed(size, variance, listed.low[new], listed.high[new])
        members = np.column_stack([self._members[parent], new])
        keep = self._survivors(costs[parent, new], allowed, members)
        self.exhaustive &= len(new) < room and len(keep) < self._width
        parent, new, size, root = parent[keep], new[keep], size[keep], variance[keep] ** -0.5

        rows, a, b = np.arange(len(new)), first[new], second[new]
        basis = self._basis[parent]
        overlap = basis[rows, :, a] - basis[rows, :, b]
        axis = (gram[a] - gram[b] - (overlap[:, None] @ basis)[:, 0]) / root[:, None]
        self._members, self._basis = members[keep], np.concatenate([basis, axis[:, None]], axis=1)
        self._costs, self._paid = costs[parent, new], paid[parent, new]
        self._scores = self._scores[parent] - axis * (size * root)[:, None]
        self._diagonal = self._diagonal[parent] - (axis[:, first] - axis[:, second]) ** 2
        return True

    def _survivors(self, costs: Floats, allowed: Bools, members: Ints) -> Ints:
        """The positions of the sets to keep, the cheapest first.

        Sets of equal cost are one set in another order, or have the same effect on the balances.
        One of them is enough to extend, and it is one that the bounds allow if possible. The rest
        are kept too if they are good enough to report and there is room.
        """
        key = costs + 1e-3 * ~allowed
        order = np.argsort(key, kind="stable")
        keep = np.append(True, np.diff(key[order]) > 1e-7 + 1e-12 * self._listed.chi2)
        room = self._width - np.count_nonzero(keep)
        if room > 0 and self._margin:
            good = np.flatnonzero(costs[order] < min(self._least, costs[order[0]]) + self._margin)
            firsts: dict[frozenset[int], int] = {}
            for position, chosen in zip(good.tolist(), members[order[good]].tolist(), strict=True):
                firsts.setdefault(frozenset(chosen), position)
            keep[[position for position in firsts.values() if not keep[position]][:room]] = True
        return order[keep][: self._width]

    def _collect(self) -> None:
        """Note the sets in the beam that are good enough, and whose sizes the bounds allow."""
        listed, done = self._listed, 0
        while len(rows := np.flatnonzero(self._costs < self._least + self._margin - 1e-6)[done:]):
            cheapest = self._costs[rows[0]]
            rows = rows[: np.count_nonzero(self._costs[rows] <= cheapest + self._margin) or 1]
            members, done = self._members[rows], done + len(rows)
            first, second = listed.first[members], listed.second[members]
            basis = self._basis[rows]
            triangles = np.take_along_axis(basis, first[:, None], 2)
            triangles -= np.take_along_axis(basis, second[:, None], 2)
            inverse = np.linalg.inv(np.triu(triangles))
            covariance = inverse @ inverse.swapaxes(1, 2)
            sizes = (covariance @ (listed.scores[first] - listed.scores[second])[..., None])[..., 0]
            variances = covariance.diagonal(axis1=1, axis2=2)
            allowed = size_allowed(sizes, variances, listed.low[members], listed.high[members])
            for k in np.flatnonzero(allowed.all(axis=1)).tolist():
                fitted = zip(listed.columns[members[k]].tolist(), sizes[k].tolist(), strict=True)
                self.found.append(Subset(float(self._costs[rows[k]]), dict(fitted)))
                self._least = min(self._least, self.found[-1].cost)
