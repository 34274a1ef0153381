"""What `check` shows a person."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dr_pyomo.errors import listing
from dr_pyomo.faults import Fault
from dr_pyomo.fitting.reconciliation import Table
from dr_pyomo.number_format import format_number
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.readings import Account, Readings
from dr_pyomo.report.findings import fault_name
from dr_pyomo.report.relevance import most_relevant
from dr_pyomo.report.screen import Screen
from dr_pyomo.report.sentences import counted
from dr_pyomo.report.terminal import MOST_ROWS
from dr_pyomo.study.survey import POWER, Survey

_CLASSES = ("redundant", "nonredundant", "observable", "unobservable", "exact")
_MOST_NAMES = 40
_MOST_FAULTS = 4


def show_survey(screen: Screen, plant: Contents, readings: Readings | None, survey: Survey) -> None:
    """What the meters can tell: which variables are known, and which faults would show."""
    sizes = {"node": len(plant.nodes), "stream": len(plant.streams), "meter": len(plant.meters)}
    parts = [counted(count, noun) for noun, count in sizes.items() if count]
    parts.append("no readings" if readings is None else counted(len(readings), "period"))
    screen.line(f"The files are in order: {listing(parts)}.", "bold")
    if readings is not None and readings.account:
        _show_account(screen, readings, readings.account)
    if survey.dof is not None:
        nothing = "" if survey.dof else " Nothing can be checked: a fault would not show."
        screen.line(f"Redundancy: {counted(survey.dof, 'degree')} of freedom.{nothing}")
    for note in survey.notes:
        screen.line(f"Note: {note}", "yellow")
    if survey.dof is None:
        return
    screen.line()
    classes, meters = _members(survey._variables, "class"), _members(survey._meters, "status")
    for kind in _CLASSES:
        if names := classes[kind]:
            most = MOST_ROWS if kind == "unobservable" else _MOST_NAMES
            screen.line(f"{kind} ({len(names)}): {listing(names, most)}")
    for status, words in (("unchecked", "that nothing checks"), ("unread", "with no reading")):
        if names := meters[status]:
            screen.line(f"Meters {words} ({len(names)}): {listing(names, MOST_ROWS)}", "yellow")
    if meters["checked"] or meters["trusted"]:
        screen.line()
        _show_meters(screen, survey)


def _show_account(screen: Screen, readings: Readings, account: Account) -> None:
    """How the file was read, so that a wrong guess can be seen."""
    screen.line()
    screen.line(f"How {readings.source} was read:")
    header = ["column", "read as", "unit"]
    screen.table(header, account.columns[:MOST_ROWS], words=set(header))
    if len(account.columns) > MOST_ROWS:
        screen.line(f"These are the first {MOST_ROWS} of {len(account.columns)} columns.")
    if (first := readings.times[0]) is not None:
        last = readings.times[-1]
        screen.line(
            f"The time is {first}." if first == last else f"The times run from {first} to {last}."
        )
    for remark in account.remarks[:_MOST_NAMES]:
        screen.line(remark)
    if len(account.remarks) > _MOST_NAMES:
        screen.line(f"The warnings give {len(account.remarks) - _MOST_NAMES} more remarks.")
    screen.line()


def _members(table: Table, column: str) -> dict[str, list[str]]:
    members = defaultdict(list)
    for name, kind in zip(table.index, table.columns[column], strict=True):
        members[kind].append(name)
    return members


def _show_meters(screen: Screen, survey: Survey) -> None:
    tags, columns = survey._meters
    checked = np.flatnonzero(np.isin(columns["status"], ["checked", "trusted"]))
    sigma, detectable = (np.asarray(columns[key], float) for key in ("sigma", "detectable"))
    shown = checked[most_relevant([detectable[checked] / sigma[checked]], MOST_ROWS, MOST_ROWS)]
    rows = [
        [
            tags[at],
            format_number(sigma[at], 3),
            "trusted" if columns["status"][at] == "trusted" else format_number(detectable[at], 3),
            _faults(columns["confused_with"][at], columns["more"][at]),
        ]
        for at in shown.tolist()
    ]
    header = ["meter", "sigma", "detectable bias", "looks the same as"]
    screen.table(header, rows, words={"meter", "looks the same as"})
    if sized := any(map(math.isfinite, detectable)):
        screen.line(
            f"The method likelihood detects such a bias {POWER:.0%} of the time, at a plant-wide "
            f"false-alarm rate of {format_number(100 * (survey._false_alarm or 0))}%."
        )
    if len(shown) < len(checked):
        which = f"{len(shown)} least well checked" if sized else f"first {len(shown)}"
        screen.line(f"These are the {which} of {len(checked)} meters. dr_pyomo.check gives all.")


def _faults(faults: Sequence[Fault], more: int) -> str:
    names = [fault_name(fault) for fault in faults[:_MOST_FAULTS]]
    more += len(faults) - len(names)
    return listing(names + [f"{more} more"] * bool(more), _MOST_FAULTS + 1, "or")
