"""What `reconcile` shows a person for a history."""

from collections import Counter

from dr_pyomo.history.results import History
from dr_pyomo.report import sentences
from dr_pyomo.report.screen import Screen
from dr_pyomo.report.sentences import counted
from dr_pyomo.result import Result, values_of

_MOST_PERIODS = 12
_MOST_NOTES = 5
_QUIET = ("with no fault found", "unchecked")


def show_history(screen: Screen, history: History) -> None:
    """What shows across the periods, the latest periods that need attention, and a count."""
    noun = "window" if history._batch.dynamic else "period"
    outcomes = [_outcome(result) for result in history]
    troubled = [k for k, outcome in enumerate(outcomes) if outcome not in _QUIET]
    most = 1 if history._batch.dynamic else _MOST_PERIODS  # windows overlap, and repeat each other
    if len(troubled) > most:
        most = min(most, _MOST_PERIODS // 4)
        screen.line(f"The last {most} of the {len(troubled)} {noun}s that need attention:")
        screen.line()
    for period in troubled[-most:]:
        _show_period(screen, history[period], period + 1)
    notes = Counter(note for result in history for note in result.notes)
    for note, count in notes.most_common(_MOST_NOTES):
        screen.line(f"Note, in {counted(count, noun)}: {note}", "yellow")
    if len(notes) > _MOST_NOTES:
        screen.line(f"And {counted(len(notes) - _MOST_NOTES, 'other note')}.", "yellow")
    counts = ", ".join(f"{count} {outcome}" for outcome, count in Counter(outcomes).most_common())
    screen.line(f"{counted(len(history), noun)}: {counts}.", "bold")
    screen.line(f"Add --json or --out FILE for every {noun}'s values.")


def _show_period(screen: Screen, result: Result, position: int) -> None:
    screen.line(sentences.period_name(result.time, position), "bold")
    status = [sentences.describe_status(result)] if result.status == "feasible" else []
    for line in (*sentences.verdict(result), *status):
        screen.line(f"  {line}")
    screen.line()


def _outcome(result: Result) -> str:
    if not result.solved:
        return "not solved"
    if values_of(result).findings:
        return "with findings"
    if result.global_test is None or result.global_test.dof == 0:
        return "unchecked"
    if not result.global_test.passed:
        return "failing the global test"
    return "with no fault found" if result.status == "optimal" else "not proven best"
