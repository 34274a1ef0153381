"""Results in plain words. The text has no markup: each report escapes it in its own way."""

from datetime import datetime

import numpy as np

from dr_pyomo.critical_values import chi2_limit
from dr_pyomo.errors import listing
from dr_pyomo.fitting.reconciliation import GlobalTest, Reconciliation, values_of
from dr_pyomo.number_format import format_number
from dr_pyomo.plant.readings import Time
from dr_pyomo.report.findings import describe
from dr_pyomo.status import Status


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def period_name(time: Time, position: int) -> str:
    """A period by its time or, if it has none, by its position from 1."""
    if isinstance(time, datetime):
        return time.isoformat(sep=" ")
    return f"Period {position}" if time is None else f"Time {time}"


def verdict(result: Reconciliation) -> list[str]:
    """One entry per finding or, when there is none, one that says how much that means."""
    if not result.solved:
        return [f"Not solved ({result.status}): there are no values."]
    if findings := values_of(result).findings:
        return [describe(finding) for finding in findings]
    if breaks := result.details.get("breaks"):
        tanks = listing([each["tank"] for each in breaks])
        return [f"The opening stock of {tanks} does not follow from the periods before."]
    test = result.global_test
    if test is None:
        return ["No fault is named, but the readings were not tested."]
    if test.dof == 0 and test.passed:
        return ["Nothing could be checked: no reading is redundant, so a fault would not show."]
    if (factor := values_of(result).sigma_factor) > 1:
        more = format_number(factor, 2)
        return [f"No fault stands out, but the readings scatter {more} times as much as stated."]
    if test.passed:
        return ["No fault found: the readings pass the global test."]
    text = f"The readings fail the global test, although {result.method} names no fault."
    if test.dof and test.limit < test.statistic <= chi2_limit(test.dof, 0.001):
        return [f"{text} They fail narrowly, and sound readings fail one time in 20."]
    return [f"{text} A meter, a sigma or the flowsheet is probably wrong, and the values with it."]


def describe_status(result: Reconciliation) -> str:
    by = result.method + (f" with {result.solver}" if result.solver not in (None, "direct") else "")
    text = f"Status: {result.status}, by {by}."
    if result.status != Status.FEASIBLE:
        return text
    known = result.gap is not None and np.isfinite(result.gap)
    if result.method == "likelihood" and not known:
        return (
            f"{text} The balances close, but this set of faults is not proven to be the best: "
            "the plant was searched neighbourhood by neighbourhood."
        )
    gap = (
        f"the gap is {format_number(100 * (result.gap or 0), 3)}%"
        if known
        else "the gap is unknown"
    )
    return (
        f"{text} This answer is not proven to be the best: a limit was reached or only part "
        f"was searched, and {gap}."
    )


def describe_layers(result: Reconciliation) -> list[str]:
    """For a method that works in layers: their order, and how each parameter moved."""
    details = result.details
    if not (details.get("layers") and details.get("iterations")):
        return []
    text = f"Layers, in order: {listing(details['layers'])}."
    steps = [step["parameters"] for step in details["iterations"]]
    if moves := [
        f"{n} went from {format_number(v, 4)} to {format_number(steps[-1][n], 4)}"
        for n, v in steps[0].items()
    ]:
        ending = "and settled" if details["settled"] else "without settling"
        text += f" In {counted(len(steps) - 1, 'iteration')}, {listing(moves)}, {ending}."
    return [text]


def describe_test(test: GlobalTest) -> str:
    if test.dof == 0:
        return "Global test: not possible, with 0 degrees of freedom."
    return (
        f"Global test of the raw readings: {'passed' if test.passed else 'failed'}, "
        f"{format_number(test.statistic, 4)} against a limit of {format_number(test.limit, 4)} "
        f"with {counted(test.dof, 'degree')} of freedom."
    )
