"""Synthetic sites with the troubles of real ones: wrong sigmas, heavy tails and small biases."""

from typing import NamedTuple

import numpy as np

from benchmarks.sites import SIZES, Detector, Site, supply_route
from dr_pyomo.study.synthetic import Synthetic, synthetic_plant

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


def troubled_site(
    troubles: Troubles, streams: int, seed: int, made: Synthetic | None = None
) -> tuple[Site, dict[str, float]]:
    """The site, and each meter's true sigma. Detection sds are those under the true sigmas."""
    made = made or synthetic_plant(streams, seed=seed, unmeasured=troubles.unmeasured)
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
