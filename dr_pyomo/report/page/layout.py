"""A layered drawing in Sugiyama's manner, in coordinates along the flow and across it.

Nodes take the odd layers. Every link has a label in an even layer, which keeps parallel streams
apart, and a bend in each other layer that it passes, which keeps it clear of the nodes.
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from dr_pyomo.report.page.ordering import Ends, Vertex, ranks, untangle

Point = tuple[float, float]
MARGIN, SPACING, PORT = 10.0, 7.0, 11.0


class Size(NamedTuple):
    length: float  # along the flow
    low: float  # across it, to each side of the line
    high: float


class Link(NamedTuple):
    ends: Ends
    label: Size
    extra: bool = False  # it is routed like the rest, but has no say in the layers


class Box(NamedTuple):
    centre: Point
    length: float
    breadth: float


class Route(NamedTuple):
    points: list[Point]  # from source to target; each step is straight or an S-curve
    label: Point


class Layout(NamedTuple):
    boxes: dict[str, Box]
    routes: list[Route]
    extent: Point


def arrange(nodes: Mapping[str, Size], links: Sequence[Link]) -> Layout:
    rank = ranks(list(nodes), [link.ends for link in links if not link.extra])
    solid = {name: Vertex(2 * rank[name] + 1, *size) for name, size in nodes.items()}
    chains = [_chain(link, solid) for link in links]
    vertices = dict.fromkeys([*solid.values(), *(v for chain, _ in chains for v in chain)])
    layers: list[list[Vertex]] = [[] for _ in range(max(v.layer for v in vertices) + 1)]
    for vertex in vertices:
        layers[vertex.layer].append(vertex)
    for vertex in solid.values():
        room = PORT * (max(len(vertex.earlier), len(vertex.later)) + 1) / 2
        vertex.low = vertex.high = max(vertex.low, room)
    untangle(layers)
    ports = _ports(list(vertices), set(solid.values()))
    _spread([layer for layer in layers if layer], ports)
    for chain, _ in chains:
        _straighten([vertex for vertex in chain if vertex not in solid.values()], layers)
    spans = _spans(layers, ports)
    boxes = {
        name: Box((sum(spans[v.layer]) / 2, v.at), v.length, v.low + v.high)
        for name, v in solid.items()
    }
    routes = [_route(chain, label, spans, ports, set(solid.values())) for chain, label in chains]
    return Layout(
        boxes, routes, (spans[-1][1] + MARGIN, max(v.at + v.high for v in vertices) + MARGIN)
    )


def _chain(link: Link, solid: Mapping[str, Vertex]) -> tuple[list[Vertex], Vertex]:
    """The vertices that a link passes, from source to target, and the one with its label."""
    source, target = (solid[end] if end else None for end in link.ends)
    if source and target and source.layer != target.layer:
        step = 1 if target.layer > source.layer else -1
        between = [Vertex(layer) for layer in range(source.layer + step, target.layer, step)]
        middle = 2 * (len(between) // 4)
        label = between[middle] = Vertex(between[middle].layer, *link.label)
    else:
        beside = source.layer + 1 if source else target.layer - 1 if target else 0
        between = [label := Vertex(beside, *link.label)]
    chain = [vertex for vertex in (source, *between, target) if vertex]
    for pair in pairwise(chain):
        first, second = sorted(pair, key=lambda vertex: vertex.layer)
        first.later.append(second)
        second.earlier.append(first)
    return chain, label


Ports = dict[tuple[Vertex, Vertex], float]


def _ports(vertices: list[Vertex], solid: set[Vertex]) -> Ports:
    """How far off a vertex's centre its link to each neighbour is fastened."""
    ports = {}
    for vertex in vertices:
        for side in (vertex.earlier, vertex.later):
            pitch = (vertex.low + vertex.high) / (len(side) + 1) if vertex in solid else 0.0
            for k, other in enumerate(sorted(side, key=lambda other: other.at)):
                ports[vertex, other] = (k - (len(side) - 1) / 2) * pitch
    return ports


def _spread(layers: list[list[Vertex]], ports: Ports) -> None:
    """Straighten the links. Keeping a layer in order and apart is an isotonic regression."""
    packed = [
        np.array([0, *accumulate(a.high + SPACING + b.low for a, b in pairwise(layer))])
        for layer in layers
    ]
    for layer, offsets in zip(layers, packed, strict=True):
        for vertex, offset in zip(layer, offsets - offsets[-1] / 2, strict=True):
            vertex.at = float(offset)
    for turn in range(40):
        for layer, offsets in list(zip(layers, packed, strict=True))[:: 1 if turn % 2 else -1]:
            wanted, weights = np.array([_pull(v, ports, turn >= 20) for v in layer]).T
            places = isotonic_regression(wanted - offsets, weights=weights).x + offsets
            for vertex, place in zip(layer, places.tolist(), strict=True):
                vertex.at = place
    least = min(layer[0].at - layer[0].low for layer in layers)
    for layer in layers:
        for vertex in layer:
            vertex.at += MARGIN - least


def _pull(vertex: Vertex, ports: Ports, sharp: bool) -> tuple[float, float]:
    """Where its neighbours want a vertex, and how much. `sharp` favours links nearly straight."""
    total, weight = 1e-3 * vertex.at, 1e-3
    for other in (*vertex.earlier, *vertex.later):
        place = other.at + ports[other, vertex] - ports[vertex, other]
        share = 1 / (1 + abs(place - vertex.at)) if sharp else 1.0
        total, weight = total + share * place, weight + share
    return total / weight, weight


def _straighten(bends: list[Vertex], layers: list[list[Vertex]]) -> None:
    """Turn a staircase into a few long steps: each run that has room in common is made level."""
    runs: list[tuple[list[Vertex], float, float]] = []
    for vertex in bends:
        layer = layers[vertex.layer]
        k = layer.index(vertex)
        low = vertex.low + (layer[k - 1].at + layer[k - 1].high + SPACING if k else MARGIN)
        high = min((v.at - v.low - SPACING for v in layer[k + 1 :]), default=np.inf) - vertex.high
        if runs and max(low, runs[-1][1]) <= min(high, runs[-1][2]):
            run, floor, ceiling = runs.pop()
            runs.append(([*run, vertex], max(low, floor), min(high, ceiling)))
        else:
            runs.append(([vertex], low, high))
    for run, low, high in runs:
        level = min(max(run[0].at, low), high)
        for vertex in run:
            vertex.at = level


def _spans(layers: list[list[Vertex]], ports: Ports) -> list[Point]:
    """Where each layer starts and ends. A gap widens with the steepest link that crosses it."""
    spans, start = [], MARGIN
    for layer in layers:
        end = start + max((vertex.length for vertex in layer), default=0.0)
        spans.append((start, end))
        rises = (abs(a.at + ports[a, b] - b.at - ports[b, a]) for a in layer for b in a.later)
        start = end + min(20 + 0.16 * max(rises, default=-125), 64)
    return spans


def _route(
    chain: list[Vertex], label: Vertex, spans: list[Point], ports: Ports, solid: set[Vertex]
) -> Route:
    def edge(vertex: Vertex, other: Vertex) -> list[Point]:
        """From within a vertex to the edge of its layer that faces `other`."""
        onward, middle = other.layer > vertex.layer, sum(spans[vertex.layer]) / 2
        at, outer = vertex.at + ports[vertex, other], spans[vertex.layer][onward]
        sign = 1 if onward else -1
        if vertex in solid:
            return [(middle + sign * vertex.length / 2, at), (outer + sign * 6, at)]
        if vertex in (chain[0], chain[-1]):  # an open end
            return [(spans[vertex.layer][not onward], at), (outer, at)]
        return [(middle, at), (outer, at)]

    points = [point for a, b in pairwise(chain) for point in (*edge(a, b), *edge(b, a)[::-1])]
    return Route(points, (sum(spans[label.layer]) / 2, label.at))
