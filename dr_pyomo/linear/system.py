"""Least squares on linear balances: the solution, what is observable, and the variances."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dr_pyomo.arrays import Bools, Entries, Floats, Ints, entries
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.linear.elimination import ALIKE, CANCELLED, Elimination, dependencies
from dr_pyomo.linear.saddle import SINGULAR, DenseSaddle, Saddle, SparseSaddle
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.scaling import scales

_DENSE = 30_000  # matrix entries up to which dense arithmetic is the quicker
_ROUNDING = 1e-10  # of a balance, relative to its terms


class Balanced(NamedTuple):
    x: Floats
    chi2: float
    multipliers: Floats  # per independent row, scaled
    scores: Floats  # per meter: half the slope of χ² against its reading, in sigmas
    imbalance: Floats  # per row, scaled, at the readings
    conflicts: Floats  # per dependent row: what the exact values leave over, or 0


class System:
    """The balances `matrix @ x = rhs` under a set of meters, factorised for any readings.

    Each meter is a column, in units of its sigma. A variable stands in the balances through its
    most precise meter, and each further meter adds a row that equates the two. Rows that others
    imply are set aside, and so are unmeasured columns that others can stand for, to
    within the share `alike`.
    """

    def __init__(self, matrix: Entries, period: Period, alike: float = ALIKE) -> None:
        self._alike = alike
        self.height, self.width = matrix.shape
        self.variables, self.sigmas = period.variables, period.sigmas
        self.primary = np.full(self.width, -1)
        order = np.argsort(-period.sigmas, kind="stable")
        self.primary[period.variables[order]] = order
        self.free: Ints = np.flatnonzero(self.primary < 0)
        self.columns = self._by_meter(matrix)  # meters, then unmeasured variables
        known = np.append(self.sigmas, np.full(len(self.free), np.nan))
        self.row_scale, self._column_scale = scales(self.columns, known)
        scaled = self.columns.scaled(self.row_scale, self._column_scale)
        self.scaled = scaled = scaled.where(scaled.values != 0)

        implied = dependencies(scaled)
        self.implied: Ints = np.array(list(implied), np.intp)
        triples = [(k, *part) for k, parts in enumerate(implied.values()) for part in parts.items()]
        self.identities = entries(triples, (len(implied), scaled.shape[0]))
        self.kept: Ints = np.arange(scaled.shape[0])
        if implied:
            self.kept = np.delete(self.kept, self.implied)
        correlation = period.correlation()
        self._correlation = None if correlation is None else correlation.csr()

    @cached_property
    def dof(self) -> int:
        return len(self.kept) - len(self._basic)

    @cached_property
    def small(self) -> bool:
        size = (len(self.kept) + len(self._basic)) * len(self.sigmas)
        return size <= _DENSE or not len(self.kept)

    @cached_property
    def B(self) -> Any:  # noqa: N802
        """The meters' scaled columns, in the rows that are kept."""
        return self.operator(self._in_kept_rows(self._measured))

    def imbalance(self, values: Floats, rhs: Floats) -> Floats:
        """Per row, scaled, with a value for each column."""
        imbalance = self.columns.times(values)
        imbalance[: self.height] -= rhs
        return imbalance / self.row_scale

    def operator(self, matrix: Entries) -> Any:
        return matrix.dense() if self.small else matrix.csr()

    def correlate(self, errors: Any) -> Any:
        return errors if self._correlation is None else self._correlation @ errors

    def solve(self, readings: Floats, rhs: Floats, resting: Floats) -> Balanced:
        """The least-squares solution. Variables that nothing determines stay near `resting`."""
        count = len(readings)
        values = np.concatenate([readings, resting[self.free]])
        imbalance = self.imbalance(values, rhs)
        multipliers, shift = self.project(imbalance[self.kept])
        scores = self.B.T @ multipliers
        errors = self.correlate(scores)
        values[:count] -= errors * self.sigmas
        values[count + self._basic] -= shift * self._column_scale[count + self._basic]
        conflicts = self._conflicts(imbalance, np.append(readings, values[count:]), rhs)
        x = values[self.column_of]
        return Balanced(x, float(scores @ errors), multipliers, scores, imbalance, conflicts)

    def project(self, top: Floats, bottom: Floats | None = None) -> tuple[Floats, Floats]:
        """Solve the saddle-point system, refined against its unsquared form until it closes."""
        if bottom is None:
            bottom = np.zeros((len(self._basic), *top.shape[1:]))
        first, second = self.saddle.solve(top, bottom)
        size = max(np.abs(top).max(initial=0), np.abs(bottom).max(initial=0))
        for _ in range(12):
            errors = self.correlate(self.B.T @ first)
            left = top - self.B @ errors - self._unknowns @ second
            below = bottom - self._unknowns.T @ first
            worst = max(np.abs(left).max(initial=0), np.abs(below).max(initial=0))
            if worst <= 1e-12 * size:
                return first, second
            steps = self.saddle.solve(left, below)
            first, second = first + steps[0], second + steps[1]
        if not worst <= 1e-7 * max(size, np.abs(errors).max(initial=0)):
            raise NotSolvedError(SINGULAR)
        return first, second

    @cached_property
    def saddle(self) -> Saddle:
        spread = self.correlate(self.B.T)
        if self.small:
            return DenseSaddle(self.B @ spread, self._unknowns)
        from scipy import sparse

        needed = sparse.hstack([spread.T, sparse.eye_array(len(self.kept))], format="csr")
        return SparseSaddle(self.B @ spread, self._unknowns, needed)

    @cached_property
    def checks(self) -> Floats:
        """A combination of rows, in general position, that no unmeasured variable enters."""
        return self._elimination.any_left_null()

    def is_checked(self, columns: Entries) -> Bools:
        """Which scaled columns no change in the unmeasured variables could make up for."""
        columns = columns.transposed()
        size = columns.absolute().times(np.abs(self.checks))
        return np.abs(columns.times(self.checks)) > CANCELLED * size

    @cached_property
    def redundant(self) -> Bools:
        """Per meter: whether the other readings say anything about it."""
        if not len(self.free):
            return np.bincount(self.scaled.columns, minlength=len(self.sigmas)) > 0
        return self.is_checked(self._measured)

    @cached_property
    def null_vector(self) -> Floats:
        """A change of the variables, in general position, that no meter or balance would show."""
        change = np.zeros(self.width)
        if len(self._basic) < len(self.free):
            free_scale = self._column_scale[len(self.sigmas) :]
            change[self.free] = self._elimination.any_right_null() * free_scale
        return change

    @cached_property
    def classes(self) -> Any:
        classes = np.full(self.width, "observable", dtype=object)
        classes[self.null_vector != 0] = "unobservable"
        classes[self.variables] = "nonredundant"
        classes[self.variables[self.redundant]] = "redundant"
        classes[self.variables[self.sigmas == 0]] = "exact"
        return classes

    @cached_property
    def information(self) -> Floats:
        """Per meter, the variance of its score: 1 / (sd of a bias estimated there, in sigmas)²."""
        return np.where(self.redundant, np.maximum(self.saddle.forms(self.B), 0), 0.0)

    @cached_property
    def sds(self) -> Floats:
        """Per variable; NaN if it is unobservable."""
        explained = self.information
        if self._correlation is not None:
            explained = self.saddle.forms(self.correlate(self.B.T).T)
        count = len(self.sigmas)
        relative = np.append(1 - explained, np.full(len(self.free), np.nan))
        relative[count + self._basic] = self.saddle.free_variances()
        scale = self.scale
        variances = np.where(self.null_vector == 0, relative[self.column_of], np.nan)
        # A small difference of two large numbers has few digits left: work those out directly.
        weak = np.flatnonzero((variances < 1e-6) & (scale > 0))
        if len(weak):
            weak = weak[np.argsort(-scale[weak])][: max(20, 2_000_000 // self.width)]
            gradients = np.zeros((self.width, len(weak)))
            gradients[weak, np.arange(len(weak))] = 1 / scale[weak]
            variances[weak] = self.variances(gradients)
        return np.sqrt(np.where(variances < 1e-20, 0.0, variances)) * scale

    def influence(self, gradients: Floats) -> Floats:
        """How each linear function of the variables, one per column, moves per sigma of each
        reading."""
        scaled = np.zeros((len(self._column_scale), gradients.shape[1]))
        scaled[self.column_of] = gradients * self.scale[:, None]
        direct, through = scaled[: len(self.sigmas)], scaled[len(self.sigmas) + self._basic]
        return direct - self.B.T @ self.project(self.B @ self.correlate(direct), through)[0]

    def variances(self, gradients: Floats) -> Floats:
        influence = self.influence(gradients)
        return (influence * self.correlate(influence)).sum(axis=0)

    @cached_property
    def imbalance_sds(self) -> Floats:
        """Per row, the sd of its scaled imbalance; NaN if an unmeasured variable enters it."""
        measured = self.operator(self._measured) if len(self.implied) else self.B
        sds = np.sqrt((measured * self.correlate(measured.T).T).sum(axis=1))
        sds[self.columns.rows[self.columns.columns >= len(self.sigmas)]] = np.nan
        return sds

    @cached_property
    def scale(self) -> Floats:
        """Roughly each variable's sigma, and 0 where it is exact."""
        return self._column_scale[self.column_of]

    @cached_property
    def column_of(self) -> Ints:
        """The column through which each variable stands in the balances."""
        column = self.primary.copy()
        column[self.free] = len(self.sigmas) + np.arange(len(self.free))
        return column

    @cached_property
    def _measured(self) -> Entries:
        if not len(self.free):
            return self.scaled
        return self.scaled.take_columns(np.arange(len(self.sigmas)))

    @cached_property
    def _elimination(self) -> Elimination:
        unmeasured = self.scaled.take_columns(len(self.sigmas) + np.arange(len(self.free)))
        return Elimination(unmeasured, self._alike)

    @cached_property
    def _basic(self) -> Ints:
        """The unmeasured variables that stand for all of them, as positions in `free`."""
        return np.flatnonzero(self._elimination.pivot_columns) if len(self.free) else self.free

    @cached_property
    def _unknowns(self) -> Any:
        basic = self.scaled.take_columns(len(self.sigmas) + self._basic)
        return self.operator(self._in_kept_rows(basic))

    def _in_kept_rows(self, matrix: Entries) -> Entries:
        return matrix.take_rows(self.kept) if len(self.implied) else matrix

    def _by_meter(self, matrix: Entries) -> Entries:
        count = len(self.sigmas)
        further = np.flatnonzero(self.primary[self.variables] != np.arange(count))
        shape = (self.height + len(further), count + len(self.free))
        matrix = Entries(matrix.rows, self.column_of[matrix.columns], matrix.values, shape)
        if not len(further):
            return matrix
        rows = np.tile(self.height + np.arange(len(further)), 2)
        pairs = np.append(self.primary[self.variables[further]], further)
        same = Entries(rows, pairs, np.repeat([1.0, -1.0], len(further)), shape)
        return matrix.plus(same)

    def _conflicts(self, imbalance: Floats, values: Floats, rhs: Floats) -> Floats:
        if not len(self.implied):
            return np.zeros(0)
        size = self.columns.absolute().times(np.abs(values))
        size[: self.height] += np.abs(rhs)
        left = self.identities.times(imbalance)
        rounding = _ROUNDING * self.identities.absolute().times(size / self.row_scale)
        return np.where(np.abs(left) > rounding, left, 0.0)
