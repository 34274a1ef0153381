"""The faults of single periods, once the calibration errors and lasting faults are taken out."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from dr_pyomo.arrays import Bools, Floats
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.diagnosis.period_evidence import period_evidence
from dr_pyomo.diagnosis.search import search
from dr_pyomo.faults import Fault, Kind, bias
from dr_pyomo.fitting.fitter import Fitter
from dr_pyomo.history.noise import Scatter, standardised
from dr_pyomo.history.penalties import SHORTEST, Penalties
from dr_pyomo.history.stack import Stack
from dr_pyomo.posterior.odds import ranked_findings
from dr_pyomo.problem.horizon import Horizon
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.stocks import AFTER, BEFORE, between, gauge_of, gauged


def trends(stack: Stack) -> Floats:
    """A first guess at all that lasts, as a field: the running median of each meter's adjustment."""
    field, count = np.zeros(stack.shape), stack.shape[0]
    if count >= SHORTEST:
        errors, seen = (
            np.nan_to_num(stack.errors(field)),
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
    fitter: Fitter,
    stack: Stack,
    penalties: Penalties,
    field: Floats,
    scores: Floats,
    noise: Scatter,
) -> dict[Fault, Finding]:
    """Each period with a test beyond its limit is searched by itself. `scores` are given `field`."""
    horizon, found = stack.horizon, {}
    tests = standardised(scores, stack.information * noise.sites) ** 2
    hot = tests.max(axis=1, initial=0) > 0.9 * penalties.price[Kind.BIAS]
    hot[stack.conflicts] = True
    rows = rows_without(horizon, field)
    for at in np.flatnonzero(hot & horizon.solved).tolist():
        period = period_without(horizon, stack.used, field, at)
        for finding in _searched(fitter, horizon, penalties, noise, at, period, rows[at]):
            found[finding.fault] = finding
    return found


def in_horizon(finding: Finding, at: int) -> Finding:
    """A period's finding, with spans. A stock reading is in the period that it was made in."""
    fault, tag = finding.fault, finding.fault.where[0]
    own = at + tag.endswith(AFTER) - tag.endswith(BEFORE) if fault.meters else at
    where = (gauge_of(tag), *fault.where[1:]) if fault.meters else fault.where
    parts = {
        key: tuple(in_horizon(other, at) for other in getattr(finding, key))
        for key in ("alternatives", "beside", "replaces", "resizes")
    }
    return finding._replace(fault=Fault(fault.kind, where, range(own, own + 1)), **parts)  # type: ignore[arg-type]


def _searched(
    fitter: Fitter,
    horizon: Horizon,
    penalties: Penalties,
    noise: Scatter,
    at: int,
    period: Period,
    rows: Floats,
) -> Iterator[Finding]:
    problem, x = horizon.problem, horizon.points[at]
    evidence = fitter.evidence(period, penalties.prior, x, np.sqrt(noise.usual))
    if rows.any():
        system, balanced = fitter.linear(problem, evidence.period, x)
        imbalance = (
            balanced.imbalance
            + np.pad(rows, (0, len(system.row_scale) - len(rows))) / system.row_scale
        )
        multipliers = system.solve_saddle(imbalance[system.kept])[0]
        chi2 = float(multipliers @ imbalance[system.kept])
        balanced = balanced._replace(multipliers=multipliers, imbalance=imbalance, chi2=chi2)
        evidence = period_evidence(
            evidence.signatures, evidence.period, balanced, np.sqrt(noise.usual)
        )
    own, signatures = np.full(len(evidence.scores), noise.usual), evidence.signatures
    for k, tag in enumerate(period.tags):
        own[k] = noise.sites[horizon.parts(bias(gauge_of(tag)))[0][0]]
    own[signatures.leaks] = noise.sites[len(horizon.tags) :][: len(signatures.leaks)]
    evidence = replace(evidence, penalties=evidence.penalties * own / noise.usual).untied
    found = ranked_findings(search(evidence), evidence.finding, lambda k: own[evidence.parts(k)[0]])
    return (in_horizon(finding, at) for finding in found)
