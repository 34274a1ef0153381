"""A plant as a networkx MultiDiGraph, and back."""

import math
from typing import Any

import networkx as nx
import numpy as np

from dr_pyomo.plant.contents import SETTINGS, Contents
from dr_pyomo.plant.document import FORMAT, from_document, to_document
from dr_pyomo.plant.records import Flaw, Node, Stream

OUTSIDE = "outside"
_GRAPH_KEYS = (
    *SETTINGS,
    *("meters", "variables", "constants", "definitions", "equations", "correlations"),
)


def to_graph(plant: Contents) -> nx.MultiDiGraph:
    """Nodes and edges carry their plant-file fields; the graph carries the other sections."""
    document = to_document(plant)
    graph = nx.MultiDiGraph(**{key: document[key] for key in _GRAPH_KEYS if key in document})
    for name, fields in document.get("nodes", {}).items():
        graph.add_node(name, **(fields if isinstance(fields, dict) else {"type": fields}))
    outside = OUTSIDE
    while outside in plant.nodes:
        outside = f"({outside})"
    for name, fields in document.get("streams", {}).items():
        source, target = fields.pop("from", outside), fields.pop("to", outside)
        graph.add_edge(source, target, key=name, **fields)
    if outside in graph:
        graph.nodes[outside]["type"] = OUTSIDE
    return nx.freeze(graph)


def from_graph(graph: nx.DiGraph) -> tuple[Contents, list[Flaw]]:
    if not isinstance(graph, nx.DiGraph):
        message = "A flowsheet needs a directed graph. Give a networkx DiGraph or MultiDiGraph."
        return Contents(), [Flaw((), message)]
    nodes: dict[str, Any] = {}
    streams: dict[str, Any] = {}
    ends: dict[object, str | None] = {}
    flaws = []
    for node, attributes in graph.nodes(data=True):
        ends[node], data = None, _given(attributes)
        if data.get("type", OUTSIDE if _missing(node) or node == OUTSIDE else "unit") != OUTSIDE:
            ends[node] = name = str(node)
            if name in nodes:
                flaws.append(Flaw((), f'Two nodes are both called "{name}". Rename one.'))
            nodes[name] = {key: data[key] for key in Node._fields if key in data}
    multiple = graph if graph.is_multigraph() else nx.MultiDiGraph(graph)
    for source, target, key, attributes in multiple.edges(keys=True, data=True):
        data = _given(attributes)
        unnamed = "_".join(OUTSIDE if _missing(end) else str(end) for end in (source, target))
        unnamed += f"_{key}" if not _missing(key) and key else ""
        name = str(data.get("name", key if isinstance(key, str) else unnamed))
        if name in streams:
            flaws.append(Flaw((), f'Two edges are both called "{name}". Rename one.'))
        own = {field: data[field] for field in ("sigma", *Stream._fields[2:]) if field in data}
        streams[name] = {"from": ends[source], "to": ends[target], **own}
    rest = {
        key: value for key, value in _given(graph.graph).items() if key in _GRAPH_KEYS and value
    }
    plant, more = from_document({"format": FORMAT, "nodes": nodes, "streams": streams, **rest})
    return plant, flaws + more


def _given(attributes: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attributes.items() if not _missing(value)}


def _missing(value: object) -> bool:
    """What pandas makes of an empty cell."""
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    return value is None or type(value).__name__ == "NAType"
