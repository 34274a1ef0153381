"""`likelihood` and `serial-elimination`: choose faults, then reconcile with those left free.

The choice is made on linear balances without bounds. Where that is not the whole truth, it only
proposes sets of faults, and each is judged by the true fit.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.diagnosis.search import Found, search
from dr_pyomo.diagnosis.signatures import Evidence, Signatures
from dr_pyomo.diagnosis.swaps import Swaps
from dr_pyomo.diagnosis.tableau import Tableau
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.fitting.active_bounds import pinned_at
from dr_pyomo.fitting.conclusion import Solution
from dr_pyomo.fitting.fitter import Fit
from dr_pyomo.fitting.method import Method
from dr_pyomo.fitting.options import FaultOptions
from dr_pyomo.fitting.starts import first_guess
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Fault, biased_tags
from dr_pyomo.status import Status

_ROUNDS = 8
_FEW_METERS = 12
_TOO_MANY = "There are too many faults to find them all: check the sigmas and the flowsheet."


class _Trial(NamedTuple):
    value: float  # χ² plus penalties
    found: Found
    fit: Fit
    pinned: Period | None
    rank: float  # the value, less a bias's penalty for each check that the balances still make


class _Trials:
    """The sets of faults tried for one period, and the best of them."""

    def __init__(self, method: Method, period: Period) -> None:
        self._fitter, self._period = method.fitter, period
        self._seen: set[tuple[frozenset[Fault], bool]] = set()
        self._prices: Signatures | None = None
        self.best: _Trial | None = None
        self.errors: list[NotSolvedError] = []

    def attempt(
        self,
        found: Found,
        evidence: Evidence,
        start: Floats | None = None,
        pinned: Period | None = None,
    ) -> None:
        if (key := (frozenset(found.faults), start is None)) in self._seen:
            return
        self._seen.add(key)
        self._prices = self._prices or evidence.signatures
        try:
            fit = self._fitter.fit(self._period, found.faults, start)
            if pinned is not None:  # of the sizes that fit alike, the one that the bound demands
                held = self._fitter.fit(pinned, found.faults, start)
                fit = held if held.chi2 < fit.chi2 + 1e-6 else fit
            nonlinear = self._fitter.problem.nonlinear
            checks = self._fitter.checks(self._period, fit.x) if nonlinear else 0
        except NotSolvedError as error:
            self.errors.append(error)
            return
        value = fit.chi2 + sum(self._prices.prices[fault.kind] for fault in found.faults)
        rank = value - self._prices.prices["bias"] * checks
        if self.best is None or rank < self.best.rank - 1e-4:
            self.best = _Trial(value, found, fit, pinned, rank)


class Likelihood(Method):
    Options = FaultOptions

    def choose(self, evidence: Evidence, start: tuple[Fault, ...] = ()) -> Found:
        return search(evidence, start)

    def evidence(self, period: Period, x: Floats | None = None) -> Evidence:
        return self.fitter.evidence(period, self.candidates, x)

    def solve(self, period: Period) -> Solution:
        trials = _Trials(self, period)
        if self.problem.nonlinear:
            self._relinearise(period, trials)
            self._afresh(period, trials)
        else:
            evidence = self.evidence(period)
            trials.attempt(self.choose(evidence), evidence)
        self._heed_bounds(period, trials)
        if trials.best is None:
            raise trials.errors[0]
        value, found, fit, pinned, _ = trials.best
        return Solution(
            fit.x,
            value,
            fit.solver,
            found.faults,
            status=Status.OPTIMAL if found.whole else Status.FEASIBLE,
            notes=() if found.complete else (_TOO_MANY,),
            pinned=pinned,
        )

    def _relinearise(self, period: Period, trials: _Trials) -> None:
        """Choose at the least-squares fit and at the readings, since a large bias can spoil
        either, and then at the best fit so far, in which the suspects have had no say."""
        guess = first_guess(self.problem, period)
        points = [guess]
        try:
            # With equipment the guess is robust and balanced, and so the likelier of the two.
            points.insert(0 if self.problem.mass_only else 1, self.fitter.fit(period).x)
        except NotSolvedError as error:
            trials.errors.append(error)
        for x in points:
            try:
                evidence = self.evidence(period, x)
                trials.attempt(self.choose(evidence), evidence, x)
            except NotSolvedError as error:
                trials.errors.append(error)
            if trials.best and not trials.best.found.faults:
                return
        for _ in range(_ROUNDS):
            if (best := trials.best) is None:
                return
            x = best.fit.x[: len(guess)]
            evidence = self.evidence(period, x)
            trials.attempt(self.choose(evidence), evidence, x)
            if trials.best is best:
                for faults in self._neighbours(evidence, best):
                    trials.attempt(best.found._replace(faults=faults), evidence, x)
            if trials.best is best:
                return

    def _afresh(self, period: Period, trials: _Trials) -> None:
        """A huge bias can lead every fit into another basin, where it looks like several faults.
        So try each suspect alone, from a start in which it has had no say."""
        best = trials.best
        if best is None or len(best.found.faults) < 2 or not best.found.whole:
            return
        evidence = self.evidence(period, best.fit.x[: len(self.problem.names)])
        accused = biased_tags(best.found.faults)
        for tag in period.tags if len(period.tags) <= _FEW_METERS else accused:
            if np.isfinite(evidence.penalties[period.index[tag]]):
                trials.attempt(best.found._replace(faults=(Fault("bias", (tag,)),)), evidence)

    def _neighbours(self, evidence: Evidence, best: _Trial) -> list[tuple[Fault, ...]]:
        """Sets that the linearisation ranks lower but the true balances may not."""
        faults, signatures = best.found.faults, evidence.signatures
        if not best.found.whole:
            return []
        owners = {signatures.candidate(fault, evidence.period): fault for fault in faults}
        tableau = Tableau(evidence, owners)
        sets = [tuple(other for other in faults if other != fault) for fault in faults]
        for k, candidate in enumerate(tableau.chosen):
            rest = tuple(fault for fault in faults if fault != owners[candidate])
            swaps = Swaps(tableau).of(k, 0.2 * tableau.worth[k], lookalikes=False)
            sets += [(*rest, signatures.fault(s.candidate, s.size)) for s in islice(swaps, 3)]
        return sets

    def _heed_bounds(self, period: Period, trials: _Trials) -> None:
        """While bounds add much to χ², choose again: without the meters whose reconciled values
        they push aside, and with the bounds that bind taken as exact values."""
        pinned, spared, count = period, np.zeros(0, np.intp), len(self.problem.names)
        for _ in range(_ROUNDS):
            best = trials.best
            x, faults = (best.fit.x, best.found.faults) if best else (None, ())
            if x is None and self.problem.nonlinear:
                return
            system, free = self.fitter.linear(*self.fitter.given(pinned, faults), x)
            if best and best.fit.chi2 - free.chi2 < 4:
                return
            loose, scale = free.x[:count], system.scale[:count]
            noise = np.nan_to_num(system.sds[:count]) + 1e-9 * scale
            edge = loose.clip(self.problem.lower, self.problem.upper)
            beyond = np.abs(loose - edge) > noise
            if x is not None:
                beyond &= np.abs(x[:count] - edge) < 1e-3 * scale
                accused = np.array([period.index[tag] for tag in biased_tags(faults)], np.intp)
                pushed = (np.abs(x[:count] - loose) > 2 * noise)[period.variables[accused]]
                if pushed.any():
                    spared = np.union1d(spared, accused[pushed])
                    evidence = self.evidence(pinned, x).sparing(spared)
                    trials.attempt(self.choose(evidence, faults), evidence, x, best and best.pinned)
            if trials.best is best and beyond.any():
                pinned = pinned_at(pinned, np.flatnonzero(beyond), edge)
                evidence = self.evidence(pinned, x)
                trials.attempt(self.choose(evidence, faults), evidence, x, pinned)
            if trials.best is best:
                return
