"""Meters that fail as instruments: one that is frozen, and one whose clock is off."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dr_pyomo.arrays import Bools, Floats, Ints, medians, ratio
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
# The squared test of the rest must then be under this, and so many times less than it was.
_FITTING, _BETTER = 7.0, 4.0
_ALIKE, _MOST_SHIFTS = 0.35, 40  # the cosine from which a shift is tried, and how many are


def frozen_runs(stack: Stacked, penalties: Penalties, field: Floats) -> dict[Fault, Pattern]:
    """Runs of one repeated reading that the balances speak against, with the error of each reading.

    Each reading of a flow that is given up costs the more, the more often its meter repeats itself
    anyway. An idle tank's gauge always does, so it pays only for each time that the stock moved.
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
    ends = zip(np.argwhere(edges > 0).tolist(), np.argwhere(edges < 0)[:, 1].tolist(), strict=True)
    for (meter, start), stop in ends:
        others = steps[meter] - (stop - start)
        share = (often[meter] - (stop - start) + 0.1) / (others + 1) if others > 0 else 1.0
        dead = readings[start, meter] == 0  # then its first reading is wrong too
        span = range(start + (not dead), stop + 1)
        penalty = price + len(span) * (1.5 + 5 * share) * (not horizon.on_stock[meter])
        saving = np.minimum(tests[span.start : span.stop, meter], 3 * price).sum()
        if stop - start > 1 and saving > penalty:
            found.append(
                (penalty - saving, Fault(Kind.FROZEN, (horizon.tags[meter],), span), penalty)
            )
    found.sort(key=lambda each: each[0])
    fitted = (_fitted(stack, run, penalty, field, price) for _, run, penalty in found[:_MOST_RUNS])
    return dict(filter(None, fitted))


def _fitted(
    stack: Stacked, run: Fault, penalty: float, field: Floats, limit: float
) -> tuple[Fault, Pattern] | None:
    """None if the true values would be out of bounds, or if they stand as still as the readings.

    A gross error elsewhere in those periods would bend the pattern, so a few are allowed for.
    """
    horizon = stack.horizon
    free, meter = Stacked(horizon, [*stack.free, run]), horizon.parts(run)[0][0]
    span, near = slice(run.span.start, run.span.stop), slice(run.span.start, run.span.stop + 1)
    field, beside = _without_gross_errors(free, field, near, limit)
    errors, variable = free.errors(field)[span, meter], horizon.variables[meter]
    sds = np.hypot(horizon.sigmas[span, meter], free.system.sds[horizon.index[span, variable]])
    true, problem = horizon.readings[span, meter] - errors, horizon.problem
    beyond = np.maximum(problem.lower[variable] - true, true - problem.upper[variable])
    wrong = np.flatnonzero(np.abs(errors) > 2 * sds)
    if (beyond > 5 * sds).any() or len(wrong) < 2:
        return None
    if horizon.on_stock[meter]:  # until the stock moved, the gauge may have been sound
        moved = np.abs(np.diff(errors, prepend=0)) > 2 * np.nanmin(sds)
        first, penalty = int(np.argmax(moved)), penalty + 1.5 * np.count_nonzero(moved)
        first = min(first, int(wrong[0]))
        run, errors = run._replace(span=run.span[first:]), errors[first:]
    return run, Pattern(errors, float(penalty), tuple(beside))


def _without_gross_errors(
    stack: Stacked, field: Floats, among: slice, limit: float
) -> tuple[Floats, list[Fault]]:
    """The field with the few largest one-off faults of some periods added, and those faults."""
    field, found, information = field.copy(), [], stack.information[among]
    for _ in range(_MOST_BESIDE):
        scores = stack.scores(field)[among]
        tests = standardised(scores, information) ** 2
        if tests.max() < limit:
            break
        at, site = np.unravel_index(np.argmax(tests), tests.shape)
        field[among][at, site] += scores[at, site] / information[at, site]
        period = range(among.start + int(at), among.start + int(at) + 1)
        found.append(signed(stack.horizon.sites[site], scores[at, site])._replace(span=period))
    return field, found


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
    tests = standardised(stack.scores(np.zeros(stack.shape))[:, :count], information)
    # Beside a tank one gross error upsets many periods' tests, and is no reason to move a clock.
    whole, price = slice(0, len(horizon)), penalties.price[Kind.BIAS]
    once = _without_gross_errors(stack, np.zeros(stack.shape), whole, price)[0]
    rest = standardised(stack.scores(once)[:, :count], information)
    before = _misfits(rest, information > 0)[0]
    fitting = max(np.quantile(np.nan_to_num(before), 0.1), _FITTING)
    meters = np.flatnonzero(
        np.isfinite(before) & (before > _FITTING) & ~np.isin(horizon.tags, [*done])
    )
    found = []
    for meter, late in _likely_shifts(horizon, meters, tests[:, meters], information[:, meters]):
        own, field = information[:, [meter]], np.zeros(stack.shape)
        shift = horizon.readings[:, meter] - _shifted(horizon, horizon.readings[:, meter], late)
        field[:, meter], lost = np.nan_to_num(shift), np.isnan(shift)
        field[lost, meter] = ratio(stack.scores(field)[lost, meter], own[lost, 0])
        seen, left = (
            (information > 0) & ~lost[:, None],
            standardised(stack.scores(field)[:, :count], information),
        )
        (was, old), (after, new) = _misfits(rest, seen), _misfits(left, seen)
        saving = old[meter] - new[meter] - 2 * price
        if after[meter] < min(was[meter] / _BETTER, fitting) and saving > len(horizon):
            # Rivals are compared on every meter's tests, of which several repeat each check.
            merit = -new.sum() * stack.system.dof / np.count_nonzero(information)
            found.append((merit - 4 * np.log(abs(late)), late, horizon.tags[meter], meter))
    if not found:
        return None
    found.sort(key=lambda each: (-round(each[0], 6), -each[1], each[2]))
    compared = tests[:, [found[0][3], *(each[3] for each in found)]]
    alike = np.abs(np.asarray(np.corrcoef(compared.T))[0, 1:])
    found = [each for each, likeness in zip(found, alike, strict=True) if likeness > 0.7]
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


def _misfits(tests: Floats, seen: Bools) -> tuple[Floats, Floats]:
    """Per meter, the squared test that few periods exceed, and a cost that gross errors do not
    rule. An offset is no part of either."""
    squares, counts = np.where(seen, tests - medians(tests, seen), 0) ** 2, seen.sum(axis=0)
    top = np.sort(squares, axis=0)[-1 - (_FEW * counts).astype(np.intp), np.arange(len(counts))]
    cost = 5 * np.log1p(squares / 4).sum(axis=0) * len(tests) / np.maximum(counts, 1)
    return np.where(counts >= _FEWEST - 2, top, np.inf), cost


def _likely_shifts(
    horizon: Horizon, meters: Ints, tests: Floats, information: Floats
) -> list[tuple[int, int]]:
    """Each meter, and by how much it is late, for the shifts that go most with its tests."""

    def tamed(table: Floats) -> Floats:
        table = np.arcsinh(np.nan_to_num(table))
        table -= table.mean(axis=0)
        return ratio(table, np.linalg.norm(table, axis=0))

    reach, readings, found = min(len(horizon) // 4, _FURTHEST), horizon.readings[:, meters], []
    for late in (*range(-reach, 0), *range(1, reach + 1)) if len(meters) else ():
        shifts = (readings - _shifted(horizon, readings, late)) * np.sqrt(information)
        cosines = (tamed(shifts) * tamed(tests)).sum(axis=0).tolist()
        found += [
            (-c, k, late) for c, k in zip(cosines, meters.tolist(), strict=True) if c > _ALIKE
        ]
    return [(meter, late) for _, meter, late in sorted(found)[:_MOST_SHIFTS]]


def _shifted(horizon: Horizon, table: Floats, late: int) -> Floats:
    """Each period's entry from so many usual steps later; NaN if there is no such period."""
    wanted = horizon.clock + late
    source = np.searchsorted(horizon.clock, wanted - 0.25).clip(max=len(horizon) - 1)
    shifted = table[source]
    shifted[np.abs(horizon.clock[source] - wanted) > 0.25] = np.nan
    return shifted
