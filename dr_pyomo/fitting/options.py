"""A method's options: a frozen dataclass whose fields accept Python values or command-line text."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, TypeVar

from dr_pyomo.errors import InputError, listing, suggest
from dr_pyomo.faults import FALSE_ALARM, KINDS, Kind, Prior
from dr_pyomo.fitting.prior import prior_for
from dr_pyomo.number_format import format_number
from dr_pyomo.plant import values
from dr_pyomo.problem.problem import Problem

T = TypeVar("T", bound="Options")


def option(default: Any, convert: Callable[[object], Any]) -> Any:
    return field(default=default, metadata={"convert": convert})


def between(low: float, high: float = math.inf, ends: bool = False) -> Callable[[object], float]:
    """A converter to a number within a range, which includes its ends only if asked."""

    def convert(value: object) -> float:
        percent = isinstance(value, str) and value.strip().endswith("%")
        number = values.number(str(value).strip()[:-1]) / 100 if percent else values.number(value)
        if not (low <= number <= high if ends else low < number < high):
            above = f"of {format_number(low)} or more" if ends else f"above {format_number(low)}"
            wanted = (
                above
                if high == math.inf
                else f"between {format_number(low)} and {format_number(high)}"
            )
            raise ValueError(f"is {values.quoted(value)}. Give a number {wanted}.")
        return number

    return convert


def at_least(low: int) -> Callable[[object], int]:
    def convert(value: object) -> int:
        if values.whole(value) < low:
            raise ValueError(f"is {values.quoted(value)}. Give a whole number of {low} or more.")
        return values.whole(value)

    return convert


def _kinds(value: object) -> tuple[Kind, ...]:
    known = {str(kind): kind for kind in KINDS}
    for name in (names := values.names(value)):
        if name not in known:
            fix = suggest(name, known, f"The kinds are {listing(KINDS)}.")
            raise ValueError(f'has "{name}", which is not a kind of fault. {fix}')
    return tuple(known[name] for name in names)


def routes(value: object) -> tuple[tuple[str, ...], ...]:
    """Pairs of nodes, each a list or text such as `T5->J`."""
    pairs = []
    for item in values.items(value):
        pair = values.names(re.split("-?>|:", item) if isinstance(item, str) else item)
        if len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(f"has {values.quoted(item)}. Write a route between two nodes: A->B.")
        pairs.append(pair)
    return tuple(dict.fromkeys(pairs))


@dataclass(frozen=True)
class Options:
    time_limit: float | None = option(None, between(0))  # seconds for any one solve
    max_iterations: int = option(1000, at_least(1))  # of Ipopt

    def settings(self) -> dict[str, Any]:
        """Every option by name, defaults included."""
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    def prior(self, problem: Problem) -> Prior:
        return prior_for(problem, ())


@dataclass(frozen=True)
class FaultOptions(Options):
    faults: tuple[Kind, ...] = option(KINDS, _kinds)
    leaks: tuple[str, ...] | None = option(None, values.names)  # None: any node
    routes: tuple[tuple[str, ...], ...] | None = option(None, routes)  # None: any pair
    trusted: tuple[str, ...] = option((), values.names)
    false_alarm: float = option(FALSE_ALARM, between(0, 1))
    trust_sigmas: bool = option(False, values.flag)

    def prior(self, problem: Problem) -> Prior:
        places = self.leaks, self.routes, self.trusted
        return prior_for(problem, self.faults, *places, self.false_alarm, self.trust_sigmas)


@dataclass(frozen=True)
class TuningOptions(Options):
    """An estimator's constants. None leaves one at its default."""

    efficiency: float | None = option(None, between(0, 1))
    c: float | None = option(None, between(0))
    a: float | None = option(None, between(0))
    b: float | None = option(None, between(0))
    p: float | None = option(None, between(0, 1))

    def constants(self) -> dict[str, float]:
        keys = ("efficiency", "c", "a", "b", "p")
        return {key: getattr(self, key) for key in keys if getattr(self, key) is not None}


class Choice(NamedTuple):
    """A method as it was asked for."""

    name: Any  # text, or an estimator
    method_class: Any
    options: Any  # an instance of that class's Options


def read_options(kind: type[T], given: Mapping[str, object], method: str) -> T:
    known = {entry.name: entry.metadata["convert"] for entry in fields(kind)}
    spelt = {name.lower(): name for name in known}
    good, problems = {}, []
    for key, value in given.items():
        name = spelt.get(key.lower().replace("-", "_"))
        if name is None:
            fix = suggest(key, known, f"It has {listing(list(known), most=30)}.")
            problems.append(f'The method {method} has no option "{key}". {fix}')
        elif value is not None:
            try:
                good[name] = known[name](value)
            except ValueError as error:
                problems.append(f"The option {key} {error}")
    if problems:
        raise InputError(problems)
    return kind(**good)
