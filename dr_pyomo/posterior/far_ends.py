"""The far end of a movement, which may be at any node of a large plant.

Material that leaves or reaches a node may have its other end wherever the flows are too large to
show it clearly. Each such movement is improbable, but there are enough of them to count together.
"""

import numpy as np

from dr_pyomo.arrays import Floats, Ints
from dr_pyomo.diagnosis.tableau import Tableau

_STEP = 0.12  # between the logarithms of the sizes that are tabulated
_MOST_SIZES = 200
_MOST = 12.0  # of a log likelihood ratio: an end that shows more clearly is weighed as a pair


class FarEnds:
    """The sum over nodes of the likelihood ratio for gaining what one end loses, given the
    leader's faults. It is tabulated by size and sign."""

    def __init__(self, leader: Tableau, variance: float) -> None:
        self._leader, self._variance, ends = leader, variance, leader.evidence.ends
        information = leader.evidence.diagonal[ends]
        sds = np.sqrt(variance / information[information > 0]) if information.any() else np.ones(1)
        low, high = np.log(sds.min()), np.log(30 * sds.max())
        self._logs = np.linspace(low, high, min(int((high - low) / _STEP), _MOST_SIZES))
        self._total: Floats | None = None

    def table(self, near: Ints) -> Floats:
        """Without the ends that are `near`, which the pairs of a group cover."""
        if self._total is None:
            self._total = self._ratios(self._leader.evidence.ends)
        return np.maximum(self._total - self._ratios(near), 0.0)

    def at(self, table: Floats, sizes: Floats) -> Floats:
        """For ends that lose these amounts; a negative one is a gain."""
        logs = np.log(np.abs(sizes) + 1e-300)
        return np.where(sizes > 0, *(np.interp(logs, self._logs, row) for row in table))

    def _ratios(self, ends: Ints) -> Floats:
        sizes = np.array([-1.0, 1.0])[:, None, None] * np.exp(self._logs)[:, None]
        scores, information = self._leader.scores[ends], self._leader.diagonal[ends].clip(0)
        logs = sizes * (scores - sizes * information / 2) / self._variance
        return np.exp(logs.clip(-50, _MOST)).sum(axis=-1)
