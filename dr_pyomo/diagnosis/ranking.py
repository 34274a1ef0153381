"""What the search returns: sets of faults in order of cost."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import Generic, TypeVar

from dr_pyomo.diagnosis.beam import Subset
from dr_pyomo.diagnosis.evidence import Evidence
from dr_pyomo.diagnosis.exchanges import Exchanges, FaultSet
from dr_pyomo.diagnosis.tableau import Tableau
from dr_pyomo.faults import MARGIN, Fault

E = TypeVar("E", bound=Evidence)

LEADER = FaultSet(0.0, (), {})
_MOST_SWAPS, _FEWEST_SWAPS = 10_000, 40  # for all the leading faults together, and for each


@dataclass(frozen=True, eq=False)
class Ranking(Generic[E]):
    """A leading set of faults, and the other sets that cost at most `margin` more.

    The leader is the best set that the search found, or the one that a method has chosen by some
    other rule. The others are those that the search `met` on its way, and those that are one
    exchange away from the leader. A set with the leader's very effect is listed whatever it costs.

    `whole` says that all candidates were searched together. `complete` is False if there were too
    many faults to go on.
    """

    evidence: E
    tableau: Tableau  # the leader, fitted
    met: Sequence[Subset] = ()
    margin: float = MARGIN
    whole: bool = True
    complete: bool = True

    @cached_property
    def sizes(self) -> dict[int, float]:
        """The leader's columns in order, with their sizes."""
        fitted = zip(self.tableau.chosen, self.tableau.sizes.tolist(), strict=True)
        return dict(sorted(fitted, key=lambda each: self.evidence.parts(each[0])))

    @cached_property
    def cost(self) -> float:
        """The leader's χ² plus penalties."""
        return self.tableau.chi2 + self.evidence.penalty(self.tableau.chosen)

    @cached_property
    def sets(self) -> list[FaultSet]:
        """The leader first, and then the others in order of cost."""
        others: dict[tuple[frozenset[int], frozenset[int]], FaultSet] = {}
        for each in chain(self._exchanged(), map(self._from_leader, self.met)):
            if (each.removed or each.added) and (each.equivalent or each.extra < self.margin):
                others.setdefault((frozenset(each.removed), frozenset(each.added)), each)
        return [LEADER, *sorted(others.values(), key=lambda each: each.extra)]

    def members(self, which: FaultSet) -> dict[int, float]:
        """Every column of one of the sets, with its size."""
        kept = {column: size for column, size in self.sizes.items() if column not in which.removed}
        return {c: size + which.shifts.get(c, 0.0) for c, size in kept.items()} | which.added

    def faults(self, which: FaultSet = LEADER) -> tuple[Fault, ...]:
        """Every fault of one of the sets, in the order of their columns."""
        sizes, evidence = self.members(which), self.evidence
        return tuple(evidence.fault(c, sizes[c]) for c in sorted(sizes, key=evidence.parts))

    def _exchanged(self) -> Iterator[FaultSet]:
        if not (chosen := self.tableau.chosen):
            return
        exchanges, most = Exchanges(self.tableau), max(_MOST_SWAPS // len(chosen), _FEWEST_SWAPS)
        for k in range(len(chosen)):
            yield from islice(exchanges.swaps(k, self.margin), most)
        if len(self.evidence.ends):
            yield from exchanges.mergers(self.margin)

    def _from_leader(self, met: Subset) -> FaultSet:
        own, extra = self.sizes, met.cost - self.cost
        removed = tuple(column for column in own if column not in met.sizes)
        added = {column: size for column, size in met.sizes.items() if column not in own}
        shifts = {column: met.sizes[column] - own[column] for column in own if column in met.sizes}
        misfit = extra - self.evidence.penalty(met.sizes) + self.evidence.penalty(own)
        equivalent = len(added) == len(removed) and abs(misfit) < 1e-6
        return FaultSet(extra, removed, added, shifts, equivalent)


def ranking_around(evidence: E, columns: Sequence[int]) -> Ranking[E]:
    """The sets that are one exchange away from a given one, without a search."""
    return Ranking(evidence, Tableau(evidence, columns))
