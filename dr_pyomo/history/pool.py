"""Every period's imbalances in one form, so that they can be added up.

A period's imbalances, freed of unmeasured variables and whitened, are a vector e of independent
standard normal errors if nothing is wrong. A fault of size b adds b times its column of a matrix
L. Then Lᵀe are the scores of the measurement test, and scores add over periods. Real changes of
the process satisfy the balances, so they never enter e.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from dr_pyomo.arrays import Bools, Entries, Floats, Ints
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.faults import Fault, Kind, Prior, bias
from dr_pyomo.fitting.fitter import Fitter
from dr_pyomo.fitting.method import Method
from dr_pyomo.fitting.prior import prior_for
from dr_pyomo.fitting.reconciliation import Reconciliation, values_of
from dr_pyomo.linear.system import System
from dr_pyomo.plant.readings import Time
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.stocks import carried_tags, elapsed, gauge_of, gauged
from dr_pyomo.solvers.session import Limits

FEWEST = 10  # periods
_MOST_SCORES, _MOST_ENTRIES = 4_000_000, 30_000_000
_MOST_PAIRED, _MOST_ROUTES = 20, 50


@dataclass(frozen=True, eq=False)
class Pool:
    """Arrays with a row per period that is used. The first faults are the biases of `tags`."""

    periods: Ints  # positions in the history
    clock: Floats  # time, in usual steps
    errors: Floats
    designs: Floats  # each distinct L
    groups: Ints  # which of them a period has
    tags: tuple[str, ...]
    sigmas: Floats  # per meter; 0 where it was not read
    values: Floats  # per meter, reconciled
    faults: tuple[Fault, ...]
    allowed: Bools  # which faults may be named
    units: tuple[str | None, ...]
    offsets: dict[int, list[int]]  # gauges whose columns include those of their carried readings

    @cached_property
    def information(self) -> Floats:
        """The variance of each score."""
        return np.einsum("grf,grf->gf", self.designs, self.designs)[self.groups]

    def scores(self, vectors: Floats, rows: Ints | None = None) -> Floats:
        """Lᵀ times a vector, for each period or for those in `rows`."""
        groups = self.groups if rows is None else self.groups[rows]
        if len(groups) == len(self.designs) == len(self.groups):
            return (vectors[:, None, :] @ self.designs)[:, 0]
        scores, order = np.empty((len(groups), len(self.faults))), np.argsort(groups)
        for part in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            scores[part] = vectors[part] @ self.designs[groups[part[0]]]
        return scores


def pool_of(
    method: Method, periods: Sequence[Period], results: Sequence[Reconciliation]
) -> Pool | None:
    """None if too few periods can be checked. Of too many, evenly spaced ones are used."""
    problem, chosen = method.problem, checked(results)
    chosen = [k for k in chosen if periods[k].readings[periods[k].adjustable].any()]  # not shut
    tags = tuple(dict.fromkeys(t for k in chosen for t in _fallible(periods[k])))
    prior = method.prior
    if not (prior.names_biases or prior.leaks or prior.routes != ()):  # as by wls
        prior = prior_for(problem)
    flows = _flows(problem, prior, results)
    chosen = _affordable(problem, periods, chosen, len(tags) + len(flows))
    if len(chosen) < FEWEST:
        return None
    position = {tag: k for k, tag in enumerate(tags)}
    variables = {
        tag: variable
        for period in {periods[k].tags: periods[k] for k in chosen}.values()
        for tag, variable in zip(period.tags, period.variables.tolist(), strict=True)
    }
    readings, sigmas, values = np.zeros((3, len(chosen), len(tags) + 1))
    places = [np.array([position.get(tag, -1) for tag in periods[k].tags]) for k in chosen]
    for row, (k, place) in enumerate(zip(chosen, places, strict=True)):
        readings[row, place], sigmas[row, place] = periods[k].readings, periods[k].sigmas
        adjustments = values_of(results[k]).meters.columns["adjustment"]
        values[row, place] = periods[k].readings + np.nan_to_num(adjustments)
    sigmas[:, -1] = 0  # the column of the exact readings
    sigmas = _at_values(sigmas, readings, values)

    whitener = _Whitener(problem, len(tags), flows)
    rows = [
        row
        for row, (k, place) in enumerate(zip(chosen, places, strict=True))
        if whitener.add(replace(periods[k], sigmas=sigmas[row, place]), place, results[k])
    ]
    if len(rows) < FEWEST:
        return None
    errors, designs, groups = whitener.arrays()
    # A gauge's offset is in both ends of its stock and cancels, unless another gauge shows it.
    ends = {variable for pair in gauged(problem) for variable in pair}
    offsets = _offsets(position, variables, ends)
    for gauge, carried in offsets.items():
        both = designs[:, :, [gauge, *carried]]
        whole = both.sum(axis=2)
        shows = (whole**2).sum(axis=1) > 1e-12 * (both**2).sum(axis=(1, 2))
        designs[:, :, gauge] = whole * shows[:, None]
    suspect = [
        prior.may_be_biased(tag) and (variables[tag] not in ends or k in offsets)
        for k, tag in enumerate(tags)
    ]
    used = np.array(chosen)[rows]
    return Pool(
        used,
        _clock([period.time for period in periods])[used],
        errors,
        designs,
        groups,
        tags,
        sigmas[rows, :-1],
        values[rows, :-1],
        (*(bias(tag) for tag in tags), *flows),
        np.array(suspect + [True] * len(flows), bool),
        (*(problem.unit_of(variables[tag]) for tag in tags), *[problem.plant.unit] * len(flows)),
        offsets,
    )


def checked(results: Sequence[Reconciliation]) -> list[int]:
    """The periods that were solved and have some redundancy."""
    return [k for k, r in enumerate(results) if r.solved and r.global_test and r.global_test.dof]


class _Whitener:
    """Collects e and L, period by period. Periods with the same meters and sigmas share an L."""

    def __init__(self, problem: Problem, meters: int, flows: list[Fault]) -> None:
        self._problem, self._meters, self._flows = problem, meters, flows
        self._fitter = Fitter(problem, None, Limits())
        self._fixed = None if problem.nonlinear else problem.fault_columns(flows, problem.resting)
        self._known: dict[object, tuple[int, Floats]] = {}
        self._designs: list[Floats] = []
        self._errors: list[Floats] = []
        self._groups: list[int] = []

    def add(self, period: Period, place: Ints, result: Reconciliation) -> bool:
        try:
            x = self._point(period, result) if self._problem.nonlinear else None
            system, balanced = self._fitter.linear(self._problem, period, x)
            if balanced.conflicts.any() or not system.dof:
                return False
            key = _key(period) if x is None else len(self._groups)
            if key not in self._known:
                scales, axes = np.linalg.eigh(system.solve_saddle(np.eye(len(system.kept)))[0])
                root = (axes[:, -system.dof :] * np.sqrt(np.abs(scales[-system.dof :]))).T
                design = root @ self._columns(system, place, x)
                self._known[key] = len(self._designs), root
                self._designs.append(design)
        except NotSolvedError:
            return False
        group, root = self._known[key]
        self._groups.append(group)
        self._errors.append(root @ balanced.imbalance[system.kept])
        return True

    def arrays(self) -> tuple[Floats, Floats, Ints]:
        return _stacked(self._errors), _stacked(self._designs), np.array(self._groups)

    def _point(self, period: Period, result: Reconciliation) -> Floats:
        """Where to linearise: the result, unless it leaves something unknown."""
        problem = self._problem
        shown = values_of(result).variables.columns["value"][: problem.shown]
        if np.isfinite(shown).all():
            return np.append(shown, problem.resting[problem.shown :])
        faults = [f.fault for f in values_of(result).findings]
        return self._fitter.fit(period, faults).x[: len(problem.names)]

    def _columns(self, system: System, place: Ints, x: Floats | None) -> Floats:
        flows = self._fixed if x is None else self._problem.fault_columns(self._flows, x)
        assert flows is not None
        flows = system.in_all_rows(flows)
        meters = system.columns.take_columns(np.flatnonzero(place >= 0))
        rows = np.append(meters.rows, flows.rows)
        columns = Entries(
            rows,
            np.append(place[place >= 0][meters.columns], self._meters + flows.columns),
            np.append(meters.values, -flows.values) / system.row_scale[rows],
            (meters.shape[0], self._meters + len(self._flows)),
        )
        dense, possible = columns.dense(), system.is_detectable(columns)
        if len(system.implied):  # the exact values balance, so no fault can have upset them
            sums = system.row_dependencies.dense()
            possible &= (np.abs(sums @ dense) <= 1e-7 * np.abs(sums) @ np.abs(dense)).all(axis=0)
        return dense[system.kept] * possible


def _offsets(
    position: dict[str, int], variables: dict[str, int], ends: set[int]
) -> dict[int, list[int]]:
    """The gauges that share a stock with another, each with its carried readings."""
    gauges = [tag for tag in variables if variables[tag] in ends and gauge_of(tag) == tag]
    counts = Counter(variables[tag] for tag in gauges)
    return {
        position[tag]: [position[each] for each in carried_tags(tag) if each in position]
        for tag in gauges
        if counts[variables[tag]] > 1 and tag in position
    }


def _fallible(period: Period) -> list[str]:
    return [period.tags[k] for k in period.adjustable.tolist()]


def _key(period: Period) -> object:
    return period.tags, period.sigmas.tobytes()


def _flows(problem: Problem, prior: Prior, results: Sequence[Reconciliation]) -> list[Fault]:
    """The leaks and movements to consider. In a large plant, only routes that a period found."""
    routes = prior.routes
    if routes is None and len(problem.nodes) <= _MOST_PAIRED:
        routes = tuple(r for a, b in combinations(problem.nodes, 2) for r in ((a, b), (b, a)))
    elif routes is None or len(routes) > _MOST_PAIRED**2:
        findings = (f for r in results if r.solved for f in values_of(r).findings)
        seen = Counter(f.fault.where for f in findings if f.fault.kind is Kind.MOVEMENT)
        routes = tuple(route for route, _ in seen.most_common(_MOST_ROUTES))
    leaks = [Fault(Kind.LEAK, (node,)) for node in prior.leaks]
    return leaks + [Fault(Kind.MOVEMENT, tuple(route)) for route in routes]


def _affordable(
    problem: Problem, periods: Sequence[Period], chosen: list[int], width: int
) -> list[int]:
    keys = [k if problem.nonlinear else hash(_key(periods[k])) for k in chosen]
    for step in range(1, len(chosen) + 1):
        entries = len(set(keys[::step])) * len(problem.rhs) * width
        if len(chosen[::step]) * width <= _MOST_SCORES and entries <= _MOST_ENTRIES:
            return chosen[::step]
    return []


def _at_values(sigmas: Floats, readings: Floats, values: Floats) -> Floats:
    """Percent sigmas taken of the reconciled values instead of the readings.

    Otherwise a low reading has more weight than a high one, and over a year that looks like a
    bias. A sigma is known as a percentage by rising in a line with the readings.
    """
    sigmas = sigmas.copy()
    for sigma, size, value in zip(sigmas.T, np.abs(readings.T), np.abs(values.T), strict=True):
        read = (sigma > 0) & (size > 0)
        if read.any() and np.ptp(sigma[read]) and np.ptp(size[read]):
            (spread, shared), (_, own) = np.cov(size[read], sigma[read])
            if shared > 0.99 * np.sqrt(spread * own):
                moved = sigma + shared / spread * (value - size)
                sigma[read] = moved.clip(sigma / 3, 3 * sigma)[read]
    return sigmas


def _clock(times: list[Time]) -> Floats:
    steps = np.diff(elapsed(times))
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 1.0
    return np.append(0, np.cumsum(np.where(steps > 0, steps / usual, 1.0)))


def _stacked(parts: list[Floats]) -> Floats:
    """Padded with zeros, for periods with fewer degrees of freedom."""
    whole = np.zeros((len(parts), max(map(len, parts)), *parts[0].shape[1:]))
    for row, part in zip(whole, parts, strict=True):
        row[: len(part)] = part
    return whole
