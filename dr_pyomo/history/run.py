"""The results of one call, with all that reports need to know of how they were made."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, overload

from dr_pyomo.errors import warn
from dr_pyomo.fitting.reconciliation import Origin, Reconciliation
from dr_pyomo.history.batch import Batch, Windows, Workers
from dr_pyomo.plant.contents import Contents

if TYPE_CHECKING:
    from dr_pyomo.history.across import Across


class Run(Sequence[Reconciliation]):
    """One period, a steady plant's periods, or a dynamic plant's windows.

    Only steady periods come with their `batch`, without which nothing is looked for across them.
    Results that are a joint fit come with the analysis that they were `corrected_by`.
    """

    def __init__(
        self,
        results: Iterable[Reconciliation],
        origin: Origin | None,
        batch: Batch | None = None,
        corrected_by: "Across | None" = None,
    ) -> None:
        self._results, self.origin, self.batch = tuple(results), origin, batch
        self._corrected_by, self.is_corrected = corrected_by, corrected_by is not None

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

        assert self.batch is not None
        return self._corrected_by or Across(self.batch, self._results)

    def corrected(self) -> "Run":
        """The joint fit of a batch's periods. Where there is none, this run with a warning."""
        if self.batch is None or self.is_corrected or len(self) < 2:
            return self
        if self.across.failure:
            warn(f"{self.across.failure} The values are not corrected.")
            return self
        return Run(self.across.corrected(), self.origin, self.batch, self.across)


def run_of(work: Batch | Windows, workers: Workers = None) -> Run:
    """Solve every period or window."""
    return Run(work.results(workers), work.origin, work if isinstance(work, Batch) else None)
