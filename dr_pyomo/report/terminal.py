"""What `reconcile` shows a person."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from dr_pyomo.fitting.reconciliation import Reconciliation, Values, values_of
from dr_pyomo.number_format import format_number
from dr_pyomo.report import sentences
from dr_pyomo.report.findings import MOST_ALTERNATIVES, details, headline
from dr_pyomo.report.relevance import ambiguous, most_relevant, variable_keys
from dr_pyomo.report.screen import Screen
from dr_pyomo.report.sentences import counted
from dr_pyomo.status import Status

MOST_ROWS = 200


def show_result(screen: Screen, result: Reconciliation) -> None:
    """One period in full: the findings, the cautions and the table."""
    findings = values_of(result).findings if result.solved else ()
    for finding in findings:
        screen.line(headline(finding), "bold")
        for sentence in details(finding, MOST_ALTERNATIVES):
            screen.line(f"  {sentence}")
    for sentence in () if findings else sentences.verdict(result):
        screen.line(sentence, "bold")
    screen.line()
    for note in result.notes:
        screen.line(f"Note: {note}", "yellow")
    screen.line(
        sentences.describe_status(result), "" if result.status == Status.OPTIMAL else "yellow"
    )
    for sentence in sentences.describe_layers(result):
        screen.line(sentence)
    if result.global_test is not None:
        screen.line(sentences.describe_test(result.global_test))
    if result.solved:
        screen.line()
        show_variables(screen, values_of(result))


def show_variables(screen: Screen, values: Values) -> None:
    names, meters = values.variables.index, values.meters
    meters_on = defaultdict(list)
    for row, name in enumerate(meters.columns["measures"]):
        meters_on[name].append(row)
    shown = most_relevant(variable_keys(values), MOST_ROWS, MOST_ROWS)
    rows = [row for at in shown for row in _rows(values, at, meters_on[names[at]])]
    header = [
        "variable",
        "value",
        "sd",
        "low_95",
        "high_95",
        "class",
        "meter",
        "reading",
        "adjustment",
        "test",
    ]
    screen.table(header, rows, words={"variable", "class", "meter"})
    if ambiguous(values)[shown].any():
        screen.line(
            "* The value depends on which explanation is true. Its interval allows for that."
        )
    if hidden := list(values.variables.columns["class"]).count("unobservable"):
        screen.line(f"The readings leave {counted(hidden, 'variable')} unobservable: no value.")
    if len(shown) < len(names):
        screen.line(
            f"These are the {len(shown)} most relevant of {len(names)} variables. "
            "Add --json for all of them."
        )


def _rows(values: Values, at: int, meters: list[int]) -> Iterator[list[str]]:
    """A variable's row, and one more for each meter on it after the first."""
    variable, meter = values.variables.columns, values.meters.columns
    value, sd = variable["value"][at], variable["sd"][at]
    sizes = [value, sd, *(meter["reading"][row] for row in meters)]
    scale = max((abs(size) for size in sizes if math.isfinite(size)), default=0.0)
    in_row = partial(format_number, like=scale, decimals=2)  # which also hides rounding noise
    mark = " *" if variable["ambiguous"][at] else ""
    left = [values.variables.index[at] + mark, in_row(value)]
    left += [format_number(0.0 if sd < 1e-9 * scale else sd, 3)]
    left += [
        in_row(variable["low_95"][at]),
        in_row(variable["high_95"][at]),
        str(variable["class"][at]),
    ]
    if not meters:
        yield left
    for row in meters:
        figures = [in_row(meter[column][row]) for column in ("reading", "adjustment")]
        test = meter["test"][row]
        yield [
            *left,
            values.meters.index[row],
            *figures,
            format_number(test, like=0, decimals=2),
        ]
        left = [""] * len(left)
