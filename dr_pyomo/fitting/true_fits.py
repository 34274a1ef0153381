"""Checking the posterior's sets against the true balances and bounds.

The posterior rests on linear balances, and knows the bounds only of the variables that biased
meters measure. Where that is not the whole truth, a fit with the set in place settles its weight.
"""

from collections.abc import Sequence

import numpy as np

from dr_pyomo.diagnosis.tableau import Tableau
from dr_pyomo.errors import NotSolvedError
from dr_pyomo.faults import MARGIN, Fault
from dr_pyomo.fitting.choice import Faults, Trial
from dr_pyomo.fitting.estimates import fault_size, table_values
from dr_pyomo.fitting.fitter import Fit, Fitter
from dr_pyomo.posterior.cluster import Cluster, TrueFit
from dr_pyomo.problem.period import Period

_MOST_WORK, _MOST_FITS = 5000, 30  # sets × variables, and sets, that get a solve of their own
_WORTH_A_FIT = 0.003  # a probability


def room_for_fits(fitter: Fitter) -> int:
    return min(_MOST_WORK // len(fitter.problem.names), _MOST_FITS)


class TrueFits:
    """Fits of sets that differ from the `best` trial within one cluster."""

    def __init__(self, fitter: Fitter, period: Period, best: Trial, leader: Tableau) -> None:
        self._fitter, self._period, self._best, self._leader = fitter, period, best, leader
        self._room = room_for_fits(fitter)

    def checked(self, clusters: Sequence[Cluster]) -> list[Cluster]:
        """The clusters with their weights corrected. The likeliest sets are fitted first."""
        fitted: list[dict[int, tuple[float, TrueFit | None]]] = [{} for _ in clusters]
        found = list(clusters)
        for _ in range(2):  # ruling sets out makes others matter
            doubtful = [
                (-round(float(cluster.weights[row]), 9), k, row)
                for k, cluster in enumerate(found)
                for row in self._doubtful(cluster)
                if row not in fitted[k]
            ]
            if not (doubtful := sorted(doubtful)[: self._room]):
                break
            self._room -= len(doubtful)
            for _, k, row in doubtful:
                fitted[k][row] = self._true_fit(clusters[k], row)
            found = [self._corrected(*each) for each in zip(clusters, fitted, strict=True)]
        return found

    def _doubtful(self, cluster: Cluster) -> list[int]:
        """The rows that matter and for which the linear fit may be wrong. A set with an open end
        stands for many movements at once, so there is no one fit of it."""
        candidates, fits, problem = cluster.candidates, cluster.fits, self._fitter.problem
        unmeasured = len(candidates.evidence.signatures.system.unmeasured)
        bounded = self._best.bounded or self._best.fit.chi2 > self._leader.chi2 + 0.1
        if not (self._room and candidates.leading and (problem.nonlinear or unmeasured or bounded)):
            return []
        leading = cluster.leading
        same_fit = np.abs(fits.gains - fits.gains[leading]) < 1e-3
        matters = ((cluster.weights > _WORTH_A_FIT) | same_fit) & (cluster.weights > 0)
        rows = np.flatnonzero(matters & candidates.allowed(fits).all(axis=1))
        rows = rows[[not cluster.sets[row] >= cluster.sets[leading] for row in rows]]
        if problem.nonlinear or bounded or not len(rows):
            return list(rows.tolist())
        used, places = np.unique(fits.members[[*rows, leading]], return_inverse=True)
        columns, sizes = candidates.columns[used], fits.sizes[[*rows, leading]]
        effects = candidates.evidence.effects(self._leader, candidates.released, columns)
        moves = (sizes[:, None] @ effects.T[places.reshape(sizes.shape)])[:, 0]
        x = self._best.fit.x[: len(problem.names)] + moves[:-1] - moves[-1]
        slack = 1e-6 * np.abs(moves).max()
        return list(
            rows[((x < problem.lower - slack) | (x > problem.upper + slack)).any(axis=1)].tolist()
        )

    def _true_fit(self, cluster: Cluster, row: int) -> tuple[float, TrueFit | None]:
        """What the true fit of a set adds to its χ², more than that of the leader does."""
        best, fitter, gains = self._best, self._fitter, cluster.fits.gains
        own = cluster.faults(row)
        gone = set(cluster.faults(cluster.leading))
        faults = (*(fault for fault in best.faults if fault not in gone), *own)
        linear = best.fit.chi2 + gains[cluster.leading] - gains[row]
        misfit, found = np.inf, None
        for start in (best.fit.x[: len(fitter.problem.names)], None)[
            not fitter.problem.nonlinear :
        ]:
            try:
                fit = fitter.fit(self._period, faults, start)
                lost = best.checks - fitter.checks(self._period, fit.x) if best.checks else 0
            except NotSolvedError:  # from every start
                break
            if (extra := fit.chi2 - linear + best.per_check * max(lost, 0)) < misfit:
                misfit, found = extra, self._described(faults, fit, own)
            if misfit < MARGIN:
                break
        return misfit, found

    def _described(self, faults: Faults, fit: Fit, own: Sequence[Fault]) -> TrueFit:
        problem = self._fitter.given(self._period, faults)[0]
        sizes = {fault: fault_size(problem, self._period, fault, fit.x) for fault in own}
        return TrueFit(table_values(self._fitter.problem, fit.x), sizes)

    def _corrected(
        self, cluster: Cluster, fitted: dict[int, tuple[float, TrueFit | None]]
    ) -> Cluster:
        if not fitted:
            return cluster
        own = self._described(self._best.faults, self._best.fit, cluster.faults(cluster.leading))
        fitted = fitted | {cluster.leading: (0.0, own)}
        misfits = {row: misfit for row, (misfit, _) in fitted.items()}
        return cluster.corrected(misfits, {row: fit for row, (_, fit) in fitted.items() if fit})
