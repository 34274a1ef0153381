"""The method: its candidates, its start, and the faults that a solved model holds."""

from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.errors import NotSolvedError, listing
from dr_pyomo.methods.conclusion import Solution
from dr_pyomo.methods.failures import unsolved
from dr_pyomo.methods.fitting import Recent
from dr_pyomo.methods.likelihood import Likelihood
from dr_pyomo.methods.method import Method
from dr_pyomo.methods.options import FaultOptions, between, option
from dr_pyomo.methods.programs import load_model
from dr_pyomo.methods.starts import first_guess
from dr_pyomo.methods.support_vector.big_ms import big_ms
from dr_pyomo.methods.support_vector.solving import Solve
from dr_pyomo.models.balances import values_of
from dr_pyomo.models.support_vector import faults_of, paired, size_of, support_vector_model
from dr_pyomo.plant import values
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Fault, Problem

_GROWTHS = 3  # times that the big-Ms are raised tenfold before giving up on them
_ALL_ROUTES = 6  # nodes up to which every route is a candidate, where transfers will not do
_SOME_ROUTES = (
    "Only the movements that likelihood diagnosis proposed were considered. "
    "List others with the option routes."
)


@dataclass(frozen=True)
class SupportVectorOptions(FaultOptions):
    C: float = option(0.2, between(0))
    nu: float = option(1.0, between(0))
    gap: float = option(1e-6, between(0, 1, ends=True))
    decompose: bool = option(True, values.flag)


class SupportVector(Method):
    Options = SupportVectorOptions

    def __init__(self, name: str, problem: Problem, solver: str | None, options: Any) -> None:
        super().__init__(name, problem, solver or "highs", options)
        self.limits = self.limits._replace(gap=options.gap)
        kinds = tuple(kind for kind in options.faults if name == "extended-sv" or kind == "bias")
        self._scout = Likelihood(name, problem, None, replace(options, faults=kinds))
        self.fitter, self._starts = self._scout.fitter, Recent(1)
        self._allowed = self._scout.candidates
        # A transfer has no source, so it cannot say what composition or heat it carries.
        leaky = problem.with_faults([Fault("leak", (node,)) for node in problem.nodes])
        self._carries = len(leaky.nonlinear.terms) > len(problem.nonlinear.terms)
        self._some_routes = (
            self._carries and self._allowed.routes is None and len(problem.nodes) > _ALL_ROUTES
        )

    def solve(self, period: Period) -> Solution:
        return self.solve_model(self.build(period), period)

    def build(self, period: Period) -> Any:
        problem, flows = self.problem, self._flows(period)
        if problem.nonlinear:
            x, sizes = self._start(period)
        else:
            x, sizes = period.place(self.fitter.linear(problem, period)[1].x), {}
        tags = [period.tags[meter] for meter in period.adjustable]
        biases = [Fault("bias", (tag,)) for tag in tags if self._allowed.may_be_biased(tag)]
        limits = big_ms(self.fitter, period, biases + flows, x)
        faulty = self.fitter.given(period, flows)[0]
        model = support_vector_model(faulty, period, limits, self.options.C, self.options.nu)
        load_model(faulty, model, period, np.append(x, [sizes.get(f, 0.0) for f in flows]))
        for fault in flows:
            scale = model.scaling_factor[size_of(model, fault)]
            model.scaling_factor[model.magnitude[str(fault)]] = scale
        return model

    def solve_model(self, model: Any, period: Period) -> Solution:
        faults = faults_of(model)
        faulty = self.fitter.given(period, faults)[0]
        if self.options.decompose or faulty.nonlinear:
            likely = self._start(period)[1]
            for fault in faults:
                if (present := model.present[str(fault)]).value is None:
                    present.value = int(fault in likely)
        solve = Solve(faulty, period, model, str(self.solver), self.limits, self.options.decompose)
        for growth in range(_GROWTHS + 1):
            outcome = solve()
            found = _found(model) if outcome.solved else {}
            capped = [f for f in found if abs(found[f]) > 0.999 * model.big_m[str(f)].value]
            if growth == _GROWTHS or not (capped or outcome.status == "infeasible"):
                break
            for limit in model.big_m.values():
                limit.value *= 10
        x = values_of(model).clip(faulty.lower, faulty.upper)
        if not outcome.solved:
            raise unsolved(faulty, period, outcome, x)
        found, notes = paired(found), []
        if capped:
            notes.append(f"At its big-M limit, so perhaps larger: {listing([*map(str, capped)])}.")
        if self._some_routes and found:
            notes.append(_SOME_ROUTES)
        return Solution(
            np.append(x[: len(self.problem.names)], [found[f] for f in found if f.kind != "bias"]),
            outcome.objective,
            solve.solvers,
            tuple(found),
            status="feasible" if notes else outcome.status,
            gap=outcome.gap if outcome.status == "feasible" and not notes else None,
            notes=tuple(notes),
        )

    def _flows(self, period: Period) -> list[Fault]:
        """The candidate faults other than biases."""
        nodes, routes = self.problem.nodes, self._allowed.routes
        leaks = [Fault("leak", (node,)) for node in self._allowed.leaks]
        if routes is None and not self._carries:
            return leaks + [Fault("transfer", (node,)) for node in nodes]
        if self._some_routes:
            return leaks + [fault for fault in self._start(period)[1] if fault.kind == "movement"]
        every = permutations(nodes, 2) if routes is None else routes
        return leaks + [Fault("movement", route) for route in every]

    def _start(self, period: Period) -> tuple[Floats, dict[Fault, float]]:
        return self._starts.get(period, lambda: self._diagnose(period))

    def _diagnose(self, period: Period) -> tuple[Floats, dict[Fault, float]]:
        """The values and faults that likelihood diagnosis finds, with each movement also as its
        two transfers. A bias has had no say in these values, so they are safe to linearise at."""
        try:
            solution = self._scout.solve(period)
        except NotSolvedError:  # the model's own solve will say why, if it fails too
            return first_guess(self.problem, period), {}
        count = len(self.problem.names)
        flows = [fault for fault in solution.faults if fault.kind != "bias"]
        sizes = dict.fromkeys(solution.faults, 0.0)
        for fault, size in zip(flows, solution.x[count:].tolist(), strict=True):
            sizes[fault] = size
            for node, sign in zip(fault.where, (1, -1), strict=True) if fault.where[1:] else ():
                end = Fault("transfer", (node,))
                sizes[end] = sizes.get(end, 0.0) + sign * size
        return solution.x[:count], sizes


def _found(model: Any) -> dict[Fault, float]:
    """The faults that are present, and not too small to tell from none."""
    sizes = {f: size_of(model, f) for f in faults_of(model) if model.present[str(f)].value}
    return {
        fault: size.value
        for fault, size in sizes.items()
        if abs(size.value) * model.scaling_factor.get(size, 1) > 1e-6
    }
