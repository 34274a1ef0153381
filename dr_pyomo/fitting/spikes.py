"""Spikes: readings so far out that rounding their square would hide every other fault.

No method needs to weigh such a reading. It is found before any is tried, and left out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.errors import NotSolvedError, listing
from dr_pyomo.faults import Prior
from dr_pyomo.fitting.fitter import Fitter
from dr_pyomo.number_format import format_number
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.sigmas import usual_sizes

_FAR = 1e6  # sds from what the other meters give
_TIMES = 10.0  # what the other meters give
_LONE = 1e3  # times the usual reading, if only one other meter need be wrong for it to be right


class Spike(NamedTuple):
    """`twins` are the meters that nothing checks without it."""

    tag: str
    twins: list[str]


def spikes_in(fitter: Fitter, period: Period) -> list[Spike]:
    """Every reading that could be a spike is left out, and those that are none are put back."""
    problem, sizes = fitter.problem, np.abs(period.readings)
    suspects = np.flatnonzero((sizes > _FAR * period.sigmas) & ~period.exact)
    if not len(suspects):
        return []
    either = np.maximum(sizes, period.sigmas)[None]
    excess = sizes / usual_sizes(problem, either, period.variables)[0]
    suspects = suspects[np.argsort(-excess[suspects], kind="stable")]
    while len(suspects):
        rest = period.without([period.tags[meter] for meter in suspects])
        try:
            x = fitter.fit(rest).x
            sds = fitter.linear(problem, rest, x)[0].sds[period.variables[suspects]]
            values, readings = x[period.variables[suspects]], period.readings[suspects]
            far = np.abs(readings - values) > _FAR * np.hypot(sds, period.sigmas[suspects])
            far &= np.abs(readings) > _TIMES * np.abs(values)
            if far.all():
                found = [_spike(fitter, period, rest, meter, x) for meter in suspects.tolist()]
                far = (excess[suspects] > _LONE) | [not spike.twins for spike in found]
                if far.all():
                    return found
        except NotSolvedError:  # the method will say why, if it fails too
            return []
        unknown = np.flatnonzero(np.isnan(sds))  # the smaller of these may determine the larger
        far[unknown[: len(unknown) // 2]] = True
        suspects = suspects[far]
    return []


def spike_notes(period: Period, spikes: list[Spike], prior: Prior) -> Iterator[str]:
    for tag, twins in spikes:
        reading = format_number(period.readings[period.index[tag]])
        fact = f"{tag} reads {reading}, over a million sds from what the other meters give"
        if not prior.may_be_biased(tag):
            yield f"{fact}. It may not be accused here, so it spoils the values. Leave it out."
        elif twins:
            others = listing(twins, last="or")
            yield f"{fact}. It was taken for a spike, but would be right if {others} were wrong."


def _spike(fitter: Fitter, period: Period, rest: Period, meter: int, x: Floats) -> Spike:
    own, tag = slice(meter, meter + 1), period.tags[meter]
    again = rest.plus([tag], period.variables[own], x[period.variables[own]], period.sigmas[own])
    before, after = (fitter.linear(fitter.problem, each, x)[0].redundant for each in (again, rest))
    return Spike(tag, rest.tags_where(before[:-1] & ~after))
