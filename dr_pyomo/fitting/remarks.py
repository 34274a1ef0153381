"""Notes on a period's readings, whatever the method."""

from collections.abc import Sequence

import numpy as np

from dr_pyomo.errors import listing
from dr_pyomo.fitting.steam_guess import dead_thermometers
from dr_pyomo.plant.expressions import leaves_of
from dr_pyomo.problem.balances import EQUATION
from dr_pyomo.problem.domains import why_undefined
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.sigmas import ADD_A_FLOOR, faint
from dr_pyomo.problem.stocks import gauge_of


def remarks(problem: Problem, period: Period, biased: Sequence[str] = ()) -> tuple[str, ...]:
    """`biased` holds the tags of the meters that were found to be biased."""
    notes = []
    if _is_unread(problem, period):
        notes.append("No meter was read in this period. Check the source of the readings.")
    if tags := _faint_suspects(problem, period, biased):
        notes.append(
            f"The reading of {listing(tags)} is near zero, where a percent sigma makes it all but "
            f"exact. {ADD_A_FLOOR}"
        )
    if tags := dead_thermometers(problem, period):
        fate = "do not rely on these values"
        if set(tags) <= set(biased):
            fate = "it was set aside. If its bias has no sd, the size is only a guess"
        notes.append(
            f"The reading of {listing(tags)} is at or below freezing, outside the range of "
            f"IAPWS-IF97 for steam, so {fate}. Check the sensor, its unit and the phase."
        )
    return tuple(notes)


def undefined_at_readings(problem: Problem, period: Period) -> str | None:
    """Sentences on the first row that the readings alone leave with no value, if there is one."""
    x = period.place(np.full(len(problem.names), np.nan))
    for row, _, tree in problem.nonlinear.terms:
        if problem.row_kinds[row] == EQUATION and (reason := why_undefined(tree, x)):
            used = [leaf for leaf in leaves_of(tree) if isinstance(leaf, int)]
            tags = listing(period.tags_where(np.isin(period.variables, used)))
            return (
                f"There is no value or slope for {problem.labels[row]} at the readings, where "
                f"{reason}. It is out of its domain: check {tags}. A quantity that is only to be "
                "reported is safer as a definition, which never stops a solve."
            )
    return None


def _is_unread(problem: Problem, period: Period) -> bool:
    """Nominal values and stocks carried from another period are not readings of this one."""
    meters = problem.plant.meters
    return all(
        gauge_of(tag) != tag or (tag in meters and meters[tag].nominal == reading)
        for tag, reading in zip(period.tags, period.readings, strict=True)
    )


def _faint_suspects(problem: Problem, period: Period, biased: Sequence[str]) -> list[str]:
    """The accused meters that may only lack a floor to their sigma."""
    if not (meters := [period.index[tag] for tag in biased if tag in period.proportional]):
        return []
    accused = np.zeros(len(period.tags), bool)
    accused[meters] = True
    return period.tags_where(faint(problem, period.readings, period.variables, accused))
