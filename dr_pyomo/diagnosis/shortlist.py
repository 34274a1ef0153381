"""The candidates of one beam search, with a dense Gram matrix."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.diagnosis.tableau import Tableau


class Shortlist(NamedTuple):
    """Some candidates, given whichever faults stay as they are. A set has at `most` so many.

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
