"""Choosing a window's biases, and weighing the other sets of them that fit."""

from collections.abc import Sequence

import numpy as np

from dr_pyomo.diagnosis.evidence import Evidence
from dr_pyomo.diagnosis.exchanges import FaultSet
from dr_pyomo.diagnosis.ranking import Ranking
from dr_pyomo.diagnosis.search import search
from dr_pyomo.dynamic.bias_spans import TIE, Biases, Screening, screen, window_evidence
from dr_pyomo.dynamic.estimate import WeighedFit
from dr_pyomo.dynamic.shooting import Shooting, WindowFit
from dr_pyomo.dynamic.window_fit import CONVEX, MIXTURE, Linear
from dr_pyomo.faults import MARGIN, Kind, Prior, change_penalty

FALSE_ALARM = 0.003  # low, as every sample brings a new test
_MOST_SETS = 12  # fitted to the plant itself, of those that the linearised plant favours
_REACH = 2.5 * MARGIN  # how much worse than the best such a set may look on the linearised plant
_ROUNDS = 4
_LOOSE = 0.5  # sigmas: one more bias that is known better than this moves no value far


class BiasSearch:
    """`suspects` are the meters that may be biased, and a set has at `most` so many biases."""

    def __init__(
        self,
        shooting: Shooting,
        suspects: Sequence[int],
        false_alarm: float = FALSE_ALARM,
        most: int | None = None,
    ) -> None:
        self._shooting, self._suspects, self._most = shooting, suspects, most
        prior = Prior((Kind.BIAS,), false_alarm)
        self._penalty = prior.penalties({Kind.BIAS: len(suspects)})[Kind.BIAS]
        self.fits: dict[Biases, WindowFit] = {}

    def cost(self, fit: WindowFit) -> float:
        changes = change_penalty(fit.biases, len(self._shooting.window))
        return fit.cost(MIXTURE) + (self._penalty * len(fit.biases) + changes)

    def best(self, lasting: Biases, iterations: int) -> WindowFit:
        """Rank sets on the linearised plant and fit them, until the best one stays the same.
        `lasting` holds the biases to start from."""
        shooting, fits = self._shooting, self.fits
        first = WindowFit(shooting.start(), lasting, np.zeros(len(lasting)))
        best = shooting.fit(first, CONVEX, 0.5, iterations)
        for _ in range(_ROUNDS):
            point, before = best.point, best.biases
            screening = screen(point.linear, self._suspects)
            for chosen in self._promising(point.linear, screening):
                if chosen not in fits:
                    fits[chosen] = shooting.refit(point, chosen, screening.weights, iterations)
            least = min(map(self.cost, fits.values()))
            tied = [fit for fit in fits.values() if self.cost(fit) <= least + TIE]
            best = max(tied, key=lambda fit: _preference(shooting, fit, lasting))
            if best.biases == before:
                break
        return best

    def weighed(self, own: WindowFit) -> list[WeighedFit]:
        """`own`, and then the other fits that are about as good as the best, cheapest first."""
        ranked = sorted((f for f in self.fits.values() if f is not own), key=self.cost)
        least = min(map(self.cost, [own, *ranked]))
        others = [
            fit
            for fit in ranked
            if self.cost(fit) < least + _REACH and _differs(self._shooting, fit, own)
        ]
        return [WeighedFit(fit, self.cost(fit) - self.cost(own)) for fit in (own, *others)]

    def _promising(self, linear: Linear, screening: Screening) -> list[Biases]:
        """The sets that are worth a fit, and the best in which no bias begins or ends."""
        how = self._suspects, self._penalty, self._most
        sets = _worth_fitting(search(window_evidence(linear, screening, *how), margin=_REACH))
        if screening.changes:
            steady = window_evidence(linear, Screening(screening.weights), *how)
            sets.append(search(steady, margin=0.0).faults())
        return sets


def _preference(shooting: Shooting, fit: WindowFit, lasting: Biases) -> tuple[float, ...]:
    """Of sets that fit equally well: that whose meters' readings jump where their biases begin or
    end, then that of the previous window, then the first in the plant."""
    jumps = 0.0
    for (meter, *ends), size in zip(fit.extents, fit.sizes, strict=True):
        column = shooting.window.readings[:, meter] / shooting.usual[meter]
        for at, change in zip(ends, (size, -size), strict=True):
            sides = [column[max(at - 5, 0) : at], column[at : at + 5]]
            sides = [side[~np.isnan(side)] for side in sides]
            if all(map(len, sides)):
                jumps += (np.median(sides[1]) - np.median(sides[0])) / change > 0.5
    places = [bias.where for bias in fit.biases]
    return jumps, sum(bias.where in places for bias in lasting), -sum(fit.meters)


def _worth_fitting(ranking: Ranking[Evidence]) -> list[Biases]:
    """The best sets. One that only adds to a clearly better set comes last, and only if the
    readings leave one of its biases so uncertain that it could move a value."""
    chosen: list[tuple[FaultSet, set[int]]] = []
    larger: list[FaultSet] = []
    for each in ranking.sets:
        if each.extra > _REACH or len(chosen) == _MOST_SETS:
            break
        members = set(ranking.members(each))
        if not any(fewer < members and other.extra + 2 < each.extra for other, fewer in chosen):
            chosen.append((each, members))
        elif each.extra < MARGIN:
            covariance = np.linalg.inv(ranking.evidence.gram.block(np.array(list(members))))
            larger += [each] if covariance.diagonal().max() > _LOOSE**2 else []
    return [ranking.faults(each) for each in [*(each for each, _ in chosen), *larger][:_MOST_SETS]]


def _differs(shooting: Shooting, fit: WindowFit, best: WindowFit) -> bool:
    """A set that only adds to the best is an alternative only if it moves a value by its noise."""
    moved = np.abs(fit.point.values - best.point.values)[-1, shooting.window.dynamics.measured]
    return not set(fit.biases) >= set(best.biases) or bool((moved > shooting.usual).any())
