"""How the readings' errors reach a finished result's values, to first order.

A result keeps no factorisation, so this one is made afresh from its plant and its readings. A
result that is never asked pays nothing.
"""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from dr_pyomo import methods
from dr_pyomo.arrays import Bools, Entries, Floats
from dr_pyomo.errors import InputError, listing, suggest
from dr_pyomo.faults import Fault, sized_faults
from dr_pyomo.fitting.estimates import Spread
from dr_pyomo.fitting.fitter import Fitter
from dr_pyomo.fitting.reconciliation import Origin, Reconciliation, values_of
from dr_pyomo.linear.elimination import CANCELLED
from dr_pyomo.linear.system import System
from dr_pyomo.problem.compiler import compile_plant
from dr_pyomo.problem.period import Period
from dr_pyomo.solvers.session import Limits


class Restated:
    """A steady result's `problem`, `period` and point `x`. Stocks in `more` join the problem."""

    def __init__(self, result: Reconciliation, origin: Origin | None, more: Collection[str] = ()):
        self.values = values = values_of(result)
        if origin is None or values.point is None:
            raise InputError("This is for steady plants, and the result is of a dynamic one.")
        plant, tags, columns = origin.plant, tuple(values.meters.index), values.meters.columns
        problem = compile_plant(plant, frozenset(tags).difference(plant.meters).union(more))
        variables = np.array([problem.index[name] for name in columns["measures"]], np.intp)
        self.period = Period(
            None, tags, variables, columns["reading"], columns["sigma"], tuple(plant.correlations)
        )
        self.x = problem.resting.copy()
        for name, value in zip(values.variables.index, values.point, strict=False):
            if name in problem.index:  # a model may have been given variables of its own
                self.x[problem.index[name]] = value
        self.problem, self.fitter = problem, Fitter(problem, None, Limits())

    def given(self, faults: Sequence[Fault] = ()) -> tuple[System, Period]:
        """Least squares with the faults' sizes unknown, and the readings that it uses."""
        problem, period = self.fitter.given(self.period, faults)
        if not problem.nonlinear:
            return System(problem.linear, period), period
        sizes = {finding.fault: finding.size for finding in self.values.findings}
        x = np.append(self.x, [sizes.get(fault, 0.0) for fault in sized_faults(faults)])
        x = np.append(x, problem.resting[len(x) :])
        return self.fitter.linear(problem, period, x)[0], period

    def gradients(self, names: Sequence[str], width: int) -> Entries:
        """A row for each variable or definition: its slopes against `width` variables."""
        problem, count = self.problem, len(self.problem.names)
        defined = {name: count + k for k, name in enumerate(problem.derived_names)}
        places = np.array([defined.get(name) or problem.index[name] for name in names], np.intp)
        every = Entries(np.arange(count), np.arange(count), np.ones(count), (count, count))
        every = every.above(problem.derived.jacobian(self.x).finite())
        chosen = every.csr()[places].tocoo()
        return Entries(chosen.row, chosen.col, chosen.data, (len(names), width))


def unobservable(gradients: Entries, null_vector: Floats) -> Bools:
    size = gradients.absolute().times(np.abs(null_vector))
    return np.abs(gradients.times(null_vector)) > CANCELLED * size


def require_known(names: Sequence[object], known: Collection[str], asker: str) -> None:
    advice = "Name a variable or a definition."
    if problems := [
        f'{asker} names "{name}", which is not in the plant. {suggest(str(name), known, advice)}'
        for name in names
        if not isinstance(name, str) or name not in known
    ]:
        raise InputError(problems)


class Propagation:
    """The errors of a result's values given its findings, as its sds are."""

    def __init__(self, result: Reconciliation, origin: Origin | None) -> None:
        self._result, self._origin, self.restated = result, origin, Restated(result, origin)
        table = self.restated.values.variables
        self._sds = dict(zip(table.index, table.columns["sd"].tolist(), strict=True))
        self.system, self.period = self.restated.given(
            [finding.fault for finding in self.restated.values.findings]
        )

    def covariance(self, names: Sequence[str]) -> Floats:
        """NaN in the row and column of a value that has no sd."""
        influence = self.influence(names)
        return np.asarray(influence.T @ self.system.correlate(influence))

    def shares(self, names: Sequence[str]) -> Floats:
        """Meters × names. Two correlated meters each take half of what they add together."""
        influence = self.influence(names)
        parts = influence * self.system.correlate(influence)
        variances = parts.sum(axis=0)
        certain = np.array([self._sds[name] == 0 for name in names]) | (variances == 0)
        return np.asarray(parts / np.where(certain, np.inf, variances))

    def influence(self, names: Sequence[str]) -> Floats:
        """Meters × names: how far one sigma of each reading moves each value."""
        require_known(names, self._sds, "The call")
        problem, stated = self.restated.problem, np.array([self._sds[name] for name in names])
        wrong = [n for n in names if n not in problem.index and n not in problem.derived_names]
        if not wrong:
            gradients = self.restated.gradients(names, self.system.width)
            influence = self._spread.influence(gradients.transposed().dense())
            sds = np.sqrt((influence * self.system.correlate(influence)).sum(axis=0))
            rounding = 1e-6 * gradients.absolute().times(self.system.scale)
            off = np.abs(sds - stated) > 1e-3 * stated + rounding
            wrong = [names[k] for k in np.flatnonzero(off).tolist()]
        if wrong:
            raise InputError(
                f"The sd of {listing(wrong)} rests on more than the plant and this period's "
                "readings, such as a constraint added to its model or a neighbouring period, so it "
                "cannot be traced to the meters. Reconcile the period alone, with the constraint "
                "as an equation of the plant."
            )
        return np.where(np.isnan(stated), np.nan, influence)

    @cached_property
    def _spread(self) -> Spread:
        if self._result.method != "hierarchical":
            return self.system
        assert self._origin is not None
        problem = self.restated.problem
        name, kind, options = methods.chosen(problem.plant, "hierarchical", self._origin.options)
        solution = kind(name, problem, None, options).solve(self.restated.period)
        same = set(solution.faults) == {f.fault for f in self.restated.values.findings}
        return solution.spread if same and solution.spread else self.system
