"""`moving-horizon`: a robust loss, with a bias for each meter that needs one."""

import numpy as np

from dr_pyomo.critical_values import shared_limit
from dr_pyomo.dynamic.bias_spans import RIVAL, TIE, Ranked, Spans, gather, penalty, rank
from dr_pyomo.dynamic.estimate import Estimate, OtherFit
from dr_pyomo.dynamic.method import HorizonOptions, WindowMethod
from dr_pyomo.dynamic.shooting import Shooting, WindowFit
from dr_pyomo.dynamic.window_fit import CONVEX, MIXTURE, Span
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.problem.window import Window

_MOST_SETS = 12  # fitted to the plant itself, of those that the linearised plant favours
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

    def _search(self, shooting: Shooting, spans: Spans) -> Estimate:
        """Choose sets on the linearised plant and fit them, until the best one stays the same."""
        window, iterations = shooting.window, min(self.options.max_iterations, 100)
        suspects = self.suspects(window)
        each = shared_limit(self.options.false_alarm, len(suspects))

        def cost(fit: WindowFit) -> float:
            return fit.cost(MIXTURE) + penalty(fit.spans, len(window), each)

        first = WindowFit(shooting.start(), spans, np.zeros(len(spans)))
        best = shooting.fit(first, CONVEX, 0.5, iterations)
        fits: dict[Spans, WindowFit] = {}
        for _ in range(_ROUNDS):
            point, before = best.point, best.spans
            evidence = gather(point.linear, suspects)
            ranked = rank(point.linear, evidence, suspects, each, self.options.max_biases)
            for chosen in _shortlist(ranked, len(window)):
                if chosen not in fits:
                    fits[chosen] = shooting.refit(point, chosen, evidence.weights, iterations)
            least = min(map(cost, fits.values()))
            tied = [fit for fit in fits.values() if cost(fit) < least + TIE]
            best = max(tied, key=lambda fit: self._preference(shooting, fit, spans))
            if best.spans == before:
                break
        shooting.require_bounds(best.point)
        rivals = [
            OtherFit(fit, extra, abs(extra) < TIE)
            for fit in sorted(fits.values(), key=cost)
            if (extra := cost(fit) - cost(best)) < RIVAL and _differs(shooting, fit, best)
        ]
        return Estimate(shooting, best, cost(best), suspects, rivals=rivals)

    def _lasting(self, window: Window) -> Spans:
        """The previous window's biases, moved along with it."""
        assert self.previous is not None
        before, length = self.previous.shooting.window, len(window)
        shift = len(before) + 1 - length
        return tuple(
            Span(meter, max(first - shift, 0), length if end == len(before) else end - shift)
            for meter, first, end in self.previous.fit.spans
            if end > shift
        )

    def _preference(self, shooting: Shooting, fit: WindowFit, lasting: Spans) -> tuple[float, ...]:
        """Of sets that fit equally well: that whose meters' readings jump where their biases
        begin or end, then that of the previous window, then the first in the plant."""
        jumps = 0.0
        for (meter, *ends), size in zip(fit.spans, fit.sizes, strict=True):
            column = shooting.window.readings[:, meter] / shooting.usual[meter]
            for at, change in zip(ends, (size, -size), strict=True):
                sides = [column[max(at - 5, 0) : at], column[at : at + 5]]
                sides = [side[~np.isnan(side)] for side in sides]
                if all(map(len, sides)):
                    jumps += (np.median(sides[1]) - np.median(sides[0])) / change > 0.5
        meters = [span.meter for span in fit.spans]
        return jumps, sum(span.meter in meters for span in lasting), -sum(meters)


def _shortlist(ranked: list[Ranked], length: int) -> list[Spans]:
    """The best sets, last of all those that only add to a clearly better one; and the best in
    which no bias begins or ends."""
    chosen: list[Ranked] = []
    larger: list[Ranked] = []
    for entry in ranked:
        if entry.cost > ranked[0].cost + 2.5 * RIVAL or len(chosen) == _MOST_SETS:
            break
        if not any(set(c.spans) < set(entry.spans) and c.cost + 2 < entry.cost for c in chosen):
            chosen.append(entry)
        elif entry.cost < ranked[0].cost + RIVAL and entry.spread > _LOOSE:
            larger.append(entry)
    steady = next(entry for entry in ranked if not penalty(entry.spans, length, 0))
    return [entry.spans for entry in (*(chosen + larger)[:_MOST_SETS], steady)]


def _differs(shooting: Shooting, fit: WindowFit, best: WindowFit) -> bool:
    """A set that only adds to the best is a rival only if it moves a value by its noise."""
    moved = np.abs(fit.point.values - best.point.values)[-1, shooting.window.dynamics.measured]
    return not set(fit.spans) >= set(best.spans) or bool((moved > shooting.usual).any())
