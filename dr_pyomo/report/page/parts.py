"""The pieces that the templates lay out: tables, tiles and captioned drawings."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from dr_pyomo.arrays import Bools, Floats
from dr_pyomo.diagnosis.findings import Finding
from dr_pyomo.number_format import format_number
from dr_pyomo.report import sentences
from dr_pyomo.report.findings import fault_name
from dr_pyomo.report.page.drawing import draw
from dr_pyomo.report.page.scenes import Scene, Site
from dr_pyomo.report.relevance import most_relevant


class Room(NamedTuple):
    """How much of a large result is shown."""

    rows: int
    drawings: int
    charts: int

    def choose(self, keys: Sequence[Floats | Bools]) -> list[int]:
        """The rows of a table to show. One of over 100 starts with the most relevant."""
        return most_relevant(keys, self.rows, in_order=100)


PAGE, NOTEBOOK = Room(2000, 40, 60), Room(60, 3, 4)


class Entry(NamedTuple):
    """A table cell. It sorts by `key` if it has one; `bar` is a signed share of a full bar."""

    text: str = ""
    key: float | None = None
    style: str = ""
    bar: float | None = None


class PageTable(NamedTuple):
    header: Sequence[str]
    words: set[str]  # the columns that are not numbers
    rows: list[list[Entry]]
    total: int  # of which `rows` are the most relevant


class Tile(NamedTuple):
    figure: str
    label: str
    tone: str = ""


class Picture(NamedTuple):
    svg: Markup
    caption: str = ""


def figure(value: float | None, scale: float | None = None) -> str:
    """For a table: four digits of `scale`, by default the value, and at least two decimals."""
    return format_number(value, 4, like=value if scale is None else scale, decimals=2)


def amount(value: float | None, scale: float | None = None, style: str = "") -> Entry:
    known = value if value is not None and math.isfinite(value) else None
    return Entry(figure(known, scale), known, style)


def largest(*values: float | None) -> float:
    return max((abs(v) for v in values if v is not None and math.isfinite(v)), default=0.0)


def pictures(
    site: Site, findings: Mapping[int, Finding], worst: str | None, room: Room
) -> list[Picture]:
    """A small plant whole. Of a large one, each finding's neighbourhood, or else `worst`'s."""
    if site.small:
        return [Picture(draw(scene))] if (scene := site.whole(findings)).nodes else []
    placed = [(n, f, seeds) for n, f in findings.items() if (seeds := site.nodes_of(f))]
    drawn = [
        _picture(
            site.around(seeds, {n: f, **findings}),
            f"{n}. Around {fault_name(f.fault, 'the')}.",
        )
        for n, f, seeds in placed[: room.drawings]
    ]
    if left := len(placed) - len(drawn):
        more = f" The neighbourhoods of {sentences.counted(left, 'more finding')} are not drawn."
        drawn[-1] = drawn[-1]._replace(caption=drawn[-1].caption + more)
    if drawn:
        return drawn
    centre, why = (worst, "has the largest nodal test") if worst else (site.first, "comes first")
    return [
        _picture(
            site.around(site.owners([centre]), {}), f"Only the part around {centre}, which {why}."
        )
    ]


def _picture(scene: Scene, caption: str) -> Picture:
    if scene.omitted:
        caption += f" There is no room for {sentences.counted(scene.omitted, 'more stream')}."
    return Picture(draw(scene), caption)


def balance_grid(
    nodes: Sequence[str],
    before: Floats,
    after: Floats,
    found: Floats,
    extra: Mapping[str, Floats],
    room: Room,
) -> PageTable:
    """`after` counts the recorded streams only, so what was `found` missing is taken from it."""
    left = np.where(np.abs(after - found) > 1e-6 * np.abs(found), after - found, 0.0)
    full = largest(*before.tolist(), *left.tolist()) or 1.0
    rows = []
    for at in room.choose([found != 0, *extra.values(), np.abs(before)]):
        scale = largest(before[at], found[at], left[at])
        scale = 100 * scale if scale > 1e-9 * full else 1000  # two digits of a small imbalance
        first, last = (
            amount(value, scale)._replace(bar=float(np.nan_to_num(value)) / full)
            for value in (before[at], left[at])
        )
        tests = [_score(column[at]) for column in extra.values()]
        missing = amount(found[at], scale, "suspect") if found[at] else Entry()
        rows.append([Entry(nodes[at]), first, *tests, missing, last])
    header = ["Node", "Before", *extra, "Unrecorded outflow", "After"]
    return PageTable(header, {"Node"}, rows, len(nodes))


def _score(value: float) -> Entry:
    return Entry("∞", 1e300) if value == math.inf else amount(value, max(1000, abs(value)))


def unrecorded(nodes: Sequence[str], findings: Sequence[Finding]) -> Floats:
    """What leaves each node, net, by the leaks and movements found."""
    outflow: dict[str, float] = {}
    for finding in findings:
        for node, sign in finding.fault.outflows.items():
            outflow[node] = outflow.get(node, 0.0) + sign * finding.size
    return np.array([outflow.get(node, 0.0) for node in nodes])
