"""Histories of the two shipped dynamic plants, from equations typed afresh and scipy's LSODA."""

from collections.abc import Callable, Mapping
from functools import cache
from math import exp, sqrt
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import odeint

import dr_pyomo as dr

FLOWSHEETS = Path(__file__).parent.parent / "flowsheets"


class Truth(NamedTuple):
    plant: dr.Flowsheet
    values: pd.DataFrame  # by time

    def sigma(self, tag: str) -> float:
        return self.plant.meters[tag].sigma.absolute

    def readings(
        self, seed: int, biases: Mapping[str, object], outlier: float = 5.0, share: float = 0.1
    ) -> pd.DataFrame:
        """Biases and outliers are in sigmas. A bias may be an array, with an entry per sample."""
        rng, count = np.random.default_rng(seed), len(self.values)
        table = {"time": self.values.index}
        for tag, meter in self.plant.meters.items():
            errors = rng.normal(size=count) + outlier * (rng.random(count) < share)
            errors += biases.get(tag, 0.0)
            table[tag] = self.values[meter.measures].to_numpy() + self.sigma(tag) * errors
        return pd.DataFrame(table)

    def errors(self, result: dr.Result) -> np.ndarray:
        """At the window's end, in sigmas, for each meter that is not exact."""
        missed = result.variables.value - self.values.loc[result.time]
        meters = self.plant.meters.items()
        return np.array([missed[m.measures] / self.sigma(t) for t, m in meters if self.sigma(t)])


def lsoda(
    rates: Callable, start: object, times: np.ndarray, inputs: np.ndarray, **tolerances: float
):
    """The states at each time. It starts again wherever an input, a row per time, jumps."""
    jumps = np.flatnonzero(np.diff(inputs, axis=0).any(axis=1)) + 1
    states = [np.array([start], float)]
    for first, last in zip([0, *jumps], [*jumps, len(times) - 1], strict=True):
        if last > first:
            span, held = times[first : last + 1], tuple(inputs[first].tolist())
            states.append(odeint(rates, states[-1][-1], span, held, **tolerances)[1:])
    return np.vstack(states)


@cache
def _rate_constants(kelvin: float) -> tuple[float, float]:
    return 60 * 9.73e22 * exp(-17786 / kelvin), 60 * 3.1e30 * exp(-23523 / kelvin)


def stirred_rates(c: np.ndarray, _: float, kelvin: float) -> list[float]:
    a1, b1, a2, b2 = c.tolist()
    (forth1, back1), (forth2, back2) = _rate_constants(kelvin), _rate_constants(302.0)
    r1, r2 = b1 * (forth1 * a1 - back1 * b1), b2 * (forth2 * a2 - back2 * b2)
    return [
        (0.5 * (0.1 + a2) - a1) / 30 - r1,
        (0.5 * b2 - b1) / 30 + r1,
        (a1 - a2) / 25 - r2,
        (b1 - b2) / 25 + r2,
    ]


@cache
def stirred_tanks() -> Truth:
    times = np.arange(200)
    kelvin = np.where(times < 75, 307.0, 310.0)[:, None]
    steady = odeint(stirred_rates, [0.05] * 4, [0, 1e4], (307.0,), rtol=1e-11, atol=1e-13)[-1]
    states = lsoda(stirred_rates, steady, times, kelvin, rtol=1e-10, atol=1e-13)
    values = pd.DataFrame(np.hstack([states, kelvin]), times, ["cA1", "cB1", "cA2", "cB2", "T1"])
    return Truth(dr.load(FLOWSHEETS / "stirred-tanks")[0], values)


@cache
def tank_cascade() -> Truth:
    def rates(h: np.ndarray, _: float, feed: float, recycle: float) -> list[float]:
        link, outlet = 18 * sqrt(h[0]), 22 * sqrt(h[1])
        return [(feed + recycle - link) / 3, (link - outlet) / 5]

    minutes = np.append(0, np.cumsum(np.random.default_rng(0).integers(1, 4, 239)))
    hours = minutes / 60
    feed = 24 + 3 * np.sin(hours * 1.3) + 5 * (hours > 2.5) - 7 * (hours > 5)
    recycle = np.where(hours < 3.5, 5.0, 8.0)
    inputs = np.column_stack([feed, recycle])
    h1, h2 = lsoda(rates, [2.4, 1.8], hours, inputs, rtol=1e-10, atol=1e-12).T
    values = {"feed": feed, "link": 18 * np.sqrt(h1), "outlet": 22 * np.sqrt(h2)}
    values |= {"recycle": recycle, "product": values["outlet"] - recycle, "h1": h1, "h2": h2}
    times = pd.Timestamp("2025-03-03 06:00") + pd.to_timedelta(minutes, "min")
    plant = dr.load(FLOWSHEETS / "tank-cascade")[0]
    return Truth(plant, pd.DataFrame(values, times))


def plain_tau(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The τ location and scale of each column, as the paper prints them."""
    middle = np.median(x, axis=0)
    spread = np.median(np.abs(x - middle), axis=0)
    weights = np.maximum(1 - ((x - middle) / (4.5 * spread)) ** 2, 0) ** 2
    location = (weights * x).sum(axis=0) / weights.sum(axis=0)
    squares = np.minimum(((x - location) / spread) ** 2, 9)
    return location, spread * np.sqrt(squares.mean(axis=0) / 0.924715392176)


def plain_desirability(residuals: np.ndarray, sizes: np.ndarray) -> tuple[float, int]:
    """The paper's D, and how many meters it takes as biased."""
    location, scale = plain_tau(residuals)
    outliers = np.abs(residuals - location) > 2.5 * scale
    biased = ((residuals > 0) | outliers).all(axis=0) | ((residuals < 0) | outliers).all(axis=0)
    statistics = np.where(biased, scale, np.hypot(location, scale)) / sizes
    return np.maximum(1 - statistics, 0).prod() ** (1 / len(sizes)), biased.sum()


def accused(result: dr.Result) -> set[str]:
    return {finding["where"][0] for finding in result.to_dict()["findings"]}
