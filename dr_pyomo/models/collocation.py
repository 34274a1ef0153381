"""A window of a dynamic plant under an M-estimator's loss: an NLP, by Pyomo.DAE's collocation."""

import math
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo import dae
from pyomo.dae.plugins.colloc import Collocation_Discretization_Transformation

from dr_pyomo.arrays import Floats
from dr_pyomo.models.arithmetic import PYOMO
from dr_pyomo.models.estimator import Estimator
from dr_pyomo.models.robust import add_loss
from dr_pyomo.plant.expressions import evaluate
from dr_pyomo.problem.dynamics import Dynamics
from dr_pyomo.problem.window import Window


def collocation_model(
    dynamics: Dynamics, samples: int, elements: int, estimator: Estimator
) -> pyo.ConcreteModel:
    """min Σ ρ(r) along a trajectory, with three Radau points in each of `elements` per interval.

    The model's time counts samples, so that one model serves every window however uneven. A driver
    jumps at a sample, and the algebraic variables with it: `x` holds their values up to each
    sample, and `sampled` those just after, which the meters see.
    """
    problem, model = dynamics.problem, pyo.ConcreteModel()
    count, states = len(problem.names), dynamics.states.tolist()
    algebraic, rates = dynamics.algebraic.tolist(), range(count, count + len(states))
    meters = np.flatnonzero(~dynamics.exact).tolist()

    def bounds(_: Any, k: int, __: float) -> tuple[float, float] | None:
        return (problem.lower[k], problem.upper[k]) if k < count else None

    model.samples = pyo.RangeSet(0, samples - 1)
    model.t = dae.ContinuousSet(initialize=np.arange((samples - 1) * elements + 1) / elements)
    model.x = pyo.Var(states, model.t, bounds=bounds)
    model.z = pyo.Var(algebraic, model.t, bounds=bounds)
    model.slope = dae.DerivativeVar(model.x, wrt=model.t)
    discretisation = Collocation_Discretization_Transformation()
    discretisation.apply_to(model, nfe=(samples - 1) * elements, ncp=3, scheme="LAGRANGE-RADAU")
    unknown = [*algebraic, *dynamics.free.tolist(), *rates]
    model.sampled = pyo.Var(unknown, model.samples, bounds=bounds)
    model.input = pyo.Param(dynamics.inputs.tolist(), model.samples, mutable=True, initialize=0)
    model.duration = pyo.Param(model.samples, mutable=True, initialize=1)
    model.reading = pyo.Param(meters, model.samples, mutable=True, initialize=0)
    model.precision = pyo.Param(meters, model.samples, mutable=True, initialize=0)

    def at_sample(k: int, sample: int) -> Any:
        owner = model.x if k in states else model.sampled if k in unknown else model.input
        return owner[k, sample]

    def between(k: int, t: float) -> Any:
        sample = math.ceil(t) - 1
        if k >= count:
            return model.slope[states[k - count], t] / model.duration[sample]
        return (
            model.x[k, t]
            if k in states
            else model.z[k, t]
            if k in algebraic
            else at_sample(k, sample)
        )

    def holding(value: Any) -> Any:
        return lambda _, row, t: evaluate(dynamics.rows[row], lambda k: value(k, t), PYOMO) == 0

    rows = range(len(dynamics.rows))
    model.between = pyo.Constraint(rows, list(model.t)[1:], rule=holding(between))
    model.at_samples = pyo.Constraint(rows, model.samples, rule=holding(at_sample))
    residuals = {
        (m, j): (at_sample(int(dynamics.measured[m]), j) - reading) * model.precision[m, j]
        for (m, j), reading in model.reading.items()
    }
    add_loss(model, residuals, estimator)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    return model


def load_window(model: pyo.ConcreteModel, window: Window, values: Floats, noise: Floats) -> None:
    """Set the readings, and start from the trajectory `values`. `noise` scales each variable."""
    dynamics, clock = window.dynamics, window.clock
    for sample, duration in enumerate(np.diff(clock).tolist()):
        model.duration[sample] = duration
    for (meter, sample), reading in model.reading.items():
        read = not math.isnan(window.readings[sample, meter])
        reading.value = float(window.readings[sample, meter]) if read else 0.0
        model.precision[meter, sample] = float(1 / window.sigmas[sample, meter]) if read else 0.0
    for (k, sample), held in model.input.items():
        held.value = float(values[sample, k])

    def start(variable: Any, k: int, times: list[Any], series: Floats, scale: float) -> None:
        between = np.interp(times, np.arange(len(window)), series).tolist()
        for t, value in zip(times, between, strict=True):
            variable[k, t].set_value(value, skip_validation=True)
            model.scaling_factor[variable[k, t]] = 1 / scale

    times, samples = list(model.t), list(model.samples)
    for j, k in enumerate(dynamics.states.tolist()):
        start(model.x, k, times, values[:, k], noise[k])
        start(model.slope, k, times, np.gradient(values[:, k]), noise[k])
        rates, scale = np.gradient(values[:, k], clock), noise[k] * len(window) / clock[-1]
        start(model.sampled, len(dynamics.problem.names) + j, samples, rates, scale)
    for k in dynamics.algebraic.tolist():
        start(model.z, k, times, values[:, k], noise[k])
    for k in [*dynamics.algebraic.tolist(), *dynamics.free.tolist()]:
        start(model.sampled, k, samples, values[:, k], noise[k])


def solution(model: pyo.ConcreteModel, dynamics: Dynamics) -> tuple[Floats, Floats]:
    """The states and the free variables, each with a row per sample."""
    return tuple(  # type: ignore[return-value]
        np.array([[variable[k, j].value for k in chosen.tolist()] for j in model.samples], float)
        for variable, chosen in ((model.x, dynamics.states), (model.sampled, dynamics.free))
    )
