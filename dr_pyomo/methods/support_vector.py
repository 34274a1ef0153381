"""`sv` and `extended-sv`: support-vector regression with a binary indicator for each fault."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dr_pyomo.arrays import Floats, maxima
from dr_pyomo.errors import listing
from dr_pyomo.methods.conclusion import Solution
from dr_pyomo.methods.failures import unsolved
from dr_pyomo.methods.method import Method
from dr_pyomo.methods.options import FaultOptions, between, option
from dr_pyomo.methods.programs import load_model
from dr_pyomo.models.balances import values_of
from dr_pyomo.models.support_vector import size_of, support_vector_model
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Fault, Problem
from dr_pyomo.solvers.highs import Highs
from dr_pyomo.solvers.session import Outcome, attach

_GROWTHS = 3  # times that the big-Ms are raised tenfold before giving up on them


@dataclass(frozen=True)
class SupportVectorOptions(FaultOptions):
    C: float = option(0.2, between(0))
    nu: float = option(1.0, between(0))
    gap: float = option(1e-6, between(0, 1, ends=True))


class SupportVector(Method):
    Options = SupportVectorOptions

    def __init__(self, name: str, problem: Problem, solver: str | None, options: Any) -> None:
        super().__init__(name, problem, solver or "highs", options)
        self.limits = self.limits._replace(gap=options.gap)
        allowed = self.candidates if name == "extended-sv" else self.candidates.biases_only()
        self._flows = [Fault("leak", (node,)) for node in allowed.leaks]
        if allowed.routes is None:
            self._flows += [Fault("transfer", (node,)) for node in problem.nodes]
        else:
            self._flows += [Fault("movement", route) for route in allowed.routes]
        self._faulty = problem.with_faults(self._flows)

    def solve(self, period: Period) -> Solution:
        return self.solve_model(self.build(period), period)

    def build(self, period: Period) -> Any:
        start = period.place(self.fitter.linear(self.problem, period)[1].x)
        limits = self._big_ms(period, start)
        model = support_vector_model(self._faulty, period, limits, self.options.C, self.options.nu)
        load_model(self._faulty, model, period, np.append(start, np.zeros(len(self._flows))))
        for fault in self._flows:
            scale = model.scaling_factor[size_of(model, fault)]
            model.scaling_factor[model.magnitude[str(fault)]] = scale
        return model

    def solve_model(self, model: Any, period: Period) -> Solution:
        faults = [Fault("bias", (tag,)) for tag in model.bias] + self._flows
        for growth in range(_GROWTHS + 1):
            outcome = self._solve_exactly(model)
            capped = [
                fault
                for fault in faults
                if outcome.solved
                and abs(size_of(model, fault).value) > 0.999 * model.big_m[str(fault)].value
            ]
            if growth == _GROWTHS or not (capped or outcome.status == "infeasible"):
                break
            for limit in model.big_m.values():
                limit.value *= 10
        x = values_of(model).clip(self._faulty.lower, self._faulty.upper)
        if not outcome.solved:
            raise unsolved(self._faulty, period, outcome, x)
        found = {
            fault: size_of(model, fault).value
            for fault in faults
            if model.present[str(fault)].value
            and abs(size_of(model, fault).value)
            * model.scaling_factor.get(size_of(model, fault), 1)
            > 1e-6
        }
        found = _paired(found)
        sizes = [size for fault, size in found.items() if fault.kind != "bias"]
        notes = [f"At its big-M limit, so perhaps larger: {listing([*map(str, capped)])}."]
        return Solution(
            np.append(x[: len(self.problem.names)], sizes),
            outcome.objective,
            str(self.solver),
            tuple(found),
            status="feasible" if capped else outcome.status,
            gap=outcome.gap if outcome.status == "feasible" else None,
            notes=tuple(notes if capped else ()),
        )

    def _solve_exactly(self, model: Any) -> Outcome:
        """Solve, then fix the indicators and solve again: a big-M times the integrality
        tolerance lets a fault through with its indicator off."""
        session = attach(str(self.solver), model, self.limits, integer=True)
        first = session.solve()
        if not first.solved:
            return first
        free = [present for present in model.present.values() if not present.fixed]
        for present in free:
            present.fix(round(present.value or 0))
        parsimony, model.parsimony.value = model.parsimony.value, 0.0
        session = attach(str(self.solver), model, self.limits._replace(seconds=None), integer=True)
        if isinstance(session, Highs):
            second = session.solve(
                evenly=[model.epsilon, *model.above.values(), *model.below.values()]
            )
        else:
            second = session.solve()
        for present in free:
            present.unfix()
        model.parsimony.value = parsimony
        if not second.solved:
            return second
        lost = (second.objective - first.objective) / max(abs(second.objective), 1)
        if lost > max(self.limits.gap, 1e-5):
            return Outcome("feasible", second.objective, (first.gap or 0) + lost)
        return first._replace(objective=second.objective)

    def _big_ms(self, period: Period, start: Floats) -> dict[Fault, float]:
        """No fault in a network need exceed the sum of the imbalances and of the distances to
        the bounds. Elsewhere a bias is sized by what would explain the readings alone."""
        problem = self.problem
        system, balanced = self.fitter.linear(problem, period)
        imbalance = np.abs(problem.residual(start))
        excess = np.abs(start - start.clip(problem.lower, problem.upper))
        apart = np.abs(period.readings - start[period.variables])
        rows, columns, values, _ = problem.linear
        in_network = maxima(columns, 1.0 * (rows < len(problem.nodes)), len(start)) > 0
        total = imbalance[: len(problem.nodes)].sum() + excess[in_network].sum()
        total += apart[in_network[period.variables]].sum()
        local = maxima(columns, imbalance[rows] / np.abs(values), len(start)) + excess
        reach = np.maximum(total * in_network, local)[period.variables] + apart
        alone = np.abs(balanced.scores) / np.where(
            system.information > 0, system.information, np.inf
        )
        noise = period.sigmas[in_network[period.variables]].max(initial=0)
        limits = {
            Fault("bias", (period.tags[k],)): 2 * max(reach[k] / period.sigmas[k], alone[k]) + 10
            for k in period.adjustable
            if self.candidates.may_be_biased(period.tags[k])
        }
        return limits | dict.fromkeys(self._flows, 2 * total + 10 * noise or 1.0)


def _paired(found: dict[Fault, float]) -> dict[Fault, float]:
    """Opposite transfers joined into movements, the closest in size first."""
    ends = {fault.where[0]: size for fault, size in found.items() if fault.kind == "transfer"}
    paired = {fault: size for fault, size in found.items() if fault.kind != "transfer"}
    rounding = 1e-9 * max(map(abs, ends.values()), default=0)
    while pairs := [
        (abs(out + into), source, target)
        for source, out in ends.items()
        for target, into in ends.items()
        if out > rounding and into < -rounding
    ]:
        _, source, target = min(pairs)
        paired[Fault("movement", (source, target))] = moved = min(ends[source], -ends[target])
        ends[source] -= moved
        ends[target] += moved
    return paired
