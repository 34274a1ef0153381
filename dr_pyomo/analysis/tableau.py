"""A set of faults fitted to the evidence, from which adding, dropping or swapping one is cheap."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.linalg.blas import dger

from dr_pyomo.analysis.signatures import SPANNED, Candidate, Evidence
from dr_pyomo.arrays import Floats, Ints


class Tableau:
    """The sweep operator's state.

    sizes, covariance   of the chosen faults
    shares[k, a]        how much of chosen fault k stands for a unit of atom a
    scores, diagonal    of each atom, given the chosen faults
    """

    def __init__(self, evidence: Evidence, chosen: Iterable[Candidate] = ()) -> None:
        self.evidence = evidence
        self.chosen: list[Candidate] = []
        self.sizes, self.covariance = np.zeros(0), np.zeros((0, 0))
        self._room = np.zeros((8, len(evidence.scores)))
        self.scores, self.diagonal = evidence.scores.copy(), evidence.diagonal.copy()
        self.chi2 = evidence.chi2
        for candidate in chosen:
            self.add(candidate)

    @property
    def shares(self) -> Floats:
        return self._room[: len(self.chosen)]

    @property
    def ends(self) -> tuple[Ints, Ints]:
        pairs = np.array(self.chosen, np.intp).reshape(-1, 2)
        return pairs[:, 0], pairs[:, 1]

    @property
    def worth(self) -> Floats:
        """What χ² would rise by without each chosen fault."""
        return self.sizes**2 / self.covariance.diagonal()

    def gains(self) -> Floats:
        """What χ² would fall by with each atom."""
        open_ = self.diagonal > SPANNED * self.evidence.diagonal
        return self.scores**2 / np.where(open_, self.diagonal, np.inf)

    def columns(self, atoms: Ints, rows: Ints | slice = slice(None)) -> Floats:
        """Columns of the Gram matrix, given the chosen faults."""
        raw, (first, second) = self.evidence.columns(atoms), self.ends
        return raw[rows] - self.shares[:, rows].T @ (raw[first] - raw[second])

    def add(self, candidate: Candidate) -> bool:
        """Add a fault, unless the chosen ones can stand for it."""
        first, second = candidate
        if second == self.evidence.signatures.empty:
            column = self.columns(np.array([first]))[:, 0]
        else:
            column = self.columns(np.array(candidate)) @ [1.0, -1.0]
        own, raw = column[first] - column[second], self.evidence.diagonal
        if not own > SPANNED * (raw[first] + raw[second]):
            return False
        size, count = (self.scores[first] - self.scores[second]) / own, len(self.chosen)
        moved = np.append(self.shares[:, second] - self.shares[:, first], 1.0)
        if count == len(self._room):
            self._room = np.vstack([self._room, np.zeros((count // 2, len(column)))])
        self._room[count] = 0
        self.chosen.append(candidate)
        self._update(moved, column / own)
        covariance = np.outer(moved, moved / own)
        covariance[:count, :count] += self.covariance
        self.covariance, self.sizes = covariance, np.append(self.sizes, 0) + moved * size
        self.scores -= column * size
        self.diagonal -= column**2 / own
        self.chi2 -= size**2 * own
        return True

    def drop(self, candidate: Candidate) -> None:
        k = self.chosen.index(candidate)
        share, size, variance = self.shares[k].copy(), self.sizes[k], self.covariance[k, k]
        moved = self.covariance[k] / variance
        self._update(-moved, share)
        self.scores += share * size / variance
        self.diagonal += share**2 / variance
        self.chi2 += size**2 / variance
        order = np.arange(len(self.chosen))  # the last takes its place
        order[k] = order[-1]
        order = order[:-1]
        self._room[k] = self._room[len(order)]
        self.chosen = [self.chosen[j] for j in order]
        self.sizes = (self.sizes - moved * size)[order]
        self.covariance = (self.covariance - np.outer(moved, moved * variance))[
            np.ix_(order, order)
        ]

    def without(self, released: Sequence[int], atoms: Ints) -> tuple[Floats, Floats, float]:
        """(Gram matrix, scores, χ²) for some atoms, as they would be without some faults."""
        shares, sizes = self.shares[np.ix_(released, atoms)], self.sizes[released]
        covariance = self.covariance[np.ix_(released, released)]
        weighted = np.linalg.solve(covariance, np.column_stack([shares, sizes]))
        gram = self.columns(atoms, atoms) + shares.T @ weighted[:, :-1]
        scores = self.scores[atoms] + shares.T @ weighted[:, -1]
        return gram, scores, self.chi2 + float(sizes @ weighted[:, -1])

    def _update(self, left: Floats, right: Floats) -> None:
        """shares += left ⊗ right, in place."""
        dger(1.0, right, left, a=self.shares.T, overwrite_a=True)
