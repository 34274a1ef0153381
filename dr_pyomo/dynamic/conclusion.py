"""From a window's trajectory and biases to a Reconciliation."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.critical_values import ALPHA, chi2_limit
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.dynamic.bias_spans import SEEN, gram_and_scores
from dr_pyomo.dynamic.cautions import cautions
from dr_pyomo.dynamic.estimate import Estimate, OtherFit
from dr_pyomo.dynamic.shooting import Shooting, WindowFit
from dr_pyomo.dynamic.window_fit import Normal, sds
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.fitting.reconciliation import GlobalTest, Reconciliation, Table, Values
from dr_pyomo.plant.readings import Time
from dr_pyomo.problem.window import Window
from dr_pyomo.status import Status


def conclude(method: str, solver: str, estimate: Estimate, first: bool) -> Reconciliation:
    """Values, sds, classes and meters describe the last sample; tests the whole window.

    The global test leaves out the outliers and any bias that has ended, so that it speaks of the
    faults that there are now. It keeps every reading of a meter that does not fit.
    """
    window, fit, weights = estimate.shooting.window, estimate.fit, estimate.weights
    if weights.sum() < min(len(weights) / 2, len(weights) - 3):
        raise NotSolvedError(
            "No trajectory of the plant comes near even half of the readings. Check the "
            "equations, their time unit, the inputs and the sigmas."
        )
    linear, slopes = fit.point.linear, fit.point.slopes
    design, shown = linear.design(fit.biases), window.dynamics.shown
    gradients = np.pad(slopes[[0, -1]][:, shown], [(0, 0), (0, 0), (0, len(fit.biases))])
    of_biases = np.eye(design.shape[1])[slopes.shape[2] :]
    spreads = sds(design, weights, np.vstack([*gradients, of_biases]))
    at_start, at_end, of_sizes = np.split(spreads, [len(shown), 2 * len(shown)])

    kept = np.where(estimate.misfits[linear.meters], 1.0, weights)
    tested = linear.design([bias for bias in fit.biases if bias.span.stop < len(window)])
    plain = Normal(tested, kept)
    statistic = float(kept @ (linear.residuals - tested @ plain.fit(linear.residuals)) ** 2)
    leverage = kept * plain.variances(tested)
    dof = round(kept.sum() - leverage.sum())
    limit = chi2_limit(dof, ALPHA)
    whole = [linear.bias(meter) for meter in range(len(window.dynamics.tags))]
    information, scores, sizes = gram_and_scores(linear, weights, whole)
    checked = information.diagonal() > SEEN * sizes + 1e-12
    tests = np.where(checked, np.abs(scores) / np.sqrt(information.diagonal()), np.nan)

    times: Any = window.times
    earlier = Table(times, dict(zip(window.dynamics.tags, window.readings.T, strict=True)))
    variables = _variables(estimate, at_start, at_end, leverage)
    findings, notes = _findings(estimate, of_sizes), list(estimate.notes)
    if variables.columns["ambiguous"].any() and not any(f.alternatives for f in findings):
        notes.append("Other biases fit nearly as well, and give other values: see other_sets.")
    return Reconciliation(
        status=Status.OPTIMAL if fit.converged else Status.FEASIBLE,
        method=method,
        solver=solver,
        time=window.times[-1],
        objective=estimate.objective,
        global_test=GlobalTest(statistic, dof, limit, not dof or statistic <= limit),
        notes=(*notes, *cautions(estimate, information)),
        details=window_details(window) | _details(estimate, of_sizes),
        values=Values(
            variables,
            _meters(estimate, tests),
            _nodes(estimate),
            findings,
            earlier=earlier if first else None,
        ),
    )


def window_details(window: Window) -> dict[str, Any]:
    return {"window": {"start": _written(window.times[0]), "samples": len(window)}}


def _variables(estimate: Estimate, at_start: Floats, at_end: Floats, leverage: Floats) -> Table:
    window, fit = estimate.shooting.window, estimate.fit
    dynamics, shown = window.dynamics, window.dynamics.shown
    values = fit.point.values[[0, -1]]
    bounded = slice(len(dynamics.problem.names))
    values[:, bounded] = values[:, bounded].clip(dynamics.problem.lower, dynamics.problem.upper)
    classes = np.full(len(dynamics.names), "observable", object)
    samples, variables = estimate.shooting.cells
    last = samples == len(window) - 1
    classes[variables[last]] = "nonredundant"
    classes[variables[last & (leverage < 1 - SEEN)]] = "redundant"
    classes[dynamics.inputs] = "exact"
    hidden = np.isnan(at_end)
    ambiguous = np.zeros(len(shown), bool)
    for other in estimate.others:
        apart = np.abs(other.fit.point.values[-1] - fit.point.values[-1])[shown]
        ambiguous |= apart > 2 * at_end + 1e-9 * np.abs(values[1, shown])
    columns = {
        "value": np.where(hidden, np.nan, values[1, shown]),
        "sd": at_end,
        "class": np.where(hidden, "unobservable", classes[shown]),
        "ambiguous": ambiguous,
        "start": np.where(np.isnan(at_start), np.nan, values[0, shown]),
    }
    return Table([dynamics.names[k] for k in shown], columns)


def _meters(estimate: Estimate, tests: Floats) -> Table:
    window, dynamics = estimate.shooting.window, estimate.shooting.window.dynamics
    read = np.flatnonzero(~np.isnan(window.readings[-1]))
    outliers = np.zeros(window.readings.shape, bool)
    outliers[window.observed] = estimate.outliers
    readings, variables = window.readings[-1, read], dynamics.measured[read]
    columns = {
        "reading": readings,
        "sigma": window.sigmas[-1, read],
        "adjustment": estimate.fit.point.values[-1, variables] - readings,
        "test": tests[read],
        "measures": dynamics.problem.name_array[variables],
        "outlier": outliers[-1, read],
    }
    return Table([dynamics.tags[k] for k in read], columns)


def _nodes(estimate: Estimate) -> Table:
    window, problem = estimate.shooting.window, estimate.shooting.window.dynamics.problem
    raw = np.full(len(problem.names), np.nan)
    read = ~np.isnan(window.readings[-1])
    raw[window.dynamics.measured[read]] = window.readings[-1, read]
    before = problem.linear.times(raw)[: len(problem.nodes)]
    columns = {"before": before, "after": np.zeros_like(before), "test": before * np.nan}
    return Table(problem.nodes, columns)


def _biases(shooting: Shooting, fit: WindowFit) -> dict[int, Finding]:
    """The biases in force at the window's end, by meter."""
    dynamics = shooting.window.dynamics
    return {
        meter: Finding(
            bias.in_one_period,
            float(size * shooting.usual[meter]),
            unit=dynamics.problem.unit_of(dynamics.measured[meter]),
        )
        for bias, meter, size in zip(fit.biases, fit.meters, fit.sizes, strict=True)
        if bias.span.stop == len(shooting.window)
    }


def _findings(estimate: Estimate, spreads: Floats) -> tuple[Finding, ...]:
    shooting, findings = estimate.shooting, []
    chosen = _biases(shooting, estimate.fit)
    for (meter, _, end), spread in zip(estimate.fit.extents, spreads, strict=True):
        if end == len(shooting.window):
            sd = float(spread * shooting.usual[meter]) if np.isfinite(spread) else None
            others = tuple(_alternatives(estimate, chosen, meter))
            findings.append(chosen[meter]._replace(sd=sd, alternatives=others))
    return tuple(findings)


def _alternatives(estimate: Estimate, chosen: dict[int, Finding], meter: int) -> Iterator[Finding]:
    """The other sets that do without this meter, if they differ in two biases at most."""
    listed = []
    for other in estimate.others:
        theirs = _biases(estimate.shooting, other.fit)
        new = [finding for k, finding in theirs.items() if k not in chosen]
        gone = [finding for k, finding in chosen.items() if k not in theirs and k != meter]
        if meter in theirs or set(theirs) in listed or not 0 < len(new) <= 2 or len(gone) > 1:
            continue
        listed.append(set(theirs))
        kept = theirs.keys() & chosen.keys()
        yield new[0]._replace(
            equivalent=other.equivalent,
            likelihood=_likelihood(other),
            beside=new[1] if len(new) > 1 else None,
            replaces=gone[0] if gone else None,
            resizes=tuple(
                theirs[k] for k in kept if abs(theirs[k].size / chosen[k].size - 1) > 0.2
            ),
        )


def _likelihood(other: OtherFit) -> float:
    return 1.0 if other.equivalent else float(np.exp(min(-other.extra / 2, 100)))


def _details(estimate: Estimate, spreads: Floats) -> dict[str, Any]:
    shooting, window = estimate.shooting, estimate.shooting.window
    tags, (samples, meters) = window.dynamics.tags, window.observed

    def described(fit: WindowFit) -> list[dict[str, Any]]:
        return [
            {
                "meter": tags[meter],
                "size": float(size * shooting.usual[meter]),
                "from": _written(window.times[first]) if first else None,
                "until": _written(window.times[end]) if end < len(window) else None,
            }
            for (meter, first, end), size in zip(fit.extents, fit.sizes, strict=True)
        ]

    biases = described(estimate.fit)
    for bias, meter, spread in zip(biases, estimate.fit.meters, spreads, strict=True):
        bias["sd"] = float(spread * shooting.usual[meter]) if np.isfinite(spread) else None
    outliers: dict[str, list[Any]] = {}
    for sample, meter in zip(samples[estimate.outliers], meters[estimate.outliers], strict=True):
        outliers.setdefault(tags[meter], []).append(_written(window.times[sample]))
    others = [{"biases": described(r.fit), "likelihood": _likelihood(r)} for r in estimate.others]
    return {"biases": biases, "other_sets": others, "outliers": outliers}


def _written(time: Time) -> Any:
    return time.isoformat() if isinstance(time, datetime) else time
