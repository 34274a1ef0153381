"""A first guess at the flows, fractions and temperatures that nobody measures.

Flows follow from assays and temperatures, and those from flows. Plain Gauss-Newton steps would
answer a wrong assay by stopping the flows around it, since idle streams balance whatever they
hold. So the assays stay at their readings while the flows are fitted, a balance counts for less
the further it is from closing, and a weak pull keeps what the readings leave open at a sensible
size. Only then are the balances closed.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dr_pyomo.arrays import Entries, Floats, maxima
from dr_pyomo.plant.variables import EXTENT, HEAT, MATERIAL
from dr_pyomo.problem.balances import COMPONENT, ENERGY
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem

# Step by step, the share of its terms by which any component or energy balance may be open.
_SLACKS = (0.3, 0.15, 0.08, 0.04, 0.02, 0.01, 0.0, 0.0)
_DESCENTS, _POLISHES = 8, 5
_SPREAD = 2.0  # the doubt in a plain guess: the sd of its logarithm
_STRIDE = 4.0  # the factor by which the room to a bound may shrink in a step
_HELD, _FREE = 1e-3, 100.0  # doubts, relative to a variable's size


def guess_streams(problem: Problem, period: Period, plain: Floats) -> Floats:
    """A point that nearly closes the balances, from a `plain` guess that holds the readings."""
    guess = _Guess(problem, period, plain)
    centre = guess.at_readings(guess.closed(guess.with_mass_balanced()))
    x = guess.polished(guess.closed(guess.with_flows_fitted(centre)))
    return x if np.isfinite(x).all() else plain


class _Guess:
    def __init__(self, problem: Problem, period: Period, plain: Floats) -> None:
        self.problem, self.plain = problem, plain
        self.sigmas = np.full(len(plain), np.inf)
        np.minimum.at(self.sigmas, period.variables, period.sigmas)
        self.measured = np.isfinite(self.sigmas)
        self.material = np.array([kind == MATERIAL for kind in problem.kinds])
        self.flows = np.arange(len(plain)) < len(problem.plant.streams)
        self.unsized = np.array([kind in (HEAT, EXTENT, MATERIAL, None) for kind in problem.kinds])
        self.unsized &= ~self.flows
        self.soft = np.isin(problem.row_kinds, (COMPONENT, ENERGY))
        self.rows = self.soft | ~problem.curved  # the user's own curves may have no value here

    def with_mass_balanced(self) -> Floats:
        """Flows come down from above, since a step can shrink one more surely than swell it."""
        problem, open_ = self.problem, self.flows & ~self.measured & (self.problem.lower >= 0)
        largest = np.abs(self.plain[self.flows]).max(initial=0)
        x = np.where(open_, np.minimum(largest, problem.upper), self.plain)
        slopes = problem.linear.where(problem.linear.rows < len(problem.nodes))
        for _ in range(_DESCENTS if open_.any() else 0):
            found = self._nearest(x, slopes, *self._pull(x, slopes, self.plain))
            x = self._within(x, found, _STRIDE)
        return np.where(self.material, x, self.plain)

    def at_readings(self, x: Floats) -> Floats:
        return np.where(self.measured & ~self.material, self.plain, x)

    def closed(self, x: Floats) -> Floats:
        """With the flows held, the balances are all but linear in the rest."""
        slopes, gaps = self._slopes(x), self.problem.residual(x)
        doubt = self._sizes(x, slopes) * np.where(self.flows, _HELD, _FREE)
        # A wrong reading leaves all of its balances open; its neighbours have a sound one too.
        terms = slopes.absolute().where(slopes.values != 0)
        suspicion = np.full(len(x), np.inf)
        np.minimum.at(suspicion, terms.columns, np.abs(gaps[terms.rows]) / terms.values)
        read = np.hypot(self.sigmas, np.nan_to_num(suspicion, posinf=0.0))
        doubt = np.where(self.measured & ~self.flows, read, doubt) * (self.sigmas > 0)
        return self._within(x, self._nearest(x, slopes, x, doubt), _FREE)

    def with_flows_fitted(self, x: Floats) -> Floats:
        centre, gaps = x, np.zeros(len(self.rows))
        for share in _SLACKS:
            slopes = self._in_proportion(x, self._slopes(x))
            aim, doubt = self._pull(x, slopes, centre)
            carried = np.abs(x) * ~(self.flows | self.unsized)
            slack = np.hypot(share * slopes.absolute().times(carried) / 2, gaps) * self.soft
            found = self.at_readings(self._nearest(x, slopes, aim, doubt, slack))
            gaps = self.problem.residual(x) + slopes.times(found - x)
            x = self._within(x, found, _STRIDE)
        return x

    def polished(self, x: Floats) -> Floats:
        centre = x
        for _ in range(_POLISHES):
            slopes = self._slopes(x)
            x = self._within(x, self._nearest(x, slopes, *self._pull(x, slopes, centre)), _STRIDE)
        return x

    def _pull(self, x: Floats, slopes: Entries, centre: Floats) -> tuple[Floats, Floats]:
        """(aim, doubt): a reading, doubted the more the further `x` has left it, or else `centre`,
        in proportion where the variable is positive."""
        aim = np.where(self.measured, self.plain, centre)
        positive = ~self.measured & ~self.unsized & (self.problem.lower >= 0) & (x * centre > 0)
        aim[positive] = x[positive] * (1 + np.log(centre[positive] / x[positive]))
        read = np.hypot(self.sigmas, (x - self.plain) / 2)
        read = np.where(self.material, np.sqrt(read * self.sigmas), read) * (self.sigmas > 0)
        return aim, np.where(self.measured, read, _SPREAD * self._sizes(x, slopes))

    def _slopes(self, x: Floats) -> Entries:
        slopes = self.problem.jacobian(x)
        return slopes.where(self.rows[slopes.rows])

    def _in_proportion(self, x: Floats, slopes: Entries) -> Entries:
        """The slopes of each imbalance relative to its terms, which smaller flows do not lessen."""
        rows, columns, values, _ = slopes
        growth = np.abs(values) * np.sign(x[columns]) * (self.flows[columns] & self.soft[rows])
        terms = slopes._replace(values=growth).times(x)
        shares = np.divide(
            self.problem.residual(x), terms, out=np.zeros(len(terms)), where=terms > 0
        )
        return slopes._replace(values=values - growth * shares.clip(-1, 1)[rows])

    def _sizes(self, x: Floats, slopes: Entries) -> Floats:
        """That of a duty, an extent or a stock is taken from the terms beside it."""
        terms = slopes.absolute().where(slopes.values != 0)
        beside = terms.times(np.abs(x) * ~self.unsized)[terms.rows] / terms.values
        found = maxima(terms.columns, beside, len(x))
        return np.where(self.unsized & (found > 0), found, np.where(x == 0, 1.0, np.abs(x)))

    def _nearest(
        self, x: Floats, slopes: Entries, aim: Floats, doubt: Floats, slack: Floats | float = 0.0
    ) -> Floats:
        """Least squares of the distance from `aim` over `doubt`, and of the rows over `slack`."""
        rows = np.unique(slopes.rows)
        gaps = (self.problem.residual(x) + slopes.times(aim - x))[rows]
        matrix = slopes._replace(values=slopes.values * doubt[slopes.columns]).csr()[rows]
        slack = np.broadcast_to(slack, slopes.shape[0])[rows]
        norms = np.sqrt((matrix * matrix).sum(axis=1) + slack**2)
        weights = np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 0)
        matrix = sparse.diags_array(weights) @ matrix
        # The small constant lets rows repeat or contradict each other.
        normal = matrix @ matrix.T + sparse.diags_array((slack * weights) ** 2 + 1e-13)
        try:
            factors = splu(normal.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        except RuntimeError:
            return x
        return aim - doubt * (matrix.T @ factors.solve(gaps * weights))

    def _within(self, old: Floats, new: Floats, stride: float) -> Floats:
        """`new`, but no nearer to a bound than a share of the room that `old` had."""
        low, high = self.problem.lower, self.problem.upper
        with np.errstate(invalid="ignore"):
            return np.fmin(np.fmax(new, low + (old - low) / stride), high - (high - old) / stride)
