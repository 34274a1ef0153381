"""Several gauges on one tank.

Raising a tank's opening and closing stock alike changes no balance. So the flows cannot say which
of two gauges has an offset, and only a third gauge can.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import Fault, bias
from dr_pyomo.fitting.method import Method
from dr_pyomo.fitting.reconciliation import Reconciliation, Table, values_of
from dr_pyomo.joint.events import AGREE, agree
from dr_pyomo.plant.variables import MATERIAL
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.stocks import gauge_of, gauged

Gauges = dict[str, dict[int, int]]  # by gauge: the meter that it has on each end of the stock


def with_reference(method: Method, period: Period, result: Reconciliation) -> Reconciliation:
    """Where gauges differ by a constant, blame the same ones whatever their order."""
    if not (result.solved and (findings := values_of(result).findings)):
        return result
    faults = old = [f.fault for f in findings]
    for gauges in _groups(method.problem, period):
        own = _biases(period, gauges)
        if set(own) & set(faults) and (off := _offset_gauges(method, period, gauges)):
            faults = [fault for fault in faults if fault not in own] + _biases(period, off)
    return result if set(faults) == set(old) else method.again(period, faults, result) or result


def with_mirrors(method: Method, period: Period, result: Reconciliation) -> Reconciliation:
    """An offset as one finding, with the gauges that could have it instead."""
    if not (result.solved and (values := values_of(result)).findings):
        return result
    found, doubtful = {f.fault: f for f in values.findings}, []
    for gauges in _groups(method.problem, period):
        biases = {gauge: _biases(period, {gauge: ends}) for gauge, ends in gauges.items()}
        off = [gauge for gauge, own in biases.items() if found.keys() >= set(own)]
        sound = [gauge for gauge, own in biases.items() if found.keys().isdisjoint(own)]
        if len(sound) > len(off) or not all(map(method.prior.may_be_biased, sound)):
            sound = []
        for gauge in off:
            first, last = (found[biases[gauge][k]] for k in (0, -1))
            if constant := agree(first, last):
                del found[biases[gauge][-1]]
            size = -min(first.size, last.size, key=abs)
            found[biases[gauge][0]] = _mirrored(first, sound, -first.size if constant else size)
            doubtful += list(gauges[gauge]) if sound else []
    ends = [end for pair in gauged(method.problem) if set(pair) & set(doubtful) for end in pair]
    variables = _with_doubts(method.problem, values.variables, ends)
    return result._replace(
        values=values._replace(variables=variables, findings=tuple(found.values()))
    )


def _groups(problem: Problem, period: Period) -> Iterator[Gauges]:
    """Per stock, the period's own gauges on one end with their carried readings, if several."""
    tags_on = defaultdict(list)
    for tag, variable in zip(period.tags, period.variables.tolist(), strict=True):
        tags_on[variable].append(tag)
    for pair in gauged(problem):
        for end, other in (pair, pair[::-1]) if problem.kinds[pair[0]] == MATERIAL else ():
            gauges = {tag: {end: period.index[tag]} for tag in tags_on[end] if gauge_of(tag) == tag}
            for tag in tags_on[other]:
                if gauge_of(tag) in gauges:
                    gauges[gauge_of(tag)][other] = period.index[tag]
            if len(gauges) > 1:
                yield gauges


def _biases(period: Period, gauges: Gauges) -> list[Fault]:
    return [bias(period.tags[k]) for ends in gauges.values() for k in ends.values()]


def _offset_gauges(method: Method, period: Period, gauges: Gauges) -> Gauges:
    """Those that differ from the gauge to go by. None do, unless all agree on the change."""
    apart = defaultdict(list)
    for gauge, ends in gauges.items():
        for other, theirs in gauges.items():
            a, b = np.array([(ends[end], theirs[end]) for end in ends if end in theirs]).T
            gaps = period.readings[a] - period.readings[b]
            limit = AGREE * np.linalg.norm(period.sigmas[np.append(a, b)])
            if np.ptp(gaps) > limit:
                return {}
            if abs(gaps.sum()) > limit:
                apart[gauge].append(other)

    def rank(gauge: str) -> tuple[float, ...]:
        own, suspect = period.index[gauge], method.prior.may_be_biased(gauge)
        standing = (suspect and not period.exact[own], len(apart[gauge]), -len(gauges[gauge]))
        return *standing, period.sigmas[own], period.readings[own]

    off = apart[min(gauges, key=rank)]
    return {gauge: gauges[gauge] for gauge in off if rank(gauge)[0]}


def _mirrored(finding: Finding, sound: list[str], size: float) -> Finding:
    alike = Finding(finding.fault, size, unit=finding.unit, probability=finding.probability)
    mirrors = [alike._replace(fault=bias(g), equivalent=True) for g in sound]
    rest = [
        other for other in finding.alternatives if other.fault not in [m.fault for m in mirrors]
    ]
    return finding._replace(alternatives=(*mirrors, *rest))


def _with_doubts(problem: Problem, variables: Table, doubtful: list[int]) -> Table:
    """The table with some more variables ambiguous, and the definitions that use them."""
    if not doubtful:
        return variables
    marked, x, shown = np.zeros(len(problem.names)), problem.resting.copy(), slice(problem.shown)
    marked[doubtful], x[shown] = 1, np.nan_to_num(variables.columns["value"][shown], nan=1.0)
    uses = problem.derived.jacobian(x).absolute().times(marked)
    more = (np.append(marked[shown], uses) > 0) & np.isfinite(variables.columns["value"])
    columns = {**variables.columns, "ambiguous": variables.columns["ambiguous"] | more}
    return Table(variables.index, columns)
