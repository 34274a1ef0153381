"""Findings."""

from typing import Any, NamedTuple


class Finding(NamedTuple):
    """A `bias` at (meter,), a `leak` at (node,) or a `movement` at (from, to).

    `unit` is that of the size, where known. An alternative is a fault that could stand in this
    one's place; its `likelihood` is relative to this one's, and `equivalent` says that it fits
    exactly as well. `more` counts the alternatives beyond those listed. An alternative may need a
    second fault `beside` it, or may explain a second finding too, which it also `replaces`.
    It `resizes` the other findings whose sizes would change with it: these hold the new sizes.
    """

    kind: str
    where: tuple[str, ...]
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

    def to_dict(self) -> dict[str, Any]:
        others = [other._as_alternative() for other in self.alternatives]
        unlisted = {"more_alternatives": self.more} if self.more else {}
        return self._identity() | {"sd": self.sd, "alternatives": others} | unlisted

    def _as_alternative(self) -> dict[str, Any]:
        fields = self._identity() | {"equivalent": self.equivalent, "likelihood": self.likelihood}
        if self.beside:
            fields["beside"] = self.beside._identity()
        if self.replaces:
            fields["replaces"] = {"kind": self.replaces.kind, "where": list(self.replaces.where)}
        if self.resizes:
            fields["resizes"] = [other._identity() for other in self.resizes]
        return fields

    def _identity(self) -> dict[str, Any]:
        return {"kind": self.kind, "where": list(self.where), "size": self.size}
