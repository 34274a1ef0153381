"""Limits on the meters' adjustments.

A method first solves without them, so they neither cause nor hide a finding. A meter that is
found biased is then freed of its limit. If any other is broken, the method solves within them.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.errors import NotSolvedError, listing
from dr_pyomo.faults import sized_faults
from dr_pyomo.fitting.conclusion import Solution
from dr_pyomo.fitting.failures import LIMIT_ADVICE, linear_conflict
from dr_pyomo.number_format import format_number
from dr_pyomo.plant.values import Amount
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.stocks import carried_tags
from dr_pyomo.status import Status

_ROUNDING, _NEAR = 1e-9, 1e-3  # in sigmas: what does not break a limit, and what is at one

Hold = Callable[[Period, Solution], Solution]  # solves again, within the period's limits


def stated_limits(problem: Problem) -> dict[str, Amount]:
    """By tag. A stock reading that is carried to another period keeps its gauge's limit."""
    meters = problem.plant.meters.items()
    own = {tag: meter.limit for tag, meter in meters if meter.limit is not None}
    return own | {carried: limit for tag, limit in own.items() for carried in carried_tags(tag)}


def within_limits(
    problem: Problem, period: Period, stated: Mapping[str, Amount], found: Solution, hold: Hold
) -> Solution:
    """`found`, or what `hold` makes of it, with a note on each limit that binds or is lifted."""
    sizes = {
        tag: stated[tag].absolute + stated[tag].percent / 100 * abs(reading)
        for tag, reading in zip(period.tags, period.readings.tolist(), strict=True)
        if tag in stated
    }
    biased = {tag for fault in found.faults for tag in fault.meters}
    limited = replace(period, limits={t: size for t, size in sizes.items() if t not in biased})
    notes = []
    if broken := period.tags_where(_excess(limited, found.x) > _ROUNDING):
        _require_room(problem, limited)
        try:
            found = hold(limited, found)
        except NotSolvedError as error:
            raise _explained(problem, limited, found, broken, error) from None
        if still := period.tags_where(_excess(limited, found.x) > _NEAR):
            raise NotSolvedError(f"The solver's answer breaks the limits of {listing(still)}.")
        # A search may stop short of a limit that it could not cross.
        held = period.tags_where(_excess(limited, found.x) > -_NEAR) or broken
        notes.append(
            f"Held by the limit on its adjustment: {listing(held)}. "
            "The sds and tests take no account of limits."
        )
    lifted = replace(period, limits={t: size for t, size in sizes.items() if t in biased})
    if beyond := period.tags_where(_excess(lifted, found.x) > _ROUNDING):
        notes.append(f"Found biased, and so adjusted beyond its limit: {listing(beyond)}.")
    return found._replace(notes=(*found.notes, *notes))


def _excess(period: Period, x: Floats) -> Floats:
    """Per meter, by how many sigmas its adjustment exceeds its limit."""
    over = np.abs(x[period.variables] - period.readings) - period.leeway
    return np.where(period.exact, -np.inf, over / np.where(period.exact, 1.0, period.sigmas))


def _require_room(problem: Problem, period: Period) -> None:
    """Refuse limits that leave a variable no value, whatever the balances."""
    lower, upper = period.bounds(problem)
    exact = period.variables[period.exact]
    lower[exact] = np.maximum(lower[exact], period.readings[period.exact])
    upper[exact] = np.minimum(upper[exact], period.readings[period.exact])
    clauses = []
    for variable in np.flatnonzero(lower > upper)[:8]:
        meters = (period.variables == variable) & (np.isfinite(period.leeway) | period.exact)
        readings = [
            f"{tag} = {format_number(period.readings[period.index[tag]])}"
            for tag in period.tags_where(meters)
        ]
        low, high = map(format_number, (problem.lower[variable], problem.upper[variable]))
        clauses.append(
            f"no value of {problem.names[variable]} from {low} to {high} "
            f"is within the limits of {listing(readings)}"
        )
    if clauses:
        message = f"The plant cannot balance: {'; '.join(clauses)}. {LIMIT_ADVICE}"
        raise NotSolvedError(message, Status.INFEASIBLE)


def _explained(
    problem: Problem, period: Period, free: Solution, broken: list[str], error: NotSolvedError
) -> NotSolvedError:
    """The error that names the rows and limits in conflict. The balances are linearised at the
    answer without limits."""
    faulty = problem.with_faults(sized_faults(free.faults))
    conflict = linear_conflict(faulty.linearised(free.x), period) or NotSolvedError(
        f"No answer was found within the limits of {listing(broken)}. {error}", error.status
    )
    worst = int(np.argmax(_excess(period, free.x)))
    adjustment = free.x[period.variables[worst]] - period.readings[worst]
    size, limit = format_number(adjustment, 3), format_number(period.leeway[worst], 3)
    return NotSolvedError(
        f"{conflict} Furthest out is {period.tags[worst]}, which would be adjusted by "
        f"{size} against a limit of {limit}.",
        conflict.status,
    )
