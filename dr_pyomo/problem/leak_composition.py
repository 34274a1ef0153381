"""The terms that a leak or a movement adds to the component and energy balances.

The material has the composition and temperature of its source. Each term is the fault's size times
a content: the fraction of a component, or the specific enthalpy where `component` is None.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.equipment import Junction, carried, carries_heat, junctions
from dr_pyomo.plant.expressions import Tree, minus, substitute
from dr_pyomo.problem.balances import Place, specific_enthalpy, total
from dr_pyomo.problem.terms import Term

_TINY_FLOW = 1e-30  # added to a sum of flows, so that a mean is defined when all of them are zero


class LeakComposition:
    """Builds those terms. `places` gives the junction and the component that each row balances."""

    def __init__(
        self, plant: Contents, index: Mapping[str, int], places: Mapping[int, Place]
    ) -> None:
        self._plant, self._index, self._junctions = plant, index, junctions(plant)
        self._rows: dict[str, list[tuple[int, Place]]] = defaultdict(list)
        for row, place in places.items():
            self._rows[place.junction].append((row, place))

    def terms(self, where: Sequence[str], size: int) -> Iterator[Term]:
        """Yield the terms of a fault whose size is the variable with the index `size`.

        The material leaves the first junction in `where`, and enters the second if there is one. If
        exactly one stream joins the two, the material has that stream's content. Otherwise it has
        the first junction's, or the second's if the first has none.
        """
        ends = [self._junctions[name] for name in where]
        joining = [s for s in ends[0].streams if s in ends[1].streams] if ends[1:] else []
        joining = joining if len(joining) == 1 else []
        for junction, sign in zip(ends, (-1.0, 1.0), strict=False):
            for row, (_, component, kept) in self._rows.get(junction.name, ()):
                content = self._mean_content(joining, component) if joining else None
                for end in ends:
                    content = self._content_at(end, component) if content is None else content
                if kept:
                    # The row equates an outlet to the inlet, so it changes only when material
                    # arrives with a content other than that of the junction's own streams.
                    foreign = sign > 0 and not joining
                    content = self._outlet_change(junction, component, content) if foreign else None
                if content is not None and content != 0.0:
                    tree = substitute(content, self._index.__getitem__)
                    yield Term(row, sign, ("*", size, tree))

    def _content_at(self, junction: Junction, component: str | None) -> Tree | None:
        """Return the content of a tank's closing stock if it has one, else of the outflow."""
        node = junction.node
        if node.type == "tank" and f"{junction.name}.closing.{component}" in self._index:
            return f"{junction.name}.closing.{component}"
        divides = len(junction.inlets) == 1 and len(junction.outlets) > 1
        if divides and node.type != "tank" and not node.reactions and component is not None:
            # The inlet's fraction equals the outlets' mean, and needs no division.
            return self._mean_content(junction.inlets, component)
        return self._mean_content(junction.outlets or junction.inlets, component)

    def _mean_content(self, streams: Sequence[str], component: str | None) -> Tree | None:
        """Return the flow-weighted mean content; None for heat if there is no temperature."""
        plant = self._plant
        parts: dict[str, Tree]
        if component is not None:
            parts = {s: f"{s}.{component}" for s in streams if component in carried(plant, s)}
        else:
            streams = [stream for stream in streams if carries_heat(plant, stream)]
            parts = {stream: specific_enthalpy(plant, stream) for stream in streams}
        if not parts:
            return 0.0 if streams and component is not None else None
        if len(streams) == 1:
            return parts[streams[0]]
        amounts: list[Tree] = [("*", stream, part) for stream, part in parts.items()]
        return ("/", total(amounts), total([*streams, _TINY_FLOW]))

    def _outlet_change(
        self, junction: Junction, component: str | None, content: Tree | None
    ) -> Tree:
        """Return the change in the outlets' content or temperature per unit of material added.

        The junction is one whose outlets otherwise equal its only inlet, such as a splitter.
        """
        inlet = junction.inlets[0]
        inlet_content = self._mean_content([inlet], component)
        assert inlet_content is not None
        assert content is not None
        flow = total([*junction.outlets, _TINY_FLOW])
        cp = self._plant.streams[inlet].cp
        if component is None and cp and junction.node.type == "splitter":  # else the row is in h
            cp_terms = [("*", c, ("**", f"{inlet}.T", float(k))) for k, c in enumerate(cp[1:], 1)]
            flow = ("*", flow, total([cp[0], *cp_terms]))
        return ("/", minus(content, inlet_content), flow)
