"""Reactions as a chemist writes them: `2 ZnS + 3 O2 -> 2 ZnO + 2 SO2`."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from dr_pyomo.plant import values

_ARROW = re.compile(r"(<->|<=>|⇌|->|→)")
_TERM = re.compile(r"(?:([0-9]+\.?[0-9]*|\.[0-9]+)\s*\*?\s*)?(?:`([^`]+)`|([^\W\d][^\s+`]*))\s*")
_FORM = 'Write it like "2 A + B -> C", with <-> if it may run backwards.'


class Reaction(NamedTuple):
    """`heat` is the enthalpy of reaction per unit of extent, negative if heat is given off."""

    name: str
    equation: str
    heat: float | None = None

    @property
    def reversible(self) -> bool:
        return _ARROW.findall(self.equation)[0] not in ("->", "→")

    def masses(self, molar_masses: Mapping[str, float]) -> dict[str, float]:
        """What a unit of extent makes of each species; negative for what it uses."""
        made = coefficients(self.equation)
        return {species: n * molar_masses.get(species, 1.0) for species, n in made.items()}

    def written(self) -> object:
        if self.heat is None:
            return self.equation
        return {"equation": self.equation, "heat": self.heat}


def coefficients(equation: str) -> dict[str, float]:
    parts = _ARROW.split(equation)
    if len(parts) != 3:
        raise ValueError(f"is {values.quoted(equation)}, which needs one arrow. {_FORM}")
    made: dict[str, float] = defaultdict(float)
    for sign, side in ((-1, parts[0]), (1, parts[2])):
        for text in re.findall(r"(?:`[^`]*`?|[^+`])+", side.strip()):
            term = _TERM.fullmatch(text.strip())
            if term is None:
                raise ValueError(f"has the term {values.quoted(text.strip())}. {_FORM}")
            made[term[2] or term[3]] += sign * float(term[1] or 1)
    if not any(made.values()):
        raise ValueError(f"is {values.quoted(equation)}, which changes nothing. {_FORM}")
    return {species: n for species, n in made.items() if n}


def read_reactions(value: object) -> tuple[Reaction, ...]:
    """Each by its name: an equation, or `{equation, heat}`."""
    if not isinstance(value, Mapping):
        raise ValueError(f"is {values.quoted(value)}. Name each, like {{burn: C + O2 -> CO2}}.")
    return tuple(_reaction(values.text(name), given) for name, given in value.items())


def _reaction(name: str, given: object) -> Reaction:
    fields = given if isinstance(given, Mapping) else {"equation": given}
    key = "equation"
    if unknown := [key for key in fields if key not in ("equation", "heat")]:
        fix = "The keys are equation and heat."
        raise ValueError(f'has "{name}" with the unknown key "{unknown[0]}". {fix}')
    try:
        equation = values.text(fields.get(key))
        coefficients(equation)
        key = "heat"
        heat = None if fields.get(key) is None else values.number(fields[key])
    except ValueError as error:
        raise ValueError(f'has "{name}", whose {key} {error}') from None
    return Reaction(name, equation, heat)
