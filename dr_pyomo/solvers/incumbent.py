"""A feasible point of a mixed-integer model, improved a few variables at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dr_pyomo.arrays import Entries, Floats, Ints
from dr_pyomo.solvers.highs import solve_program
from dr_pyomo.solvers.linear_form import LinearProgram, linear_form
from dr_pyomo.solvers.session import Limits, Outcome

_NODES = 200  # of one piece's search tree
_GAIN = 2e-4  # the least improvement worth taking


class Incumbent:
    """Starts from the values of the model's binaries. `x` is in the scaled program's terms."""

    def __init__(self, model: Any, limits: Limits, linearise: bool = False) -> None:
        self._form, self._limits = linear_form(model, linearise), limits
        self._program = program = self._form.program
        self._columns = {id(variable): k for k, variable in enumerate(self._form.variables)}
        self._matrix = program.matrix.csr().tocsc()
        self._integer = np.zeros(len(program.cost), bool)
        self._integer[[] if program.integer is None else program.integer] = True
        self.scale = self._form.scale
        self.x = self._integer * np.array([v.value or 0.0 for v in self._form.variables])
        self._activity = np.zeros(program.matrix.shape[0])

    @property
    def objective(self) -> float:
        return float(self._program.cost @ self.x + self._program.constant)

    def columns(self, variables: Sequence[Any]) -> Ints:
        """−1 for a variable that is fixed, or in no row."""
        return np.array([self._columns.get(id(variable), -1) for variable in variables], np.intp)

    def values(self, columns: Ints) -> Floats:
        """In the model's own terms; 0 for the column −1."""
        values = self._form.origin[columns] + self.scale[columns] * self.x[columns]
        return np.where(columns >= 0, values, 0.0)

    def refit(self) -> Outcome:
        """Solve for all the continuous variables, with the binaries as they are."""
        low, high = (np.where(self._integer, self.x, side) for side in self._program.bounds)
        fixed = self._program._replace(bounds=(low, high), integer=None)
        outcome, x = solve_program(fixed, Limits())
        if outcome.solved:
            self.x = np.where(self._integer, self.x, x)
            self._activity = self._matrix @ self.x
        return outcome

    def repair(self) -> Outcome:
        """Where the binaries allow no solution, change as few as a relaxation suggests. If its
        rounding fails too, take the first solution that HiGHS finds."""
        changes = self._program._replace(cost=self._integer * (1 - 2 * self.x), constant=0.0)
        for program in (changes._replace(integer=None), changes):
            outcome, x = solve_program(program, self._limits._replace(gap=np.inf))
            if not outcome.solved:
                break
            rounded = np.ceil(x - 1e-12) if program.integer is None else np.round(x)
            self.x = np.where(self._integer, rounded, x)
            if (outcome := self.refit()).solved:
                break
        return outcome

    def improve(self, free: Ints, caps: Floats) -> bool:
        """Solve for some columns, each no higher than its cap, with all the others as they are."""
        program, now, integer = self._program, self.x[free], self._integer[free]
        block = self._matrix[:, free].tocoo()
        rows, local = np.unique(block.row, return_inverse=True)
        matrix = Entries(local, block.col, block.data, (len(rows), len(free)))
        inside = matrix.times(now)
        # The present point must count as feasible, whatever rounding it has gathered.
        below, above = (side[rows] - self._activity[rows] for side in program.row_bounds)
        low, high = (side[free] for side in program.bounds)
        high = np.minimum(high, (caps - self._form.origin[free]) / self.scale[free])
        piece = LinearProgram(
            matrix,
            (inside + np.minimum(below, 0), inside + np.maximum(above, 0)),
            (np.minimum(low, now), np.maximum(high, now)),
            program.cost[free],
            integer=integer,
        )
        outcome, x = solve_program(piece, self._limits, now, nodes=_NODES)
        if not outcome.solved or outcome.objective > piece.cost @ now - _GAIN:
            return False
        x = np.where(integer, np.round(x), x)
        self._activity[rows] += matrix.times(x) - inside
        self.x[free] = x
        return not np.array_equal(x[integer], now[integer])

    def store(self) -> None:
        self._form.store(self.x)
