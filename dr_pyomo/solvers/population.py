"""Seeded searches for the least value in a box, which evaluate a whole population at a time.

Members are compared by Deb's rules: the smaller violation wins, and between equal violations the
smaller objective. A feasible member's violation is 0, and NaN counts as infinite.
"""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dr_pyomo.arrays import Bools, Floats, Ints

# points[members, dims] -> (objective[members], violation[members])
Evaluate = Callable[[Floats], tuple[Floats, Floats]]

_COLLAPSED = 1e-9  # a population's spread, relative to the box, at which it can go no further
_INERTIA, _PULL = 0.7298, 1.49618  # Clerc and Kennedy's constriction
_RADII = 0.5 ** np.arange(14)  # of the rotation: halved from 1 down to 1e-4, then again
_PATIENCE = 10 * len(_RADII)
_FIRST_FACTOR, _RUNGS, _CALLS = 0.2, 3, 2


class Best(NamedTuple):
    point: Floats
    objective: float
    violation: float


class _Members(NamedTuple):
    points: Floats
    objective: Floats
    violation: Floats

    def take(self, chosen: Ints | slice) -> "_Members":
        return _Members(self.points[chosen], self.objective[chosen], self.violation[chosen])

    def put(self, chosen: Ints, others: "_Members") -> None:
        for part, other in zip(self, others, strict=True):
            part[chosen] = other

    def beats(self, others: "_Members") -> Bools:
        level = self.violation == others.violation
        return np.where(level, self.objective < others.objective, self.violation < others.violation)

    def accept(self, trials: "_Members") -> None:
        """Replace each member with its trial, unless that is worse."""
        won = np.flatnonzero(~self.beats(trials))
        self.put(won, trials.take(won))

    def leader(self) -> "_Members":
        return self.take(np.lexsort((self.objective, self.violation))[:1])

    def best(self) -> Best:
        points, objective, violation = self.leader()
        return Best(points[0], float(objective[0]), float(violation[0]))


class _Box:
    def __init__(self, evaluate: Evaluate, lower: Floats, upper: Floats, seed: int) -> None:
        self.lower, self.upper = np.asarray(lower, float), np.asarray(upper, float)
        self.width = self.upper - self.lower
        if not (np.isfinite(self.width) & (self.width >= 0)).all():
            raise ValueError("A population search needs finite bounds, with lower <= upper.")
        self._evaluate, self.rng = evaluate, np.random.default_rng(seed)

    def judged(self, points: Floats) -> _Members:
        points = points.clip(self.lower, self.upper)
        objective, violation = self._evaluate(points)
        lost = np.isnan(objective) | np.isnan(violation)
        return _Members(points, *np.where(lost, np.inf, [objective, violation]))

    def scattered(self, count: int, start: Floats | None) -> _Members:
        points = self.lower + self.width * self.rng.random((count, len(self.width)))
        if start is not None:
            given = np.atleast_2d(start)[:count]
            points[: len(given)] = given
        return self.judged(points)

    def rounds(self, iterations: int, seconds: float | None) -> Iterator[int]:
        began = time.monotonic()
        for k in range(iterations if self.width.any() else 0):
            if seconds is not None and time.monotonic() - began > seconds:
                return
            yield k

    def collapsed(self, members: _Members) -> bool:
        return bool((np.ptp(members.points, axis=0) <= _COLLAPSED * self.width).all())


def particle_swarm(
    evaluate: Evaluate,
    lower: Floats,
    upper: Floats,
    *,
    start: Floats | None = None,
    seed: int = 0,
    population: int = 200,
    iterations: int = 1000,
    seconds: float | None = None,
) -> Best:
    """Kennedy and Eberhart's swarm: each particle is drawn to its own best and the swarm's.

    `start` is a point, or a stack of them, to have among the first members.
    """
    box = _Box(evaluate, lower, upper, seed)
    memory = box.scattered(population, start)
    points, velocity = memory.points.copy(), np.zeros_like(memory.points)
    for _ in box.rounds(iterations, seconds):
        own, social = _PULL * box.rng.random((2, *points.shape))
        velocity *= _INERTIA
        velocity += own * (memory.points - points) + social * (memory.leader().points - points)
        aim = points + velocity
        moved = box.judged(aim)
        points = moved.points
        velocity[points != aim] *= -0.5  # a swarm that stopped dead at a wall would stick to it
        memory.accept(moved)
        if box.collapsed(memory):
            break
    return memory.best()


def state_transition(
    evaluate: Evaluate,
    lower: Floats,
    upper: Floats,
    *,
    start: Floats | None = None,
    seed: int = 0,
    population: int = 30,
    iterations: int = 1000,
    seconds: float | None = None,
) -> Best:
    """Zhou, Yang and Gui's algorithm: one state, and `population` candidates per operator.

    Its steps are not relative to the box, so coordinates should be of order one.
    """
    box = _Box(evaluate, lower, upper, seed)
    state = box.scattered(population, start).leader()
    improved = 0
    for k in box.rounds(iterations, seconds):
        before = state
        x = state.points[0]
        state = _transition(box, state, x + x * box.rng.normal(size=(population, len(x))))
        radius = _RADII[k % len(_RADII)]
        state = _transition(box, state, _rotation(box.rng, state.points[0], population, radius))
        state = _transition(box, state, _axesion(box.rng, state.points[0], population))
        if np.abs(state.points - before.points).max() > _COLLAPSED:
            improved = k
        elif k - improved >= _PATIENCE:
            break
    return state.best()


def _transition(box: _Box, state: _Members, candidates: Floats) -> _Members:
    """The best candidate if it is an improvement, carried further along its line by translation."""
    found = box.judged(candidates).leader()
    step = found.points - state.points
    if not (found.beats(state)[0] and step.any()):
        return state
    lengths = box.rng.random((len(candidates), 1))
    further = box.judged(found.points + lengths * step / np.linalg.norm(step)).leader()
    return further if further.beats(found)[0] else found


def _rotation(rng: np.random.Generator, x: Floats, count: int, radius: float) -> Floats:
    """x + α R x / (n ‖x‖), with R uniform on [−1, 1]: points within the radius α."""
    direction = x if x.any() else np.ones(len(x))
    direction = direction / np.abs(direction).max()
    turned = np.array([rng.uniform(-1, 1, (len(x), len(x))) @ direction for _ in range(count)])
    return x + radius * turned / (len(x) * np.linalg.norm(direction))


def _axesion(rng: np.random.Generator, x: Floats, count: int) -> Floats:
    """Points that each differ from x along one axis. A step in proportion to the coordinate, as
    published, could never leave zero, so every other one is in proportion to 1."""
    points, axes = np.tile(x, (count, 1)), rng.integers(len(x), size=count)
    sizes = np.where(np.arange(count) % 2, 1.0, x[axes])
    points[np.arange(count), axes] += sizes * rng.normal(size=count)
    return points


def differential_evolution(
    evaluate: Evaluate,
    lower: Floats,
    upper: Floats,
    *,
    start: Floats | None = None,
    seed: int = 0,
    population: int = 40,
    iterations: int = 400,
    seconds: float | None = None,
) -> Best:
    """Conceição's DE/current-to-best/1/bin, with a search for each trial's scale factor.

    An iteration calls `evaluate` at most twice, with up to three points per member each time.
    """
    if population < 3:
        raise ValueError("Differential evolution needs a population of 3 or more.")
    box = _Box(evaluate, lower, upper, seed)
    members = box.scattered(population, start)
    for _ in box.rounds(iterations, seconds):
        members.accept(_trials(box, members))
        if box.collapsed(members):
            break
    return members.best()


def _trials(box: _Box, members: _Members) -> _Members:
    """Each member's trial, with the scale factor raised for as long as that improves it."""
    rng, x, leader = box.rng, members.points, members.leader().points
    count, dims = x.shape
    everyone = np.arange(count)
    first, second = rng.integers(1, count, count), rng.integers(1, count - 1, count)
    second += second >= first
    difference = x[(everyone + first) % count] - x[(everyone + second) % count]
    crossed = rng.random(x.shape) < rng.normal(0.5, 0.15, (count, 1))
    crossed[everyone, rng.integers(dims, size=count)] = True
    growth = rng.uniform(1.3, 1.7, (count, 1))

    trials, rising = _Members(x.copy(), *np.full((2, count), np.inf)), everyone
    for powers in np.arange(_CALLS * _RUNGS).reshape(_CALLS, _RUNGS, 1, 1):
        factors, parents = _FIRST_FACTOR * growth[rising] ** powers, x[rising]
        base = _repaired(box, parents + factors * (leader - parents), parents)
        mutants = _repaired(box, base + factors * difference[rising], base)
        ladder = box.judged(np.where(crossed[rising], mutants, parents).reshape(-1, dims))
        count = len(rising)
        chain = _Members(*map(np.concatenate, zip(trials.take(rising), ladder, strict=True)))
        worse = chain.take(slice(-count)).beats(ladder).reshape(_RUNGS, count)
        climbed = np.logical_and.accumulate(~worse).sum(axis=0)
        trials.put(rising, chain.take(climbed * count + np.arange(count)))
        if not len(rising := rising[climbed == _RUNGS]):
            break
    return trials


def _repaired(box: _Box, points: Floats, origins: Floats) -> Floats:
    """A coordinate beyond a bound goes halfway from its origin to that bound."""
    inside = points.clip(box.lower, box.upper)
    return np.where(inside == points, points, (origins + inside) / 2)
