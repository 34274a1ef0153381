"""The best sets among a few hundred candidates, by beam search.

Greedy selection fails when two faults together mimic a third. The beam instead keeps the best sets
of each size, and extends them all at once by every candidate.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Bools, Floats, Ints
from dr_pyomo.diagnosis.evidence import size_allowed
from dr_pyomo.diagnosis.shortlist import Shortlist

_WORK = 6000  # sets × candidates, for each size of set
_NARROWEST, _WIDEST = 16, 500  # sets
_PATIENCE = 2  # sizes of set without an improvement
_LAST = 1e15  # added to a set's cost, it puts the set after all the others


class Subset(NamedTuple):
    """Some columns with their fitted sizes. The cost is χ² plus their penalties."""

    cost: float
    sizes: dict[int, float]


def usual_width(listed: Shortlist, effort: float) -> int:
    """How many sets of each size to keep: the fewer the candidates, the more."""
    return int(effort * min(max(_WORK // max(len(listed.columns), 1), _NARROWEST), _WIDEST))


class Beam:
    """Several searches of a shortlist at once, one from each row of `starts`.

    A row holds the positions of the candidates that a search begins with; by default there is one
    search, which begins with none. Each keeps `width` sets of each size. A set is worth reporting
    if it costs at most `margin` more than the best one found, or than `bound` if that is less.

    `exhaustive` says that no set has been passed over for want of room.
    """

    def __init__(
        self,
        listed: Shortlist,
        width: int,
        margin: float = 0.0,
        starts: Ints | None = None,
        bound: float = np.inf,
    ) -> None:
        self._listed, self._width, self._margin = listed, width, margin
        self._found = {frozenset[int](): Subset(listed.chi2, {})}
        self._least, self._bounded = min(listed.chi2, bound), bound < np.inf
        self.exhaustive = True
        # The least that one more fault can add to the penalties.
        discount = 0.0 if listed.joint is None else np.minimum(listed.joint, 0).min(initial=0)
        self._cheapest = max(listed.penalties.min(initial=np.inf) + 2 * discount, 0.0)
        gram, first, second = listed.gram, listed.first, listed.second
        # Each array has a row for each set in the beam.
        self._search = np.zeros(1, np.intp)  # the search that it belongs to
        self._members = np.zeros((1, 0), np.intp)
        self._basis = np.zeros((1, 0, len(gram)))  # its columns, made orthonormal
        self._chi2, self._paid = np.array([listed.chi2]), np.zeros(1)
        # What it leaves of the scores, and of the candidates' diagonal in the Gram matrix.
        self._scores = listed.scores[None]
        self._diagonal = (gram[first, first] + gram[second, second] - 2 * gram[first, second])[None]
        # Sets with the same effect on the balances explain the same part of any imbalance. So what
        # a set explains of a random one is its fingerprint. `_probe` holds that one's scores.
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
        self._probe, self._fingerprint = (gram @ (_noise(len(gram)) / lengths))[None], np.zeros(1)
        if starts is not None:
            self._take(np.zeros(len(starts), np.intp))
            self._search = np.arange(len(starts))
            for new in starts.T:
                self._add(new)

    def run(self, steps: float = np.inf) -> list[Subset]:
        """Add at most so many faults. Returns the sets that are worth reporting and whose sizes the
        bounds allow, the cheapest first."""
        waited, most = 0, min(self._members.shape[1] + steps, self._listed.most)
        while self._members.shape[1] < most:
            # A beam that has had room for every set goes on until penalties alone rule out more.
            patient = waited < _PATIENCE or steps < np.inf or self.exhaustive
            before = self._least
            if not (patient and self._extend()):
                break
            self._collect()
            # The beam may still be gaining, though not yet by a set that the bounds allow.
            waited = 0 if (self._chi2 + self._paid).min() < before - 1e-6 else waited + 1
        return ranked(list(self._found.values()), self._margin)

    def _extend(self) -> bool:
        """Replace the beam by the best sets that have one more fault. False if there are none."""
        listed, first, second = self._listed, self._listed.first, self._listed.second
        # χ² is never negative, so penalties alone can rule a set out. Until some fault has come
        # near to being believed, as on a healthy plant, only a better set is worth the work.
        limit = self._least + (self._margin if len(self._found) > 1 or self._bounded else 0.0)
        if self._members.shape[1] and self._paid.min() + self._cheapest >= limit:
            return False
        paid = self._paid[:, None] + listed.penalties
        if listed.joint is not None:
            paid = paid + listed.joint[self._members].sum(axis=1)
        variances = 1 / np.where(self._diagonal > listed.floor, self._diagonal, np.nan)
        scores = self._scores[:, first] - self._scores[:, second]
        sizes = scores * variances
        costs = self._chi2[:, None] + paid - sizes * scores
        reportable = costs < self._least + self._margin
        if reportable.any():
            limit = self._least + self._margin
        useful = reportable | ((paid < limit - self._cheapest) & ~np.isnan(costs))
        if not useful.any():
            return False
        allowed = size_allowed(sizes, variances, listed.low, listed.high)
        parent, new = self._most_promising(costs, useful, allowed)
        probed = self._probe[parent, first[new]] - self._probe[parent, second[new]]
        fingerprints = self._fingerprint[parent] + probed**2 * variances[parent, new]
        keep = self._distinct(parent, new, costs[parent, new], fingerprints)
        self._take(parent[keep])
        self._add(new[keep])
        return True

    def _most_promising(self, costs: Floats, useful: Bools, allowed: Bools) -> tuple[Ints, Ints]:
        """The row and candidate of enough extensions to fill the beam, by search and then cost.

        One whose size the bounds rule out comes last: it would crowd out the sets that can be true.
        """
        keys = np.where(useful, np.where(allowed, costs, _LAST + costs), np.inf)
        rows, count = keys.shape
        if self._search[-1]:  # each row offers a few, and the searches do not compete
            room = min(2 * self._width, count - 1)
            top = np.argpartition(keys, room)[:, : room + 1] + count * np.arange(rows)[:, None]
        else:  # a set is reached once for each of its members, so allow for the repeats
            room = min(self._width * (4 + 2 * self._members.shape[1]), keys.size - 1)
            top = np.argpartition(keys, room, axis=None)[: room + 1]
        top = top[useful.ravel()[top]]
        self.exhaustive &= len(top) == np.count_nonzero(useful)
        parent, new = np.divmod(top, count)
        order = np.lexsort([top, costs[parent, new], ~allowed[parent, new], self._search[parent]])
        return parent[order], new[order]

    def _distinct(self, parent: Ints, new: Ints, costs: Floats, fingerprints: Floats) -> Ints:
        """Which of some ordered extensions to keep.

        Of sets that have the same effect on the balances, the first is enough to extend. The rest
        are kept too if they are worth reporting and there is room.
        """
        search = self._search[parent]
        keys = np.log(fingerprints + 1e-300).round(8) + 1e4 * search
        keep = np.sort(np.unique(keys, return_index=True)[1])
        place = np.arange(len(keep)) - np.searchsorted(search[keep], search[keep])
        self.exhaustive &= len(keep) <= self._width
        keep, room = keep[place < self._width], self._width - len(keep)
        if room <= 0 or not self._margin or search[-1]:
            return keep
        good = np.flatnonzero(costs < min(self._least, costs[0]) + self._margin)
        members = np.column_stack([self._members[parent[good]], new[good]]).tolist()
        firsts: dict[frozenset[int], int] = {}
        for position, chosen in zip(good.tolist(), members, strict=True):
            firsts.setdefault(frozenset(chosen), position)
        others = sorted(set(firsts.values()).difference(keep.tolist()))
        return np.sort(np.append(keep, others[:room])) if others else keep

    def _take(self, rows: Ints) -> None:
        self._search, self._members = self._search[rows], self._members[rows]
        self._basis, self._diagonal = self._basis[rows], self._diagonal[rows]
        self._chi2, self._paid = self._chi2[rows], self._paid[rows]
        self._scores = self._scores[rows]
        self._probe, self._fingerprint = self._probe[rows], self._fingerprint[rows]

    def _add(self, new: Ints) -> None:
        """Give each set in the beam one more candidate, by a step of Gram-Schmidt."""
        listed, basis, rows = self._listed, self._basis, np.arange(len(new))
        a, b = listed.first[new], listed.second[new]
        length = np.sqrt(np.maximum(self._diagonal[rows, new], listed.floor[new]))
        overlap = basis[rows, :, a] - basis[rows, :, b]
        axis = listed.gram[a] - listed.gram[b] - (overlap[:, None] @ basis)[:, 0]
        axis /= length[:, None]
        self._paid += listed.penalties[new]
        if listed.joint is not None:
            self._paid += listed.joint[self._members, new[:, None]].sum(axis=1)
        self._members = np.column_stack([self._members, new])
        self._basis = np.concatenate([basis, axis[:, None]], axis=1)
        along = (self._scores[rows, a] - self._scores[rows, b]) / length
        probed = (self._probe[rows, a] - self._probe[rows, b]) / length
        self._chi2 -= along**2
        self._fingerprint += probed**2
        self._scores -= axis * along[:, None]
        self._probe -= axis * probed[:, None]
        self._diagonal -= (axis[:, listed.first] - axis[:, listed.second]) ** 2

    def _collect(self) -> None:
        """Note the sets in the beam that are worth reporting, and whose sizes the bounds allow."""
        listed, costs = self._listed, self._chi2 + self._paid
        waiting = np.argsort(costs, kind="stable")
        while len(waiting := waiting[costs[waiting] < self._least + self._margin - 1e-6]):
            count = np.count_nonzero(costs[waiting] <= costs[waiting[0]] + self._margin)
            rows, waiting = waiting[:count], waiting[count:]
            members, basis = self._members[rows], self._basis[rows].swapaxes(1, 2)
            first, second = listed.first[members], listed.second[members]
            each = np.arange(count)[:, None]
            inverse = np.linalg.inv(np.tril(basis[each, first] - basis[each, second]))
            covariance = inverse.swapaxes(1, 2) @ inverse
            sizes = (covariance @ (listed.scores[first] - listed.scores[second])[..., None])[..., 0]
            variances = covariance.diagonal(axis1=1, axis2=2)
            allowed = size_allowed(sizes, variances, listed.low[members], listed.high[members])
            columns = listed.columns[members]
            for k in np.flatnonzero(allowed.all(axis=1)).tolist():
                fitted = dict(zip(columns[k].tolist(), sizes[k].tolist(), strict=True))
                self._found.setdefault(frozenset(fitted), Subset(float(costs[rows[k]]), fitted))
                self._least = min(self._least, float(costs[rows[k]]))


def ranked(subsets: list[Subset], margin: float) -> list[Subset]:
    """Those within `margin` of the best, the cheapest first. Sets that tie keep their order."""
    least = min(each.cost for each in subsets) + 1e-6
    near = [each for each in subsets if each.cost <= least + margin]
    return sorted(near, key=lambda each: max(each.cost, least))


@lru_cache(maxsize=64)
def _noise(count: int) -> Floats:
    return np.random.default_rng(0).normal(size=count)
