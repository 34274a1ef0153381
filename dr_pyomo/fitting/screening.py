"""Readings that are left out before any method is tried: spikes, and meters that are switched off.

No method need weigh them, and beside them a solver would round the other readings away. Sizes alone
only raise a suspicion. It is settled by what the other meters give for the suspect's variable.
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
from dr_pyomo.problem.sigmas import ABSURD, usual_sizes

_FAR, _PLAIN = 1e6, 8.0  # sds from what the other meters give
_ABOVE = 10.0  # times what the other meters give
_MANY = 1e3  # times the usual reading of its kind
_WEIGHTLESS = 1e4  # a sigma, over the sd that the other meters give
_OFF = 1e6  # a sigma, over every reading; this one needs no other meter
_MOST_TRIED = 10  # readings that only bounds could contradict


class Screened(NamedTuple):
    """The tags that are left out, and notes on them."""

    spikes: tuple[str, ...] = ()  # and dead thermometers; each is a finding
    ignored: tuple[str, ...] = ()  # which count as unread
    notes: tuple[str, ...] = ()

    def rest(self, period: Period) -> Period:
        return period.without((*self.spikes, *self.ignored))


class _Extreme(NamedTuple):
    tag: str
    weightless: bool  # for its huge sigma
    wrong: bool
    twins: list[str]  # the meters that nothing else checks


def screened(fitter: Fitter, period: Period, prior: Prior) -> Screened:
    """A spike that the method may not accuse stays in, unless it has no weight."""
    ignored = period.tags_where(period.sigmas > _OFF * np.abs(period.readings).max(initial=1))
    spikes = [tag for tag in dead_thermometers(fitter.problem, period) if prior.may_be_biased(tag)]
    spikes, notes = [tag for tag in spikes if tag not in ignored], []
    for tag, weightless, wrong, twins in _extremes(fitter, period.without([*ignored, *spikes])):
        reading = format_number(period.readings[period.index[tag]])
        fact = f"{tag} reads {reading}, far beyond what the other meters give."
        if wrong and prior.may_be_biased(tag):
            spikes.append(tag)
            if others := listing(twins, last="or"):
                notes.append(f"{fact} It is taken for a spike, but only {others} contradicts it.")
        elif weightless:
            ignored.append(tag)
            notes += [fact] * wrong
        else:
            notes.append(f"{fact} It may not be accused, so it spoils the values. Leave it out.")
    if ignored:
        notes.append(f"Switched off by a huge sigma, and taken as unread: {listing(ignored)}.")
    return Screened(tuple(spikes), tuple(ignored), tuple(notes))


def _extremes(fitter: Fitter, period: Period) -> Iterator[_Extreme]:
    """All suspects are left out, and those that turn out to be sound are put back.

    A spike is far above what the other meters give, and far from it in sds. A percent sigma grows
    with the reading, so there it is the reading's size that must be extreme.
    """
    sizes, sigmas = np.abs(period.readings), period.sigmas
    precise = (sizes > _FAR * sigmas) & ~period.exact
    either = np.maximum(sizes, sigmas)
    if not (precise.any() or (sigmas > _MANY * either.min(initial=np.inf)).any()):
        return
    usual = usual_sizes(fitter.problem, either[None], period.variables)[0]
    huge = sigmas > _MANY * usual
    meters = np.flatnonzero(precise | huge)
    meters = meters[np.argsort(-(either / usual)[meters], kind="stable")]
    while len(meters):
        rest, at = period.without([period.tags[k] for k in meters]), period.variables[meters]
        size, sigma, times_usual = sizes[meters], sigmas[meters], (sizes / usual)[meters]
        try:
            x = fitter.fit(rest).x
            values, sds = x[at], fitter.linear(fitter.problem, rest, x)[0].sds[at]
            known = ~np.isnan(sds)
            for k in np.flatnonzero(~known & (times_usual > _MANY))[:_MOST_TRIED]:
                values[k], sds[k] = _at_bounds(fitter, period, rest, meters[k])
            errors = np.abs(period.readings[meters] - values) / np.hypot(sds, sigma)
            above, weightless = size / (np.abs(values) + sds), sigma > _WEIGHTLESS * sds
            far = (errors > _FAR) & (above > _ABOVE)
            wrong = far | (weightless & (errors > _PLAIN) & (above > _MANY))
            extreme = wrong | (weightless & known & (errors < 2) & huge[meters])
            if extreme.all():
                pairs = zip(meters.tolist(), wrong, strict=True)
                twins = [_twins(fitter, period, rest, k, x) if own else [] for k, own in pairs]
                # Beside a twin, which may simply be dead, the reading itself must be incredible.
                absurd = np.minimum(size, times_usual) > ABSURD
                extreme = absurd | (far & (times_usual > _MANY)) | [not each for each in twins]
                if extreme.all():
                    tags = (period.tags[k] for k in meters)
                    yield from map(_Extreme, tags, weightless.tolist(), wrong.tolist(), twins)
                    return
        except NotSolvedError:  # the method will say why, if it fails too
            return
        unknown = np.flatnonzero(np.isnan(sds))  # the smaller of these may determine the larger
        extreme[unknown[: len(unknown) // 2]] = True
        meters = meters[extreme]


def _at_bounds(fitter: Fitter, period: Period, rest: Period, meter: int) -> tuple[float, float]:
    """How far the bounds let a variable go towards a reading that nothing else checks, and an sd
    of that order. The sd is NaN if they do not hold it back."""
    at, reach = period.variables[[meter]], 100 * np.abs(rest.readings).max(initial=0)
    if fitter.problem.nonlinear or not reach:
        return 0.0, np.nan
    pull = np.copysign(reach, period.readings[[meter]])
    value = fitter.fit(rest.plus([period.tags[meter]], at, pull, np.abs(pull))).x[at[0]]
    return value, reach / 100 if abs(value) < reach / 4 else np.nan


def _twins(fitter: Fitter, period: Period, rest: Period, meter: int, x: Floats) -> list[str]:
    variable = period.variables[[meter]]
    again = rest.plus([period.tags[meter]], variable, x[variable], period.sigmas[[meter]])
    before, after = (fitter.linear(fitter.problem, each, x)[0].redundant for each in (again, rest))
    return rest.tags_where(before[:-1] & ~after)
