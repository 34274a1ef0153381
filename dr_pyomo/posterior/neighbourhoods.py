"""Dividing a plant's suspects into groups that can be weighed apart.

The *suspects* are the faults that the search chose, and the fainter ones that the readings only
hint at. Two belong together if some column resembles both, or one movement could stand for them.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.diagnosis.exchanges import Exchanges
from dr_pyomo.diagnosis.period_evidence import PeriodEvidence
from dr_pyomo.diagnosis.tableau import Tableau
from dr_pyomo.faults import Kind
from dr_pyomo.posterior.rates import Rates

HINT = 7.0  # the fall in χ² that makes a column a suspect
_LARGEST = 5  # suspects in a group
_HUGE = 1e8  # in χ²: such a fault stays alone, as its rounding errors would drown the others
_LINKED = 0.04  # a squared correlation
_NEAR = 0.02  # the same, for a column to be a group's candidate
_MOST_COLUMNS, _MOST_ENDS = 48, 14  # of a group
_MERGED = 0.003  # the odds of a movement, against the two suspects that it would stand for
_TYPICAL = 0.1  # the prior density of a size, times √(2π) and the sd of its estimate


class Group(NamedTuple):
    """Its `suspects`, the `stored` columns that could stand for them, and those of the latter
    that may be the `ends` of a pair."""

    suspects: list[int]
    stored: Ints
    ends: Ints


def with_hints(tableau: Tableau, variance: float) -> Tableau:
    """The same faults and, by forward selection, every column that lowers χ² by HINT times the
    variance of the noise."""
    given, evidence = tableau, tableau.evidence
    possible = (np.isfinite(evidence.penalties) | evidence.is_end) & evidence.visible
    # Of columns that fit alike, take the commonest kind, and of meters the poorest.
    assert isinstance(evidence, PeriodEvidence)
    handicap = np.where(possible, 0.01 + 1e-3 * np.minimum(evidence.penalties, 40), np.inf)
    handicap[: evidence.signatures.meters] -= (
        0.01 * evidence.diagonal[: evidence.signatures.meters].clip(0, 1) ** 0.25
    )
    while (gains := tableau.gains() - handicap).max() > HINT * variance and tableau.has_room:
        tableau = given.copy() if tableau is given else tableau
        handicap[best := int(np.argmax(gains))] = np.inf
        tableau.add(best)
    return tableau


def without_faint(tableau: Tableau, variance: float) -> Tableau:
    """The same faults less those, taken out one by one, that are not even worth a hint."""
    given = tableau
    while tableau.chosen and (worth := tableau.worth).min() < HINT * variance:
        tableau = given.copy() if tableau is given else tableau
        tableau.drop(tableau.chosen[int(np.argmin(worth))])
    return tableau


def groups(suspects: Tableau, rates: Rates, scale: float, named: Sequence[int]) -> list[Group]:
    """Each of the `named` columns is a candidate in the group that it most resembles.

    A reading far beyond a bound is wrong whatever else is, and is in no group.
    """
    evidence = suspects.evidence
    assert isinstance(evidence, PeriodEvidence)
    first, second = suspects.parts
    free = np.flatnonzero((second != evidence.zero) | (evidence.penalties[first] > 0))
    if not len(free):
        return []
    owner, stored, affinity, strongest = _resemblances(suspects, free)
    mergers = list(_mergers(suspects, rates, scale))
    links = [*_links(suspects, owner, stored, affinity), *(merger[:3] for merger in mergers)]
    label = _joined(suspects, [*links, *_in_line(suspects, free, scale)])
    extra: dict[int, list[int]] = {int(k): [] for k in label[free]}
    for _, a, b, ends in mergers:
        if label[a] == label[b] and label[a] in extra:
            extra[label[a]] += ends
    for k in free.tolist():
        extra[label[k]] += _parts(evidence, suspects.chosen[k])
    for column in named:
        plus, minus = evidence.parts(column)
        shares = (suspects.shares[free, plus] - suspects.shares[free, minus]) ** 2
        if shares.any() and (evidence.is_pair(column) or evidence.penalties[column] > 0):
            nearest = free[np.argmax(shares / suspects.covariance.diagonal()[free])]
            extra[label[nearest]] += _parts(evidence, column)
            extra[label[nearest]] += [] if column in suspects.chosen else _twins(evidence, column)
    kept = strongest | (affinity > 0.5)
    order = np.argsort(label[owner[kept]], kind="stable")
    labels, stored, affinity = label[owner[kept]][order], stored[kept][order], affinity[kept][order]
    found = []
    for key, also in extra.items():
        own = slice(*np.searchsorted(labels, [key, key + 1]))
        members = [suspects.chosen[k] for k in free[label[free] == key]]
        found.append(_group(evidence, members, stored[own], affinity[own], also))
    return found


def _parts(evidence: PeriodEvidence, column: int) -> list[int]:
    """A column's stored parts, and the ends of a pair that could have just its effect."""
    if evidence.is_pair(column):
        return list(evidence.parts(column))
    ends = evidence.signatures.stream_ends(column) if evidence.pair_kind else None
    return [column, *(ends or ())]


def _twins(evidence: PeriodEvidence, column: int) -> list[int]:
    """The stored columns that have the very same effect as one."""
    if evidence.is_pair(column):
        return []
    lengths = evidence.diagonal * evidence.diagonal[column]
    alike = (evidence.gram.column(column) ** 2 > (1 - 1e-8) * lengths) & evidence.visible
    return list(np.flatnonzero(alike)[:_MOST_ENDS].tolist())


def _resemblances(suspects: Tableau, free: Ints) -> tuple[Ints, Ints, Floats, np.ndarray]:
    """Each suspect and column that resemble each other, their squared correlation given the other
    suspects, and whether no suspect accounts for more of that column."""
    evidence = suspects.evidence
    possible = (np.isfinite(evidence.penalties) | evidence.is_end) & evidence.visible
    left = np.where(possible, np.maximum(suspects.diagonal, 1e3 * evidence.floor), np.inf)
    variances, limit = suspects.covariance.diagonal(), np.sqrt(_NEAR * left)
    near = [np.flatnonzero(abs(suspects.shares[k]) > limit * variances[k] ** 0.5) for k in free]
    owner, stored = np.repeat(free, list(map(len, near))), np.concatenate(near)
    explained = suspects.shares[owner, stored] ** 2 / variances[owner]
    most = np.zeros(len(left))
    np.maximum.at(most, stored, explained)
    return owner, stored, explained / (explained + left[stored]), explained > 0.999 * most[stored]


def _links(
    suspects: Tableau, owner: Ints, stored: Ints, affinity: Floats
) -> Iterator[tuple[float, int, int]]:
    """(strength, one suspect, another), through a column that both resemble or directly."""
    order = np.lexsort([-suspects.worth[owner], -affinity.round(5), stored])
    owner, stored, affinity = owner[order], stored[order], affinity[order]
    lead = np.searchsorted(stored, stored)  # each column's closest suspect
    strengths = affinity * affinity[lead] ** 0.5
    for j in np.flatnonzero((strengths > _LINKED) & (owner != owner[lead])).tolist():
        yield float(strengths[j]), int(owner[lead[j]]), int(owner[j])
    variances = suspects.covariance.diagonal()
    for k in np.unique(owner).tolist():
        squares = suspects.covariance[k, :k] ** 2 / (variances[k] * variances[:k])
        for j in np.flatnonzero(squares > _LINKED).tolist():
            yield 1 + float(squares[j]), k, j


def _in_line(suspects: Tableau, free: Ints, scale: float) -> Iterator[tuple[float, int, int]]:
    """Clear faults of about one size that meet at a node, which a movement may bypass."""
    evidence, met = suspects.evidence, defaultdict[int, list[tuple[int, float, float]]](list)
    assert isinstance(evidence, PeriodEvidence)
    sds, worth = np.sqrt(suspects.covariance.diagonal()), suspects.worth
    for k in free[worth[free] > 2 * HINT * scale**2].tolist():
        column = suspects.chosen[k]
        unit = abs(evidence.scale(column, 1.0))
        size, sd = abs(suspects.sizes[k]) * unit, sds[k] * unit * scale
        for end in _parts(evidence, column):
            for other, theirs, their_sd in met[end]:
                if abs(size - theirs) < 3.5 * np.hypot(sd, their_sd):
                    yield 0.5, k, other
            met[end].append((k, size, sd))


def _mergers(
    suspects: Tableau, rates: Rates, scale: float
) -> Iterator[tuple[float, int, int, list[int]]]:
    """(strength, one suspect, another, the ends) for each movement that could stand for two."""
    evidence = suspects.evidence
    if evidence.pair_kind is None or len(suspects.chosen) < 2:
        return
    prior = rates.of(np.array(suspects.chosen))
    chances = np.where(prior.on_meter, rates.chance(Kind.BIAS), prior.chances) * suspects.allowed()
    penalties = np.minimum(-2 * np.log(_TYPICAL * chances + 1e-300) * scale**2, suspects.worth)
    pair = -2 * np.log(_TYPICAL * rates.chance(evidence.pair_kind)) * scale**2
    within, seen = -2 * np.log(_MERGED) * scale**2, set()
    position = {column: k for k, column in enumerate(suspects.chosen)}
    for merger in Exchanges(suspects).mergers(within, penalties, pair):
        a, b = sorted(position[column] for column in merger.removed)
        if (a, b) not in seen:
            seen.add((a, b))
            odds = np.exp(min(-merger.extra / (2 * scale**2), 0.0))
            yield 3 * odds**0.5, a, b, list(evidence.parts(*merger.added))


def _joined(suspects: Tableau, links: list[tuple[float, int, int]]) -> Ints:
    """A label for each suspect's group. The strongest links are made first, while there is room."""
    worth = suspects.worth.tolist()
    label, members = list(range(len(worth))), [[k] for k in range(len(worth))]
    links.sort(key=lambda link: (-round(link[0], 4), -round(worth[link[1]] + worth[link[2]], 4)))
    for _, one, other in links:
        a, b = label[one], label[other]
        if (
            a != b
            and max(worth[one], worth[other]) < _HUGE
            and len(members[a]) + len(members[b]) <= _LARGEST
        ):
            members[a] += members[b]
            for k in members[b]:
                label[k] = a
    return np.array(label)


def _group(
    evidence: PeriodEvidence, members: list[int], stored: Ints, affinity: Floats, also: list[int]
) -> Group:
    stored = np.array(
        list(
            dict.fromkeys(stored[np.lexsort([evidence.rank(stored), -affinity.round(5)])].tolist())
        ),
        np.intp,
    )
    ends, needed = stored[evidence.is_end[stored]], np.array(also, np.intp)
    if len(evidence.ends) <= _MOST_ENDS:
        ends = evidence.ends
    ends = np.union1d(ends[:_MOST_ENDS], needed[evidence.is_end[needed]])
    return Group(members, np.union1d(np.append(stored[:_MOST_COLUMNS], ends), needed), ends)
