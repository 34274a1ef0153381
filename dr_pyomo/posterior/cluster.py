"""The posterior over the sets of one group's candidates."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from dr_pyomo.arrays import Floats, Ints, totals
from dr_pyomo.diagnosis.tableau import Tableau
from dr_pyomo.faults import Fault
from dr_pyomo.posterior.candidates import Candidates, Fits
from dr_pyomo.posterior.enumeration import enumerate_sets
from dr_pyomo.posterior.explanations import SAME_FIT, Explanation
from dr_pyomo.posterior.far_ends import FarEnds
from dr_pyomo.posterior.neighbourhoods import Group, groups, with_hints
from dr_pyomo.posterior.noise import Noise
from dr_pyomo.posterior.rates import Rates

_COUNTED = 2e-5  # the least probability of a set that is kept
_TOLD = 3e-4  # the same, for one that counts towards an alternative
_NEARLY = 0.7
_TIE = 0.002  # in log probability
_CONTENDERS = 60  # sets from which the findings are chosen


@dataclass(frozen=True, eq=False)
class Cluster:
    """The sets in `fits`, the most probable first.

    joint      the probability of each scenario and set
    faulty     for each member, the chance that it is a fault and not a wrong sigma
    shrinkage  for each member, the factor by which its prior shrinks its size
    misfits    what the true balances and bounds add to each set's χ², as far as is known
    checked    the true fits of some sets, by row
    keeps_lead whether the leader's own set is the choice, however probable the others
    """

    candidates: Candidates
    fits: Fits
    joint: Floats
    faulty: Floats
    shrinkage: Floats
    misfits: Floats
    checked: dict[int, "TrueFit"]
    keeps_lead: bool = False

    @cached_property
    def weights(self) -> Floats:
        return self.joint.sum(axis=0)

    @cached_property
    def sets(self) -> list[frozenset[int]]:
        """Each set's columns."""
        columns, blank = self.candidates.columns, self.candidates.evidence.zero
        return [frozenset(row) - {blank} for row in columns[self.fits.members].tolist()]

    @cached_property
    def chi2(self) -> list[float]:
        """Each set's, less the leader's."""
        misfits = np.where(np.abs(self.misfits) > 0.05, self.misfits, 0.0)
        return list((misfits - self.candidates.improvements(self.fits)).tolist())

    @cached_property
    def leading(self) -> int:
        """The row of the leader's own set."""
        return self._rows[frozenset(self.candidates.leading)]

    def led(self) -> "Cluster":
        return replace(self, keeps_lead=True)

    def weight_of(self, column: int) -> float:
        """Of all the sets that hold a candidate."""
        holds = (self.fits.members == self.candidates.position[column]).any(axis=1)
        return float(self.weights @ holds)

    def row_of(self, columns: Collection[int]) -> int | None:
        return self._rows.get(frozenset(columns))

    def sizes(self, row: int) -> dict[int, float]:
        """One set's columns, with their least-squares sizes."""
        members, sizes = self.fits.members[row], self.fits.sizes[row]
        real = members != self.candidates.blank
        return dict(zip(self.candidates.columns[members[real]].tolist(), sizes[real].tolist()))  # noqa: B905

    def faults(self, row: int) -> list[Fault]:
        return [self.candidates.evidence.fault(*each) for each in self.sizes(row).items()]

    @cached_property
    def choice(self) -> int:
        """The row of the most probable explanation, where the leader's faults have passed the
        false-alarm test.

        Each member of such a set is nearly worth the lowest penalty, and no set with more faults or
        fewer would cost less.
        """
        candidates, fits, leading = self.candidates, self.fits, self.leading
        if self.keeps_lead or not candidates.leading:
            return leading
        real, own = fits.members != candidates.blank, candidates.penalties
        worthy = fits.worth >= _NEARLY * own[own > 0].min()
        possible = (candidates.allowed(fits) & (worthy | ~real)).all(axis=1) & real.any(axis=1)
        rows = np.flatnonzero(possible & (self.weights > 0))[:_CONTENDERS].tolist()
        costs = np.where(real, own[fits.members], 0).sum(axis=1) + self.chi2
        sets = self.sets
        best = [
            row
            for row in rows
            if not any(
                costs[other] < costs[row] and (sets[other] < sets[row] or sets[row] < sets[other])
                for other in rows
            )
        ]
        best = [row for row in best if self.weights[row] > self.weights[best[0]] / 30]
        row = min(best, key=lambda row: self._ranked(row, self._held(row)), default=leading)
        # The best set as a whole may hold a fault that is less probable than one of its stand-ins.
        chances = totals(
            fits.members.ravel(), (self.weights[:, None] * self.faulty).ravel(), len(own)
        )
        sums = np.where(real, np.log(chances + 1e-300)[fits.members], 0).sum(axis=1)
        for _ in sets[row]:
            swaps = [
                other
                for other in rows
                if len(sets[other] ^ sets[row]) == 2
                and len(sets[other]) == len(sets[row])
                and self.weights[other] > self.weights[row] / 30
            ]
            row = min([row, *swaps], key=lambda row: self._ranked(row, sums[row]))
        return row

    def explanations(self, named: int | None) -> Iterator[Explanation]:
        """The sets in the plant's own terms: the probable ones, and those that fit just like the
        one in the row `named`."""
        told = self.weights > _TOLD
        if named is not None:
            told |= np.abs(np.array(self.chi2) - self.chi2[named]) < SAME_FIT
        weights, faulty = (self.weights / self.weights[told].sum()).tolist(), self.faulty.tolist()
        per_unit = cache(self.candidates.evidence.finding)
        for row in np.flatnonzero(told).tolist():
            found, true = {}, self.checked[row].sizes if row in self.checked else {}
            for (column, size), chance in zip(self.sizes(row).items(), faulty[row], strict=False):
                unit = per_unit(column, 1.0 if size >= 0 else -1.0)
                own = true.get(unit.fault, unit.size * abs(size))
                found[unit.fault] = unit._replace(size=own, probability=chance)
            yield Explanation(weights[row], found, self.chi2[row])

    def corrected(self, misfits: dict[int, float], checked: dict[int, "TrueFit"]) -> "Cluster":
        """With what the true fits of some sets add to χ². A set that has had no true fit is taken
        to fare like the largest one that it holds."""
        known = sorted(misfits, key=lambda row: -len(self.sets[row]))
        extra = np.zeros(len(self.sets))
        for row, own in enumerate(self.sets):
            like = row if row in misfits else next((k for k in known if self.sets[k] <= own), None)
            extra[row] = 0.0 if like is None else misfits[like]
        with np.errstate(divide="ignore"):
            logs = np.log(self.joint) - extra / (2 * self.candidates.variances[:, None])
        return replace(
            self, joint=_joint(logs, self.candidates.noise), misfits=extra, checked=checked
        )

    @cached_property
    def _rows(self) -> dict[frozenset[int], int]:
        return {each: row for row, each in enumerate(self.sets)}

    def _held(self, row: int) -> float:
        """The log probability of the sets that hold all of one set's members."""
        own = self.fits.members[row]
        holds = np.isin(self.fits.members, own[own != self.candidates.blank]).sum(axis=1)
        return float(np.log(self.weights @ (holds == len(self.sets[row]))))

    def _ranked(self, row: int, log: float) -> tuple[float, float, list[int]]:
        """The most probable first. Of sets that tie the leader stays, or precedence decides."""
        columns = sorted(self.sets[row])
        rank = self.candidates.evidence.rank(np.array(columns, np.intp)).sum()
        return -round(log + _TIE * (row == self.leading), 3), round(float(rank), 8), columns


@dataclass(frozen=True, eq=False)
class TrueFit:
    """A set's fit to the true balances and bounds: the table's values, and its faults' sizes."""

    values: Floats
    sizes: dict[Fault, float]


def weigh_clusters(leader: Tableau, noise: Noise, named: Sequence[int]) -> list[Cluster]:
    """The posterior around each group of suspects. `named` holds the columns of faults whose
    probabilities will be asked for."""
    suspects = with_hints(leader, noise.variance)
    if not suspects.chosen:
        return []
    rates, far_ends = Rates(leader), FarEnds(leader, noise.variance)
    clusters = []
    for group in groups(suspects, rates, noise.variance**0.5, named):
        candidates = Candidates(leader, group, rates, noise, far_ends)
        own = [candidates.position[column] for column in candidates.leading]
        # Faults that all but depend on each other have no sizes to weigh, and stay as they are.
        if not own or len(candidates.fit(candidates.padded([own], len(own))).gains):
            clusters.append(_cluster(leader, candidates, group, named))
    return clusters


def _cluster(
    leader: Tableau, candidates: Candidates, group: Group, named: Sequence[int]
) -> Cluster:
    """Some sets are kept whatever their weight: the leader's own, the most probable, that of the
    `named` columns, and those that have the very same effect as either of the last two."""
    position, outside = candidates.position, set(leader.chosen).difference(candidates.leading)
    wanted = [
        [position[column] for column in candidates.leading],
        [position[column] for column in named if column in position and column not in outside],
    ]
    fits = enumerate_sets(candidates, group.suspects, wanted)
    kept = candidates.padded(wanted, fits.members.shape[1])
    cluster = _weighed(candidates, fits, kept)
    if not (candidates.leading or wanted[1]):
        return cluster
    told = np.unique(np.vstack([cluster.fits.members[cluster.choice], kept[1:]]), axis=0)
    kept = np.vstack([kept, told, *map(candidates.lookalikes, told)])
    members = np.unique(np.vstack([cluster.fits.members, kept]), axis=0)
    if len(members) == len(cluster.weights):
        return cluster
    return _weighed(candidates, candidates.fit(members), kept)


def _weighed(candidates: Candidates, fits: Fits, kept: Ints) -> Cluster:
    weighed, noise = candidates.weigh(fits), candidates.noise
    joint = _joint(weighed.logs, noise)
    weights = joint.sum(axis=0)
    counted = (weights > _COUNTED) | (fits.members[:, None] == kept).all(axis=2).any(axis=1)
    rows = np.flatnonzero(counted)[np.argsort(-weights[counted], kind="stable")]
    given = (joint[:, rows] + 1e-300 * noise.weights[:, None])[..., None]
    given = given / given.sum(axis=0)
    faulty, shrinkage = ((given * part[:, rows]).sum(axis=0) for part in weighed[1:])
    joint = joint[:, rows] / weights[rows].sum()
    return Cluster(candidates, fits.take(rows), joint, faulty, shrinkage, np.zeros(len(rows)), {})


def _joint(logs: Floats, noise: Noise) -> Floats:
    logs = np.maximum(logs, -1e300)
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True) * noise.weights[:, None]
