"""One trial's faults, true values and readings."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.errors import InputError, NotSolvedError, listing
from dr_pyomo.faults import Fault, Kind, bias
from dr_pyomo.number_format import format_number
from dr_pyomo.problem.period import Period
from dr_pyomo.recent import Recent
from dr_pyomo.study.faults import Plan, SizeRange
from dr_pyomo.study.signatures import ReferenceSignatures
from dr_pyomo.study.truth import Balancer, Truth

_ATTEMPTS = 50  # at drawing leaks and movements that the plant can have


class Draw(NamedTuple):
    period: Period
    x: Floats  # the true value of each of the problem's variables
    faults: dict[Fault, float]


class Drawer:
    """A draw depends only on the seed and the trial's number."""

    def __init__(self, truth: Truth, plan: Plan, seed: int) -> None:
        self.problem, self.period = problem, period = truth.compiled()
        self._plan, self._seed, self._lost = plan, seed, truth.lost
        self._balancer = balancer = Balancer(problem, period, truth.values)
        self._balanced = Recent(2)
        self.signatures = ReferenceSignatures(problem, period, balancer.x, balancer.sigmas)
        self._mixing = period.correlation(0.5)
        at_nodes = problem.linear.where(problem.linear.rows < len(problem.nodes)).absolute()
        self._node_sigmas = np.sqrt(at_nodes.times(balancer.sigmas**2))
        self._throughputs = at_nodes.times(np.abs(balancer.x)) / 2
        self._taken = {fault for fault, _ in plan.faults if fault.where} | set(truth.lost)

    def __call__(self, trial: int) -> Draw:
        # Separate streams: adding a fault to a study leaves its noise as it was.
        noise, flows, biases, outliers = np.random.default_rng([self._seed, trial]).spawn(4)
        faults, x = self._flows(flows)
        period, true = self.period, x[self.period.variables]
        errors = noise.standard_normal(len(true))
        errors = errors if self._mixing is None else self._mixing.times(errors)
        readings = true + errors * period.sigmas
        sizes: dict[Fault, tuple[SizeRange, np.random.Generator]] = {}
        for wanted, size in self._plan.faults:
            if wanted.kind is Kind.BIAS:
                fault = self._place(wanted, biases, sizes)
                sizes[fault] = (size, biases)
        for k in period.adjustable[outliers.random(len(period.adjustable)) < self._plan.share]:
            sizes.setdefault(bias(period.tags[k]), (self._plan.outlier, outliers))
        for fault, (size, rng) in sizes.items():
            k = period.index[fault.where[0]]
            faults[fault] = size.draw(rng, period.sigmas[k], true[k])
            readings[k] += faults[fault]
        return Draw(replace(period, readings=readings), x, faults)

    def _flows(self, rng: np.random.Generator) -> tuple[dict[Fault, float], Floats]:
        """The leaks and movements, and true values that balance with them."""
        asked = [each for each in self._plan.faults if each[0].kind is not Kind.BIAS]
        if not asked:
            return dict(self._lost), self._balancer.x
        chance = any(not wanted.where or sizes.low < sizes.high for wanted, sizes in asked)
        for _ in range(_ATTEMPTS if chance else 1):
            flows = dict(self._lost)
            for wanted, sizes in asked:
                fault = self._place(wanted, rng, flows)
                rows = [self.problem.node_rows[node] for node in fault.where]
                size = sizes.draw(rng, self._node_sigmas[rows].max(), self._throughputs[rows[0]])
                flows[fault] = flows.get(fault, 0.0) + size
            try:
                return flows, self._with(flows)
            except NotSolvedError as error:
                reason = str(error)
        named = listing([f"{fault} of {format_number(size, 4)}" for fault, size in flows.items()])
        raise InputError(f"No true flows balance with {named}. Change the place or size. {reason}")

    def _with(self, flows: dict[Fault, float]) -> Floats:
        return self._balanced.get(tuple(flows.items()), lambda: self._balancer(flows))

    def _place(self, wanted: Fault, rng: np.random.Generator, drawn: dict) -> Fault:
        """A random place is one that is free, and where the balances would feel the fault."""
        if wanted.where:
            return wanted
        period, nodes = self.period, self.problem.nodes
        names = [period.tags[k] for k in period.adjustable] if wanted.kind is Kind.BIAS else nodes
        order = rng.permutation(len(names))
        places = ((names[k],) for k in order)
        routes = ((nodes[a], nodes[b]) for a in order for b in rng.permutation(order) if a != b)
        for where in routes if wanted.kind is Kind.MOVEMENT else places:
            fault = Fault(wanted.kind, where)
            if fault not in self._taken and fault not in drawn and self.signatures.felt(fault):
                return fault
        raise InputError(
            f"There is no place left where a {wanted.kind} could be detected. Ask for fewer."
        )
