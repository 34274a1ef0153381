"""A first guess at the unmeasured flows, fractions and temperatures.

The balances are bilinear: flows follow from assays and temperatures, and those from flows. Plain
Gauss-Newton steps would respond to a wrong assay by driving the flows around it to zero, since
streams with no flow balance at any composition. So the flows are fitted first, with assays and
temperatures held at their readings. In that fit a balance has less weight the larger its residual,
and a weak prior keeps unobservable variables at a sensible size. Only then are the balances
enforced.

Every step solves a linearised least-squares problem in which each variable has a target and a
standard deviation (sd) about it.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dr_pyomo.arrays import Entries, Floats, maxima
from dr_pyomo.plant.variables import EXTENT, HEAT, MATERIAL
from dr_pyomo.problem.balances import COMPONENT, ENERGY
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem

# For each step of the flow fit, the sd of a component or energy balance relative to its throughput.
_ROW_TOLERANCES = (0.3, 0.15, 0.08, 0.04, 0.02, 0.01, 0.0, 0.0)
_MASS_STEPS, _POLISH_STEPS = 8, 5
_LOG_SD = 2.0  # the sd of the logarithm of an unmeasured variable about its guess
_MAX_SHRINK = 4.0  # the factor by which the distance to a bound may shrink in one step
_TIGHT, _LOOSE = 1e-3, 100.0  # relative sds of a variable that is almost fixed, or almost free


def guess_streams(problem: Problem, period: Period, initial: Floats) -> Floats:
    """Return a point that nearly balances, from an `initial` guess that holds the readings."""
    guess = _Guess(problem, period, initial)
    centre = guess.at_readings(guess.with_flows_held(guess.with_mass_balanced()))
    x = guess.polished(guess.with_flows_held(guess.with_flows_fitted(centre)))
    return x if np.isfinite(x).all() else initial


class _Guess:
    """The stages of the guess. Each returns a new point."""

    def __init__(self, problem: Problem, period: Period, initial: Floats) -> None:
        self.problem, self.initial = problem, initial
        self.sigmas = np.full(len(initial), np.inf)
        np.minimum.at(self.sigmas, period.variables, period.sigmas)
        self.measured = np.isfinite(self.sigmas)
        self.material = np.array([kind == MATERIAL for kind in problem.kinds])
        self.flows = np.arange(len(initial)) < len(problem.plant.streams)
        self.sized_by_rows = np.array(
            [kind in (HEAT, EXTENT, MATERIAL, None) for kind in problem.kinds]
        )
        self.sized_by_rows &= ~self.flows
        self.soft = np.isin(problem.row_kinds, (COMPONENT, ENERGY))
        # The user's nonlinear equations are left out, since they may be undefined at these points.
        self.used_rows = self.soft | ~problem.curved
        if problem.states:  # a row with no flow in it is exact whatever the flows are
            pattern = problem.linear.plus(problem.nonlinear.jacobian(initial))
            self.soft &= np.bincount(pattern.rows, self.flows[pattern.columns], len(self.soft)) > 0

    def with_mass_balanced(self) -> Floats:
        """Return the initial guess with its flows and stocks fitted to the mass balances.

        Unmeasured flows start at the size of the largest flow, because a step shrinks a flow more
        reliably than it grows one.
        """
        problem, unmeasured = self.problem, self.flows & ~self.measured & (self.problem.lower >= 0)
        largest = np.abs(self.initial[self.flows]).max(initial=0)
        x = np.where(unmeasured, np.minimum(largest, problem.upper), self.initial)
        jacobian = problem.linear.where(problem.linear.rows < len(problem.nodes))
        for _ in range(_MASS_STEPS if unmeasured.any() else 0):
            found = self._least_squares_step(x, jacobian, *self._targets(x, jacobian, self.initial))
            x = self._kept_off_bounds(x, found, _MAX_SHRINK)
        return np.where(self.material, x, self.initial)

    def at_readings(self, x: Floats) -> Floats:
        """Return `x` with every measured variable but the flows and stocks back at its reading."""
        return np.where(self.measured & ~self.material, self.initial, x)

    def with_flows_held(self, x: Floats) -> Floats:
        """Return `x` after one step onto the balances, with the flows almost fixed.

        One step is enough, because the balances are nearly linear in the other variables.
        """
        jacobian, residuals = self._jacobian(x), self.problem.residual(x)
        sds = self._sizes(x, jacobian) * np.where(self.flows, _TIGHT, _LOOSE)
        # A wrong reading leaves a residual in all of its balances, whereas a sound one usually has
        # a balance that holds. So widen each sigma by the least change that would close one.
        terms = jacobian.absolute().where(jacobian.values != 0)
        least_change = np.full(len(x), np.inf)
        np.minimum.at(least_change, terms.columns, np.abs(residuals[terms.rows]) / terms.values)
        reading_sds = np.hypot(self.sigmas, np.nan_to_num(least_change, posinf=0.0))
        sds = np.where(self.measured & ~self.flows, reading_sds, sds) * (self.sigmas > 0)
        return self._kept_off_bounds(x, self._least_squares_step(x, jacobian, x, sds), _LOOSE)

    def with_flows_fitted(self, x: Floats) -> Floats:
        """Return `x` with the flows fitted to the measured assays and temperatures.

        The component and energy balances are soft constraints. Each one's sd combines a shrinking
        fraction of its throughput with the residual that the previous step left.
        """
        centre, residuals = x, np.zeros(len(self.used_rows))
        for tolerance in _ROW_TOLERANCES:
            jacobian = self._relative_jacobian(x, self._jacobian(x))
            target, sds = self._targets(x, jacobian, centre)
            intensive = np.abs(x) * ~(self.flows | self.sized_by_rows)
            allowance = tolerance * jacobian.absolute().times(intensive) / 2
            row_sds = np.hypot(allowance, residuals) * self.soft
            found = self.at_readings(self._least_squares_step(x, jacobian, target, sds, row_sds))
            residuals = self.problem.residual(x) + jacobian.times(found - x)
            x = self._kept_off_bounds(x, found, _MAX_SHRINK)
        return x

    def polished(self, x: Floats) -> Floats:
        """Return `x` after a few Gauss-Newton steps in which the balances are hard constraints."""
        centre = x
        for _ in range(_POLISH_STEPS):
            jacobian = self._jacobian(x)
            found = self._least_squares_step(x, jacobian, *self._targets(x, jacobian, centre))
            x = self._kept_off_bounds(x, found, _MAX_SHRINK)
        return x

    def _targets(self, x: Floats, jacobian: Entries, centre: Floats) -> tuple[Floats, Floats]:
        """Return each variable's target and sd for a step from `x`.

        A measured variable's target is its reading, and its sd grows with the distance of `x` from
        it. Any other's target is `centre`, on a logarithmic scale if it is a positive flow,
        fraction or temperature.
        """
        target = np.where(self.measured, self.initial, centre)
        positive = (
            ~self.measured & ~self.sized_by_rows & (self.problem.lower >= 0) & (x * centre > 0)
        )
        target[positive] = x[positive] * (1 + np.log(centre[positive] / x[positive]))
        reading_sds = np.hypot(self.sigmas, (x - self.initial) / 2)
        reading_sds = np.where(self.material, np.sqrt(reading_sds * self.sigmas), reading_sds)
        reading_sds *= self.sigmas > 0
        return target, np.where(self.measured, reading_sds, _LOG_SD * self._sizes(x, jacobian))

    def _jacobian(self, x: Floats) -> Entries:
        jacobian = self.problem.jacobian(x)
        return jacobian.where(self.used_rows[jacobian.rows])

    def _relative_jacobian(self, x: Floats, jacobian: Entries) -> Entries:
        """Return the Jacobian for soft rows taken relative to the size of their flow terms.

        With r a row's residual and T that size, this is T ∇(r/T). Unlike r, the ratio cannot be
        reduced by shrinking all the flows.
        """
        rows, columns, values, _ = jacobian
        term_slopes = np.abs(values) * np.sign(x[columns]) * (self.flows[columns] & self.soft[rows])
        terms = jacobian._replace(values=term_slopes).times(x)
        ratios = np.divide(
            self.problem.residual(x), terms, out=np.zeros(len(terms)), where=terms > 0
        )
        return jacobian._replace(values=values - term_slopes * ratios.clip(-1, 1)[rows])

    def _sizes(self, x: Floats, jacobian: Entries) -> Floats:
        """Return each variable's magnitude.

        That of a duty, an extent, a stock or a user's variable comes from the other terms in its
        rows.
        """
        terms = jacobian.absolute().where(jacobian.values != 0)
        from_row = terms.times(np.abs(x) * ~self.sized_by_rows)[terms.rows] / terms.values
        found = maxima(terms.columns, from_row, len(x))
        return np.where(self.sized_by_rows & (found > 0), found, np.where(x == 0, 1.0, np.abs(x)))

    def _least_squares_step(
        self,
        x: Floats,
        jacobian: Entries,
        target: Floats,
        sds: Floats,
        row_sds: Floats | float = 0.0,
    ) -> Floats:
        """Return the point z that minimises Σ ((z − target)/sds)² + Σ (residual/row_sds)².

        The residuals are linearised at `x`, and a row whose sd is 0 is a hard constraint. If the
        factorisation fails, the result is `x`.
        """
        rows = np.unique(jacobian.rows)
        residuals = (self.problem.residual(x) + jacobian.times(target - x))[rows]
        matrix = jacobian._replace(values=jacobian.values * sds[jacobian.columns]).csr()[rows]
        row_sds = np.broadcast_to(row_sds, jacobian.shape[0])[rows]
        norms = np.sqrt((matrix * matrix).sum(axis=1) + row_sds**2)
        weights = np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 0)
        matrix = sparse.diags_array(weights) @ matrix
        # The small constant lets rows repeat or contradict each other.
        normal = matrix @ matrix.T + sparse.diags_array((row_sds * weights) ** 2 + 1e-13)
        try:
            factors = splu(normal.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        except RuntimeError:
            return x
        return target - sds * (matrix.T @ factors.solve(residuals * weights))

    def _kept_off_bounds(self, old: Floats, new: Floats, factor: float) -> Floats:
        """Return `new`, clipped so that no distance to a bound is below 1/`factor` of `old`'s."""
        low, high = self.problem.lower, self.problem.upper
        with np.errstate(invalid="ignore"):
            return np.fmin(np.fmax(new, low + (old - low) / factor), high - (high - old) / factor)
