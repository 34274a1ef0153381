"""The evidence of one period: its imbalances against each fault's signature."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dr_pyomo.arrays import Entries, Floats, Ints, maxima
from dr_pyomo.diagnosis.evidence import SPANNED, DenseGram, Evidence, Gram
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.diagnosis.signatures import Signatures
from dr_pyomo.diagnosis.tableau import Tableau
from dr_pyomo.faults import SAMPLE_KINDS, Fault
from dr_pyomo.linear.system import Balanced
from dr_pyomo.problem.period import Period

_NUDGE = 5e-5  # no fall in χ² changes by more than twice this


@dataclass(frozen=True, eq=False, kw_only=True)
class PeriodEvidence(Evidence):
    """It also translates between columns and the plant's own faults and units."""

    signatures: Signatures
    period: Period

    def columns(self, faults: Iterable[Fault]) -> list[int]:
        return [self._column(fault) for fault in faults]

    def known_columns(self, faults: Iterable[Fault]) -> list[int]:
        """Of those faults that have one. A meter whose reading is left out has none."""
        return [self._column(fault) for fault in faults if self.knows(fault)]

    def knows(self, fault: Fault) -> bool:
        if fault.kind in SAMPLE_KINDS or any(t not in self.period.index for t in fault.meters):
            return False
        return fault.kind is self.pair_kind or self.signatures.stored(fault) is not None

    def scale(self, column: int, size: float) -> float:
        """The size of `fault(column, size)`, in its own unit, for each unit of the column."""
        if self.is_pair(column):
            return 1.0 if size >= 0 else -1.0
        return float(self.period.sigmas[column]) if column < self.signatures.meters else 1.0

    def finding(self, column: int, size: float) -> Finding:
        """A column at some size, in the plant's terms."""
        fault, problem = self.fault(column, size), self.signatures.problem
        unit = problem.plant.unit
        if fault.meters:
            unit = problem.unit_of(self.period.variable_of(fault.meters[0]))
        return Finding(fault, float(size * self.scale(column, size)), unit=unit)

    def effects(self, fitted: Tableau, released: list[int], columns: Ints) -> Floats:
        """How a unit of each column moves the reconciled values, one column of the result for each.

        The sizes of the `fitted` faults adjust to it, but for those at the positions `released`.
        """
        first, second = self.parts(columns)
        shares = fitted.shares[:, first] - fitted.shares[:, second]
        if released:
            linked = fitted.covariance[released]
            shares = shares - linked.T @ np.linalg.solve(linked[:, released], shares[released])
            shares[released] = 0
        sds = np.sqrt(fitted.covariance.diagonal())
        lengths = np.sqrt(self.diagonal[first] + self.diagonal[second])
        moved = np.flatnonzero((np.abs(shares) > 1e-9 * sds[:, None] * lengths).any(axis=1))
        own, shares = np.eye(len(columns)), shares[moved]
        stored = np.concatenate([first, second, *(part[moved] for part in fitted.parts)])
        return self.signatures.effects(stored, np.vstack([own, -own, -shares, shares]))

    @cached_property
    def untied(self) -> "PeriodEvidence":
        """The same evidence with each score nudged by its precedence, too little to matter.

        Many faults fit exactly alike. Rounding errors would choose between them, and the search
        would then take another path for another order of the streams.
        """
        assert self.precedence is not None
        nudges = _NUDGE * self.precedence * np.sqrt(self.diagonal / max(self.chi2, 1.0))
        return replace(self, scores=self.scores + nudges)

    def sparing(self, stored: Ints) -> "PeriodEvidence":
        """The same evidence, with some columns no longer candidates."""
        penalties = self.penalties.copy()
        penalties[stored[penalties[stored] > 0]] = np.inf
        return replace(self, penalties=penalties)

    def unbounded(self) -> "PeriodEvidence":
        """The same evidence, with a bias of any size allowed."""
        biases = np.arange(len(self.low)) < self.signatures.meters
        low, high = np.where(biases, -np.inf, self.low), np.full(len(biases), np.inf)
        return replace(self, low=low, high=high)

    def _column(self, fault: Fault) -> int:
        if (stored := self.signatures.stored(fault)) is not None:
            return stored
        return int(self.difference(*sorted(map(self.signatures.leak_at, fault.where))))


def period_evidence(
    signatures: Signatures, period: Period, balanced: Balanced, scale: float = 1.0
) -> PeriodEvidence:
    """`balanced` is the least-squares solution of the period's raw readings. If the meters scatter
    `scale` times as much as their sigmas say, every penalty is its square times as high.

    Rows of exact values enter as if measured very precisely, so that an imbalance in them has to
    be explained, and no fault is proposed that would unbalance them.
    """
    scores, chi2 = signatures.transposed @ balanced.multipliers, balanced.chi2
    diagonal, whole = signatures.diagonal, signatures.whole_gram
    gram: Gram = signatures if whole is None else DenseGram(whole)
    if len(balanced.conflicts) and signatures.exact.nnz:
        rows, misfits = _exact_rows(signatures, balanced.conflicts)
        scores, chi2 = scores + rows.T @ misfits, chi2 + float(np.sum(misfits**2))
        diagonal = diagonal + (rows**2).sum(axis=0)
        gram = (
            _Extended(gram, rows) if whole is None else DenseGram(whole + (rows.T @ rows).toarray())
        )
    low, high = _size_limits(signatures, period)
    # A reading far beyond a bound is wrong whatever else is, so accusing it costs nothing.
    beyond = np.maximum(low, -high).clip(0)
    kind, penalties = signatures.pair_kind, signatures.penalties * scale**2

    def anchor(stored: int) -> int | None:
        ends = signatures.stream_ends(stored)
        return ends[0] if ends else None

    return PeriodEvidence(
        fault_at=signatures.fault_at,
        chi2=chi2,
        scores=scores,
        gram=gram,
        diagonal=diagonal,
        floor=SPANNED * diagonal,
        visible=signatures.visible,
        penalties=np.where(beyond**2 > penalties, 0.0, penalties),
        low=low,
        high=high,
        size_weight=signatures.size_weight,
        precedence=_precedence(signatures, period, balanced),
        ends=signatures.leaks if kind else signatures.leaks[:0],
        pair_kind=kind,
        pair_penalty=signatures.kind_penalties[kind] * scale**2 if kind else np.inf,
        anchor=anchor,
        signatures=signatures,
        period=period,
    )


def _precedence(signatures: Signatures, period: Period, balanced: Balanced) -> Floats:
    """An arbitrary function of figures that have no unit, and that seldom tie."""
    system, meters, nodes = signatures.system, signatures.meters, slice(len(signatures.leaks))
    figures, lengths = np.zeros(signatures.zero + 1), np.sqrt(signatures.diagonal)
    figures[:meters] = period.readings / np.where(period.exact, np.inf, period.sigmas)
    figures[signatures.leaks] = balanced.imbalance[nodes]
    lengths[signatures.leaks] *= system.row_scale[nodes]
    lengths[meters + len(signatures.leaks) :] = 0.0
    return np.sin(17 * np.arcsinh(figures) + 29 * lengths)


def _size_limits(signatures: Signatures, period: Period) -> tuple[Floats, Floats]:
    """A bias must leave its variable within bounds. Most other faults must be positive."""
    problem, count = signatures.problem, signatures.meters
    sigmas = np.where(period.exact, 1.0, period.sigmas)
    low, high = np.zeros(signatures.zero + 1), np.full(signatures.zero + 1, np.inf)
    low[:count] = (period.readings - problem.upper[period.variables]) / sigmas
    high[:count] = (period.readings - problem.lower[period.variables]) / sigmas
    low[signatures.either_sign] = -np.inf
    return low, high


def _exact_rows(signatures: Signatures, conflicts: Floats) -> tuple[Any, Floats]:
    """Each column's effect on the rows of exact values, and those rows' imbalances, both divided
    by an sd that is small beside the meters' sigmas."""
    effect = signatures.exact.tocoo()
    known = signatures.diagonal[signatures.meters :]
    typical = np.median(known[known > 0]) ** -0.5 if known.any() else np.inf
    floor = 1e-2 * typical * maxima(effect.row, np.abs(effect.data), len(conflicts))
    size = np.abs(conflicts)
    sds = np.where(size > 0, np.clip(np.nan_to_num(floor), size / 1e5, size / 1e2), floor)
    sds[~np.isfinite(sds) | (sds == 0)] = 1e-4 * size.max() or 1.0
    rows = Entries(effect.row, effect.col, effect.data / sds[effect.row], effect.shape)
    return rows.csr().tocsc(), conflicts / sds


@dataclass(frozen=True, eq=False)
class _Extended:
    """A Gram matrix with some further sparse rows of the balances."""

    gram: Gram
    rows: Any

    def column(self, stored: int) -> Floats:
        return self.gram.column(stored) + self.rows.T @ self.rows[:, [stored]].toarray()[:, 0]

    def block(self, stored: Ints) -> Floats:
        return self.gram.block(stored) + (self.rows[:, stored].T @ self.rows[:, stored]).toarray()
