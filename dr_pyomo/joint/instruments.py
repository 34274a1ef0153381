"""Meters that fail as instruments: one that is frozen, and one whose clock is off."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dr_pyomo.arrays import Floats, Ints, medians, ratio
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import Fault, Kind
from dr_pyomo.joint.noise import standardised
from dr_pyomo.joint.penalties import Penalties
from dr_pyomo.joint.pool import Pattern
from dr_pyomo.joint.scan import signed
from dr_pyomo.joint.stacked import Stacked
from dr_pyomo.posterior.explanations import with_alternatives
from dr_pyomo.problem.horizon import Horizon

_MOST_RUNS = 30  # that are fitted in one pass
_MOST_BESIDE = 3  # gross errors
_FEWEST, _FURTHEST = 10, 24  # periods: to judge a clock by, and that it may be off
_FEW = 0.12  # the share of periods that may still misfit at the right time
_FITTING, _BETTER = (
    7.0,
    4.0,
)  # the squared test of the rest is then under this, and so many times less


def frozen_runs(stack: Stacked, penalties: Penalties, field: Floats) -> dict[Fault, Pattern]:
    """Runs of one repeated reading that the balances speak against, with the error of each reading.

    Each reading that is given up costs the more, the more often that meter repeats itself anyway.
    """
    horizon, price, found = stack.horizon, penalties.price[Kind.BIAS], []
    meters, readings = horizon.problem.plant.meters, np.where(stack.used, horizon.readings, np.nan)
    nominal = [meters[tag].nominal if tag in meters else None for tag in horizon.tags]
    repeats = (np.diff(readings, axis=0) == 0) & (readings[1:] != np.array(nominal, float))
    repeats &= penalties.allowed[: len(horizon.tags)] & (horizon.sigmas[1:] > 0)
    if not repeats.any():
        return {}
    tests = standardised(stack.scores(field), stack.information) ** 2
    edges = np.diff(np.pad(repeats.T * 1, [(0, 0), (1, 1)]), axis=1)
    steps, often = stack.used.sum(axis=0) - 1, repeats.sum(axis=0)
    for (meter, start), (_, stop) in zip(
        np.argwhere(edges > 0), np.argwhere(edges < 0), strict=True
    ):
        length = stop - start
        share = (
            (often[meter] - length + 0.1) / (steps[meter] - length + 1)
            if steps[meter] > length
            else 1.0
        )
        span = range(
            start + (readings[start, meter] != 0), stop + 1
        )  # a dead meter's first 0 is wrong too
        penalty = price + len(span) * (1.5 + 5 * share)
        saving = np.minimum(tests[span.start : span.stop, meter], 3 * price).sum()
        if length > 1 and saving > penalty:
            fault = Fault(
                Kind.FROZEN, (horizon.tags[meter],), range(int(span.start), int(span.stop))
            )
            found.append((penalty - saving, fault, penalty))
    found.sort(key=lambda each: each[0])
    fitted = (
        (f, _pattern(stack, f, penalty, field, price)) for _, f, penalty in found[:_MOST_RUNS]
    )
    return {fault: pattern for fault, pattern in fitted if pattern}


def _pattern(
    stack: Stacked, run: Fault, penalty: float, field: Floats, limit: float
) -> Pattern | None:
    """None if the true values would be out of bounds, or if they stand as still as the readings.

    A gross error elsewhere in those periods would bend the pattern, so a few are allowed for.
    """
    horizon, field, beside = stack.horizon, field.copy(), []
    free, meter = Stacked(horizon, [*stack.free, run]), horizon.parts(run)[0][0]
    span, near = slice(run.span.start, run.span.stop), slice(run.span.start, run.span.stop + 1)
    for _ in range(_MOST_BESIDE):
        scores, information = free.scores(field)[near], free.information[near]
        tests = standardised(scores, information) ** 2
        if tests.max() < limit:
            break
        at, site = np.unravel_index(np.argmax(tests), tests.shape)
        field[near][at, site] += scores[at, site] / information[at, site]
        period = range(near.start + int(at), near.start + int(at) + 1)
        beside.append(signed(horizon.sites[site], scores[at, site])._replace(span=period))
    errors, variable = free.errors(field)[span, meter], horizon.variables[meter]
    sds = np.hypot(horizon.sigmas[span, meter], free.system.sds[horizon.index[span, variable]])
    true, problem = horizon.readings[span, meter] - errors, horizon.problem
    beyond = np.maximum(problem.lower[variable] - true, true - problem.upper[variable])
    if (beyond > 5 * sds).any() or np.count_nonzero(np.abs(errors) > 2 * sds) < 2:
        return None
    return Pattern(errors, penalty, tuple(beside))


def explains(run: Fault, habit: Finding, one_offs: Sequence[Finding]) -> bool:
    """Whether a frozen meter is among the suspects in most periods of a fault that keeps coming."""
    span = habit.fault.span
    own = [
        each
        for each in one_offs
        if each.fault.span.start in span and each.fault.span.start in run.span
    ]
    named = [{other.fault.where for other in (each, *each.alternatives)} for each in own]
    return 2 * sum(places >= {run.where, habit.fault.where} for places in named) > len(span)


def with_clocks_set(stack: Stacked, penalties: Penalties) -> tuple[Stacked, list[Finding]]:
    """Each meter that fits the others only some whole periods earlier or later, as a finding whose
    size is by how many it is late; and the stack with those readings at their right times."""
    clocks: list[Finding] = []
    while found := _worst_clock(stack, penalties, {each.fault.where[0] for each in clocks}):
        horizon, tables = stack.horizon, {}
        meter = horizon.tags.index(found.fault.where[0])
        for key in ("readings", "sigmas", "calibration"):
            table = getattr(horizon, key).copy()
            table[:, meter] = _shifted(horizon, table[:, meter], int(found.size))
            table[~horizon.solved, meter] = np.nan
            tables[key] = table if key == "readings" else np.nan_to_num(table)
        stack = Stacked(replace(horizon, **tables))
        clocks.append(found)
    return stack, clocks


def _worst_clock(stack: Stacked, penalties: Penalties, done: set[str]) -> Finding | None:
    horizon, count = stack.horizon, len(stack.horizon.tags)
    if len(horizon) < _FEWEST:
        return None
    information = stack.information[:, :count] * penalties.allowed[:count]
    errors = ratio(stack.scores(np.zeros(stack.shape))[:, :count], information)

    def misfit(errors: Floats, meters: Ints) -> tuple[Floats, Floats]:
        """The squared test that few periods exceed, and a cost that gross errors do not rule. An
        offset is no part of either."""
        seen = (information[:, meters] > 0) & np.isfinite(errors)
        squares = np.where(seen, errors - medians(errors, seen), 0) ** 2 * information[:, meters]
        counts = seen.sum(axis=0)
        top = np.sort(squares, axis=0)[-1 - (_FEW * counts).astype(np.intp), np.arange(len(meters))]
        cost = 5 * np.log1p(squares / 4).sum(axis=0) * len(horizon) / np.maximum(counts, 1)
        return np.where(counts >= _FEWEST - 2, top, np.inf), cost

    before, cost = misfit(errors, np.arange(count))
    fitting = _FITTING * max(np.quantile(np.nan_to_num(before), 0.1) / _FITTING, 1.0)
    meters = np.flatnonzero(np.isfinite(before) & (before > _FITTING))
    meters = (
        meters[[horizon.tags[meter] not in done for meter in meters]] if len(meters) else meters
    )
    readings, reach, found = horizon.readings[:, meters], min(len(horizon) // 4, _FURTHEST), []
    for late in (*range(-reach, 0), *range(1, reach + 1)) if len(meters) else ():
        shift = _shifted(horizon, readings, late) - readings
        after, new = misfit(errors[:, meters] + shift, meters)
        same = misfit(errors[:, meters] + 0 * shift, meters)[0]  # without the periods that it loses
        savings = cost[meters] - new - 2 * penalties.price[Kind.BIAS] - 4 * np.log(abs(late))
        for k in np.flatnonzero(
            (after < np.minimum(same / _BETTER, fitting)) & (savings > len(horizon))
        ):
            found.append((savings[k], late, horizon.tags[meters[k]], meters[k]))
    if not found:
        return None
    found.sort(key=lambda each: (-round(each[0], 6), -each[1], each[2]))
    own = errors[:, found[0][3]] * information[:, found[0][3]] ** 0.5
    found = [
        f for f in found if abs(np.corrcoef(own, errors[:, f[3]])[0, 1]) > 0.7 or f is found[0]
    ]
    odds = np.exp((np.array([each[0] for each in found]) - found[0][0]) / 2)
    first, *others = (
        Finding(
            Fault(Kind.CLOCK, (tag,), range(len(horizon))),
            float(late),
            probability=float(p),
            unit="period" + "s" * (abs(late) > 1),
        )
        for (_, late, tag, _), p in zip(found, odds / odds.sum(), strict=True)
    )
    return with_alternatives(first, [other for other in others if (other.probability or 0) > 0.01])


def _shifted(horizon: Horizon, table: Floats, late: int) -> Floats:
    """Each period's entry from so many usual steps later; NaN if there is no such period."""
    wanted = horizon.clock + late
    source = np.searchsorted(horizon.clock, wanted - 0.25).clip(max=len(horizon) - 1)
    shifted = table[source]
    shifted[np.abs(horizon.clock[source] - wanted) > 0.25] = np.nan
    return shifted
