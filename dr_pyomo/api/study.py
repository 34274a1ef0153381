"""`run_study`."""

from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from dr_pyomo.api.flowsheet import Flowsheet
from dr_pyomo.faults import Kind
from dr_pyomo.plant.builder import contents_of

if TYPE_CHECKING:
    import pandas as pd


def run_study(
    plant: Flowsheet,
    truth: Any = None,
    methods: Any = None,
    *,
    readings: Any = None,
    bias: Any = None,
    leak: Any = None,
    movement: Any = None,
    outliers: float | str | None = None,
    trials: int = 100,
    seed: int = 0,
    workers: int | Executor | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """Plant faults on true values, and score each method on the same noisy readings.

    `truth` maps variables to values that balance; without it, `readings` are reconciled to give
    them. `readings` also say which meters are read, and any sigmas that the plant lacks.
    A method is a name, text such as "cauchy c=2", or a pair of a name and its options; other
    `options` go to every method that has them. A fault is written "x2", "x2=1.8",
    "any=+-3..9sigma" or "N1->N3=10%"; give a list for several.

    There is a row per method: SSE, TER, RER, OP, AVTI and OPF, each with its standard error
    (`SSE_se`, ...), then `seconds` per trial, `trials` and the number of them that `failed`.
    """
    from dr_pyomo.study.run import compare

    faults = {Kind.BIAS: bias, Kind.LEAK: leak, Kind.MOVEMENT: movement}
    return compare(
        contents_of(plant),
        truth,
        readings,
        methods,
        options,
        faults,
        outliers,
        trials,
        seed,
        workers,
    )
