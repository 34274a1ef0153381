"""Faults whose one size enters several readings, such as an amount booked to the wrong meter."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dr_pyomo.faults import Fault
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem


def offset_meters(period: Period, faults: Sequence[Fault]) -> dict[str, int]:
    """Each meter whose reading the faults offset, with the variable that it measures."""
    return {tag: period.variable_of(tag) for fault in faults for tag in fault.meters}


def with_offsets(problem: Problem, faults: Sequence[Fault], meters: Mapping[str, int]) -> Problem:
    """The problem, which has the faults' sizes, with a last variable and a row for each meter:

    what the meter shows without noise = the variable that it measures + the faults' offsets
    """
    if not meters:
        return problem
    first, names = len(problem.names), [f"offset of {tag}" for tag in meters]
    rows = [
        {first + k: -1.0, variable: 1.0}
        | {problem.index[str(f)]: f.offsets[tag] for f in faults if tag in f.meters}
        for k, (tag, variable) in enumerate(meters.items())
    ]
    return problem.with_free_variables(names).with_rows(names, rows, np.zeros(len(rows)))


def reading_offsets(problem: Problem, period: Period, meters: Mapping[str, int]) -> Period:
    """The period with those meters on the variables that `with_offsets` gave the problem."""
    variables, first = period.variables.copy(), len(problem.names) - len(meters)
    for k, tag in enumerate(meters):
        if tag in period.index:  # unless it is biased as well
            variables[period.index[tag]] = first + k
    return replace(period, variables=variables) if meters else period
