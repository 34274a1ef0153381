"""What a flowsheet drawing shows: which nodes and streams, and what is marked on them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.faults import Fault
from dr_pyomo.number_format import format_number
from dr_pyomo.plant.contents import Contents
from dr_pyomo.plant.equipment import junctions
from dr_pyomo.report.page.markup import shortened
from dr_pyomo.report.page.ordering import Ends

WHOLE = 70  # a plant with more streams, or nodes, is drawn in parts
NEARBY = 18  # streams in a neighbourhood, unless the finding's own nodes have more
MOST_STREAMS = 40  # in a neighbourhood, whatever they have
MOST_ALTERNATIVES = 4  # drawn for one finding
_OF_NODES = ("change", "opening", "closing", "duty")  # for a node named like a stream


class Mark(NamedTuple):
    number: int  # of the finding
    faint: bool  # this is one of its alternatives


@dataclass
class Symbol:
    """A node or an arrow. `kind` is a node's type, metered, unmetered, or a kind of fault."""

    name: str
    kind: str
    detail: str = ""
    ends: Ends = (None, None)
    remark: str = ""  # where an arrow goes beyond a neighbourhood, and its suspect meter
    marks: list[Mark] = field(default_factory=list)


class Scene(NamedTuple):
    nodes: list[Symbol]
    arrows: list[Symbol]
    omitted: int = 0  # streams of these nodes that there was no room for


class Site:
    """A plant, the figure to write beside each variable, and the variable of each tag read."""

    def __init__(
        self, plant: Contents, figures: Mapping[str, str], read: Mapping[str, str] | None = None
    ) -> None:
        self._plant, self._figures = plant, figures
        self._measures = read or {tag: meter.measures for tag, meter in plant.meters.items()}
        self._metered = set(self._measures.values())
        self._owner = {name: junction.owner for name, junction in junctions(plant).items()}
        self._streams_at: dict[str, list[str]] = defaultdict(list)
        for name in plant.streams:
            for node in self._ends(name):
                self._streams_at[node].append(name)
        self.first = next(iter(plant.nodes), "")
        self.small = max(len(plant.streams), len(plant.nodes)) <= WHOLE

    def whole(self, findings: Mapping[int, Finding]) -> Scene:
        return self._scene(list(self._plant.nodes), list(self._plant.streams), findings)

    def around(self, seeds: Sequence[str], findings: Mapping[int, Finding]) -> Scene:
        """The seeds with their streams, and then the nearest nodes while there is room."""
        nodes = dict.fromkeys(seeds)
        accused = [self._host(f.fault) for _, f in _claims(findings) if not f.fault.outflows]
        own = dict.fromkeys(stream for node in nodes for stream in self._streams_at[node])
        streams = dict.fromkeys([*(name for kind, name in accused if name in own), *own])
        queue = list(streams)
        for stream in queue:
            for node in self._ends(stream):
                more = [name for name in self._streams_at[node] if name not in streams]
                if node not in nodes and len(streams) + len(more) <= NEARBY:
                    nodes[node] = None
                    streams |= dict.fromkeys(more)
                    queue += more
        scene = self._scene(list(nodes), list(streams)[:MOST_STREAMS], findings)
        return scene._replace(omitted=max(0, len(streams) - MOST_STREAMS))

    def nodes_of(self, finding: Finding) -> list[str]:
        """The nodes that a finding and its alternatives touch."""
        nodes: list[str] = []
        for _, (fault, *_) in _claims({0: finding}):
            kind, name = self._host(fault)
            nodes += self._ends(name) if kind == "stream" else [name] if kind else fault.where
        return [node for node in dict.fromkeys(self.owners(nodes)) if node in self._plant.nodes]

    def owners(self, places: Iterable[str]) -> list[str]:
        """The nodes to draw for places that have balances. An exchanger's sides share a box."""
        return [self._owner.get(place, place) for place in places]

    def _ends(self, stream: str) -> list[str]:
        record = self._plant.streams[stream]
        return [end for end in (record.source, record.target) if end]

    def _host(self, fault: Fault) -> tuple[str | None, str]:
        """The stream or node of a biased meter or a sample: `S` for a meter on `S.T`."""
        if fault.outflows:
            return None, ""
        name, plant = self._measures.get(fault.where[0], fault.where[0]), self._plant
        while name and name not in plant.streams:
            name, _, part = name.rpartition(".")
            if name in plant.nodes and (name not in plant.streams or part in _OF_NODES):
                return "node", name
        return "stream", name

    def _scene(
        self, nodes: Sequence[str], streams: Iterable[str], findings: Mapping[int, Finding]
    ) -> Scene:
        boxes = {name: self._node(name) for name in nodes}
        arrows = {name: self._arrow(name, boxes) for name in streams}
        extras: dict[tuple[str, ...], Symbol] = {}
        for mark, finding in _claims(findings):
            fault = finding.fault
            kind, name = self._host(fault)
            if kind:
                shape = (arrows if kind == "stream" else boxes).get(name)
            elif all(node in boxes for node in self.owners(fault.where)):
                missing = _missing(finding, self.owners(fault.where))
                shape = extras.setdefault((*fault.where, missing.name), missing)
            else:
                shape = None
            if shape and all(other.number != mark.number for other in shape.marks):
                shape.marks.append(mark)
                if kind == "stream" and fault.where[0] != name and len(shape.marks) == 1:
                    shape.remark = f"{shape.remark} ({shortened(fault.where[0])})".strip()
        return Scene(list(boxes.values()), [*arrows.values(), *extras.values()])

    def _node(self, name: str) -> Symbol:
        change = self._figures.get(f"{name}.change")
        kind = self._plant.nodes[name].type
        detail = "" if kind in ("unit", "tank") else kind  # those two are told by their outlines
        return Symbol(name, kind, f"Δ {change}" if change else detail)

    def _arrow(self, name: str, shown: Mapping[str, Symbol]) -> Symbol:
        stream = self._plant.streams[name]
        source, target = (end if end in shown else None for end in (stream.source, stream.target))
        arrow = Symbol(name, "metered" if name in self._metered else "unmetered")
        arrow.detail, arrow.ends = self._figures.get(name, ""), (source, target)
        if stream.source and not source:
            arrow.remark = f"from {shortened(stream.source)}"
        if stream.target and not target:
            arrow.remark = f"to {shortened(stream.target)}"
        return arrow


def _claims(findings: Mapping[int, Finding]) -> Iterator[tuple[Mark, Finding]]:
    """Every finding, and then the first alternatives of each."""
    for number, finding in findings.items():
        yield Mark(number, False), finding
    for number, finding in findings.items():
        for other in finding.alternatives[:MOST_ALTERNATIVES]:
            yield from ((Mark(number, True), fault) for fault in (other, *other.beside))


def _missing(finding: Finding, nodes: Sequence[str]) -> Symbol:
    """The arrow for material that left a node, or reached it, with no record."""
    fault, ends = finding.fault, (nodes[0], nodes[1] if len(nodes) > 1 else None)
    leaves = finding.size * fault.outflows[fault.where[0]] >= 0
    name = "unrecorded" if len(nodes) > 1 else fault.kind if leaves else "gain"
    size = format_number(abs(finding.size), 4, like=abs(finding.size))
    return Symbol(name, fault.kind, size, ends if leaves else (ends[1], ends[0]))
