"""What `reconcile` shows a person for a history."""

from dr_pyomo.history.run import Run
from dr_pyomo.report import sentences
from dr_pyomo.report.outcomes import PeriodOutcome, census, common_notes, outcome, period_noun
from dr_pyomo.report.screen import Screen
from dr_pyomo.report.sentences import counted
from dr_pyomo.report.totals import Listing, calibration_listing, totals_listing
from dr_pyomo.report.trends import has_trends, headlined, period_sentences, trend_sentences
from dr_pyomo.report.windows import show_windows
from dr_pyomo.status import Status

_MOST_PERIODS, _LATEST = 12, 3  # of more than the first, only the second are shown
_MOST_NOTES, _MOST_LASTING, _MOST_TOTALS, _MOST_METERS = 5, 10, 12, 6
_QUIET = (PeriodOutcome.SOUND, PeriodOutcome.UNCHECKED)
_FAULTY = (PeriodOutcome.FINDINGS, PeriodOutcome.BROKEN)


def show_history(screen: Screen, history: Run) -> None:
    """What shows across the periods, the totals, the latest troubled periods, and a count."""
    if across := trend_sentences(history, _MOST_LASTING):
        screen.line("Across the periods", "bold")
        for sentence in across:
            screen.line(f"  {sentence}")
        screen.line()
    _show_listing(screen, totals_listing(history, _MOST_TOTALS))
    _show_listing(screen, calibration_listing(history, _MOST_METERS))
    noun, notes = period_noun(history), common_notes(history)
    _show_troubled(screen, history, noun)
    if noun == "window":
        show_windows(screen, history)
    for note, count in notes[:_MOST_NOTES]:
        screen.line(f"Note, in {counted(count, noun)}: {note}", "yellow")
    if rest := notes[_MOST_NOTES:]:
        screen.line(f"And {counted(len(rest), 'other note')}.", "yellow")
    screen.line(f"{counted(len(history), noun)}: {census(history)}.", "bold")
    screen.line(f"Add --json or --out FILE for every {noun}'s values.")


def _show_listing(screen: Screen, listing: Listing | None) -> None:
    if listing is None:
        return
    screen.line(listing.caption, "bold")
    rows = [
        [*row, "ambiguous" * doubt]
        for row, doubt in zip(listing.rows, listing.doubtful, strict=True)
    ]
    if rows:
        screen.table([*listing.header, ""], rows, {listing.header[0], "Unit", "Note", ""})
    if rest := listing.total - len(rows):
        screen.line(f"And {rest} more, in --out.")
    screen.line()


def _show_troubled(screen: Screen, history: Run, noun: str) -> None:
    told = _told(history) if has_trends(history) else set()
    troubled = [k for k, r in enumerate(history) if outcome(r) not in _QUIET and k not in told]
    # Windows overlap, and repeat each other.
    most, latest = (1, 1) if noun == "window" else (_MOST_PERIODS, _LATEST)
    if len(troubled) > most:
        last = "last" if latest == 1 else f"last {latest}"
        which = f"other {noun}s" if told else f"{noun}s"
        screen.line(f"The {last} of the {len(troubled)} {which} that need attention:")
        screen.line()
        troubled = troubled[-latest:]
    for period in troubled:
        _show_period(screen, history, period)


def _told(history: Run) -> set[int]:
    """The periods with nothing more than what is said across the periods, or its echoes."""
    trends, shown = history.across, headlined(history)
    told = {k for k, result in enumerate(history) if outcome(result) in _FAULTY}
    lasting = {k for each in trends.persistent for k in range(each.first, each.last + 1)}
    if trends.batch.method.prior.names_biases and not history.is_corrected:
        told |= {k for k in lasting if outcome(history[k]) == PeriodOutcome.FAILING}
    return told - {event.period for event in trends.isolated if event not in shown}


def _show_period(screen: Screen, history: Run, period: int) -> None:
    result = history[period]
    screen.line(sentences.period_name(result.time, period + 1), "bold")
    status = [sentences.describe_status(result)] if result.status == Status.FEASIBLE else []
    for line in (*period_sentences(history, period), *status):
        screen.line(f"  {line}")
    screen.line()
