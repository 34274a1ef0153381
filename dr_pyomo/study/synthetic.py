"""Seeded synthetic plants of any size, with their true flows.

A plant grows one node at a time. Each node takes in one or two of the streams that earlier nodes
left open, sometimes a feed too, and leaves streams open in its turn; those that nobody takes are
products. Links are therefore mostly local, as on a real site, and every node balances as built.
"""

import math
import random
from collections import defaultdict
from dataclasses import dataclass
from os import PathLike
from typing import NamedTuple

import numpy as np

from dr_pyomo.errors import InputError
from dr_pyomo.plant.builder import FlowsheetBuilder, contents_of

SMALLEST, LARGEST = 1.0, 1e4  # the range that flows are steered into
MOST_OPEN = 12  # beyond this many open streams, the oldest leaves as a product
FAR = (40, 400)  # how many nodes a long link passes


class SyntheticFlowsheet(FlowsheetBuilder):
    """It serves wherever a Flowsheet does."""

    def save(self, path: str | PathLike[str]) -> None:
        """Write a plant file, so that the command line can be tried on this plant."""
        from dr_pyomo.files.plants import write_plant

        write_plant(contents_of(self), path)


class Synthetic(NamedTuple):
    """A plant, and the true value of each flow and each tank's change."""

    plant: FlowsheetBuilder
    truth: dict[str, float]

    def sigmas(self) -> dict[str, float]:
        """Each meter's sigma. A meter is named like the variable that it measures."""
        return {tag: m.sigma.absolute for tag, m in self.plant.meters.items() if m.sigma}


def synthetic_plant(streams: int, *, seed: int, unmeasured: float = 0.0) -> Synthetic:
    """A connected plant of exactly `streams` streams, and about half as many nodes.

    The share `unmeasured` of the streams has no meter; it changes neither the network nor the
    flows. Each sigma is absolute: 0.5 to 2.5% of the true flow, or of a tank's inflow.
    """
    problems = []
    if streams < 2:
        problems.append(f"streams is {streams}. Ask for at least 2: a feed and a product.")
    if not 0 <= unmeasured <= 1:
        problems.append(f"unmeasured is {unmeasured}. Give a share between 0 and 1.")
    if problems:
        raise InputError(problems)
    rng = random.Random(seed)
    site = _Site(streams, rng)
    while site.room:
        site.add_node()
    blind = set(rng.sample(range(streams), round(unmeasured * streams)))
    return _describe(site, blind, rng)


def healthy_readings(synthetic: Synthetic, rng: np.random.Generator) -> dict[str, float]:
    """One reading per meter: the truth plus normal noise of the meter's sigma."""
    sigmas = synthetic.sigmas()
    values = rng.normal([synthetic.truth[tag] for tag in sigmas], list(sigmas.values()))
    return dict(zip(sigmas, values.tolist(), strict=True))


@dataclass(slots=True)
class _Pipe:
    flow: float
    source: int | None = None
    target: int | None = None


class _Site:
    def __init__(self, streams: int, rng: random.Random) -> None:
        self.rng = rng
        self.room = streams
        self.pipes: list[_Pipe] = []
        self.inlets: list[list[_Pipe]] = []  # per node; the first leads upstream
        self.changes: dict[int, float] = {}  # per tank
        self.open: list[_Pipe] = []
        self.due: dict[int, list[_Pipe]] = defaultdict(list)  # long links, by their target

    def add_node(self) -> None:
        node = len(self.inlets)
        self.inlets.append([])
        flow = self._take_in(node)
        if node % 10 == 4:
            self.changes[node] = flow * self.rng.uniform(-0.2, 0.2)
            flow -= self.changes[node]
        self._send_out(node, flow)
        if self.room and self.rng.random() < 0.15:
            self._recycle(node)

    def _take_in(self, node: int) -> float:
        count = min(len(self.open), 2 if self.rng.random() < 0.3 else 1)
        taken = [self.open.pop(self.rng.randrange(len(self.open))) for _ in range(count)]
        taken += self.due.pop(node, [])
        starved = sum(pipe.flow for pipe in taken) < 4 * SMALLEST
        if self.room > 1 and (starved or self.rng.random() < 0.15):
            taken.append(self._lay(self._between(LARGEST / 100, LARGEST), None))
        for pipe in taken:
            pipe.target = node
        self.inlets[node] += taken
        return sum(pipe.flow for pipe in taken)

    def _send_out(self, node: int, flow: float) -> None:
        for _ in range(self.rng.choices((0, 1, 2), (0.45, 0.45, 0.1))[0]):
            if self.room > 1 and flow > 2 * SMALLEST:
                side = self._lay(self._between(SMALLEST, flow / 2), node)
                flow -= side.flow
                far = self.rng.random() < 0.04
                (self.due[node + self.rng.randint(*FAR)] if far else self.open).append(side)
        main = self._lay(flow, node)
        if flow < LARGEST or not self.open:
            self.open.append(main)
        del self.open[:-MOST_OPEN]

    def _recycle(self, node: int) -> None:
        """Send some flow back a few nodes upstream, and forward again along the same path."""
        path: list[_Pipe] = []
        start = node
        for _ in range(self.rng.randint(1, 3)):
            inlet = self.inlets[start][0]
            if inlet.source is None:
                break
            path.append(inlet)
            start = inlet.source
        if path:
            back = self._lay(min(pipe.flow for pipe in path) * self.rng.uniform(0.2, 1.0), node)
            back.target = start
            self.inlets[start].append(back)
            for pipe in path:
                pipe.flow += back.flow

    def _lay(self, flow: float, source: int | None) -> _Pipe:
        self.room -= 1
        self.pipes.append(_Pipe(flow, source))
        return self.pipes[-1]

    def _between(self, low: float, high: float) -> float:
        return math.exp(self.rng.uniform(math.log(low), math.log(high)))


def _describe(site: _Site, blind: set[int], rng: random.Random) -> Synthetic:
    plant = SyntheticFlowsheet(f"Synthetic plant of {len(site.pipes)} streams", unit="t")
    truth = {}
    names: dict[int | None, str] = {}
    for node, inlets in enumerate(site.inlets):
        if node in site.changes:
            name = names[node] = f"T{node + 1}"
            plant.add_tank(name)
            inflow = sum(pipe.flow for pipe in inlets)
            plant.add_meter(f"{name}.change", sigma=inflow * rng.uniform(0.005, 0.025))
            truth[f"{name}.change"] = site.changes[node]
        else:
            names[node] = f"N{node + 1}"
            plant.add_unit(names[node])
    for index, pipe in enumerate(site.pipes):
        name = f"F{index + 1}"
        sigma = None if index in blind else pipe.flow * rng.uniform(0.005, 0.025)
        plant.add_stream(name, names.get(pipe.source), names.get(pipe.target), sigma=sigma)
        truth[name] = pipe.flow
    return Synthetic(plant, truth)
