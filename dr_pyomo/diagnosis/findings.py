"""A fault with its estimated size, and the other faults that could take its place."""

from typing import Any, NamedTuple

from dr_pyomo.faults import Fault


class Finding(NamedTuple):
    """`unit` is that of the size, where known. `more` counts the alternatives beyond those listed.

    Each alternative is a Finding too, and the remaining fields are for those:

    equivalent   it fits the readings exactly as well
    likelihood   relative to the finding that it would replace
    beside       a second fault that it needs
    replaces     a second finding that it explains as well
    resizes      the other findings whose sizes would change with it, at their new sizes
    """

    fault: Fault
    size: float
    sd: float | None = None
    unit: str | None = None
    alternatives: tuple["Finding", ...] = ()
    more: int = 0
    equivalent: bool = False
    likelihood: float = 1.0
    beside: "Finding | None" = None
    replaces: "Finding | None" = None
    resizes: tuple["Finding", ...] = ()

    @property
    def one_for_one(self) -> bool:
        """Whether, as an alternative, it is one fault in the place of one finding."""
        return self.beside is None and self.replaces is None

    def to_dict(self) -> dict[str, Any]:
        others = [other._as_alternative() for other in self.alternatives]
        unlisted = {"more_alternatives": self.more} if self.more else {}
        return self._sized() | {"sd": self.sd, "alternatives": others} | unlisted

    def _as_alternative(self) -> dict[str, Any]:
        fields = self._sized() | {"equivalent": self.equivalent, "likelihood": self.likelihood}
        if self.beside:
            fields["beside"] = self.beside._sized()
        if self.replaces:
            fields["replaces"] = self.replaces._named()
        if self.resizes:
            fields["resizes"] = [other._sized() for other in self.resizes]
        return fields

    def _sized(self) -> dict[str, Any]:
        return self._named() | {"size": self.size}

    def _named(self) -> dict[str, Any]:
        return {"kind": str(self.fault.kind), "where": list(self.fault.where)}
