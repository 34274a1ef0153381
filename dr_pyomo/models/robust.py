"""Reconciliation under an M-estimator's loss: an NLP."""

from collections.abc import Mapping
from typing import Any

import pyomo.core as pyo

from dr_pyomo.models.balances import deviations, plant_model
from dr_pyomo.models.estimator import Estimator
from dr_pyomo.models.tracing import pyomo_loss
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem

# (ease, width): a convex fit, then the loss itself, tightened by steps.
STAGES = ((1.0, 1.0), (0.0, 2.0), (0.0, 1.0))


def robust_model(problem: Problem, period: Period, estimator: Estimator) -> pyo.ConcreteModel:
    """min Σ ρ(r), with r each meter's adjustment in sigmas."""
    model = plant_model(problem, period)
    model.residual = pyo.Expression(model.meters, initialize=deviations(model, period))
    add_loss(model, model.residual, estimator)
    return model


def add_loss(model: pyo.ConcreteModel, residuals: Mapping[Any, Any], estimator: Estimator) -> None:
    """Give a model the objective Σ ρ(r), and the two parameters that lead a solver to it.

    `width` stretches the loss, and `ease` = 1 puts the convex Σ √(1 + r²) in its place.
    """
    rho, sizes = pyomo_loss(estimator), list(residuals.values())
    model.ease = pyo.Param(mutable=True, initialize=0.0)
    model.width = pyo.Param(mutable=True, initialize=1.0)
    if estimator.influence(1e-3) > 0.1 * estimator.influence(1.0):  # a corner at 0, as in l1
        model.magnitude = pyo.Var(range(len(sizes)), bounds=(0, None), initialize=1.0)
        model.covers = pyo.ConstraintList()
        for size, residual in zip(model.magnitude.values(), sizes, strict=True):
            model.covers.add(residual <= size)
            model.covers.add(-residual <= size)
        sizes = list(model.magnitude.values())
    if estimator.convex:
        model.objective = pyo.Objective(expr=sum(rho(r) for r in sizes))
        return
    model.loss = pyo.Expression(expr=sum(rho(r / model.width) for r in sizes))
    model.convex_loss = pyo.Expression(expr=sum(pyo.sqrt(1 + r**2) for r in sizes))
    blend = (1 - model.ease) * model.loss + model.ease * model.convex_loss
    model.objective = pyo.Objective(expr=blend)


def stages(model: pyo.ConcreteModel) -> tuple[tuple[float, float], ...]:
    return STAGES if hasattr(model, "convex_loss") else STAGES[-1:]
