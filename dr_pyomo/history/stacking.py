"""The tables of many periods as arrays with a row per period."""

from collections.abc import Sequence

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.fitting.reconciliation import Reconciliation, values_of


def stacked(
    results: Sequence[Reconciliation], table: str, *columns: str
) -> tuple[list[str], Floats]:
    """Every name in a table, and its figures by (column, period, name); NaN where absent.

    The fullest period sets the order of the names, so a gap in the first does not upset it.
    """
    tables = {k: getattr(values_of(r), table) for k, r in enumerate(results) if r.solved}
    orders = dict.fromkeys(tuple(each.index) for each in tables.values())
    fullest_first = sorted(orders, key=len, reverse=True)
    names = list(dict.fromkeys(name for order in fullest_first for name in order))
    place = {name: k for k, name in enumerate(names)}
    places = {order: np.array([place[name] for name in order], int) for order in orders}
    figures = np.full((len(columns), len(results), len(names)), np.nan)
    for period, each in tables.items():
        at = places[tuple(each.index)]
        for layer, column in zip(figures, columns, strict=True):
            layer[period, at] = each.columns.get(column, np.nan)
    return names, figures
