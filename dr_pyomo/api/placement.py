"""`place_meters`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from dr_pyomo.api.flowsheet import Flowsheet
from dr_pyomo.api.period import reconcile
from dr_pyomo.errors import InputError, warn
from dr_pyomo.fitting.reconciliation import values_of
from dr_pyomo.number_format import format_number
from dr_pyomo.plant import values
from dr_pyomo.plant.builder import contents_of
from dr_pyomo.plant.variables import stocks

if TYPE_CHECKING:
    import pandas as pd

_FEW_CANDIDATES, _WIDE_GAP = 50, 0.01


def place_meters(
    plant: Flowsheet,
    readings: Any,
    candidates: Mapping[str, tuple[float | str, float]],
    require: Mapping[str, float] | None = None,
    *,
    survive: Sequence[str] = (),
    distinguish: Sequence[tuple[str, str]] = (),
    gap: float | None = None,
    time_limit: float = 120.0,
) -> "pd.DataFrame":
    """The cheapest set of new meters that meets the requirements, beside those that are read.

    `candidates` maps a variable to the (sigma, cost) of a meter on it, and `require` maps a
    variable or definition to the largest sd allowed. Those in `survive` must stay observable if any
    one meter fails. `distinguish` lists pairs of faults that must be told apart: a meter's tag for
    its bias, a node for its leak, or "A->B" for a movement.

    The result has the `sigma` and `cost` of each chosen meter, by variable. Its `attrs` hold the
    total `cost`, a `bound` that no set beats, the `gap` between them, and the `sd` of each figure.
    The search ends at `gap`, by default 0 for up to 50 candidates and 0.01 for more, or else after
    `time_limit` seconds with a warning. If no set will do, NotSolvedError says what fails.
    """
    import pandas as pd

    from dr_pyomo.study.placement.choice import place
    from dr_pyomo.study.placement.request import read_request
    from dr_pyomo.study.propagation import Restated

    contents, result = contents_of(plant), reconcile(plant, readings)
    tags = set(values_of(result._record).meters.index)
    request = read_request(contents, tags, candidates, require, survive, distinguish)
    usual = _WIDE_GAP * (len(request.costs) > _FEW_CANDIDATES)
    gap, seconds = (
        _not_negative("gap", usual if gap is None else gap),
        _not_negative("time_limit", time_limit),
    )
    named = stocks(contents).keys() & {*request.sigmas, *request.limits, *request.survive}
    found = place(Restated(result._record, result._origin, named), request, gap, seconds)
    index = pd.Index(list(found.meters), name="variable")
    frame = pd.DataFrame(list(found.meters.values()), index, ["sigma", "cost"], float)
    cost = float(frame["cost"].sum())
    reached = max(1 - found.bound / cost, 0.0) if cost else 0.0
    if reached > gap + 1e-6:
        warn(
            f"This set meets the requirements, but one up to {format_number(100 * reached, 2)}% "
            "cheaper was not ruled out. Raise time_limit to search on."
        )
    frame.attrs = {"cost": cost, "bound": found.bound, "gap": reached, "sd": found.sds}
    return frame


def _not_negative(name: str, given: object) -> float:
    try:
        if (number := values.bound(given)) >= 0:
            return number
    except ValueError:
        pass
    raise InputError(f"{name} is {given!r}. Give a number of 0 or more.")
