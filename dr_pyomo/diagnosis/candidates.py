"""The faults that a method may consider."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from dr_pyomo.errors import InputError, suggest
from dr_pyomo.problem.problem import Problem

KINDS = ("bias", "leak", "movement")
FALSE_ALARM = 0.01


class Candidates(NamedTuple):
    """`routes` is None when material may have moved between any two nodes. `false_alarm` is the
    chance that a healthy plant raises any finding."""

    biases: bool
    trusted: frozenset[str]
    leaks: tuple[str, ...]
    routes: tuple[tuple[str, ...], ...] | None
    false_alarm: float

    def may_be_biased(self, tag: str) -> bool:
        return self.biases and tag not in self.trusted

    def biases_only(self) -> "Candidates":
        return self._replace(leaks=(), routes=())


def candidates(
    problem: Problem,
    faults: tuple[str, ...] = KINDS,
    leaks: tuple[str, ...] | None = None,
    routes: tuple[tuple[str, ...], ...] | None = None,
    trusted: tuple[str, ...] = (),
    false_alarm: float = FALSE_ALARM,
) -> Candidates:
    meters, nodes = problem.plant.meters, problem.node_rows
    problems = [
        *_unknown("leaks", leaks or (), nodes, "node"),
        *_unknown("routes", [node for route in routes or () for node in route], nodes, "node"),
        *(_unknown("trusted", trusted, meters | problem.index, "meter") if trusted else ()),
    ]
    if problems:
        raise InputError(problems)
    if routes is None and not problem.mass_only:
        routes = problem.likely_routes  # what a movement carries depends on where it starts
    return Candidates(
        biases="bias" in faults,
        trusted=frozenset([*trusted, *(tag for tag, meter in meters.items() if meter.trusted)]),
        leaks=tuple(nodes if leaks is None else dict.fromkeys(leaks)) if "leak" in faults else (),
        routes=routes if "movement" in faults else (),
        false_alarm=false_alarm,
    )


def _unknown(key: str, names: Collection[str], known: Collection[str], what: str) -> Iterator[str]:
    for name in dict.fromkeys(names):
        if name not in known:
            fix = suggest(name, known, f"Name {what}s of the plant.")
            yield f'The option {key} has "{name}", which is not a {what}. {fix}'
