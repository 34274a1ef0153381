"""The search for lasting faults in a history's uncorrected results."""

from collections.abc import Sequence
from functools import cached_property

from dr_pyomo.fitting.reconciliation import Reconciliation
from dr_pyomo.history.batch import Batch
from dr_pyomo.history.corrected import Corrected
from dr_pyomo.history.persistent import Persistent, persistent
from dr_pyomo.history.pool import Pool, pool_of
from dr_pyomo.history.search import Search
from dr_pyomo.problem.period import Period

# Of a single period's sd. Below it, the curvature of nonlinear balances could pass for a fault.
_NONLINEAR_FLOOR = 0.15


class Lasting:
    """Each part is worked out when first wanted. A corrected history shares its original's."""

    def __init__(self, batch: Batch, results: Sequence[Reconciliation]) -> None:
        self.batch, self._results = batch, results

    @cached_property
    def periods(self) -> list[Period]:
        return list(self.batch.periods())

    @cached_property
    def pool(self) -> Pool | None:
        """None if too few periods can be checked."""
        return pool_of(self.batch.method, self.periods, self._results)

    @cached_property
    def search(self) -> Search | None:
        if self.pool is None:
            return None
        method = self.batch.method
        floor = _NONLINEAR_FLOOR if method.problem.nonlinear else 0.0
        search = Search(self.pool, method.prior, floor)
        search.run()
        return search

    @cached_property
    def faults(self) -> list[Persistent]:
        return persistent(self.search, len(self._results)) if self.search else []

    @cached_property
    def correction(self) -> Corrected:
        return Corrected(self.batch, self.faults)
