"""Synthetic sites with the troubles of real ones: wrong sigmas, heavy tails and small biases."""

import random
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import dr_pyomo as dr
from benchmarks.sites import SIZES, Detector, Site, supply_route
from dr_pyomo.study.synthetic import Synthetic, SyntheticFlowsheet, synthetic_plant

_UNCHECKED = 100  # a meter or node whose detection sd is so many sigmas gets no fault


class Troubles(NamedTuple):
    """`large` and `small` are the shares of meters biased by 8 to 20, and by 3 to 6, detection
    sds. Each true sigma is `scale` times the stated one, and lognormal by the factor `scatter`."""

    large: float = 0.02
    small: float = 0.0
    scale: float = 1.0
    scatter: float = 1.0
    student: int | None = None  # degrees of freedom, if the errors are not normal
    movements: int = 0
    leaks: int = 0
    unmeasured: float = 0.0


ROWS = {
    "Textbook": Troubles(),
    "Sigmas half the true ones": Troubles(scale=2),
    "Each sigma off by a factor of 2": Troubles(scatter=2),
    "Student errors": Troubles(student=3),
    "Moderate biases": Troubles(large=0, small=0.1),
    "Movements": Troubles(movements=3),
    "30% unmeasured": Troubles(unmeasured=0.3),
    "Some of each": Troubles(0.02, 0.04, 1.3, 1.5, 5, movements=1, leaks=1, unmeasured=0.15),
}


def layered_plant(streams: int, *, seed: int, unmeasured: float = 0.0) -> Synthetic:
    """Another kind of network, of about so many streams, whose flows differ far less. Each node
    splits what it gets among one to three of the next dozen nodes and the outside."""
    rng, count = random.Random(seed), int(streams / 2.2)
    plant, inflows, pipes = SyntheticFlowsheet("Layered plant"), [0.0] * count, []
    for node in range(count):
        plant.add_unit(f"N{node}")
        if not inflows[node] or rng.random() < 0.15:
            pipes.append((None, f"N{node}", feed := rng.uniform(200, 1200)))
            inflows[node] += feed
        shares = [rng.uniform(0.3, 1) for _ in range(rng.choice([1, 2, 2, 3]))]
        for share, target in zip(shares, rng.sample(range(node + 1, node + 13), 3), strict=False):
            flow, inside = (
                inflows[node] * share / sum(shares),
                target < count and rng.random() > 0.15,
            )
            pipes.append((f"N{node}", f"N{target}" if inside else None, flow))
            if inside:
                inflows[target] += flow
    for k, (source, target, flow) in enumerate(pipes):
        sigma = None if rng.random() < unmeasured else flow * rng.uniform(0.005, 0.02)
        plant.add_stream(f"F{k}", source, target, sigma=sigma)
    return Synthetic(plant, {f"F{k}": pipe[2] for k, pipe in enumerate(pipes)})


NETWORKS = {"Wide": synthetic_plant, "Layered": layered_plant}


def troubled_site(
    troubles: Troubles, streams: int, seed: int, network: str = "Wide"
) -> tuple[Site, dict[str, float]]:
    """The site, and each meter's true sigma. Detection sds are those under the true sigmas."""
    made = NETWORKS[network](streams, seed=seed, unmeasured=troubles.unmeasured)
    plant, truth, rng = made.plant, dict(made.truth), np.random.default_rng(seed)
    sigmas = {
        tag: sigma * troubles.scale * troubles.scatter ** rng.normal()
        for tag, sigma in made.sigmas().items()
    }
    detector, faults = Detector(plant, sigmas), set()
    limit = _UNCHECKED * max(sigmas.values()) / 10
    nodes = [node for node in plant.nodes if detector.of_leak(node) < limit]
    for kind, count in (("movement", troubles.movements), ("leak", troubles.leaks)):
        for _ in range(count):
            sd = np.inf
            while sd >= limit:  # two nodes that an unmeasured stream joins would show nothing
                source, target = rng.choice(nodes, 2, replace=False).tolist()
                where = (source, target) if kind == "movement" else (source,)
                sd = detector.of_movement(*where, True) if where[1:] else detector.of_leak(source)
            amount = rng.uniform(*SIZES) * sd
            for name in supply_route(plant, source, target if where[1:] else None):
                truth[name] += amount
            faults.add((kind, where))
    count = len(sigmas)
    errors = rng.standard_t(troubles.student, count) if troubles.student else rng.normal(size=count)
    readings = {tag: truth[tag] + sigmas[tag] * e for tag, e in zip(sigmas, errors, strict=True)}
    checked = [tag for tag in sigmas if detector.of_bias(tag) < _UNCHECKED * sigmas[tag]]
    sizes = [SIZES] * round(troubles.large * count) + [(3, 6)] * round(troubles.small * count)
    for tag, size in zip(rng.permutation(checked).tolist(), sizes, strict=False):
        readings[tag] += rng.choice([-1, 1]) * rng.uniform(*size) * detector.of_bias(tag)
        faults.add(("bias", (tag,)))
    return Site(plant, truth, readings, faults), sigmas


def disguised(site: Site, seed: int) -> tuple[dr.Flowsheet, dict[str, float], Callable[[str], str]]:
    """The plant and its readings in another order and unit, and under other names."""
    plant, other, rng = site.plant, dr.Flowsheet(), random.Random(seed)

    def rename(name: str) -> str:
        stem, dot, rest = name.partition(".")
        return f"x{stem[::-1]}{dot}{rest}"

    def shuffled(items: dict) -> list:
        return rng.sample(list(items.items()), len(items))

    for name, node in shuffled(plant.nodes):
        (other.add_tank if node.type == "tank" else other.add_unit)(rename(name))
    for name, stream in shuffled(plant.streams):
        other.add_stream(rename(name), *(end and rename(end) for end in stream[:2]))
    for tag, meter in shuffled(plant.meters):
        other.add_meter(rename(tag), sigma=1000 * meter.sigma.absolute)
    return other, {rename(tag): 1000 * value for tag, value in shuffled(site.readings)}, rename


def probabilities(result: dr.Result, rename: Callable[[str], str] = str) -> dict[tuple, float]:
    """Of each finding and alternative, at its highest."""
    found: dict[tuple, float] = {}
    for finding in result.to_dict()["findings"]:
        for each in (finding, *finding["alternatives"]):
            key = (each["kind"], *map(rename, each["where"]))
            found[key] = max(found.get(key, 0), each["probability"])
    return found
