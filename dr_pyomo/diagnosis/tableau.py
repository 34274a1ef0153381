"""A set of faults fitted to the evidence, from which adding, dropping or swapping one is cheap."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg.blas import daxpy, dger

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.diagnosis.signatures import SPANNED, Candidate, Evidence

_NEGLIGIBLE = 1e-16  # a squared correlation; most faults of a site are further apart than that


class Tableau:
    """The sweep operator's state.

    sizes, covariance   of the chosen faults
    shares[k, a]        how much of chosen fault k stands for a unit of atom a
    scores, diagonal    of each atom, given the chosen faults
    """

    def __init__(self, evidence: Evidence, chosen: Iterable[Candidate] = ()) -> None:
        self.evidence = evidence
        self.chosen: list[Candidate] = []
        self.ends: tuple[Ints, Ints] = np.zeros(0, np.intp), np.zeros(0, np.intp)
        self.sizes, self.covariance = np.zeros(0), np.zeros((0, 0))
        self._room = np.zeros((8, len(evidence.scores)))
        self.scores, self.diagonal = evidence.scores.copy(), evidence.diagonal.copy()
        self.chi2, self._floor = evidence.chi2, SPANNED * evidence.diagonal
        for candidate in chosen:
            self.add(candidate)

    @property
    def shares(self) -> Floats:
        return self._room[: len(self.chosen)]

    @property
    def worth(self) -> Floats:
        """What χ² would rise by without each chosen fault."""
        return self.sizes**2 / self.covariance.diagonal()

    def gains(self, atoms: Ints | slice = slice(None)) -> Floats:
        """What χ² would fall by with each atom."""
        left = self.diagonal[atoms]
        return self.scores[atoms] ** 2 / np.where(left > self._floor[atoms], left, np.inf)

    def near(self, k: int) -> Ints:
        """The atoms that resemble chosen fault k at all, given the other faults."""
        least = 1e-4 * self.covariance[k, k] * np.maximum(self.diagonal, self._floor)
        return np.flatnonzero(self.shares[k] ** 2 > least)

    def column(self, candidate: Candidate) -> Floats:
        """A candidate's column of the Gram matrix, given the chosen faults."""
        evidence, (first, second) = self.evidence, self.ends
        column = evidence.column(candidate[0]).copy()
        if candidate[1] != evidence.signatures.empty:
            column -= evidence.column(candidate[1])
        overlap = column[first] - column[second]
        own = evidence.diagonal[candidate[0]] + evidence.diagonal[candidate[1]]
        rows = self._few(overlap**2 * self.covariance.diagonal(), own)
        if rows is None:
            return column - overlap @ self.shares
        for k in rows:
            daxpy(self._room[k], column, a=-overlap[k])
        return column

    def block(self, atoms: Ints) -> Floats:
        """The Gram matrix among some atoms, given the chosen faults."""
        raw, shares = self.evidence.block(atoms), self.shares[:, atoms]
        if not self.chosen:
            return raw
        strength = (shares**2 / (self.evidence.diagonal[atoms] + 1e-300)).max(axis=1, initial=0)
        rows = np.flatnonzero(strength > _NEGLIGIBLE * self.covariance.diagonal())
        overlap = [self._overlap(k, atoms) for k in rows.tolist()]
        return raw - shares[rows].T @ np.reshape(overlap, (len(rows), len(atoms)))

    def add(self, candidate: Candidate) -> bool:
        """Add a fault, unless the chosen ones can stand for it."""
        first, second = candidate
        column = self.column(candidate)
        own, raw = column[first] - column[second], self.evidence.diagonal
        if not own > SPANNED * (raw[first] + raw[second]):
            return False
        size, count = (self.scores[first] - self.scores[second]) / own, len(self.chosen)
        moved = np.append(self.shares[:, second] - self.shares[:, first], 1.0)
        if count == len(self._room):
            self._room = np.vstack([self._room, np.zeros((count // 2, len(column)))])
        self._room[count] = 0
        self.chosen.append(candidate)
        self.ends = np.append(self.ends[0], first), np.append(self.ends[1], second)
        covariance = np.outer(moved, moved / own)
        covariance[:count, :count] += self.covariance
        self._update(moved, column / own, covariance.diagonal(), 1 / own)
        self.covariance, self.sizes = covariance, np.append(self.sizes, 0) + moved * size
        self.scores -= column * size
        self.diagonal -= column**2 / own
        self.chi2 -= size**2 * own
        return True

    def drop(self, candidate: Candidate) -> None:
        k = self.chosen.index(candidate)
        share, size, variance = self.shares[k].copy(), self.sizes[k], self.covariance[k, k]
        moved = self.covariance[k] / variance
        self._update(-moved, share, self.covariance.diagonal(), variance)
        self.scores += share * size / variance
        self.diagonal += share**2 / variance
        self.chi2 += size**2 / variance
        order = np.arange(len(self.chosen))  # the last takes its place
        order[k] = order[-1]
        order = order[:-1]
        self._room[k] = self._room[len(order)]
        self.chosen = [self.chosen[j] for j in order]
        self.ends = self.ends[0][order], self.ends[1][order]
        self.sizes = (self.sizes - moved * size)[order]
        self.covariance = (self.covariance - np.outer(moved, moved * variance))[
            np.ix_(order, order)
        ]

    def without(self, released: list[int], atoms: Ints) -> tuple[Floats, Floats, float]:
        """(Gram matrix, scores, χ²) for some atoms, as they would be without some faults."""
        shares, sizes = (
            self.shares[np.array(released, np.intp)[:, None], atoms],
            self.sizes[released],
        )
        covariance = self.covariance[np.ix_(released, released)]
        weighted = np.linalg.solve(covariance, np.column_stack([shares, sizes]))
        gram = self.block(atoms) + shares.T @ weighted[:, :-1]
        scores = self.scores[atoms] + shares.T @ weighted[:, -1]
        return gram, scores, self.chi2 + float(sizes @ weighted[:, -1])

    def _overlap(self, k: int, atoms: Ints) -> Floats:
        first, second = map(self.evidence.column, self.chosen[k])
        return first[atoms] - second[atoms]

    def _update(self, moved: Floats, share: Floats, variances: Floats, variance: float) -> None:
        """shares += moved ⊗ share, in place, for a fault that comes or goes."""
        rows = self._few(moved**2 * variance / variances, 1.0)
        if rows is None:
            dger(1.0, share, moved, a=self.shares.T, overwrite_a=True)
        for k in rows or ():
            daxpy(share, self._room[k], a=moved[k])

    def _few(self, parts: Floats, whole: float) -> list[int] | None:
        """The chosen faults whose part is not negligible, if it pays to take them one by one."""
        if len(self.scores) < 1000:
            return None
        return np.flatnonzero(parts > _NEGLIGIBLE * whole).tolist()
