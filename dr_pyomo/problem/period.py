"""One period's readings, bound to a problem's variables."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import compress

import numpy as np

from dr_pyomo.arrays import Bools, Entries, Floats, Ints, entries
from dr_pyomo.plant.readings import OwnUnits, Readings, Time
from dr_pyomo.plant.records import Meter
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.sigmas import sigmas_of


@dataclass(frozen=True, eq=False)
class Period:
    """The meters that were read. A sigma of 0 marks an exact value.

    `limits` holds the largest adjustment of some meters, by tag. It is empty until a method has
    been seen to break one. `proportional` holds the tags whose sigma is only a percentage, and
    `read_in` the units of those whose readings were converted.
    """

    time: Time
    tags: tuple[str, ...]
    variables: Ints
    readings: Floats
    sigmas: Floats
    correlated: tuple[tuple[str, str, float], ...] = ()
    limits: Mapping[str, float] = field(default_factory=dict)
    proportional: tuple[str, ...] = ()
    read_in: OwnUnits = field(default_factory=dict)

    @cached_property
    def index(self) -> dict[str, int]:
        return dict(zip(self.tags, range(len(self.tags)), strict=True))

    @cached_property
    def exact(self) -> Bools:
        return self.sigmas == 0

    @cached_property
    def adjustable(self) -> Ints:
        return np.flatnonzero(self.sigmas)

    @cached_property
    def spiky(self) -> bool:
        """Whether a reading is so many sigmas that rounding it could disturb the others."""
        return bool(((np.abs(self.readings) > 1e9 * self.sigmas) & ~self.exact).any())

    @cached_property
    def leeway(self) -> Floats:
        """Per meter, its limit or infinity."""
        return np.array([self.limits.get(tag, np.inf) for tag in self.tags], float)

    def bounds(self, problem: Problem) -> tuple[Floats, Floats]:
        """The problem's lower and upper bounds, narrowed by the limits."""
        lower, upper = problem.lower.copy(), problem.upper.copy()
        if self.limits:
            np.maximum.at(lower, self.variables, self.readings - self.leeway)
            np.minimum.at(upper, self.variables, self.readings + self.leeway)
        return lower, upper

    def bounded(self, problem: Problem) -> Problem:
        """The problem with those bounds. Never key a cache on it: it lasts for this period."""
        if not self.limits:
            return problem
        lower, upper = self.bounds(problem)
        return replace(problem, lower=lower, upper=upper)

    @property
    def layout(self) -> tuple[tuple[str, ...], bytes]:
        """Equal for periods that one model serves."""
        return self.tags, self.exact.tobytes()

    def correlation(self, power: float = 1.0) -> Entries | None:
        """A symmetric power of the meters' correlation matrix; None if that is the identity.

        The power −0.5 makes errors independent, in a way that no order of the meters affects.
        """
        if not self.correlated:
            return None
        live = {tag: meter for tag, meter in self.index.items() if self.sigmas[meter]}
        pairs = tuple((live[a], live[b], r) for a, b, r in self.correlated if {a, b} <= live.keys())
        return _power(pairs, len(self.tags), power) if pairs else None

    def errors(self, x: Floats) -> Floats:
        """The adjustments that lead to `x`, in sigmas; 0 for an exact value."""
        return (x[self.variables] - self.readings) / np.where(self.exact, np.inf, self.sigmas)

    def chi2(self, x: Floats) -> float:
        """The sum of the squared adjustments that lead to `x`, in sigmas and decorrelated."""
        errors, precision = self.errors(x), self.correlation(-1)
        return float(errors @ (errors if precision is None else precision.times(errors)))

    def variable_of(self, tag: str) -> int:
        """The variable that a meter measures."""
        return int(self.variables[self.index[tag]])

    def tags_where(self, chosen: Bools) -> list[str]:
        return [self.tags[meter] for meter in np.flatnonzero(chosen)]

    def only(self, meters: Ints) -> "Period":
        return replace(
            self,
            tags=tuple(map(self.tags.__getitem__, meters.tolist())),
            variables=self.variables[meters],
            readings=self.readings[meters],
            sigmas=self.sigmas[meters],
        )

    def plus(
        self, tags: Sequence[str], variables: Ints, readings: Floats, sigmas: Floats | None = None
    ) -> "Period":
        """With further readings, which are exact unless they have sigmas."""
        return replace(
            self,
            tags=(*self.tags, *tags),
            variables=np.append(self.variables, variables),
            readings=np.append(self.readings, readings),
            sigmas=np.append(self.sigmas, np.zeros(len(tags)) if sigmas is None else sigmas),
        )

    def without(self, tags: Collection[str]) -> "Period":
        if not tags:
            return self
        keep = np.ones(len(self.tags), bool)
        keep[[self.index[tag] for tag in tags]] = False
        return self.only(np.flatnonzero(keep))

    def place(self, base: Floats) -> Floats:
        """`base` with each measured variable at the reading of its most precise meter."""
        x, order = base.copy(), np.argsort(-self.sigmas, kind="stable")
        x[self.variables[order]] = self.readings[order]
        return x


@lru_cache(maxsize=8)
def _power(pairs: tuple[tuple[int, int, float], ...], count: int, power: float) -> Entries:
    """Along a chain of correlations the entries of a power die away, so it stays sparse."""
    from scipy.sparse.csgraph import connected_components

    half, each = entries(list(pairs), (count, count)), np.arange(count)
    matrix = half.plus(half.transposed()).plus(Entries(each, each, np.ones(count), half.shape))
    if power == 1:
        return matrix
    whole = matrix.csr()
    groups = connected_components(whole)[1]
    alone = np.bincount(groups)[groups] == 1
    parts = [(each[alone], each[alone], np.ones(alone.sum()))]
    for group in np.unique(groups[~alone]):
        members = np.flatnonzero(groups == group)
        scales, axes = np.linalg.eigh(whole[members][:, members].toarray())
        block = (axes * scales**power) @ axes.T
        rows, columns = np.nonzero(np.abs(block) > 1e-12)
        parts.append((members[rows], members[columns], block[rows, columns]))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return Entries(rows, columns, values, matrix.shape)


def periods_of(problem: Problem, readings: Readings) -> Iterator[Period]:
    """The periods of readings whose tags have been matched. Bad input is refused at once."""
    meters = [problem.plant.meters.get(tag) or Meter(tag) for tag in readings.tags]
    variables = np.array([problem.index[meter.measures] for meter in meters], np.intp)
    sigmas, bare = sigmas_of(problem, readings, meters, variables)
    correlated = tuple(problem.plant.correlations)
    present = ~np.isnan(readings.values)
    whole, some = (~present).sum(axis=1) == 0, bare.sum(axis=1) > 0

    def period(k: int, time: Time) -> Period:
        tags, values = readings.tags, readings.values[k]
        proportional = tuple(compress(tags, bare[k].tolist())) if some[k] else ()
        full = Period(
            time, tags, variables, values, sigmas[k], correlated, {}, proportional, readings.read_in
        )
        return full if whole[k] else full.only(np.flatnonzero(present[k]))

    return (period(k, time) for k, time in enumerate(readings.times))
