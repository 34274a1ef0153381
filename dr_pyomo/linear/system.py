"""Weighted least squares on linear balances: the solution, observability, redundancy and variances.

After scaling, let B hold the columns of the meters and U those of the unmeasured variables. With R
the meters' correlation matrix and r the imbalance at the readings, the problem is

    minimise χ² = eᵀR⁻¹e   subject to   B e + U u = r

where the errors e, in sigmas, are subtracted from the readings and the corrections u from the
unmeasured variables. The solution is e = R Bᵀλ. The Lagrange multipliers λ and the corrections come
from the saddle-point system in `saddle`, with S = B R Bᵀ.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dr_pyomo.arrays import Bools, Entries, Floats, Ints, entries
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.linear.elimination import CANCELLED, COLLINEAR, Elimination, dependencies
from dr_pyomo.linear.grading import Grading
from dr_pyomo.linear.saddle import SINGULAR, DenseSaddle, Saddle, SparseSaddle
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.scaling import UNEVEN, scales, unevenness

_DENSE = 30_000  # up to this many matrix entries, dense arithmetic is faster
_ROUNDING = 1e-10  # a residual this small, relative to the row's terms, is rounding error
_ILL_CONDITIONED = 1e8  # the growth in a solve beyond which the rows are recombined
_POOR = 1e3  # a sigma this many times what the balances leave open is no scale for its variable


class Balanced(NamedTuple):
    """A least-squares solution: the reconciled variables `x`, and what the tests for faults use."""

    x: Floats
    chi2: float
    multipliers: Floats  # λ: the Lagrange multiplier of each kept row, scaled
    scores: Floats  # Bᵀλ: per meter, half the derivative of χ² by its reading in sigmas
    imbalance: Floats  # each row's scaled residual at the readings
    conflicts: Floats  # per implied row, the amount by which exact values contradict it, or 0


class System:
    """The balances `matrix @ x = rhs` under one set of meters, factorised once for any readings.

    Each meter has a column, in units of its sigma. A measured variable enters the balances through
    its most precise meter, its `primary`, and each further meter adds a row that equates the two.
    The unmeasured variables, `unmeasured`, have the remaining columns.

    Rows that depend linearly on the others are `implied` and are left out; the rest are `kept`.
    `row_dependencies` holds a left null vector for each implied row. Unmeasured columns that
    depend on the others, to within the relative tolerance `collinear`, are left out too.

    Where the sigmas differ so much that those rows would lose digits, the rows of a `Grading` are
    added after them, and are the ones kept. So a column of the plant's rows must go through
    `in_all_rows`.
    """

    def __init__(self, matrix: Entries, period: Period, collinear: float = COLLINEAR) -> None:
        self._alike = collinear
        self.height, self.width = matrix.shape
        self.variables, self.sigmas = period.variables, period.sigmas
        self.primary = np.full(self.width, -1)
        order = np.argsort(-period.sigmas, kind="stable")
        self.primary[period.variables[order]] = order
        self.unmeasured: Ints = np.flatnonzero(self.primary < 0)
        self.columns = self._by_meter(matrix)  # meters, then unmeasured variables
        known = np.append(self.sigmas, np.full(len(self.unmeasured), np.nan))
        self.row_scale, self.column_scale = scales(self.columns, known)
        scaled = self.columns.scaled(self.row_scale, self.column_scale)
        self.scaled = scaled = scaled.where(scaled.values != 0)

        implied = dependencies(scaled)
        self.implied: Ints = np.array(list(implied), np.intp)
        triples = [(k, *part) for k, parts in enumerate(implied.values()) for part in parts.items()]
        self.row_dependencies = entries(triples, (len(implied), scaled.shape[0]))
        self.kept: Ints = np.arange(scaled.shape[0])
        if implied:
            self.kept = np.delete(self.kept, self.implied)
        correlation = period.correlation()
        self._correlation = None if correlation is None else correlation.csr()
        self._ungraded = scaled, self.column_scale, self.kept
        self._grading: Grading | None = None
        if (len(self.unmeasured) and period.spiky) or self._loses_digits():
            self._grading = self._graded()

    @cached_property
    def dof(self) -> int:
        """The degree of redundancy, which is the number of degrees of freedom of χ²."""
        return len(self.kept) - len(self._basic)

    @cached_property
    def is_dense(self) -> bool:
        """Whether dense arithmetic is used."""
        size = (len(self.kept) + len(self._basic)) * len(self.sigmas)
        return size <= _DENSE or not len(self.kept)

    @cached_property
    def B(self) -> Any:  # noqa: N802
        """The meters' scaled columns, in the rows that are kept."""
        return self.operator(self._in_kept_rows(self._measured))

    def imbalance(self, values: Floats, rhs: Floats) -> Floats:
        """Return each row's scaled residual, given an unscaled value for each column."""
        imbalance = self.columns.times(values)
        return (imbalance - self._in_all_rows(rhs)) / self.row_scale

    def in_all_rows(self, columns: Entries) -> Entries:
        """Return unscaled columns of the plant's rows, with their entries in the added rows."""
        scaled, _, kept = self._ungraded
        columns = columns._replace(shape=(scaled.shape[0], columns.shape[1]))
        if self._grading is None:
            return columns
        return columns.above(self._grading.mixed(columns.take_rows(kept)))

    def open_together(self, x: Floats, rhs: Floats, tolerance: float) -> Ints:
        """Return the plant's rows that enter an added row which `x` leaves open, by more than
        `tolerance` times its terms."""
        if (grading := self._grading) is None:
            return np.zeros(0, np.intp)
        variables, rhs = np.append(self.variables, self.unmeasured), self._in_all_rows(rhs)
        size = grading.rows.absolute().times((np.abs(x) + self.scale)[variables])
        open_ = np.abs(grading.rows.times(x[variables]) - rhs[self.kept]) > tolerance * size
        rows = self._ungraded[2][np.unique(grading.mixing.columns[open_[grading.mixing.rows]])]
        return rows[rows < self.height]

    def operator(self, matrix: Entries) -> Any:
        """Return the matrix as a dense array if the system is small, and otherwise as CSR."""
        return matrix.dense() if self.is_dense else matrix.csr()

    def correlate(self, errors: Any) -> Any:
        """Return R times `errors`."""
        return errors if self._correlation is None else self._correlation @ errors

    def solve(self, readings: Floats, rhs: Floats, resting: Floats) -> Balanced:
        """Return the least-squares solution. Unobservable variables stay near `resting`."""
        count = len(readings)
        values = np.concatenate([readings, resting[self.unmeasured]])
        imbalance = self.imbalance(values, rhs)
        left = imbalance[self.kept]
        if self._grading:  # what unmeasured variables take up must not round the rest away
            left = np.where(self._grading.pivots < count, left, 0.0)
        multipliers, corrections = self.solve_saddle(left)
        scores = self.B.T @ multipliers
        errors = self.correlate(scores)
        values[:count] -= errors * self.sigmas
        values[count + self._basic] -= corrections * self.column_scale[count + self._basic]
        conflicts = self._conflicts(imbalance, np.append(readings, values[count:]), rhs)
        x = self.closed(values, rhs)
        return Balanced(x, float(scores @ errors), multipliers, scores, imbalance, conflicts)

    def closed(self, values: Floats, rhs: Floats) -> Floats:
        """Return the variables, from a value for each column that balances but for rounding."""
        if self._grading:
            values = self._grading.closed(values, self._in_all_rows(rhs)[self.kept])
        return values[self.column_of]

    def changes(
        self, offsets: Floats, lost: Floats, multipliers: Floats, corrections: Floats
    ) -> Floats:
        """Return how the solution moves if some errors are taken out of the readings and rows.

        `offsets` holds those of the readings, in sigmas, and `lost` those of the kept rows, scaled.
        The others solve the saddle-point system for the imbalances that all of them cause. Each has
        a column for each case.
        """
        count = len(self.sigmas)
        moved = np.zeros((len(self.column_scale), offsets.shape[1]))
        moved[:count] = self.correlate(self.B.T @ multipliers) - offsets
        moved[count + self._basic] = corrections
        moved *= self.column_scale[:, None]
        if self._grading:
            moved = self._grading.closed(moved, lost * self.row_scale[self.kept, None])
        return moved[self.column_of]

    def solve_saddle(
        self, top: Floats, bottom: Floats | None = None, *, refine: bool = True
    ) -> tuple[Floats, Floats]:
        """Return the solution (λ, u) of the saddle-point system. `bottom` is zero by default.

        Forming S squares the condition number, so the solution is refined iteratively, with
        residuals computed from B itself. NotSolvedError is raised if they stay large. A caller
        that has found the plain solves good enough may turn `refine` off.
        """
        if bottom is None:
            bottom = np.zeros((len(self._basic), *top.shape[1:]))
        multipliers, corrections = self.saddle.solve(top, bottom)
        if not refine:
            return multipliers, corrections
        size = max(np.abs(top).max(initial=0), np.abs(bottom).max(initial=0))
        for _ in range(12):
            errors = self.correlate(self.B.T @ multipliers)
            top_residual = top - self.B @ errors - self._unmeasured @ corrections
            bottom_residual = bottom - self._unmeasured.T @ multipliers
            worst = max(np.abs(top_residual).max(initial=0), np.abs(bottom_residual).max(initial=0))
            if worst <= 1e-12 * size:
                return multipliers, corrections
            steps = self.saddle.solve(top_residual, bottom_residual)
            multipliers, corrections = multipliers + steps[0], corrections + steps[1]
        if not worst <= 1e-7 * max(size, np.abs(errors).max(initial=0)):
            raise NotSolvedError(SINGULAR)
        return multipliers, corrections

    @cached_property
    def saddle(self) -> Saddle:
        correlated = self.correlate(self.B.T)
        if self.is_dense:
            return DenseSaddle(self.B @ correlated, self._unmeasured)
        from scipy import sparse

        needed = sparse.hstack([correlated.T, sparse.eye_array(len(self.kept))], format="csr")
        return SparseSaddle(self.B @ correlated, self._unmeasured, needed)

    @cached_property
    def left_null_vector(self) -> Floats:
        """A generic combination of the rows in which every unmeasured variable cancels.

        It is a left null vector of the unmeasured columns.
        """
        vector = self._elimination.any_left_null()
        return np.append(vector, np.zeros(len(self.row_scale) - len(vector)))

    def is_detectable(self, columns: Entries) -> Bools:
        """Return a mask of the scaled columns that lie outside the span of the unmeasured ones."""
        columns = columns.transposed()
        size = columns.absolute().times(np.abs(self.left_null_vector))
        return np.abs(columns.times(self.left_null_vector)) > CANCELLED * size

    @cached_property
    def redundant(self) -> Bools:
        """Per meter, whether it is redundant: the other readings also determine its variable."""
        if not len(self.unmeasured):
            return np.bincount(self.scaled.columns, minlength=len(self.sigmas)) > 0
        return self.is_detectable(self._measured)

    @cached_property
    def null_vector(self) -> Floats:
        """A generic change of the variables that affects no meter and no balance.

        It is nonzero at exactly the unobservable variables.
        """
        change = np.zeros(self.width)
        if len(self._basic) < len(self.unmeasured):
            free_scale = self._ungraded[1][len(self.sigmas) :]
            change[self.unmeasured] = self._elimination.any_right_null() * free_scale
        return change

    @cached_property
    def classes(self) -> Any:
        """Per variable: exact, redundant, nonredundant, observable or unobservable."""
        classes = np.full(self.width, "observable", dtype=object)
        classes[self.null_vector != 0] = "unobservable"
        classes[self.variables] = "nonredundant"
        classes[self.variables[self.redundant]] = "redundant"
        classes[self.variables[self.sigmas == 0]] = "exact"
        return classes

    @cached_property
    def information(self) -> Floats:
        """Per meter, the variance of its score, or 0 if it is not redundant.

        A bias estimated at that meter has the reciprocal as its variance, in sigmas squared.
        """
        return np.where(self.redundant, np.maximum(self.saddle.quadratic_forms(self.B), 0), 0.0)

    @cached_property
    def sds(self) -> Floats:
        """The standard deviation of each reconciled variable; NaN if it is unobservable."""
        explained = self.information
        if self._correlation is not None:
            explained = self.saddle.quadratic_forms(self.correlate(self.B.T).T)
        count = len(self.sigmas)
        relative = np.append(1 - explained, np.full(len(self.unmeasured), np.nan))
        relative[count + self._basic] = self.saddle.unmeasured_variances()
        scale = self.column_scale[self.column_of]
        variances = np.where(self.null_vector == 0, relative[self.column_of], np.nan)
        # Tiny variances have lost most of their digits to cancellation. Recompute them from their
        # sensitivities: as many as is affordable, those with the largest scales first, or else all
        # if the sigmas are so uneven that it matters.
        tiny = np.flatnonzero((variances < 1e-6) & (scale > 0))
        room = max(20, 2_000_000 // max(self.width, 1))
        tiny = tiny[np.argsort(-scale[tiny])][: None if self._grading else room]
        for first in range(0, len(tiny), room):
            batch = tiny[first : first + room]
            gradients = np.zeros((self.width, len(batch)))
            gradients[batch, np.arange(len(batch))] = 1 / scale[batch]
            variances[batch] = self.variances(gradients)
        rounding = 0.0 if self._grading else 1e-20
        return np.sqrt(np.where(variances < rounding, 0.0, variances)) * scale

    def influence(self, gradients: Floats) -> Floats:
        """Return the sensitivity of linear functions of the solution to each reading, per sigma.

        `gradients` and the result have a column for each function.
        """
        scaled = np.zeros((len(self.column_scale), gradients.shape[1]))
        scaled[self.column_of] = gradients
        if self._grading:
            scaled = self._grading.without_pivots(scaled)[0]
        scaled *= self.column_scale[:, None]
        measured, unmeasured = scaled[: len(self.sigmas)], scaled[len(self.sigmas) + self._basic]
        return (
            measured
            - self.B.T @ self.solve_saddle(self.B @ self.correlate(measured), unmeasured)[0]
        )

    def variances(self, gradients: Floats) -> Floats:
        """Return the variance of each linear function of the solution, one per column."""
        influence = self.influence(gradients)
        return (influence * self.correlate(influence)).sum(axis=0)

    @cached_property
    def imbalance_sds(self) -> Floats:
        """Per row, the sd of its scaled imbalance; NaN if an unmeasured variable enters it."""
        measured = self.operator(self._measured) if self._leaves_rows else self.B
        sds = np.sqrt((measured * self.correlate(measured.T).T).sum(axis=1))
        sds[self.columns.rows[self.columns.columns >= len(self.sigmas)]] = np.nan
        return sds

    @cached_property
    def scale(self) -> Floats:
        """Per variable, its sigma (0 if exact), or a comparable scale if it is unmeasured or its
        meter is far poorer than the others that determine it."""
        scale = self.column_scale
        if self._grading:
            spreads = self._grading.spreads(checked=True)
            scale = np.where((spreads > 0) & (scale > _POOR * spreads), spreads, scale)
        return scale[self.column_of]

    @cached_property
    def poor(self) -> Bools:
        """Per meter, whether the others determine its variable far better."""
        scale = self.scale[self.variables]
        return (self.sigmas > _POOR * scale) & (scale > 0)

    @cached_property
    def column_of(self) -> Ints:
        """Per variable, the column through which it enters the balances."""
        column = self.primary.copy()
        column[self.unmeasured] = len(self.sigmas) + np.arange(len(self.unmeasured))
        return column

    @cached_property
    def _measured(self) -> Entries:
        """The meters' scaled columns, in all rows."""
        if not len(self.unmeasured):
            return self.scaled
        return self.scaled.take_columns(np.arange(len(self.sigmas)))

    @cached_property
    def _elimination(self) -> Elimination:
        columns = len(self.sigmas) + np.arange(len(self.unmeasured))
        return Elimination(self._ungraded[0].take_columns(columns), self._alike)

    @cached_property
    def _basic(self) -> Ints:
        """The unmeasured variables whose columns are a basis, as positions in `unmeasured`."""
        return (
            np.flatnonzero(self._elimination.pivot_columns)
            if len(self.unmeasured)
            else self.unmeasured
        )

    @cached_property
    def _unmeasured(self) -> Any:
        """U: the scaled columns of the basic unmeasured variables, in the rows that are kept."""
        basic = self.scaled.take_columns(len(self.sigmas) + self._basic)
        return self.operator(self._in_kept_rows(basic))

    def _in_kept_rows(self, matrix: Entries) -> Entries:
        return matrix.take_rows(self.kept) if self._leaves_rows else matrix

    @property
    def _leaves_rows(self) -> bool:
        return len(self.kept) < len(self.row_scale)

    def _in_all_rows(self, rhs: Floats) -> Floats:
        scaled, _, kept = self._ungraded
        rhs = np.append(rhs, np.zeros(scaled.shape[0] - self.height))
        return np.append(rhs, self._grading.mixing.times(rhs[kept])) if self._grading else rhs

    def _loses_digits(self) -> bool:
        """Whether one row's terms are too uneven, or those of several rows are together."""
        uneven = unevenness(self.scaled)
        if not 30 < uneven <= UNEVEN:
            return uneven > UNEVEN
        probe = np.sin(np.arange(1.0, len(self.kept) + 1) ** 2)
        try:
            solved = np.concatenate(self.saddle.solve(probe, np.zeros(len(self._basic))))
        except NotSolvedError:
            return True
        return not np.abs(solved).max(initial=0) < _ILL_CONDITIONED

    def _graded(self) -> Grading:
        """Add the recombined rows, and keep those instead."""
        count, kept, before = len(self.sigmas), self.kept, len(self.row_scale)
        rows = self.columns.take_rows(kept)
        grading = Grading(rows, self.row_scale[kept], self.sigmas, count + self._basic)
        known = grading.spreads(checked=False)
        known[count:][known[count:] == 0] = np.nan
        row_scale, self.column_scale = scales(grading.rows, known)
        self.columns = self.columns.above(grading.rows)
        self.row_scale = np.append(self.row_scale, row_scale)
        scaled = self.columns.scaled(self.row_scale, self.column_scale)
        self.scaled, self.kept = scaled.where(scaled.values != 0), before + np.arange(len(kept))
        shape = (len(self.implied), len(self.row_scale))
        self.row_dependencies = self.row_dependencies._replace(shape=shape)
        for probed in ("B", "_measured", "_unmeasured", "saddle"):
            self.__dict__.pop(probed, None)
        return grading

    def _by_meter(self, matrix: Entries) -> Entries:
        """Return the matrix with a column for each meter, and rows that equate duplicate meters."""
        count = len(self.sigmas)
        further = np.flatnonzero(self.primary[self.variables] != np.arange(count))
        shape = (self.height + len(further), count + len(self.unmeasured))
        matrix = Entries(matrix.rows, self.column_of[matrix.columns], matrix.values, shape)
        if not len(further):
            return matrix
        rows = np.tile(self.height + np.arange(len(further)), 2)
        pairs = np.append(self.primary[self.variables[further]], further)
        same = Entries(rows, pairs, np.repeat([1.0, -1.0], len(further)), shape)
        return matrix.plus(same)

    def _conflicts(self, imbalance: Floats, values: Floats, rhs: Floats) -> Floats:
        """Per implied row, return the imbalance that no adjustment can remove; 0 if negligible."""
        if not len(self.implied):
            return np.zeros(0)
        size = self.columns.absolute().times(np.abs(values))
        size[: self.height] += np.abs(rhs)
        remainder = self.row_dependencies.times(imbalance)
        rounding = _ROUNDING * self.row_dependencies.absolute().times(size / self.row_scale)
        return np.where(np.abs(remainder) > rounding, remainder, 0.0)
