"""Which rows of a long table to show."""

from collections.abc import Sequence

import numpy as np

from dr_pyomo.arrays import Bools, Floats
from dr_pyomo.fitting.reconciliation import Values


def most_relevant(keys: Sequence[Floats | Bools], room: int, in_order: int) -> list[int]:
    """Up to `in_order` rows as they come. Of more, the `room` with the largest keys, the first key
    deciding."""
    if len(keys[0]) <= min(room, in_order):
        return list(range(len(keys[0])))
    ranked = np.lexsort([-np.nan_to_num(np.asarray(key, float)) for key in reversed(keys)])
    return list(ranked[:room].tolist())


def variable_keys(values: Values) -> list[Floats | Bools]:
    """Variables with an accused meter come first, then ambiguous ones, then the largest tests."""
    row_of = {name: row for row, name in enumerate(values.variables.index)}
    rows = np.array([row_of[name] for name in values.meters.columns["measures"]], dtype=int)
    biased = accused(values)
    suspect, tests = np.zeros((2, len(row_of)))
    np.maximum.at(suspect, rows, [tag in biased for tag in values.meters.index])
    np.fmax.at(tests, rows, np.abs(values.meters.columns["test"]))
    return [suspect, ambiguous(values), tests]


def accused(values: Values) -> set[str]:
    """The meters that are found to be biased."""
    return {tag for finding in values.findings for tag in finding.fault.meters}


def ambiguous(values: Values) -> Bools:
    """Per variable, whether its value depends on which explanation is true."""
    table = values.variables
    return np.asarray(table.columns.get("ambiguous", np.zeros(len(table.index))), bool)
