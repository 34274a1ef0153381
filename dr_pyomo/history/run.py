"""The results of one call, with all that reports need to know of how they were made."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, overload

from dr_pyomo.fitting.reconciliation import Origin, Reconciliation
from dr_pyomo.history.batch import Batch, Windows, Workers
from dr_pyomo.plant.contents import Contents

if TYPE_CHECKING:
    from dr_pyomo.history.across import Across
    from dr_pyomo.history.lasting import Lasting


class Run(Sequence[Reconciliation]):
    """One period, a steady plant's periods, or a dynamic plant's windows.

    Only steady periods come with their `batch`, without which nothing is looked for across them.
    `taken_out` holds the lasting faults that these results have been corrected for.
    """

    def __init__(
        self,
        results: Iterable[Reconciliation],
        origin: Origin | None,
        batch: Batch | None = None,
        taken_out: "Lasting | None" = None,
    ) -> None:
        self._results, self.origin, self.batch = tuple(results), origin, batch
        self._taken_out = taken_out

    def __len__(self) -> int:
        return len(self._results)

    def __iter__(self) -> Iterator[Reconciliation]:
        return iter(self._results)

    @overload
    def __getitem__(self, period: int) -> Reconciliation: ...
    @overload
    def __getitem__(self, period: slice) -> Sequence[Reconciliation]: ...
    def __getitem__(self, period: int | slice) -> Reconciliation | Sequence[Reconciliation]:
        return self._results[period]

    @property
    def plant(self) -> Contents:
        """The plant that was reconciled, or an empty one if that is not known."""
        return self.origin.plant if self.origin else Contents()

    @cached_property
    def across(self) -> "Across":
        """What shows only across the periods of a batch."""
        from dr_pyomo.history.across import Across
        from dr_pyomo.history.lasting import Lasting

        assert self.batch is not None
        lasting = self._taken_out or Lasting(self.batch, self._results)
        return Across(lasting, self._results, is_corrected=self._taken_out is not None)

    def corrected(self, workers: Workers = None) -> "Run":
        """Every period solved again without the lasting faults; this run if there are none."""
        if self.batch is None or self._taken_out or not self.across.persistent:
            return self
        lasting = self.across.lasting
        return Run(lasting.correction.results(workers), self.origin, self.batch, lasting)


def run_of(work: Batch | Windows, workers: Workers = None) -> Run:
    """Solve every period or window."""
    return Run(work.results(workers), work.origin, work if isinstance(work, Batch) else None)
