"""What a set of new meters must achieve, and the cuts that rule out sets which do not.

Let q say which candidates are bought, and z be any change of the variables that keeps the
balances. Candidate i sees a_i·z of it in sigmas, the present meters see zᵀJz in χ², and a figure
moves by c·z. The figure's variance is at most V exactly if, for every z,

    zᵀJz + Σ q_i (a_i·z)²  ≥  (c·z)²/V

Each z so gives a linear cut, which is a tangent to the variance as a convex function of q. A set
that fails is cut off by its own worst z. If no meter of the set sees that z, the figure is
unobservable, and the cut asks for one that does.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Bools, Entries, Floats
from dr_pyomo.linear.system import System
from dr_pyomo.study.propagation import unobservable

_SEEN = 1e-7  # of a row of unit length: less than this is rounding
_SLACK = 1e-9  # by which a variance may pass its limit


class Cut(NamedTuple):
    """weights @ q ≥ least, which a set that meets the requirement `source` must satisfy."""

    source: int
    weights: Floats
    least: float


class Shortfall(NamedTuple):
    """A requirement that a set fails, with the sd reached, or the meter whose loss is fatal."""

    cut: Cut
    sd: float = np.inf
    without: int | None = None  # counting the candidates, and then the sole meters


class Figures:
    """The errors of the candidates' variables and then of some figures, under the present meters.

    Each is a normal part, with the `covariance`, plus its row of `hidden` times changes that no
    meter sees. Candidates are in their own sigmas. `lone` has a column for each of some meters that
    nothing checks: the change that would be hidden as well, were that meter lost.
    """

    def __init__(
        self,
        system: System,
        kinds: Sequence[str | None],
        gradients: Entries,
        sigmas: Floats,
        lone: Bools,
    ) -> None:
        self.count = len(sigmas)
        scale = np.append(sigmas, np.ones(gradients.shape[0] - self.count))
        gradients = gradients.scaled(scale, np.ones(gradients.shape[1]))
        influence = system.influence(gradients.transposed().dense())
        self.covariance = influence.T @ system.correlate(influence)
        hidden = gradients.csr() @ hidden_changes(system, kinds, len(scale))
        hidden *= unobservable(gradients, system.null_vector)[:, None]
        size = gradients.absolute().times(system.scale)[:, None]
        moves = influence.T[:, lone]
        self.lone = moves * (np.abs(moves) > _SEEN * size)
        # Whether a change is seen depends on no sigma, so `unit` gives each row a length of 1.
        lengths = np.linalg.norm(hidden, axis=1)
        self.unit = np.where(lengths > 0, lengths, np.where(size[:, 0] > 0, size[:, 0], 1.0))
        self.hidden = hidden @ _row_space(hidden / self.unit[:, None]).T

    def shortfalls(self, q: Floats, limits: Floats, first: int) -> Iterator[Shortfall]:
        """For each figure whose sd is above its limit, or that is unobservable. A candidate may be
        bought in part, with that part of its weight. Requirements are numbered from `first`."""
        for k, (variance, seen, chi2) in enumerate(self._worst_changes(q)):
            if np.isinf(variance):
                yield Shortfall(Cut(first + k, 1.0 * (seen != 0), 1.0))
            elif variance > limits[k] ** 2 * (1 + _SLACK):
                least = (variance / limits[k]) ** 2 - chi2
                cut = Cut(first + k, np.minimum(seen**2 / least, 1.0), 1.0)
                yield Shortfall(cut, float(np.sqrt(variance)))

    def tangents(self, q: Floats, limits: Floats) -> Iterator[Cut]:
        """Further cuts, for the figures that are observable but not precise enough."""
        own = self._own_variances
        for k, (variance, seen, _) in enumerate(self._worst_changes(q, own)):
            if limits[k] ** 2 * (1 + 1e-6) < variance < np.inf:
                slopes = seen**2 / (1 + own)
                least = variance - limits[k] ** 2 * (1 + 1e-6) + slopes @ q
                yield Cut(k, np.minimum(slopes / least, 1.0), 1.0)

    def sds(self, q: Floats) -> Floats:
        return np.sqrt([variance for variance, _, _ in self._worst_changes(q)])

    def fragile(self, q: Floats, first: int) -> Iterator[Shortfall]:
        """For each figure, the meters without which it would be unobservable."""
        count, bought = self.count, np.flatnonzero(q > 0)
        hidden, lone = self.hidden / self.unit[:, None], self.lone / self.unit[:, None]
        basis, inverse = _row_space(hidden[bought]), np.linalg.pinv(hidden[bought], _SEEN)
        # Each column is what one meter alone would show. It is lost if a hidden change can make up
        # for it at every other meter.
        shown = np.hstack([np.eye(len(hidden))[:, bought], lone])
        changes = shown - hidden @ (inverse @ shown[bought])
        seen = np.abs(changes) > _SEEN * np.abs(shown).max(axis=0, initial=0)
        meters = [*bought.tolist(), *range(count, count + lone.shape[1])]
        for k, blind in enumerate(self._blind(basis)):
            if blind is not None:
                yield Shortfall(Cut(first + k, blind, 2.0))
                continue
            for j in np.flatnonzero(seen[count + k] & ~seen[bought].any(axis=0)).tolist():
                weights = 1.0 * seen[:count, j]
                if meters[j] < count:  # it sees this change too, and so must another
                    weights[meters[j]] = 1.0
                yield Shortfall(
                    Cut(first + k, weights, 1.0 + (meters[j] < count)), np.inf, meters[j]
                )

    def _blind(self, basis: Floats) -> list[Floats | None]:
        """Per figure, if it is moved by a hidden change that `basis` misses, 1 for each candidate
        that sees that change."""
        hidden = self.hidden / self.unit[:, None]
        changes = hidden[self.count :] - hidden[self.count :] @ basis.T @ basis
        return [
            (np.abs(hidden[: self.count] @ change) > _SEEN * length / 10).astype(float)
            if length > _SEEN
            else None
            for change, length in zip(changes, np.linalg.norm(changes, axis=1), strict=True)
        ]

    def _worst_changes(
        self, q: Floats, moved: Floats | None = None
    ) -> Iterator[tuple[float, Floats, float]]:
        """Per figure, its variance; and for the change that moves it by as much at the least χ²,
        what each candidate sees and the present meters' χ². So much of each candidate's variance
        may be `moved` into its meter's noise."""
        count, bought, spread = self.count, np.flatnonzero(q > 1e-7), self.covariance
        noise = 1 / q[bought]
        if moved is not None:
            spread = spread - np.diag(np.append(moved, np.zeros(len(spread) - count)))
            noise *= 1 + moved[bought]
        basis = _row_space(self.hidden[bought] / self.unit[bought, None])
        hidden = self.hidden @ basis.T
        # The best weights on the new readings, of those that cancel the hidden changes.
        ties = hidden[bought]
        saddle = np.block(
            [[spread[np.ix_(bought, bought)] + np.diag(noise), ties], [ties.T, 0 * basis @ basis.T]]
        )
        both = np.linalg.solve(saddle, np.vstack([spread[bought, count:], hidden[count:].T]))
        weights, sizes = np.split(both, [len(bought)])
        normal = spread[:, count:] - spread[:, bought] @ weights
        seen = normal[:count] - hidden[:count] @ sizes
        chi2 = normal[count:].diagonal() - (weights * normal[bought]).sum(axis=0)
        variances = np.maximum(chi2 + noise @ weights**2, 0)
        for k, (variance, blind) in enumerate(zip(variances, self._blind(basis), strict=True)):
            yield (variance, seen[:, k], chi2[k]) if blind is None else (np.inf, blind, 0.0)

    @cached_property
    def _own_variances(self) -> Floats:
        """A part of each candidate's variance that it shares with no other.

        Counting that as its meter's noise changes nothing for a whole meter, and keeps the variance
        convex. But part of a meter then does less, so the tangents are much closer.
        """
        count, floor = self.count, 1e-6 * (1 + self.covariance.diagonal()[: self.count])
        whiten = np.linalg.inv(np.linalg.cholesky(self.covariance[:count, :count] + np.diag(floor)))
        seen = self.hidden[:count] @ _row_space(self.hidden[:count] / self.unit[:count, None]).T
        rest = np.linalg.qr(whiten @ seen, "complete")[0][:, seen.shape[1] :].T @ whiten
        precision = rest.T @ rest  # of what no hidden change can explain
        sizes = np.sqrt(np.abs(precision.diagonal()) + 1e-4)
        dominant = sizes * (np.abs(precision) @ (1 / sizes)) + 1e-4
        return np.asarray(np.maximum(0.999 / dominant - floor, 0))


def hidden_changes(system: System, kinds: Sequence[str | None], most: int) -> Floats:
    """Random changes of the variables that no meter or balance shows, one per column. They span
    all such changes as far as any `most` linear functions can tell.

    Variables of one kind change alike, so that a small stream's is not lost in a large one's.
    """
    lost, rng, sizes = system.null_vector != 0, np.random.default_rng(0), system.scale.copy()
    for kind in set(kinds) - {None}:
        if len(alike := [k for k, each in enumerate(kinds) if each == kind and lost[k]]):
            sizes[alike] = np.median(sizes[alike])
    changes = np.zeros((system.width, min(most, int(lost.sum())) + 5 if lost.any() else 0))
    readings, rhs = np.zeros(len(system.sigmas)), np.zeros(system.height)
    for column in changes.T:
        column[lost] = (sizes * rng.normal(size=system.width))[lost]
        for _ in range(2):  # the second solve takes out the rounding of the first
            column[lost] = system.solve(readings, rhs, column).x[lost]
    return changes


def _row_space(rows: Floats) -> Floats:
    """Orthonormal rows that span what these do, which are of length 1 or 0."""
    if not rows.size:
        return np.zeros((0, rows.shape[1]))
    _, sizes, basis = np.linalg.svd(rows, full_matrices=False)
    return np.asarray(basis[sizes > _SEEN])
