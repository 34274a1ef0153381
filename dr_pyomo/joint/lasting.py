"""The faults of a whole history, chosen on its stacked problem.

Clock errors are put right first, and faults whose size keeps changing are left free. Then each pass
finds the one-off faults, given all that lasts, leaves them free too, and has the search choose what
lasts. Where stocks join the periods or a meter may be frozen, the largest one-offs are candidates
beside the lasting faults, since either may explain the other.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from dr_pyomo.arrays import Floats, ratio
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import Fault, Kind, Prior, Shape, bias
from dr_pyomo.fitting.fitter import Fitter
from dr_pyomo.joint.calibration import Calibration
from dr_pyomo.joint.events import agree, options
from dr_pyomo.joint.habits import habits, restless
from dr_pyomo.joint.instruments import explains, frozen_runs, with_clocks_set
from dr_pyomo.joint.noise import standardised, usual_scatter, with_true_sigmas
from dr_pyomo.joint.one_offs import one_offs, trends
from dr_pyomo.joint.penalties import Penalties
from dr_pyomo.joint.pool import Pattern, Pool
from dr_pyomo.joint.proposals import grow
from dr_pyomo.joint.stacked import Stacked
from dr_pyomo.problem.horizon import Horizon
from dr_pyomo.solvers.session import Limits

_PASSES = 4
_MOST_POOLED = 60  # one-off faults
_SETTLED = 0.1  # the share of the one-offs that may still change when the passes end
_STILL = 0.02  # sigmas, by which a percentage error may still move then

Found = dict[Fault, Finding]


class Lasting:
    """The outcome is `pool`, with the faults that have one size, and these:

    loose    meters that are frozen, or are off by a changing amount
    once     one-off faults that are not in the pool
    clocks   meters whose readings have been moved to their right times in `horizon`

    `full` is the stack with only the loose faults free. Its `horizon` has the sigmas that the
    scatter shows, and `stated` has those that were given. `complete` is False if the search had not
    settled when it was stopped.
    """

    pool: Pool

    def __init__(self, horizon: Horizon, prior: Prior) -> None:
        self.full = Stacked(horizon)
        self.penalties = Penalties(self.full, prior)
        self.full, self.clocks = with_clocks_set(self.full, self.penalties)
        self.stated, self.complete = self.full.horizon, True
        self._fitter = Fitter(horizon.problem, None, Limits())
        self.loose: Found = {}
        self.once: Found = {}
        self._habitual: Found = {}  # one-off leaks and movements that come in most periods
        self._expected: set[Fault] = set()
        steady = self._set_habits_aside()
        field = trends(self.full, self._habitual_field)
        self._revalue(self.full, field + self._habitual_field)
        found, runs = self._found(field), self._frozen(np.zeros(field.shape))
        for fault in steady:  # a running median cannot see the fault of a meter that is mostly shut
            if self.horizon.profile(fault).mean() < 0.6:
                inside = (each for f, each in found.items() if f.span.start in fault.span)
                for each in [e for e in inside if fault[:2] in (o.fault[:2] for o in options(e))]:
                    del found[each.fault]
        self._search(found, steady, runs, None)
        for left in range(_PASSES, 0, -1):
            if self._pass(first=left == _PASSES, last=left == 1):
                break

    @property
    def horizon(self) -> Horizon:
        return self.full.horizon

    @cached_property
    def findings(self) -> Found:
        """Of the pool's chosen faults."""
        return self.pool.findings()

    def lasting_field(self) -> Floats:
        """The calibration errors and the lasting faults, without the one-off ones."""
        pool = self.pool
        brief = [f for f in pool.chosen if len(f.span) == 1 or f in self.loose]
        own = self.horizon.field(brief, [pool.chosen[f] * pool.profile(f) for f in brief])
        return pool.field(pool.chosen) - own.times(np.ones(len(brief))).reshape(self.full.shape)

    def _set_habits_aside(self) -> list[Fault]:
        """Those whose size is steady stay in, and are returned."""
        steady = []
        full, price = self.full, self.penalties.price[Kind.BIAS]
        nothing = self._habitual_field = np.zeros(full.shape)
        trend = trends(full, nothing)
        if not self.penalties.prior.trust_sigmas and (usual := usual_scatter(full, nothing)) > 1:
            self.full = full = Stacked(self.horizon.with_sigmas(self.horizon.sigmas * usual**0.5))
        raw, detrended = (standardised(full.scores(f), full.information) for f in (nothing, trend))
        among = restless(raw**2, detrended**2, self.horizon.running, price)
        found = one_offs(self._fitter, full, self.penalties, nothing, among)
        runs = self._frozen(nothing) if found else {}
        for finding, members in habits(self.horizon, list(found.values())):
            if any(explains(run, finding, list(found.values())) for run in runs):
                continue
            if finding.fault.shape is not Shape.VARYING:
                steady.append(finding.fault)
            elif finding.fault.meters:
                self.loose[finding.fault] = finding
            else:
                self._habitual |= {f.fault: found.get(f.fault, f) for f in members}
        sizes = np.array([each.size for each in self._habitual.values()])
        self._habitual_field = (
            self.horizon.field(list(self._habitual)).times(sizes).reshape(full.shape)
        )
        if self.loose:
            self.full = Stacked(self.horizon, list(self.loose))
        return steady

    def _pass(self, first: bool, last: bool) -> bool:
        """Whether nothing was left to change."""
        pool = self.pool
        if frozen := [fault for fault in pool.chosen if fault.kind is Kind.FROZEN]:
            self.loose |= {f: finding for f, finding in pool.findings().items() if f in frozen}
            self.full = Stacked(self.horizon, list(self.loose))
            ends = ((fault.where[0], range(fault.span.stop, len(self.horizon))) for fault in frozen)
            self._expected.update(
                bias(*each) for each in ends if each[1]
            )  # it may come back offset
        if not self.penalties.prior.trust_sigmas:
            whole = pool.field(pool.chosen) + self._habitual_field
            self.full = with_true_sigmas(self.full, self.stated.sigmas, whole)
        field = self.lasting_field()
        found, runs = self._found(field), {} if last else self._frozen(field)
        kept = [
            self._extended(f, size, found) for f, size in pool.chosen.items() if f not in frozen
        ]
        once = self._apart(found, runs)
        changed = len(once.keys() ^ self.once.keys()) > (0 if first else _SETTLED * len(once))
        changed |= self.horizon is not pool.horizon
        if shares := {f: size for f, size in pool.chosen.items() if f.shape is Shape.PROPORTIONAL}:
            moved = self._revalue(pool.stack, pool.field(pool.chosen))
            changed |= any(
                moved[self.horizon.parts(f)[0][0]] * abs(p) > _STILL for f, p in shares.items()
            )
        if changed or frozen or not pool.tried.issuperset([*runs, *(found.keys() - once.keys())]):
            self._search(found, kept, runs, pool.calibration)
            return False
        self.once |= {fault: once[fault] for fault in once.keys() & self.once.keys()}
        return True

    def _search(
        self,
        found: Found,
        kept: list[Fault],
        runs: Mapping[Fault, Pattern],
        old: Calibration | None,
    ) -> None:
        self.once = self._apart(found, runs)
        free = [*self.loose, *self.once]
        if old is None or old.stack.free != set(free) or old.stack.horizon is not self.horizon:
            old = Calibration(Stacked(self.horizon, free) if self.once else self.full)
        self.pool = pool = Pool(old, self.penalties)
        pool.settled, pool.expected, pool.gauges = set(kept), self._expected, old.gauges
        pool.add(runs, runs)
        first = [*kept, *sorted(self._expected, key=str), *(f for f in found if f not in self.once)]
        self.complete = grow(pool, [*first, *(f for run in runs.values() for f in run.beside)])

    def _found(self, field: Floats) -> Found:
        """The one-off faults, given a field of all that lasts."""
        found = one_offs(self._fitter, self.full, self.penalties, field + self._habitual_field)
        return found | self._habitual

    def _frozen(self, field: Floats) -> dict[Fault, Pattern]:
        return frozen_runs(self.full, self.penalties, field + self._habitual_field)

    def _apart(self, found: Found, runs: Mapping[Fault, Pattern]) -> Found:
        """The one-offs that are left free, and not weighed against the lasting faults. Any more at
        a meter that may be frozen are neither, and leave `found`."""
        stuck = {(run.where, at) for run in runs for at in run.span}
        periods, exact = {at for _, at in stuck}, set(self.full.conflicts.tolist())
        contested = [f for f in found if self.horizon.joined or f.span.start in periods]
        contested = [f for f in contested if f.span.start not in exact and f not in self._habitual]
        contested.sort(key=lambda f: -abs(found[f].size) / (found[f].sd or np.inf))
        for fault in contested[_MOST_POOLED:]:
            if any((o.fault.where, fault.span.start) in stuck for o in options(found[fault])):
                del found[fault]
        pooled = set(contested[:_MOST_POOLED])
        return {fault: each for fault, each in found.items() if fault not in pooled}

    def _revalue(self, stack: Stacked, field: Floats) -> Floats:
        """Update the values that a percentage error goes with, and say how far they moved.

        A period's own values hold part of any lasting fault, and of its noise where it has set a
        meter aside.
        """
        horizon, before = self.horizon, self.horizon.values.copy()
        values = horizon.readings - field[:, : len(horizon.tags)] - stack.errors(field)
        known = stack.system.null_vector[horizon.index[:, horizon.variables]] == 0
        np.copyto(horizon.values, values, where=horizon.read & known)
        return ratio(np.abs(horizon.values - before), horizon.sigmas).mean(axis=0)

    def _extended(self, fault: Fault, size: float, found: Found) -> Fault:
        """A lasting fault with the one-offs of its own size that adjoin it, which leave `found`."""
        horizon, site = self.horizon, self.horizon.parts(fault)[0][0]
        for step in () if len(fault.span) == 1 else (1,) if fault.shape is Shape.DRIFT else (-1, 1):
            at = fault.span[min(-step, 0)] + step
            while 0 <= at < len(horizon):
                longer = fault._replace(
                    span=range(min(at, fault.span[0]), max(at + 1, fault.span.stop))
                )
                one = found.get(Fault(fault.kind, fault.where, range(at, at + 1)))
                if one and agree(
                    one, Finding(fault, size * horizon.profile(longer)[min(-step, 0)])
                ):
                    fault = longer
                    del found[one.fault]
                elif horizon.running[at, site]:
                    break
                at += step
        return fault
