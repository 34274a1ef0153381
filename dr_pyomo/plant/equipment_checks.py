"""The flaws that would make a piece of equipment's balances wrong or incomplete."""

from collections.abc import Iterator

from dr_pyomo.errors import listing
from dr_pyomo.number_format import format_number
from dr_pyomo.plant.contents import Contents, Suggester
from dr_pyomo.plant.equipment import (
    SIDES,
    Junction,
    balances_energy,
    carried,
    carries_heat,
    is_network,
    junctions,
    present,
)
from dr_pyomo.plant.reactions import Reaction, coefficients
from dr_pyomo.plant.records import Flaw

_ROUNDED = 5e-3  # of the mass that reacts: what rounded molar masses may leave over


def check_equipment(plant: Contents) -> Iterator[Flaw]:
    if plant.components_complete and not plant.components:
        message = "components_complete is set, but there are no components. List them."
        yield Flaw(("components_complete",), message)
    if is_network(plant):
        return
    suggest = Suggester()
    yield from _streams(plant, suggest)
    places = junctions(plant)
    misplaced = list(_exchangers(plant, places, suggest))
    yield from misplaced
    unsure = {flaw.path[1] for flaw in misplaced}
    for junction in places.values():
        if junction.owner not in unsure:
            label = f"{junction.node.type} {junction.name}"
            for check in (_splitter, _machine, _heat_capacities, _passage, _reactions):
                for wrong in check(plant, junction):
                    yield Flaw(("nodes", junction.owner), f"{label} {wrong}")


def _streams(plant: Contents, suggest: Suggester) -> Iterator[Flaw]:
    for name, stream in plant.streams.items():
        if stream.fluid and not (stream.cp is stream.latent is None):
            message = f"stream {name} has a fluid, and a cp or a latent heat too. Keep one."
            yield Flaw(("streams", name, "fluid"), message)
        elif stream.dryness is not None and stream.fluid != "wet":
            message = f'stream {name} has a dryness, but is not wet. Give it "fluid: wet".'
            yield Flaw(("streams", name, "dryness"), message)
        elif stream.latent is not None and stream.cp is None:
            message = f"stream {name} has a latent heat but no cp. Give it a cp."
            yield Flaw(("streams", name, "latent"), message)
        for component in stream.components or ():
            if component not in plant.components:
                fix = suggest(component, plant.components, "Add it to the plant's components.")
                message = f'stream {name} carries "{component}", which is not a component. {fix}'
                yield Flaw(("streams", name, "components"), message)


def _exchangers(plant: Contents, places: dict[str, Junction], suggest: Suggester) -> Iterator[Flaw]:
    for name, node in plant.nodes.items():
        if node.type != "exchanger":
            continue
        sides = [places[f"{name}.{side}"] for side in SIDES]
        joined = [stream for side in sides for stream in side.streams]
        wrongs = [
            f'has the side "{side.name}", which names a node too. Rename that node.'
            for side in sides
            if side.name in plant.nodes
        ]
        for stream in dict.fromkeys([*node.hot, *node.cold, *joined]):
            if stream not in joined:
                fix = suggest(stream, joined, "Remove it, or correct the stream's ends.")
                wrongs.append(f'lists "{stream}", which neither enters nor leaves it. {fix}')
            elif (stream in node.hot) == (stream in node.cold):
                where = "both sides" if stream in node.hot else "neither side"
                wrongs.append(f"has {stream} on {where}. List it under either hot or cold.")
        for side, junction in zip(SIDES, sides, strict=True):
            if not (wrongs or (junction.inlets and junction.outlets)):
                wrongs.append(f"needs a stream in and a stream out. List them under {side}.")
        yield from (Flaw(("nodes", name), f"exchanger {name} {wrong}") for wrong in wrongs)


def _splitter(plant: Contents, junction: Junction) -> Iterator[str]:
    if junction.node.type != "splitter":
        return
    if len(junction.inlets) != 1:
        fix = "Put a mixer before it." if junction.inlets else "Lead a stream to it."
        yield f"has {len(junction.inlets)} inlets, and must have one. {fix}"
        return
    inlet = junction.inlets[0]
    if odd := [s for s in junction.outlets if carried(plant, s) != carried(plant, inlet)]:
        yield (
            f"keeps the composition of {inlet}, but other components are listed for "
            f"{listing(odd)}. List the same, or make it a unit."
        )
    heated = {s: plant.streams[s] for s in junction.streams if carries_heat(plant, s)}
    if len({(each.cp, each.latent or 0.0, each.fluid) for each in heated.values()}) > 1:
        what = "the fluid" if any(each.fluid for each in heated.values()) else "cp or latent"
        yield (
            f"only divides a stream, but {what} differs among {listing(list(heated))}. "
            "Make them the same, or make it a unit."
        )


def _machine(plant: Contents, junction: Junction) -> Iterator[str]:
    node, counts = junction.node, (len(junction.inlets), len(junction.outlets))
    if (node.type == "valve" or node.efficiency is not None) and counts != (1, 1):
        opening = "has" if node.type == "valve" else "has an efficiency, and so needs"
        yield (
            f"{opening} one stream in and one out, not {counts[0]} and {counts[1]}. Put a mixer "
            "before it, or a splitter after it."
        )
    elif node.efficiency is not None:
        wanted = ("steam", "wet") if node.type == "turbine" else ("water", "wet")
        if odd := [s for s in junction.streams if plant.streams[s].fluid not in wanted]:
            fix = f"Give {listing(odd)} the fluid {listing(wanted, last='or')}."
            yield f"has an efficiency, which needs steam tables. {fix}"


def _heat_capacities(plant: Contents, junction: Junction) -> Iterator[str]:
    lacking = [stream for stream in junction.streams if not carries_heat(plant, stream)]
    if lacking and balances_energy(plant, junction):
        fix = "Give each a cp or a fluid, or make the node a plain unit, which balances no energy."
        yield f"has an energy balance, but there is no cp for {listing(lacking)}. {fix}"


def _passage(plant: Contents, junction: Junction) -> Iterator[str]:
    """A balance with streams on one side only would force them to zero."""
    node, here = junction.node, present(plant, junction)
    if node.type == "splitter":
        return
    bare = [stream for stream in junction.streams if not carried(plant, stream)]
    if plant.components_complete and bare and (len(bare) < len(junction.streams) or here):
        yield (
            f"joins {listing(bare)}, which has no components although their list is complete. "
            "List what it carries."
        )
    if node.type == "tank" or not (junction.inlets and junction.outlets):
        return
    reacting = {species for r in node.reactions for species in coefficients(r.equation)}
    for way, streams in (("in", junction.inlets), ("out", junction.outlets)):
        passing = reacting.union(*(carried(plant, stream) for stream in streams))
        if stuck := [component for component in here if component not in passing]:
            yield (
                f"has no way {way} for {listing(stuck)}. Correct the components of "
                f"{listing(junction.streams)}."
            )


def _reactions(plant: Contents, junction: Junction) -> Iterator[str]:
    node = junction.node
    if node.type == "reactor" and not node.reactions:
        yield "has no reactions. Give it some, like reactions: {burn: C + O2 -> CO2}."
    for reaction in node.reactions:
        wrongs = list(_species(plant, junction, reaction))
        if reaction.heat is None and balances_energy(plant, junction):
            wrongs.append("has no heat, which the energy balance needs. Give it one, or 0.")
        yield from (f"has the reaction {reaction.name}, which {wrong}" for wrong in wrongs)


def _species(plant: Contents, junction: Junction, reaction: Reaction) -> Iterator[str]:
    masses, here = reaction.masses(plant.molar_masses), present(plant, junction)
    untracked = () if plant.components_complete else plant.molar_masses
    sound = True
    for species in masses:
        if species not in plant.components and species not in untracked:
            fix = Suggester()(species, plant.components, "Add it to the components.")
            yield f'names "{species}", not a component. {fix}'
        elif plant.molar_masses and species not in plant.molar_masses:
            yield f"needs the molar mass of {species}. Add it to molar_masses."
        elif species in plant.components and species not in here:
            yield f"names {species}, though none of its streams carries that. Add it to one."
        else:
            continue
        sound = False
    made = sum(mass for mass in masses.values() if mass > 0)
    used = made - sum(masses.values())
    # With molar masses a reaction is written out in full, so a difference is a slip.
    whole = plant.components_complete or (plant.molar_masses and made and used)
    if sound and whole and abs(made - used) > _ROUNDED * max(made, used):
        fix = "the molar masses" if plant.molar_masses else "give the plant molar_masses"
        before, after = map(format_number, (used, made))
        yield f"turns a mass of {before} into {after}. Correct its numbers, or {fix}."
