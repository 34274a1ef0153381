"""What shows across a history's periods, in plain words."""

from itertools import pairwise
from typing import TYPE_CHECKING

from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.errors import listing
from dr_pyomo.faults import Shape
from dr_pyomo.fitting.reconciliation import values_of
from dr_pyomo.history.pool import FEWEST, checked
from dr_pyomo.history.run import Run
from dr_pyomo.number_format import format_amount, format_number, rounded
from dr_pyomo.report.findings import MOST_ALTERNATIVES, describe, headline
from dr_pyomo.report.sentences import counted, period_name, verdict

if TYPE_CHECKING:
    from dr_pyomo.history.events import Event
    from dr_pyomo.history.persistent import Persistent, Recurring
    from dr_pyomo.history.sigmas import Sigma
    from dr_pyomo.history.stocks import Break

_MOST_ONE_OFFS, _MOST_RECURRING, _MOST_SIGMAS = 6, 5, 8
_TAKEN_OUT = "The lasting faults are taken out of every period's values."
_LEFT_IN = (
    "A period that misses a lasting fault has wrong values, and may blame a sound meter. For "
    "values to book, take the lasting faults out with --corrected, or history.corrected()."
)
_MOST_ALTERNATIVES = 2
_TOGETHER = 5  # periods


def has_trends(history: Run) -> bool:
    return history.batch is not None and len(history) >= 3


def trend_sentences(history: Run) -> list[str]:
    """Large one-off faults, lasting and recurring ones, wrong sigmas, and what limits these."""
    if not has_trends(history):
        return []
    trends = history.across
    lines = _one_offs(history) + [_lasting(history, each) for each in trends.persistent]
    if trends.persistent:
        lines.append(_TAKEN_OUT if trends.is_corrected else _LEFT_IN)
    elif trends.lasting.pool is not None and not trends.unsettled:
        lines.append("No lasting bias, drift, leak or movement was found.")
    if trends.unsettled and not trends.recurring:
        lines.append(
            "Many periods have a large fault whose size changes, so it is not among the lasting "
            "ones. The method likelihood names such faults period by period."
        )
    lines += [_recurring(history, each) for each in trends.recurring[:_MOST_RECURRING]]
    if rest := trends.recurring[_MOST_RECURRING:]:
        often = counted(len(rest[0].periods), "period")
        lines.append(f"{counted(len(rest), 'other finding')} came back, in at most {often} each.")
    return lines + _sigmas(trends.sigmas) + _limits(history) + _unsteadiness(history)


def in_context(results: Run, period: int, finding: Finding) -> str:
    """A period's finding, with a caution if the whole history speaks against it."""
    echoes = results.across.echoes if has_trends(results) else ()
    caution = "Probably only the echo of a lasting fault: " * ((period, finding.fault) in echoes)
    return caution + describe(finding, MOST_ALTERNATIVES)


def period_sentences(results: Run, period: int) -> list[str]:
    result = results[period]
    findings = values_of(result).findings if result.solved else ()
    return [in_context(results, period, finding) for finding in findings] or verdict(result)


def headlined(history: Run) -> list["Event"]:
    """The largest findings that neither last nor recur, in order of time."""
    largest = sorted(_gross(history), key=lambda event: -event.sds)[:_MOST_ONE_OFFS]
    return sorted(largest, key=lambda event: event.period)


def _gross(history: Run) -> list["Event"]:
    return [event for event in history.across.isolated if event.gross]


def _one_offs(history: Run) -> list[str]:
    breaks = sorted(history.across.breaks, key=lambda each: -abs(each.finding.size))
    lines = [_one_off(history, event) for event in headlined(history)]
    lines += [_break(history, each) for each in breaks[:_MOST_ONE_OFFS]]
    if rest := len(_gross(history)) + len(breaks) - len(lines):
        lines.append(f"There {'is' if rest == 1 else 'are'} {counted(rest, 'more one-off fault')}.")
    return lines


def _one_off(history: Run, event: "Event") -> str:
    when, finding = f"Once, at {_name(history, event.period)}", _rounded(event.finding)
    if not event.paired:
        return f"{when}, {describe(finding, _MOST_ALTERNATIVES)}"
    return (
        f"{when}, {headline(finding._replace(probability=None))} Both periods that use "
        "this reading show it, as they would an amount booked in the wrong one of the two."
    )


def _break(history: Run, each: "Break") -> str:
    leak = each.finding
    size, sd = (format_amount(abs(x or 0), leak.unit, 3) for x in (leak.size, leak.sd))
    change = "went missing from" if leak.size > 0 else "appeared in"
    return (
        f"From {_name(history, each.first)} to {_name(history, each.last)}, {size} (sd {sd}) "
        f"{change} {leak.fault.where[0]}, or a meter on it was wrong. No period shows this alone, "
        "and none has it booked."
    )


def _lasting(history: Run, each: "Persistent") -> str:
    first, last = _name(history, each.first), _name(history, each.last)
    if each.finding.fault.shape is Shape.DRIFT:
        when = f"A drift from {first}: by {last}"
    elif each.from_start:
        when = "Throughout" if each.ongoing else f"From the start to {last}"
    else:
        when = f"Since {first}" if each.ongoing else f"From {first} to {last}"
    units = history.across.lasting.batch.readings.read_in
    text = f"{when}, {describe(_rounded(each.finding).told_in(units))}"
    if each.finding.fault.shape is Shape.VARYING:
        text += " That is the mean: the size changes."
    if each.percent is not None:
        text += (
            f" The bias goes with the value, and is {format_number(abs(each.percent), 3)}% of it."
        )
    if each.earliest < each.latest and not each.from_start:
        ends = (_name(history, period) for period in (each.earliest, each.latest))
        text += f" It began between {' and '.join(ends)}."
    return text


def _recurring(history: Run, each: "Recurring") -> str:
    first, last = _name(history, each.periods[0]), _name(history, each.periods[-1])
    text = (
        f"In {len(each.periods)} of {len(history)} periods, from {first} to {last}, "
        f"typically {describe(_rounded(each.finding))}"
    )
    if not each.finding.fault.outflows or "/" in (each.finding.unit or ""):  # rates do not add up
        return text
    return f"{text} In all that is {format_amount(each.total, each.finding.unit)}."


def _sigmas(sigmas: list["Sigma"]) -> list[str]:
    wrong = sorted((s for s in sigmas if s.differs), key=lambda s: -s.estimate / s.stated)
    lines = [
        f"{s.meter} scatters {'more' if s.estimate > s.stated else 'less'} than its sigma of "
        f"{format_number(s.stated, 3)} says: the balances give {format_number(s.estimate, 3)} "
        f"(from {format_number(s.low, 3)} to {format_number(s.high, 3)})."
        for s in wrong[:_MOST_SIGMAS]
    ]
    if rest := [s.meter for s in wrong[_MOST_SIGMAS:]]:
        lines.append(f"The sigmas of {listing(rest)} do not fit the balances either.")
    return lines


def _limits(history: Run) -> list[str]:
    from dr_pyomo.history.search import MOST

    trends, lines = history.across, []
    if trends.lasting.pool is None:
        lines.append(
            f"Lasting faults were not looked for: that takes {FEWEST} periods that can be checked."
            if len(checked(history)) < FEWEST
            else "Lasting faults were not looked for: the plant is too large, or is shut down, or "
            "its exact values do not balance."
        )
    elif len(trends.lasting.pool.periods) < 0.9 * len(history):
        lines.append(
            f"Lasting faults were looked for in {len(trends.lasting.pool.periods)} of the periods."
        )
    if any(b.first <= a.first + _TOGETHER for a, b in pairwise(trends.persistent)):
        lines.append(
            "Of lasting faults that begin together, another set of faults may explain them all."
        )
    method = history.across.lasting.batch.method
    if trends.persistent and method.problem.nonlinear and not method.prior.names_biases:
        lines.append(
            f"The balances are nonlinear and {method.name} leaves a bias in the values, so a very "
            "large one may be laid on its neighbours. Confirm with the method likelihood."
        )
    if len(trends.persistent) >= MOST:
        lines.append("There are too many lasting faults to find them all: check the flowsheet.")
    return lines


def _unsteadiness(history: Run) -> list[str]:
    """Readings may move as they like while the balances close, so then nothing is said."""
    if (moving := history.across.unsteady()) <= len(history) / 10:
        return []
    return [
        f"The plant was not steady in {moving} of {len(history)} periods. Balances hold "
        "there only if every change of holdup is in the flowsheet."
    ]


def _name(history: Run, period: int) -> str:
    name = period_name(history[period].time, period + 1)
    return name[0].lower() + name[1:]


def _rounded(finding: Finding) -> Finding:
    others = tuple(map(_rounded, finding.alternatives))
    return finding._replace(size=rounded(finding.size, 4), alternatives=others)
