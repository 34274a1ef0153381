"""Searching a few hundred candidates all together.

Among many candidates a beam soon fills with partial sets that mimic the true faults, and then
misses the best set. So wherever it has had to pass sets over, its best sets are improved: two
faults at a time are taken out of each, and the beam fills the gap afresh while the rest stay.
Movements are the best mimics, so the same is done from a beam with no pairs among its candidates.
"""

from collections.abc import Collection, Iterator, Sequence
from itertools import combinations, islice

import numpy as np

from dr_pyomo.diagnosis.beam import Beam, Subset, ranked, usual_width
from dr_pyomo.diagnosis.evidence import Evidence
from dr_pyomo.diagnosis.shortlist import Shortlist, shortlist
from dr_pyomo.diagnosis.tableau import Tableau
from dr_pyomo.faults import MARGIN

_REFILL_WIDTH = 4  # sets kept of each size, for each gap that is filled
_BEST, _REACH = 8, 2 * MARGIN  # the sets that are improved: so many, and this close to the best
_ROUNDS = 16
_WORK = 800_000  # gaps × faults × candidates, in one round


def search_whole(
    evidence: Evidence, start: Sequence[int], margin: float, effort: float
) -> list[Subset]:
    """The sets within `margin` of the best, the cheapest first."""
    empty, stored = Tableau(evidence), np.flatnonzero(evidence.visible | evidence.is_end)
    listed = shortlist(empty, [], stored)
    beam = Beam(listed, usual_width(listed, effort), margin)
    found = beam.run()
    if beam.exhaustive or len(found[0].sizes) < 2:
        return found
    beginnings = [found]
    if len(evidence.ends):
        singles = shortlist(empty, [], stored, pairs=False)
        beginnings.append(Beam(singles, usual_width(singles, effort), _REACH).run())
    if start and (given := Tableau(evidence, start)).allowed().all():
        sizes = dict(zip(given.chosen, given.sizes.tolist(), strict=True))
        beginnings.append([Subset(given.chi2 + evidence.penalty(sizes), sizes)])
    improver = _Improver(listed, max(margin, _REACH), effort)
    met: dict[frozenset[int], Subset] = {}
    for subsets in beginnings:
        met |= improver.improve(subsets)
    return ranked(list(met.values()), margin)


class _Improver:
    """It remembers the gaps that it has filled, so that none is filled twice."""

    def __init__(self, listed: Shortlist, margin: float, effort: float) -> None:
        self._listed, self._margin, self._effort = listed, margin, effort
        self._positions = {column: k for k, column in enumerate(listed.columns.tolist())}
        self._filled: set[tuple[int, ...]] = set()

    def improve(self, subsets: list[Subset]) -> dict[frozenset[int], Subset]:
        """These sets and all that are met on the way from them, until the best stay the same."""
        met = {frozenset(each.sizes): each for each in subsets}
        tried: set[frozenset[int]] = set()
        for _ in range(_ROUNDS):
            best = ranked(list(met.values()), _REACH)[:_BEST]
            if not (fresh := [key for each in best if (key := frozenset(each.sizes)) not in tried]):
                break
            batch = [key for key in fresh if len(key) == len(fresh[0])]  # a beam has one size
            tried.update(batch)
            for each in self._refill(batch, best[0].cost):
                met.setdefault(frozenset(each.sizes), each)
        return met

    def _refill(self, sets: list[frozenset[int]], bound: float) -> list[Subset]:
        """Take two faults out of each set, in every new way, and put up to three back."""
        remainders = (rest for columns in sets for rest in self._remainders(columns))
        fresh = dict.fromkeys(rest for rest in remainders if rest not in self._filled)
        room = _WORK // (max(len(sets[0]), 1) * len(self._positions))
        if not (starts := list(islice(fresh, room))):
            return []
        self._filled.update(starts)
        width = int(self._effort * _REFILL_WIDTH)
        return Beam(self._listed, width, self._margin, np.array(starts, np.intp), bound).run(
            steps=3
        )

    def _remainders(self, columns: Collection[int]) -> Iterator[tuple[int, ...]]:
        """What is left of a set without each two of its faults. The most alike go out first."""
        listed = self._listed
        members = sorted(self._positions[c] for c in columns if c in self._positions)
        first, second = listed.first[members], listed.second[members]
        rows = listed.gram[first] - listed.gram[second]
        gram = rows[:, first] - rows[:, second]
        alike = (gram**2 / np.outer(gram.diagonal(), gram.diagonal())).tolist()
        for a, b in sorted(combinations(range(len(members)), 2), key=lambda g: -alike[g[0]][g[1]]):
            yield (*members[:a], *members[a + 1 : b], *members[b + 1 :])
