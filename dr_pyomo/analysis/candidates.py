"""The faults that a method may consider."""

from typing import NamedTuple

from dr_pyomo.errors import InputError, suggest
from dr_pyomo.problem.problem import Problem


class Candidates(NamedTuple):
    """`routes` is None when material may have moved between any two nodes."""

    biases: bool
    leaks: tuple[str, ...]
    routes: tuple[tuple[str, ...], ...] | None


def candidates(
    problem: Problem,
    kinds: tuple[str, ...],
    leaks: tuple[str, ...] | None = None,
    routes: tuple[tuple[str, ...], ...] | None = None,
) -> Candidates:
    named = [("leaks", node) for node in leaks or ()]
    named += [("routes", node) for route in routes or () for node in route]
    if unknown := [pair for pair in dict.fromkeys(named) if pair[1] not in problem.node_rows]:
        raise InputError(
            f'The option {key} has "{node}", which is not a node. '
            + suggest(node, problem.nodes, "Name nodes of the plant.")
            for key, node in unknown
        )
    may_leak = problem.nodes if leaks is None else dict.fromkeys(leaks)
    return Candidates(
        biases="bias" in kinds,
        leaks=tuple(may_leak) if "leak" in kinds else (),
        routes=routes if "movement" in kinds else (),
    )
