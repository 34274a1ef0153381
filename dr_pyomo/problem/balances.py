"""The component and energy balances of declared equipment, as trees over the variables' names.

No row repeats what the others say: a splitter has equalities in place of balances, and where
fractions sum to one the mass balance stands for the last component's.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.equipment import (
    MACHINES,
    Junction,
    balances_energy,
    carried,
    carries_heat,
    junctions,
    present,
)
from dr_pyomo.plant.expressions import Tree, minus
from dr_pyomo.plant.reactions import Reaction
from dr_pyomo.plant.values import UNKNOWN
from dr_pyomo.plant.variables import ENDS

MASS, COMPONENT, ENERGY, EQUATION = "mass", "component", "energy", "equation"
Stock = tuple[str, str | None]  # a tank, and a component or None for the whole


class Place(NamedTuple):
    """What a row balances: a component, or heat if that is None, at a junction."""

    junction: str
    component: str | None
    kept: bool = False  # the row equates an outlet's content or temperature to the one inlet's


class Row(NamedTuple):
    """`tree` = 0. A balance is written as what enters less what leaves."""

    label: str
    kind: str
    tree: Tree
    place: Place | None = None
    layer: str | None = None
    subject: str | None = None  # what notes on its calls name, if not the row


def equipment_rows(plant: Contents) -> Iterator[Row]:
    places = junctions(plant).values()
    for junction in places:
        if _keeps_composition(junction):
            yield from _same_fractions(plant, junction)
        else:
            yield from _component_balances(plant, junction)
        if junction.node.type == "splitter":
            yield from _same_states(plant, junction)
        elif junction.node.type == "valve" and balances_energy(plant, junction):
            tree = minus(*(specific_enthalpy(plant, stream) for stream in junction.streams))
            yield Row(f"heat at {junction.name}", ENERGY, tree, Place(junction.name, None, True))
        elif balances_energy(plant, junction):
            yield _energy_balance(plant, junction)
        if junction.node.efficiency is not None:
            yield _isentropic(plant, junction)
    for stream in plant.streams:
        for name, tree in state_of(plant, stream).items():
            yield Row(f"the state {name}", ENERGY, minus(name, tree), subject=f"stream {stream}")
    if plant.components_complete:
        for stream in plant.streams:
            if components := carried(plant, stream):
                yield _sum_to_one(stream, components)


def stock_rows(plant: Contents, gauged: Collection[Stock]) -> Iterator[Row]:
    """change = closing − opening, of the whole and of each component that is assayed. Where flows
    are rates, the change is one too."""

    def amount(change: str) -> Tree:
        return ("*", plant.period, change) if plant.period else change

    for tank, component in gauged:
        opening, closing = (f"{tank}.{end}" for end in ENDS)
        if component is None:
            tree = minus(amount(f"{tank}.change"), minus(closing, opening))
            yield Row(f"the stock of {tank}", MASS, tree)
        elif component in _independent(plant, plant.components):
            first, last = (("*", stock, f"{stock}.{component}") for stock in (opening, closing))
            tree = minus(amount(f"{tank}.change.{component}"), minus(last, first))
            yield Row(f"the stock of {component} in {tank}", COMPONENT, tree)
        else:
            yield from (_sum_to_one(stock, plant.components) for stock in (opening, closing))


def state_of(plant: Contents, stream: str) -> dict[str, Tree]:
    """The variables of a fluid that follow from its others."""
    record, found = plant.streams[stream], dict[str, Tree]()
    if record.fluid:
        found[f"{stream}.h"] = _property("h", plant, stream)
    if record.fluid == "wet":
        found[f"{stream}.T"] = ("T_sat", f"{stream}.p")
    return found


def specific_enthalpy(plant: Contents, stream: str) -> Tree:
    """A fluid's own, or else latent + ∫ cp dT from the reference temperature, by Horner's rule."""
    record, temperature = plant.streams[stream], f"{stream}.T"
    if record.fluid:
        return f"{stream}.h"
    factors = [value / power for power, value in enumerate(record.cp or (), 1)]
    at_reference = sum(f * plant.reference_temperature**k for k, f in enumerate(factors, 1))
    tree: Tree = ("*", factors[-1], temperature)
    for factor in reversed(factors[:-1]):
        tree = ("*", ("+", tree, factor), temperature)
    offset = (record.latent or 0.0) - at_reference
    return ("+", tree, offset) if offset else tree


def total(parts: Sequence[Tree]) -> Tree:
    return ("+", *parts) if parts else 0.0


def _property(symbol: str, plant: Contents, stream: str) -> Tree:
    fluid, dryness = plant.streams[stream].fluid, plant.streams[stream].dryness
    second = f"{stream}.{'x' if fluid == 'wet' else 'T'}" if dryness is None else dryness
    return (f"{symbol}_{fluid}", f"{stream}.p", second)


def _independent(plant: Contents, components: Sequence[str]) -> Sequence[str]:
    return components[:-1] if plant.components_complete else components


def _sum_to_one(owner: str, components: Sequence[str]) -> Row:
    tree = minus(total([f"{owner}.{component}" for component in components]), 1.0)
    return Row(f"the fractions of {owner}", COMPONENT, tree)


def _keeps_composition(junction: Junction) -> bool:
    """With one way in and one way out, F·x = F·x says the same as x = x, except that a solver
    could meet it by stopping the flow."""
    passes = len(junction.inlets) == len(junction.outlets) == 1
    kind = junction.node.type
    return kind == "splitter" or (passes and kind not in ("tank", "reactor"))


def _same_fractions(plant: Contents, junction: Junction) -> Iterator[Row]:
    name, inlet = junction.name, junction.inlets[0]
    for component in _independent(plant, carried(plant, inlet)):
        for outlet in junction.outlets:
            tree = minus(f"{inlet}.{component}", f"{outlet}.{component}")
            label = f"{component} from {name} to {outlet}"
            yield Row(label, COMPONENT, tree, Place(name, component, kept=True))


def _same_states(plant: Contents, junction: Junction) -> Iterator[Row]:
    name, inlet = junction.name, junction.inlets[0]
    heated = [stream for stream in junction.streams if carries_heat(plant, stream)]
    for outlet in heated[1:]:
        place = Place(name, None, kept=True) if heated[0] == inlet else None
        parts = {"h": "enthalpy", "p": "pressure"} if plant.streams[outlet].fluid else {}
        for part, word in (parts or {"T": "temperature"}).items():
            tree = minus(f"{heated[0]}.{part}", f"{outlet}.{part}")
            label = f"the {word} from {name} to {outlet}"
            yield Row(label, ENERGY, tree, None if part == "p" else place)


def _isentropic(plant: Contents, junction: Junction) -> Row:
    (inlet, outlet), name, node = junction.streams, junction.name, junction.node
    function = "h_expanded" if node.type == "turbine" else "h_pumped"
    ideal = minus((function, f"{outlet}.p", _property("s", plant, inlet)), f"{inlet}.h")
    actual = minus(f"{outlet}.h", f"{inlet}.h")
    less, more = (actual, ideal) if node.type == "turbine" else (ideal, actual)
    efficiency = f"{name}.efficiency" if node.efficiency == UNKNOWN else node.efficiency
    tree = minus(less, ("*", efficiency, more))
    return Row(f"the efficiency of {name}", ENERGY, tree)


def _component_balances(plant: Contents, junction: Junction) -> Iterator[Row]:
    name, node, here = junction.name, junction.node, present(plant, junction)
    contents = {stream: carried(plant, stream) for stream in junction.streams}
    yields = {f"{name}.{reaction.name}": _yields(plant, reaction) for reaction in node.reactions}
    for component in _independent(plant, here):
        entering, leaving = (
            [("*", s, f"{s}.{component}") for s in streams if component in contents[s]]
            for streams in (junction.inlets, junction.outlets)
        )
        made = [("*", by[component], extent) for extent, by in yields.items() if component in by]
        kept = [f"{name}.change.{component}"] if node.type == "tank" else []
        tree = minus(total([*entering, *made]), total([*leaving, *kept]))
        yield Row(f"{component} at {name}", COMPONENT, tree, Place(name, component))
    if node.type == "tank" and plant.components_complete:
        tree = minus(f"{name}.change", total([f"{name}.change.{c}" for c in here]))
        yield Row(f"the components of {name}", COMPONENT, tree)


def _yields(plant: Contents, reaction: Reaction) -> dict[str, float]:
    """Where fractions sum to one, the products take up what rounded molar masses leave over."""
    masses = reaction.masses(plant.molar_masses)
    if not plant.components_complete:
        return masses
    made = sum(mass for mass in masses.values() if mass > 0)
    ratio = 1 - sum(masses.values()) / made
    return {species: mass * ratio if mass > 0 else mass for species, mass in masses.items()}


def _energy_balance(plant: Contents, junction: Junction) -> Row:
    name, owner, node = junction[:3]
    gains: list[Tree] = [("*", s, specific_enthalpy(plant, s)) for s in junction.inlets]
    losses: list[Tree] = [("*", s, specific_enthalpy(plant, s)) for s in junction.outlets]
    losses += [("*", r.heat, f"{owner}.{r.name}") for r in node.reactions]
    cold = name == f"{owner}.cold"
    if node.type == "exchanger":
        (gains if cold else losses).append(f"{owner}.duty")
    if node.type in MACHINES:
        (gains if node.type == "pump" else losses).append(f"{owner}.power")
    if node.duty is not None:
        gains.append(f"{owner}.duty" if node.duty == UNKNOWN else node.duty)
    if node.loss is not None and not cold:
        losses.append(f"{owner}.loss" if node.loss == UNKNOWN else node.loss)
    return Row(f"heat at {name}", ENERGY, minus(total(gains), total(losses)), Place(name, None))
