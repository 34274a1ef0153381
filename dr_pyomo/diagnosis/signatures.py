"""What each possible fault would do to the balances, and how alike any two would look.

An *atom* is a meter's bias (in sigmas), a loss at a node, or a movement on a listed route. A
*candidate* is a pair of atoms, the first less the second: two nodes make a movement between them,
and any other has the empty atom for its second. With V the atoms' columns and W the precision of
the imbalances, the Gram matrix VᵀWV and the scores VᵀW·imbalance say all that the data can.
"""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from dr_pyomo.arrays import Bools, Entries, Floats, Ints, maxima
from dr_pyomo.critical_values import shared_limit
from dr_pyomo.diagnosis.candidates import Candidates
from dr_pyomo.linear.system import Balanced, System
from dr_pyomo.problem.period import Period
from dr_pyomo.problem.problem import Fault, Problem

Candidate = tuple[int, int]

RIVAL = 2 * np.log(20)  # in χ²: an explanation within a likelihood factor of 20
SPANNED = 1e-9  # what is left of a column, squared, when others can stand for it
_SHARES = {"bias": 0.7, "leak": 0.2, "movement": 0.1}  # of the false-alarm rate
_WHOLE_GRAM = 700  # atoms
_MOST_KEPT = 2e7  # entries of the Gram matrix, in single columns


class Signatures:
    """Depends on the meters and their sigmas but not on the readings, so periods share it."""

    def __init__(
        self, problem: Problem, period: Period, system: System, allowed: Candidates, x: Floats
    ) -> None:
        self.problem, self.system, self.allowed, self.tags = problem, system, allowed, period.tags
        self.routes = [Fault("movement", route) for route in allowed.routes or ()]
        self.meters, nodes = len(period.tags), len(problem.nodes)
        self.nodes = np.arange(self.meters, self.meters + nodes)
        self.empty = self.meters + nodes + len(self.routes)
        self.paired = allowed.routes is None and nodes > 1

        self.flows = problem.fault_columns(
            [Fault("leak", (node,)) for node in problem.nodes] + self.routes, x
        )
        measured = system.columns.take_columns(np.arange(self.meters))
        measured = measured._replace(values=measured.values * period.sigmas[measured.columns])
        shape = (measured.shape[0], self.flows.shape[1] + 1)
        columns = measured.beside(self.flows._replace(values=-self.flows.values, shape=shape))
        columns = columns._replace(values=columns.values / system.row_scale[columns.rows])
        self.visible = system.is_checked(columns)
        self._columns = columns.where(self.visible[columns.columns])
        self.matrix = system.operator(self._columns.take_rows(system.kept))
        self.transposed = self.matrix.T if system.small else self.matrix.T.tocsr()
        self.prices = self._prices()
        self.pair_penalty = self.prices["movement"] if self.paired else np.inf
        self.penalties = self._penalties()
        self._recent: dict[int, Floats] = {}

    @cached_property
    def diagonal(self) -> Floats:
        flows = self.system.saddle.forms(self.matrix[:, self.meters :])
        return np.append(self.system.information, np.maximum(flows, 0))

    @cached_property
    def gram(self) -> Floats | None:
        """The whole Gram matrix, if it is small."""
        if self.empty > _WHOLE_GRAM:
            return None
        columns = self._columns.take_rows(self.system.kept).dense()
        gram = columns.T @ self.system.project(columns)[0]
        return (gram + gram.T) / 2

    @cached_property
    def exact(self) -> Any:
        """The atoms' effect on each sum of rows that exact values must satisfy by themselves."""
        effect = self.system.identities.csr() @ self._columns.csr()
        size = self.system.identities.absolute().csr() @ self._columns.absolute().csr()
        return effect.multiply(abs(effect) > 1e-7 * size).tocsc()

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        first, second = np.triu_indices(len(self.nodes) if self.paired else 0, 1)
        return first + self.meters, second + self.meters

    def column(self, atom: int) -> Floats:
        """The Gram matrix's column for an atom. The latest are kept."""
        if atom not in self._recent:
            if len(self._recent) * self.empty > _MOST_KEPT:
                del self._recent[next(iter(self._recent))]
            self._recent[atom] = self.transposed @ self._weighted(self._dense([atom])[:, 0])
        return self._recent[atom]

    def block(self, atoms: Ints) -> Floats:
        """The Gram matrix among some atoms."""
        columns = self._dense(atoms.tolist())
        rows = np.flatnonzero(columns.any(axis=1))
        return columns[rows].T @ self._weighted(columns)[rows]

    def fault(self, candidate: Candidate, size: float = 1.0) -> Fault:
        first, second = candidate
        nodes = self.problem.nodes
        if first < self.meters:
            return Fault("bias", (self.tags[first],))
        if first >= self.meters + len(nodes):
            return self.routes[first - self.meters - len(nodes)]
        if second == self.empty:
            return Fault("leak", (nodes[first - self.meters],))
        ends = nodes[first - self.meters], nodes[second - self.meters]
        return Fault("movement", ends if size >= 0 else ends[::-1])

    def candidate(self, fault: Fault, period: Period) -> Candidate:
        if fault.kind == "bias":
            return period.index[fault.where[0]], self.empty
        if fault in self.routes:
            return self.meters + len(self.nodes) + self.routes.index(fault), self.empty
        atoms = [self.meters + self.problem.node_rows[node] for node in fault.where]
        return atoms[0], atoms[1] if len(atoms) > 1 else self.empty

    def at_node(self, atoms: Ints) -> Bools:
        return (atoms >= self.meters) & (atoms < self.meters + len(self.nodes))

    def anchors(self, candidate: Candidate) -> list[int]:
        """The nodes at which a movement that resembles a fault would begin or end."""
        if candidate[0] >= self.meters:
            return [atom for atom in candidate if atom < self.meters + len(self.nodes)]
        name = self.problem.names[self.system.variables[candidate[0]]]
        source, target = self.problem.ends.get(name, (None, None))
        if not self.paired or source is None or target is None:
            return []
        return [self.meters + self.problem.node_rows[source]]

    def size_weight(self, atom: int) -> float:
        """Makes sizes comparable: a bias is in its sigmas, and a loss in a typical one."""
        return 1.0 if atom < self.meters else 1 / self._typical_sigma

    def _dense(self, atoms: list[int]) -> Floats:
        rows = self.transposed
        if self.system.small:
            return rows[atoms].T
        dense = np.zeros((len(atoms), rows.shape[1]))
        for row, atom in zip(dense, atoms, strict=True):
            span = slice(rows.indptr[atom], rows.indptr[atom + 1])
            row[rows.indices[span]] = rows.data[span]
        return dense.T

    def _weighted(self, imbalances: Floats) -> Floats:
        if self._spare_rows is None:
            return self.system.project(imbalances)[0]
        bottom = np.zeros((self._spare_rows, *imbalances.shape[1:]))
        return self.system.saddle.solve(imbalances, bottom)[0]

    @cached_property
    def _spare_rows(self) -> int | None:
        """The size of the saddle's second block, if its solves are good without refinement."""
        probe = self.matrix @ np.random.default_rng(0).normal(size=self.empty + 1)
        refined, second = self.system.project(probe)
        error = self.transposed @ (self.system.saddle.solve(probe, 0 * second)[0] - refined)
        return len(second) if (error**2 <= 1e-18 * self.diagonal + 1e-24).all() else None

    @cached_property
    def _typical_sigma(self) -> float:
        return float(np.median(self.system.row_scale[: len(self.nodes)]))

    @cached_property
    def _suspect(self) -> Bools:
        allowed = np.array([self.allowed.may_be_biased(tag) for tag in self.tags], bool)
        return allowed & (self.system.sigmas > 0)

    def _prices(self) -> dict[str, float]:
        """Each kind's share of the false-alarm rate is divided among its candidates.

        A leak costs more than a bias, and a movement more again, since biases are commoner. A
        movement between any two nodes saves at most RIVAL over a bias at each end, so that when
        it is preferred to them, they are still listed beside it.
        """
        allowed, count = self.allowed, len(self.nodes)
        counts = {
            "bias": int((self._suspect & self.system.redundant).sum()),
            "leak": len(allowed.leaks),
            "movement": count * (count - 1) // 2 if self.paired else len(self.routes),
        }
        whole = sum(_SHARES[kind] for kind, count in counts.items() if count) or 1.0
        bias, leak, movement = (
            shared_limit(allowed.false_alarm * _SHARES[kind] / whole, count)
            for kind, count in counts.items()
        )
        leak = max(leak, bias + 1)
        movement = max(movement, leak + 1, 2 * bias - RIVAL + 0.01 if self.paired else 0)
        return {"bias": bias, "leak": leak, "movement": movement}

    def _penalties(self) -> Floats:
        """Per atom; infinite for one that is no candidate."""
        leaks = [self.meters + self.problem.node_rows[node] for node in self.allowed.leaks]
        penalties = np.full(self.empty + 1, np.inf)
        penalties[np.flatnonzero(self._suspect)] = self.prices["bias"]
        penalties[leaks] = self.prices["leak"]
        penalties[self.meters + len(self.nodes) : self.empty] = self.prices["movement"]
        return penalties


class Evidence:
    """One period's scores, and the sizes that each atom may take within the bounds.

    Rows of exact values enter as if measured very precisely, so that an imbalance in them has to
    be explained, and no fault is proposed that would unbalance them.
    """

    def __init__(self, signatures: Signatures, period: Period, balanced: Balanced) -> None:
        self.signatures, self.period = signatures, period
        self.scores = signatures.transposed @ balanced.multipliers
        self.chi2, self.diagonal, self.gram = balanced.chi2, signatures.diagonal, signatures.gram
        self._exact: Any = None
        if len(balanced.conflicts) and signatures.exact.nnz:
            self._add_exact(balanced.conflicts)
        problem, count = signatures.problem, signatures.meters
        sigmas = np.where(period.exact, 1.0, period.sigmas)
        self.low, self.high = np.zeros(len(self.scores)), np.full(len(self.scores), np.inf)
        self.low[:count] = (period.readings - problem.upper[period.variables]) / sigmas
        self.high[:count] = (period.readings - problem.lower[period.variables]) / sigmas
        # A reading far beyond a bound is wrong whatever else is, so accusing it costs nothing.
        beyond = np.maximum(self.low, -self.high).clip(0)
        self.penalties = np.where(beyond**2 > signatures.penalties, 0.0, signatures.penalties)

    def column(self, atom: int) -> Floats:
        """The Gram matrix's column for an atom."""
        if self.gram is not None:
            return self.gram[atom]
        column = self.signatures.column(atom)
        if self._exact is None:
            return column
        return column + self._exact.T @ self._exact[:, [atom]].toarray()[:, 0]

    def block(self, atoms: Ints) -> Floats:
        """The Gram matrix among some atoms."""
        if self.gram is not None:
            return self.gram[atoms][:, atoms]
        block = self.signatures.block(atoms)
        if self._exact is None:
            return block
        return block + (self._exact[:, atoms].T @ self._exact[:, atoms]).toarray()

    def sparing(self, atoms: Ints) -> "Evidence":
        """The same evidence, with some atoms no longer candidates."""
        other = copy(self)
        other.penalties = self.penalties.copy()
        other.penalties[atoms[self.penalties[atoms] > 0]] = np.inf
        return other

    def unbounded(self) -> "Evidence":
        """The same evidence, with a bias of any size allowed."""
        other, biases = copy(self), np.arange(len(self.low)) < self.signatures.meters
        other.low, other.high = np.where(biases, -np.inf, self.low), np.full(len(biases), np.inf)
        return other

    def limits(self, first: Ints, second: Ints) -> tuple[Floats, Floats]:
        """The least and greatest size of each candidate."""
        return np.where(second == self.signatures.empty, self.low[first], -np.inf), self.high[first]

    def _add_exact(self, conflicts: Floats) -> None:
        signatures = self.signatures
        effect = signatures.exact.tocoo()
        known = self.diagonal[signatures.meters :]
        typical = np.median(known[known > 0]) ** -0.5 if known.any() else np.inf
        floor = 1e-2 * typical * maxima(effect.row, np.abs(effect.data), len(conflicts))
        size = np.abs(conflicts)
        sds = np.where(size > 0, np.clip(np.nan_to_num(floor), size / 1e5, size / 1e2), floor)
        sds[~np.isfinite(sds) | (sds == 0)] = 1e-4 * size.max() or 1.0
        exact = Entries(effect.row, effect.col, effect.data / sds[effect.row], effect.shape)
        self._exact = exact.csr().tocsc()
        self.scores = self.scores + self._exact.T @ (conflicts / sds)
        self.chi2 += float(np.sum((conflicts / sds) ** 2))
        self.diagonal = self.diagonal + (self._exact**2).sum(axis=0)
        if self.gram is not None:
            self.gram = self.gram + (self._exact.T @ self._exact).toarray()
