"""Spikes: readings so far out that no method need weigh them, and none could without rounding away
every other fault. They are found before the method is tried, and left out.

A spike is far above what the other meters give. Either it is also a million sds from that, or,
since a percent sigma grows with the reading, its size is absurd.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.errors import NotSolvedError, listing
from dr_pyomo.faults import Prior
from dr_pyomo.fitting.fitter import Fitter
from dr_pyomo.fitting.steam_guess import dead_thermometers
from dr_pyomo.number_format import format_number
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.sigmas import usual_sizes

_FAR, _PLAIN = 1e6, 8.0  # sds from what the other meters give
_ABOVE = 10.0  # times what the other meters give
_ABSURD = 1e8  # times that, times the usual reading of its kind, and in its own unit
_UNUSUAL = 1e3  # times the usual reading, if one other meter's being wrong would make it right


class Spike(NamedTuple):
    """`twins` are the meters that nothing else checks. If it `pulls`, least squares follows it."""

    tag: str
    twins: list[str]
    pulls: bool


def certainly_wrong(
    fitter: Fitter, period: Period, prior: Prior
) -> tuple[list[str], tuple[str, ...]]:
    """The tags whose readings are left out before any method is tried, and any notes."""
    dead = [tag for tag in dead_thermometers(fitter.problem, period) if prior.may_be_biased(tag)]
    spikes = _spikes_in(fitter, period.without(dead))
    tags = [spike.tag for spike in spikes if prior.may_be_biased(spike.tag)]
    return [*dead, *tags], tuple(_notes(period, spikes, prior))


def _spikes_in(fitter: Fitter, period: Period) -> list[Spike]:
    """Every reading that could be a spike is left out, and those that are none are put back."""
    problem, sizes = fitter.problem, np.abs(period.readings)
    precise = sizes > _FAR * period.sigmas
    if not ((precise | (sizes > _ABSURD)) & ~period.exact).any():
        return []
    either = np.maximum(sizes, period.sigmas)[None]
    unusual = sizes / usual_sizes(problem, either, period.variables)[0]
    absurd = np.minimum(sizes, unusual) > _ABSURD
    meters = np.flatnonzero((precise | absurd) & ~period.exact)
    meters = meters[np.argsort(-unusual[meters], kind="stable")]
    while len(meters):
        rest, at = period.without([period.tags[k] for k in meters]), period.variables[meters]
        try:
            x = fitter.fit(rest).x
            sds = fitter.linear(problem, rest, x)[0].sds[at]
            errors = np.abs(period.readings[meters] - x[at]) / np.hypot(sds, period.sigmas[meters])
            above, pulls = sizes[meters] / (np.abs(x[at]) + sds), errors > _FAR
            far = np.where(pulls, above > _ABOVE, (errors > _PLAIN) & (above > _ABSURD))
            if far.all():
                twins = [_twins(fitter, period, rest, k, x) for k in meters.tolist()]
                far = (unusual[meters] > _UNUSUAL) | [not each for each in twins]
                if far.all():
                    return list(map(Spike, (period.tags[k] for k in meters), twins, pulls))
        except NotSolvedError:  # the method will say why, if it fails too
            return []
        unknown = np.flatnonzero(np.isnan(sds))  # the smaller of these may determine the larger
        far[unknown[: len(unknown) // 2]] = True
        meters = meters[far]
    return []


def _notes(period: Period, spikes: list[Spike], prior: Prior) -> Iterator[str]:
    for tag, twins, pulls in spikes:
        reading = format_number(period.readings[period.index[tag]])
        fact = f"{tag} reads {reading}, which is far beyond what the other meters give"
        if prior.may_be_biased(tag) and twins:
            others = listing(twins, last="or")
            yield f"{fact}. It was taken for a spike, but could be right if {others} were wrong."
        elif not prior.may_be_biased(tag):
            harm = ", so it spoils the values" if pulls else ""
            yield f"{fact}. It may not be accused here{harm}. Leave that reading out."


def _twins(fitter: Fitter, period: Period, rest: Period, meter: int, x: Floats) -> list[str]:
    variable = period.variables[[meter]]
    again = rest.plus([period.tags[meter]], variable, x[variable], period.sigmas[[meter]])
    before, after = (fitter.linear(fitter.problem, each, x)[0].redundant for each in (again, rest))
    return rest.tags_where(before[:-1] & ~after)
