"""Candidate faults as exact columns of the stacked problem, and the search's choice among them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dr_pyomo.arrays import Floats, Ints, medians
from dr_pyomo.critical_values import chi2_limit
from dr_pyomo.diagnosis.evidence import SPANNED, DenseGram, Evidence
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.diagnosis.ranking import Ranking, ranking_around
from dr_pyomo.diagnosis.search import search
from dr_pyomo.faults import Fault, Shape
from dr_pyomo.joint.calibration import SPREAD_PRIOR, SPREADS, Calibration
from dr_pyomo.joint.penalties import Penalties
from dr_pyomo.posterior.odds import ranked_findings

_FEW, _TOGETHER = 5, 150  # faults and candidates; more are searched only by neighbourhoods
# The share of a lasting fault that the others must leave. Two that are more alike than that would
# only be fitted against each other, with huge sizes, to follow some wiggle.
_DISTINCT = 0.03
_SPARE = 60  # candidates that are kept although no good set has them


class Pattern(NamedTuple):
    """A candidate that brings its own size in each period, and its own penalty. The sizes were
    fitted `beside` some other faults."""

    profile: Floats
    penalty: float
    beside: tuple[Fault, ...]


class Pool:
    """`chosen` holds the best set with its sizes, and `spread` the mean of κ² given that set.

    `lasting` says by how much errors that linger raise the variance of a long sum at each site.
    """

    def __init__(self, calibration: Calibration, penalties: Penalties) -> None:
        self.calibration, self.penalties, self.stack = calibration, penalties, calibration.stack
        self.horizon = horizon = self.stack.horizon
        self.lasting = np.ones(self.stack.shape[1])
        self.faults: list[Fault] = []
        self.chosen: dict[Fault, float] = {}
        self.settled: Collection[Fault] = ()  # these win a tie
        self.gauges = np.zeros(self.stack.shape[1], bool)
        self.expected: Collection[
            Fault
        ] = ()  # each is one test, since its place and time are given
        self.tried: set[Fault] = set()
        self._patterns: dict[Fault, Pattern] = {}
        self._fields: Any = horizon.field([]).csr().tocsc()
        self._gram, self._scores = np.zeros((0, 0)), np.zeros(0)
        self._shared = np.zeros((len(calibration.meters), 0))  # with the calibration errors
        self._limits, self._weights = np.zeros((0, 2)), np.zeros(0)
        self._sigmas = medians(horizon.sigmas, horizon.sigmas > 0)
        self.spread = self._marginal([])[1]
        self.ranking: Ranking[Evidence] = ranking_around(self._evidence(), [])

    def add(self, faults: Iterable[Fault], patterns: Mapping[Fault, Pattern] = {}) -> bool:
        """Whether any was new, and could show. One that would upset exact values is left out."""
        stack, horizon, known = self.stack, self.horizon, set(self.faults)
        self._patterns |= patterns
        self.tried.update(faults := list(faults))
        new = [f for f in dict.fromkeys(faults) if f not in known and self.penalties.allows(f)]
        new = [fault for fault in new if horizon.parts(fault)]
        fields = horizon.field(new, [self.profile(fault) for fault in new]).csr().tocsc()
        upset = abs(stack.exact @ fields).sum(axis=0) > 1e-7 * (abs(stack.exact) @ abs(fields)).sum(
            0
        )
        columns = (stack.columns @ sparse.hstack([self._fields, fields], format="csc")).tocsc()
        first, own = len(self.faults), columns[:, len(self.faults) :]
        gram = np.zeros((columns.shape[1], len(new)))
        shared = np.zeros((len(self._shared), len(new)))
        for part in stack.batches(len(new)):
            weighted = stack.weighted(own[:, part].toarray())
            gram[:, part], shared[:, part] = (
                columns.T @ weighted,
                self.calibration.columns.T @ weighted,
            )
        shows = np.flatnonzero((gram[first:].diagonal() > 1e-11 * (own**2).sum(axis=0)) & ~upset)
        if not len(shows):
            return False
        cross, corner = gram[:first, shows], gram[first:][np.ix_(shows, shows)]
        self._gram = np.block([[self._gram, cross], [cross.T, (corner + corner.T) / 2]])
        self._shared = np.hstack([self._shared, shared[:, shows]])
        self._scores = np.append(self._scores, own[:, shows].T @ stack.raw.multipliers)
        self._fields = sparse.hstack([self._fields, fields[:, shows]], format="csc")
        self.faults += [new[k] for k in shows]
        added = range(first, len(self.faults))
        self._limits = np.vstack([self._limits, *map(self._size_limits, added)])
        self._weights = np.append(self._weights, list(map(self._size_weight, added)))
        return True

    def choose(self) -> None:
        """Search at the present κ, and learn it again. An offset that is left in widens κ until it
        hides itself, so offsets are also tried one by one with κ averaged over."""
        columns = self._columns(self.chosen)
        for _ in range(4):
            evidence = self._evidence()
            self.ranking = search(evidence, columns, together=0, keep=False)
            if len(self.ranking.sizes) <= _FEW and len(self.faults) <= _TOGETHER:
                self.ranking = search(evidence, list(self.ranking.sizes), effort=0.5)
            columns = self._with_best_offsets(list(self.ranking.sizes))
            before, self.spread = self.spread, self._marginal(columns)[1]
            if columns == list(self.ranking.sizes) and abs(self.spread - before) < 0.2 * before:
                break
        if self.spread != before or columns != list(self.ranking.sizes):
            self.ranking = ranking_around(self._evidence(), columns)
        self.chosen = {self.faults[k]: size for k, size in self.ranking.sizes.items()}

    def prune(self) -> None:
        """Forget the older candidates that no good set has. `choose` must follow."""
        good = {k for each in self.ranking.sets for k in each.added} | set(self.ranking.sizes)
        keep = sorted(good.union(range(max(len(self.faults) - _SPARE, 0), len(self.faults))))
        self.faults, self._fields = [self.faults[k] for k in keep], self._fields[:, keep]
        self._gram, self._shared = self._gram[np.ix_(keep, keep)], self._shared[:, keep]
        self._scores, self._limits = self._scores[keep], self._limits[keep]
        self._weights = self._weights[keep]

    def profile(self, fault: Fault) -> Floats:
        pattern = self._patterns.get(fault)
        return pattern.profile if pattern else self.horizon.profile(fault)

    def errors(self, sizes: Mapping[Fault, float], raw: float = 1.0) -> Floats:
        """The calibration errors that fit `raw` times the readings, beside some faults."""
        calibration, amounts = self.calibration, np.array(list(sizes.values()))
        left = raw * calibration.scores - self._overlaps(self._columns(sizes)) @ amounts
        return np.asarray(calibration.basis.T @ (calibration.weights(self.spread) * left))

    def field(self, sizes: Mapping[Fault, float], raw: float = 1.0) -> Floats:
        """Those faults and errors together."""
        faults = self._fields[:, self._columns(sizes)] @ np.array(list(sizes.values()))
        whole = faults + self.calibration.fields @ self.errors(sizes, raw)
        return np.asarray(whole).reshape(self.stack.shape)

    def correlation(self, faults: Iterable[Fault]) -> Floats:
        """Of the sizes of some chosen faults."""
        covariance = self._covariance(self._columns(faults))
        return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))

    def uncertainty(self) -> tuple[Any, Floats]:
        """The fields of the calibration errors and the chosen faults, and a square root of the
        covariance of their sizes."""
        calibration, columns = self.calibration, self._columns(self.chosen)
        weights, covariance = calibration.weights(self.spread), self._covariance(columns)
        sds = np.sqrt(covariance.diagonal())
        scales, axes = np.linalg.eigh(covariance / np.outer(sds, sds))
        own = sds[:, None] * axes * np.sqrt(scales.clip(0))
        through = -calibration.basis.T @ (weights[:, None] * self._overlaps(columns)) @ own
        errors = calibration.basis.T * np.sqrt(weights)
        root = np.block([[errors, through], [0 * through.T, own]])
        return sparse.hstack([calibration.fields, self._fields[:, columns]], format="csr"), root

    def findings(self) -> dict[Fault, Finding]:
        """The chosen faults, each with its sd, probability and alternatives."""

        def told(column: int, size: float) -> Finding:
            fault = self.faults[column]
            size *= self.profile(fault).mean() if fault in self._patterns else 1.0
            return Finding(fault, float(size), unit=self.horizon.unit_of(fault))

        chosen = list(self.ranking.sizes)
        cost = self._marginal(chosen)[0]
        offsets = (k for k in chosen if self._is_offset(k))
        lost = {k: self._marginal([j for j in chosen if j != k])[0] - cost for k in offsets}
        found = ranked_findings(self.ranking, told, self._noise, lost)
        return {finding.fault: finding for finding in found}

    def _evidence(self) -> Evidence:
        every, count = np.arange(len(self.faults)), len(self.faults)
        gram, scores, chi2 = self._given(every, self._overlaps(every), self.spread)
        diagonal, lasts = gram.diagonal(), np.array([len(f.span) > 1 for f in self.faults], bool)
        rounding = 10 * SPANNED * self._gram.diagonal() / self.calibration.noise
        floor = np.maximum(rounding, _DISTINCT * diagonal * lasts)
        sides = [
            2 * (f in self.settled) + (s > 0) for f, s in zip(self.faults, scores, strict=True)
        ]
        return Evidence(
            fault_at=self.faults[:].__getitem__,
            chi2=chi2,
            scores=np.append(scores, 0),
            gram=DenseGram(np.pad(gram, (0, 1))),
            diagonal=np.append(diagonal, 0),
            floor=np.append(floor, 0),
            visible=np.append(diagonal > floor, False),
            penalties=np.append([self._penalty(k) for k in range(count)], np.inf),
            low=np.append(self._limits[:, 0], 0),
            high=np.append(self._limits[:, 1], np.inf),
            size_weight=np.append(self._weights, 1.0).__getitem__,
            precedence=np.append(sides, 0) / -4,
        )

    def _given(
        self, columns: Ints, overlaps: Floats, spread: float
    ) -> tuple[Floats, Floats, float]:
        """The Gram matrix and scores of some columns, and χ², without the calibration errors."""
        calibration, noise = self.calibration, self.calibration.noise
        weights = calibration.weights(spread)
        weighted = overlaps.T * weights
        gram = self._gram[np.ix_(columns, columns)] / noise - weighted @ overlaps
        chi2 = self.stack.raw.chi2 / noise - weights @ calibration.scores**2
        return gram, self._scores[columns] / noise - weighted @ calibration.scores, float(chi2)

    def _marginal(self, chosen: Sequence[int]) -> tuple[float, float]:
        """A set's cost with κ averaged over, and the mean of κ²."""
        columns = np.array(chosen, np.intp)
        overlaps, costs = self._overlaps(columns), np.zeros(len(SPREADS))
        lengths = np.sqrt(self._gram.diagonal()[columns] / self.calibration.noise)
        for k, spread in enumerate(SPREADS):
            gram, scores, chi2 = self._given(columns, overlaps, spread)
            gram, scores = gram / np.outer(lengths, lengths), scores / lengths
            gram += 1e-13 * np.eye(len(gram))
            costs[k] = chi2 - scores @ np.linalg.solve(gram, scores) + np.linalg.slogdet(gram)[1]
            costs[k] += self.calibration.volume(spread)
            if not k:  # a penalty already allows for a fault's unknown size, where κ is 0
                plain = np.linalg.slogdet(gram)[1]
        weights = SPREAD_PRIOR * np.exp((costs.min() - costs) / 2)
        cost = costs.min() - plain - 2 * np.log(weights.sum()) + sum(map(self._penalty, chosen))
        return float(cost), max(float(weights @ SPREADS / weights.sum()), 1e-6)

    def _with_best_offsets(self, columns: list[int]) -> list[int]:
        tableau = self.ranking.tableau
        gains, sizes = (
            tableau.gains()[:-1],
            tableau.scores[:-1] / tableau.diagonal[:-1].clip(1e-300),
        )
        possible = (self._limits[:, 0] <= sizes) & (sizes <= self._limits[:, 1]) & (gains > 0.5)
        others = [k for k in np.flatnonzero(possible).tolist() if self._is_offset(k)]
        others.sort(
            key=lambda k: (round(self._penalty(k) - float(gains[k]), 3), str(self.faults[k]))
        )
        shaky = [
            k
            for k, w in zip(tableau.chosen, tableau.worth, strict=True)
            if w < 3 * self._penalty(k)
        ]
        options = [[*columns, k] for k in others[:3]]
        options += [[j for j in columns if j != k] for k in shaky if self._is_offset(k)][:3]
        return (
            min([columns, *options], key=lambda each: self._marginal(each)[0])
            if options
            else columns
        )

    def _covariance(self, columns: list[int]) -> Floats:
        place = [self.ranking.tableau.chosen.index(column) for column in columns]
        return self.ranking.tableau.covariance[np.ix_(place, place)]

    def _is_offset(self, column: int) -> bool:
        fault = self.faults[column]
        return len(fault.span) == len(self.horizon) > 1 and fault.shape is not Shape.DRIFT

    def _overlaps(self, columns: Any) -> Floats:
        return np.asarray(
            self.calibration.basis @ self._shared[:, columns] / self.calibration.noise
        )

    def _columns(self, faults: Iterable[Fault]) -> list[int]:
        position = {fault: k for k, fault in enumerate(self.faults)}
        return [position[fault] for fault in faults]

    def _noise(self, column: int) -> float:
        """A candidate's scatter, over that which the evidence allows for."""
        fault = self.faults[column]
        sites = [site for site, _ in self.horizon.parts(fault)]
        brief = len(fault.span) == 1 or fault in self._patterns or self.gauges[sites[0]]
        usual = self.calibration.noise
        return 1 / usual if brief else float(max(usual, *self.lasting[sites]) / usual)

    def _penalty(self, column: int) -> float:
        fault = self.faults[column]
        if pattern := self._patterns.get(fault):
            return pattern.penalty * self._noise(column)
        if fault in self.expected:
            return chi2_limit(1, self.penalties.prior.false_alarm) * self._noise(column)
        gauge = self.gauges[self.horizon.parts(fault)[0][0]]
        return self.penalties.of(fault, gauge) * self._noise(column)

    def _size_weight(self, column: int) -> float:
        """Of two faults that fit alike, the one that is smaller in sigmas is named."""
        fault = self.faults[column]
        sigma = (
            self._sigmas[self.horizon.parts(fault)[0][0]] if fault.meters else self._sigmas.max()
        )
        return float(np.abs(self.profile(fault)).max() / sigma)

    def _size_limits(self, column: int) -> tuple[float, float]:
        """A nonlinear plant's slopes hold some of each period's noise. Huge offsets that cancel, or
        that calibration errors cancel, would fit that. So there an offset must show by itself."""
        fault, information = self.faults[column], self._gram[column, column]
        low, high = self._bounds(fault)
        if self.horizon.problem.nonlinear and len(fault.span) > max(0.8 * len(self.horizon), 1):
            most = 2 * abs(self._scores[column]) / information + 3 / np.sqrt(information)
            return max(low, -most), min(high, most)
        return low, high

    def _bounds(self, fault: Fault) -> tuple[float, float]:
        """A bias must leave its variable within its bounds, on average. The rest are positive."""
        if not fault.meters or fault in self._patterns:
            return 0.0, np.inf
        horizon, profile = self.horizon, self.profile(fault)
        site = horizon.parts(fault)[0][0]
        readings = horizon.readings[fault.span.start : fault.span.stop, site][profile != 0]
        if fault.shape is Shape.PROPORTIONAL:  # the values that it leaves must be like the profile
            share = float(readings @ profile[profile != 0] / (profile @ profile))
            return share - 2, share - 0.5
        problem, variable = horizon.problem, horizon.variables[site]
        low, high = ((readings - b[variable]).sum() for b in (problem.upper, problem.lower))
        return low / profile.sum(), high / profile.sum()
