"""A method's prior, from its options and the plant."""

from collections.abc import Collection, Iterator

from dr_pyomo.errors import InputError, suggest
from dr_pyomo.faults import FALSE_ALARM, KINDS, Kind, Prior, Where
from dr_pyomo.problem.problem import Problem
from dr_pyomo.problem.stocks import carried_tags


def prior_for(
    problem: Problem,
    kinds: Collection[Kind] = KINDS,
    leaks: tuple[str, ...] | None = None,
    routes: tuple[Where, ...] | None = None,
    trusted: tuple[str, ...] = (),
    false_alarm: float = FALSE_ALARM,
    trust_sigmas: bool = False,
) -> Prior:
    """With `leaks` None any node may leak, and with `routes` None any two may be joined."""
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
    own = frozenset([*trusted, *(tag for tag, meter in meters.items() if meter.trusted)])
    return Prior(
        kinds=tuple(kind for kind in KINDS if kind in kinds),
        false_alarm=false_alarm,
        trusted=own.union(*map(carried_tags, own)),
        leaks=tuple(nodes if leaks is None else dict.fromkeys(leaks)) if Kind.LEAK in kinds else (),
        routes=routes if Kind.MOVEMENT in kinds else (),
        trust_sigmas=trust_sigmas,
    )


def _unknown(key: str, names: Collection[str], known: Collection[str], what: str) -> Iterator[str]:
    for name in dict.fromkeys(names):
        if name not in known:
            fix = suggest(name, known, f"Name {what}s of the plant.")
            yield f'The option {key} has "{name}", which is not a {what}. {fix}'
