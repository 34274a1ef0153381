"""The faults of single periods, once the calibration errors and lasting faults are taken out."""

import numpy as np
from scipy.ndimage import median_filter

from dr_pyomo.arrays import Bools, Floats
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.diagnosis.period_evidence import period_evidence
from dr_pyomo.diagnosis.search import search
from dr_pyomo.faults import Fault, Kind
from dr_pyomo.fitting.fitter import Fitter
from dr_pyomo.joint.noise import standardised
from dr_pyomo.joint.penalties import SHORTEST, Penalties
from dr_pyomo.joint.stacked import Stacked
from dr_pyomo.posterior.odds import ranked_findings
from dr_pyomo.problem.horizon import Horizon
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.stocks import AFTER, BEFORE, between, gauge_of, gauged


def trends(stack: Stacked, known: Floats) -> Floats:
    """A first guess at all that lasts beside a known field: the running median of each meter's
    adjustment."""
    field, count = np.zeros(stack.shape), stack.shape[0]
    if count >= SHORTEST:
        errors, seen = (
            np.nan_to_num(stack.errors(known)),
            stack.used & stack.horizon.solved[:, None],
        )
        latest = np.maximum.accumulate(np.where(seen, np.arange(count)[:, None], -1), axis=0)
        filled = np.take_along_axis(errors, np.where(latest < 0, seen.argmax(axis=0), latest), 0)
        window = 2 * SHORTEST - 1 if count >= 2 * SHORTEST else SHORTEST
        field[:, : errors.shape[1]] = median_filter(filled, (window, 1), mode="mirror") * seen
    return field


def period_without(horizon: Horizon, used: Bools, field: Floats, at: int) -> Period:
    """One period's readings less a field, with the stocks that it borrows from its neighbours."""

    def own(at: int) -> Period:
        return horizon.period(at, used[at], field[at, : len(horizon.tags)])

    if not horizon.joined:
        return own(at)
    before = own(at - 1) if horizon.follows[at] else None
    after = own(at + 1) if horizon.follows[at + 1 : at + 2].any() else None
    return between(horizon.problem.plant, gauged(horizon.problem), own(at), before, after)


def rows_without(horizon: Horizon, field: Floats) -> Floats:
    """Per period, what the flows of a field add to its rows."""
    return horizon.outflows.times(field.ravel()).reshape(len(horizon), -1)


def one_offs(
    fitter: Fitter, stack: Stacked, penalties: Penalties, field: Floats, among: Bools | bool = True
) -> dict[Fault, Finding]:
    """Each period that has a test beyond its limit, given a field, is searched by itself."""
    horizon, found = stack.horizon, {}
    tests = standardised(stack.scores(field), stack.information) ** 2
    hot = tests.max(axis=1, initial=0) > 0.9 * penalties.price[Kind.BIAS]
    hot[stack.conflicts] = True
    rows = rows_without(horizon, field)
    for at in np.flatnonzero(hot & horizon.solved & among).tolist():
        period, x = period_without(horizon, stack.used, field, at), horizon.points[at]
        evidence = fitter.evidence(period, penalties.prior, x)
        if rows[at].any():  # the lasting leaks and movements are known flows
            system, raw = fitter.linear(fitter.problem, evidence.period, x)
            imbalance = raw.imbalance + system.imbalance(
                np.zeros(system.columns.shape[1]), -rows[at]
            )
            multipliers = system.solve_saddle(imbalance[system.kept])[0]
            chi2 = float(multipliers @ imbalance[system.kept])
            left = raw._replace(multipliers=multipliers, imbalance=imbalance, chi2=chi2)
            evidence = period_evidence(evidence.signatures, evidence.period, left)
        for finding in ranked_findings(search(evidence.untied), evidence.finding):
            placed = _in_horizon(finding, at)
            found[placed.fault] = placed
    return found


def _in_horizon(finding: Finding, at: int) -> Finding:
    """A period's finding, with spans. A stock reading is in the period that it was made in."""
    fault, tag = finding.fault, finding.fault.where[0]
    own = at + tag.endswith(AFTER) - tag.endswith(BEFORE) if fault.meters else at
    where = (gauge_of(tag), *fault.where[1:]) if fault.meters else fault.where
    finding = finding.throughout(lambda other: _in_horizon(other, at))
    return finding._replace(fault=Fault(fault.kind, where, range(own, own + 1)))
