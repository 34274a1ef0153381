"""The second stage of reading: what each column of a table holds, stated outright."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from dr_pyomo.errors import listing
from dr_pyomo.files.readings.headings import leaf
from dr_pyomo.files.readings.known import Known
from dr_pyomo.files.readings.vocabulary import Role, Scale


@dataclass(eq=False)
class Field:
    """One column. `heading` is the file's own, and `name` what it is read as."""

    index: int
    heading: str
    name: str
    role: Role = Role.UNKNOWN
    unit: str = ""
    scale: Scale = Scale.CODES  # of qualities
    coverage: float = 1.0  # how many sigmas an uncertainty is
    declared: bool = False

    @property
    def title(self) -> str:
        return f'"{self.heading[:60]}"' if self.heading else f"column {self.index + 1}"


@dataclass(eq=False)
class ValueColumn:
    """A column of values, with the columns that belong to it.

    Without a tag column, the values' `name` is their tag. With one, it says which quantity of
    that stream or tank they are, and is "" for the tag's own reading.
    """

    values: Field
    clock: tuple[Field, ...] = ()  # the columns that together give the time
    sigma: Field | None = None
    unit: Field | None = None
    qualities: list[Field] = field(default_factory=list)


@dataclass(frozen=True)
class TableLayout:
    """A wide table has no `tag` column. A long one has, and a table of assays, gauges or tickets
    has several series beside it."""

    fields: list[Field]
    series: list[ValueColumn]
    tag: Field | None = None
    component: Field | None = None

    def described(self, known: Known, units: Mapping[str, str]) -> tuple[tuple[str, str, str], ...]:
        """The heading, role and unit of each column, for a person."""
        owners: dict[Field, list[str]] = {}
        for one in self.series:
            for part in filter(None, (*one.clock, one.sigma, one.unit, *one.qualities)):
                owners.setdefault(part, []).append(one.values.name)
        return tuple(
            (
                each.heading or each.title,
                self._role(each, owners.get(each, []), known),
                self._unit(each, known, units),
            )
            for each in self.fields
        )

    def _role(self, each: Field, owners: list[str], known: Known) -> str:
        if each.role in (Role.IGNORE, Role.UNKNOWN):
            return "not used"
        if each.role == Role.VALUE:
            if not (self.tag or known.needs(each.name) or known.needs(leaf(each.name))):
                return "not in the plant"
            return f"value of {each.name}" if each.name else "value"
        words = f"{each.coverage:g} sigmas" if each.coverage != 1 else str(each.role)
        alone = len(owners) == 1 < len(self.series) and owners[0]
        return f"{words} of {owners[0]}" if alone else words

    def _unit(self, each: Field, known: Known, units: Mapping[str, str]) -> str:
        if each.role != Role.VALUE:
            return each.unit if each.role in (Role.TIME, Role.SIGMA) else ""
        if self.tag is None:
            taken = known.unit(each.name)
            return units.get(each.name) or (f"{taken}, as in the plant" if taken else "")
        stated = listing(list(dict.fromkeys(units.values()))) if len(self.series) == 1 else ""
        return stated or each.unit or "as in the plant" * (not units)
