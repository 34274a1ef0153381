"""What a user has added to a Pyomo model, brought back so that classes and sds reflect it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import identify_variables
from pyomo.core.expr.calculus.derivatives import Modes, differentiate

from dr_pyomo.arrays import entries
from dr_pyomo.models.balances import rows_of, variables_of
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.terms import Terms


def with_added_rows(problem: Problem, period: Period, model: Any) -> Problem:
    """The problem with a row for each variable that the user fixed, and for each equality that
    the user added on the plant's variables, linearised at the solved model's values."""
    own = variables_of(model)[: len(problem.names)]
    columns = {id(variable): k for k, variable in enumerate(own)}
    exact, ours = set(period.variables[period.exact].tolist()), set(map(id, rows_of(model)))
    added = [(v.name, v) for k, v in enumerate(own) if v.fixed and k not in exact]
    added += [
        (constraint.name, constraint.body)
        for constraint in model.component_data_objects(pyo.Constraint, active=True)
        if constraint.equality and id(constraint) not in ours
    ]
    labels, rhs, triples = list(problem.labels), list(problem.rhs), []
    for name, body in added:
        used = list(identify_variables(body))
        if all(id(variable) in columns for variable in used):
            slopes = differentiate(body, wrt_list=used, mode=Modes.reverse_numeric)
            pairs = list(zip(used, slopes, strict=True))
            triples += [(len(rhs), columns[id(variable)], slope) for variable, slope in pairs]
            rhs.append(sum(slope * variable.value for variable, slope in pairs))
            labels.append(f"constraint {name}")
    shape = (len(rhs), len(problem.names))
    return replace(
        problem,
        labels=labels,
        rhs=np.array(rhs, float),
        linear=problem.linear.plus(entries(triples, shape)),
        nonlinear=Terms(problem.nonlinear.terms, shape),
    )


def with_model_readings(period: Period, model: Any) -> Period:
    """The period with the model's readings and sigmas, which the user may have changed."""
    readings, sigmas = period.readings.copy(), period.sigmas.copy()
    readings[period.adjustable] = [reading.value for reading in model.reading.values()]
    sigmas[period.adjustable] = [sigma.value for sigma in model.sigma.values()]
    for meter in np.flatnonzero(period.exact):
        readings[meter] = variables_of(model)[period.variables[meter]].value
    return replace(period, readings=readings, sigmas=sigmas)
