"""Faults that are gross in period after period, with a size that keeps changing.

No step or drift describes them, and a search that tried would name a heap of false ones. So they
are found first, from the periods' own faults, and are left free.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from dr_pyomo.arrays import Bools, Floats
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import Fault, Shape
from dr_pyomo.joint.events import options, typical
from dr_pyomo.joint.penalties import SHORTEST
from dr_pyomo.posterior.explanations import with_alternatives
from dr_pyomo.problem.horizon import Horizon

_NEARBY = 9  # periods
_MOST = 0.6  # the share of a stretch's periods that must have the fault
_LAG, _FAR, _OFTEN = 4, 3.5, 0.3  # sizes so many periods apart differ by so many sds so often
_GROSS = 10.0  # sds
_CREDIBLE = 0.1  # the probability at which a period's alternative counts for that fault


class Habit(NamedTuple):
    """A fault over a stretch, and as each of its periods has it. Its shape is `varying` unless one
    of the others would fit."""

    finding: Finding
    members: list[Finding]


def restless(raw: Floats, detrended: Floats, running: Bools, price: float) -> Bools:
    """The periods near which some site's squared test is often gross, and far from its trend. Only
    those in which it is running count, so that a meter of batches is judged by its batches."""

    def nearby(table: Floats | Bools) -> Floats:
        return np.asarray(uniform_filter1d(table * running * 1.0, 2 * _NEARBY + 1, axis=0))

    share = nearby(np.ones(raw.shape))
    often = nearby(raw > price) >= np.maximum(share, 3 / _NEARBY) / 3
    moving = nearby(np.minimum(detrended, price)) > share * price / 6
    return np.asarray(maximum_filter1d((often & moving).any(axis=1), 4 * _NEARBY) > 0)


def habits(horizon: Horizon, findings: Sequence[Finding]) -> Iterator[Habit]:
    """A period may name a neighbour of the usual fault, so the commonest faults choose first."""
    listing: dict[Fault, dict[int, tuple[int, Finding]]] = defaultdict(dict)
    for k, finding in enumerate(findings):
        for option in options(finding):
            if option is finding or (option.probability or 0.0) >= _CREDIBLE:
                sd = (finding.sd or 0.0) * abs(option.size / (finding.size or 1.0))
                listing[option.fault.in_one_period][option.fault.span.start] = (
                    k,
                    option._replace(sd=sd),
                )
    votes = {
        f: round(sum(o.probability or 0.0 for _, o in own.values()), 6)
        for f, own in listing.items()
    }
    taken: set[int] = set()
    for fault in sorted(listing, key=lambda fault: (-votes[fault], fault[:2])):
        own, site = listing[fault], horizon.parts(fault)[0][0]
        times = np.array(sorted(at for at, (k, _) in own.items() if k not in taken), np.intp)
        counts = horizon.running[:, site].copy()
        counts[times] = True
        ordinal = np.cumsum(counts)
        for part in np.split(times, np.flatnonzero(np.diff(ordinal[times]) > SHORTEST) + 1):
            if len(part) < SHORTEST or len(part) < _MOST * (1 + np.ptp(ordinal[part])):
                continue
            numbers, members = zip(*(own[at] for at in part.tolist()), strict=True)

            # A period or two at either end of the history do not prove that it began or ended.
            start = 0 if ordinal[part[0]] <= 1 + len(part) // 10 else int(part[0])
            stop = (
                len(horizon)
                if ordinal[-1] - ordinal[part[-1]] <= len(part) // 10
                else int(part[-1]) + 1
            )
            sizes, sds = np.array([(each.size, each.sd) for each in members]).T
            scales = [np.ones(len(part))]
            if horizon.varying[site]:
                scales.append(np.abs(horizon.values[part, site]))
            if len(part) < 2 * SHORTEST and np.mean(np.abs(sizes) < _GROSS * sds) > 0.5:
                continue  # a noisy meter's run of bad luck
            taken.update(numbers)
            steady = any(_is_steady(sizes / each, sds / each) for each in scales)
            whole = fault._replace(
                span=range(start, stop), shape=Shape.CONSTANT if steady else Shape.VARYING
            )
            yield Habit(_with_odds(typical([findings[k] for k in numbers], whole)), list(members))


def _is_steady(sizes: Floats, sds: Floats) -> bool:
    """But for a drift and a few steps."""
    lag = min(_LAG, len(sizes) // 4)
    changes = sizes[lag:] - sizes[:-lag]
    near = np.abs(changes - np.median(changes)) <= _FAR * np.hypot(sds[lag:], sds[:-lag])
    return bool(near.mean() > 1 - _OFTEN)


def _with_odds(finding: Finding) -> Finding:
    """Over many periods, only an alternative that keeps coming back has any probability."""
    whole = 1 + sum(other.likelihood for other in finding.alternatives)
    others = [o._replace(probability=o.likelihood / whole) for o in finding.alternatives]
    return with_alternatives(finding._replace(probability=1 / whole), others)
