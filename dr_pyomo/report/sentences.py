"""Results in plain words. The text has no markup: each report escapes it in its own way."""

import math
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from dr_pyomo.critical_values import chi2_limit
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.errors import listing
from dr_pyomo.faults import Fault, Kind
from dr_pyomo.fitting.reconciliation import GlobalTest, Reconciliation, values_of
from dr_pyomo.number_format import format_amount, format_number
from dr_pyomo.plant.readings import Time
from dr_pyomo.status import Status

_MOST_PEERS = 4
_CLOSE = 1 / 3  # the relative likelihood at which a headline must not stand unqualified


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def period_name(time: Time, position: int) -> str:
    """A period by its time or, if it has none, by its position from 1."""
    if isinstance(time, datetime):
        return time.isoformat(sep=" ")
    return f"Period {position}" if time is None else f"Time {time}"


def fault_name(fault: Fault, article: str = "a") -> str:
    """A fault without its size: "a bias in F4"."""
    return f"{article} {fault.kind.definition.name.format(*fault.where)}"


def phrase(finding: Finding, digits: int = 6) -> str:
    """A fault with its size: "F4 reads 811.2 t high"."""
    words, size = finding.fault.kind.definition, finding.size
    sentence = words.if_negative if size < 0 and words.if_negative else words.sentence
    amount = format_amount(abs(size) if words.if_negative else size, finding.unit, digits)
    return sentence.format(*finding.fault.where, size=amount)


def describe(finding: Finding) -> str:
    """A finding, its sd, and whatever else could explain the same readings."""
    return " ".join([headline(finding), *reservations(finding)])


def headline(finding: Finding) -> str:
    """A finding and its sd, with the single faults that have as good a claim."""
    text = phrase(finding, _digits(finding))
    if finding.sd is not None and np.isfinite(finding.sd):
        text += f" (sd {format_amount(finding.sd, finding.unit, digits=3)})"
    if peers := _peers(finding):
        text += f", or {_equals(finding, peers)}: the balances cannot tell them apart"
    return f"{text}."


def reservations(finding: Finding, most: int | None = None) -> list[str]:
    """The alternatives that the headline leaves out, in sentences that stand on their own.

    Only the `most` likeliest are named, and the rest are counted.
    """
    peers = _peers(finding)
    others = _distinct([other for other in finding.alternatives if other not in peers])
    groups = defaultdict(list)
    for other in others[:most]:
        ousted = [finding, *other.resizes, *filter(None, [other.replaces])]
        subject = listing(sorted(fault_name(each.fault, "the") for each in ousted), len(ousted))
        groups[subject, _standing(finding, other)].append(_explanation(other, _digits(finding)))
    sentences = [
        f"Instead of {subject}, it may be that {'; or '.join(options)}{standing}."
        for (subject, standing), options in groups.items()
    ]
    if more := finding.more + len(others) - len(others[:most]):
        count, verb = counted(more, "more alternative"), "is" if more == 1 else "are"
        sentences.append(f"{count} to {fault_name(finding.fault, 'the')} {verb} not listed.")
    return sentences


def summary(findings: Sequence[Finding], most: int) -> tuple[list[str], list[str]]:
    """The headlines, and then the reservations, kept short for a screen.

    Nearly every bias has a movement for a twin. Of many, those are mentioned together.
    """
    twinned = [f for f in findings if any(_is_twin(other, f) for other in f.alternatives)]
    together = len(twinned) > most
    headlines, others = [], []
    for finding in findings:
        rest = tuple(o for o in finding.alternatives if not (together and _is_twin(o, finding)))
        peers = _peers(finding)
        rivalled = any(other.likelihood > _CLOSE and other not in peers for other in rest)
        headlines.append(headline(finding) + " It has a close rival, below." * rivalled)
        others += reservations(finding._replace(alternatives=rest), most)
    if together:
        others.append(
            f"For {len(twinned)} of the findings, an unrecorded movement is a rarer kind of fault "
            "that the balances cannot tell apart. Add --json for these."
        )
    return headlines, list(dict.fromkeys(others))  # two findings may share an alternative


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


def _peers(finding: Finding) -> list[Finding]:
    """The first few alternatives that fit exactly as well by themselves and are no rarer."""
    return [
        other
        for other in finding.alternatives
        if other.equivalent and not (_is_set(other) or _is_rarer(other, finding))
    ][:_MOST_PEERS]


def _distinct(others: list[Finding]) -> list[Finding]:
    """The likeliest first. A beside B is the same explanation as B beside A."""
    kept: dict[object, Finding] = {}
    for other in sorted(others, key=lambda other: -other.likelihood):
        named = frozenset(part.fault for part in (other, other.beside) if part)
        kept.setdefault((named, other.replaces and other.replaces.fault), other)
    return list(kept.values())


def _is_set(other: Finding) -> bool:
    return bool(other.resizes) or not other.one_for_one


def _is_rarer(other: Finding, finding: Finding) -> bool:
    return other.fault.kind is Kind.MOVEMENT is not finding.fault.kind and other.likelihood < 1


def _is_twin(other: Finding, finding: Finding) -> bool:
    return other.equivalent and _is_rarer(other, finding) and not _is_set(other)


def _standing(finding: Finding, other: Finding) -> str:
    if not other.equivalent:
        return ""
    if _is_set(other):
        return ": the balances cannot tell these whole sets apart"
    if _is_rarer(other, finding):
        return ": a rarer kind of fault, but the balances cannot tell them apart"
    return ": the balances cannot tell them apart"


def _explanation(other: Finding, digits: int) -> str:
    parts = [phrase(part, digits) for part in (other, other.beside, *other.resizes) if part]
    text = listing(parts, len(parts))
    if other.equivalent:
        return text
    odds = "over 1000" if other.likelihood > 1000 else format_number(other.likelihood, 2)
    return f"{text} ({'about' if odds == '1' else f'{odds} times'} as likely)"


def _equals(finding: Finding, others: list[Finding]) -> str:
    """The alternatives in turn. Those that differ only in place are cut short, and come first."""
    digits = _digits(finding)
    twins = [
        other
        for other in others
        if other.fault.kind is finding.fault.kind
        and len(finding.fault.where) == 1
        and phrase(other._replace(fault=finding.fault), digits) == phrase(finding, digits)
    ]
    places = [twin.fault.where[0] for twin in twins]
    short = [f"{listing(places, len(places), 'or')} does"] if twins else []
    return ", or ".join(short + [phrase(other, digits) for other in others if other not in twins])


def _digits(finding: Finding) -> int:
    """For its size and those of its alternatives: two decimals, or down to the sd's third digit."""
    size, sd = abs(finding.size), finding.sd or 0.0
    if not (0 < size < math.inf and 0 < sd < math.inf):
        return 6
    decimals = max(2, 2 - math.floor(math.log10(sd)))
    return min(max(math.floor(math.log10(size)) + 1 + decimals, 3), 6)
