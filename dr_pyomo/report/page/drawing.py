"""A scene as SVG. It needs no style sheet and has no ids, so any number can share a page."""

from collections.abc import Iterator
from itertools import pairwise

from markupsafe import Markup

from dr_pyomo.report.page.layout import Box, Layout, Link, Point, Route, Size, arrange
from dr_pyomo.report.page.markup import AMBER, FONT, INK, MUTED, RED, element, shortened, width_of
from dr_pyomo.report.page.scenes import Mark, Scene, Symbol

WIDEST = 1450  # beyond this, try flowing down the page instead
TYPE, BADGE, MOST_BADGES = 12.0, 19.0, 3
_FILLS = {"tank": "#eef5ec", "reactor": "#f3eef8", "exchanger": "#fdf3e7"}
_LINES = {"metered": "#46566a", "unmetered": "#738093"}
_DASHES = {"metered": None, "unmetered": "2.5 2.5"}
_FAULT_DASHES = "7 4"


def draw(scene: Scene) -> Markup:
    canvas = _Canvas(scene, downward=False)
    if canvas.width > WIDEST:
        canvas = min(canvas, _Canvas(scene, downward=True), key=lambda each: each.width)
    return canvas.svg()


def _colour(shape: Symbol) -> str | None:
    if not shape.marks:
        return None
    return AMBER if all(mark.faint for mark in shape.marks) else RED


def _lines(shape: Symbol) -> tuple[str, str]:
    return f"{shortened(shape.name)} {shape.remark}".strip(), shape.detail


def _text_width(shape: Symbol) -> float:
    return max(width_of(line, TYPE) for line in _lines(shape))


def _badge_room(shape: Symbol) -> float:
    return BADGE * len(shape.marks[:MOST_BADGES])


class _Canvas:
    def __init__(self, scene: Scene, downward: bool) -> None:
        self._downward = downward
        self._nodes, self._arrows = scene.nodes, scene.arrows
        links = [
            Link(arrow.ends, self._label_size(arrow), arrow.kind not in _LINES)
            for arrow in scene.arrows
        ]
        self._layout: Layout = arrange({n.name: self._node_size(n) for n in self._nodes}, links)
        self.width, self.height = self._xy(self._layout.extent)

    def svg(self) -> Markup:
        routes = sorted(
            zip(self._arrows, self._layout.routes, strict=True), key=lambda p: bool(p[0].marks)
        )
        return element(
            "svg",
            *(self._arrow(arrow, route) for arrow, route in routes),
            *(self._node(node, self._layout.boxes[node.name]) for node in self._nodes),
            viewBox=f"0 0 {self.width:.0f} {self.height:.0f}",
            style=f"max-width:{1.1 * self.width:.0f}px;min-width:{0.55 * self.width:.0f}px",
            class_="flowsheet",
            role="img",
            aria_label="Flowsheet",
            font_family=FONT,
            font_size=TYPE,
        )

    def _xy(self, point: Point) -> Point:
        return (point[1], point[0]) if self._downward else point

    def _node_size(self, node: Symbol) -> Size:
        width, height = max(_text_width(node) + 12, 40), 44 if node.detail else 34
        length, breadth = self._xy((width, height))
        return Size(length, breadth / 2, breadth / 2)

    def _label_size(self, arrow: Symbol) -> Size:
        if self._downward:
            return Size(max(30, _badge_room(arrow)), 9, _text_width(arrow) + 12)
        return Size(
            _text_width(arrow) + _badge_room(arrow) + (6 if all(arrow.ends) else 16),
            14,
            14 if arrow.detail else 6,
        )

    def _node(self, node: Symbol, box: Box) -> Markup:
        (x, y), (width, height) = self._xy(box.centre), self._xy((box.length, box.breadth))
        left, top, colour = x - width / 2, y - height / 2, _colour(node)
        paint = {"fill": _FILLS.get(node.kind, "#e8eff8"), "stroke": colour or "#46566a"}
        paint["stroke_width"] = "2.4" if colour == RED else "1.2"
        if node.kind == "tank":  # a cylinder
            arc, rim = f"a{width / 2:.1f} 4 0 0", f"{width:.1f} 0"
            path = f"M{left:.1f} {top + 4:.1f}{arc} 1 {rim}v{height - 8:.1f}{arc} 1 -{rim}z"
            outline, y = element("path", d=f"{path}{arc} 0 {rim}", **paint), y + 3
        else:
            outline = element("rect", x=left, y=top, width=width, height=height, rx=4, **paint)
        name_at = y - 2 if node.detail else y + 4
        return element(
            "g",
            element("title", f"{node.name} ({node.kind})"),
            outline,
            element("text", shortened(node.name), x=x, y=name_at, fill=INK, font_weight="bold"),
            element("text", node.detail, x=x, y=y + 11, fill=MUTED, font_size=11),
            *_badges(node.marks, (left + 2, top + 1), (BADGE, 0)),
            text_anchor="middle",
            class_=_classes("node", node),
        )

    def _arrow(self, arrow: Symbol, route: Route) -> Markup:
        colour = _colour(arrow) or _LINES[arrow.kind]
        line = element(
            "path",
            d=self._path(route.points),
            fill="none",
            stroke=colour,
            stroke_width=2.4 if colour == RED else 1.2,
            stroke_dasharray=_DASHES.get(arrow.kind, _FAULT_DASHES),
        )
        return element(
            "g",
            element("title", arrow.name),
            line,
            element("path", d=self._head(*route.points[-2:]), fill=colour),
            *self._label(arrow, route.label),
            class_=_classes(arrow.kind, arrow),
        )

    def _label(self, arrow: Symbol, centre: Point) -> Iterator[Markup]:
        (x, y), room = self._xy(centre), _badge_room(arrow)
        colour = {RED: RED, AMBER: "#9a5f0d", None: None}[_colour(arrow)]
        if self._downward:
            yield from _badges(arrow.marks, (x, y - (room - BADGE) / 2), (0, BADGE))
            x, anchor = x + (12 if room else 6), "start"
        else:
            yield from _badges(
                arrow.marks, (x - (_text_width(arrow) + room) / 2 + 7, y), (BADGE, 0)
            )
            x, anchor = x + room / 2 - 2, "middle"
        name, detail = _lines(arrow)
        weight = "bold" if colour == RED else None
        place = {"x": x, "text_anchor": anchor}
        yield element("text", name, y=y - 5, fill=colour or INK, font_weight=weight, **place)
        yield element("text", detail, y=y + 12, fill=colour or MUTED, font_size=11, **place)

    def _path(self, points: list[Point]) -> str:
        steps = [f"M{self._written(points[0])}"]
        for start, end in pairwise(points):
            middle = (start[0] + end[0]) / 2
            if abs(start[1] - end[1]) < 0.1:
                steps.append(f"L{self._written(end)}")
            else:
                steps.append(f"C{self._written((middle, start[1]), (middle, end[1]), end)}")
        return "".join(steps)

    def _head(self, before: Point, tip: Point) -> str:
        base = tip[0] - (8 if tip[0] > before[0] else -8)
        return f"M{self._written(tip, (base, tip[1] - 4), (base, tip[1] + 4))}z"

    def _written(self, *points: Point) -> str:
        return " ".join(f"{x:.1f} {y:.1f}" for x, y in map(self._xy, points))


def _classes(kind: str, shape: Symbol) -> str:
    return kind + {RED: " suspect", AMBER: " alternative", None: ""}[_colour(shape)]


def _badges(marks: list[Mark], first: Point, step: Point) -> Iterator[Markup]:
    for k, mark in enumerate(marks[:MOST_BADGES]):
        x, y = first[0] + k * step[0], first[1] + k * step[1]
        fill, edge, ink = ("white", AMBER, "#9a5f0d") if mark.faint else (RED, RED, "white")
        yield element("circle", cx=x, cy=y, r=8.5, fill=fill, stroke=edge)
        style = {"text_anchor": "middle", "font_size": 11, "font_weight": "bold"}
        yield element("text", mark.number, x=x, y=y + 4, fill=ink, **style)
