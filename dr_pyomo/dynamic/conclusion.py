"""From a window's trajectory and biases to a Reconciliation."""

from datetime import datetime
from typing import Any

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.critical_values import ALPHA, chi2_limit
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.dynamic.bias_spans import SEEN, gram_and_scores
from dr_pyomo.dynamic.cautions import cautions
from dr_pyomo.dynamic.estimate import Estimate
from dr_pyomo.dynamic.posterior import WindowPosterior, biases_at_end
from dr_pyomo.dynamic.shooting import WindowFit
from dr_pyomo.dynamic.window_fit import Normal, sds
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.faults import MARGIN
from dr_pyomo.fitting.reconciliation import GlobalTest, Reconciliation, Table, Values
from dr_pyomo.plant.expressions import has_rate
from dr_pyomo.plant.readings import Time
from dr_pyomo.posterior.noise import scatter_note
from dr_pyomo.problem.domains import beyond_range
from dr_pyomo.problem.window import Window
from dr_pyomo.status import Status


def conclude(
    method: str, solver: str, estimate: Estimate, first: bool, trust_sigmas: bool
) -> Reconciliation:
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
    posterior = WindowPosterior(estimate, trust_sigmas)
    variables = _variables(estimate, posterior, at_start, at_end, leverage)
    findings = posterior.with_probabilities(_findings(estimate, of_sizes))
    notes = [*estimate.notes, *[scatter_note(posterior.factor)] * (posterior.factor > 1)]
    if variables.columns["ambiguous"].any() and not any(f.alternatives for f in findings):
        notes.append("Other biases fit nearly as well, and give other values: see other_sets.")
    problem, last = window.dynamics.problem, variables.columns["value"]
    uses = (use for use in problem.uses if not any(map(has_rate, use.call.arguments)))
    notes += filter(None, (beyond_range(problem.plant, use, last) for use in uses))
    return Reconciliation(
        status=Status.OPTIMAL if fit.converged else Status.FEASIBLE,
        method=method,
        solver=solver,
        time=window.times[-1],
        objective=estimate.objective,
        global_test=GlobalTest(statistic, dof, limit, not dof or statistic <= limit),
        notes=(*notes, *cautions(estimate, information)),
        details=window_details(window) | _details(estimate, of_sizes, posterior.weights),
        values=Values(
            variables,
            _meters(estimate, tests),
            _nodes(estimate),
            tuple(finding.told_in(window.read_in) for finding in findings),
            earlier=earlier if first else None,
            sigma_factor=posterior.factor,
        ),
    )


def window_details(window: Window) -> dict[str, Any]:
    return {"window": {"start": _written(window.times[0]), "samples": len(window)}}


def _variables(
    estimate: Estimate,
    posterior: WindowPosterior,
    at_start: Floats,
    at_end: Floats,
    leverage: Floats,
) -> Table:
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
    found = posterior.intervals(values[1, shown], at_end, classes[shown] == "nonredundant")
    free = np.full(len(dynamics.names) - len(dynamics.problem.names), np.inf)
    bounds = (
        np.append(dynamics.problem.lower, -free)[shown],
        np.append(dynamics.problem.upper, free)[shown],
    )
    columns = {
        "value": np.where(hidden, np.nan, values[1, shown]),
        "sd": at_end,
        "class": np.where(hidden, "unobservable", classes[shown]),
        "ambiguous": found.ambiguous & ~hidden,
        "start": np.where(np.isnan(at_start), np.nan, values[0, shown]),
        **{key: np.where(hidden, np.nan, part) for key, part in found.within(*bounds).items()},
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


def _findings(estimate: Estimate, spreads: Floats) -> tuple[Finding, ...]:
    shooting, findings = estimate.shooting, []
    chosen = biases_at_end(shooting, estimate.fit)
    for (meter, _, end), spread in zip(estimate.fit.extents, spreads, strict=True):
        if end == len(shooting.window):
            sd = float(spread * shooting.usual[meter]) if np.isfinite(spread) else None
            findings.append(chosen[meter]._replace(sd=sd))
    return tuple(findings)


def _details(estimate: Estimate, spreads: Floats, weights: Floats) -> dict[str, Any]:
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
    least = min(each.extra for each in estimate.weighed)
    others = [
        {
            "biases": described(each.fit),
            "likelihood": 1.0 if each.equivalent else float(np.exp(min(-each.extra / 2, 100))),
            "probability": weight,
        }
        for each, weight in zip(estimate.weighed[1:], weights[1:].tolist(), strict=True)
        if each.extra < least + MARGIN
    ]
    return {"biases": biases, "other_sets": others, "outliers": outliers}


def _written(time: Time) -> Any:
    return time.isoformat() if isinstance(time, datetime) else time
