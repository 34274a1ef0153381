"""Choosing the indicators, then the values that go with them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyomo.core as pyo

from dr_pyomo.errors import NotSolvedError
from dr_pyomo.methods.support_vector.windows import search_windows
from dr_pyomo.models.balances import rows_of
from dr_pyomo.models.support_vector import faults_of, size_of
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem
from dr_pyomo.solvers.highs import Highs
from dr_pyomo.solvers.session import Limits, Outcome, attach

_WHOLE = 200  # indicators up to which the whole model is tried first
_NODES = 20_000  # of that try's search tree
_ROUNDS = 12  # of HiGHS and Ipopt in turn
_GAIN = 1e-4


class _Point(NamedTuple):
    outcome: Outcome
    values: list[tuple[Any, Any]]

    def restore(self, binaries: bool = True) -> None:
        for variable, value in self.values:
            if binaries or not variable.is_binary():
                variable.set_value(value, skip_validation=True)


class Solve:
    """Solves a model of `problem`, which has the size of each leak and movement as a variable."""

    def __init__(
        self,
        problem: Problem,
        period: Period,
        model: Any,
        solver: str,
        limits: Limits,
        decompose: bool,
    ) -> None:
        self._problem, self._period, self._model = problem, period, model
        self._solver, self._limits, self._decompose = solver, limits, decompose
        self._curved = solver == "highs" and bool(problem.nonlinear)
        self.solvers = "highs+ipopt" if self._curved else solver

    def __call__(self) -> Outcome:
        if self._curved:
            return self._alternate()
        first = self._choose()
        if not first.solved:
            return first
        second = self._settle()
        if not second.solved:
            return second
        lost = (second.objective - first.objective) / max(abs(second.objective), 1)
        if lost > max(self._limits.gap, 1e-5) and (first.status == "optimal" or first.gap):
            return Outcome("feasible", second.objective, (first.gap or 0) + lost)
        return first._replace(objective=second.objective)

    def _choose(self) -> Outcome:
        """Solve for the indicators, on the linearised model if need be."""
        model, limits = self._model, self._limits
        if self._solver != "highs":
            return attach(self._solver, model, limits, integer=True).solve()
        whole = Highs(model, limits, self._curved)
        if not self._decompose:
            return whole.solve()
        tried = whole.solve(nodes=_NODES) if len(model.present) <= _WHOLE else Outcome("failed")
        if tried.status in ("optimal", "infeasible"):
            return tried
        outcome = search_windows(self._problem, self._period, model, limits, self._curved)
        return outcome._replace(gap=tried.gap)

    def _settle(self) -> Outcome:
        """Solve again with the indicators fixed: a big-M times the integrality tolerance lets a
        fault through with its indicator off."""
        model, limits = self._model, self._limits._replace(seconds=None)
        with _indicators_fixed(model):
            if self._curved:
                from dr_pyomo.methods.programs import Program

                return Program(self._problem, model, "ipopt", self._limits).solve(self._period)[1]
            if self._solver != "highs":
                return attach(self._solver, model, limits, integer=True).solve()
            slacks = [model.epsilon, *model.above.values(), *model.below.values()]
            return Highs(model, limits).solve(evenly=slacks)

    def _alternate(self) -> Outcome:
        """Ipopt judges a set of faults on the true balances, and HiGHS proposes a better one on
        their tangents at the best point so far. A set that disappoints is ruled out.

        The answer is a local optimum if HiGHS proves that it has nothing better to propose.
        """
        model, errors = self._model, list[NotSolvedError]()
        best = _point(model, Outcome("failed", float("inf")))
        chosen, rejected, proved = _chosen(model), list[frozenset[str]](), False
        for _ in range(_ROUNDS):
            try:
                outcome = self._judge(best)
            except NotSolvedError as error:
                errors.append(error)
                outcome = Outcome("failed", float("inf"))
            if outcome.objective < best.outcome.objective - _GAIN:
                best, chosen = _point(model, outcome), _chosen(model)
            elif best.outcome.solved and _chosen(model) == chosen:
                break
            else:
                rejected.append(_chosen(model))
            best.restore()
            try:
                with _ruled_out(model, rejected):
                    proposal = self._choose()
            except NotSolvedError as error:
                errors.append(error)
                break
            if not proposal.solved or proposal.objective > best.outcome.objective - _GAIN:
                proved = proposal.status == "optimal" and not errors
                break
        if not best.outcome.solved:
            raise errors[0]
        best.restore()
        return Outcome("optimal" if proved else "feasible", best.outcome.objective)

    def _judge(self, best: _Point) -> Outcome:
        """From the best values so far, which balance; failing that, from those proposed."""
        proposed = _point(self._model, best.outcome)
        best.restore(binaries=False)
        try:
            return self._settle()
        except NotSolvedError:
            proposed.restore()
            return self._settle()


def _point(model: Any, outcome: Outcome) -> _Point:
    return _Point(outcome, [(v, v.value) for v in model.component_data_objects(pyo.Var)])


def _chosen(model: Any) -> frozenset[str]:
    return frozenset(name for name, on in model.present.items() if round(on.value or 0))


@contextmanager
def _ruled_out(model: Any, sets: list[frozenset[str]]) -> Iterator[None]:
    model._ruled_out = cuts = pyo.ConstraintList()
    for names in sets if len(model.present) else ():
        cuts.add(sum(1 - on if name in names else on for name, on in model.present.items()) >= 1)
    try:
        yield
    finally:
        model.del_component(cuts)


@contextmanager
def _indicators_fixed(model: Any) -> Iterator[None]:
    """The continuous model for the present binaries. A fault that is absent leaves it altogether,
    since rows that pin it to zero would leave Ipopt no interior."""
    pins = [
        (variable, round(variable.value or 0))
        for variable in model.component_data_objects(pyo.Var)
        if variable.is_integer()
    ]
    chosen, idle, transfers = _chosen(model), [], False
    for fault in faults_of(model):
        name, size = str(fault), size_of(model, fault)
        low, high = (size.value, size.value) if size.fixed else size.bounds
        if name in chosen or (low or 0) > 0 or (high or 0) < 0:
            transfers |= fault.kind == "transfer"
        else:
            pins += [(size, 0), (model.magnitude[name], 0)]
            idle += [model.covers[name, 1], model.covers[name, -1], model.only_if_present[name]]
    if not transfers and hasattr(model, "transfers_cancel"):
        idle.append(model.transfers_cancel)
    pins = [(variable, value) for variable, value in pins if not variable.fixed]
    active = [row for row in (*idle, *rows_of(model)) if row.active]
    parsimony, model.parsimony.value = model.parsimony.value, 0.0
    for variable, value in pins:
        variable.fix(value, skip_validation=True)
    for row in idle:
        row.deactivate()
    try:
        yield
    finally:
        model.parsimony.value = parsimony
        for variable, _ in pins:
            variable.unfix()
        for row in active:
            row.activate()
