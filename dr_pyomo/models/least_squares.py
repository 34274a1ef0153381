"""Weighted least squares: a QP on a linear plant, and otherwise an NLP."""

import pyomo.core as pyo

from dr_pyomo.models.balances import deviations, plant_model
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem


def least_squares_model(problem: Problem, period: Period) -> pyo.ConcreteModel:
    """min Σ r², with r each meter's adjustment in sigmas."""
    model = plant_model(problem, period)
    model.residual = pyo.Expression(model.meters, initialize=deviations(model, period))
    model.objective = pyo.Objective(expr=sum(r**2 for r in model.residual.values()))
    return model
