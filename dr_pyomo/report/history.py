"""What `reconcile` shows a person for a history."""

from collections import Counter

from dr_pyomo.history.results import History
from dr_pyomo.report import sentences
from dr_pyomo.report.screen import Screen
from dr_pyomo.report.sentences import counted
from dr_pyomo.report.sheets import outcome
from dr_pyomo.report.trends import trend_sentences
from dr_pyomo.result import Result

_MOST_PERIODS = 12
_MOST_NOTES = 5
_QUIET = ("with no fault found", "unchecked")


def show_history(screen: Screen, history: History) -> None:
    """What shows across the periods, the latest periods that need attention, and a count."""
    if across := trend_sentences(history):
        screen.line("Across the periods", "bold")
        for sentence in across:
            screen.line(f"  {sentence}")
        screen.line()
    noun = "window" if history._batch.dynamic else "period"
    outcomes = [outcome(result) for result in history]
    troubled = [k for k, word in enumerate(outcomes) if word not in _QUIET]
    most = 1 if history._batch.dynamic else _MOST_PERIODS  # windows overlap, and repeat each other
    if len(troubled) > most:
        most = min(most, _MOST_PERIODS // 4)
        last = "last" if most == 1 else f"last {most}"
        screen.line(f"The {last} of the {len(troubled)} {noun}s that need attention:")
        screen.line()
    for period in troubled[-most:]:
        _show_period(screen, history[period], period + 1)
    notes = Counter(note for result in history for note in result.notes)
    for note, count in notes.most_common(_MOST_NOTES):
        screen.line(f"Note, in {counted(count, noun)}: {note}", "yellow")
    if len(notes) > _MOST_NOTES:
        screen.line(f"And {counted(len(notes) - _MOST_NOTES, 'other note')}.", "yellow")
    counts = ", ".join(f"{count} {word}" for word, count in Counter(outcomes).most_common())
    screen.line(f"{counted(len(history), noun)}: {counts}.", "bold")
    screen.line(f"Add --json or --out FILE for every {noun}'s values.")


def _show_period(screen: Screen, result: Result, position: int) -> None:
    screen.line(sentences.period_name(result.time, position), "bold")
    status = [sentences.describe_status(result)] if result.status == "feasible" else []
    for line in (*sentences.verdict(result), *status):
        screen.line(f"  {line}")
    screen.line()
