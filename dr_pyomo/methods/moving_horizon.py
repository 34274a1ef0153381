"""`moving-horizon`: a robust loss, with a bias for each meter that needs one."""

from dr_pyomo.dynamic.bias_search import BiasSearch
from dr_pyomo.dynamic.bias_spans import Biases
from dr_pyomo.dynamic.estimate import Estimate
from dr_pyomo.dynamic.method import HorizonOptions, WindowMethod
from dr_pyomo.dynamic.shooting import Shooting
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.problem.window import Window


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
        options, suspects = self.options, self.suspects(shooting.window)
        search = BiasSearch(shooting, suspects, options.false_alarm, options.max_biases)
        best = search.best(lasting, min(options.max_iterations, 100))
        shooting.require_bounds(best.point)
        return Estimate(shooting, best, search.cost(best), suspects, search.weighed(best))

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
