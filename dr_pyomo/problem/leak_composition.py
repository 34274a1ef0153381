"""What a leak or a movement carries with it: the components and the heat of where it starts."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.equipment import Junction, carried, junctions
from dr_pyomo.plant.expressions import Tree, minus, substitute
from dr_pyomo.problem.balances import Place, specific_enthalpy, total
from dr_pyomo.problem.terms import Term

_TRICKLE = 1e-30  # added to a sum of flows, so that a mean over idle streams has a value


class LeakComposition:
    """`places` holds, for each row, what it balances and where."""

    def __init__(
        self, plant: Contents, index: Mapping[str, int], places: Mapping[int, Place]
    ) -> None:
        self._plant, self._index, self._junctions = plant, index, junctions(plant)
        self._rows: dict[str, list[tuple[int, Place]]] = defaultdict(list)
        for row, place in places.items():
            self._rows[place.junction].append((row, place))

    def terms(self, where: Sequence[str], size: int) -> Iterator[Term]:
        """The terms of the variable `size`: an amount that leaves the first junction, and enters
        the second if there is one. It is like the stream that joins the two, if just one does."""
        ends = [self._junctions[name] for name in where]
        along = [s for s in ends[0].streams if s in ends[1].streams] if ends[1:] else []
        along = along if len(along) == 1 else []
        for junction, sign in zip(ends, (-1.0, 1.0), strict=False):
            for row, (_, component, kept) in self._rows.get(junction.name, ()):
                content = self._mean(along, component) if along else None
                for end in ends:
                    content = self._held(end, component) if content is None else content
                if kept:
                    foreign = sign > 0 and not along
                    content = self._dilution(junction, component, content) if foreign else None
                if content is not None and content != 0.0:
                    tree = substitute(content, self._index.__getitem__)
                    yield Term(row, sign, ("*", size, tree))

    def _held(self, junction: Junction, component: str | None) -> Tree | None:
        """What a unit of a junction's material holds: that of its stock, or else its outflow."""
        node = junction.node
        if node.type == "tank" and f"{junction.name}.closing.{component}" in self._index:
            return f"{junction.name}.closing.{component}"
        divides = len(junction.inlets) == 1 and len(junction.outlets) > 1
        if divides and node.type != "tank" and not node.reactions and component is not None:
            return self._mean(junction.inlets, component)  # the same, without a quotient
        return self._mean(junction.outlets or junction.inlets, component)

    def _mean(self, streams: Sequence[str], component: str | None) -> Tree | None:
        """Weighted by flow. None for the heat of streams that have no temperature."""
        plant = self._plant
        parts: dict[str, Tree]
        if component is not None:
            parts = {s: f"{s}.{component}" for s in streams if component in carried(plant, s)}
        else:
            streams = [stream for stream in streams if plant.streams[stream].cp is not None]
            parts = {stream: specific_enthalpy(plant, stream) for stream in streams}
        if not parts:
            return 0.0 if streams and component is not None else None
        if len(streams) == 1:
            return parts[streams[0]]
        amounts: list[Tree] = [("*", stream, part) for stream, part in parts.items()]
        return ("/", total(amounts), total([*streams, _TRICKLE]))

    def _dilution(self, splitter: Junction, component: str | None, content: Tree | None) -> Tree:
        """How far each unit that joins a splitter's inlet moves its outlets away from the inlet."""
        inlet = splitter.inlets[0]
        own = self._mean([inlet], component)
        assert own is not None
        assert content is not None
        flow = total([*splitter.outlets, _TRICKLE])
        if component is None:
            cp = self._plant.streams[inlet].cp or ()
            slope = [("*", c, ("**", f"{inlet}.T", float(k))) for k, c in enumerate(cp[1:], 1)]
            flow = ("*", flow, total([cp[0], *slope]))
        return ("/", minus(content, own), flow)
