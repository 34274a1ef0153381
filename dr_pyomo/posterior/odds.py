"""Probabilities straight from a ranking, with each penalty taken as −2 log of the prior odds.

It serves where the noise is known from many periods. Each finding is weighed against the sets that
lack it, and against there being nothing in its place.
"""

from collections.abc import Callable, Iterator, Mapping
from math import exp, sqrt
from typing import Any

from dr_pyomo.diagnosis.exchanges import FaultSet
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.diagnosis.ranking import Ranking
from dr_pyomo.posterior.explanations import with_alternatives

_LISTED = 0.01  # the least probability of an alternative, unless it fits exactly as well


def ranked_findings(
    ranking: Ranking[Any],
    told: Callable[[int, float], Finding],
    noise: Callable[[int], float] = lambda column: 1.0,
    lost: Mapping[int, float] = {},
) -> Iterator[Finding]:
    """The leader's faults. `told` makes a finding of a column and its size, and `noise` says how
    many times its stated variance a column has. `lost` is what the cost rises by without some of
    them, where that is known better than the ranking knows it."""
    tableau, leader = ranking.tableau, {k: told(k, size) for k, size in ranking.sizes.items()}
    without: dict[int, list[FaultSet]] = {column: [] for column in leader}
    for each in ranking.sets[1:]:
        for column in each.removed if each.added else ():
            without[column].append(each)
    rises, variances = tableau.worth - tableau.penalties(), tableau.covariance.diagonal()
    for column, own in leader.items():
        k, scale = tableau.chosen.index(column), 2 * noise(column)
        rivals: dict[frozenset[Any], Finding] = {}
        for each in without[column]:  # the cheapest first, so each place has its best stretch
            added = [told(j, size) for j, size in each.added.items()]
            gone = [leader[j] for j in each.removed]
            new = [finding for finding in added if not _among(finding, gone)]
            # Steps at one place can be told in several ways, and those are no alternatives.
            retold = any(
                f.fault[:2] == own.fault[:2] and _among(f, list(leader.values())) for f in added
            )
            if new and not retold:
                rival = new[0]._replace(
                    probability=_odds(
                        _extra(ranking, each, noise) if each.equivalent else each.extra / scale
                    ),
                    equivalent=each.equivalent,
                    beside=tuple(new[1:]),
                    replaces=tuple(f for f in gone if f is not own and not _among(f, added)),
                )
                places = frozenset(map(_place, new))
                if not any(known <= places for known in rivals):  # not one that only adds a fault
                    rivals[places] = rival
        whole = 1 + _odds(lost.get(column, rises[k]) / scale)
        whole += sum(rival.probability or 0.0 for rival in rivals.values())
        others = (r._replace(probability=(r.probability or 0.0) / whole) for r in rivals.values())
        listed = [r for r in others if r.equivalent or (r.probability or 0.0) >= _LISTED]
        unit = abs(told(column, 1.0).size)
        sd = unit * sqrt(variances[k] * noise(column))
        yield with_alternatives(own._replace(sd=sd, probability=1 / whole), listed)


def _extra(ranking: Ranking[Any], twin: FaultSet, noise: Callable[[int], float]) -> float:
    """A set with the leader's very effect differs only in its prior, whatever the noise."""
    added, removed = (
        sum(ranking.evidence.penalty([column]) / noise(column) for column in columns)
        for columns in (twin.added, twin.removed)
    )
    return float(added - removed) / 2


def _among(finding: Finding, others: list[Finding]) -> bool:
    """Whether one of them is the same fault, but for its ends or its shape."""
    own = finding.fault
    alike = (other.fault.span for other in others if other.fault[:2] == own[:2])
    return any(span.start < own.span.stop and own.span.start < span.stop for span in alike)


def _place(finding: Finding) -> tuple[object, ...]:
    fault = finding.fault
    return fault[:3] if len(fault.span) == 1 else (*fault[:2], finding.size > 0)


def _odds(cost: float) -> float:
    return exp(-max(cost, -20.0))
