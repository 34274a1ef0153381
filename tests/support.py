"""Shipped cases, random plants, and a dense least squares that shares no code with the package."""

import json
from pathlib import Path

import numpy as np
from scipy.linalg import null_space

import dr_pyomo as dr
from dr_pyomo.files import plants
from dr_pyomo.files.frames import as_readings
from dr_pyomo.history.run import Run
from dr_pyomo.methods import prepare
from dr_pyomo.plant.builder import contents_of, holding

ROOT = Path(__file__).parent.parent
FLOWSHEETS = ROOT / "flowsheets"


def case(name, readings=None):
    return dr.load(FLOWSHEETS / name, readings and FLOWSHEETS / name / readings)


def read_plant(path):
    return holding(dr.Flowsheet, plants.read_plant(path))


def run_of(results):
    """Some Results, as the reports take them."""
    return Run([result._record for result in results], results[0]._origin if results else None)


def prepared(plant, readings, method="likelihood", solver=None, **options):
    """(method, period), as `reconcile` has them before it solves."""
    table = as_readings(readings, known=plant.meters)
    method, periods = prepare(contents_of(plant), table, method, solver, options)
    return method, next(periods)


def expected(name):
    return json.loads((ROOT / "tests" / "expected" / f"{name}.json").read_text(encoding="utf-8"))


def as_dict(readings):
    return dict(zip(readings["tag"], readings["value"], strict=True))


def found(result):
    """{(kind, *where): size}"""
    return {(f.kind, *f.where): f.size for f in result.findings.itertuples()}


def named(result):
    """Every fault that is a finding or an alternative."""
    others = [a for row in result.findings.alternatives for a in row]
    return set(found(result)) | {(a["kind"], *a["where"]) for a in others}


def penalties(plant, readings, **options):
    """What `likelihood` charges for each kind of fault."""
    method, period = prepared(plant, readings, **options)
    return method.fitter.evidence(period, method.prior).signatures.kind_penalties


def rescaled(plant, factor, order=None, rename=str):
    """A network of units and tanks in other units, another order or under other names."""
    other = dr.Flowsheet(plant.name, method=plant.method)
    for name, node in plant.nodes.items():
        (other.add_tank if node.type == "tank" else other.add_unit)(rename(name))
    for name in order or plant.streams:
        stream = plant.streams[name]
        ends = [end and rename(end) for end in (stream.source, stream.target)]
        other.add_stream(rename(name), *ends, min=stream.min * factor, max=stream.max * factor)
    for tag in reversed(list(plant.meters)) if order else plant.meters:
        meter = plant.meters[tag]
        sigma = meter.sigma.absolute * factor
        if meter.measures not in set(plant.streams).difference(order or plant.streams):
            other.add_meter(rename(tag), measures=rename(meter.measures), sigma=sigma)
    return other


def series(sigmas, **bounds):
    """Meters F0, F1, ... one after another."""
    plant = dr.Flowsheet(unit="t")
    nodes = [None, *(f"N{k}" for k in range(1, len(sigmas))), None]
    for node in nodes[1:-1]:
        plant.add_unit(node)
    for k, sigma in enumerate(sigmas):
        plant.add_stream(f"F{k}", nodes[k], nodes[k + 1], sigma=sigma, **bounds)
    return plant


def random_network(rng, nodes, streams, unmeasured=0.0, closed=False, low=-np.inf):
    """(plant, readings): any directed multigraph, with readings that need not balance."""
    plant, readings = dr.Flowsheet(), {}
    names = [f"N{k}" for k in range(nodes)]
    for name in names:
        plant.add_unit(name)
    ends = names if closed else [*names, None]
    for k in range(streams):
        source, target = (ends[end] for end in rng.choice(len(ends), 2, replace=False))
        sigma = None if k and rng.random() < unmeasured else 10 ** rng.uniform(-1, 1)
        plant.add_stream(f"F{k}", source, target, sigma=sigma, min=low)
        if sigma:
            readings[f"F{k}"] = rng.normal(5, 10)
    return plant, readings


def incidence(plant):
    streams = plant.streams.values()
    return np.array(
        [[(s.target == n) - (s.source == n) for s in streams] for n in plant.nodes], float
    )


def dense_least_squares(plant, readings, correlation=None):
    """(values, sds, χ², dof, tests) by the SVD of the balances; NaN where unobservable."""
    names, basis = list(plant.streams), null_space(incidence(plant))
    y = np.array(list(readings.values()))
    sigma = np.array([plant.meters[tag].sigma.absolute for tag in readings])
    seen = basis[[names.index(plant.meters[tag].measures) for tag in readings]]
    correlation = np.eye(len(y)) if correlation is None else correlation
    whiten = np.linalg.inv(np.linalg.cholesky(correlation * np.outer(sigma, sigma)))
    u, s, vt = np.linalg.svd(whiten @ seen)
    rank = int((s > 1e-9).sum())
    gain = basis @ vt[:rank].T / s[:rank] @ u[:, :rank].T
    hidden = np.where(np.abs(basis @ vt[rank:].T).sum(axis=1) > 1e-7, np.nan, 0)
    left = u[:, rank:].T @ whiten
    spread = np.linalg.norm(left, axis=0)
    tests = np.abs(left.T @ left @ y) / np.where(spread > 1e-8, spread, np.nan)
    sds = np.linalg.norm(gain, axis=1)
    return gain @ whiten @ y + hidden, sds + hidden, np.sum((left @ y) ** 2), len(y) - rank, tests
