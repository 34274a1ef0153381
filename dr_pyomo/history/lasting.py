"""The faults of a whole history, chosen on its stacked problem.

A pass first finds the one-off faults, given all that lasts, and leaves them free. Then the search
chooses what lasts. Where stocks join the periods or a meter may be frozen, the largest one-offs are
candidates beside the lasting faults, since either may explain the other.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from dr_pyomo.arrays import Floats, ratio
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import Fault, Kind, Prior, Shape, bias
from dr_pyomo.fitting.fitter import Fitter
from dr_pyomo.history.calibration import Calibration
from dr_pyomo.history.events import agree, typical
from dr_pyomo.history.instruments import frozen_runs, with_clocks_set
from dr_pyomo.history.noise import Scatter, scatter
from dr_pyomo.history.one_offs import one_offs, trends
from dr_pyomo.history.penalties import SHORTEST, Penalties
from dr_pyomo.history.pool import Pattern, Pool
from dr_pyomo.history.proposals import grow
from dr_pyomo.history.stack import Stack
from dr_pyomo.posterior.explanations import with_alternatives
from dr_pyomo.problem.horizon import Horizon
from dr_pyomo.solvers.session import Limits

_PASSES = 6
_MOST_POOLED = 60  # one-off faults
_ERRATIC = 0.3  # the share of its periods in which a lasting fault's size may be far off
_SETTLED = 0.03  # the share of the one-offs that may still change when the passes end


class Lasting:
    """The outcome is `pool`, with the faults that have one size, and those that are free:

    loose    meters that are frozen, or are off by a changing amount
    once     one-off faults that are not in the pool
    clocks   meters whose readings have been moved to their right times in `horizon`

    `complete` is False if the search had not settled when it was stopped.
    """

    def __init__(self, horizon: Horizon, prior: Prior) -> None:
        self._fitter = Fitter(horizon.problem, None, Limits())
        self.full = Stack(horizon)  # with only the loose faults free
        self.penalties = Penalties(self.full, prior)
        self.clocks: list[Finding] = []
        for horizon, finding in with_clocks_set(self.full, self.penalties):  # noqa: B020
            self.clocks.append(finding)
        self.horizon, self.complete = horizon, True
        self.loose: dict[Fault, Finding] = {}
        self.once: dict[Fault, Finding] = {}
        self.noise = Scatter(1.0, np.ones(len(horizon.sites)))
        self._renew()
        field = trends(self.full)
        self._revalue(self.full, field)
        self._search(self._one_offs(field), [], np.zeros(self.full.shape))
        for left in range(_PASSES, 0, -1):
            if self._pass(first=left == _PASSES, last=left == 1):
                break

    @cached_property
    def findings(self) -> dict[Fault, Finding]:
        """Of the pool's chosen faults."""
        return self.pool.findings()

    def lasting_field(self) -> Floats:
        """The calibration errors and the lasting faults, without the one-off ones."""
        pool = self.pool
        brief = {f: size for f, size in pool.chosen.items() if len(f.span) == 1 or f in self.loose}
        return pool.field(pool.chosen) - self._own_field(brief)

    def _pass(self, first: bool, last: bool) -> bool:
        """Whether nothing was left to change."""
        pool, before = self.pool, set(self.loose)
        self.loose |= {f: found for f, found in pool.findings().items() if f.kind is Kind.FROZEN}
        self._renew()
        sizes = {f: s for f, s in pool.chosen.items() if len(f.span) > 1 and f not in self.loose}
        field = self.lasting_field()
        found = self._one_offs(field)
        if erratic := {f: s for f, s in sizes.items() if self._is_erratic(f, found)}:
            field -= self._own_field(erratic)
            found = self._one_offs(field)
        kept = [self._extended(f, s, found) for f, s in sizes.items() if f not in erratic]
        self.loose |= {each.fault: each for each in _varying(found, erratic)}
        if any(f.shape is Shape.VARYING for f in self.loose.keys() - before):
            self._renew()
            found = self._one_offs(field)
        patterns = {} if last else frozen_runs(self.full, self.penalties, field, self.noise.usual)
        once = self._apart(found, patterns)
        changed = len(once.keys() ^ self.once.keys()) > (0 if first else _SETTLED * len(once))
        if shares := {f: size for f, size in sizes.items() if f.shape is Shape.PROPORTIONAL}:
            moved = self._revalue(pool.stack, pool.field(pool.chosen))
            changed |= any(
                moved[self.horizon.parts(f)[0][0]] * abs(s) > 0.02 for f, s in shares.items()
            )
        if not (changed or self.loose.keys() != before or patterns.keys() - pool.tried):
            if pool.tried.issuperset(found.keys() - once.keys()):
                self.once |= {fault: once[fault] for fault in once.keys() & self.once.keys()}
                return True
        self._search(found, [*kept, *(f for f in pool.chosen if len(f.span) == 1)], field, patterns)
        return False

    def _search(
        self,
        found: dict[Fault, Finding],
        kept: list[Fault],
        field: Floats,
        patterns: dict[Fault, Pattern] | None = None,
    ) -> None:
        if patterns is None:
            patterns = frozen_runs(self.full, self.penalties, field, self.noise.usual)
        self.once = self._apart(found, patterns)
        free, old = [*self.loose, *self.once], getattr(self, "pool", None)
        if old and old.stack.free == set(free):
            calibration = old.calibration
        else:
            calibration = Calibration(Stack(self.horizon, free) if self.once else self.full)
        self.pool = pool = Pool(calibration, self.penalties, self.noise.sites)
        pool.settled, pool.gauges = set(kept), calibration.gauges
        repaired = [
            f for f in self.loose if f.kind is Kind.FROZEN and f.span.stop < len(self.horizon)
        ]
        pool.expected = {bias(f.where[0], range(f.span.stop, len(self.horizon))) for f in repaired}
        kept = [*kept, *pool.expected, *(f for each in patterns.values() for f in each.beside)]
        pool.add(patterns, patterns)
        self.complete = grow(pool, [*kept, *(fault for fault in found if fault not in self.once)])

    def _revalue(self, stack: Stack, field: Floats) -> Floats:
        """Bring the values that a percentage error goes with up to date, and say how far they moved.

        A period's own values hold part of any lasting fault, and of its noise where it has set a
        meter aside.
        """
        horizon, before = self.horizon, self.horizon.values.copy()
        values = horizon.readings - field[:, : len(horizon.tags)] - stack.errors(field)
        known = stack.system.null_vector[horizon.index[:, horizon.variables]] == 0
        np.copyto(horizon.values, values, where=horizon.read & known)
        return ratio(np.abs(horizon.values - before), horizon.sigmas).mean(axis=0)

    def _renew(self) -> None:
        if self.full.horizon is not self.horizon or self.full.free != self.loose.keys():
            self.full = Stack(self.horizon, list(self.loose))

    def _one_offs(self, field: Floats) -> dict[Fault, Finding]:
        scores = self.full.scores(field)
        if not self.penalties.prior.trust_sigmas:
            self.noise = scatter(self.full, scores)
        return one_offs(self._fitter, self.full, self.penalties, field, scores, self.noise)

    def _apart(
        self, found: dict[Fault, Finding], runs: dict[Fault, Pattern]
    ) -> dict[Fault, Finding]:
        """The one-offs that are left free, and not weighed against the lasting faults. Those at a
        meter that may be frozen are neither."""
        frozen = np.zeros(len(self.horizon), bool)
        for run in runs:
            frozen[run.span.start : run.span.stop] = True
        stuck = {(run.where, at) for run in runs for at in run.span}
        contested = [f for f in found if self.horizon.joined or frozen[f.span.start]]
        contested = [f for f in contested if f.span.start not in self.full.conflicts]
        contested.sort(key=lambda f: -abs(found[f].size) / (found[f].sd or np.inf))
        pooled = set(contested[:_MOST_POOLED])
        for fault in contested[_MOST_POOLED:]:
            if any((where, fault.span.start) in stuck for where in _places(found[fault])):
                del found[fault]
        return {fault: each for fault, each in found.items() if fault not in pooled}

    def _own_field(self, sizes: dict[Fault, float]) -> Floats:
        columns = self.horizon.field(list(sizes), [self.pool.profile(fault) for fault in sizes])
        return columns.times(np.array(list(sizes.values()))).reshape(self.full.shape)

    def _is_erratic(self, fault: Fault, found: dict[Fault, Finding]) -> bool:
        own = {fault.where, fault.where[::-1]}
        inside = (each for f, each in found.items() if f.span.start in fault.span)
        count = sum(not own.isdisjoint(_places(each)) for each in inside)
        return count > max(_ERRATIC * np.count_nonzero(self.pool.profile(fault)), 2)

    def _extended(self, fault: Fault, size: float, found: dict[Fault, Finding]) -> Fault:
        """A lasting fault with the one-offs of its own size that adjoin it, which leave `found`."""
        site, count = self.horizon.parts(fault)[0][0], len(self.horizon)
        for step in (1,) if fault.shape is Shape.DRIFT else (-1, 1):
            at = fault.span[0 if step < 0 else -1] + step
            while 0 <= at < count:
                longer = fault._replace(
                    span=range(min(at, fault.span[0]), max(at + 1, fault.span.stop))
                )
                one = found.get(Fault(fault.kind, fault.where, range(at, at + 1)))
                if one and agree(
                    one, Finding(fault, size * self.horizon.profile(longer)[min(-step, 0)])
                ):
                    fault = longer
                    del found[one.fault]
                elif self.horizon.running[at, site]:
                    break
                at += step
        return fault


def _places(finding: Finding) -> set[tuple[str, ...]]:
    """Where a finding is, or one that fits exactly as well."""
    return {finding.fault.where, *(o.fault.where for o in finding.alternatives if o.equivalent)}


def _varying(found: dict[Fault, Finding], erratic: Sequence[Fault]) -> Iterator[Finding]:
    """The meters that are grossly off, in one direction, in most periods of a stretch."""
    by_meter: dict[Fault, list[Finding]] = {}
    for fault in sorted((f for f in found if f.kind is Kind.BIAS), key=lambda f: f.span.start):
        by_meter.setdefault(fault.in_one_period, []).append(found[fault])
    for meter, own in by_meter.items():
        times = np.array([each.fault.span.start for each in own])
        for part in np.split(np.arange(len(own)), np.flatnonzero(np.diff(times) > SHORTEST) + 1):
            span, members = range(times[part[0]], times[part[-1]] + 1), [own[k] for k in part]
            signs = np.mean([np.sign(each.size) for each in members])
            known = [
                f
                for f in erratic
                if f[:2] == meter[:2] and f.span.start < span.stop and span.start < f.span.stop
            ]
            if len(part) >= SHORTEST and (
                known or (len(part) > 0.6 * len(span) and abs(signs) > 0.6)
            ):
                ends = [
                    end
                    for each in (span, *(f.span for f in known))
                    for end in (each.start, each.stop)
                ]
                fault = meter._replace(
                    span=range(int(min(ends)), int(max(ends))), shape=Shape.VARYING
                )
                yield _with_odds(typical(members, fault))


def _with_odds(finding: Finding) -> Finding:
    """Over many periods, only an alternative that keeps coming back has any probability."""
    whole = 1 + sum(other.likelihood for other in finding.alternatives)
    others = [o._replace(probability=o.likelihood / whole) for o in finding.alternatives]
    return with_alternatives(finding._replace(probability=1 / whole), others)
