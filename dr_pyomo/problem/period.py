"""One period's readings, bound to a problem's variables."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dr_pyomo.arrays import Bools, Entries, Floats, Ints, entries
from dr_pyomo.errors import InputError, listing, warn
from dr_pyomo.plant.checks import correlated_groups
from dr_pyomo.plant.readings import Readings, Time
from dr_pyomo.plant.records import Meter
from dr_pyomo.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Period:
    """The meters that were read. A sigma of 0 marks an exact value.

    `limits` holds the largest adjustment of some meters, by tag. It is empty until a method has
    been seen to break one.
    """

    time: Time
    tags: tuple[str, ...]
    variables: Ints
    readings: Floats
    sigmas: Floats
    correlated: tuple[tuple[str, str, float], ...] = ()
    limits: Mapping[str, float] = field(default_factory=dict)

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
        index, count = self.index, len(self.tags)
        live = {tag for tag, meter in index.items() if self.sigmas[meter]}
        pairs = [row for row in self.correlated if row[0] in live and row[1] in live]
        given = {frozenset(row[:2]): row[2] for row in pairs}
        triples = [(meter, meter, 1.0) for meter in range(count)]
        for group in correlated_groups(pairs):
            block = [[given.get(frozenset((a, b)), float(a == b)) for b in group] for a in group]
            scales, axes = np.linalg.eigh(block)
            change = (axes * scales**power) @ axes.T - np.eye(len(group))
            triples += [
                (index[group[i]], index[group[j]], value)
                for (i, j), value in np.ndenumerate(change)
            ]
        return entries(triples, (count, count)).merged() if pairs else None

    def errors(self, x: Floats) -> Floats:
        """The adjustments that lead to `x`, in sigmas; 0 for an exact value."""
        return (x[self.variables] - self.readings) / np.where(self.exact, np.inf, self.sigmas)

    def chi2(self, x: Floats) -> float:
        """The sum of the squared adjustments that lead to `x`, in sigmas and decorrelated."""
        errors, precision = self.errors(x), self.correlation(-1)
        return float(errors @ (errors if precision is None else precision.times(errors)))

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


def periods_of(problem: Problem, readings: Readings) -> Iterator[Period]:
    """The periods of readings whose tags have been matched. Bad input is refused at once."""
    meters = [problem.plant.meters.get(tag) or Meter(tag) for tag in readings.tags]
    variables = np.array([problem.index[meter.measures] for meter in meters], np.intp)
    sigmas = _sigmas(problem, readings, meters, variables)
    correlated = tuple(problem.plant.correlations)
    present = ~np.isnan(readings.values)
    whole = (~present).sum(axis=1) == 0

    def period(k: int, time: Time) -> Period:
        full = Period(time, readings.tags, variables, readings.values[k], sigmas[k], correlated)
        return full if whole[k] else full.only(np.flatnonzero(present[k]))

    return (period(k, time) for k, time in enumerate(readings.times))


def _sigmas(problem: Problem, readings: Readings, meters: list[Meter], variables: Ints) -> Floats:
    stated = [meter.sigma or (np.nan, 0.0) for meter in meters]
    absolute = np.array([sigma[0] for sigma in stated])
    percent = np.array([sigma[1] for sigma in stated])
    if readings.sigmas is not None or readings.percents is not None:
        own = [np.nan if part is None else part for part in (readings.sigmas, readings.percents)]
        given = ~(np.isnan(own[0]) & np.isnan(own[1]))
        absolute = np.where(given, np.nan_to_num(own[0]), absolute)
        percent = np.where(given, np.nan_to_num(own[1]), percent)
    size = np.abs(readings.values)
    sigmas = absolute + percent / 100 * size
    if (lacking := (np.isnan(sigmas) & ~np.isnan(size)).any(axis=0)).any():
        tags = [readings.tags[k] for k in np.flatnonzero(lacking)]
        raise InputError(
            f"{readings.source}: there is no sigma for {listing(tags)}. Give each a meter with "
            "a sigma in the plant, or give the readings a sigma column."
        )
    vanished = (sigmas == 0) & (percent > 0)
    if vanished.any():
        shut = np.flatnonzero(vanished.any(axis=0))
        typical = _typical_sizes(problem, size, variables)
        sigmas = np.where(vanished, percent / 100 * typical, sigmas)
        warn(
            f"{readings.source}: a percent sigma would make the zero reading of "
            f"{listing([readings.tags[k] for k in shut])} exact, so it is taken of the readings "
            'nearby instead. To choose a floor yourself, write the sigma like "0.5% + 2".'
        )
    return sigmas


def _typical_sizes(problem: Problem, size: Floats, variables: Ints) -> Floats:
    """Per period and meter, the geometric mean of the nonzero readings of the same kind at its
    nodes; failing that in the whole plant; failing that 1. Other periods play no part."""
    known = size > 0
    logs = np.log(np.where(known, size, 1.0))
    kinds = np.array([problem.kinds[variable] or "" for variable in variables])
    at_nodes = problem.linear.where(problem.linear.rows < len(problem.nodes))
    incidence = at_nodes.absolute().csr()[:, variables]
    total, count = ((incidence.T @ (incidence @ part.T)).T for part in (logs, known * 1.0))
    for kind in set(kinds):
        lonely = (count == 0) & (kinds == kind)
        total = np.where(lonely, logs[:, kinds == kind].sum(axis=1, keepdims=True), total)
        count = np.where(lonely, known[:, kinds == kind].sum(axis=1, keepdims=True), count)
    return np.exp(total / np.maximum(count, 1))
