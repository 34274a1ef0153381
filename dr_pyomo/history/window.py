"""A stock reading serves two periods, so it takes both to say whether that reading is the bad one.

A period whose findings could be a bad stock reading is stacked with the two beside it, and the
search chooses again among all that the three have named.
"""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.errors import NotSolvedError, listing
from dr_pyomo.faults import Fault, Kind, bias, column_faults, sample_faults
from dr_pyomo.fitting.method import Method
from dr_pyomo.fitting.reconciliation import Reconciliation, values_of
from dr_pyomo.history.periods import horizon_of
from dr_pyomo.joint.calibration import Calibration
from dr_pyomo.joint.penalties import Penalties
from dr_pyomo.joint.pool import Pool
from dr_pyomo.joint.stacked import Stacked
from dr_pyomo.linear.saddle import quiet_arithmetic
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.stocks import AFTER, BEFORE, carried_tags, gauge_of, gauged

_GAINED = (
    "The periods beside this one bear out its stock readings, so {} may have gained stock with no "
    "record. One period cannot book that: correct the history."
)


class Solved(NamedTuple):
    period: Period
    result: Reconciliation
    follows: bool


def settled(method: Method, stream: Iterable[Solved]) -> Iterator[Solved]:
    """Each period, judged with the two beside it as those were first solved."""
    before = here = None
    for after in chain(stream, [None]):
        if here is not None:
            sides = before if here.follows else None, after if after and after.follows else None
            window = [each for each in (sides[0], here, sides[1]) if each and each.result.solved]
            try:
                with quiet_arithmetic():
                    result = _settle(method, window, here)
            except NotSolvedError as error:
                note = f"The periods beside this one could not be weighed with it. {error}"
                result = here.result._replace(notes=(*here.result.notes, note))
            yield here._replace(result=result)
        before, here = here, after


def _settle(method: Method, window: list[Solved], here: Solved) -> Reconciliation:
    period, result, _ = here
    if len(window) < 2 or not result.solved or not (findings := values_of(result).findings):
        return result
    on_stocks = np.isin(period.variables, gauged(method.problem))
    readings = {bias(tag) for tag in period.tags_where(on_stocks) if not _is_stuck(period, tag)}
    if readings.isdisjoint(_named(findings)):
        return result
    own = [finding.fault for finding in findings]
    chosen, shared = _chosen(method, window, [each is here for each in window].index(True))
    if gains := [fault.where[0] for fault in chosen if fault.kind is Kind.GAIN]:
        return result._replace(notes=(*result.notes, _GAINED.format(listing(gains))))
    if len(chosen) > len(own):  # a fault that lasts, which only the whole history can place
        return result
    blamed, cleared = readings.intersection(chosen), readings.intersection(own).difference(chosen)
    notes = [
        f"One reading of {gauge_of(tag)} would explain this period and the one {shared[tag]}. So "
        "would an amount booked in the wrong one of the two."
        for tag in sorted(fault.where[0] for fault in blamed)
        if tag in shared
    ]
    notes += [
        f"The periods beside this one bear out the reading of {gauge}, so that is not the first "
        "suspect here."
        for gauge in sorted(
            {gauge_of(f.where[0]) for f in cleared} - {gauge_of(f.where[0]) for f in blamed}
        )
    ]
    again: Reconciliation | None = result
    if blamed != readings.intersection(own):
        again = method.again(period, [*chosen, *sample_faults(own)], result)
    return again._replace(notes=(*again.notes, *notes)) if again else result


def _chosen(method: Method, window: list[Solved], at: int) -> tuple[list[Fault], dict[str, str]]:
    """The faults of the period at a position, and the side on which each of its stock readings is
    used as well."""

    def placed(tag: str, k: int) -> tuple[str, int]:
        """Where a reading was made, unless that is beyond the window."""
        made = k + tag.endswith(AFTER) - tag.endswith(BEFORE)
        return (gauge_of(tag), made) if 0 <= made < len(window) else (tag, k)

    candidates, uses = [], dict[tuple[str, int], str]()
    for k, (period, result, _) in enumerate(window):
        uses |= {placed(tag, k): "before" if k < at else "after" for tag in period.tags if k != at}
        for fault in column_faults(_named(values_of(result).findings)):
            tag, made = (
                placed(fault.where[0], k) if fault.kind is Kind.BIAS else (fault.where[0], k)
            )
            candidates.append(Fault(fault.kind, (tag, *fault.where[1:]), range(made, made + 1)))
    periods, results = [each.period for each in window], [each.result for each in window]
    follows = np.arange(len(window)) > 0
    horizon = horizon_of(method, periods, results, follows, lambda k, t: placed(t, k) != (t, k))[0]
    stack = Stacked(horizon.with_sigmas(horizon.sigmas * values_of(results[at]).sigma_factor))
    pool = Pool(Calibration(stack, learns=False), Penalties(stack, method.prior))
    tags = {placed(tag, at): tag for tag in window[at].period.tags}
    own = {finding.fault for finding in values_of(results[at]).findings}

    def local(fault: Fault) -> Fault | None:
        if fault.kind is not Kind.BIAS:
            return fault.in_one_period if fault.span.start == at else None
        tag = tags.get((fault.where[0], fault.span.start))
        return bias(tag) if tag else None

    tanks = [name for name, node in method.problem.plant.nodes.items() if node.type == "tank"]
    named = {method.problem.names[v].rpartition(".")[0] for v in _variables(window[at].period, own)}
    pool.add(
        [*candidates, *(Fault(Kind.GAIN, (t,), range(at, at + 1)) for t in tanks if t in named)]
    )
    pool.settled = {fault for fault in candidates if local(fault) in own}
    pool.choose()
    shared = {tag: uses[place] for place, tag in tags.items() if place in uses}
    return list(filter(None, map(local, pool.chosen))), shared


def _variables(period: Period, faults: Iterable[Fault]) -> list[int]:
    return [period.variable_of(tag) for fault in faults for tag in fault.meters]


def _named(findings: Iterable[Finding]) -> list[Fault]:
    """The faults that some findings or their alternatives name."""
    options = (option for finding in findings for option in (finding, *finding.alternatives))
    return [part.fault for option in options for part in (option, *option.beside)]


def _is_stuck(period: Period, tag: str) -> bool:
    """A gauge that repeats its reading may be frozen, and then no period bears it out."""
    ends = [each for each in (gauge_of(tag), *carried_tags(gauge_of(tag))) if each in period.index]
    return len({period.readings[period.index[each]] for each in ends}) < len(ends)
