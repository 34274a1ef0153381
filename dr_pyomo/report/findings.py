"""A finding in plain words: what it is, how likely, what else it may be, and what to check.

The text has no markup: each report escapes it in its own way.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.errors import listing
from dr_pyomo.faults import SAMPLE_KINDS, Fault, Kind
from dr_pyomo.number_format import format_amount

MOST_ALTERNATIVES = 4  # that are spelt out on a screen; the rest are counted
_WORTH_A_CHECK, _MOST_CHECKS = 0.05, 4  # a probability, and so many faults
_WORTH_A_WORD = 0.15  # the probability that is left when all that is listed has had its share
_LIKELY = 0.9


def fault_name(fault: Fault, article: str = "a") -> str:
    """A fault without its size: "a bias in F4"."""
    return f"{article} {fault.kind.definition.name.format(*fault.where)}"


def percent(probability: float) -> str:
    """Never a certainty, which no reading gives."""
    if probability < 0.005:
        return "under 1%"
    return "over 99%" if probability >= 0.995 else f"{100 * probability:.0f}%"


def phrase(finding: Finding, digits: int = 6) -> str:
    """A fault with its size: "F4 reads 811.2 t high"."""
    words, size = finding.fault.kind.definition, finding.size
    if finding.fault.kind is Kind.SAMPLE and size == -100:
        return f"{finding.fault.where[0]} assays zero for everything, as when an analyser is down"
    sentence = words.if_negative if size < 0 and words.if_negative else words.sentence
    amount = _amount(finding, abs(size) if words.if_negative else size, digits)
    return f"{sentence.format(*finding.fault.where, size=amount)} {finding.when}".rstrip()


def describe(finding: Finding, most: int | None = None) -> str:
    """All that is said of a finding, as one paragraph."""
    return " ".join([headline(finding), *details(finding, most)])


def headline(finding: Finding) -> str:
    """A finding, its sd and its probability."""
    text = phrase(finding, _digits(finding))
    if finding.sd is not None and math.isfinite(finding.sd):
        text += f" (sd {_amount(finding, finding.sd, 3)})"
    if finding.probability is not None:
        text += f", with a probability of {percent(finding.probability)}"
    return f"{text}."


def details(finding: Finding, most: int | None = None) -> list[str]:
    """What else it may be, and what to check. Only the `most` likeliest alternatives are named."""
    others = _distinct(finding.alternatives)
    shown, sentences = others[:most], []
    same = [other for other in shown if other.equivalent]
    if shown:
        options = "; or ".join(_option(finding, other) for other in shown)
        alike = ": the balances cannot tell them apart" * (len(same) == len(shown))
        sentences.append(f"Or else {options}{alike}.")
    if 0 < len(same) < len(shown):
        sentences.append(f"The balances cannot tell {_which(finding, same)} apart.")
    if more := finding.more + len(others) - len(shown):
        sentences.append(f"{more} more alternative{' is' if more == 1 else 's are'} not listed.")
    if finding.probability is None:  # one that recurs, whose report has its own advice
        return sentences
    rest = 1 - finding.probability - sum(other.probability or 0.0 for other in others)
    if rest >= _WORTH_A_WORD and not finding.more:
        sentences.append(
            f"Noise, a wrong sigma and unlikelier faults share the other {percent(rest)}."
        )
    aim = "confirm" if finding.probability >= _LIKELY else "settle"
    return [*sentences, f"To {aim} it, {'; '.join(_checks(finding, others))}."]


def _distinct(others: tuple[Finding, ...]) -> list[Finding]:
    """The likeliest first. A beside B is the same explanation as B beside A."""
    kept: dict[object, Finding] = {}
    for other in sorted(others, key=lambda other: -round(other.likelihood, 9)):
        named = frozenset(part.fault for part in (other, *other.beside))
        kept.setdefault((named, frozenset(part.fault for part in other.replaces)), other)
    return list(kept.values())


def _option(finding: Finding, other: Finding) -> str:
    parts = [phrase(part, _digits(finding)) for part in (other, *other.beside, *other.resizes)]
    text = listing(parts, len(parts))
    if ousted := [fault_name(each.fault, "the") for each in other.replaces]:
        text += f", which also explains {listing(ousted, len(ousted))}"
    if other.probability is not None:
        return f"{text} ({percent(other.probability)})"
    return text if other.equivalent else f"{text} ({other.likelihood:.2g} times as likely)"


def _which(finding: Finding, same: list[Finding]) -> str:
    names = [fault_name(each.fault, "the") for each in (finding, *same)]
    return listing(names, len(names))


def _checks(finding: Finding, others: list[Finding]) -> Iterator[str]:
    """For the likeliest faults. Those of one kind share a clause."""
    likely = [other for other in others if (other.probability or 0.0) >= _WORTH_A_CHECK]
    ranked = sorted([finding, *likely], key=lambda each: -round(each.probability or 0.0, 3))
    parts = (part for each in ranked for part in (each, *each.beside))
    faults = dict.fromkeys(part.fault.in_one_period for part in parts)
    places = defaultdict(list)
    for fault in list(faults)[:_MOST_CHECKS]:
        places[fault.kind].append(" and ".join(fault.where))
    for kind, names in places.items():
        pairs = len(kind.definition.signs) > 1 or kind is Kind.SWAP
        yield kind.definition.check.format(
            ", or ".join(names) if pairs else listing(names, len(names))
        )


def _amount(finding: Finding, value: float, digits: int) -> str:
    """In the unit that the meter reads in."""
    per_unit, unit = finding.reads_in or (1.0, finding.unit)
    if finding.fault.kind is Kind.SAMPLE:
        return f"{value:.0f}%"
    return format_amount(value / per_unit, unit, digits)


def _digits(finding: Finding) -> int:
    """For its size and those of its alternatives: two decimals, or down to the sd's third digit."""
    per_unit = finding.reads_in[0] if finding.reads_in else 1.0
    size, sd = abs(finding.size / per_unit), abs((finding.sd or 0.0) / per_unit)
    if not (0 < size < math.inf and 0 < sd < math.inf):
        return 4 if finding.fault.kind in SAMPLE_KINDS else 6
    decimals = max(2, 2 - math.floor(math.log10(sd)))
    return min(max(math.floor(math.log10(size)) + 1 + decimals, 3), 6)
