"""A stock reading serves two periods, so each has something to say of the other's findings."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import MARGIN, Kind, bias, biased_tags
from dr_pyomo.fitting.method import Method
from dr_pyomo.fitting.reconciliation import Reconciliation, values_of
from dr_pyomo.history.gauges import agree
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.stocks import AFTER, BEFORE, carried_tags, gauge_of


class Solved(NamedTuple):
    period: Period
    result: Reconciliation


class _Witness(NamedTuple):
    """A neighbouring period, and the tag that a reading has there."""

    solved: Solved
    tag: str
    side: str


def settled(method: Method, stream: Iterable[Solved]) -> Iterator[Solved]:
    """Each period with its ties settled by the two beside it, as those were first solved."""
    before = here = None
    for after in chain(stream, [None]):
        if here is not None:
            yield here._replace(result=_settle(method, before, here, after))
        before, here = here, after


def choices(finding: Finding) -> list[Finding]:
    """The finding, and the single faults that could stand in its place."""
    others = [
        other._replace(sd=finding.sd and finding.sd * abs(other.size / (finding.size or 1)))
        for other in finding.alternatives
        if other.one_for_one and (other.fault.kind is Kind.BIAS or other.size > 0)
    ]
    return [finding, *others]


def _settle(
    method: Method, before: Solved | None, here: Solved, after: Solved | None
) -> Reconciliation:
    if not (here.result.solved and (findings := values_of(here.result).findings)):
        return here.result
    faults, notes = [f.fault for f in findings], []
    for k, finding in enumerate(findings):
        options = [o for o in choices(finding) if o is finding or o.fault not in faults]
        witnesses = [_witness(option, before, here, after) for option in options]
        votes = [_vote(o, w) if w else 0 for o, w in zip(options, witnesses, strict=True)]
        best = max(range(len(options)), key=lambda j: (votes[j], j == 0, options[j].likelihood))
        faults[k] = options[best].fault
        if votes[best] > 0 and (witness := witnesses[best]):
            notes.append(
                f"One reading of {gauge_of(witness.tag)} would explain this period and the one "
                f"{witness.side}. So would an amount booked in the wrong one of the two."
            )
        elif best and (witness := witnesses[0]):
            notes.append(
                f"The period {witness.side} bears out the reading of {gauge_of(witness.tag)}, so "
                "that is not the first suspect here."
            )
    same = faults == [f.fault for f in findings]
    result = here.result if same else method.again(here.period, faults, here.result)
    return result._replace(notes=(*result.notes, *notes)) if result else here.result


def _witness(
    option: Finding, before: Solved | None, here: Solved, after: Solved | None
) -> _Witness | None:
    """The other period that uses the reading which `option` accuses."""
    tag = option.fault.where[0]
    if (
        option.fault.kind is not Kind.BIAS
        or _has_offset(here, gauge_of(tag))
        or _is_stuck(here.period, tag)
    ):
        return None
    for other, side, mine, theirs in (
        (before, "before", BEFORE, AFTER),
        (after, "after", AFTER, BEFORE),
    ):
        there = gauge_of(tag) if tag.endswith(mine) else tag + theirs
        if other and other.result.solved and there in other.period.index:
            return None if _has_offset(other, gauge_of(tag)) else _Witness(other, there, side)
    return None


def _has_offset(solved: Solved, gauge: str) -> bool:
    """Whether both of a gauge's readings are accused, as when it differs from another gauge."""
    accused = set(biased_tags(finding.fault for finding in values_of(solved.result).findings))
    return gauge in accused and not accused.isdisjoint(carried_tags(gauge))


def _is_stuck(period: Period, tag: str) -> bool:
    """A gauge that repeats its reading may be frozen, and then no period bears it out."""
    ends = [each for each in (gauge_of(tag), *carried_tags(gauge_of(tag))) if each in period.index]
    return len({period.readings[period.index[each]] for each in ends}) < len(ends)


def _vote(option: Finding, witness: _Witness) -> int:
    """1 if the neighbour shows the same error in that reading, −1 if it shows none, or else 0."""
    (period, result), tag = witness.solved, witness.tag
    values = values_of(result)
    if same := [o for f in values.findings for o in choices(f) if o.fault == bias(tag)]:
        return int(any(agree(option, other) for other in same))
    meter = period.index[tag]
    sigma, sd = period.sigmas[meter], values.variables.columns["sd"][period.variables[meter]]
    if not sd < (1 - 1e-6) * sigma:  # nothing checks it there
        return 0
    share = 1 - (sd / sigma) ** 2  # of an error, that is adjusted away
    error = -values.meters.columns["adjustment"][meter] / share
    gain = (error**2 - (error - option.size) ** 2) / (sigma**2 / share + (option.sd or 0) ** 2)
    return int(gain > MARGIN) - int(gain < -MARGIN)
