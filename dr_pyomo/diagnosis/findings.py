"""A fault with its estimated size, and the other faults that could take its place."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from dr_pyomo.faults import Fault, Kind


class Finding(NamedTuple):
    """`unit` is that of the size, where known. `probability` is the chance that the fault is there,
    and `more` counts the alternatives beyond those listed. If a meter reads in a unit of its own,
    `reads_in` holds the size of that unit and its name.

    Each alternative is a Finding too, whose `probability` is that of its being true in the place of
    the finding. The remaining fields are for those:

    equivalent   it fits the readings exactly as well
    likelihood   its probability over that of the finding
    beside       the other faults that it needs
    replaces     the other findings that it explains as well
    resizes      the other findings whose sizes would change with it, at their new sizes
    when         in a history, its time in words, if that is not the finding's
    """

    fault: Fault
    size: float
    sd: float | None = None
    unit: str | None = None
    alternatives: tuple["Finding", ...] = ()
    more: int = 0
    probability: float | None = None
    equivalent: bool = False
    likelihood: float = 1.0
    beside: tuple["Finding", ...] = ()
    replaces: tuple["Finding", ...] = ()
    resizes: tuple["Finding", ...] = ()
    reads_in: tuple[float, str] | None = None
    when: str = ""

    @property
    def one_for_one(self) -> bool:
        """Whether, as an alternative, it is one fault in the place of one finding."""
        return not (self.beside or self.replaces)

    def throughout(self, change: Callable[["Finding"], "Finding"]) -> "Finding":
        """With a change made to each of the other findings that it holds."""
        return self._replace(
            alternatives=tuple(map(change, self.alternatives)),
            beside=tuple(map(change, self.beside)),
            replaces=tuple(map(change, self.replaces)),
            resizes=tuple(map(change, self.resizes)),
        )

    def told_in(self, units: Mapping[str, tuple[float, str]]) -> "Finding":
        """With `reads_in` for each meter that it or its alternatives name, and that has a unit."""
        if not units:
            return self
        tag = (
            self.fault.meters[0] if self.fault.meters and self.fault.kind is not Kind.CLOCK else ""
        )
        return self.throughout(lambda other: other.told_in(units))._replace(reads_in=units.get(tag))

    def to_dict(self) -> dict[str, Any]:
        others = [other._as_alternative() for other in self.alternatives]
        unlisted = {"more_alternatives": self.more} if self.more else {}
        own = {"sd": self.sd, "probability": self.probability, "alternatives": others}
        return self._sized() | own | unlisted

    def _as_alternative(self) -> dict[str, Any]:
        fields = self._sized() | {"probability": self.probability}
        fields |= {"equivalent": self.equivalent, "likelihood": self.likelihood}
        beside = [other._sized() for other in self.beside]
        replaces = [other._named() for other in self.replaces]
        for key, others in (("beside", beside), ("replaces", replaces)):
            if others:
                fields[key] = others[0]
            if others[1:]:
                fields[f"also_{key}"] = others[1:]
        if self.resizes:
            fields["resizes"] = [other._sized() for other in self.resizes]
        return fields

    def _sized(self) -> dict[str, Any]:
        return self._named() | {"size": self.size}

    def _named(self) -> dict[str, Any]:
        return {"kind": str(self.fault.kind), "where": list(self.fault.where)}
