"""Every set of a group's candidates that has a weight worth counting.

The beam search finds the sets that differ most from each other. From each good set, every
addition, removal and swap is then tried, until no new good set turns up.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.diagnosis.beam import Beam
from dr_pyomo.posterior.candidates import Candidates, Fits

_REACH = 16.0  # in χ²: a set that costs this much more has 1/3000 of the weight
_FAINT = 4.0  # in χ²: a member that is worth less than this is part of the noise
_SPARE = 2  # members that a set may have beyond the group's suspects
_BEAM = 24
_ROUNDS = 5
_MOST_EXTENDED, _MOST_NEW = 120, 600  # sets, in each round


def enumerate_sets(
    candidates: Candidates, suspects: Sequence[int], wanted: Iterable[Sequence[int]]
) -> Fits:
    """The `wanted` sets, given by position, are among them whatever their weight."""
    wanted = [list(each) for each in wanted]
    width = max(len(suspects) + _SPARE, *map(len, wanted))
    variance = float(candidates.noise.weights @ candidates.variances)
    penalties = candidates.rough_penalties(variance)
    starts = [[candidates.position[column] for column in suspects], []]
    if len(suspects) > 1 or candidates.evidence.is_pair(suspects[0]):
        beam = Beam(candidates.shortlist(penalties), _BEAM, _REACH * variance)
        starts += [list(each.sizes) for each in beam.run(steps=width - 1)]
    walk = _Walk(candidates, penalties, variance)
    fresh = candidates.fit(walk.unseen(candidates.padded([*wanted, *starts], width)))
    found = [fresh]
    for _ in range(_ROUNDS):
        if not len((fresh := walk.step(fresh)).members):
            break
        found.append(fresh)
    fits = Fits(*map(np.concatenate, zip(*found, strict=True)))
    keys = walk.keys(candidates.padded(wanted, width))
    return fits.take(walk.counted(fits) | np.isin(walk.keys(fits.members), keys))


class _Walk:
    """It judges sets by χ² plus rough penalties, and remembers those that it has met."""

    def __init__(self, candidates: Candidates, penalties: Floats, variance: float) -> None:
        self._candidates, self._variance = candidates, variance
        self._penalties = np.append(penalties[:-1], 0.0)
        self._codes = _codes(candidates.blank)
        self._seen, self._extended = set[int](), set[int]()
        self._least = np.inf

    def keys(self, members: Ints) -> Ints:
        return self._codes[members].sum(axis=1)

    def unseen(self, members: Ints, seen: set[int] | None = None) -> Ints:
        seen = self._seen if seen is None else seen
        fresh = {key: row for row, key in enumerate(self.keys(members).tolist()) if key not in seen}
        seen.update(fresh)
        return members[np.array(list(fresh.values()), np.intp)]

    def counted(self, fits: Fits) -> np.ndarray:
        """Whether every member of each set stands out from the noise."""
        least = _FAINT * self._candidates.variances.min()
        return ((fits.worth >= least) | (fits.members == self._candidates.blank)).all(axis=1)

    def step(self, fits: Fits) -> Fits:
        """The new sets that are one change away from the good ones among some."""
        candidates, blank = self._candidates, self._candidates.blank
        costs = self._costs(fits)
        possible = np.isfinite(candidates.weigh(fits).logs).any(axis=0)
        self._least = min(self._least, costs[possible].min(initial=np.inf))
        limit = self._least + _REACH * self._variance
        good = np.flatnonzero(costs < limit)
        sets = fits.members[good[np.argsort(costs[good])[:_MOST_EXTENDED]]]
        row, place = np.nonzero(sets != blank)
        fewer = sets[row]
        fewer[np.arange(len(row)), place] = blank
        fewer.sort(axis=1)
        bases = self.unseen(np.vstack([sets[sets[:, -1] == blank], fewer]), self._extended)
        base = candidates.fit(bases)
        gains = candidates.additions(base)
        own = self._costs(base)
        costs = own[:, None] + self._penalties - gains
        row, new = np.nonzero((costs < limit) & (gains >= _FAINT * candidates.variances.min()))
        best = np.argsort(costs[row, new])[: 3 * _MOST_NEW]
        more = base.members[row[best]]
        more[:, -1] = new[best]
        more.sort(axis=1)
        return candidates.fit(self.unseen(np.vstack([base.members[own < limit], more])))

    def _costs(self, fits: Fits) -> Floats:
        return self._penalties[fits.members].sum(axis=1) - self._candidates.improvements(fits)


@lru_cache(maxsize=256)
def _codes(count: int) -> Ints:
    """A random whole number for each candidate, and 0 for the blank. Their sum identifies a set."""
    return np.append(np.random.default_rng(0).integers(2**56, size=count), 0)
