"""The sigma of each reading. A percent alone makes a reading near zero all but exact."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dr_pyomo.arrays import Bools, Floats, Ints
from dr_pyomo.errors import InputError, listing, warn
from dr_pyomo.plant.readings import Readings
from dr_pyomo.plant.records import Meter
from dr_pyomo.problem.problem import Problem

# Of the flows nearby. Below the first a reading is rounding error; below the second, maybe noise.
_ZERO, _FAINT = 1e-10, 1e-3
ABSURD = 1e8  # times the usual reading of its kind
_MANY = 5  # readings of one meter
ADD_A_FLOOR = 'If that is the noise of a shut stream, give the sigma a floor, like "1% + 0.1".'


def sigmas_of(
    problem: Problem, readings: Readings, meters: list[Meter], variables: Ints
) -> tuple[Floats, Bools]:
    """Per period and meter, the sigma and whether it is only a percentage of the reading.

    A single period cannot tell a calibration error from noise, so the two add in quadrature.
    """
    sigmas, bare = _of_noise(problem, readings, meters, variables)
    if not any(meter.systematic for meter in meters):
        return sigmas, bare
    floorless = ~(systematic_of(meters, np.zeros(len(meters))) > 0)
    return np.hypot(sigmas, np.nan_to_num(systematic_of(meters, readings.values))), bare & floorless


def systematic_of(meters: Sequence[Meter], values: Floats) -> Floats:
    """The sd of each meter's calibration error at these values; NaN where none is stated."""
    stated = np.array([meter.systematic or (np.nan, 0.0) for meter in meters]).reshape(-1, 2)
    return stated[:, 0] + stated[:, 1] / 100 * np.abs(values)


def _of_noise(
    problem: Problem, readings: Readings, meters: list[Meter], variables: Ints
) -> tuple[Floats, Bools]:
    stated = [meter.sigma or (np.nan, 0.0) for meter in meters]
    absolute = np.array([sigma[0] for sigma in stated])
    percent = np.array([sigma[1] for sigma in stated])
    if readings.sigmas is not None or readings.percents is not None:
        own = [np.nan if part is None else part for part in (readings.sigmas, readings.percents)]
        given = ~(np.isnan(own[0]) & np.isnan(own[1]))
        absolute = np.where(given, np.nan_to_num(own[0]), absolute)
        percent = np.where(given, np.nan_to_num(own[1]), percent)
    values = readings.values
    sigmas = absolute + percent / 100 * np.abs(values)
    if (lacking := (np.isnan(sigmas) & ~np.isnan(values)).any(axis=0)).any():
        raise InputError(
            f"{readings.source}: there is no sigma for {_named(readings.tags, lacking)}. Give "
            "each a meter with a sigma in the plant, or give the readings a sigma column."
        )
    if not (bare := (absolute == 0) & (percent > 0)).any():
        return sigmas, np.zeros(values.shape, bool)
    bare = bare & ~np.isnan(values)
    size = _sizes(problem, values, variables)
    zero = bare & ((sigmas == 0) | (size == 0))
    if (tiny := _below(problem, size, variables, _ZERO, bare & ~zero)).any():
        zero |= tiny & (size < _ZERO * usual_sizes(problem, size, variables))
    if zero.any():
        others = np.where(zero, 0.0, size)
        others[others > ABSURD * usual_sizes(problem, others, variables)] = 0.0
        floor = percent / 100 * _typical(problem, others, variables)
        zero &= floor > sigmas
        sigmas = np.where(zero, floor, sigmas)
    if zero.any():
        warn(
            f"{readings.source}: a percent sigma would make the zero reading of "
            f"{_named(readings.tags, zero.any(axis=0))} exact, so it is taken of the readings "
            'nearby instead. To choose a floor yourself, write the sigma like "0.5% + 2".'
        )
    bare &= ~zero
    if len(values) >= _MANY and (often := _often_faint(problem, size, variables, bare)).any():
        warn(
            f"{readings.source}: many readings of {_named(readings.tags, often)} are near zero, "
            f"where a percent sigma makes them all but exact. {ADD_A_FLOOR}"
        )
    return sigmas, bare


def faint(problem: Problem, values: Floats, variables: Ints, among: Bools) -> Bools:
    """Which of some of a period's readings are tiny beside the flows nearby."""
    size = _sizes(problem, values[None], variables)
    return _below(problem, size, variables, _FAINT, among[None])[0]


def usual_sizes(problem: Problem, size: Floats, variables: Ints) -> Floats:
    """Per period and meter, the lower median of the nonzero sizes of its kind, or infinity."""
    kinds, usual = _kinds(problem, variables), np.zeros(size.shape)
    for kind in set(kinds):
        own = np.sort(np.where(size > 0, size, np.inf)[:, kinds == kind], axis=1)
        middle = (np.isfinite(own).sum(axis=1, keepdims=True) - 1) // 2
        usual[:, kinds == kind] = np.take_along_axis(own, middle, axis=1)
    return usual


def _kinds(problem: Problem, variables: Ints) -> Any:
    return np.array([problem.kinds[variable] or "" for variable in variables.tolist()])


def _named(tags: Sequence[str], chosen: Bools) -> str:
    return listing([tags[k] for k in np.flatnonzero(chosen).tolist()])


def _sizes(problem: Problem, values: Floats, variables: Ints) -> Floats:
    """A negative reading of what cannot be negative is a zero."""
    return np.where(problem.lower[variables] >= 0, np.maximum(values, 0.0), np.abs(values))


def _often_faint(problem: Problem, size: Floats, variables: Ints, bare: Bools) -> Bools:
    """The meters that often read next to nothing, beside their neighbours or their own usual
    readings. One that is small but steady has a real flow."""
    least, most = np.fmin.reduce(size), np.fmax.reduce(size)
    among = bare & (most > 10 * least)
    low = _below(problem, size, variables, _FAINT, among)
    if (wide := among.any(axis=0) & (least < _FAINT * most)).any():
        usual = np.quantile(np.nan_to_num(size[:, wide]), 0.9, axis=0)
        low[:, wide] |= among[:, wide] & (size[:, wide] < _FAINT * usual)
    return np.asarray(low.sum(axis=0) >= _MANY)


def _below(problem: Problem, size: Floats, variables: Ints, ratio: float, among: Bools) -> Bools:
    """Those of `among` that are under `ratio` times the other flows at their nodes."""
    low = among & (size < ratio * np.fmax.reduce(size, axis=1, keepdims=True, initial=0.0))
    if not low.any():
        return low
    periods = low.any(axis=1)
    size, touching = np.nan_to_num(size[periods]), _incidence(problem, variables)
    nodes, meters = touching.nonzero()
    at_node, largest = np.zeros((touching.shape[0], len(size))), np.zeros(size.shape)
    np.maximum.at(at_node, nodes, size.T[meters])
    np.maximum.at(largest.T, meters, at_node[nodes])
    small = size < ratio * largest  # these must not vouch for each other
    if small.any():
        small &= size < ratio * _typical(problem, np.where(small, 0.0, size), variables)
    low[periods] &= small
    return low


def _incidence(problem: Problem, variables: Ints) -> Any:
    at_nodes = problem.linear.where(problem.linear.rows < len(problem.nodes))
    return at_nodes.absolute().csr()[:, variables]


def _typical(problem: Problem, size: Floats, variables: Ints) -> Floats:
    """Per period and meter, the geometric mean of the nonzero readings of the same kind at its
    nodes; failing that in the whole plant; failing that 1. Other periods play no part."""
    known = size > 0
    logs = np.log(np.where(known, size, 1.0))
    kinds, incidence = _kinds(problem, variables), _incidence(problem, variables)
    total, count = ((incidence.T @ (incidence @ part.T)).T for part in (logs, known * 1.0))
    for kind in set(kinds):
        lonely = (count == 0) & (kinds == kind)
        total = np.where(lonely, logs[:, kinds == kind].sum(axis=1, keepdims=True), total)
        count = np.where(lonely, known[:, kinds == kind].sum(axis=1, keepdims=True), count)
    return np.exp(total / np.maximum(count, 1))
