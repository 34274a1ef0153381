"""The choice of new meters as a mixed-integer program."""

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import LinearExpression

from dr_pyomo.arrays import Floats


def placement_model(costs: Floats) -> pyo.ConcreteModel:
    """Minimise Σ cost·buy. The requirements come in as `cuts`, each Σ weight·buy ≥ least."""
    model = pyo.ConcreteModel("placement")
    model.buy = pyo.Var(range(len(costs)), domain=pyo.Binary)
    model.cuts = pyo.ConstraintList()
    model.cost = pyo.Objective(expr=_weighted(model, costs))
    return model


def add_cut(model: pyo.ConcreteModel, weights: Floats, least: float) -> None:
    model.cuts.add(_weighted(model, weights) >= least)


def _weighted(model: pyo.ConcreteModel, weights: Floats) -> LinearExpression:
    used = np.flatnonzero(weights).tolist()
    return LinearExpression([float(weights[k]) * model.buy[k] for k in used])
