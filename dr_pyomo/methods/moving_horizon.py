"""`moving-horizon`: a robust loss, with a bias for each meter that needs one."""

import numpy as np

from dr_pyomo.diagnosis.evidence import Evidence
from dr_pyomo.diagnosis.exchanges import FaultSet
from dr_pyomo.diagnosis.ranking import Ranking
from dr_pyomo.diagnosis.search import search
from dr_pyomo.dynamic.bias_spans import TIE, Biases, Screening, screen, window_evidence
from dr_pyomo.dynamic.estimate import Estimate, OtherFit
from dr_pyomo.dynamic.method import HorizonOptions, WindowMethod
from dr_pyomo.dynamic.shooting import Shooting, WindowFit
from dr_pyomo.dynamic.window_fit import CONVEX, MIXTURE, Linear
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.faults import MARGIN, Kind, Prior, change_penalty
from dr_pyomo.problem.window import Window

_MOST_SETS = 12  # fitted to the plant itself, of those that the linearised plant favours
_REACH = 2.5 * MARGIN  # how much worse than the best such a set may look on the linearised plant
_ROUNDS = 4
_LOOSE = 0.5  # sigmas: one more bias that is known better than this moves no value far


class MovingHorizon(WindowMethod):
    Options = HorizonOptions
    SOLVER = "gauss-newton"

    def estimate(self, window: Window) -> Estimate:
        if (guess := self.carried(window)) is not None:
            try:
                warm = self._search(Shooting(self.integrator, window, guess), self._lasting(window))
                if warm.fit.converged and warm.outliers.mean() < 0.25:
                    return warm
            except NotSolvedError:
                pass  # the previous window may have led it astray
        return self._search(Shooting(self.integrator, window), ())

    def _search(self, shooting: Shooting, lasting: Biases) -> Estimate:
        """Rank sets on the linearised plant and fit them, until the best one stays the same."""
        window, iterations = shooting.window, min(self.options.max_iterations, 100)
        suspects = self.suspects(window)
        prior = Prior((Kind.BIAS,), self.options.false_alarm)
        penalty = prior.penalties({Kind.BIAS: len(suspects)})[Kind.BIAS]

        def cost(fit: WindowFit) -> float:
            changes = change_penalty(fit.biases, len(window))
            return fit.cost(MIXTURE) + (penalty * len(fit.biases) + changes)

        first = WindowFit(shooting.start(), lasting, np.zeros(len(lasting)))
        best = shooting.fit(first, CONVEX, 0.5, iterations)
        fits: dict[Biases, WindowFit] = {}
        for _ in range(_ROUNDS):
            point, before = best.point, best.biases
            screening = screen(point.linear, suspects)
            for chosen in self._promising(point.linear, screening, suspects, penalty):
                if chosen not in fits:
                    fits[chosen] = shooting.refit(point, chosen, screening.weights, iterations)
            least = min(map(cost, fits.values()))
            tied = [fit for fit in fits.values() if cost(fit) < least + TIE]
            best = max(tied, key=lambda fit: _preference(shooting, fit, lasting))
            if best.biases == before:
                break
        shooting.require_bounds(best.point)
        others = [
            OtherFit(fit, extra, abs(extra) < TIE)
            for fit in sorted(fits.values(), key=cost)
            if (extra := cost(fit) - cost(best)) < MARGIN and _differs(shooting, fit, best)
        ]
        return Estimate(shooting, best, cost(best), suspects, others=others)

    def _promising(
        self, linear: Linear, screening: Screening, suspects: list[int], penalty: float
    ) -> list[Biases]:
        """The sets that are worth a fit, and the best in which no bias begins or ends."""
        most = self.options.max_biases
        evidence = window_evidence(linear, screening, suspects, penalty, most)
        sets = _worth_fitting(search(evidence, margin=_REACH))
        if screening.changes:
            steady = window_evidence(linear, Screening(screening.weights), suspects, penalty, most)
            sets.append(search(steady, margin=0.0).faults())
        return sets

    def _lasting(self, window: Window) -> Biases:
        """The previous window's biases, moved along with it."""
        assert self.previous is not None
        before, length = len(self.previous.shooting.window), len(window)
        shift = before + 1 - length

        def moved(span: range) -> range:
            return range(
                max(span.start - shift, 0), length if span.stop == before else span.stop - shift
            )

        biases = self.previous.fit.biases
        return tuple(
            bias._replace(span=moved(bias.span)) for bias in biases if bias.span.stop > shift
        )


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
