"""Growing a pool: propose faults, let the search choose, and propose again from what is left."""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np

from dr_pyomo.arrays import Floats, Ints, maxima, ratio
from dr_pyomo.faults import Fault, Kind, Shape
from dr_pyomo.joint.noise import lingering, standardised
from dr_pyomo.joint.penalties import SHAPES, SHORTEST
from dr_pyomo.joint.pool import Pool
from dr_pyomo.joint.scan import Scan, signed
from dr_pyomo.problem.horizon import Horizon

_ROUNDS = 40
_PROMISING = 0.6  # of its penalty: fitting the other faults again may save the rest
_RIVALS = 8  # sites
_MOST_ONE_OFFS = 12  # in a round


def grow(pool: Pool, first: list[Fault]) -> bool:
    """From some `first` candidates. False if it had not settled when it was stopped."""
    pool.add(first)
    pool.choose()
    visited: set[Fault] = set()
    edges: dict[int, set[int]] = {}
    for _ in range(_ROUNDS):
        noise, proposer = pool.calibration.noise, _Proposer(pool, edges)
        if pool.calibration.noise < 0.8 * noise:  # finer differences show now
            visited.clear()
        fresh = [fault for fault in pool.chosen if fault not in visited]
        visited.update(fresh)
        faults = [*proposer.new(), *(f for fault in fresh for f in proposer.instead_of(fault))]
        faults += proposer.gauge_stretches()
        before = set(pool.chosen)
        pool.prune()
        pool.add(filter(None, map(proposer.trimmed, faults)))
        pool.choose()
        if set(pool.chosen) <= visited and (set(pool.chosen) == before or not fresh):
            return True
    return False


def released(pool: Pool, scores: Floats, fault: Fault) -> tuple[Floats, Floats]:
    """The scores with one chosen fault put back, and the part of them that is its own."""
    own = -pool.stack.scores(pool.field({fault: pool.chosen[fault]}, raw=0.0), raw=0.0)
    return scores + own, own


class _Proposer:
    """One round. The noise is measured afresh from what the chosen faults leave."""

    def __init__(self, pool: Pool, edges: dict[int, set[int]]) -> None:
        """`edges` holds, by gauge, the periods at which earlier rounds saw its tank upset."""
        self._pool, self._horizon, calibration = pool, pool.horizon, pool.calibration
        self._scores = pool.stack.scores(pool.field(pool.chosen))
        rates = calibration.rates * ~pool.gauges
        # Where stocks join the periods, a sum's variance lies between what these two would give.
        self._steady = np.maximum(rates, pool.stack.information) * (rates > 0)
        if not pool.penalties.prior.trust_sigmas:
            usual, own = lingering(self._scores * (rates > 0), self._steady)
            pool.lasting = _spread_to_nodes(self._horizon, own)
            if abs(np.log(usual / calibration.noise)) > 0.1:
                calibration.rescale(usual)
        self._noise = np.maximum(pool.lasting, calibration.noise)
        self._mimicked = calibration.mimicked(pool.spread)
        self._single = np.where(pool.stack.information > 0, pool.stack.information, rates)
        self._rates, self._scanned = rates, pool.penalties.allowed & rates.any(axis=0)
        self._scanned[len(self._horizon.tags) :] = rates[:, len(self._horizon.tags) :].any(axis=0)
        self._edges, self._new_edges = edges, dict[int, set[int]]()

    def new(self) -> Iterator[Fault]:
        """What the chosen faults leave unexplained: stretches, offsets and single periods."""
        pool, sites, count = self._pool, np.flatnonzero(self._scanned), len(self._horizon)
        most = 4 + len(pool.chosen) // 2
        for shape in SHAPES:
            scan = self._scan(shape, sites, self._scores)
            for merit, fault in scan.best(pool.penalties, self._noise, most):
                if merit > _PROMISING:
                    yield fault
                    yield from () if fault.meters else self._movements(fault, self._scores)
            if shape is not Shape.DRIFT and count >= SHORTEST:
                savings, sizes = scan.fit(np.array([0]), np.array([count]))
                for k in np.argsort(-savings[0], kind="stable")[:3]:
                    site = signed(self._horizon.sites[scan.sites[k]], sizes[0, k])
                    yield site._replace(span=range(count), shape=shape)
        tests = standardised(self._scores, pool.stack.information)
        tests *= pool.penalties.allowed
        worst, peaks = np.abs(tests).argmax(axis=1), (tests**2).max(axis=1)
        for at in np.argsort(-peaks, kind="stable")[:_MOST_ONE_OFFS].tolist():
            if peaks[at] > pool.penalties.price[Kind.BIAS]:
                site = signed(self._horizon.sites[worst[at]], tests[at, worst[at]])
                yield site._replace(span=range(at, at + 1))

    def instead_of(self, fault: Fault) -> Iterator[Fault]:
        """At other sites, with other ends, in other shapes, and shared out with a neighbour."""
        pool, horizon, (start, stop) = self._pool, self._horizon, _ends(fault)
        scores, own = released(pool, self._scores, fault)
        if fault.kind is Kind.FROZEN:
            yield from self._alike_once(own, scores)
            return
        for gauge in np.flatnonzero(pool.gauges & pool.penalties.allowed).tolist():
            pulls = standardised(own[:, gauge], pool.stack.information[:, gauge]) ** 2
            if pulls.max() > 0.2 * pool.penalties.price[Kind.BIAS]:
                self._new_edges.setdefault(gauge, set()).update((start, stop))
        profile, site = pool.profile(fault), horizon.parts(fault)[0][0]
        if stop - start == 1 or pool.gauges[site]:  # a gauge's error shows only at its ends
            yield from self._alike_once(own, scores)
            yield from self._movements(fault, scores) if stop - start == 1 else ()
            return
        plain = profile != 0 if fault.shape is Shape.PROPORTIONAL else profile
        faults, near = self._alike(fault, plain * 1.0, own, scores)
        yield from faults
        yield from self._movements(fault, scores)
        for a, b in ((-1, 0), (1, 0), (0, -1), (0, 1), (-start, 0), (0, len(horizon) - stop)):
            yield fault._replace(span=range(max(start + a, 0), min(stop + b, len(horizon))))
        for shape in SHAPES:
            found = self._scan(shape, near, scores).best(pool.penalties, self._noise, 2)
            yield from (other for _, other in found)
        for other in pool.chosen:
            close = len(other.span) > 1 and other.kind is not Kind.FROZEN and other != fault
            if close and horizon.parts(other)[0][0] in near:
                gaps = [
                    abs(a - b) for a in _ends(fault) for b in _ends(other) if 0 < a < len(horizon)
                ]
                if other[:2] == fault[:2] or min(gaps, default=np.inf) < SHORTEST:
                    spans = combinations(sorted({*_ends(fault), *_ends(other)}), 2)
                    yield from (f._replace(span=range(*s)) for s in spans for f in (fault, other))

    def gauge_stretches(self) -> Iterator[Fault]:
        """A gauge may be wrong from one upset at its tank to another, or for good."""
        count = len(self._horizon)
        for gauge, new in self._new_edges.items():
            self._edges.setdefault(gauge, set()).update(new)
            edges = sorted(self._edges[gauge])
            for k, edge in enumerate(edges):
                for other in {0, count, *edges[max(k - 4, 0) : k + 5]} if edge in new else ():
                    span = range(min(edge, other), max(edge, other))
                    yield self._horizon.sites[gauge]._replace(span=span)

    def trimmed(self, fault: Fault) -> Fault | None:
        """Without the periods at its ends that say nothing of it, unless no others lie beyond."""
        if not fault.span or not (parts := self._horizon.parts(fault)):
            return None
        sites, (start, stop) = [site for site, _ in parts], _ends(fault)
        if stop - start == 1:
            return fault._replace(shape=Shape.CONSTANT)
        if fault.shape is Shape.PROPORTIONAL and not self._horizon.varying[sites[0]]:
            return None
        gauge = self._pool.gauges[sites[0]]
        seen = np.flatnonzero((self._single if gauge else self._rates)[:, sites].any(axis=1))
        inside = seen[(start <= seen) & (seen < stop)]
        if len(inside) < (2 if gauge else 3):
            return None
        running = self._horizon.running[
            :, sites[0]
        ]  # a meter that is left out for long is not sound
        if fault.shape is not Shape.DRIFT:
            whole = inside[0] == seen[0] and running[: seen[0]].sum() < SHORTEST
            start = 0 if whole else int(inside[0])
        whole = inside[-1] == seen[-1] and running[seen[-1] + 1 :].sum() < SHORTEST
        stop = len(self._horizon) if whole else int(inside[-1]) + 1
        return fault._replace(span=range(start, stop))

    def _alike(
        self, fault: Fault, profile: Floats, own: Floats, scores: Floats
    ) -> tuple[list[Fault], Ints]:
        """The same stretch at the sites that resemble a fault most, and those sites."""
        span = slice(*_ends(fault))
        running, site = self._horizon.running[span], self._horizon.parts(fault)[0][0]
        information = profile**2 @ self._rates[span]
        likeness = ratio((profile @ (own[span] * running)) ** 2, information) * self._scanned
        if likeness[site] > 0 and fault.kind is not Kind.MOVEMENT:  # nothing is more like it
            likeness = np.minimum(likeness, likeness[site])
        near, faults = _foremost(likeness), []
        for other_site, size in zip(near.tolist(), profile @ scores[span][:, near], strict=True):
            other = signed(self._horizon.sites[other_site], size)._replace(span=fault.span)
            faults.append(other._replace(shape=fault.shape))
            if fault.shape is Shape.PROPORTIONAL:
                faults.append(other)
            elif fault.shape is Shape.CONSTANT and len(faults) < 6:
                faults.append(other._replace(shape=Shape.PROPORTIONAL))
        return faults, near

    def _alike_once(self, own: Floats, scores: Floats) -> Iterator[Fault]:
        """The one-off faults that resemble a fault most, in any period."""
        likeness = ratio(own**2, self._single) * self._pool.penalties.allowed
        for at, site in zip(*np.divmod(_foremost(likeness.ravel()), own.shape[1]), strict=True):
            fault = signed(self._horizon.sites[site], scores[at, site])
            yield fault._replace(span=range(at, at + 1))

    def _movements(self, fault: Fault, scores: Floats) -> Iterator[Fault]:
        """A movement scores highest at the node that it leaves, and lowest where it ends."""
        horizon, nodes = self._horizon, self._horizon.problem.nodes
        if not horizon.problem.mass_only or fault.shape is Shape.PROPORTIONAL:
            return
        order = np.argsort(
            self._pool.horizon.profile(fault) @ scores[slice(*_ends(fault)), len(horizon.tags) :]
        )
        for source, target in product(order[-2:].tolist(), order[:2].tolist()):
            if source != target:
                yield fault._replace(kind=Kind.MOVEMENT, where=(nodes[source], nodes[target]))

    def _scan(self, shape: Shape, sites: Ints, scores: Floats) -> Scan:
        return Scan(self._pool.calibration, self._mimicked, shape, sites, scores)


def _spread_to_nodes(horizon: Horizon, factors: Floats) -> Floats:
    """A leak or movement is no surer than its nodes' meters, or it would take their blame."""
    count, problem = len(horizon.tags), horizon.problem
    rows, columns, _, _ = problem.linear.where(problem.linear.rows < len(problem.nodes))
    worst = maxima(horizon.variables, factors[:count], len(problem.names))
    return np.maximum(factors, maxima(count + rows, worst[columns], len(factors)))


def _foremost(likeness: Floats) -> Ints:
    """The few largest, and any that tie with them."""
    some = np.flatnonzero(likeness > 0.05 * likeness.max())
    order = some[np.argsort(-likeness[some], kind="stable")][: 4 * _RIVALS]
    return order[likeness[order] >= likeness[order[:_RIVALS]].min(initial=np.inf) * (1 - 1e-6)]


def _ends(fault: Fault) -> tuple[int, int]:
    return fault.span.start, fault.span.stop
