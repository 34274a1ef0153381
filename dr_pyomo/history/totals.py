"""What a joint fit says of the history as a whole: each flow's total, and each meter's error."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from dr_pyomo.arrays import Entries, Floats, medians, ratio
from dr_pyomo.faults import Kind, Shape
from dr_pyomo.fitting.reconciliation import Table
from dr_pyomo.history.persistent import Persistent
from dr_pyomo.joint.fit import Joint
from dr_pyomo.linear.elimination import CANCELLED
from dr_pyomo.plant.units import per_time
from dr_pyomo.plant.variables import MATERIAL, stocks
from dr_pyomo.posterior.mixture import Z95
from dr_pyomo.problem.horizon import Horizon
from dr_pyomo.problem.stocks import elapsed

TOTALS = ("value", "sd", "low_95", "high_95", "ambiguous", "unit", "periods")
CALIBRATION = ("error", "sd", "percent", "unit", "lasting")


def totals(joint: Joint, durations: bool) -> Table:
    """Over the periods that are `counted`. With `durations`, plain times are seconds."""
    horizon, system, problem = joint.horizon, joint.stack.system, joint.horizon.problem
    held = stocks(problem.plant)
    flows = [k for k in range(problem.shown) if problem.kinds[k] == MATERIAL]
    flows = [k for k in flows if problem.names[k] not in held]
    (lengths, unit), at = _lengths(horizon, durations), horizon.index[:, flows]
    lengths = lengths * counted(joint)
    rows, weights = np.tile(np.arange(len(flows)), len(at)), np.repeat(lengths, len(flows))
    sums = Entries(rows, at.ravel(), weights, (len(flows), system.width)).where(weights > 0).csr()
    known = np.abs(sums @ system.null_vector) <= CANCELLED * (sums @ np.abs(system.null_vector))
    if horizon.joined:
        noise = np.zeros(len(flows))
        for part in joint.stack.batches(len(flows), "Totals"):
            noise[part] = system.variances(sums[part].T.toarray())
    else:
        noise = sums**2 @ np.nan_to_num(system.sds) ** 2
    variance = noise * joint.lasting.pool.calibration.noise + joint.shared_variances(sums)
    lowest, highest, spread = np.zeros((3, len(flows)))
    for change, chances, local in joint.rivals():
        if local:  # these add up as independent errors do
            spread += (chances * lengths**2) @ change[at] ** 2
        else:
            shift = lengths @ change[at]
            lowest, highest = np.minimum(lowest, shift), np.maximum(highest, shift)
    known &= lengths.any()
    value, sd = (np.where(known, each, np.nan) for each in (sums @ joint.x, np.sqrt(variance)))
    reach, whole = Z95 * np.sqrt(variance + spread), lengths.sum()
    moved = np.maximum.reduce([-lowest, highest, np.sqrt(spread)])
    with np.errstate(invalid="ignore"):
        low = np.maximum(value + lowest - reach, problem.lower[flows] * whole)
        high = np.minimum(value + highest + reach, problem.upper[flows] * whole)
    others = [unit] * len(flows), np.full(len(flows), np.count_nonzero(lengths))
    figures = value, sd, low, high, moved > 2 * sd + 1e-9 * np.abs(value), *others
    return Table([problem.names[k] for k in flows], dict(zip(TOTALS, figures, strict=True)))


def counted(joint: Joint) -> np.ndarray:
    """The periods in a total. A first one with nothing but stocks is only the opening balance."""
    horizon, good = joint.horizon, joint.good.copy()
    others = ~horizon.on_stock
    unknown = not joint.known[horizon.index[0]].all()
    flows = others & (horizon.variables < len(horizon.problem.plant.streams))
    good[0] &= not (horizon.joined and unknown and not horizon.read[0, flows].any())
    return good


def calibration(joint: Joint, lasting: Sequence[Persistent]) -> Table:
    """The largest errors first, in their own sds. A lasting bias that goes on is part of one."""
    horizon, pool, count = joint.horizon, joint.lasting.pool, len(joint.horizon.tags)
    fields, root = pool.uncertainty()
    running = horizon.running[:, :count]
    usual, meters = medians(horizon.calibration, running), pool.calibration.meters
    # What a unit of each calibration error and each fault adds to a meter's error as it is now.
    shares, has_fault = np.zeros((count, len(root))), np.zeros(count, bool)
    shares[meters, np.arange(len(meters))] = usual[meters]
    values = medians(horizon.values, running)
    for k, fault in enumerate(pool.chosen, len(meters)):
        if fault.kind is Kind.BIAS and len(fault.span) > 1 and fault.span.stop == len(horizon):
            meter, profile = horizon.parts(fault)[0][0], pool.profile(fault)
            shares[meter, k] = values[meter] if fault.shape is Shape.PROPORTIONAL else profile.max()
            has_fault[meter] = True
    errors = shares @ np.append(pool.errors(pool.chosen), list(pool.chosen.values()))
    variances = ((shares @ root) ** 2).sum(axis=1)
    for each in lasting:
        if each.ongoing and each.finding.fault in joint.lasting.loose:
            meter = horizon.parts(each.finding.fault)[0][0]
            errors[meter], has_fault[meter] = errors[meter] + each.finding.size, True
            variances[meter] += (each.finding.sd or 0.0) ** 2
    sds, fallible = np.sqrt(variances), np.flatnonzero(running.any(axis=0))
    order = fallible[np.argsort(-ratio(np.abs(errors), sds)[fallible].round(6), kind="stable")]
    problem = horizon.problem
    flowing = np.array([problem.kinds[k] == MATERIAL for k in horizon.variables], bool)
    flowing &= np.abs(values) > 10 * medians(horizon.sigmas, running)
    percents = np.where(flowing, 100 * errors / np.where(flowing, values, 1), np.nan)
    units = np.array([problem.unit_of(k) for k in horizon.variables], object)
    figures = (each[order] for each in (errors, sds, percents, units, has_fault))
    return Table([horizon.tags[k] for k in order], dict(zip(CALIBRATION, figures, strict=True)))


def _lengths(horizon: Horizon, durations: bool) -> tuple[Floats, str | None]:
    """What turns each period's flow into an amount, and the unit of that."""
    unit, ones = horizon.problem.plant.unit, np.ones(len(horizon))
    if not (rate := per_time(unit)):
        return ones, unit
    steps = np.diff(elapsed(horizon.times)) / rate[1]
    timed = durations or all(isinstance(time, datetime) for time in horizon.times)
    if not (timed and (steps > 0).any()):
        return ones, f"{unit} × periods"
    usual = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    return np.append(np.where((steps > 0) & (steps < 1.5 * usual), steps, usual), usual), rate[0]
