"""The notes on a window's result."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from dr_pyomo.arrays import Floats
from dr_pyomo.dynamic.estimate import Estimate
from dr_pyomo.errors import listing

# Where the sd of an estimated bias is more sigmas than this, even one of 5 sigmas may be missed.
_WEAK, _WEAK_IN_A_PAIR = 1.5, 1.0
_SPIKE = 1e3


def cautions(estimate: Estimate, information: Floats) -> Iterator[str]:
    """`information` is the Gram matrix of a bias of one sigma on each meter, over the window."""
    yield from _misfits(estimate)
    yield from _followed_spikes(estimate)
    yield from _held_inputs(estimate)
    yield from _blind_spots(estimate, information)
    dynamics = estimate.shooting.window.dynamics
    if loose := [dynamics.names[k] for k in np.setdiff1d(dynamics.free, dynamics.measured)]:
        yield (
            f"No meter or equation fixes {listing(loose)}, taken as free at every sample. "
            f"For one that is constant, add an equation like der({loose[0]}) = 0."
        )
    if held := estimate.shooting.beyond_bounds(estimate.fit.point, 0.0):
        yield f"Held at a bound: {listing(held)}. The sds and tests take no account of bounds."
    yield from _changes(estimate)


def _followed_spikes(estimate: Estimate) -> Iterator[str]:
    """Only later samples can check an input's last reading."""
    window = estimate.shooting.window
    earlier = np.fmax.reduce(np.abs(window.readings[:-1]), initial=0) + estimate.shooting.usual
    last = np.abs(estimate.fit.point.values[-1, window.dynamics.measured])
    far = (np.minimum(last, np.abs(window.readings[-1])) > _SPIKE * earlier) & (earlier > 0)
    if tags := [window.dynamics.tags[k] for k in np.flatnonzero(far)]:
        yield (
            f"The last reading of {listing(tags)} is over a thousand times the earlier ones, and "
            "nothing checks it yet: do not rely on these values."
        )


def _misfits(estimate: Estimate) -> Iterator[str]:
    window = estimate.shooting.window
    tags, meters = window.dynamics.tags, window.observed[1]
    counts = np.bincount(meters, minlength=len(tags))
    if misfits := [tags[k] for k in np.flatnonzero(estimate.misfits)]:
        yield (
            f"Many readings of {listing(misfits)} do not fit the trajectory. A meter may be "
            "drifting or stuck, or a sigma or an equation wrong: do not rely on these values."
        )
    accused = set(estimate.fit.meters)
    if len(accused) > max(np.count_nonzero(counts) / 2, 2):
        yield (
            "Most meters are accused. It is likelier that an equation or a constant is wrong, or "
            "that the times are not in the plant's time unit: do not rely on these values."
        )
    if frozen := [
        tags[k] for k, n in enumerate(counts) if n >= 10 and not np.ptp(window.series(k))
    ]:
        yield f"The readings of {listing(frozen)} do not vary. Check that they are not frozen."


def _held_inputs(estimate: Estimate) -> Iterator[str]:
    """An input that moved during a gap, or may have, puts the blame on sound meters."""
    window = estimate.shooting.window
    moved = (window.held[:-1] & (np.diff(window.readings, axis=0) != 0)).any(axis=0)
    doubtful = moved | (window.held[-1] & bool(estimate.fit.biases))
    if tags := [window.dynamics.tags[k] for k in np.flatnonzero(doubtful)]:
        yield (
            f"The input {listing(tags)} was held through missing readings, and may have changed "
            "meanwhile. If it did, values and findings are wrong: fill the gap, or give it a sigma."
        )


def _blind_spots(estimate: Estimate, information: Floats) -> Iterator[str]:
    """Biases that other initial states, or other values of the free variables, could mimic."""
    tags, own = estimate.shooting.window.dynamics.tags, information.diagonal()
    if weak := [tags[k] for k in estimate.suspects if own[k] < _WEAK**-2]:
        yield f"A bias of {listing(weak, last='or')} that lasts the whole window might not show."
    accused = set(estimate.fit.meters)
    others = [k for k in estimate.suspects if k not in accused and tags[k] not in weak]
    pairs = [
        f"{tags[j]} with {tags[k]}"
        for j, k in combinations(others, 2)
        if (own[j] * own[k] - information[j, k] ** 2) * _WEAK_IN_A_PAIR**2 < min(own[j], own[k])
    ]
    if pairs:
        yield f"Two lasting biases might hide each other: {listing(pairs, 4, 'or')}."


def _changes(estimate: Estimate) -> Iterator[str]:
    window = estimate.shooting.window
    moments: dict[tuple[int, int], str] = {}
    for meter, first, end in estimate.fit.extents:
        for at, verb in ((first, "began"), (end, "ended")):
            if 0 < at < len(window):
                moments[meter, at] = "changed" if (meter, at) in moments else verb
    for (meter, at), verb in moments.items():
        yield f"A bias of {window.dynamics.tags[meter]} {verb} at {window.times[at]}."
