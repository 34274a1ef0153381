"""Synthetic histories with their truth: flows that vary, calibration errors, and lasting faults."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

import dr_pyomo as dr
from dr_pyomo.study.synthetic import synthetic_plant


class Days(NamedTuple):
    """`detection` is, per meter, the sd with which one day's balances estimate its bias."""

    plant: dr.Flowsheet
    truth: pd.DataFrame
    readings: pd.DataFrame
    sigmas: pd.DataFrame
    detection: pd.Series


def days(streams: int, count: int, seed: int, kappa: float = 0.0, gauged: bool = False) -> Days:
    """Each sigma is a percentage, and each calibration error has an sd of `kappa` sigmas.

    A tank's change is metered, or with `gauged` its closing stock is.
    """
    synthetic, rng = synthetic_plant(streams, seed=seed), np.random.default_rng(seed)
    source, usual = synthetic.plant, pd.Series(synthetic.truth)
    shares = pd.Series(synthetic.sigmas())[usual.index] / usual.abs()
    balances = _balances(source, list(usual.index)) * usual.to_numpy()
    factor = splu((balances @ balances.T).tocsc())
    wobble = rng.normal(0, 0.1, (len(usual), count))
    wobble -= balances.T @ factor.solve(balances @ wobble)
    times = pd.date_range("2026-01-01", periods=count, freq="D", name="time")
    levels = rng.uniform(0.8, 1.2, (count, 1)) + wobble.T
    truth = pd.DataFrame(levels * usual.to_numpy(), times, usual.index)
    sigmas, plant = truth.abs() * shares, dr.Flowsheet(unit="t")
    for name, node in source.nodes.items():
        (plant.add_tank if node.type == "tank" else plant.add_unit)(name)
    for name, stream in source.streams.items():
        plant.add_stream(name, stream.source, stream.target, sigma=f"{100 * shares[name]}%")
    scaled = balances * shares.to_numpy()
    weighted = splu((scaled @ scaled.T).tocsc()).solve(scaled.toarray())
    detection = usual.abs() * shares / np.sqrt((scaled.toarray() * weighted).sum(axis=0))
    for name in usual.index.difference(list(source.streams)):
        sigma, tag = abs(usual[name]) * shares[name], name.replace("change", "closing")
        if gauged:
            truth[name] = truth[name].cumsum() + 3 * count * abs(usual[name]) + 100 * sigma
            truth, sigmas = (each.rename(columns={name: tag}) for each in (truth, sigmas))
        sigmas[tag if gauged else name] = sigma
        plant.add_meter(tag if gauged else name, sigma=sigma)
    errors = rng.standard_normal(truth.shape) + kappa * rng.standard_normal(truth.shape[1])
    return Days(plant, truth, truth + sigmas * errors, sigmas, detection)


def _balances(plant, names: list[str]) -> sparse.csr_array:
    row, column = ({name: k for k, name in enumerate(each)} for each in (plant.nodes, names))
    entries = [
        (row[name], column[f"{name}.change"], -1.0) for name in row if f"{name}.change" in column
    ]
    for name, stream in plant.streams.items():
        ends = (stream.source, -1.0), (stream.target, 1.0)
        entries += [(row[node], column[name], sign) for node, sign in ends if node]
    rows, columns, signs = zip(*entries, strict=True)
    return sparse.csr_array((signs, (rows, columns)), (len(row), len(column)))
