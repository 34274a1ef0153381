"""Component balances on a large synthetic plant: how surely they converge, and at what cost."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import dr_pyomo as dr
from benchmarks.estimator_speed import ipopt_times
from benchmarks.harness import Table, figure, in_fresh_process
from dr_pyomo.arrays import Floats
from dr_pyomo.study.synthetic import Synthetic, synthetic_plant

COMPONENTS = ("Cu", "Zn", "Pb", "Fe", "S")
UNWEIGHED, UNASSAYED = 0.3, 0.1
ASSAY_ERROR = 0.03
TIMED = 5


class Assayed(NamedTuple):
    plant: dr.Flowsheet
    readings: dict[str, float]
    truth: dict[str, float]


def run(quick: bool) -> list[Table]:
    streams, seeds, most = (200, 6, None) if quick else (1_000, 100, 5)
    times, peak = in_fresh_process(_timed, streams)
    total, inside = np.transpose(times)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        solved = sum(pool.map(partial(_converges, streams), range(seeds)))
    rows = [
        figure(f"Converged, of {seeds} seeds", solved, at_least=np.ceil(0.99 * seeds)),
        figure("A plant, with all sds", np.median(total), "s"),
        figure("Of that, in Ipopt", np.median(inside), "s"),
        figure("The whole over Ipopt's time", np.median(total / inside), "times", at_most=most),
        figure("Peak memory", peak, "MB", at_most=1000),
    ]
    method = (
        f'`dr.reconcile(plant, readings, "wls")` with no starting values. Each seed is another '
        f"synthetic plant, with {UNWEIGHED:.0%} of the flows and {UNASSAYED:.0%} of the fractions "
        "unmeasured. One has converged if it is optimal and its χ² is within five sds of its "
        f"degrees of freedom. Times are the median of the first {TIMED} seeds, and include "
        "compiling the plant and building the model, but not imports."
    )
    return [Table(f"{streams:,} streams with {len(COMPONENTS)} components", method, rows)]


def _converges(streams: int, seed: int) -> bool:
    result = dr.reconcile(*assayed_plant(streams, seed)[:2], "wls")
    if result.status != "optimal":
        return False
    dof = result.global_test.dof
    return bool(abs(result.objective - dof) < 5 * np.sqrt(2 * dof))


def _timed(streams: int) -> list[tuple[float, float]]:
    """Per plant, the whole time and the time inside Ipopt."""
    dr.reconcile(*assayed_plant(100, 0)[:2], "wls").variables  # noqa: B018 (loads the libraries)
    times = []
    for seed in range(TIMED):
        plant, readings, _ = assayed_plant(streams, seed)
        with ipopt_times() as inside:
            began = perf_counter()
            dr.reconcile(plant, readings, "wls").variables  # noqa: B018
            times.append((perf_counter() - began, sum(inside)))
    return times


def assayed_plant(
    streams: int, seed: int, unweighed: float = UNWEIGHED, unassayed: float = UNASSAYED
) -> Assayed:
    """A synthetic network in which each node separates the components a little."""
    network = synthetic_plant(streams, seed=seed, unmeasured=unweighed)
    rng = np.random.default_rng(seed)
    plant = dr.Flowsheet(unit="t", components=COMPONENTS)
    for name, node in network.plant.nodes.items():
        (plant.add_tank if node.type == "tank" else plant.add_unit)(name)
    for name, stream in network.plant.streams.items():
        plant.add_stream(name, stream.source, stream.target)
    truth, sigmas = dict(network.truth), network.sigmas()
    for component in COMPONENTS:
        for name, fraction in zip(plant.streams, _fractions(network, rng).tolist(), strict=True):
            truth[f"{name}.{component}"] = fraction
            if rng.random() >= unassayed:
                sigmas[f"{name}.{component}"] = ASSAY_ERROR * fraction
    errors, readings = rng.normal(size=len(sigmas)), {}
    for (tag, sigma), error in zip(sigmas.items(), errors.tolist(), strict=True):
        plant.add_meter(tag, sigma=sigma)
        readings[tag] = truth[tag] + sigma * error
    return Assayed(plant, readings, truth)


def _fractions(network: Synthetic, rng: np.random.Generator) -> Floats:
    """One component's fraction of each stream. Each outlet takes a random share of what enters."""
    plant = network.plant
    row = {node: k for k, node in enumerate([*plant.nodes, None])}
    sources, targets = np.array([(row[s.source], row[s.target]) for s in plant.streams.values()]).T
    flows = np.array([network.truth[name] for name in plant.streams])
    wanted = flows * rng.lognormal(0, 0.5, len(flows))
    passed = np.bincount(sources, flows)[sources] / np.bincount(targets, flows)[sources]
    shares = wanted / np.bincount(sources, wanted)[sources] * passed  # a tank keeps some
    fed, streams, shape = sources == row[None], np.arange(len(flows)), (len(flows), len(row))
    leaving = sparse.csr_array((shares * ~fed, (streams, sources)), shape)
    entering = sparse.csr_array((np.ones(len(flows)), (streams, targets)), shape).T
    amounts = spsolve((sparse.eye_array(len(flows)) - leaving @ entering).tocsc(), wanted * fed)
    return 0.2 * amounts / flows / (amounts / flows).max()
