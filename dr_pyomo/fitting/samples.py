"""Trying whether a bad sample, or two swapped ones, explain the readings better than biases do.

Such a fault changes many assays at once, and often so much that no linearisation holds. So the
linearised balances only shortlist the streams, and the other faults are chosen afresh for each.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.diagnosis.tableau import Tableau
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.faults import Fault, Kind, biased_tags, column_faults, sample_faults
from dr_pyomo.fitting.choice import Chooser, Faults, Trial
from dr_pyomo.fitting.closure import idle_flows
from dr_pyomo.fitting.starts import first_guess
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.samples import Sample, samples_of, with_samples

_MOST = 3  # faults of samples in one period
_STREAMS = 3  # whose samples are tried in each round
_SWAPPED = 6  # streams, among which every swap is screened
_RARER = 4.0  # a bad sample costs at least this much more than one bias
# The errors of a bad sample, relative to its assays: the sd of a part that they have in common, and
# of each one's own. It may be contaminated or diluted, unrepresentative, or of something else.
_ERRORS = ((0.3, 0.05), (0.3, 0.25), (0.0, 0.7))


def best_trials(
    chooser: Chooser, period: Period, offered: tuple[Faults, Floats] | None
) -> list[Trial]:
    """The best set of faults, and then the best with each other assumption about the samples.

    Raises NotSolvedError if none fits.
    """
    trials: list[Trial] = []
    failure = None
    try:
        trials.append(chooser.best(period, offered))
    except NotSolvedError as error:
        failure = error
    samples = _open_samples(chooser, period)
    assays = {period.tags[meter] for sample in samples.values() for meter in sample}
    for _ in range(_MOST if samples else 0):
        best = trials[0] if trials else None
        if best and not column_faults(best.faults):
            break
        suspected = best is None or not assays.isdisjoint(biased_tags(best.faults))
        with suppress(NotSolvedError):
            trials += _Round(chooser, period, best, suspected).trials()
        if trials and not best:
            trials = [trial._replace(per_check=trials[0].per_check) for trial in trials]
        trials.sort(key=lambda trial: (round(trial.net_cost, 3), len(trial.faults)))
        if not trials or trials[0] is best:
            break
    if not trials:
        assert failure is not None
        raise failure
    return trials


def _open_samples(chooser: Chooser, period: Period) -> dict[str, Sample]:
    """Those that may be accused: of two assays or more, none of which is trusted."""
    if Kind.SAMPLE not in chooser.prior.kinds:
        return {}
    return {
        stream: sample
        for stream, sample in samples_of(chooser.problem, period).items()
        if len(set(sample.values())) > 1
        and chooser.prior.trusted.isdisjoint(period.tags[meter] for meter in sample)
    }


class _Round:
    """One more fault of a sample, beside those of the `best` trial so far. Unless an assay is
    `suspected`, only the samples that the linearised balances favour are fitted."""

    def __init__(
        self, chooser: Chooser, period: Period, best: Trial | None, suspected: bool
    ) -> None:
        self._chooser, self._raw, self._best, self._suspected = chooser, period, best, suspected
        self._given = sample_faults(best.faults) if best else ()
        self._period = with_samples(chooser.problem, period, self._given)
        taken = {stream for fault in self._given for stream in fault.where}
        samples = _open_samples(chooser, self._period)
        self._samples = {stream: samples[stream] for stream in sorted(samples.keys() - taken)}
        self._guess = first_guess(chooser.problem, self._period)
        self._paid = 0.0  # for the faults that are given
        if best and self._given:
            own = column_faults(best.faults)
            stated = best.ranking.evidence.signatures.kind_penalties
            own_cost = sum(stated[fault.kind] for fault in own) * chooser.scale**2
            self._paid = best.cost - best.fit.chi2 - own_cost

    def trials(self) -> Iterator[Trial]:
        points = [self._guess, *([self._best.fit.x] if self._best else [])]
        gains = {
            stream: max(self._gains(stream, x, ())[1] for x in points) for stream in self._samples
        }
        ranked = sorted(gains, key=lambda stream: -gains[stream])
        accused = set(biased_tags(self._best.faults)) if self._best else set()
        for place, stream in enumerate(ranked):
            hinted = place < _STREAMS and (self._suspected or gains[stream] > 0)
            named = not accused.isdisjoint(self._period.tags[k] for k in self._samples[stream])
            if hinted or named or self._is_blank(stream):
                yield from self._tried(Fault(Kind.SAMPLE, (stream,)))
        if self._suspected:
            yield from self._swaps(ranked[:_SWAPPED])

    def _gains(self, stream: str, x: Floats, others: Faults) -> tuple[float, float]:
        """What a bad sample takes off the linearised χ², given some other faults; and what it takes
        off the cost, which is twice the log of its odds times the variance of the noise."""
        evidence, period = self._chooser.evidence(self._period, x), self._period
        meters, variance = np.array(list(self._samples[stream])), self._chooser.scale**2
        tableau = Tableau(evidence, evidence.known_columns(others))
        gram, scores, before = tableau.block(meters), tableau.scores[meters], tableau.chi2
        sizes = np.maximum(period.readings[meters], x[period.variables[meters]])
        sizes, logs = sizes / period.sigmas[meters], []
        for common, own in _ERRORS:
            spread = np.outer(sizes, sizes) * (common**2 + own**2 * np.eye(len(sizes))) / variance
            widened = np.eye(len(sizes)) + gram @ spread
            fall = scores @ spread @ np.linalg.solve(widened, scores) / variance
            logs.append((fall - np.linalg.slogdet(widened)[1]) / 2)
        for meter in meters[evidence.visible[meters]].tolist():
            tableau.add(meter)
        chance = Kind.SAMPLE.definition.rate / len(_ERRORS)
        return before - tableau.chi2, 2 * variance * (np.logaddexp.reduce(logs) + np.log(chance))

    def _is_blank(self, stream: str) -> bool:
        """An analyser that is down may write zeros."""
        return not self._period.readings[list(self._samples[stream])].any()

    def _swaps(self, streams: list[str]) -> Iterator[Trial]:
        """The one that fits best, of two that a first guess favours, if it beats the labels."""
        problem, fitter = self._chooser.problem, self._chooser.fitter

        def misfit(faults: Faults) -> float:
            period = with_samples(problem, self._period, faults)
            try:
                return fitter.linear(problem, period, first_guess(problem, period))[1].chi2
            except NotSolvedError:
                return np.inf

        swaps = [
            Fault(Kind.SWAP, pair)
            for pair in combinations(sorted(streams), 2)
            if set(self._samples[pair[0]].values()) == set(self._samples[pair[1]].values())
        ]
        misfits = {swap: misfit((swap,)) for swap in swaps}
        fitted = {swap: self._chi2((swap,)) for swap in sorted(swaps, key=misfits.__getitem__)[:2]}
        if fitted and fitted[best := min(fitted, key=fitted.__getitem__)] + 1e-3 < self._chi2(()):
            yield from self._tried(best)

    def _chi2(self, faults: Faults) -> float:
        try:
            return self._chooser.fitter.fit(self._period, faults).chi2
        except NotSolvedError:
            return np.inf

    def _tried(self, fault: Fault) -> Iterator[Trial]:
        chooser, best, stream = self._chooser, self._best, fault.where[0]
        try:
            trial = chooser.best(with_samples(chooser.problem, self._period, [fault]))
            if chooser.problem.nonlinear:
                trial = trial._replace(checks=chooser.fitter.checks(self._raw, trial.fit.x))
            if best:  # each is to pay alike for a check that it loses
                trial = trial._replace(per_check=best.per_check)
            penalty = self._penalty(fault, trial)
        except NotSolvedError:
            return
        trial = trial._replace(
            faults=(*self._given, fault, *trial.faults), cost=trial.cost + self._paid
        )
        if fault.kind is Kind.SAMPLE and self._is_blank(stream) and self._belies(trial, stream):
            penalty = 0.0
        yield trial._replace(cost=trial.cost + penalty)

    def _belies(self, trial: Trial, stream: str) -> bool:
        """Zeros may be those of a barren stream. They are not, if believing them takes several
        faults, or one fault and no flow in the stream."""
        if (best := self._best) is None:
            return True
        problem = self._chooser.problem
        idle = idle_flows(problem, self._period, best.fit.x[: len(problem.names)])
        faults = (best.net_cost - trial.net_cost) / trial.per_check
        return bool(faults > (0.5 if idle[problem.index[stream]] else 1.5))

    def _penalty(self, fault: Fault, trial: Trial) -> float:
        """What the fault's rarity costs, and for a bad sample the freedom of its errors too."""
        if fault.kind is Kind.SWAP:
            chance = Kind.SWAP.definition.rate / (len(self._samples) - 1)
            return float(max(-2 * np.log(chance) * self._chooser.scale**2, trial.per_check))
        fall, gain = self._gains(fault.where[0], trial.fit.x, trial.faults)
        return float(max(fall - gain, trial.per_check + _RARER))
