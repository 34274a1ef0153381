"""What a user has changed in a Pyomo model, brought back so that classes and sds reflect it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import identify_variables
from pyomo.core.expr.calculus.derivatives import Modes, differentiate

from dr_pyomo.arrays import entries
from dr_pyomo.errors import InputError
from dr_pyomo.faults import sized_faults
from dr_pyomo.fitting.conclusion import Solution
from dr_pyomo.models.balances import rows_of, variables_of
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem


def with_model_readings(problem: Problem, period: Period, model: Any) -> Period:
    """The period with the model's readings and sigmas. Refuses a change that has no meaning."""
    if problems := [*_broken_parts(problem, model), *_bad_readings(period, model)]:
        raise InputError(problems)
    readings, sigmas, variables = period.readings.copy(), period.sigmas.copy(), variables_of(model)
    readings[period.adjustable] = [reading.value for reading in model.reading.values()]
    sigmas[period.adjustable] = [sigma.value for sigma in model.sigma.values()]
    readings[period.exact] = [variables[k].value for k in period.variables[period.exact]]
    return replace(period, readings=readings, sigmas=sigmas)


def inactive_rows(model: Any) -> list[int]:
    """Ask before a solve, which also deactivates the rows that others imply."""
    return [row for row, constraint in enumerate(rows_of(model)) if not constraint.active]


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
    labels, rows, rhs = [], [], []
    for name, body in added:
        used = [v for v in identify_variables(body) if id(v) in columns or not v.fixed]
        if used and all(id(variable) in columns for variable in used):
            slopes = differentiate(body, wrt_list=used, mode=Modes.reverse_numeric)
            pairs = list(zip(used, slopes, strict=True))
            rows.append({columns[id(variable)]: slope for variable, slope in pairs})
            rhs.append(sum(slope * variable.value for variable, slope in pairs))
            labels.append(f"constraint {name}")
    return problem.with_rows(labels, rows, np.array(rhs, float))


def with_rows_released(
    problem: Problem, solution: Solution, rows: list[int]
) -> tuple[Problem, Solution]:
    """A free slack in each of these rows, so that they check and determine nothing."""
    first = len(problem.names)
    wider = problem.with_free_variables([f"slack of {problem.labels[row]}" for row in rows])
    slacks = entries([(row, first + k, 1.0) for k, row in enumerate(rows)], wider.linear.shape)
    released = replace(wider, linear=wider.linear.plus(slacks))
    left = problem.with_faults(sized_faults(solution.faults)).residual(solution.x)[rows]
    return released, solution._replace(x=np.insert(solution.x, first, -np.nan_to_num(left)))


def _broken_parts(problem: Problem, model: Any) -> Iterator[str]:
    objectives = len(list(model.component_data_objects(pyo.Objective, active=True)))
    if objectives != 1:
        yield f"The model has {objectives} active objectives. Leave exactly one active."
    if len(rows_of(model)) != len(problem.rhs):
        yield (
            "Rows were added to or deleted from the model's balance or equation. Deactivate a row "
            "to leave it out, and put your own in a new Constraint."
        )


def _bad_readings(period: Period, model: Any) -> Iterator[str]:
    def is_number(value: object) -> bool:
        return isinstance(value, Real) and math.isfinite(value)

    for tag in model.meters:
        reading, sigma = model.reading[tag].value, model.sigma[tag].value
        if not is_number(reading):
            yield f"The model's reading of {tag} is {reading}. Give a finite number."
        if not (is_number(sigma) and sigma > 0):
            yield (
                f"The model's sigma of {tag} is {sigma}. Give a number above 0, or build the "
                "model with a sigma of 0 for an exact value."
            )
    variables = variables_of(model)
    for meter in np.flatnonzero(period.exact):
        variable = variables[period.variables[meter]]
        if not (variable.fixed and is_number(variable.value)):
            yield (
                f"The reading of {period.tags[meter]} is exact, so {variable.name} must stay fixed "
                "at a number. To free it, build the model with a sigma for it, or with no reading."
            )
