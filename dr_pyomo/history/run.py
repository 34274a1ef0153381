"""`reconcile_history`."""

from typing import Any

from dr_pyomo.files.frames import as_readings
from dr_pyomo.history.batch import Batch, Workers
from dr_pyomo.history.results import History
from dr_pyomo.plant.flowsheet import Flowsheet, snapshot
from dr_pyomo.plant.variables import readable


def reconcile_history(
    plant: Flowsheet,
    table: Any,
    method: Any = None,
    *,
    solver: str | None = None,
    workers: Workers = None,
    **options: Any,
) -> History:
    """Balance every period of a table: a DataFrame, long or wide, or the path of a file.

    A period that fails has a Result that says why, and the rest go on. `workers` is a number of
    processes or any `concurrent.futures` executor; by default a long run uses every core. A
    dynamic plant gives one result per window, and is solved in this process.
    """
    readings = as_readings(table, known=readable(snapshot(plant).contents))
    batch = Batch(plant.copy(), readings, method, solver, options)
    return History(batch.results(workers), batch)
